"""The best action in one state, machine by machine, and what other actions would lose."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from buffer_env import Layout, PolicyTable
from buffer_env.arrays import Ints
from buffer_env.dynamics.physics import Physics
from buffer_env.policies import Policy
from buffer_lab.studies.choices import Behaviour, block_after
from buffer_lab.studies.observed import mean_loads
from buffer_lab.studies.watching import History, Outlook, Watch
from exact_solver import Plan
from exact_solver.solution import Solution

_MOST_ALTERNATIVES = 6


@dataclass(frozen=True)
class Job:
    """A machine under maintenance after the decision. `kind` is 'PM' or 'repair'."""

    group: str
    condition: str
    kind: str
    starts: bool


@dataclass(frozen=True)
class LaterJob(Job):
    """A job that would start after so many `periods`, `at` a time such as 'Fri 22:00'."""

    periods: int
    at: str


@dataclass(frozen=True)
class Alternative:
    """Another action, and what it loses in all if the optimal policy takes over after it."""

    action: int
    description: str
    loss: float


@dataclass(frozen=True)
class Advice:
    """`waiting` counts each group's failed machines without a crew, and `paused` names stages.

    `free_crews` is None without a limit. `scores` is the plan's. `machines` has the hidden ones.
    """

    action: int
    state: str
    description: str
    jobs: list[Job]
    waiting: dict[str, int]
    paused: list[str]
    free_crews: int | None
    alternatives: list[Alternative]
    scores: str
    machines: list[Watch]


def advise(plan: Plan, observation: Ints, histories: Mapping[int, History]) -> Advice:
    """The plan's action. `histories` has each hidden machine that works. See `Outlook`."""
    layout = plan.policy.layout
    if any(history.by_meter for history in histories.values()):
        loads = mean_loads(plan.rule or plan.policy)  # Those of the rule for the wall.
        histories = {g: own.at_full_load(loads[layout.names[g]]) for g, own in histories.items()}
    if plan.optimum:
        action, machines = plan.optimum.policy(observation), []
    else:
        outlook = Outlook(plan.policy, observation, histories)
        observation, action, machines = outlook.observation, outlook.action, outlook.watches()
    alternatives = _alternatives(plan.optimum, observation, action) if plan.optimum else []
    return _advice(layout, observation, action, alternatives, plan.scores, machines)


def later_jobs(policy: Policy, observation: Ints) -> Iterator[LaterJob]:
    """Those of the coming cycle of a calendar, on a line whose conditions are known.

    No condition changes, the demand rate holds, and a job takes its mean time and leaves a machine
    as new. One that is under way has all of that time ahead, as in the model.
    """
    physics = Physics(policy.line)
    layout = physics.layout
    timetable = layout.line.timetable
    now = layout.locate(observation)
    worked: dict[tuple[int, str], list[int]] = {}  # Periods on each job, by its group and kind.
    for periods in range(timetable.periods + 1):
        does = Behaviour(physics, now, np.asarray(policy(layout.observe(*now))))
        for job in _jobs(layout, now[layout.axes.groups], does.posts):
            if job.starts and periods:
                yield LaterJob(**vars(job), periods=periods, at=timetable.label(does.time))
        states = list(map(int, does.posts))
        for g, group in enumerate(layout.groups):
            conditions = group.conditions[states[g]].copy()
            during = {"preventive": group.pm_condition, "corrective": group.repair_condition}
            for kind, keys in layout.parameters[g].jobs.items():
                machines = np.flatnonzero(conditions == during[kind])
                so_far = np.zeros(len(machines), int)
                earlier = worked.get((g, kind), [])
                so_far[: len(earlier)] = earlier
                so_far += does.in_hours
                ends = so_far >= round(1 / keys.success)
                conditions[machines[ends]] = 0
                worked[g, kind] = so_far[~ends].tolist()
            states[g] = int(group.index(conditions))
        if not any(states):
            return
        made = does.production(layout.pattern(does.actions))
        now = *block_after(layout, now, made.next_levels), *states


def by_table(table: PolicyTable, observation: Ints) -> list[tuple[float, Advice]]:
    """Each action that the table may take, after its chance. The likeliest comes first."""
    entry = table.table[table.layout.index(observation)]
    chances = (
        {int(a): float(entry[a]) for a in entry.nonzero()[0]} if entry.ndim else {int(entry): 1.0}
    )
    return [
        (chances[action], _advice(table.layout, observation, action, [], "exact", []))
        for action in sorted(chances, key=chances.__getitem__, reverse=True)
    ]


def _advice(
    layout: Layout,
    observation: Ints,
    action: int,
    alternatives: list[Alternative],
    scores: str,
    machines: list[Watch],
) -> Advice:
    states = layout.locate(observation)[layout.axes.groups]
    posts = layout.after(layout.locate(observation), action)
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
        alternatives=alternatives,
        scores=scores,
        machines=machines,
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
    asked = np.append(best, np.flatnonzero(layout.action_mask(observation)))
    actions = layout.legal_action(coordinates, layout.to_bits(asked))
    does = Behaviour(Physics(layout.line), coordinates, actions)
    _, distinct = np.unique([*does.posts, does.pauses], axis=1, return_index=True)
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
