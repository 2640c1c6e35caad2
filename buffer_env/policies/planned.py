"""A policy that makes the legal decision with the greatest reward + E h(next).

h is a sum of tables (see `approximation`), so a decision is valued by its flows and a few lookups.
The search takes the bits of an action in turn, and adds each to every decision listed so far that
has a crew left for it. Whenever the list outgrows LISTED, only the best few for each number of free
crews stay.

Where wear is slow, to start a job one period later costs far less than h's errors. So if the line
would stay as it is, with the chance q, jobs are set against waiting for its next change:

    h + g + (reward + E h(next) - h - g) / (1 - q).

With the true h and g, the best decision stays the best. The others fall 1 / (1 - q) times as far
behind it (Bellemare and others, 2016, widen the action gap in a like way).
"""

from typing import Any, NamedTuple

import numpy as np

from buffer_env.approximation.places import bin_of
from buffer_env.approximation.values import Values
from buffer_env.arrays import Floats, Ints, stack_padded
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import packing
from buffer_env.dynamics.packing import Sampler
from buffer_env.dynamics.physics import limit_flows
from buffer_env.dynamics.sampling import exogenous_of, parts_of
from buffer_env.policies.copies import Copies
from buffer_env.policies.searching import SearchingPolicy, thin

ANYTHING, KEEP_GOING, CONVENTIONAL, NO_DEADLOCK = range(4)  # Policy files hold these numbers.
LISTED = 16
_KEPT = 3
_USUAL, _OVERTIME, _NO_JOBS = range(3)
_AFTER, _NOW = range(2)
_RULED_OUT = 1e100
_LEAST_CHANGE = 1e-6  # With a smaller 1 - q, the rounding of g would decide.
_TIE = 1e-9  # Of the values' size. Within it the decision with fewer jobs stays.


class Found(NamedTuple):
    """For n states: the best decision's bits, places (sites, n) and reward, and another's bits."""

    bits: Ints
    after: Ints
    reward: Floats
    other_bits: Ints


class _Lookahead(NamedTuple):
    strides: Ints  # By group, within its stage.
    number: Ints  # By stage and combination of its groups' states.
    first_move: Ints
    kinds: Ints  # By time and rate.
    hours: Ints  # By kind of period: whether it has jobs at their usual cost, in overtime or not.
    limits: Ints  # By kind and stage. See `Physics.limits`.
    reward: Floats  # By stage, kind and move.
    of_customers: Floats  # The reward's terms by kind and flow,
    of_jobs: Floats  # by kind and count of jobs,
    of_buffers: Floats  # and by buffer, at these places: see `packing.end_to_end`.
    places: Ints
    bins: Ints  # By buffer.
    members: Ints  # (n, 3) a site and its strides in E h and in h, window after window.
    ends: Ints  # Where each window's members end.
    offsets: Ints  # (2, windows) in E h and in h.
    expected: Floats
    h: Floats
    gain: float
    stage_stays: Floats  # By stage and move: the chance that its machines stay as they are.
    rate_stays: Floats  # The same by demand rate. It is 0 where the policy looks one period ahead.
    caution: int


class _Work(NamedTuple):
    """Room to value one decision."""

    post: Ints  # By stage.
    level: Ints  # (buffers, 1)
    flow: Ints  # (stages, 1)
    after: Ints  # By site.
    jobs: Ints  # (1,)
    kind: Ints  # (1,)


class PlannedPolicy(SearchingPolicy):
    """Greedy in the values of `agents.plan`. It needs no table, and every condition known.

    A decision that puts things off can be made again for ever, so one slip in h could cost the
    whole gain. `caution` rules some out, where there is another choice:

    - KEEP_GOING: a standstill, with no flow and no job;
    - NO_DEADLOCK: also PM of a new machine while nothing flows, so that every stop ends;
    - CONVENTIONAL: a standstill, any PM of a new machine and, while all the machines of a stage
      wait for a repair, any PM or free crew.

    A stop is no standstill if only the hours cause it, or if there are goods in store for the
    customers. No repair is ever forced into overtime.

    `gain` is the g that goes with h. Without it, or with a calendar, waiting lasts one period.
    """

    def __init__(
        self, values: Values, caution: int, name: str = "plan", gain: float | None = None
    ) -> None:
        places = values.places
        stages = places.sites.stages
        super().__init__(places.sites.layout, name)
        self.windows = values.tables.windows
        self.h = values.h.copy()
        self.caution = caution
        self.gain = gain
        both = values.next_tables, values.tables
        members = [
            (site, *(tables.strides[w, site] for tables in both))
            for w, window in enumerate(self.windows)
            for site in window
        ]
        strides = [np.array(stage.number.strides) // stage.number.itemsize for stage in stages]
        physics = places.sites.physics
        self._sampler = tuple(packing.pack(physics))
        self._places = places
        exogenous = self.layout.exogenous
        kinds = exogenous.kinds
        can_rest = gain is not None and exogenous.times == 1
        buffer_places, of_buffers = packing.end_to_end(physics.reward[0].buffers)
        lookahead = _Lookahead(
            strides=np.concatenate(strides).astype(np.uint32),
            number=stack_padded([stage.number.ravel() for stage in stages]),
            first_move=stack_padded([stage.first_move for stage in stages]),
            kinds=exogenous.kind.astype(np.uint32),
            hours=np.array([_OVERTIME * own.overtime if own.jobs else _NO_JOBS for own in kinds]),
            limits=physics.limits.astype(np.uint32),
            reward=stack_padded([stage.reward for stage in stages]),
            of_customers=np.array([tables.stages[-1] for tables in physics.reward]),
            of_jobs=np.array([tables.jobs for tables in physics.reward]),
            of_buffers=of_buffers,
            places=buffer_places,
            bins=np.array([places.sizes[site] for site in places.buffer_sites], np.uint32),
            members=np.array(members, np.uint32),
            ends=np.cumsum([0, *map(len, self.windows)]).astype(np.uint32),
            offsets=np.array([tables.offsets for tables in both], np.uint32),
            expected=values.expected.copy(),
            h=self.h,
            gain=float(gain or 0),
            stage_stays=stack_padded(
                [own.transitions[range(own.moves), own.post] for own in stages]
            ),
            rate_stays=exogenous.rate_moves.diagonal() * can_rest,
            caution=caution,
        )
        self._lookahead = tuple(lookahead)

    def best_bits(self, copies: Copies) -> Ints:
        return self.search(copies, np.zeros(copies.coordinates.shape[1])).bits

    def search(self, copies: Copies, uniform: Floats) -> Found:
        """The other decision is one of those listed, which `uniform` (n,) picks."""
        n = len(uniform)
        after = np.zeros((len(self._places.sizes), n), np.uint16)
        found = Found(np.empty(n, np.int64), after, np.empty(n), np.empty(n, np.int64))
        coordinates = np.ascontiguousarray(copies.coordinates, np.int64)
        self._places.write_exogenous(coordinates, after, ahead=1)
        _search(self._sampler, self._lookahead, coordinates, uniform, tuple(found))
        return found


@kernel
def _search(
    sampler_fields: tuple[Any, ...],
    lookahead_fields: tuple[Any, ...],
    coordinates: Ints,
    uniform: Floats,
    found_fields: tuple[Any, ...],
) -> None:
    tables = Sampler(*sampler_fields)
    lookahead = _Lookahead(*lookahead_fields)
    found = Found(*found_fields)
    buffers = len(tables.room)
    work = _Work(
        np.empty(buffers + 1, np.uint32),
        np.empty((buffers, 1), np.uint32),
        np.empty((buffers + 1, 1), np.uint32),
        np.empty(len(found.after), np.uint32),
        np.empty(1, np.uint32),
        np.empty(1, np.uint32),
    )
    bits = np.zeros(2 * LISTED, np.int64)
    free = np.zeros(2 * LISTED, np.int64)
    worth = np.zeros(2 * LISTED)
    stays = np.zeros(2 * LISTED, np.uint32)
    switches = np.empty((64, 3), np.int64)
    pauses = np.int64(tables.pause_bit.sum())
    for i in range(coordinates.shape[1]):
        state = coordinates[:, i]
        for site in range(len(work.after)):  # Those of the time and the rate are given.
            work.after[site] = found.after[site, i]
        time, rate = exogenous_of(tables, coordinates, i)
        work.kind[0] = lookahead.kinds[time, rate]
        may_start = lookahead.hours[work.kind[0]] != _NO_JOBS
        count, free[0] = _list_switches(tables, state, lookahead.caution, may_start, switches)
        bits[0] = 0
        worth[0] = _worth(tables, lookahead, state, 0, work)
        of_waiting = _worth_of_waiting(tables, lookahead, state, rate, worth[0], work)
        worth[0] += of_waiting
        listed = 1
        for switch, needed, crews in switches[:count]:
            if listed > LISTED:
                listed = thin((bits, free, worth), listed, _KEPT, LISTED, stays)
            for old in range(listed):
                if free[old] >= crews and bits[old] & needed == needed:
                    bits[listed] = bits[old] | switch
                    free[listed] = free[old] - crews
                    value = _worth(tables, lookahead, state, bits[listed], work)
                    value += 0 if bits[listed] & ~pauses else of_waiting
                    worth[listed] = value - _TIE * abs(value)
                    listed += 1
        found.bits[i] = bits[worth[:listed].argmax()]
        found.other_bits[i] = bits[int(uniform[i] * listed)]
        found.reward[i] = _reward(tables, lookahead, state, found.bits[i], work)
        found.after[:, i] = work.after


@kernel(inner=True)
def _list_switches(
    tables: Sampler, state: Ints, caution: int, may_start: bool, switches: Ints
) -> tuple[int, int]:
    """Each bit that can be set, the bit that it needs, and its crews. Also the free crews."""
    count = 0
    free = np.int64(tables.crews or 64)
    for g in range(len(tables.groups)):
        of_group = parts_of(tables, state).groups[g]
        free -= tables.facts[g, of_group, packing.JOBS]
        startable = (
            tables.facts[g, of_group, packing.WAITING] | tables.facts[g, of_group, packing.WORKING]
        )
        conditions = tables.conditions[g, of_group]
        for m in range(np.int64(tables.groups[g, packing.MACHINES])):
            bit = 1 << np.int64(tables.groups[g, packing.FIRST]) + m
            if may_start and bit & startable and (conditions[m] or caution != CONVENTIONAL):
                is_twin = m > 0 and conditions[m] == conditions[m - 1]  # The first ones start.
                switches[count, 0] = bit
                switches[count, 1] = (bit >> 1) * is_twin
                switches[count, 2] = tables.crews > 0
                count += 1
    for bit in tables.pause_bit:
        if bit:
            switches[count, 0] = bit
            switches[count, 1] = switches[count, 2] = 0
            count += 1
    return count, free  # type: ignore[return-value]


@kernel(inner=True)
def _reward(tables: Sampler, lookahead: _Lookahead, state: Ints, bits: int, work: _Work) -> float:
    """A legal decision's reward. Its places go into `work.after`."""
    buffers = len(tables.room)
    stages = len(lookahead.number)
    post, level, flow, after, _, _ = work
    kind = work.kind[0]
    for stage in range(stages):
        post[stage] = flow[stage, 0] = 0
    jobs = np.uint32(0)
    for g in range(len(tables.groups)):
        stage = tables.groups[g, packing.STAGE]
        every = (1 << tables.groups[g, packing.MACHINES]) - 1
        asked = np.uint32(bits >> tables.groups[g, packing.FIRST] & every)
        decided = tables.decisions[g, np.uint32(parts_of(tables, state).groups[g]), asked, 0]
        post[stage] += lookahead.strides[g] * decided
        flow[stage, 0] += tables.facts[g, decided, packing.RATE] * (
            not bits & tables.pause_bit[stage]
        )
        jobs = np.uint32(jobs + tables.facts[g, decided, packing.JOBS])
    for stage in range(buffers + 1 if len(tables.periods) else 0):
        limit = lookahead.limits[kind, stage]
        flow[stage, 0] = min(flow[stage, 0], limit) if stage < stages else limit
    for b in range(buffers):
        level[b, 0] = parts_of(tables, state).levels[b]
    limit_flows(flow, level, tables.room, tables.through, 1)

    reward: float = lookahead.of_jobs[kind, jobs]
    work.jobs[0] = jobs
    jobs_stand = np.uint32(lookahead.hours[kind] == _NO_JOBS)
    for stage in range(stages):
        first = lookahead.first_move[stage, jobs_stand, lookahead.number[stage, post[stage]]]
        after[2 * stage] = move = first + flow[stage, 0]
        reward += lookahead.reward[stage, kind, move]
    if stages == buffers:
        reward += lookahead.of_customers[kind, flow[stages, 0]]
    for b in range(buffers):
        following = np.uint32(level[b, 0] + flow[b, 0] - flow[b + 1, 0])
        after[2 * b + 1] = bin_of(following, np.uint32(tables.room[b] + 1), lookahead.bins[b])
        entry = lookahead.places[b, 0] + level[b, 0]
        entry += lookahead.places[b, 1] * flow[b, 0] + lookahead.places[b, 2] * flow[b + 1, 0]
        reward += lookahead.of_buffers[entry]
    return reward


@kernel(inner=True)
def _worth(tables: Sampler, lookahead: _Lookahead, state: Ints, bits: int, work: _Work) -> float:
    """A legal decision's reward + E h(next)."""
    total = _reward(tables, lookahead, state, bits, work)
    stands = True
    for stage in range(len(work.flow)):
        stands &= work.flow[stage, 0] == 0
    is_usual = lookahead.hours[work.kind[0]] == _USUAL
    is_idle = lookahead.caution != ANYTHING and stands and not work.jobs[0]
    if is_idle and _is_a_standstill(tables, state, bits, is_usual):
        total -= _RULED_OUT
    if lookahead.caution == NO_DEADLOCK and stands and _renews_a_new_one(tables, state, bits):
        total -= _RULED_OUT
    if lookahead.caution == CONVENTIONAL and is_usual and _neglects_a_stage(tables, state, bits):
        total -= _RULED_OUT
    return _plus_entries(total, lookahead, lookahead.expected, _AFTER, work.after)


@kernel(inner=True)
def _worth_of_waiting(
    tables: Sampler, lookahead: _Lookahead, state: Ints, rate: int, worth: float, work: _Work
) -> float:
    """What the periods up to the next change add to the `worth` of doing nothing, just found.

    It is 0 if a level moves, or if a pause is better.
    """
    stays = lookahead.rate_stays[rate]
    for b in range(len(tables.room)):
        stays *= work.flow[b, 0] == work.flow[b + 1, 0]
    if not stays:
        return 0.0
    for stage in range(len(lookahead.number)):
        stays *= lookahead.stage_stays[stage, work.after[2 * stage]]
        work.after[2 * stage] = lookahead.number[stage, work.post[stage]]
    advantage = worth - _plus_entries(lookahead.gain, lookahead, lookahead.h, _NOW, work.after)
    for bit in tables.pause_bit:
        if bit and _worth(tables, lookahead, state, int(bit), work) > worth + _TIE * abs(worth):
            return 0.0
    return float(advantage * stays / max(1 - stays, _LEAST_CHANGE))


@kernel(inner=True)
def _plus_entries(total: float, lookahead: _Lookahead, vector: Floats, of: int, at: Ints) -> float:
    """Add each window's entry at these places, in the tables `of` E h or of h."""
    for w in range(len(lookahead.ends) - 1):
        entry = np.uint64(lookahead.offsets[of, w])
        for m in range(lookahead.ends[w], lookahead.ends[w + 1]):
            entry += lookahead.members[m, 1 + of] * at[lookahead.members[m, 0]]
        total += vector[entry]
    return total


@kernel(inner=True)
def _is_a_standstill(tables: Sampler, state: Ints, bits: int, is_usual: bool) -> bool:
    """Whether a decision with no flow and no job could keep the line so for good."""
    stages = len(tables.first_regime)
    if stages == len(tables.room) and parts_of(tables, state).levels[stages - 1] > tables.backlog:
        return False
    # With no job, any bit is a pause.
    return bits != 0 or (is_usual and _neglects_a_stage(tables, state, bits))


@kernel(inner=True)
def _renews_a_new_one(tables: Sampler, state: Ints, bits: int) -> bool:
    for g in range(len(tables.groups)):
        conditions = tables.conditions[g, np.uint32(parts_of(tables, state).groups[g])]
        for m in range(np.int64(tables.groups[g, packing.MACHINES])):
            if bits >> np.int64(tables.groups[g, packing.FIRST]) + m & 1 and not conditions[m]:
                return True
    return False


@kernel(inner=True)
def _neglects_a_stage(tables: Sampler, state: Ints, bits: int) -> bool:
    """Whether all of some stage's machines go on waiting, beside a free crew or a new PM."""
    alive = starts_pm = jobs = np.int64(0)  # The first is a bit for each stage.
    for g in range(len(tables.groups)):
        before = np.uint32(parts_of(tables, state).groups[g])
        every = (1 << tables.groups[g, packing.MACHINES]) - 1
        asked = np.uint32(bits >> tables.groups[g, packing.FIRST] & every)
        facts = tables.facts[g, tables.decisions[g, before, asked, 0]]
        alive |= (
            np.int64(facts[packing.RATE] + facts[packing.JOBS] > 0)
            << tables.groups[g, packing.STAGE]
        )
        starts_pm |= bits & tables.facts[g, before, packing.WORKING]
        jobs += facts[packing.JOBS]
    every_stage = (1 << len(tables.first_regime)) - 1
    return bool(alive != every_stage and (starts_pm != 0 or jobs < tables.crews))
