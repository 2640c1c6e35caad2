"""Whether runs were long enough for their interval to hold. docs/model.md gives the reasons.

The evidence is the states of some runs at even intervals. It shows whether the runs forget their
past, and what they could have met and did not.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.physics import Physics
from buffer_env.line import Line
from buffer_env.policies.calendars import CalendarRule
from buffer_env.policies.compiled import PM_EVERY
from buffer_env.policies.rules import TimedRule
from buffer_env.policies.tables import Policy

LEAST_CYCLES = 16  # Of a calendar, in a run.

_ENOUGH = 25  # Events. The spread of fewer says little about their mean.
_FORGOTTEN = 0.75  # The share of its long-run spread that a part must move in the short lag.
_SURE = 1.5  # Standard errors by which it may fall short of that.
_LEAST_CHANGES = 4  # Of condition, in a run of a line with a buffer.
_LEAST_TIMERS = 8  # Cycles of a rule's timer.
_LEAST_DRAWS = 20  # Of the demand rate.
_IN_STEP = 2.2  # The F ratio of 32 batches. Steady runs exceed it about once in 5,000.
_NEGLIGIBLE = 1e-3  # Of a period's full revenue, or of the gain if that is more.
_UNHEARD_OF = 30  # Times its mean length. A job takes that long once in 1e13.
_MOST_FACTOR = 8  # Runs cannot tell how much slower than themselves a part is.


class Doubt(NamedTuple):
    """By roughly what factor runs were too short, and why, as a clause."""

    factor: float
    reason: str


class Allowance(NamedTuple):
    """An error that the runs' spread does not show, and the doubt that it raises if it is large."""

    amount: float
    doubt: Doubt


class Evidence:
    """Of runs of `periods` each, whose mean `flow` is that of the lots out in a period.

    `states` (axes, times, runs) are their true post-decision coordinates. `lags` count times: the
    runs must forget their past within the first, and the second is much longer. With a
    calendar, all those are at one time of its cycle, and `census` has states from all times.
    """

    def __init__(
        self,
        physics: Physics,
        policy: Policy,
        states: Ints,
        census: Ints,
        periods: float,
        flow: float,
        lags: tuple[int, int],
    ) -> None:
        self._periods = periods
        self._layout = layout = physics.layout
        self._runs = states.shape[2]
        line = layout.line
        most = min(map(line.most_flow, range(layout.buffers + 1)))
        self._revenue = max(np.ptp(own.stages[-1][: most + 1]) for own in physics.reward)
        self._jobs = max(np.ptp(own.jobs) for own in physics.reward)
        self._amounts = physics.amounts
        selling = [own.stages[-1] for own in physics.reward]
        self._sales = np.ptp(selling) + np.ptp(physics.reward[0].buffers[-1]) if line.demand else 0
        levels = zip(line.buffers, states[layout.axes.levels, None].astype(float), strict=True)
        self._parts = {f"the level of '{name}'": level for name, level in levels}
        # By the first group of each name.
        self._loads: dict[int, float] = {}
        self._entries: dict[int, Floats] = {}  # By wear into each condition, expected in all runs.
        for name, groups in layout.named_groups().items():
            g = groups[0]
            group = layout.parameters[g]
            loaded, idle = physics.groups[g].extremes
            conditions = physics.groups[g].true_layout.conditions
            by_state = (conditions == np.arange(len(idle))[:, None, None]).sum(axis=2, dtype=float)
            self._parts[f"the wear of '{name}'"], counts = (
                by_state[:, seen[layout.axes.groups][groups]].sum(axis=1)
                for seen in (states, census)
            )
            capacity = line.capacities(layout.stage_of[g])[-1]
            self._loads[g] = load = flow / capacity * group.max_rate / group.nominal_rate
            moves = (load * loaded + (1 - load) * idle) * (1 - np.eye(len(idle)))
            rates = counts.mean(axis=(1, 2))[: group.conditions - 1] @ moves[: group.conditions - 1]
            self._entries[g] = rates[: group.conditions] * periods * self._runs
        self._doubts = list(self._too_slow(policy, *lags))

    def interval(
        self,
        means: Floats,
        steps: float,
        repairs_are_priced: bool = False,
        others: Iterable[Allowance] = (),
    ) -> tuple[float, Doubt | None]:
        """The half-width for the runs' means, with its allowances, and the gravest doubt of it."""
        scale = max(self._revenue, abs(means.mean()))
        # h is unfit for the states that no run met. One more job could have led there, and by the
        # rule of three they may take a share of 3 / steps.
        one_job = max(map(self._usual_job, self._entries)) / (self._periods * self._runs)
        width = max(half_width(means), one_job, 3 * scale / steps)
        allowances = [*self._rare_events(repairs_are_priced), *others]
        total = sum(allowance.amount for allowance in allowances)
        is_bearable = total <= max(width, _NEGLIGIBLE * scale)
        doubts = self._doubts if is_bearable else [*self._doubts, max(allowances).doubt]
        return float(width + total), max(doubts, default=None)

    def _rare_events(self, repairs_are_priced: bool) -> Iterator[Allowance]:
        """For each rate and condition that comes too seldom, what its luck could be worth."""
        redraws = self._layout.exogenous.redraws
        for count in redraws * self._periods * self._runs if len(redraws) > 1 else ():
            yield from self._luck(count, self._sales / redraws.sum(), "a demand rate comes")
        for g, entries in self._entries.items():
            name = self._layout.names[g]
            # A worn machine may run on to its failure, at the dearest operating cost.
            dearer = np.ptp(self._amounts[g].at_full_load)
            worn = dearer * self._layout.parameters[g].remaining_lives
            worn += self._repair(g, is_paid=True) * (entries[-1] < _ENOUGH)
            failed = self._repair(g, is_paid=not repairs_are_priced)
            events = zip(entries, [*worn, failed], ["wears"] * len(worn) + ["fails"], strict=True)
            for count, stake, event in events:
                yield from self._luck(count, stake, f"'{name}' {event}")

    def _luck(self, count: float, stake: float, event: str) -> Iterator[Allowance]:
        if 0 < count < _ENOUGH:
            luck = min(count, 2 * math.sqrt(count)) / (self._periods * self._runs)
            reason = f"{event} too seldom to show what that costs"
            yield Allowance(luck * stake, Doubt(_ENOUGH / count, reason))

    def _too_slow(self, policy: Policy, short: int, long: int) -> Iterator[Doubt]:
        """Each sign that the runs do not forget their past in time."""
        exogenous = self._layout.exogenous
        if (
            exogenous.rates > 1
            and (draws := self._periods * exogenous.redraws.sum()) < _LEAST_DRAWS
        ):
            yield Doubt(_LEAST_DRAWS / draws, "the demand rate changes too slowly")
        if exogenous.times > 1 and (cycles := self._periods / exogenous.times) < LEAST_CYCLES:
            yield Doubt(LEAST_CYCLES / cycles, "the calendar comes round too seldom")
            return

        # A part that has forgotten has moved as far as it does in a much longer time.
        for part, rows in self._parts.items():
            lags = (((rows[:, n:] - rows[:, :-n]) ** 2).mean(axis=1) for n in (1, short, long))
            for *early, late in zip(*lags, strict=True):
                soon = max(early, key=np.sum)  # A cycle may come round in just one of the lags.
                lack = _FORGOTTEN * late - soon
                if lack.mean() > _SURE * lack.std() / math.sqrt(self._runs - 1):
                    factor = late.mean() / max(soon.mean(), late.mean() / _MOST_FACTOR)
                    yield Doubt(float(factor), f"{part} changes too slowly")

        # Between stages of one rate only a stop moves the level, so a still one proves nothing.
        changes = sum(entries.sum() for entries in self._entries.values()) / self._runs
        if any(self._layout.room) and 0 < changes < _LEAST_CHANGES:
            yield Doubt(_LEAST_CHANGES / changes, "the machines hardly wear")

        if not isinstance(policy, TimedRule | CalendarRule):
            return
        for g, load in self._loads.items():
            timers = policy.timers[g, ..., :PM_EVERY]  # Intervals start staggered.
            cycle = max(timers[timers < self._layout.parameters[g].life], default=0)
            if 0 < (running := self._periods * load) < _LEAST_TIMERS * cycle:
                reason = f"the rule's cycle for '{self._layout.names[g]}' comes round too seldom"
                yield Doubt(_LEAST_TIMERS * cycle / running, reason)

    def _usual_job(self, g: int) -> float:
        """The most that a job loses, apart from the price of a repair that is rare."""
        pm = self._layout.parameters[g].preventive
        price = abs(self._amounts[g].in_pm) / pm.success if pm else 0
        return max(price, self._repair(g, is_paid=self._entries[g][-1] >= _ENOUGH))

    def _repair(self, g: int, is_paid: bool) -> float:
        """What a repair loses if it stops the line, and if it `is_paid` its price too."""
        price = abs(self._amounts[g].in_repair) * is_paid
        loss = self._revenue + self._jobs + price
        success = self._layout.parameters[g].corrective.success
        # It may wait for the hours for jobs through one cycle, and then take several cycles' hours.
        timetable = self._layout.line.timetable
        stalls = np.count_nonzero(timetable.runs.any(axis=1) & ~timetable.jobs)
        cycles = 1 + 1 / (success * timetable.jobs.sum())
        return float(loss / success + self._revenue * stalls * cycles)


def moving_in_step(means: Floats) -> Iterator[Allowance]:
    """Where copies (batches, copies) share a drift or a cycle, it matters where the runs end."""
    common = means.mean(axis=1) - means.mean()
    own = means - means.mean(axis=0) - common[:, None]
    sway = abs(common.cumsum()).max() / len(means)
    is_shared = means.shape[1] * common.var() > _IN_STEP * own.var()
    if is_shared or sway > 1.2 * half_width(means.mean(axis=0)):
        yield Allowance(sway, Doubt(4, "the reward still drifts, or swings with a cycle"))


def stopping_for_good(line: Line, flows: Floats, periods: int) -> int:
    """How many copies stopped delivering during their runs of `flows` (batches, copies).

    A stop counts if it is much longer than any that ended, and than a job or a lull in demand.
    """
    idle = np.zeros(flows.shape[1])  # Batches in a row.
    longest_ended = 0.0
    for delivers in flows > 0:
        longest_ended = max(longest_ended, idle[delivers].max(initial=0))
        idle = np.where(delivers, 0, idle + 1)
    ending = [job.success for group in line.groups.values() for job in group.jobs.values()]
    ending += [line.demand.redraw] if line.demand else []
    usual = 1 / (min(ending) * line.timetable.jobs.mean())
    least = max(2 * longest_ended + 2, _UNHEARD_OF * usual * len(flows) / periods)
    return int(np.count_nonzero((idle >= least) & (idle < len(flows))))


def half_width(means: Floats) -> float:
    """That of Student's 95% interval for the mean of two or more independent means."""
    from scipy.special import stdtrit

    count = len(means)
    return float(stdtrit(count - 1, 0.975) * means.std(ddof=1) / math.sqrt(count))
