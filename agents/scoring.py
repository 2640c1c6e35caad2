"""What a policy earns, and how far that is from the best: exactly, or else by simulation."""

import contextlib
import functools
import math
import os
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, overload

from numpy.typing import ArrayLike

from agents.lookup import get_policy
from agents.progress import reporting
from agents.rules import run_to_failure
from buffer_env import InputError, Layout, Line, PolicyTable, load_line
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import whole_number
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, Policy, PolicyLike, adopt
from buffer_env.policies.stationarity import NoTableError, NotStationaryError
from buffer_env.simulation.estimate import estimate_gain
from buffer_env.simulation.replications import Progress
from exact_solver import bound, evaluate, solve
from exact_solver.answers import Gain
from exact_solver.criteria import Limit, check_criterion, check_limit, periods_counted
from exact_solver.evaluation import Standstill
from exact_solver.figures import Figures
from exact_solver.hidden.renewal import check_phases
from exact_solver.limits import mean_cost
from exact_solver.model import check_size, is_solvable
from exact_solver.precision import precise_width
from exact_solver.solving import gain_tolerance

Bounds = tuple[float | None, float]  # On g*: the lower, if one is proven, and the upper.

Start = tuple[int, ...] | None

GAPS = "optimal_gain", "gap", "gap_percent", "normalised"

_LEAST_PERIODS = 100
_tolerance = functools.lru_cache(maxsize=256)(gain_tolerance)  # It builds the whole model.


class _Gaps(NamedTuple):
    """What a policy has `earned`, beside the optimum. A ratio is found when it is asked for."""

    earned: float
    optimal_gain: float
    line: Line
    start: Start
    discount: float | None = None
    horizon: int | None = None

    @property
    def gap(self) -> float:
        return self.optimal_gain - self.earned

    @property
    def gap_percent(self) -> float | None:
        return self._ratio(100 * self.gap, abs(self.optimal_gain))

    @property
    def normalised(self) -> float | None:
        baseline = _baseline(self.line, self.start, self.discount, self.horizon)
        return self._ratio(self.earned - baseline, self.optimal_gain - baseline)

    def _ratio(self, amount: float, divisor: float) -> float | None:
        """None if the divisor may be noise. The solver's tolerance is at most the precise width."""
        is_total = self.discount is not None or self.horizon is not None
        periods = periods_counted(self.discount, self.horizon) if is_total else 1
        half = divisor / periods / 2
        is_clear = half > precise_width(self.line) or half > _tolerance(self.line)
        return amount / divisor if is_clear else None


def _of_the_gaps(name: str, meaning: str) -> Any:
    return property(lambda score: getattr(score._gaps, name, None), doc=meaning)


@dataclass(frozen=True, repr=False)
class Score(Gain):
    """A policy's `gain`, exact or simulated, beside the best that the line allows.

    That is computed when it is first asked for, once for each line. On a large line `upper` may
    then take a minute. Where g* is out of reach, `optimal_gain` and the gaps to it are None. So is
    a ratio whose divisor is 0 to within the solver's tolerance. Nothing is clipped.

    Attributes:
        bounds: `lower` and `upper`, if they came with the gain.
        start: the observation that the gain, g* and the bounds are from, if not the start state.
        figures: where the money and the time go, if `score` was asked for that and is exact.
        standstill: where and when the policy stops the line for good, if an exact score shows that.
        limit: what `score` was given. g*, its bounds and the gaps are then those within the limit.
        cost: the policy's long-run mean, a period, of the cost that is limited.
    """

    bounds: Bounds | None = field(default=None, compare=False)
    start: Start = None
    figures: Figures | None = field(default=None, compare=False)
    standstill: Standstill | None = field(default=None, compare=False)
    limit: Limit | None = None
    cost: float | None = None

    optimal_gain = _of_the_gaps("optimal_gain", "g*.")
    gap = _of_the_gaps("gap", "g* - gain.")
    gap_percent = _of_the_gaps("gap_percent", "100 gap / abs(g*).")
    normalised = _of_the_gaps("normalised", "0 for run-to-failure, and 1 for the optimum.")

    @property
    def lower(self) -> float | None:
        """A proven lower bound on g*, or None."""
        return (self.bounds or bounds_of(self.line, self.start))[0] if self._gaps else None

    @property
    def upper(self) -> float:
        """A proven bound on every policy's gain."""
        return (self.bounds or bounds_of(self.line, self.start))[1]

    @property
    def distance(self) -> float:
        """upper - gain: to within the interval, the most that any policy could earn more."""
        return self.upper - self.gain

    @property
    def excess(self) -> float | None:
        """How far `cost` is above the limit: 0 if it meets that, and None without one."""
        return (
            max(0.0, self.cost - self.limit.mean) if self.limit and self.cost is not None else None
        )

    def under(self, upper: float | None) -> "Score":
        """The same, but not settled if its whole interval lies above this bound."""
        if upper is None or not (self.estimate and self.estimate.exceeds(upper)):
            return self
        doubt = "the gain is above the line's proven bound"
        estimate = replace(self.estimate, half_width=None, settled=False, doubt=doubt)
        return replace(self, estimate=estimate)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, with the gaps where there are any."""
        stops = {"standstill": asdict(self.standstill)} if self.standstill else {}
        gaps = {key: getattr(self, key) for key in GAPS} if self._gaps else {}
        data = super().to_dict() | gaps | stops
        if self.limit:
            data |= self.limit.to_dict() | {"cost": self.cost, "excess": self.excess}
        return data

    def __repr__(self) -> str:
        return f"Score({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())})"

    @property
    def _gaps(self) -> _Gaps | None:
        if not is_solvable(self.line):
            return None
        if self.limit:
            best, _ = _optimum(self.line, None, limit=self.limit)
        elif self.bounds and self.bounds[0] is not None:  # They spare a solve.
            best = (self.bounds[0] + self.bounds[1]) / 2
        else:
            best, _ = _optimum(self.line, self.start)
        return _Gaps(self.gain, best, self.line, self.start)


@dataclass(frozen=True)
class ValueScore:
    """A `Score` under a discount or a horizon, whose values are totals from the start state."""

    value: float
    optimal_value: float
    gap: float
    gap_percent: float | None
    normalised: float | None


@overload
def score(
    line: LineLike,
    policy: PolicyLike | PathLike,
    *,
    discount: None = ...,
    horizon: None = ...,
    **more: Any,
) -> Score: ...
@overload
def score(line: LineLike, policy: PolicyLike | PathLike, **more: Any) -> Any: ...
def score(
    line: LineLike,
    policy: PolicyLike | PathLike,
    *,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
    discount: float | None = None,
    horizon: int | None = None,
    start: ArrayLike | None = None,
    figures: bool = False,
    cost: str | None = None,
    limit: float | str | Limit | None = None,
    **simulation: Any,
) -> Score | ValueScore:
    """Score a policy, or its name or path, on any line: exactly, or else by simulation.

    It is simulated on a line that is too large or hides conditions, and where it has memory. One
    whose answers change without that being declared is refused.

    Args:
        observe, mask: what the policy was trained to see, and with which mask.
        discount, horizon: as in `exact_solver.solve`. They give a `ValueScore`, which is exact.
        start: an observation to start from, in place of the start state.
        figures: whether an exact score is to have the long-run figures too.
        cost, limit: as in `exact_solver.solve`. The score is then exact, and against that optimum.
        simulation: `periods` and the other options of `simulated_score`.
    """
    line = load_line(line)
    discount, horizon = check_criterion(discount, horizon)
    check_simulation(**simulation)
    start = _checked(line, start)
    if within := check_limit(line, cost, limit, discount, horizon):
        if start is not None:
            raise InputError("A limit is on the mean from the start state. Leave out the start.")
        _, bounds = _optimum(line, None, limit=within)
        if isinstance(policy, str) and policy in ("optimal", "plan"):
            policy = solve(line, limit=within).policy
        policy = _adopted(line, policy, observe, mask)
        spent = mean_cost(line, policy, within)
        return replace(
            score(line, policy, figures=figures), bounds=bounds, limit=within, cost=spent
        )
    if discount is not None or horizon is not None:
        check_size(line)
        policy = _adopted(line, policy, observe, mask, discount=discount, horizon=horizon)
        value = evaluate(line, policy, start=start, discount=discount, horizon=horizon).value
        best, _ = _optimum(line, start, discount, horizon)
        gaps = _Gaps(value, best, line, start, discount, horizon)
        return ValueScore(value, *(getattr(gaps, key) for key in GAPS))
    policy = _adopted(line, policy, observe, mask)
    if is_solvable(line):
        try:
            found = evaluate(line, policy, start=start)
            shown = found.figures if figures else None
            return Score(line, found.gain, start=start, figures=shown, standstill=found.standstill)
        except NotStationaryError:
            raise
        except NoTableError:
            pass
    return simulated_score(line, policy, start=start, **simulation)


def simulated_score(
    line: LineLike,
    policy: PolicyLike | PathLike,
    *,
    periods: int | None = None,
    copies: int | None = None,
    at_least: int | None = None,
    upper: float | None = None,
    seed: int = 0,
    start: ArrayLike | None = None,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
    progress: Progress | bool | None = None,
) -> Score:
    """`score` by simulation, even where there is an exact one.

    Each of `copies` runs from the start state, or from the observation `start`, for `periods` after
    a warm-up of a quarter as many. By default 250 copies run for `at_least` (8,000) periods, and
    then longer and fewer until the interval holds. If that would take too long, an InputError says
    why. If `periods` is given and too few, `half_width` is None and `settled` is False. An
    interval that lies above `upper`, a bound that you know, counts as too short as well.

    In a terminal, a long simulation shows a bar, unless `progress` is False. If it is a function,
    that receives the periods done and due, over all copies, from 0 again with each length.
    """
    line = load_line(line)
    lengths = check_simulation(periods, copies, at_least, seed, upper)
    policy = _adopted(line, policy, observe, mask)
    check_phases(line)
    physics = Physics(line)
    state = () if start is None else physics.layout.locate(start)
    with reporting(f"Simulating {policy.name}", progress) as report:
        estimate = estimate_gain(physics, policy, start=state, progress=report, **lengths)
    return Score(line, estimate.gain, start=_checked(line, start), estimate=estimate)


def any_score(line: Line, policy: PolicyLike | PathLike, **options: Any) -> Score:
    """`score`, which also simulates a policy that turns out to draw at random."""
    try:
        return score(line, policy, **options)  # type: ignore[no-any-return]
    except NotStationaryError:
        options.pop("figures", None)
        return simulated_score(line, policy, **options)


def exact_table(policy: Policy, line: Line) -> PolicyTable | None:
    """The table by which the policy is scored on the line. A simulated one has none."""
    with contextlib.suppress(NoTableError):
        return policy.to_table() if is_solvable(line) else None
    return None


@functools.lru_cache(maxsize=64)
def bounds_of(line: Line, start: Start = None) -> Bounds:
    """The solver's where it is in reach, and else `exact_solver.bound`."""
    if is_solvable(line):
        return _optimum(line, start)[1]
    return None, bound(line, start=start).upper


def check_simulation(
    periods: int | None = None,
    copies: int | None = None,
    at_least: int | None = None,
    seed: int = 0,
    upper: float | None = None,
    progress: object = None,
) -> dict[str, Any]:
    """The numbers of a simulation, refused at once if they are out of range."""
    return {
        "periods": None if periods is None else whole_number("periods", periods, _LEAST_PERIODS),
        "copies": None if copies is None else whole_number("copies", copies, 20, 10_000),
        "at_least": at_least and whole_number("at_least", at_least, _LEAST_PERIODS),
        "seed": whole_number("seed", seed, 0),
        "upper": math.inf if upper is None else upper,
    }


def _checked(line: Line, start: ArrayLike | None) -> Start:
    if start is None:
        return None
    layout = Layout(line)
    return tuple(layout.observe(*layout.locate(start)).tolist())


def _adopted(
    line: Line,
    policy: PolicyLike | PathLike,
    observe: OfObservation | None,
    mask: OfObservation | None,
    **criterion: Any,
) -> Policy:
    if isinstance(policy, str | os.PathLike):
        found = get_policy(line, policy, observe=observe, mask=mask, **criterion)
        return adopt(Layout(line), found)
    return adopt(Layout(line), policy, observe, mask)


@functools.lru_cache(maxsize=256)
def _optimum(
    line: Line,
    start: Start,
    discount: float | None = None,
    horizon: int | None = None,
    limit: Limit | None = None,
) -> tuple[float, Bounds]:
    """The best gain or total from a start, and the solver's bounds."""
    best = solve(line, discount=discount, horizon=horizon, limit=limit)
    if limit:
        return best.upper if best.falls_short else best.gain, (best.lower, best.upper)
    if discount is None and horizon is None:
        lower, upper = (best.lower, best.upper) if start is None else best.bounds_from(start)
        return (lower + upper) / 2, (lower, upper)
    value = best.value if start is None else float(best.values[Layout(line).index(start)])
    return value, (best.lower, best.upper)


@functools.lru_cache(maxsize=256)
def _baseline(line: Line, start: Start, discount: float | None, horizon: int | None) -> float:
    """The gain or the total of run-to-failure."""
    found = evaluate(line, run_to_failure(line), start=start, discount=discount, horizon=horizon)
    return float(found.gain if discount is None and horizon is None else found.value)
