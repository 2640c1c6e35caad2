"""`export`: a line as an explicit MDP, for other solvers. Only legal actions are written."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from exact_solver.adapter import SIDES, InputError, LineLike, PathLike, format_bytes, replacing
from exact_solver.model import LineModel
from exact_solver.numerics import Ints

if TYPE_CHECKING:
    from exact_solver.algorithms.explicit import ExplicitProcess

MAX_PROBABILITIES = 200_000_000


class Pairs(NamedTuple):
    """The legal state-action pairs, sorted by state and action, and the node that each leads to."""

    state: Ints
    action: Ints
    node: Ints


def export(line: LineLike, path: PathLike) -> None:
    """Write sparse arrays if the name ends in .npz, or Storm's format if it ends in .drn."""
    writer = {".npz": _write_npz, ".drn": _write_drn}.get(Path(path).suffix.lower())
    if writer is None:
        raise InputError(f"{path}: name a file that ends in .npz (arrays) or .drn (Storm).")
    model = LineModel(line)
    with replacing(path) as scratch:
        writer(scratch, model, *explicit_process(model, MAX_PROBABILITIES))


def explicit_process(model: LineModel, most_probabilities: int) -> tuple[ExplicitProcess, Pairs]:
    """The line with a matrix row for each legal pair, refused if that is too large."""
    from scipy import sparse  # SciPy is slow to import.

    from exact_solver.algorithms.explicit import ExplicitProcess

    factors, pairs = model.process.factors, _legal_pairs(model, most_probabilities)
    # A node's row is the Kronecker product of its groups' rows, built one group at a time.
    nodes = np.arange(len(factors.reward), dtype=np.int32)
    combination, chance = np.zeros_like(nodes), np.ones(len(nodes))
    for group, row in zip(factors.groups, factors.row, strict=True):
        moves = sparse.csr_array(group.moves)[row[nodes]]
        counts = np.diff(moves.indptr)
        combination = combination.repeat(counts) * moves.shape[1] + moves.indices
        nodes, chance = nodes.repeat(counts), chance.repeat(counts) * moves.data
    states = factors.next_level[nodes] * len(factors.combination)
    states += factors.configuration.take(combination)
    shape = len(factors.reward), factors.states
    matrix = sparse.csr_array((chance, (nodes, states.astype(np.int32))), shape)
    return ExplicitProcess(matrix[pairs.node], factors.reward[pairs.node], pairs.state), pairs


def _legal_pairs(model: LineModel, most_probabilities: int) -> Pairs:
    layout, factors = model.layout, model.process.factors
    entries = np.ones(len(factors.reward))
    for group, row in zip(factors.groups, factors.row, strict=True):
        entries *= np.count_nonzero(group.moves, axis=1)[row]
    entries = entries.reshape(layout.levels, -1).sum(axis=0)
    # Every node is the decision of some pair, so a large line is refused before pairs are listed.
    probabilities, found = 0, []
    for own in np.array_split(layout.configurations, 1 + len(entries) * layout.actions // 2**22, 1):
        if (needed := max(probabilities, int(entries.sum()))) > most_probabilities:
            break
        which, action = np.nonzero(layout.masks(*own))
        node = layout.decision((*[0] * layout.buffers, *own[:, which]), action)
        found.append([layout.configuration(own[:, which]), action, node])
        needed = probabilities = probabilities + int(entries[node].sum())
    if needed > most_probabilities:
        raise InputError(
            f"The line '{model.line.name}' has {layout.states:,} states, and its explicit matrix "
            f"would hold at least {needed:,} probabilities in {format_bytes(12 * needed)}. The "
            f"limit here is {most_probabilities:,}. Use a smaller line; the default solver needs "
            "no such matrix."
        )
    per_level = np.array([layout.states // layout.levels, 0, len(entries)])
    offsets = np.outer(per_level, np.arange(layout.levels))
    return Pairs(*(np.hstack(found)[:, None] + offsets[:, :, None]).reshape(3, -1))


def _state_labels(model: LineModel) -> tuple[list[str], list[str]]:
    """Each state's name, such as 'u3_1_dPM_2_k4' or 'a3_b2_1_c1_k4_0', and each level's.

    Groups go by a letter, so that Storm accepts the names.
    """
    layout = model.layout
    letters = "ud" if layout.names == SIDES else "abcdefghijlmnopqrstuvwxyz"
    parts = [
        np.array([letter + group.describe(s).replace(",", "_") for s in range(group.states)])[own]
        for letter, group, own in zip(letters, layout.groups, layout.configurations, strict=False)
    ]
    levels = ["k" + "_".join(map(str, own)) for own in np.ndindex(layout.shape[: layout.buffers])]
    pairs = itertools.product(levels, map("_".join, zip(*parts, strict=True)))
    return [f"{machines}_{level}" for level, machines in pairs], levels


def _action_labels(model: LineModel, pairs: Pairs) -> list[str]:
    """Such as 'PN_CN': what each group's machines do. In a stage that pauses, S stands for N."""
    layout, labels = model.layout, []
    for node, posts in enumerate(model.posts.T.tolist()):
        paused = [stage for bit, stage in enumerate(layout.pausable) if node >> bit & 1]
        parts = (
            group.letters(post).replace("N", "S" if stage in paused else "N")
            for group, post, stage in zip(layout.groups, posts, layout.stage_of, strict=True)
        )
        labels.append("_".join(parts).replace(",", ""))
    return [labels[node] for node in (pairs.node % len(labels)).tolist()]


def _write_npz(path: Path, model: LineModel, process: ExplicitProcess, pairs: Pairs) -> None:
    matrix = process.transitions
    with path.open("wb") as file:
        np.savez_compressed(
            file,
            format_version=model.line.format_version,
            line=model.line.model_dump_json(),
            # These five are what scipy.sparse.load_npz reads.
            format="csr",
            shape=matrix.shape,
            data=matrix.data,
            indices=matrix.indices,
            indptr=matrix.indptr,
            reward=process.reward,
            state=pairs.state,
            action=pairs.action,
            action_labels=_action_labels(model, pairs),
            observations=model.layout.observation(np.arange(process.states)),
            state_labels=_state_labels(model)[0],
        )


def _write_drn(path: Path, model: LineModel, process: ExplicitProcess, pairs: Pairs) -> None:
    matrix, (state_labels, levels) = process.transitions, _state_labels(model)
    rows = zip(
        pairs.state.tolist(), pairs.action.tolist(), _action_labels(model, pairs), strict=True
    )
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(
            f"// buffer-line export, format version {model.line.format_version}\n@type: MDP\n"
            f"@parameters\n\n@reward_models\nreward\n@nr_states\n{process.states}\n"
            f"@nr_choices\n{len(pairs.state)}\n@model\n"
        )
        previous = -1
        for pair, (state, action, label) in enumerate(rows):
            if state != previous:
                # Storm keeps a bit for each state and label, so a state's own name is a comment.
                level = levels[state * len(levels) // process.states]
                file.write(f"state {state} [0] {'' if state else 'init '}{level}\n")
                file.write(f"//[{state_labels[state]}]\n")
                previous = state
            row = slice(matrix.indptr[pair], matrix.indptr[pair + 1])
            file.write(f"\taction a{action}_{label} [{float(process.reward[pair])!r}]\n")
            targets, chances = matrix.indices[row].tolist(), matrix.data[row].tolist()
            file.write("".join(map("\t\t{} : {!r}\n".format, targets, chances)))
