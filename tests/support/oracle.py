"""The model written a second time, slowly and plainly. It shares no code with the product.

A line is a plain dict, and a state is a tuple in the order of an observation.
"""

import functools
import itertools
import math
from collections import defaultdict

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph

SIDES = "upstream", "downstream"
THETA_ASKS = [(), (1,), (0,), (0, 1), (), (1,), ()]


class Oracle:
    def __init__(self, line):
        self.line = line
        self.capacity = line["buffer"]["capacity"]
        self.machines = [line[side]["machines"] for side in SIDES]
        self.failed = [len(line[side]["wear_loaded"]) - 1 for side in SIDES]
        own = [
            sorted(itertools.combinations_with_replacement(range(failed + 1, -1, -1), machines))
            for failed, machines in zip(self.failed, self.machines, strict=True)
        ]
        self.states = [
            (*up, *down, k) for k in range(self.capacity + 1) for up in own[0] for down in own[1]
        ]
        self.number = {state: i for i, state in enumerate(self.states)}
        self.actions = 49 if self.machines == [2, 2] else 2 ** sum(self.machines)
        self.period = functools.cache(self._period)

    def decide(self, state, action):
        """The state once the working machines that the action names have started PM."""
        if self.machines == [2, 2]:
            asked = [*THETA_ASKS[action // 7], *(2 + i for i in THETA_ASKS[action % 7])]
        else:
            asked = [i for i in range(sum(self.machines)) if action >> i & 1]
        after = list(state)
        for i in asked:
            failed = self.failed[i >= self.machines[0]]
            if after[i] < failed:
                after[i] = failed + 1
        up, down = after[: self.machines[0]], after[self.machines[0] : -1]
        return (*sorted(up, reverse=True), *sorted(down, reverse=True), state[-1])

    def _period(self, after):
        """The reward, and the chance of each next state."""
        level, split = after[-1], self.machines[0]
        items_in, up_cost, ups = self._side(0, after[:split], self.capacity - level)
        items_out, down_cost, downs = self._side(1, after[split:-1], level)
        reward = self.line["revenue_per_item"] * items_out - up_cost - down_cost
        reward -= self.line["buffer"]["holding_cost"] * level
        return reward, {
            (*up, *down, level + items_in - items_out): p * q
            for up, p in ups.items()
            for down, q in downs.items()
        }

    def _side(self, number, conditions, room):
        side, failed = self.line[SIDES[number]], self.failed[number]
        running = sum(condition < failed for condition in conditions)
        items = min(room, running * side.get("max_rate", side["nominal_rate"]))
        cost, moves = 0, []
        for condition in conditions:
            if condition < failed:
                load = items / running / side["nominal_rate"]
                cost += load * side["operating_cost"][condition]
                rows = zip(
                    side["wear_loaded"][condition], side["wear_idle"][condition], strict=True
                )
                moves.append([(j, load * a + (1 - load) * b) for j, (a, b) in enumerate(rows)])
            else:
                work = side["corrective" if condition == failed else "preventive"]
                cost += work["cost"]
                moves.append([(0, work["success"]), (condition, 1 - work["success"])])
        outcomes = defaultdict(float)
        for joint in itertools.product(*moves):
            if chance := math.prod(p for _, p in joint):
                outcomes[tuple(sorted((j for j, _ in joint), reverse=True))] += chance
        return items, cost, outcomes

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

    def optimal_gain(self):
        """The linear program over the frequencies of decisions in the states the start reaches."""
        pairs = [(i, self.period(a)) for i, s in enumerate(self.states) for a in self.choices(s)]
        balance = sparse.dok_array((len(self.states), len(pairs)))
        links = sparse.dok_array((len(self.states),) * 2)
        for column, (i, (_, following)) in enumerate(pairs):
            balance[i, column] += 1
            for other, chance in following.items():
                balance[self.number[other], column] -= chance
                links[i, self.number[other]] = 1
        reached = set(csgraph.breadth_first_order(links.tocsr(), 0, return_predecessors=False))
        result = optimize.linprog(
            [-reward for _, (reward, _) in pairs],
            A_eq=sparse.vstack([balance, np.ones((1, len(pairs)))]),
            b_eq=[0] * len(self.states) + [1],
            bounds=[(0, None if i in reached else 0) for i, _ in pairs],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        assert result.success, result.message
        return -result.fun
