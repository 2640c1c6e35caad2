"""One machine on its own, under PM at a fixed age: the renewal formula (Barlow and Hunter, 1960).

A cycle runs from new until a failure or the age T, and ends with a job. With S(t) the chance of
outlasting t periods, the gain is the cycle's mean reward over its mean length:

    length = sum over t < T of S(t)  +  S(T) * PM time  +  (1 - S(T)) * repair time

If the machine is never inspected and every job makes it new, its age is all that a policy can know.
No policy then beats the best age.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from buffer_env import InputError, Layout, Line
from buffer_env.arrays import Floats
from buffer_env.dynamics.rewards import ACCOUNTS, chord, reward_tables
from buffer_env.line import Group
from buffer_env.line.doubt import Draw
from buffer_env.line.survival import chain_survival, mean_over_scale, weibull_ages, weibull_survival
from buffer_env.line.units import format_duration
from buffer_env.line.weibull import Duty, errors, fit_phases

_DENSITY = 4096  # Ages in each doubling.
_LEAST_SAVING = 1e-4  # Of what failures and wear cost. PM is not worth a smaller one.
_SUMS_ERROR = 1e-6  # The most that the sums over ages are off, as a share.
_PHASES_ERROR = 0.015  # The share of a machine's upkeep that its phases may miss,
_UNSEEN = 0.002  # and besides that, the share of its earnings that no simulation tells apart.
_MOST_HALVINGS = 12


class AgeCurve(NamedTuple):
    """The gain for each of some ages of PM, in periods at load 1. The last is that with no PM.

    Attributes:
        upper: no age earns more, listed or not.
        ideal: the gain if the machine neither wore nor failed.
        wear_costs: by age, what a period of running costs more than in the cheapest condition.
    """

    ages: Floats
    gains: Floats
    upper: float
    ideal: float
    wear_costs: Floats

    @property
    def without_pm(self) -> float:
        return float(self.gains[-1])

    @property
    def best(self) -> tuple[float, float]:
        """The age, which is infinity where PM never pays, and its gain."""
        best = self.gains.argmax()
        upkeep = max(self.ideal - self.without_pm, _SUMS_ERROR * abs(self.ideal))
        if self.gains[best] - self.without_pm <= _LEAST_SAVING * upkeep:
            return math.inf, self.without_pm
        return float(self.ages[best]), float(self.gains[best])

    def at(self, age: float) -> float:
        """The gain with PM at this age, which may be infinity."""
        return float(np.interp(min(age, self.ages[-1]), self.ages, self.gains))


def age_curve(
    line: Line, name: str, output_worth: float = 1, phases: bool = False, draw: Draw | None = None
) -> AgeCurve:
    """For a machine of this group that runs flat out, and earns a share of what its output does.

    A Weibull life is taken as it was given, unless its `phases` are asked for. A `draw` from a fit
    has another such life, or other lengths of jobs. A calendar or demand is ignored, so the curve
    is then only a guide.
    """
    group = line.groups[name]
    numbers = group.doubtable | (draw or {})
    layout = Layout(line)
    kinds = layout.exogenous.kinds
    busiest = max(kinds, key=lambda kind: (kind.jobs, not kind.overtime, kind.runs, kind.orders))
    reward = reward_tables(layout, ACCOUNTS)[kinds.index(busiest)]
    own = reward.groups[layout.named_groups()[name][0]]
    load = line.lots(group.max_rate) / line.lots(group.nominal_rate)
    output = output_worth * sum(map(chord, reward.stages)) * line.lots(group.max_rate)
    at_rest = sum(by_flow[0] for by_flow in reward.stages) + reward.jobs[0]
    ideal = at_rest + output + load * own.at_full_load.max()
    if group.duty and not phases:
        weibull = numbers["shape"], numbers["scale"] * mean_over_scale(numbers["shape"]) / load
        ages = weibull_ages(*weibull, _DENSITY if draw is None else _DENSITY // 32)
        life = weibull_survival(*weibull, ages)
    else:
        wear = load * np.array(group.wear_loaded) + (1 - load) * np.array(group.wear_idle)
        life = chain_survival(wear / wear.sum(1, keepdims=True), -load * own.at_full_load, _DENSITY)

    def money_and_periods(kind: str, own_money: float) -> Floats:
        job = group.jobs[kind]
        periods = 1 / numbers[f"{kind}_success"]
        paid = periods if job.job_cost is None else 1 / job.success
        return np.array(
            [[(at_rest + chord(reward.jobs[:2])) * periods + own_money * paid], [periods]]
        )

    repair = money_and_periods("corrective", own.in_repair)
    pm = money_and_periods("preventive", own.in_pm) if group.has_pm else repair

    def gain(chance: Floats, running: Floats, wear_cost: Floats) -> Floats:
        money, periods = chance * pm + (1 - chance) * repair
        return np.asarray((ideal * running - wear_cost + money) / (running + periods))

    gains = gain(life.chance, life.running, life.wear_cost)
    if not group.has_pm:
        gains[:] = gains[-1]
    # Between two listed ages each of the three sums is monotone, and the gain is monotone in each.
    gap = np.flatnonzero((np.diff(life.ages) > 1) & group.has_pm)
    ends = itertools.product((gap, gap + 1), repeat=2)
    corners = [gain(life.chance[i], life.running[j], life.wear_cost[gap]) for i, j in ends]
    upper = np.concatenate([gains, *corners]).max()
    upper += _SUMS_ERROR * (abs(ideal) + abs(upper))
    wear_costs = np.gradient(life.wear_cost) / np.maximum(np.gradient(life.running), 1e-6)
    return AgeCurve(load * life.ages, gains, float(upper), ideal, wear_costs)


def renews(group: Group) -> bool:
    """Whether every job makes a machine new."""
    return all(group.restored(job)[0] == 1 for job in group.jobs.values())


def time_scale(line: Line, name: str) -> float:
    """The periods at load 1 over which a machine's upkeep is decided.

    That is its life, unless PM is due far sooner, or wear has long since cost more than a failure.
    """
    group = line.groups[name]
    life = min(group.life, 1e9)
    curve = age_curve(line, name)
    due, _ = curve.best
    repair = group.corrective.cost / group.corrective.success
    if math.isinf(due) and curve.wear_costs.max() * life > repair:
        due = curve.ages[np.argmax(curve.wear_costs >= curve.wear_costs.max() / 2)]
    return 3 * float(due) if 0 < 6 * due < life else life


def check_phases(line: Line) -> None:
    """Refuse a line on which the phases of a Weibull life would give the numbers of another life.

    Below load 1 a phase's length is more random, which tells where a life has few periods.
    """
    flow = min(map(line.most_flow, range(len(line.buffers) + 1)))  # Customers hold it back too.
    for i, stage in enumerate(line.stages):
        for name, group in stage.named_groups.items():
            if duty := group.duty:
                _check_at(line, name, duty, duty.load * flow / line.capacities(i)[-1])


def _check_at(line: Line, name: str, duty: Duty, load: float) -> None:
    def miss(halvings: int) -> float:
        """With a period that is halved so many times."""
        finer = duty._replace(mean=duty.mean * 2**halvings)
        return errors(fit_phases(finer), finer._replace(load=load))[0]

    if miss(0) <= _PHASES_ERROR:
        return
    curve = age_curve(line, name)
    upkeep = max(curve.ideal - curve.best[1], 1e-300)
    allowed = _PHASES_ERROR + _UNSEEN * abs(curve.ideal) / upkeep
    allowed = max(allowed, 1.2 * miss(_MOST_HALVINGS))  # What no period mends is no reason.
    if halvings := next(k for k in itertools.count() if miss(k) <= allowed):
        assert line.period
        raise InputError(
            f"{name}.wear: at its load of {load:.2g}, the life has too few periods for its shape, "
            f"and the cost of its upkeep would be off by up to {miss(0):.0%}. Use a period of "
            f"{format_duration(line.period / 2**halvings, 3)} or less, with rates and running "
            "costs to match."
        )
