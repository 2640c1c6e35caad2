"""One sampled period, compiled. Both environments, the simulator and tabular learners call it.

It runs many copies of a line at once, and its innermost loops are over the copies. So the loops
over stages, groups and machines cost next to nothing, and no line needs code of its own. Where
nothing is filtered the filter is None, and Numba leaves out the code for it. For one copy those
loops cost more than their work, so its callers assert that it is one, and the compiler drops them.
"""

from typing import Any, NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import beliefs
from buffer_env.dynamics import packing as p
from buffer_env.dynamics.beliefs import Filter
from buffer_env.dynamics.crews import REPAIRS_FIRST, allot
from buffer_env.dynamics.packing import REWARD, Report, Sampler
from buffer_env.dynamics.physics import limit_flows

_LOW_BITS = (1 << p.DRAW_BITS) - 1
_TWO_DRAWS = 1 << 2 * p.DRAW_BITS


class Parts(NamedTuple):
    """Views that begin with each part of a state."""

    exogenous: Ints
    levels: Ints
    groups: Ints


class _Period(NamedTuple):
    """The rows of `packing.CopyRows` by name, with the period's draws and its report."""

    copies: int
    exogenous: Ints
    levels: Ints
    states: Ints
    flow: Ints
    posts: Ints
    truth: Ints
    regime: Ints  # Until the flows are known, it is the stage's first for its capacity.
    jobs: Ints
    kind: Ints
    asked: Ints
    partial: Ints  # The state that a group's first machines make.
    draws: Floats
    counts: Ints
    money: Floats
    outcomes: Ints


@kernel(lean=True)
def advance(
    tables: Sampler,
    copies: Ints,
    filter_: Filter | None,
    actions: Ints,
    draws: Floats,
    report: Report,
) -> None:
    """Move on by a period the first copies: one for each row of the uniform `draws`."""
    period = name_rows(tables, copies, draws, report)
    count = period.copies
    buffers = len(tables.room)
    asked = period.asked
    levels = period.levels
    flow = period.flow
    money = period.money

    for i in range(count):
        asked[i] = tables.bits[np.uint32(actions[i])] if len(tables.bits) else actions[i]
    if len(tables.periods):
        for i in range(count):
            time, rate = exogenous_of(tables, copies, i)
            asked[i] &= tables.periods[time, rate, p.LEGAL_BITS]
            period.kind[i] = tables.periods[time, rate, p.PERIOD_KIND]
    if tables.crews:
        for i in range(count):
            asked[i] = serve(tables, period.states, i, int(asked[i]), REPAIRS_FIRST)
    _decide(tables, period)
    if len(tables.periods):
        _keep_hours_and_orders(tables, period)
    limit_flows(flow, levels, tables.room, tables.through, count)
    for stage in range(buffers + 1):
        for i in range(count):
            period.regime[stage, i] += flow[stage, i] + i * tables.regime_stride

    _charge(tables, period, copies)
    if filter_ is not None and len(filter_.since_pm):
        _count_since_pm(tables, period, filter_)
    for g in range(len(tables.groups)):
        if filter_ is None:
            _move_machines(tables, period, g)
        elif filter_.groups[g, beliefs.CONDITIONS]:
            _move_hidden_machine(tables, period, filter_, g)
        else:
            _move_machines(tables, period, g)
            _follow_ages(tables, period, filter_, g)
    if filter_ is not None and len(filter_.since_pm):
        _sort_since_pm(tables, period, filter_)
    for b in range(buffers):
        for i in range(count):
            levels[b, i] = levels[b, i] + flow[b, i] - flow[b + 1, i]
    if len(tables.periods):
        _move_exogenous(tables, period)
    for i in range(count):
        period.counts[p.LOTS_IN, i] = flow[0, i]
        period.counts[p.LOTS_OUT, i] = flow[buffers, i]
        revenue = money[p.REVENUE, i]
        money[REWARD, i] = (
            revenue - money[p.MAINTENANCE, i] - money[p.OPERATING, i] - money[p.HOLDING, i]
        )


@kernel(inner=True)
def begin(tables: Sampler, copies: Ints, copy: int) -> None:
    """Put a copy in the start state."""
    copies[:, copy] = 0
    if tables.backlog:
        parts_of(tables, copies).levels[len(tables.room) - 1, copy] = tables.backlog


@kernel(inner=True)
def exogenous_count(tables: Sampler) -> int:
    """How many of a state's coordinates no action moves."""
    times, rates, _ = tables.periods.shape
    return int(times > 1) + int(rates > 1)


@kernel(inner=True)
def exogenous_of(tables: Sampler, copies: Ints, copy: int) -> tuple[Any, Any]:
    """A copy's time and rate. It is `Exogenous.split` for kernels."""
    times, rates, _ = tables.periods.shape
    time = copies[0, copy] if times > 1 else 0
    rate = copies[int(times > 1), copy] if rates > 1 else 0
    return np.uint32(time), np.uint32(rate)


@kernel(inner=True)
def parts_of(tables: Sampler, coordinates: Ints) -> Parts:
    """Of coordinates, or of copies. It is `Layout.axes` for kernels."""
    levels = coordinates[exogenous_count(tables) :]
    return Parts(coordinates, levels, levels[len(tables.room) :])


@kernel(inner=True)
def serve(tables: Sampler, states: Ints, copy: int, bits: int, queue: Ints) -> int:
    """The bits of an action, less those of machines that cannot start or get no crew."""
    asked: Any = np.int64(bits)
    waiting: Any = np.int64(0)
    working: Any = np.int64(0)
    free: Any = np.int64(tables.crews)
    for g in range(len(tables.groups)):
        state = states[g, copy]
        waiting += tables.facts[g, state, p.WAITING]
        working += tables.facts[g, state, p.WORKING]
        free -= tables.facts[g, state, p.JOBS]
    machines = tables.groups[-1, p.FIRST] + tables.groups[-1, p.MACHINES]
    return allot(asked, waiting, working, free, queue) | asked >> machines << machines  # type: ignore[no-any-return]


@kernel(inner=True)
def name_rows(tables: Sampler, copies: Ints, draws: Floats, report: Report) -> _Period:
    stages = len(tables.room) + 1
    groups = len(tables.groups)
    parts = parts_of(tables, copies)
    flow = parts.groups[groups:]
    posts = flow[stages:]
    truth = posts[groups:]
    regime = truth[groups:]
    work = regime[stages:]
    rows = flow, posts, truth, regime, work[0], work[1], work[2], work[3]
    return _Period(len(draws), *parts[:], *rows, draws, *report)


@kernel(inner=True)
def _decide(tables: Sampler, period: _Period) -> None:
    """Find the post-decision states, and set each stage's flow to its capacity."""
    applied = period.counts[p.ACTION]
    for i in range(period.copies):
        period.jobs[i] = applied[i] = 0
    for g in range(len(tables.groups)):
        stage = tables.groups[g, p.STAGE]
        first = tables.groups[g, p.FIRST]
        every = np.uint32((1 << tables.groups[g, p.MACHINES]) - 1)
        pause = tables.pause_bit[stage]
        opens_stage = g == 0 or tables.groups[g - 1, p.STAGE] != stage
        for i in range(period.copies):
            asked = period.asked[i]
            state = period.states[g, i]
            bits = np.uint32(asked >> first & every)
            period.posts[g, i] = post = tables.decisions[g, state, bits, 0]
            applied[i] = (applied[i] + tables.decisions[g, state, bits, 1]) | (asked & pause)
            period.jobs[i] += tables.facts[g, post, p.JOBS]
            earlier = np.uint32(0) if opens_stage else period.flow[stage, i]
            capacity = np.uint32(0 if asked & pause else earlier + tables.facts[g, post, p.RATE])
            period.flow[stage, i] = capacity
            period.regime[stage, i] = tables.first_regime[stage, capacity]


@kernel(inner=True)
def _keep_hours_and_orders(tables: Sampler, period: _Period) -> None:
    """Stop the stages that are outside their hours, and give any customers their capacity."""
    stages = len(tables.first_regime)
    for stage in range(len(tables.room) + 1):
        column = np.uint32(p.LIMIT + 2 * stage)
        for i in range(period.copies):
            time, rate = exogenous_of(tables, period.exogenous, i)
            limit = tables.periods[time, rate, column]
            if stage == stages:
                period.flow[stage, i] = limit
                continue
            runs = np.uint32(limit > 0)  # The first regime is that of capacity 0.
            offset = tables.periods[time, rate, column + np.uint32(1)]
            period.flow[stage, i] *= runs
            period.regime[stage, i] = period.regime[stage, i] * runs + offset


@kernel(inner=True)
def _move_exogenous(tables: Sampler, period: _Period) -> None:
    times, rates, _ = tables.periods.shape
    for i in range(period.copies if times > 1 else 0):
        time = period.exogenous[0, i] + 1
        period.exogenous[0, i] = time if time < times else 0
    column = tables.groups[-1, p.FIRST_DRAW] + (tables.groups[-1, p.MACHINES] + 1) // 2
    for i in range(period.copies if rates > 1 else 0):
        bits = int(period.draws[i, column] * _TWO_DRAWS)
        drawn = 0
        for rate in range(rates):
            drawn += bits >= tables.periods[0, rate, p.CUTOFF]
        if drawn < rates:
            period.exogenous[int(times > 1), i] = drawn


@kernel(inner=True)
def _charge(tables: Sampler, period: _Period, copies: Ints) -> None:
    """Book the period's money, but for what depends on beliefs and inspections."""
    count = period.copies
    for i in range(count):
        for account in range(REWARD):
            period.money[account, i] = 0.0
    charges = tables.charges
    stride = np.uint64(tables.amount_stride)
    for c in range(len(charges)):
        account = charges[c, p.ACCOUNT]
        offset = charges[c, p.OFFSET]
        row = charges[c, p.ROWS]
        if charges[c, p.LOADED]:
            g = np.uint32(charges[c, p.LOADED] - 1)
            stage = tables.groups[g, p.STAGE]
            for i in range(count):
                load = tables.load[g, period.regime[stage, i]]
                entry = offset + copies[row, i] + np.uint64(i) * stride
                period.money[account, i] += tables.amounts[entry] * load
        elif charges[c, p.OFFSET + 1] | charges[c, p.OFFSET + 2]:
            for i in range(count):
                second = charges[c, p.OFFSET + 1] * copies[charges[c, p.ROWS + 1], i]
                third = charges[c, p.OFFSET + 2] * copies[charges[c, p.ROWS + 2], i]
                entry = offset + copies[row, i] + np.uint64(i) * stride
                period.money[account, i] += tables.amounts[entry + second + third]
        else:
            for i in range(count):
                entry = offset + copies[row, i] + np.uint64(i) * stride
                period.money[account, i] += tables.amounts[entry]


@kernel(inner=True)
def bits_of(uniform: float, machine: int) -> int:
    """The 26 bits that a group's machine reads of the number that it shares."""
    shift = 0 if machine % 2 else p.DRAW_BITS
    return int(uniform * _TWO_DRAWS) >> shift & _LOW_BITS


@kernel(inner=True)
def draw(wear: Ints, regime: int, condition: int, bits: int) -> Any:
    """The next condition, from alias tables and 26 random bits."""
    x = bits * wear.shape[2]
    column = np.uint32(x >> p.DRAW_BITS)
    entry = wear[regime, condition, column]
    alias = entry & 255
    kept = (x - (entry >> 8)) >> 63  # All ones, or 0: no branch.
    return np.uint32(alias ^ (alias ^ column) & kept)


@kernel(inner=True)
def _move_machines(tables: Sampler, period: _Period, g: int) -> None:
    """Draw each machine's next condition, and set the group's state to the one that they make."""
    machines = tables.groups[g, p.MACHINES]
    wear = tables.wear[g]
    conditions = tables.conditions[g]
    place = tables.place[g]
    post = period.posts[g]
    regime = period.regime[tables.groups[g, p.STAGE]]
    for m in range(machines):
        position = np.uint32(tables.groups[g, p.FIRST] + m)
        column = np.uint32(tables.groups[g, p.FIRST_DRAW] + m // 2)
        target = period.states[g] if m == machines - 1 else period.partial
        for i in range(period.copies):
            bits = bits_of(period.draws[i, column], m)
            outcome = draw(wear, regime[i], conditions[post[i], m], bits)
            period.outcomes[i, position] = outcome
            target[i] = place[period.partial[i] if m else np.uint32(0), outcome]


@kernel(inner=True)
def _move_hidden_machine(tables: Sampler, period: _Period, filter_: Filter, g: int) -> None:
    """Draw its true condition and any reading. Set its belief, and the state that it shows."""
    position = tables.groups[g, p.FIRST]
    column = tables.groups[g, p.FIRST_DRAW]
    working = filter_.groups[g, beliefs.CONDITIONS]
    grades = filter_.groups[g, beliefs.GRADES]
    inspection = filter_.groups[g, beliefs.INSPECTION_BIT]
    has_sensor = filter_.groups[g, beliefs.SENSOR] > 0
    truth = period.truth[g]
    post = period.posts[g]
    regime = period.regime[tables.groups[g, p.STAGE]]
    load = filter_.scratch[-1]

    for i in range(period.copies):
        runs = tables.facts[g, post[i], p.RATE] > 0
        stopped = np.uint32(tables.conditions[g, post[i], 0] + working - grades)
        post[i] = truth[i] if runs else stopped
        load[i] = tables.load[g, regime[i]] * runs
        filter_.ages[position, i] = (filter_.ages[position, i] + load[i]) * runs
        filter_.unread_for[position, i] = (filter_.unread_for[position, i] + load[i]) * runs
    beliefs.charge(filter_, g, period.copies, period.money)
    beliefs.predict(filter_, g, period.copies)

    for i in range(period.copies):
        bits = int(period.draws[i, column] * _TWO_DRAWS)
        truth[i] = draw(tables.wear[g], regime[i], post[i], bits >> p.DRAW_BITS)
        paid = (period.asked[i] & inspection) * (post[i] < working)
        period.counts[p.ACTION, i] |= paid
        if paid:
            for account in range(REWARD):
                period.money[account, i] += filter_.amounts[g, account, -1]

        shown = np.uint32(grades + beliefs.UNREAD_AFTER_FAILED)
        if truth[i] >= working:
            shown = np.uint32(truth[i] + grades - working)
        else:
            if post[i] >= working:  # A job has ended.
                job = np.uint32(post[i] != working + 1)
                filter_.readings[position, i] = 0
                for condition in range(working):
                    filter_.scratch[condition, i] = filter_.restores[g, job, condition]
            if paid or has_sensor:
                uniform = ((bits & _LOW_BITS) + 0.5) / 2**p.DRAW_BITS
                shown = np.uint32(beliefs.update(filter_, g, i, truth[i], uniform))
                filter_.readings[position, i] = shown
                filter_.unread_for[position, i] = 0.0
        period.outcomes[i, position] = shown
        period.states[g, i] = tables.place[g, 0, shown]
    beliefs.normalise(filter_, g, period.copies, truth)


@kernel(inner=True)
def _follow_ages(tables: Sampler, period: _Period, filter_: Filter, g: int) -> None:
    """Carry a known group's ages through both of a period's sortings, which are stable."""
    machines = np.int64(tables.groups[g, p.MACHINES])
    first = np.int64(tables.groups[g, p.FIRST])
    failed = filter_.groups[g, beliefs.GRADES]
    regime = period.regime[tables.groups[g, p.STAGE]]
    decided = filter_.scratch
    for i in range(period.copies):
        # The machines that start no job keep their order, behind those that do.
        place = machines
        for m in range(machines - 1, -1, -1):
            if not period.asked[i] >> first + m & 1:
                place -= 1
                decided[place, i] = filter_.ages[first + m, i]
        load = tables.load[g, regime[i]]
        for m in range(machines):
            outcome = period.outcomes[i, first + m]
            rank = 0
            for other in range(machines):
                theirs = period.outcomes[i, first + other]
                rank += theirs > outcome or (theirs == outcome and other < m)
            runs = tables.conditions[g, period.posts[g, i], m] < failed
            filter_.ages[first + rank, i] = decided[m, i] + load if runs else 0.0


@kernel(inner=True)
def _count_since_pm(tables: Sampler, period: _Period, filter_: Filter) -> None:
    """Count the period, and carry each machine's count through the decision's sorting.

    Unlike an age, it outlasts a repair, so the order of the stopped machines matters too.
    """
    for g in range(len(tables.groups)):
        in_pm = np.int64(filter_.groups[g, beliefs.GRADES]) + 1
        for m in range(np.int64(tables.groups[g, p.MACHINES])):
            position = np.int64(tables.groups[g, p.FIRST]) + m
            for i in range(period.copies):
                state = period.states[g, i]
                condition = np.int64(tables.conditions[g, state, m])
                if period.asked[i] >> position & 1:
                    if np.int64(tables.facts[g, state, p.WORKING]) >> position & 1:
                        condition = in_pm
                    elif np.int64(tables.facts[g, state, p.WAITING]) >> position & 1:
                        condition = in_pm + 1
                period.outcomes[i, position] = condition
                since = filter_.since_pm[position, i] + 1
                filter_.since_pm[position, i] = 0.0 if condition == in_pm else since
    _sort_since_pm(tables, period, filter_)


@kernel(inner=True)
def _sort_since_pm(tables: Sampler, period: _Period, filter_: Filter) -> None:
    """Put each group's counts in the order of `period.outcomes`: highest first, and stably."""
    for g in range(len(tables.groups)):
        machines = np.int64(tables.groups[g, p.MACHINES])
        first = np.int64(tables.groups[g, p.FIRST])
        for i in range(period.copies if machines > 1 else 0):
            for m in range(machines):
                rank = 0  # A kernel shared with `_follow_ages` would slow that by 4%.
                for other in range(machines):
                    ahead = period.outcomes[i, first + other] - period.outcomes[i, first + m]
                    rank += ahead > 0 or (ahead == 0 and other < m)
                filter_.scratch[rank, i] = filter_.since_pm[first + m, i]
            for m in range(machines):
                filter_.since_pm[first + m, i] = filter_.scratch[m, i]


@kernel(inner=True)
def state_number(numbering: tuple[Ints, Ints], copies: Ints, copy: int) -> Any:
    """A copy's state number, given `Layout.compiled_numbering()`."""
    shape, listed = numbering
    number = 0
    for axis in range(len(shape)):
        number = number * shape[axis] + copies[axis, copy]
    return listed[number] if len(listed) else number


@kernel(lean=True)
def observe(tables: Sampler, copies: Ints, observations: Ints, kinds: Ints) -> None:
    """Write the observations (copies, entries), and the kinds that fix the masks."""
    buffers = len(tables.room)
    count = len(observations)
    parts = parts_of(tables, copies)
    position = np.uint32(0)
    for g in range(len(tables.groups)):
        state = parts.groups[g]
        conditions = tables.conditions[g]
        for i in range(count):
            kinds[i] = tables.facts[g, state[i], p.KIND] + (kinds[i] if g else 0)
        for m in range(tables.groups[g, p.MACHINES]):
            for i in range(count):
                observations[i, position] = conditions[state[i], m]
            position = np.uint32(position + 1)
    for b in range(buffers):
        for i in range(count):
            observations[i, np.uint32(position + b)] = parts.levels[b, i]
    for part in range(exogenous_count(tables)):
        for i in range(count):
            observations[i, np.uint32(position + buffers + part)] = parts.exogenous[part, i]
    for i in range(count if len(tables.periods) else 0):
        kinds[i] += tables.periods[exogenous_of(tables, copies, i)[0], 0, p.MASK_KIND]
