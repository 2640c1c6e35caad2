"""Estimating a line from what an agent sees: observations, actions, items in, and rewards.

The estimate counts lots, and its nominal rates are its maximal ones, so a stage's machines share
one load u = flow / capacity. That loses nothing, because wear and cost are linear in the load.

1. The first stage's flow is shown, and the others follow from the changes of the levels.
2. The rates are the smallest that explain the flows.
3. Rewards are linear in the prices and have no noise, so least squares finds prices that give
   the same rewards.
4. Wear and success come from `agents.learners.wear`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from agents.learners.wear import fit_wear
from buffer_env import Layout, Line, load_line
from buffer_env.arrays import Bools, Floats, Ints

# Of some periods: the observations, actions, items in, rewards, and the next observations.
Samples = Sequence[Any]


class _History(NamedTuple):
    """What happened in T periods, in lots. The last axis of each field is T."""

    levels: Ints  # By buffer.
    posts: Ints  # By group, the post-decision state.
    next_states: Ints
    flows: Ints  # By stage.
    paused: Bools
    rewards: Floats


def estimate_line(layout: Layout, samples: Sequence[Samples]) -> Line:
    """The line that explains the samples best. Of the true one, it reads only the shape."""
    seen = _history(layout, samples)
    running = np.array([g.running[post] for g, post in zip(layout.groups, seen.posts, strict=True)])
    stages: list[dict[str, Any]] = []
    loads = np.zeros(running.shape)
    for i, stage in enumerate(layout.line.stages):
        members = layout.find(stage.name)
        rates = _rates(
            running[members] * ~seen.paused[i], seen.flows[i], _unhindered(layout, seen, i)
        )
        loads[members] = seen.flows[i] / np.maximum(rates @ running[members], 1)
        groups = [
            {"machines": layout.groups[g].machines, "nominal_rate": int(rate)}
            | fit_wear(layout.groups[g], seen.posts[g], loads[g], seen.next_states[g])
            for g, rate in zip(members, rates, strict=True)
        ]
        stages.append({"name": stage.name, "can_pause": stage.can_pause, "groups": groups})

    prices = iter(_prices(layout, seen, loads))
    keys = {"revenue_per_item": next(prices), "callout_cost": next(prices)}
    for before, room in zip(stages, layout.room, strict=False):
        before["buffer"] = {"capacity": room, "holding_cost": next(prices)}
    for group in (group for own_stage in stages for group in own_stage["groups"]):
        group["operating_cost"] = [next(prices) for _ in group["wear_loaded"][1:]]
        group["preventive"]["cost"], group["corrective"]["cost"] = next(prices), next(prices)
    shape = {"stages": stages, "flow": layout.line.flow, "crews": layout.line.crews}
    return load_line(keys | shape)


def _history(layout: Layout, samples: Sequence[Samples]) -> _History:
    columns = zip(*samples, strict=True)
    observations, actions, items_in, rewards, following = map(np.concatenate, columns)
    now = np.array(layout.split(observations))
    after = np.array(layout.split(following))
    levels = now[layout.axes.levels]
    lots_in = np.rint(items_in / layout.line.lot).astype(int)
    flows = np.vstack([lots_in, levels - after[layout.axes.levels]]).cumsum(axis=0)
    paused = np.zeros(flows.shape, bool)
    for bit, stage in enumerate(layout.pausable):
        paused[stage] = layout.pattern(actions) >> bit & 1
    posts = np.array(layout.after(now, actions))
    return _History(levels, posts, after[layout.axes.groups], flows, paused, rewards)


def _unhindered(layout: Layout, seen: _History, stage: int) -> Bools:
    """The periods in which a stage had stock and room to spare, and so moved all it could."""
    flow = seen.flows[stage]
    through = layout.line.flow == "through"
    free = np.ones(len(flow), bool)
    if stage > 0:
        free &= flow < seen.levels[stage - 1] + through * seen.flows[stage - 1]
    if stage < layout.buffers:
        room = layout.room[stage] - seen.levels[stage]
        free &= flow < room + through * seen.flows[stage + 1]
    return free


def _rates(running: Ints, flow: Ints, unhindered: Bools) -> Ints:
    """The least whole rates r (groups,) with r @ running >= flow, and = where nothing hindered."""
    keys = np.ravel_multi_index(tuple(running), running.max(axis=1) + 1)
    _, firsts, kind = np.unique(keys, return_index=True, return_inverse=True)
    least = np.zeros(len(firsts))
    most = np.full(len(firsts), np.inf)
    np.maximum.at(least, kind, flow)
    most[kind[unhindered]] = flow[unhindered]
    ones = np.ones(len(running))
    found = optimize.milp(
        ones, integrality=ones, bounds=(1, np.inf), constraints=(running.T[firsts], least, most)
    )
    return np.asarray(np.rint(found.x), int)


def _prices(layout: Layout, seen: _History, loads: Floats) -> list[float]:
    """Revenue, call-out, each buffer's holding, and each group's operating, PM and repair costs."""
    amounts = [layout.jobs(seen.posts) > 0, *seen.levels]
    for group, post, load in zip(layout.groups, seen.posts, loads, strict=True):
        counts = ((group.conditions == c).sum(axis=1) for c in range(group.failed_condition))
        amounts += [load * count[post] for count in counts]
        amounts += [group.in_pm[post], group.repairing[post]]
    features = np.vstack([seen.flows[-1], -np.array(amounts, float), seen.rewards])
    reduced = np.asarray(np.linalg.qr(features.T, mode="r"))  # The same problem, in a few rows.
    prices: list[float] = optimize.nnls(reduced[:, :-1], reduced[:, -1])[0].tolist()
    return prices
