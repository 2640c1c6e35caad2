"""From what a planner knows of hidden machines to what a policy does, now and if they run on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.beliefs import Knowledge, belief_rows
from buffer_env.dynamics.physics import Physics
from buffer_env.policies import Policy
from buffer_env.policies.copies import Copies
from buffer_env.simulation.rollout import actions_of
from buffer_lab.studies.choices import block_after, inspects

_LIVES_AHEAD = 8
_GROWTH = 1.001  # From each period that is looked at to the next.
_LONGEST_PATH = 20_000  # Periods for which the levels are followed. After that they repeat.


class History(NamedTuple):
    """One hidden machine since its last job. Times are periods: at load 1, or `by_meter`."""

    age: float
    reading: int | None = None  # The last grade that was read, from 0.
    reading_age: float = 0
    last_job: str = "corrective"
    by_meter: bool = False  # Whether times count all periods switched on, whatever their load.

    def at_full_load(self, mean_load: float) -> "History":
        """For a machine that has carried this load while it was switched on."""
        load = mean_load if self.by_meter else 1
        return self._replace(
            age=self.age * load, reading_age=self.reading_age * load, by_meter=False
        )


@dataclass(frozen=True)
class Watch:
    """A hidden machine that works: `advice` is 'inspect', 'PM' or 'run on'.

    Attributes:
        belief: the chance of each working condition, or of each phase of a Weibull life.
        then: what the policy would do next if nothing failed and no grade changed. It is None, as
            the two times are, if it would wait for a failure.
        periods: those until then. At 0 a machine that runs on is due, but another job comes first.
        look_again: its running time until then, in periods at load 1.
    """

    group: str
    number: int
    advice: str
    belief: list[float]
    then: str | None = None
    periods: int | None = None
    look_again: float | None = None


class Outlook:
    """A line as it would run on if nothing failed, no grade changed and no stage paused.

    The demand rate holds too.

    `histories` is by the machines' numbers in `layout.groups`. Earlier readings and idle time are
    not known, and so are left out of the beliefs.

    Attributes:
        observation, action: what the policy sees and does at present.
    """

    def __init__(self, policy: Policy, observation: Ints, histories: Mapping[int, History]) -> None:
        self._policy = policy
        self._physics = physics = Physics(policy.line)
        layout = physics.layout
        start = np.array(layout.locate(observation))
        blocks, loads, loop = _path(physics, start, _LONGEST_PATH if histories else 1)
        steady = loads[:, loop:].mean(axis=1)
        lives = (min(layout.parameters[g].life, 1e9) / (steady[g] or 1) for g in histories)
        periods = _looked_at(_LIVES_AHEAD * max(lives, default=0), layout.exogenous.times)
        self._periods = periods
        on_path = np.minimum(periods, loop + (periods - loop) % (loads.shape[1] - loop))
        self._running = (loads.cumsum(axis=1) - loads)[:, on_path]
        self._running += steady[:, None] * (periods - on_path)

        coordinates = np.tile(start[:, None], len(periods))
        coordinates[layout.axes.block] = blocks[:, on_path]
        self._copies = Copies(layout, coordinates, Knowledge.of(layout, coordinates))
        self._beliefs = {g: self._age(g, own, steady[g] or 1) for g, own in histories.items()}
        self.observation = self._copies.observations[0]
        self.action = int(actions_of(physics, policy, self._copies)[0])

    def watches(self) -> list[Watch]:
        """For each machine of `histories`. Ask only once, since this runs the line on."""
        layout = self._physics.layout
        due = self._due()
        watches = []
        for g, belief in self._beliefs.items():
            advice = "PM" if self.action >> layout.first[g] & 1 else "run on"
            advice = "inspect" if inspects(layout, self.action, g) else advice
            number = 1 + g - layout.names.index(layout.names[g])
            watches.append(Watch(layout.names[g], number, advice, belief.tolist(), *due.get(g, ())))
        return watches

    def _due(self) -> dict[int, tuple[str, int, float]]:
        """The first thing that the policy does to each machine, and when, as in a `Watch`.

        A group that has been seen to counts as new from then on, so that it holds no crew.
        """
        layout = self._physics.layout
        pending = dict(enumerate(layout.groups))
        found = {}
        while pending.keys() & self._beliefs.keys():
            actions = actions_of(self._physics, self._policy, self._copies)
            posts = layout.after(self._copies.coordinates, actions)
            stops = {g: group.running[posts[g]] < group.machines for g, group in pending.items()}
            events = {g: stops[g] | inspects(layout, actions, g) for g in pending}
            eventful = np.any(list(events.values()), axis=0)
            if not eventful.any():
                break
            first = int(eventful.argmax())
            for g in [g for g, happens in events.items() if happens[first]]:
                what = "PM" if stops[g][first] else "inspect"
                found[g] = what, int(self._periods[first]), float(self._running[g, first])
                self._renew(g, first)
                del pending[g]
        return found

    def _age(self, g: int, history: History, load: float) -> Floats:
        """Fill in what is known of a machine in each copy, given its mean load over all hours."""
        layout, coordinates, knowledge = self._copies
        assert knowledge
        group = layout.groups[g]
        position = layout.first[g]
        running = self._running[g]
        belief = _belief(self._physics, g, history)
        if np.diagonal(layout.parameters[g].wear_idle).min() == 1:  # Then only its hours count.
            load = min(load / layout.line.timetable.runs[:, layout.stage_of[g]].mean(), 1)
        beliefs = _after(belief, self._physics.groups[g].wear_at(load), running / load)
        beliefs[~beliefs.any(axis=1), -1] = 1  # No machine lasts so long.
        knowledge.beliefs[belief_rows(layout)[g]] = beliefs.T
        knowledge.ages[position] = history.age + running
        knowledge.readings[position] = history.reading or 0
        unread_for = history.age if history.reading is None else history.reading_age
        knowledge.unread_for[position] = unread_for + running
        is_fresh = history.reading is not None and (history.reading_age + self._periods == 0)
        shown = np.where(is_fresh, history.reading or 0, group.unread_condition)
        coordinates[layout.axes.groups][g] = group.place[0, shown]
        return belief

    def _renew(self, g: int, first: int) -> None:
        layout, coordinates, knowledge = self._copies
        assert knowledge
        coordinates[layout.axes.groups][g, first:] = 0
        machines = range(layout.first[g], layout.first[g] + layout.groups[g].machines)
        rows = belief_rows(layout).get(g, range(0)), machines, machines, machines
        for known, new, own in zip(knowledge, Knowledge.of(layout, coordinates), rows, strict=True):
            known[own, first:] = new[own, first:]


def _looked_at(last: float, cycle: int) -> Ints:
    """Periods from 0 to about the last, ever further apart. A calendar's cycles stay whole."""
    steps = np.log(max(last, 1)) / np.log(_GROWTH)
    cycles = np.unique(np.array([0, *_GROWTH ** np.arange(steps)], int) // cycle)
    return np.asarray(np.add.outer(cycles * cycle, np.arange(cycle)).ravel())


def _path(physics: Physics, start: Ints, longest: int) -> tuple[Ints, Floats, int]:
    """The blocks (axes, n) and loads (groups, n) while all machines run, and whence they repeat."""
    layout = physics.layout
    running = [np.array([group.machines]) for group in layout.groups]
    period_of: dict[tuple[int, ...], int] = {}
    block = tuple(start[layout.axes.block].tolist())
    loads: list[list[float]] = []
    while block not in period_of and len(loads) < longest:
        period_of[block] = len(loads)
        made = physics.produce(np.array(block, int)[:, None], running, np.zeros(1, int))
        regimes = made.regime[list(layout.stage_of), 0]
        loads.append([group.load[r] for group, r in zip(physics.groups, regimes, strict=True)])
        block = block_after(layout, block, made.next_levels[:, 0])
    loop = period_of.get(block, max(len(loads) - layout.exogenous.times, 0))
    return np.array([*period_of], int).T, np.array(loads).T, loop


def _belief(physics: Physics, g: int, history: History) -> Floats:
    keys = physics.layout.parameters[g]
    load = float(physics.groups[g].load.max())

    def after(belief: Floats, running: float) -> Floats:
        belief = _after(belief, physics.groups[g].wear_at(load), np.array([running / load]))[0]
        if not belief.any():
            raise InputError("By the line's wear, no machine lasts so long. Check the ages.")
        return np.asarray(belief)

    belief = np.array(keys.restored(keys.jobs[history.last_job]))
    if history.reading is None:
        return after(belief, history.age)
    readings = physics.groups[g].readings
    assert readings is not None
    belief = after(belief, history.age - history.reading_age) * readings[:, history.reading]
    if not belief.any():
        raise InputError(
            f"{physics.layout.names[g]} cannot be read as {history.reading + 1} so soon after a "
            "job, by the line's wear. Check its age, and the reading's."
        )
    return after(belief, history.reading_age)


def _after(belief: Floats, wear: Floats, periods: Floats) -> Floats:
    """The beliefs (n, K) given that it lasts, or 0. Squares are scaled, so no age is too long."""
    wear = wear[: len(belief), : len(belief)]
    whole, part = np.divmod(periods, 1)
    beliefs = belief + part[:, None] * (belief @ wear - belief)
    for bit in range(max(int(whole.max()).bit_length(), 1)):
        has_bit = whole // 2.0**bit % 2 == 1
        beliefs[has_bit] = beliefs[has_bit] @ wear
        beliefs /= np.maximum(beliefs.sum(axis=1, keepdims=True), 1e-300)
        wear = wear @ wear
        wear = wear / max(wear.max(), 1e-300)
    return np.asarray(beliefs)
