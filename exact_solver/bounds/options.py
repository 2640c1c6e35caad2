"""One period of the whole line as a path: an *option* at each site, joined where they agree.

A stage's option is its state, its decision and its flow. A buffer's is its level and the flows in
and out. A *separator state* is all that neighbours must agree on: the flow between them, the
jobs upstream, and a mark that makes each flow the largest possible. For a stage that moves less
than it can must be starved or blocked:

- out of a buffer, the mark says that it could give the next stage no more;
- out of a stage that is neither at its capacity nor starved, it demands a buffer that could take no
  more.

So the paths are the pairs of a state and a legal decision, each with its true flows. Each kind of
period has its own. Any customers' flow and terms are part of the store's options.
"""

from typing import Any, NamedTuple

import numpy as np

from buffer_env.approximation.sites import BufferSite, Sites, interleave
from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.physics import limit_flows

MAX_OPTIONS = 2**22  # At one site,
_USUAL_KINDS = 4  # in each of up to so many kinds of period.


class Options(NamedTuple):
    """The options (n,) of a site. `now` and `after` are places on its axes of h and of E h."""

    entry: Ints
    exit: Ints
    now: Ints
    after: Ints
    reward: Floats

    def where(self, chosen: Ints) -> "Options":
        """Some of the options, by their numbers."""
        return Options._make(column[chosen] for column in self)


class LineOptions:
    """Every site's `options` in one kind of period, in the order of their entries.

    A buffer's axis runs over its `levels`: all of a short buffer's, and those of a long one at
    which a maximum can lie. In tables of E h, a stage's runs over the `moves` that it can make.
    """

    def __init__(self, sites: Sites, kind: int) -> None:
        self.sites = sites
        self._kind = kind
        self._tables = sites.physics.reward[kind]
        self._separators = _Separators(sites, kind)
        stages = [self._of_stage(i) for i in range(len(sites.stages))]
        buffers = [self._of_buffer(b) for b in range(len(sites.buffers))]
        self.levels = [levels for levels, _ in buffers]
        self.moves = [moves for moves, _ in stages]
        self.options = _on_whole_paths([options for _, options in interleave(stages, buffers)])
        counts = [len(levels) for levels in self.levels]
        self.sizes = interleave([stage.states for stage in sites.stages], counts)
        self.next_sizes = interleave([len(moves) for moves in self.moves], counts)

    def paths(self, window: range) -> float:
        """How many ways the options of these sites join up."""
        ways: Any = np.ones(len(self.options[window.start].entry))
        for site in window[1:]:
            ways = np.bincount(self.options[site - 1].exit, ways)[self.options[site].entry]
        return float(ways.sum())

    def _of_stage(self, i: int) -> tuple[Ints, Options]:
        stage = self.sites.stages[i]
        separators = self._separators
        state, move, at_capacity = _choices(self.sites, i, self._kind)
        moves, after = np.unique(move, return_inverse=True)
        choice, before, starved = np.indices((len(move), separators.job_counts, 2)).reshape(3, -1)
        flow = stage.flow[move[choice]]
        jobs = separators.add(before, stage.jobs[stage.post[move[choice]]])
        blocked = ~at_capacity[choice] & (starved == 0)
        reward = stage.reward[self._kind, move[choice]]

        possible = jobs < separators.job_counts
        if i == 0:
            possible &= (before == 0) & (starved == 0)
        if i == len(self.sites.buffers):
            possible &= ~blocked
        if i == len(self.sites.stages) - 1:
            reward = reward + self._tables.jobs.take(jobs, mode="clip")
            jobs = np.zeros_like(jobs)  # A store need not carry them.
        entry = separators.number(flow, before, starved) if i else np.zeros_like(flow)
        leaving = separators.number(flow, jobs, blocked)
        options = Options(entry, leaving, state[choice], after[choice], reward)
        return moves, options.where(np.flatnonzero(possible))

    def _of_buffer(self, b: int) -> tuple[Ints, Options]:
        buffer = self.sites.buffers[b]
        separators = self._separators
        limits = self.sites.physics.limits[self._kind]
        most_in, most_out = (
            min(self.sites.layout.line.most_flow(i), limits[i]) for i in (b, b + 1)
        )
        tables = self._tables
        bends, slack = _bends(tables.buffers[b])
        level, inflow, outflow = _corners(buffer, bends, most_in, most_out)

        def flows(offered: Ints, wanted: Ints) -> Ints:
            limited = np.array([offered, wanted], np.uint32)
            room = np.array([buffer.room], np.uint32)
            stock = level[None].astype(np.uint32)
            limit_flows(limited, stock, room, self.sites.physics.through, len(level))
            return limited

        feasible = np.all(flows(inflow, outflow) == [inflow, outflow], axis=0)
        blocks = flows(inflow + 1, outflow)[0] == inflow
        possible = np.array([feasible, feasible & blocks])
        # A blocked stage has more to offer. Without that, two stages with no room between them
        # could each be the other's excuse.
        starves = np.array([flows(inflow + more, outflow + 1)[1] == outflow for more in (0, 1)])

        amounts = tables.of_buffer(b, level, inflow, outflow)
        if b + 1 == len(self.sites.stages):  # Customers take all that they order, unless starved.
            possible &= starves | (outflow == limits[-1])
            amounts = amounts + tables.stages[-1][outflow]

        blocked, case, jobs = np.nonzero(possible[..., None].repeat(separators.job_counts, axis=-1))
        both = np.array([level, level + inflow - outflow])[:, case]
        levels = np.unique(both) if buffer.is_long else buffer.knots
        now, after = np.searchsorted(levels, both)
        entry = separators.number(inflow[case], jobs, blocked)
        leaving = separators.number(outflow[case], jobs, starves[blocked, case])
        return levels, Options(entry, leaving, now, after, amounts[case] + slack)


def options_of(sites: Sites) -> list[LineOptions] | None:
    """The line's options in each kind of period, or None if a site has too many."""
    kinds = range(len(sites.physics.reward))
    job_counts = max(_Separators(sites, kind).job_counts for kind in kinds)
    most = MAX_OPTIONS * min(1, _USUAL_KINDS / len(kinds))
    most_flow = sites.layout.line.most_flow
    for stage in sites.stages:
        pairs = np.prod([float(len(_starts(sites, g)[0])) for g in stage.groups])
        if pairs * stage.moves / stage.states * job_counts > most:
            return None
    for b, buffer in enumerate(sites.buffers):
        flows = (most_flow(b) + 1) * (most_flow(b + 1) + 1)
        bends, _ = _bends(sites.physics.reward[0].buffers[b])
        levels = len(buffer.knots) * (1 + buffer.is_long) + len(bends) * buffer.is_long
        if flows * levels * job_counts > most:
            return None
    return [LineOptions(sites, kind) for kind in kinds]


class _Separators:
    """Numbers their states. Jobs are counted only as far as the crews or the reward need."""

    def __init__(self, sites: Sites, kind: int) -> None:
        layout = sites.layout
        self._limited = layout.crews < layout.machines
        steps = np.trim_zeros(np.diff(sites.physics.reward[kind].jobs), "b")
        self.job_counts = 1 + (layout.crews if self._limited else len(steps))

    def add(self, before: Ints, jobs: Ints) -> Ints:
        """The count after a stage. One of `job_counts` or more is more than the crews can do."""
        return before + jobs if self._limited else np.minimum(before + jobs, self.job_counts - 1)

    def number(self, flow: Ints, jobs: Ints, mark: Ints) -> Ints:
        return (flow * self.job_counts + jobs) * 2 + mark


def _starts(sites: Sites, g: int) -> tuple[Ints, Ints]:
    """The distinct pairs of a group's state and a post-decision state that it can reach."""
    group = sites.layout.groups[g]
    pairs = np.unique(np.arange(group.states)[:, None] * group.states + group.after)
    return np.divmod(pairs, group.states)


def _choices(sites: Sites, i: int, kind: int) -> tuple[Ints, Ints, Ints]:
    """Each state of a stage with each move that it can make, and whether that is all it can do."""
    stage = sites.stages[i]
    hours = sites.layout.exogenous.kinds[kind]
    by_group = [_starts(sites, g) for g in stage.groups]
    picks = np.indices([len(states) for states, _ in by_group]).reshape(len(by_group), -1)
    chosen = [np.array(pairs)[:, pick] for pairs, pick in zip(by_group, picks, strict=True)]
    state, post = stage.number[tuple(chosen)]
    is_legal = (post >= 0) & (hours.jobs | (post == state))
    state = state[is_legal]
    post = post[is_legal]

    capacity = stage.capacity[post] * hours.runs[i]
    pair, flow = np.nonzero(capacity[:, None] >= np.arange(stage.most_flow + 1))
    at_capacity = (flow == capacity[pair]) | (stage.can_pause & (flow == 0))
    return state[pair], stage.first_move[int(not hours.jobs), post[pair]] + flow, at_capacity


def _bends(table: Floats) -> tuple[Ints, float]:
    """The levels at which a buffer's terms bend, and what covers their bending too little to list.

    Between those levels the terms are within some d of a straight line. So a maximum that is sought
    only at the ends is too low by at most 2 d.
    """
    by_level = table.reshape(len(table), -1)
    curvature = np.abs(np.diff(by_level, 2, axis=0)).max(axis=1, initial=0)
    bends = 1 + np.flatnonzero(curvature > 1e-12 * np.abs(table).max())
    ends = np.unique([0, *bends, len(table) - 1])
    lines = [np.interp(np.arange(len(table)), ends, column[ends]) for column in by_level.T]
    return bends, 2 * float(np.abs(by_level.T - lines).max())


def _corners(buffer: BufferSite, bends: Ints, most_in: int, most_out: int) -> Ints:
    """The triples (3, n) of a level, an inflow and an outflow at which a maximum can lie.

    Given the flows, reward + E h - h is linear in the level but where this level or the next is a
    knot, or the terms bend. So only those count, and the two at which the flows take all the stock
    or all the room.
    """
    inflow, outflow = np.indices((most_in + 1, most_out + 1)).reshape(2, -1, 1)
    knots = np.broadcast_to(buffer.knots, (len(inflow), len(buffer.knots)))
    bends = np.broadcast_to(bends, (len(inflow), len(bends)))
    limits = outflow, buffer.room - inflow
    level = np.sort(np.hstack([knots, knots - inflow + outflow, bends, *limits]))
    distinct = np.diff(level, prepend=-1) > 0
    wanted = distinct & (level >= 0) & (level <= buffer.room)
    return np.array(np.broadcast_arrays(level, inflow, outflow))[:, wanted]


def _on_whole_paths(options: list[Options]) -> list[Options]:
    """Without the options that lead nowhere or that nothing leads to, and sorted by entry."""
    kept = list(options)
    for site in range(1, len(kept)):
        reached = np.isin(kept[site].entry, kept[site - 1].exit)
        kept[site] = kept[site].where(np.flatnonzero(reached))
    for site in reversed(range(len(kept) - 1)):
        goes_on = np.isin(kept[site].exit, kept[site + 1].entry)
        kept[site] = kept[site].where(np.flatnonzero(goes_on))
    return [site.where(np.argsort(site.entry, kind="stable")) for site in kept]
