"""`export`: a line as an explicit MDP, for other solvers. Only legal actions are written."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from exact_solver.adapter import InputError, LineLike, PathLike, replacing
from exact_solver.model import LineModel, Pairs

if TYPE_CHECKING:
    from exact_solver.explicit import ExplicitProcess

FORMAT_VERSION = 1
MAX_PROBABILITIES = 200_000_000


def export(line: LineLike, path: PathLike) -> None:
    """Write sparse arrays if the name ends in .npz, or Storm's format if it ends in .drn."""
    writer = {".npz": _write_npz, ".drn": _write_drn}.get(Path(path).suffix.lower())
    if writer is None:
        raise InputError(f"{path}: name a file that ends in .npz (arrays) or .drn (Storm).")
    model = LineModel(line)
    with replacing(path) as scratch:
        pairs = model.legal_pairs(MAX_PROBABILITIES)
        writer(scratch, model, pairs, explicit_process(model, pairs))


def explicit_process(model: LineModel, pairs: Pairs) -> ExplicitProcess:
    """The line with a matrix row for each legal state-action pair."""
    from exact_solver.explicit import ExplicitProcess, node_transitions  # SciPy is slow to import.

    rewards = model.process.node_values(np.zeros(model.layout.states)).ravel()
    transitions = node_transitions(model.process)[pairs.post_state]
    return ExplicitProcess(transitions, rewards[pairs.post_state], pairs.state)


def _state_labels(model: LineModel) -> list[str]:
    """Such as 'u3_1_dPM_2_k4', which Storm accepts as a name."""
    ups, downs = (
        [side.describe(state).replace(",", "_") for state in range(side.states)]
        for side in model.layout.sides
    )
    return [
        f"u{u}_d{d}_k{k}" for k, u, d in itertools.product(range(model.layout.levels), ups, downs)
    ]


def _action_labels(model: LineModel, pairs: Pairs) -> list[str]:
    """Such as 'PN_CN': what the upstream and the downstream machines do."""
    ups, downs = (
        [side.letters(state).replace(",", "") for state in range(side.states)]
        for side in model.layout.sides
    )
    _, up, down = np.unravel_index(pairs.post_state, model.layout.shape)
    return [f"{ups[u]}_{downs[d]}" for u, d in zip(up.tolist(), down.tolist(), strict=True)]


def _write_npz(path: Path, model: LineModel, pairs: Pairs, process: ExplicitProcess) -> None:
    matrix = process.transitions
    with path.open("wb") as file:
        np.savez_compressed(
            file,
            format_version=FORMAT_VERSION,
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
            state_labels=_state_labels(model),
        )


def _write_drn(path: Path, model: LineModel, pairs: Pairs, process: ExplicitProcess) -> None:
    matrix, state_labels = process.transitions, _state_labels(model)
    rows = zip(
        pairs.state.tolist(), pairs.action.tolist(), _action_labels(model, pairs), strict=True
    )
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(
            f"// buffer-line export, format version {FORMAT_VERSION}\n@type: MDP\n@parameters\n\n"
            f"@reward_models\nreward\n@nr_states\n{process.states}\n"
            f"@nr_choices\n{len(pairs.state)}\n@model\n"
        )
        previous = -1
        for pair, (state, action, label) in enumerate(rows):
            if state != previous:
                # Storm keeps a bit for each state and label, so a state's own name is a comment.
                level = state_labels[state].rpartition("_")[2]
                file.write(f"state {state} [0] {'' if state else 'init '}{level}\n")
                file.write(f"//[{state_labels[state]}]\n")
                previous = state
            row = slice(matrix.indptr[pair], matrix.indptr[pair + 1])
            file.write(f"\taction a{action}_{label} [{float(process.reward[pair])!r}]\n")
            targets, chances = matrix.indices[row].tolist(), matrix.data[row].tolist()
            file.write("".join(map("\t\t{} : {!r}\n".format, targets, chances)))
