"""What a sub-policy is shown: what it was trained to see, and its mask.

A batch is an array with a row for each copy, a dict of those, or a list of rows.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from gymnasium.wrappers import NormalizeObservation

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.errors import InputError
from buffer_env.interface.forms import flattened
from buffer_env.policies.copies import Copies
from buffer_env.policies.tables import as_array
from buffer_env.policies.user.roles import Role, rows_of

OBSERVATIONS = PLAIN, FEATURES, ONE_HOT = "plain", "features", "one-hot"
MASKS = LEGAL, NO_MASK = "legal", "none"

OfObservation = Callable[[Ints], Any] | str  # A function, or one of those words.


@dataclass(frozen=True)
class Declaration:
    """What the user has said of a policy: see `as_policy`. None is what was left unsaid."""

    returns: str | None = None
    batched: bool | Literal["all"] = False
    memory: bool = False
    observe: OfObservation | None = None
    mask: OfObservation | None = None
    context: Floats | None = None  # That of the line, for one that sees a family's.

    def __post_init__(self) -> None:
        if self.batched not in (False, True, "all"):
            raise InputError(f'batched must be True, False or "all", not {self.batched!r:.60}.')
        for keyword, words in ("observe", OBSERVATIONS), ("mask", MASKS):
            given = getattr(self, keyword)
            if not (given is None or callable(given) or str(given) in words):
                raise InputError(
                    f"{keyword} must be one of {', '.join(words)}, or a function of the "
                    f"observation, not {given!r:.60}."
                )


class Inputs:
    """`observe` and `mask` at work. `by_row` tells if either is called for each observation."""

    def __init__(self, role: Role, declared: Declaration) -> None:
        self.role = role
        self._observe = _frozen(declared.observe)
        self._mask = declared.mask
        self._context = declared.context
        self._batched = declared.batched == "all"
        self.by_row = not self._batched and (callable(self._observe) or callable(self._mask))

    def seen(self, copies: Copies) -> Any:
        """The batch that the sub-policy takes."""
        if self._observe == FEATURES:
            return self._in_context(self.role.features(copies))
        observations = self.role.observations(copies)
        if self._observe == ONE_HOT:
            one_hot = _one_hot(observations, self.role.layout.observation_sizes)
            return flattened(self._in_context(one_hot))
        observations = self._in_context(observations)
        return self._apply(self._observe, observations) if callable(self._observe) else observations

    def masks(self, copies: Copies, per_bit: bool) -> Bools | None:
        """What may be chosen: (copies, actions), or (copies, 2 bits) for each bit's 0 and 1."""
        role = self.role
        if self._mask == LEGAL:
            return role.bit_masks(copies) if per_bit else role.masks(copies)
        if not callable(self._mask):
            return None
        given = as_array(self._apply(self._mask, role.observations(copies)))
        choices, options = (role.bits, 2) if per_bit else (1, role.actions)
        if given.size == copies.size * choices * options and np.isin(given, (0, 1)).all():
            masks = given.astype(bool).reshape(copies.size, choices, options)
            if masks.any(axis=2).all():
                return masks.reshape(copies.size, -1)
        raise InputError(
            f"For each observation, mask must give {choices * options} booleans, at least one of "
            f"them true{' in each pair' * per_bit}. It gave {given.tolist()!r:.60}."
        )

    def _in_context(self, seen: Any) -> Any:
        if self._context is None:
            return seen
        return {"obs": seen, "context": np.tile(self._context, (len(seen), 1))}

    def _apply(self, function: Callable[[Any], Any], observations: Any) -> Any:
        if self._batched:
            return function(observations)
        # The function may fill the same array each time.
        return [each_array(copy.copy, function(row)) for row in rows_of(observations)]


def each_array(change: Callable[[Any], Any], seen: Any) -> Any:
    """Change an array, or each array of a dict."""
    if isinstance(seen, Mapping):
        return {key: each_array(change, value) for key, value in seen.items()}
    return change(seen)


def stacked(batch: Any) -> Any:
    """The batch in one piece."""
    if not isinstance(batch, list):
        return batch
    first = batch[0]
    if isinstance(first, Mapping):
        return {key: stacked([row[key] for row in batch]) for key in first}
    if hasattr(first, "new_tensor"):
        return first.new_tensor(np.stack(list(map(as_array, batch))))
    return np.stack(batch)


def _one_hot(observations: Any, sizes: list[int]) -> Any:
    """As Gymnasium's `FlattenObservation` gives the line's plain observations."""
    if isinstance(observations, Mapping):
        raise InputError(f'An agent of a team has no "{ONE_HOT}" form. Give observe= a function.')
    pairs = zip(observations.T, sizes, strict=True)
    return np.hstack([entry[:, None] == np.arange(size) for entry, size in pairs], dtype=np.int8)


def _frozen(observe: Any) -> Any:
    """`observe`, but not so that scoring teaches the user's `NormalizeObservation` every state."""
    if not isinstance(wrapper := getattr(observe, "__self__", None), NormalizeObservation):
        return observe
    twin = copy.copy(wrapper)
    twin.update_running_mean = False
    return getattr(twin, observe.__name__)
