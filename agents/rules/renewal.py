"""One machine on its own, under PM at a fixed age: the renewal formula (Barlow and Hunter, 1960).

A cycle runs from new until a failure or the age T, and ends with a job. With S(t) the chance of
outlasting t periods, the gain is the cycle's mean reward over its mean length:

    length = sum over t < T of S(t)  +  S(T) * PM time  +  (1 - S(T)) * repair time
"""

import math
from typing import NamedTuple

import numpy as np

from buffer_env import Line
from buffer_env.arrays import Floats
from buffer_env.line import Group

_AGES = 4000  # Tried at most. They reach to several mean lives.
_LIVES = 6
_LEAST_SAVING = 1e-4  # Of the cost of failures. A smaller one is the phases' error.


class AgeCurve(NamedTuple):
    """The gain for each of some ages of PM, in periods at load 1, and with no PM."""

    ages: Floats
    gains: Floats
    without_pm: float
    noise: float

    @property
    def best_age(self) -> float:
        """Infinity where PM never pays."""
        pays = self.gains.max() > self.without_pm + self.noise
        return float(self.ages[self.gains.argmax()]) if pays else math.inf


def age_curve(line: Line, group: Group, output_worth: float = 1) -> AgeCurve:
    """For a machine that runs flat out, and earns the share `output_worth` of its revenue."""
    load = line.lots(group.max_rate) / line.lots(group.nominal_rate)
    wear = (load * np.array(group.wear_loaded) + (1 - load) * np.array(group.wear_idle))[:-1, :-1]
    revenue = output_worth * line.revenue_per_item * line.lot * line.lots(group.max_rate)
    per_period = np.column_stack(
        [revenue - load * np.array(group.running_costs), np.ones(len(wear))]
    )

    # What is still to come from each condition with no PM: the reward, and the periods of running.
    to_come = np.linalg.solve(np.eye(len(wear)) - wear * (1 - 1e-12), per_period)
    step = math.ceil(min(_LIVES * to_come[0, 1], 1e9) / _AGES)
    leap = np.linalg.matrix_power(wear, step)
    running = [leap[0]]
    while len(running) < _AGES and running[-1].sum() > 1e-9:
        running.append(running[-1] @ leap)

    def reward_and_length(kind: str) -> Floats:
        job = group.jobs.get(kind, group.corrective)
        return np.asarray(np.array([-job.cost - line.callout_cost, 1]) / job.success)

    to_failure = to_come[0] + reward_and_length("corrective")
    cut_short = reward_and_length("preventive") - reward_and_length("corrective") - to_come
    reward, length = (to_failure + np.array(running) @ cut_short).T
    noise = _LEAST_SAVING * abs(reward_and_length("corrective")[0]) / to_failure[1]
    ages = load * step * np.arange(1, len(running) + 1)
    return AgeCurve(ages, reward / length, to_failure[0] / to_failure[1], noise)


def is_a_renewal(line: Line) -> bool:
    """Whether `age_curve` is exact for the whole line: one machine, which each job makes new."""
    group, *others = line.groups.values()
    makes_new = all(group.restored(job)[0] == 1 for job in group.jobs.values())
    return not others and group.machines == 1 and makes_new
