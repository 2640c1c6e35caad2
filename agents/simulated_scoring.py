"""A policy's gain by simulation, for lines that have no exact scores."""

import os

from numpy.typing import ArrayLike

from agents.lookup import get_policy
from buffer_env import InputError, Line, load_line
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import whole_number
from buffer_env.estimate import Difference, Estimate, Progress, estimate_gain
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, PolicyLike, adopt
from exact_solver.model import is_solvable

__all__ = ["Difference", "SimulatedScore", "simulated_score"]

_LEAST_PERIODS = 100

SimulatedScore = Estimate


def simulated_score(
    line: LineLike,
    policy: PolicyLike | PathLike,
    *,
    periods: int | None = None,
    copies: int | None = None,
    seed: int = 0,
    start: ArrayLike | None = None,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
    progress: Progress | None = None,
) -> SimulatedScore:
    """Estimate the gain of a policy, or of its name or path, on a line of any size.

    Each of `copies` (250) runs from the start state, or from the observation `start`, for `periods`
    (8,000) after a warm-up of a quarter as many. `observe` and `mask` are as in `score`.
    `progress` receives the periods done and due, over all copies.
    """
    line = load_line(line)
    periods = None if periods is None else whole_number("periods", periods, _LEAST_PERIODS)
    copies = None if copies is None else whole_number("copies", copies, 20, 10_000)
    seed = whole_number("seed", seed, 0)
    if isinstance(policy, str | os.PathLike):
        policy = get_policy(line, policy)
    physics = Physics(line)
    return estimate_gain(
        physics,
        adopt(physics.layout, policy, observe, mask),
        periods=periods,
        copies=copies,
        seed=seed,
        start=() if start is None else physics.layout.locate(start),
        progress=progress,
    )


def check_periods(line: Line, periods: int | None) -> None:
    """Refuse a length of simulation where the scores are exact, or one that is too short."""
    if periods is not None and is_solvable(line):
        raise InputError(
            f"Scores on the line '{line.name}' are exact, so nothing is simulated. Leave out "
            "periods. For the total over a run of some length, evaluate takes a horizon."
        )
    if periods is not None:
        whole_number("periods", periods, _LEAST_PERIODS)
