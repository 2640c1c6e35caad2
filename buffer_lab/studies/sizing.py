"""`size`: the capacities of all buffers, chosen together.

It is a local search. From the best choice so far it tries each buffer larger and smaller, and then
the exchanges between two buffers that those promise, by long strides first. On a line that can be
solved, each choice has its own optimal policy. On another, all are simulated under the line's best
rule, stretched to fit, on the same random numbers and with the values of a choice nearby.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from agents.dispatch import rule_for_searches, scoring_seconds
from agents.rules import ThresholdRule
from agents.rules.timed import TimesRule
from agents.scoring import Score
from buffer_env import InputError, Line, MachineRule, load_line
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import whole_number
from buffer_env.line import LineLike
from buffer_env.line.reading import resized
from buffer_env.policies.calendars import CalendarRule
from buffer_env.simulation.estimate import Difference, shared_values
from buffer_env.simulation.replications import SharedValues
from buffer_lab.runner import Runner
from buffer_lab.studies.gains import Scorer, built_buffers, noise, tolerance
from buffer_lab.studies.sweeps import Sweep, row_of
from exact_solver.bounding import check_effort
from exact_solver.hidden.solving import SELECTION

Choice = tuple[int, ...]  # Each buffer's capacity, in steps of whole lots and whole items.

_BUDGET = 4e7  # Work counts the states that are solved.
_DEAREST = 4.5e6  # The most work for one choice.
_SIMULATED_BUDGET = 16  # Choices for each buffer.
_PERIODS = 4000
_QUICK_SECONDS = 0.035  # A line that is scored so quickly is tried with each capacity up to:
_EVERY_CAPACITY = 20
_EVERY_CHOICE = 2e6  # Under a total, all choices are tried if they have no more states than this.
_LEVEL = 2e-5  # A smaller relative rise is not worth more room.
_EXCHANGES = 3
_NEAR, _FEW_STEPS = 1.5, 3  # Values serve within this ratio of capacities, each with these added.


@dataclass(frozen=True)
class Sizing:
    """The best capacities that were found: items, by the name of the stage before each buffer.

    Attributes:
        line: the line with those capacities.
        gain: of its best policy, as are `half_width`, `scores` and `periods`.
        change: the gain over today's capacities, under the policies that the search compared.
        within_noise: neighbouring choices that cannot be told from this one.
        at_edge: stages whose buffer is the largest that was tried, so a larger may be better.
        tried: how many choices were.
        rule: the name of the rule that they were compared under, or None for each one's optimum.
        settled: whether the search ended by itself, and not for want of tries.
    """

    line: Line = field(repr=False)
    capacities: dict[str, int]
    gain: float
    half_width: float | None
    scores: str
    periods: int | None
    change: Difference
    within_noise: tuple[dict[str, int], ...]
    at_edge: tuple[str, ...]
    tried: int
    rule: str | None
    settled: bool

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        change = {"change": self.change.mean, "change_half_width": self.change.half_width}
        return {key: value for key, value in vars(self).items() if key != "line"} | change


def size(
    line: LineLike = "paper",
    total: int | None = None,
    *,
    effort: float = 1,
    runner: Runner | None = None,
) -> Sizing:
    """The capacities with the best gain, within a `total` of items or by holding costs alone."""
    return SizeSearch(load_line(line), total, check_effort(effort), runner).sizing()


def no_store(line: Line) -> str:
    """Why a store that the line does not give stays out of the search, and how to bring it in."""
    return (
        "A store of finished goods is sized only once it has a holding cost, as in --set "
        f"'{line.stages[-1].name}.buffer={{capacity = 0, holding_cost = 0.1}}'."
    )


class SizeSearch:
    """It runs when it is made. All choices keep the line's lot, and so have the same model.

    `budget` limits the states of all the choices that it solves.
    """

    def __init__(
        self,
        line: Line,
        total: int | None,
        effort: float,
        runner: Runner | None,
        budget: float = _BUDGET,
    ) -> None:
        self._keys = built_buffers(line)
        if not self._keys:
            hint = f" {no_store(line)}" * bool(line.demand)
            raise InputError(
                f"The line '{line.name}' has one stage, and so no buffer to size.{hint}"
            )
        self._line = line
        self._effort = effort
        self._is_quick = scoring_seconds(line) <= _QUICK_SECONDS
        self._scorer = Scorer(runner, effort)
        self._names = list(self._keys)
        self._buffers = [line.buffers[key] for key in self._keys.values()]
        # A capacity is whole, so with lots of 12.5 it goes in steps of 25.
        lot = Fraction(line.lot).limit_denominator(1000)
        self._step = float(lot.numerator if lot.denominator <= 4 else max(lot, Fraction(1)))
        self._least = [int(line.flow == "buffered")] * len(self._names)
        if line.backlog and line.stages[-1].buffer:  # A backlog can stand in for the store.
            self._least[-1] = 0
        self._today = tuple(round(each.capacity / self._step) for each in self._buffers)
        self._total = math.inf
        if total is not None:
            self._total = whole_number("total", total, sum(self._items(self._least)))
        self._most = 12 * max(*self._today, 4) if total is None else math.inf
        self._gains: dict[Choice, Score] = {}
        self._tried: set[Choice] = set()
        self._values: SharedValues | None = None
        self._fitted_at: Choice = ()

        self.best = self._peak = self._start()  # The peak has the highest gain of any best so far.
        start = self._variant(self.best)
        if start is None:
            raise InputError(
                f"The line cannot have capacities of {self._items(self.best)} in its lots."
            )
        self._rule = rule_for_searches(line, start, effort)
        self._budget = effort * (_SIMULATED_BUDGET * len(self._today) if self._rule else budget)
        self._refit()
        self._try([self.best])
        self._offer([] if self._rule else self._every_choice(start))
        self._is_settled = self._climb()

    def sizing(self, replan: bool = True) -> Sizing:
        """The result. Without `replan`, a simulated gain is the rule's, on fresh random numbers."""
        best = self._variant(self.best)
        assert best
        compared = self._scores(list(dict.fromkeys([best, self._line])))
        chosen = compared[0]
        if replan and self._rule:
            [chosen] = self._scorer.scores([best], simulate=True)
        others = (c for c in self._gains if c != self.best and self._is_allowed(c))
        alike = [choice for choice in others if not self._beats(self.best, choice)]
        alike.sort(key=lambda choice: np.abs(np.subtract(choice, self.best)).sum())
        return Sizing(
            line=best,
            capacities=self._by_name(self.best),
            gain=chosen.gain,
            half_width=chosen.half_width,
            scores=chosen.scores,
            periods=chosen.periods,
            change=compared[0].minus(compared[-1]),
            within_noise=tuple(map(self._by_name, alike[:8])),
            at_edge=tuple(name for b, name in enumerate(self._names) if self._is_at_edge(b)),
            tried=len(self._tried),
            rule=self._rule.name if self._rule else None,
            settled=self._is_settled,
        )

    def curves(self) -> list[Sweep]:
        """For each buffer, the gain against its capacity with the others at their best."""
        buffers = range(len(self.best))
        if self._offer(choice for b in buffers for choice in self._along(b)):
            self._is_settled = self._climb()
            self._try(choice for b in buffers for choice in self._along(b))
        return list(map(self._curve, buffers))

    def _curve(self, buffer: int) -> Sweep:
        key = f"{self._keys[self._names[buffer]]}.capacity"
        best = None if self._is_at_edge(buffer) else self.best
        rows = (
            {key: self._items(c)[buffer]} | row_of(self._gains[c]) | {"best_capacity": c == best}
            for c in self._tried_along(buffer)
        )
        return Sweep(self._line, tuple(rows), (key,))

    def _start(self) -> Choice:
        """Today's capacities, scaled down to the total if they exceed it."""
        choice = list(self._today)
        if (excess := sum(self._items(choice)) / max(self._total, 1e-9)) > 1:
            choice = (
                np.maximum(self._least, np.floor(np.divide(choice, excess))).astype(int).tolist()
            )
        while not self._is_allowed(choice):
            choice[np.subtract(choice, self._least).argmax()] -= 1
        return tuple(choice)

    def _every_choice(self, start: Line) -> list[Choice]:
        """All that a total allows, if they are few. Without one, a scan of a lone buffer."""
        if math.isinf(self._total):
            return self._along(0) if len(self._today) == 1 else []
        steps = range(min(self._least), int(self._total / self._step) + 2)
        if len(steps) ** len(self._today) > 1e5:
            return []
        choices = list(filter(self._is_allowed, itertools.product(steps, repeat=len(self._today))))
        per_level = start.states / math.prod(steps + 1 for steps in self.best)
        states = per_level * sum(math.prod(steps + 1 for steps in choice) for choice in choices)
        return choices if states + 2000 * len(choices) <= _EVERY_CHOICE else []

    def _along(self, buffer: int) -> list[Choice]:
        """Evenly spread capacities of one buffer, except those close to one already tried."""
        now = self.best[buffer]
        is_small = now <= _EVERY_CAPACITY and len(self.best) == 1 and self._is_quick
        top = (
            max(2 * self._today[buffer], _EVERY_CAPACITY)
            if is_small
            else max(now * 3 // 2, now + 2)
        )
        steps = np.linspace(self._least[buffer], top, _EVERY_CAPACITY + 1 if is_small else 5)
        tried = np.array([choice[buffer] for choice in self._tried_along(buffer)])
        close = 0 if is_small else (steps[1] - steps[0]) / 2
        wanted = (round(each) for each in steps if np.abs(tried - round(each)).min() >= close)
        return [self._moved(self.best, buffer, each) for each in wanted]

    def _tried_along(self, buffer: int) -> list[Choice]:
        """The best choice and those that differ from it only in this buffer, in order."""
        others = self._moved(self.best, buffer, 0)
        return sorted(c for c in self._gains if self._moved(c, buffer, 0) == others)

    def _climb(self) -> bool:
        """Go on to a choice that no neighbour beats. False if the budget ends first."""
        strides = [max(1, max(self.best) // 3)] * len(self.best)
        # A last look around is wasted where an interval would drown such small steps.
        looks_around = not self._rule
        while self._budget > 0:
            before = self.best
            if any(strides):
                self._refit()
                self._improve(strides)
                strides = self._next_strides(strides, before)
            elif looks_around and self._offer(self._neighbours()):
                strides = [1] * len(strides)
            else:
                return True
        return not looks_around and not any(strides)

    def _next_strides(self, strides: list[int], before: Choice) -> list[int]:
        """Longer after a move, and otherwise shorter. At 0, a buffer rests.

        Exchanges under a total need one stride for all, and so does a search with few tries.
        That one spends none on a longer stride for a long buffer that stayed as it was.
        """
        if math.isinf(self._total) and not self._rule:
            return [
                stride // 2 if now == was else max(stride, min(now // 2, 2 * (now - was)))
                for stride, now, was in zip(strides, self.best, before, strict=True)
            ]
        pairs = zip(self.best, before, strict=True)
        moved = [now for now, was in pairs if now != was or not self._rule]
        stride = strides[0] // 2 if self.best == before else max(strides[0], max(moved) // 4)
        return [stride] * len(strides)

    def _improve(self, strides: list[int]) -> None:
        best = self.best
        singles = {
            (b, change): self._moved(
                best, b, int(np.clip(best[b] + change, self._least[b], self._most))
            )
            for b, stride in enumerate(strides)
            for change in (stride, -stride)
        }
        self._try(singles.values())
        rise = {
            key: self._rise(choice, best)
            for key, choice in singles.items()
            if choice in self._gains and choice != best
        }
        pairs = [
            (a, b) for a, b in itertools.permutations(rise, 2) if a[0] != b[0] and a[1] > 0 > b[1]
        ]
        pairs.sort(key=lambda pair: -rise[pair[0]] - rise[pair[1]])
        promising = [pair for pair in pairs[:_EXCHANGES] if rise[pair[0]] + rise[pair[1]] > 0]
        together = [key for key in sorted(rise, key=rise.__getitem__) if rise[key] > 0]
        joint = [self._joined(singles, keys) for keys in (*promising, together)]
        self._offer([*singles.values(), *joint])

    def _neighbours(self) -> Iterator[Choice]:
        """All exchanges of a step or two. Flows of several lots make the gain uneven."""
        units = np.eye(len(self.best), dtype=int)
        moves = [*units, *-units, *(a - b for a, b in itertools.permutations(units, 2))]
        for move, stride in itertools.product(moves, (1, 2)):
            if stride == 1 or self._total < math.inf or abs(move).sum() == 1:
                yield tuple((self.best + stride * move).tolist())

    def _offer(self, choices: Iterable[Choice]) -> bool:
        """Try those that are allowed, and tell whether one is the new best."""
        allowed = list(filter(self._is_allowed, choices))
        self._try(allowed)
        better = [choice for choice in allowed if choice in self._gains and self._is_better(choice)]
        if better:
            top = max(better, key=lambda choice: self._gains[choice].gain)
            self.best = min((choice for choice in better if not self._rise(top, choice)), key=sum)
            self._peak = max(self._peak, self.best, key=lambda choice: self._gains[choice].gain)
        return bool(better)

    def _rise(self, choice: Choice, other: Choice) -> float:
        """Gains within the solver's tolerance are equal, or its rounding would steer."""
        one, rival = self._gains[choice], self._gains[other]
        rise = one.gain - rival.gain
        return rise if abs(rise) > tolerance(one) + tolerance(rival) else 0

    def _is_better(self, choice: Choice) -> bool:
        """More room must earn clearly more. Of exact equals, the one with less room is better.

        All are held against the peak, or else steps between equals could lead downhill and round.
        """
        if sum(choice) > sum(self.best):
            return self._beats(choice, self._peak)
        rise = self._rise(choice, self._peak)
        margin = self._gains[choice].minus(self._gains[self._peak]).half_width or 0
        return rise > margin or (rise == margin == 0 and sum(choice) < sum(self.best))

    def _beats(self, choice: Choice, other: Choice) -> bool:
        one, rival = self._gains[choice], self._gains[other]
        return one.gain - rival.gain > max(noise(one, rival), _LEVEL * abs(one.gain))

    def _try(self, choices: Iterable[Choice]) -> None:
        untried = (choice for choice in dict.fromkeys(choices) if choice not in self._gains)
        lines = {
            choice: line
            for choice in sorted(untried)
            if (line := self._variant(choice)) and self._work(line) <= _DEAREST * self._effort
        }
        trial = {"at_least": _PERIODS, "seed": SELECTION, "near": self._values}
        self._gains |= zip(lines, self._scores(list(lines.values()), **trial), strict=True)
        self._budget -= sum(self._work(line) for c, line in lines.items() if c not in self._tried)
        self._tried |= set(lines)

    def _refit(self) -> None:
        """Fit the rule's values at the best choice, if that is far from where they were fitted.

        Only gains with the same values pair closely, so the choices around it count as untried.
        """
        if not self._rule or (self._fitted_at and _are_near(self._fitted_at, self.best)):
            return
        line = self._variant(self.best)
        assert line
        self._values = shared_values(Physics(line), _stretched(self._rule, line), SELECTION)
        self._fitted_at = self.best
        self._budget -= bool(self._gains)  # So that a search cannot go to and fro for ever.
        self._gains = {c: own for c, own in self._gains.items() if not _are_near(c, self.best)}
        self._try([self.best, self._peak])

    def _scores(self, lines: list[Line], **simulation: Any) -> list[Score]:
        rules = self._rule and [_stretched(self._rule, line) for line in lines]
        return self._scorer.scores(lines, rules, bool(self._rule), **simulation)

    def _work(self, line: Line) -> int:
        return 1 if self._rule else line.states + 20_000

    def _is_at_edge(self, buffer: int) -> bool:
        """Whether no larger size was tried and found no better, though the total allows one."""
        now = self.best[buffer]
        if not self._is_allowed(self._moved(self.best, buffer, now + 1)):
            return False
        return self._tried_along(buffer)[-1] == self.best

    def _is_allowed(self, choice: Iterable[int]) -> bool:
        return sum(self._items(choice)) <= self._total

    def _variant(self, choice: Choice) -> Line | None:
        if np.less(choice, self._least).any() or max(choice) > self._most:
            return None
        sizes = {f"{name}.buffer.capacity": items for name, items in self._by_name(choice).items()}
        return resized(self._line, sizes)

    def _joined(
        self, singles: dict[tuple[int, int], Choice], keys: Iterable[tuple[int, int]]
    ) -> Choice:
        choice = self.best
        for key in keys:
            choice = self._moved(choice, key[0], singles[key][key[0]])
        return choice

    @staticmethod
    def _moved(choice: Choice, buffer: int, steps: int) -> Choice:
        return *choice[:buffer], steps, *choice[buffer + 1 :]

    def _items(self, choice: Iterable[int]) -> list[int]:
        """Today's capacity stays as it was written, even if that is no whole step."""
        triples = zip(choice, self._today, self._buffers, strict=True)
        return [
            each.capacity if steps == now else round(steps * self._step)
            for steps, now, each in triples
        ]

    def _by_name(self, choice: Choice) -> dict[str, int]:
        return dict(zip(self._names, self._items(choice), strict=True))


def _are_near(one: Choice, other: Choice) -> bool:
    ratios = np.add(one, _FEW_STEPS) / np.add(other, _FEW_STEPS)
    return bool(max(*ratios, *1 / ratios) <= _NEAR)


def _stretched(rule: MachineRule, line: Line) -> MachineRule:
    """The rule on a line with other capacities, where a level goes by its share of the buffer.

    The levels of a backlog stay as they are.
    """
    if isinstance(rule, CalendarRule):
        return CalendarRule(line, rule.limits, rule.name)
    if isinstance(rule, TimesRule):
        return TimesRule(line, list(rule.times.values()), rule.name)
    assert isinstance(rule, ThresholdRule)
    levels = MachineRule(line).levels
    waiting = [0] * (len(levels) - 1) + [line.backlog]
    sources = [
        np.append(np.arange(first), np.linspace(first, old - 1, new - first).round()).astype(int)
        for first, old, new in zip(waiting, rule.levels, levels, strict=True)
    ]
    rows = [
        np.resize(row[source], max(levels))
        for row, source in zip(rule.thresholds, sources, strict=True)
    ]
    pauses = {
        # With no room there is one level, and a pause at it would be for ever.
        line.stages[i].name: by_level[sources[i]] * (levels[i] > 1)
        for by_level, i in zip(rule.pauses, rule.layout.pausable, strict=True)
    }
    return ThresholdRule(line, rows, rule.name, pauses=pauses, queue=rule.queue)
