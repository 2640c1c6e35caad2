"""The model written a second time, slowly and plainly. It shares no code with the product.

A line is a plain dict in either shape, and a state is a tuple in the order of an observation.
"""

import functools
import itertools
import math
from collections import defaultdict

import numpy as np
from scipy import optimize, sparse

THETA_ASKS = [(), (1,), (0,), (0, 1), (), (1,), ()]


class Oracle:
    def __init__(self, line):
        self.line, self.crews = line, line.get("crews")
        self.stages = line.get("stages") or [
            line["upstream"] | {"buffer": line["buffer"]},
            line["downstream"],
        ]
        self.capacities = [stage["buffer"]["capacity"] for stage in self.stages[:-1]]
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
            (*conditions, *levels)
            for levels in itertools.product(*(range(k + 1) for k in self.capacities))
            for conditions in machines
            if not self.crews or self.jobs(conditions) <= self.crews
        ]
        self.number = {state: i for i, state in enumerate(self.states)}
        sizes = [(stage, group["machines"]) for stage, group in self.groups]
        self.thetas = sizes == [(0, 2), (1, 2)] and not self.crews and not self.pausable
        self.actions = 49 if self.thetas else 2 ** (len(self.failed) + len(self.pausable))
        self.period = functools.cache(self._period)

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
        levels = after[len(self.failed) :]
        machines = [
            (condition, failed, *self.groups[n])
            for condition, failed, n in zip(after, self.failed, self.group_of, strict=False)
        ]
        for condition, failed, stage, group in machines:
            if condition < failed and stage not in paused:
                most[stage] += group.get("max_rate", group["nominal_rate"])
        flows = self.flows(most, levels)
        reward = self.line["revenue_per_item"] * flows[-1]
        reward -= sum(
            s["buffer"]["holding_cost"] * k for s, k in zip(self.stages, levels, strict=False)
        )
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
            elif condition == failed and self.crews:
                moves.append([(condition, 1)])
            else:
                work = group["preventive" if condition == failed + 1 else "corrective"]
                reward, called_out = reward - work["cost"], True
                done = [(j, work["success"] * p) for j, p in enumerate(work.get("restores", [1]))]
                moves.append([*done, (condition, 1 - work["success"])])
        following = [k + into - out for k, into, out in zip(levels, flows, flows[1:], strict=False)]
        outcomes = defaultdict(float)
        for joint in itertools.product(*([move for move in own if move[1]] for own in moves)):
            conditions = self._sorted([j for j, _ in joint])
            outcomes[*conditions, *following] += math.prod(p for _, p in joint)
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

    def long_run(self, table, start=0):
        """The gain and the distribution, from the limit of the lazy chain's powers."""
        moves, rewards = self.chain(table)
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
        return self.optimal_gains()[0]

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
