"""The model written a second time, slowly and plainly. It shares no code with the product.

A line is a plain dict in either shape, and a state is a tuple in the order of an observation.
A calendar is given as a word for each period of its cycle. Its digits are the stages that run, and
it has a J if jobs go on, an O if they are overtime, and a C if customers order.
"""

import functools
import itertools
import math
from collections import defaultdict

import numpy as np
from scipy import optimize, sparse

THETA_ASKS = [(), (1,), (0,), (0, 1), (), (1,), ()]


class Oracle:
    def __init__(self, line, cycle=("0123456789JC",)):
        self.line, self.crews, self.cycle = line, line.get("crews"), cycle
        self.stages = line.get("stages") or [
            line["upstream"] | {"buffer": line["buffer"]},
            line["downstream"],
        ]
        self.demand = line.get("demand", {})
        self.rates = self.demand.get("rates", [self.demand.get("rate")])
        self.backlog = self.demand.get("backlog", {"capacity": 0, "cost": 0})
        self.buffers = [stage["buffer"] for stage in self.stages[:-1]]
        if self.demand:
            self.buffers.append(self.stages[-1].get("buffer", {"capacity": 0, "holding_cost": 0}))
        self.lowest = [0] * len(self.buffers)
        if self.demand:
            self.lowest[-1] = -self.backlog["capacity"]
        self.capacities = [
            b["capacity"] - k for b, k in zip(self.buffers, self.lowest, strict=True)
        ]
        self.pausable = [i for i, stage in enumerate(self.stages) if stage.get("can_pause")]
        # For each group its stage and its keys, and for each machine the number of its group.
        self.groups = [(i, g) for i, s in enumerate(self.stages) for g in s.get("groups", [s])]
        self.group_of = [n for n, (_, g) in enumerate(self.groups) for _ in range(g["machines"])]
        self.failed = [len(self.groups[n][1]["wear_loaded"]) - 1 for n in self.group_of]
        own = []
        for _, group in self.groups:
            highest = len(group["wear_loaded"]) + bool(self.crews)
            conditions = range(highest, -1, -1)
            own.append(
                sorted(itertools.combinations_with_replacement(conditions, group["machines"]))
            )
        machines = [sum(parts, ()) for parts in itertools.product(*own)]
        self.states = [
            (*conditions, *levels, *self._outside(time, rate))
            for time, rate in itertools.product(range(len(cycle)), range(len(self.rates)))
            for levels in itertools.product(*(range(k + 1) for k in self.capacities))
            for conditions in machines
            if not self.crews or self.jobs(conditions) <= self.crews
        ]
        self.number = {state: i for i, state in enumerate(self.states)}
        new = (0,) * len(self.failed)
        self.start = self.number[*new, *(-k for k in self.lowest), *self._outside(0, 0)]
        sizes = [(stage, group["machines"]) for stage, group in self.groups]
        self.thetas = sizes == [(0, 2), (1, 2)] and not self.crews and not self.pausable
        self.actions = 49 if self.thetas else 2 ** (len(self.failed) + len(self.pausable))
        self.period = functools.cache(self._period)

    def _outside(self, time, rate):
        return (time,) * (len(self.cycle) > 1) + (rate,) * (len(self.rates) > 1)

    def _time_and_rate(self, state):
        last = state[len(self.failed) + len(self.buffers) :]
        return last[0] if len(self.cycle) > 1 else 0, last[-1] if len(self.rates) > 1 else 0

    def jobs(self, state):
        """How many machines hold a crew."""
        return sum(own > failed for own, failed in zip(state, self.failed, strict=False))

    def decide(self, state, action):
        """The state once the jobs that the action asks for have started, and the paused stages."""
        count = len(self.failed)
        if self.thetas:
            asked = [*THETA_ASKS[action // 7], *(2 + i for i in THETA_ASKS[action % 7])]
        else:
            asked = [i for i in range(count) if action >> i & 1]
        if not {"J", "O"} & set(self.cycle[self._time_and_rate(state)[0]]):
            asked = []
        repairs = [i for i in asked if self.crews and state[i] == self.failed[i]]
        services = [i for i in asked if state[i] < self.failed[i]]
        after = list(state)
        for i in (repairs + services)[: self.crews and self.crews - self.jobs(state)]:
            after[i] = self.failed[i] + (2 if i in repairs else 1)
        paused = tuple(own for bit, own in enumerate(self.pausable) if action >> count + bit & 1)
        return (*self._sorted(after[:count]), *state[count:]), paused

    def _sorted(self, conditions):
        pairs = sorted(zip(self.group_of, conditions, strict=True), key=lambda p: (p[0], -p[1]))
        return tuple(condition for _, condition in pairs)

    def flows(self, most, levels):
        """Of all flows that the rule allows, the largest."""

        def allowed(f):
            buffers = zip(f, f[1:], levels, self.capacities, strict=False)
            if self.line.get("flow") == "through":
                return all(0 <= k + into - out <= size for into, out, k, size in buffers)
            return all(out <= k and into <= size - k for into, out, k, size in buffers)

        return max(filter(allowed, itertools.product(*(range(c + 1) for c in most))), key=sum)

    def _period(self, decided):
        """The reward, and the chance of each next state."""
        (after, paused), most = decided, [0] * len(self.stages)
        levels = after[len(self.failed) :][: len(self.buffers)]
        time, rate = self._time_and_rate(after)
        now = self.cycle[time]
        machines = [
            (condition, failed, *self.groups[n])
            for condition, failed, n in zip(after, self.failed, self.group_of, strict=False)
        ]
        for condition, failed, stage, group in machines:
            if condition < failed and stage not in paused and str(stage) in now:
                most[stage] += group.get("max_rate", group["nominal_rate"])
        if self.demand:
            most.append(self.rates[rate] * ("C" in now))
        flows = self.flows(most, levels)
        reward = self.line["revenue_per_item"] * flows[-1]
        reward -= self.demand.get("lost_sale_cost", 0) * (most[-1] - flows[-1])
        for buffer, level, lowest in zip(self.buffers, levels, self.lowest, strict=True):
            stock = level + lowest
            reward -= stock * (buffer["holding_cost"] if stock > 0 else -self.backlog["cost"])
        moves, called_out = [], False
        for condition, failed, stage, group in machines:
            if condition < failed:
                share = group.get("max_rate", group["nominal_rate"]) / (most[stage] or 1)
                load = flows[stage] * share / group["nominal_rate"]
                reward -= load * group["operating_cost"][condition]
                rows = zip(
                    group["wear_loaded"][condition], group["wear_idle"][condition], strict=True
                )
                moves.append([(j, load * a + (1 - load) * b) for j, (a, b) in enumerate(rows)])
            elif (condition == failed and self.crews) or not {"J", "O"} & set(now):
                moves.append([(condition, 1)])
            else:
                work = group["preventive" if condition == failed + 1 else "corrective"]
                reward, called_out = reward - work["cost"], True
                reward -= self.line["calendar"]["overtime"]["cost"] if "O" in now else 0
                done = [(j, work["success"] * p) for j, p in enumerate(work.get("restores", [1]))]
                moves.append([*done, (condition, 1 - work["success"])])
        following = [k + into - out for k, into, out in zip(levels, flows, flows[1:], strict=False)]
        outcomes = defaultdict(float)
        for joint in itertools.product(*([move for move in own if move[1]] for own in moves)):
            conditions = self._sorted([j for j, _ in joint])
            redraw = 1 / self.demand.get("lasts", 1)
            for drawn, chance in enumerate(self.demand.get("chances", [1])):
                outside = self._outside((time + 1) % len(self.cycle), drawn)
                own = redraw * chance + (1 - redraw) * (drawn == rate)
                outcomes[*conditions, *following, *outside] += own * math.prod(p for _, p in joint)
        return reward - called_out * self.line.get("callout_cost", 0), dict(outcomes)

    def choices(self, state):
        """One action for each distinct decision."""
        return {self.decide(state, action): action for action in range(self.actions)}

    def chain(self, table):
        """P and r of a table of actions, or of action probabilities."""
        moves, rewards = np.zeros((len(self.states),) * 2), np.zeros(len(self.states))
        for i, (state, entry) in enumerate(zip(self.states, table, strict=True)):
            for action, weight in enumerate(entry) if np.ndim(entry) else [(entry, 1)]:
                reward, following = self.period(self.decide(state, action))
                rewards[i] += weight * reward
                for other, chance in following.items():
                    moves[i, self.number[other]] += weight * chance
        return moves, rewards

    def long_run(self, table, start=None):
        """The gain and the distribution, from the limit of the lazy chain's powers."""
        moves, rewards = self.chain(table)
        start = self.start if start is None else start
        limit = (moves + np.eye(len(moves))) / 2
        for _ in range(200):
            limit = limit @ limit
            limit[limit < 1e-100] = 0  # Denormal numbers are slow.
            limit /= limit.sum(axis=1, keepdims=True)
        return limit[start] @ rewards, limit[start]

    @functools.cached_property  # noqa: TID251 (It shares no code with the product.)
    def pairs(self):
        """For each distinct decision in each state: the state, the reward and the row of P."""
        found = [(i, self.period(a)) for i, s in enumerate(self.states) for a in self.choices(s)]
        entries = [
            (chance, row, self.number[other])
            for row, (_, (_, following)) in enumerate(found)
            for other, chance in following.items()
        ]
        chances, *cells = zip(*entries, strict=True)
        moves = sparse.csr_array((chances, cells), (len(found), len(self.states)))
        return np.array([i for i, _ in found]), np.array([r for _, (r, _) in found]), moves

    def optimal_gain(self):
        """From the start."""
        return self.optimal_gains()[self.start]

    def optimal_gains(self):
        """From each state. The linear program holds for any structure (Puterman, 1994, 9.3).

        It finds the least g with g >= P g and g + h >= r + P h, for every decision.
        """
        (state, rewards, moves), size = self.pairs, len(self.states)
        own = sparse.eye_array(size, format="csr")[state]
        result = optimize.linprog(
            [1] * size + [0] * size,
            A_ub=sparse.block_array([[moves - own, None], [-own, moves - own]]),
            b_ub=np.concatenate([0 * rewards, -rewards]),
            bounds=(None, None),
            options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
        )
        assert result.success, result.message
        return result.x[:size]

    def optimal_values(self, periods, discount=1):
        """Each state's best total of so many periods."""
        (state, rewards, moves), values = self.pairs, np.zeros(len(self.states))
        first = np.searchsorted(state, np.arange(len(values)))
        for _ in range(periods):
            values = np.maximum.reduceat(rewards + discount * (moves @ values), first)
        return values
