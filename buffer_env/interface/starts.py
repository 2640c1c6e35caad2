"""The options of `reset`. Each holds one value for all copies, or a row for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.dynamics import packing
from buffer_env.dynamics.beliefs import Filter, belief_rows
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, check_choice
from buffer_env.policies.tables import as_array, draw_from

_HIDDEN = ["conditions", "beliefs", "ages"]


def restart(
    layout: Layout,
    copies: Ints,
    filter_: Filter | None,
    options: Mapping[str, Any],
    rng: np.random.Generator,
    chosen: Bools | bool,
) -> None:
    """Put the chosen copies where the options say, or else at the start state."""
    given = {key: value for key, value in options.items() if value is not None}
    given.pop("minari_autoseed", None)  # Minari hands its own option on.
    for key in given:
        check_choice("reset option", key, ["state", *_HIDDEN * layout.line.hidden])
    count = copies.shape[1]
    start = np.array(layout.start)[:, None]
    if "state" in given:
        start = np.reshape(layout.locate_batch(given["state"]), (len(start), -1))
        if start.shape[1] not in (1, count):
            raise InputError(f"state must be one observation, or one for each copy ({count}).")
    hidden = _hidden_starts(layout, start, given, count, rng) if given else []
    ages = _rows(given, "ages", count, layout.machines).T if "ages" in given else 0.0
    packing.restart(layout, copies, filter_, start, chosen)
    if filter_ is not None:
        np.copyto(filter_.ages, ages, where=chosen)
        for g, rows, works, condition, belief in hidden:
            truth = copies[packing.CopyRows.of(layout).truth + g]
            np.copyto(truth, condition, "unsafe", where=works & chosen)
            np.copyto(filter_.beliefs[rows], belief.T, where=works & chosen)


def _hidden_starts(
    layout: Layout, start: Ints, given: dict[str, Any], count: int, rng: np.random.Generator
) -> list[tuple[int, slice, Bools, Ints, Floats]]:
    """For each hidden machine: its rows of the beliefs, where it works, its truth and its belief.

    A condition that is given alone is known. With a belief alone, the condition is drawn from it.
    """
    starts = []
    for g, span in belief_rows(layout).items():
        group = layout.groups[g]
        rows = slice(span.start, span.stop)
        shown = group.conditions[start[layout.axes.groups][g], 0]
        works = np.broadcast_to(group.works[shown], count)
        if not works.any():
            continue
        if "beliefs" in given:
            belief = _rows(given, "beliefs", count, sum(map(len, belief_rows(layout).values())))
            belief = np.where(works[:, None], belief[:, rows], 1 / len(span))
            if not np.allclose(belief.sum(axis=1), 1, atol=1e-4):
                raise InputError(f"The belief of a working machine of {layout.names[g]} sums to 1.")
        if "conditions" in given:
            condition = _rows(given, "conditions", count, layout.machines)[:, layout.first[g]]
            if not np.isin(condition[works], range(len(span))).all():
                raise InputError(
                    f"state shows a machine of {layout.names[g]} at work, so its entry in "
                    f"conditions must be a whole number from 0 to {len(span) - 1}."
                )
        elif "beliefs" in given:
            condition = draw_from(belief, rng)
        else:
            raise InputError(
                f"An observation does not tell the condition of {layout.names[g]}, which is "
                'hidden. Add the option "conditions", as true_conditions() gives them (0 is new), '
                'or "beliefs", as beliefs() gives them, or both. simulate takes them in hidden=.'
            )
        if "beliefs" not in given:
            belief = 1.0 * (condition[:, None] == np.arange(len(span)))
        starts.append((g, rows, works, condition, belief))
    return starts


def _rows(given: dict[str, Any], key: str, count: int, width: int) -> Any:
    """An option's numbers (count, width), with each copy's lists laid end to end."""
    numbers = _flat(given[key])
    is_valid = numbers.dtype.kind in "iuf" and numbers.size in (width, count * width)
    if not (is_valid and np.all(np.isfinite(numbers) & (numbers >= 0))):
        raise InputError(f"{key} must hold {width} numbers of 0 or more, for each copy or for all.")
    return np.broadcast_to(numbers.reshape(-1, width), (count, width))


def _flat(nested: Any) -> Any:
    is_list = isinstance(nested, list | tuple) and len(nested)
    return np.concatenate(list(map(_flat, nested))) if is_list else as_array(nested).ravel()
