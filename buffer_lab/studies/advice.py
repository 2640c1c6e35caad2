"""The best action in one state, machine by machine, and what other actions would lose."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from buffer_env import Layout
from buffer_env.arrays import Ints
from buffer_env.dynamics.physics import Physics
from buffer_lab.studies.choices import felt_pauses
from exact_solver.solution import Solution, gain_tolerance

_MOST_ALTERNATIVES = 6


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
class Advice:
    """`waiting` counts each group's failed machines without a crew, and `paused` names stages.

    `free_crews` is None without a limit. `proven` is false where the long-run gain from this state
    is not that from the start, for which the line was solved.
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


def advise(solution: Solution, observation: Ints) -> Advice:
    """The optimal policy's action for an observation."""
    layout, line = solution.policy.layout, solution.line
    action, states = solution.policy(observation), layout.locate(observation)[layout.buffers :]
    posts = layout.after(states, action)
    jobs = _jobs(layout, states, posts)
    waiting = zip(layout.names, layout.groups, posts, strict=True)
    best = solution.values_of(layout.locate(observation), np.array(action))
    return Advice(
        action=action,
        state=layout.describe_state(observation),
        description=layout.describe_action(action, observation),
        jobs=jobs,
        waiting={name: int(own.waiting[post]) for name, own, post in waiting if own.waiting[post]},
        paused=layout.paused(action),
        free_crews=line.crews and line.crews - len(jobs),
        proven=bool(
            abs(best - solution.bias[layout.index(observation)]) <= 10 * gain_tolerance(line)
        ),
        alternatives=_alternatives(solution, observation, action),
    )


def _jobs(layout: Layout, states: tuple[int, ...], posts: tuple[Ints, ...]) -> list[Job]:
    """Those that go on come first."""
    jobs = []
    for name, group, state, post in zip(layout.names, layout.groups, states, posts, strict=True):
        before, after = (Counter(group.conditions[own].tolist()) for own in (state, post))
        kinds = {group.pm_condition: "PM", group.repair_condition: "repair"}
        for starts, conditions in (False, before & after), (True, before - after):
            jobs += [
                Job(name, group.labels[own], kinds[int(group.started[own])], starts)
                for own in conditions.elements()
                if starts or own in kinds
            ]
    return sorted(jobs, key=lambda job: job.starts)


def _alternatives(solution: Solution, observation: Ints, best: int) -> list[Alternative]:
    """The next best actions that do something else. A pause of a stage at rest is nothing."""
    layout = solution.policy.layout
    coordinates = layout.locate(observation)
    levels, states = coordinates[: layout.buffers], coordinates[layout.buffers :]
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
