"""A policy's gain by simulation, for lines and policies that have no exact score."""

import os
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from agents.dispatch import bound_of
from agents.lookup import get_policy
from agents.progress import reporting
from buffer_env import InputError, Line, load_line
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import whole_number
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, PolicyLike, adopt
from buffer_env.simulation.estimate import Difference, Estimate, Progress, estimate_gain
from exact_solver.model import is_solvable

__all__ = ["Difference", "SimulatedScore", "check_periods", "simulated_score"]

_LEAST_PERIODS = 100


@dataclass(frozen=True)
class SimulatedScore(Estimate):
    """A simulated `gain`, with the `half_width` of its 95% interval. See `Estimate`.

    `upper` and `distance` need the line's bound, which is computed when first asked for. On a large
    line that may take a minute.
    """

    line: Line | None = field(default=None, repr=False, compare=False)

    @property
    def upper(self) -> float:
        """A proven bound on every policy's gain."""
        if self.line is None:
            raise InputError("This score names no line. Use exact_solver.bound(line).upper.")
        return bound_of(self.line).upper

    @property
    def distance(self) -> float:
        """upper - gain: to within the interval, the most that any policy could earn more."""
        return self.upper - self.gain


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
    progress: Progress | bool | None = None,
) -> SimulatedScore:
    """Estimate the gain of a policy, or of its name or path, on a line of any size.

    Each of `copies` (250) runs from the start state, or from the observation `start`, for `periods`
    (8,000) after a warm-up of a quarter as many. Where machines last for thousands of periods,
    the default runs are longer and fewer. `observe` and `mask` are as in `score`.

    In a terminal, a long simulation shows a bar, unless `progress` is False. If it is a function,
    that receives the periods done and due, over all copies.
    """
    line = load_line(line)
    periods = None if periods is None else whole_number("periods", periods, _LEAST_PERIODS)
    copies = None if copies is None else whole_number("copies", copies, 20, 10_000)
    seed = whole_number("seed", seed, 0)
    if isinstance(policy, str | os.PathLike):
        policy = get_policy(line, policy)
    physics = Physics(line)
    policy = adopt(physics.layout, policy, observe, mask)
    with reporting(f"Simulating {policy.name}", progress) as report:
        estimate = estimate_gain(
            physics,
            policy,
            periods=periods,
            copies=copies,
            seed=seed,
            start=() if start is None else physics.layout.locate(start),
            progress=report,
        )
    return SimulatedScore(**vars(estimate), line=line)


def check_periods(line: Line, periods: int | None, is_simulated: bool = False) -> None:
    """Refuse a length of simulation where the scores are exact, or one that is too short."""
    if periods is not None and is_solvable(line) and not is_simulated:
        raise InputError(
            f"Scores on the line '{line.name}' are exact, so nothing is simulated. Leave out "
            "periods. For the total over a run of some length, evaluate takes a horizon."
        )
    if periods is not None:
        whole_number("periods", periods, _LEAST_PERIODS)
