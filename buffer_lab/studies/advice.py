"""The best action in one state, machine by machine, and what other actions would lose."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from buffer_env import Layout
from buffer_env.arrays import Ints
from buffer_env.dynamics.beliefs import belief_rows
from buffer_env.dynamics.physics import Physics
from buffer_env.policies import Policy
from buffer_env.simulation.rollout import actions_of
from buffer_lab.studies.choices import felt_pauses
from buffer_lab.studies.watching import History, copies_ahead
from exact_solver import Plan
from exact_solver.solution import Solution, gain_tolerance

_MOST_ALTERNATIVES = 6
_LOOKS_AHEAD = 2000
_LIVES_AHEAD = 4


@dataclass(frozen=True)
class Job:
    """A machine under maintenance after the decision. `kind` is 'PM' or 'repair'."""

    group: str
    condition: str
    kind: str
    starts: bool


@dataclass(frozen=True)
class Alternative:
    """Another action, and what it loses in all if the optimal policy takes over after it."""

    action: int
    description: str
    loss: float


@dataclass(frozen=True)
class Watch:
    """A hidden machine that works: `advice` is 'inspect', 'PM' or 'run on'.

    Attributes:
        belief: the chance of each working condition, or of each phase of a Weibull life.
        look_again: the further running time, in periods at load 1, after which the policy would do
            `then` if all else stayed as it is. Both are None if it would wait for a failure.
    """

    group: str
    number: int
    advice: str
    belief: list[float]
    look_again: float | None
    then: str | None


@dataclass(frozen=True)
class Advice:
    """`waiting` counts each group's failed machines without a crew, and `paused` names stages.

    `free_crews` is None without a limit. `proven` is false where the long-run gain from this state
    is not that from the start, for which the line was solved, and for a plan, whose `scores`
    are simulated. `machines` has the hidden ones.
    """

    action: int
    state: str
    description: str
    jobs: list[Job]
    waiting: dict[str, int]
    paused: list[str]
    free_crews: int | None
    proven: bool
    alternatives: list[Alternative]
    scores: str = "exact"
    machines: list[Watch] = field(default_factory=list)


def advise(plan: Plan, observation: Ints, histories: Mapping[int, History]) -> Advice:
    """The plan's action. `histories` has each hidden machine that works. See `copies_ahead`."""
    optimum = plan.optimum
    if optimum is None:
        return _by_policy(plan.policy, observation, histories, plan.scores)
    layout = optimum.policy.layout
    action = optimum.policy(observation)
    best = optimum.values_of(layout.locate(observation), np.array(action))
    residual = abs(best - optimum.bias[layout.index(observation)])
    return replace(
        _described(layout, observation, action),
        proven=bool(residual <= 10 * gain_tolerance(plan.line)),
        alternatives=_alternatives(optimum, observation, action),
    )


def _by_policy(
    policy: Policy, observation: Ints, histories: Mapping[int, History], scores: str
) -> Advice:
    physics = Physics(policy.line)
    layout = physics.layout
    longest = max((min(layout.parameters[g].life, 1e9) for g in histories), default=0)
    stride = max(1, math.ceil(_LIVES_AHEAD * longest / _LOOKS_AHEAD))
    periods = stride * np.arange(_LOOKS_AHEAD if longest > 100 else 1 + round(8 * longest))
    copies = copies_ahead(physics, observation, histories, periods)
    actions = actions_of(physics, policy, copies)
    machines = []
    for g in histories:
        advice = np.where(actions >> layout.first[g] & 1, "PM", "run on").astype(object)
        if g in layout.inspectable:
            advice[actions >> layout.first_inspection + layout.inspectable.index(g) & 1 > 0] = (
                "inspect"
            )
        due = np.flatnonzero(advice != "run on")[:1]
        wait = float(periods[due[0]] * physics.groups[g].load.max()) if len(due) else None
        belief = copies.knowledge.beliefs[belief_rows(layout)[g], 0].tolist()  # type: ignore[union-attr]
        number = 1 + g - layout.names.index(layout.names[g])
        then = advice[due[0]] if len(due) else None
        machines.append(Watch(layout.names[g], number, advice[0], belief, wait, then))
    now = _described(layout, copies.observations[0], int(actions[0]))
    return replace(now, scores=scores, machines=machines)


def _described(layout: Layout, observation: Ints, action: int) -> Advice:
    states = layout.locate(observation)[layout.axes.groups]
    posts = layout.after(states, action)
    jobs = _jobs(layout, states, posts)
    waiting: Counter[str] = Counter()
    for name, group, post in zip(layout.names, layout.groups, posts, strict=True):
        waiting[name] += int(group.waiting[post])
    return Advice(
        action=action,
        state=layout.describe_state(observation),
        description=layout.describe_action(action, observation),
        jobs=jobs,
        waiting=dict(+waiting),
        paused=layout.paused(action),
        free_crews=layout.line.crews and layout.line.crews - len(jobs),
        proven=False,
        alternatives=[],
    )


def _jobs(layout: Layout, states: tuple[int, ...], posts: tuple[Ints, ...]) -> list[Job]:
    """Those that go on come first."""
    jobs = []
    for name, group, state, post in zip(layout.names, layout.groups, states, posts, strict=True):
        before, after = (Counter(group.conditions[each].tolist()) for each in (state, post))
        kinds = {group.pm_condition: "PM", group.repair_condition: "repair"}
        for starts, conditions in (False, before & after), (True, before - after):
            jobs += [
                Job(name, group.labels[condition], kinds[int(group.started[condition])], starts)
                for condition in conditions.elements()
                if starts or condition in kinds
            ]
    return sorted(jobs, key=lambda job: job.starts)


def _alternatives(solution: Solution, observation: Ints, best: int) -> list[Alternative]:
    """The next best actions that do something else. A pause of a stage at rest is nothing."""
    layout = solution.policy.layout
    coordinates = layout.locate(observation)
    levels = coordinates[layout.axes.levels]
    states = coordinates[layout.axes.groups]
    asked = np.append(best, np.flatnonzero(layout.action_mask(observation)))
    actions = layout.legal_action(states, layout.to_bits(asked))
    posts = layout.after(states, actions)
    felt = felt_pauses(Physics(layout.line), levels, posts, layout.pattern(actions))
    _, distinct = np.unique([*posts, felt], axis=1, return_index=True)
    values = solution.values_of(coordinates, actions)
    losses = values[0] - values
    others = sorted(set(distinct.tolist()) - {0}, key=lambda i: (losses[i], i))
    return [
        Alternative(
            int(actions[i]),
            layout.describe_action(actions[i], observation),
            max(0.0, float(losses[i])),
        )
        for i in others[:_MOST_ALTERNATIVES]
    ]
