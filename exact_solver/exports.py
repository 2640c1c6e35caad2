"""`export`: a line as an explicit MDP, for other solvers. Only legal actions are written."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Floats, Ints
from buffer_env.errors import format_bytes
from buffer_env.files import PathLike, check_outputs, check_suffix, replacing
from buffer_env.line import LineLike
from buffer_env.two_stage import SIDES
from exact_solver.model import LineModel

if TYPE_CHECKING:
    from exact_solver.algorithms.explicit import ExplicitProcess

MAX_PROBABILITIES = 200_000_000


class Pairs(NamedTuple):
    """The legal state-action pairs, sorted by state and action, and the decision of each."""

    state: Ints
    action: Ints
    decision: Ints


def export(line: LineLike, path: PathLike, *, shift: bool = False) -> int:
    """Write sparse arrays if the name ends in .npz, or Storm's format if it ends in .drn.

    With `shift`, one whole number is added to every reward, so that all are positive. It is
    returned, and stated in the file. The best policy stays the same, and g* rises by that number.
    Storm's long-run average needs this: with negative rewards its iteration may never end.
    """
    writers = {".npz": _write_npz, ".drn": _write_drn}
    writer = writers[check_suffix(path, "an export as arrays or for Storm", list(writers))]
    model = LineModel(line)
    check_outputs([path], model.line.sources)
    with replacing(path) as scratch:
        process, pairs = explicit_process(model, MAX_PROBABILITIES)
        added = max(0, math.floor(-process.reward.min()) + 1) if shift else 0
        writer(scratch, model, process, pairs, added)
    return added


def explicit_process(model: LineModel, most_probabilities: int) -> tuple[ExplicitProcess, Pairs]:
    """The line with a matrix row for each legal pair, refused if that is too large."""
    from scipy import sparse  # SciPy is slow to import.

    from exact_solver.algorithms.explicit import ExplicitProcess

    factors = model.process.factors
    pairs = _legal_pairs(model, most_probabilities)
    # A decision's row is the Kronecker product of its groups' rows, built one group at a time.
    decisions = np.arange(factors.decisions, dtype=np.int32)
    combination = np.zeros_like(decisions)
    chance = np.ones(len(decisions))
    for group, row in zip(factors.groups, factors.row, strict=True):
        moves = sparse.csr_array(group.moves)[row[decisions]]
        counts = np.diff(moves.indptr)
        combination = combination.repeat(counts) * moves.shape[1] + moves.indices
        chance = chance.repeat(counts) * moves.data
        decisions = decisions.repeat(counts)
    states = factors.next_level[decisions].astype(np.intp) * len(factors.combination)
    states += factors.configuration.take(combination)
    shape = factors.decisions, factors.states
    matrix = sparse.csr_array((chance, (decisions, states.astype(np.int32))), shape)
    if factors.redraw is not None:
        times = sparse.eye_array(model.layout.exogenous.times)
        rest = sparse.eye_array(factors.states // model.layout.exogenous.kind.size)
        matrix = matrix @ sparse.kron(sparse.kron(times, factors.redraw), rest, "csr")
        matrix.sort_indices()
    reward = factors.reward[pairs.decision]
    return ExplicitProcess(matrix[pairs.decision], reward, pairs.state, factors.start), pairs


def _legal_pairs(model: LineModel, most_probabilities: int) -> Pairs:
    layout = model.layout
    factors = model.process.factors
    entries: Floats = np.ones(factors.decisions)
    for group, row in zip(factors.groups, factors.row, strict=True):
        entries *= np.count_nonzero(group.moves, axis=1)[row]
    entries = entries.reshape(layout.blocks, -1) * layout.exogenous.rates

    def check(probabilities: int) -> None:
        if probabilities > most_probabilities:
            raise InputError(
                f"The line '{model.line.name}' has {layout.states:,} states, and its explicit "
                f"matrix would hold at least {probabilities:,} probabilities in "
                f"{format_bytes(12 * probabilities)}. The limit here is {most_probabilities:,}. "
                "Use a smaller line; the default solver needs no such matrix."
            )

    check(int(entries.sum()))  # Some pair makes each decision, so this needs no list of pairs.
    probabilities = 0
    found = []
    every_block = layout.every_block()
    may_start = np.broadcast_to(layout.may_start(layout.every_state()), (layout.blocks, 1))
    per_block = np.array([layout.states // layout.blocks, 0, entries.shape[1]])
    batches = 1 + entries.shape[1] * layout.actions // 2**22
    for blocks in filter(len, map(np.flatnonzero, (may_start, ~may_start))):  # Each has one mask.
        block = every_block[:, blocks[0], 0]
        sizes = entries[blocks].sum(axis=0)
        for batch in np.array_split(layout.configurations, batches, axis=1):
            which, action = np.nonzero(layout.masks(*block, *batch))
            decision = layout.decision_within_block((*block, *batch[:, which]), action)
            probabilities += int(sizes[decision].sum())
            check(probabilities)
            within = np.array([layout.configuration(batch[:, which]), action, decision])
            found.append((within[:, None] + np.outer(per_block, blocks)[..., None]).reshape(3, -1))
    pairs = np.hstack(found)
    return Pairs(*pairs[:, pairs[0].argsort(kind="stable")])


def _state_labels(model: LineModel) -> tuple[list[str], list[str]]:
    """Each state's name, such as 'u3_1_dPM_2_k4' or 'a3_b2_1_c1_k4_0', and each level's.

    Groups go by a letter, so that Storm accepts the names. The levels follow any time and rate, as
    in 't12_r1_k4_0', and a store's counts from the longest backlog up.
    """
    layout = model.layout
    letters = "ud" if layout.names == SIDES else "abcdefghijlmnopqrstuvwxyz"
    parts = []
    for letter, group, states in zip(letters, layout.groups, layout.configurations, strict=False):
        names = [letter + group.describe(state).replace(",", "_") for state in range(group.states)]
        parts.append(np.array(names)[states])
    form = "_".join([*layout.exogenous.join("t{}", "r{}"), "k" + "_".join(["{}"] * layout.buffers)])
    levels = [form.format(*block) for block in np.ndindex(layout.shape[layout.axes.block])]
    pairs = itertools.product(levels, map("_".join, zip(*parts, strict=True)))
    return [f"{machines}_{level}" for level, machines in pairs], levels


def _action_labels(model: LineModel, pairs: Pairs) -> list[str]:
    """Such as 'PN_CN': what each group's machines do. In a stage that pauses, S stands for N."""
    layout = model.layout
    labels = []
    for posts, pattern in zip(model.assembly.posts.T, model.assembly.pattern, strict=True):
        paused = [stage for bit, stage in enumerate(layout.pausable) if pattern >> bit & 1]
        parts = (
            group.letters(post).replace("N", "S" if stage in paused else "N")
            for group, post, stage in zip(layout.groups, posts, layout.stage_of, strict=True)
        )
        labels.append("_".join(parts).replace(",", ""))
    return [labels[decision] for decision in (pairs.decision % len(labels)).tolist()]


def _write_npz(
    path: Path, model: LineModel, process: ExplicitProcess, pairs: Pairs, shift: int
) -> None:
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
            reward=process.reward + shift,
            reward_shift=shift,
            start=process.start,
            state=pairs.state,
            action=pairs.action,
            action_labels=_action_labels(model, pairs),
            observations=model.layout.observation(np.arange(process.states)),
            state_labels=_state_labels(model)[0],
        )


def _write_drn(
    path: Path, model: LineModel, process: ExplicitProcess, pairs: Pairs, shift: int
) -> None:
    matrix = process.transitions
    state_labels, levels = _state_labels(model)
    rows = zip(
        pairs.state.tolist(), pairs.action.tolist(), _action_labels(model, pairs), strict=True
    )
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"// buffer-line export, format version {model.line.format_version}\n")
        if shift:
            file.write(f"// Every reward is raised by {shift}.\n")
        file.write(
            f"@type: MDP\n@parameters\n\n@reward_models\nreward\n@nr_states\n{process.states}\n"
            f"@nr_choices\n{len(pairs.state)}\n@model\n"
        )
        previous = -1
        for pair, (state, action, label) in enumerate(rows):
            if state != previous:
                # Storm keeps a bit for each state and label, so a state's own name is a comment.
                level = levels[state * len(levels) // process.states]
                file.write(f"state {state} [0] {'init ' * (state == process.start)}{level}\n")
                file.write(f"//[{state_labels[state]}]\n")
                previous = state
            row = slice(matrix.indptr[pair], matrix.indptr[pair + 1])
            file.write(f"\taction a{action}_{label} [{float(process.reward[pair] + shift)!r}]\n")
            targets = matrix.indices[row].tolist()
            chances = matrix.data[row].tolist()
            file.write("".join(map("\t\t{} : {!r}\n".format, targets, chances)))
