"""What memory is worth on `noisy-sensor`, by a search of all the policies that have none.

Only the last machine has PM. So such a policy is a chance of PM p(o) for each whole observation o.
It makes the true states s a Markov chain, so its gain is exact, and so is the gradient

    d gain / d p(o) = sum over s of share(s) P(o | s) (Q(s, PM) - Q(s, run on))

The gain is not concave in p, so the ascent has many starts. Its best is no proof.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from results import Result
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import minimize

NAME = "noisy-sensor"
STARTS = 30
SOUND, WORN, FAILED, PM = range(4)


class TrueLine:
    """A state or an observation is the level, the failed feeders, and the last machine."""

    def __init__(self, line) -> None:
        self.line = line
        self.shape = line.buffer.capacity + 1, line.upstream.machines + 1, PM + 1
        states = list(np.ndindex(self.shape))
        self.rewards, self.moves = map(np.array, zip(*map(self.period, states), strict=True))
        in_pm = [(*rest, PM if last < FAILED else last) for *rest, last in states]
        self.in_pm = np.ravel_multi_index(np.transpose(in_pm), self.shape)
        readings = np.eye(PM + 1)
        readings[:FAILED, :FAILED] += line.downstream.misgrading * np.array([[-1, 1], [1, -1]])
        self.shows = np.kron(np.eye(len(states) // len(readings)), readings)

    def period(self, state):
        """The reward of a post-decision state, and the chances of the next state."""
        level, failed, last = state
        line = self.line
        feeder, machine = line.upstream, line.downstream
        working = feeder.machines - failed
        into = int(min(working * feeder.max_rate, line.buffer.capacity - level))
        out = int(min(machine.max_rate, level)) * (last < FAILED)
        reward = line.revenue_per_item * out - line.buffer.holding_cost * level
        reward -= into / feeder.nominal_rate * feeder.operating_cost[0]
        reward -= failed * feeder.corrective.cost
        fails = into / max(working, 1) / feeder.nominal_rate * feeder.wear_loaded[0][1]
        feeders = [1.0]
        for chance in [fails] * working + [1 - feeder.corrective.success] * failed:
            feeders = np.convolve(feeders, [1 - chance, chance])
        if last < FAILED:
            change = out / machine.nominal_rate
            reward -= change * machine.operating_cost[last]
            changed = np.append(machine.wear_loaded[last], 0)
        else:
            job = machine.preventive if last == PM else machine.corrective
            reward -= job.cost
            change, changed = job.success, np.eye(PM + 1)[SOUND]
        own = change * changed + (1 - change) * np.eye(PM + 1)[last]
        return reward, np.kron(np.kron(np.eye(self.shape[0])[level + into - out], feeders), own)

    def gain_and_gradient(self, chances):
        pm = self.shows @ chances
        moves = self.moves + pm[:, None] * (self.moves[self.in_pm] - self.moves)
        system = np.eye(len(pm)) - moves
        system[:, 0] = 1  # The gain stands in the place of the first state's bias, which is 0.
        factors = lu_factor(system)
        rewards = self.rewards + pm * (self.rewards[self.in_pm] - self.rewards)
        gain, *bias = lu_solve(factors, rewards)
        shares = lu_solve(factors, np.eye(len(pm))[0], trans=1)
        values = self.rewards + self.moves @ [0, *bias]
        return gain, (shares * (values[self.in_pm] - values)) @ self.shows

    def ascend(self, chances):
        def loss(chances):
            return tuple(-each for each in self.gain_and_gradient(chances))

        return minimize(loss, chances, jac=True, bounds=[(0, 1)] * len(chances), tol=1e-12)


def starts(size: int) -> Iterator[np.ndarray]:
    """Chances that are small, even or nearly all 0 or 1."""
    rng = np.random.default_rng(0)
    for shape in itertools.islice(itertools.cycle([(1, 20), (1, 1), (0.02, 0.1)]), STARTS):
        yield rng.beta(*shape, size)


def memory() -> Iterator[Result]:
    import agents
    from buffer_env import as_policy, load_line

    true = TrueLine(load_line(NAME))
    best = min(map(true.ascend, starts(len(true.rewards))), key=lambda found: found.fun)

    def act(seen):
        pm = best.x.reshape(true.shape)[seen[:, 3], seen[:, :2].sum(axis=1), seen[:, 2].clip(0, PM)]
        return np.outer(1 - pm, np.eye(8)[0]) + np.outer(pm, np.eye(8)[4])

    table = agents.score(NAME, as_policy(NAME, act, "probabilities", batched=True, mask="none"))
    error = abs(table.gain + best.fun) / table.half_width
    figures = f"{table.gain:.2f} ± {table.half_width:.2f} / {-best.fun:.2f}"
    yield Result("the best table, simulated / exact, half-widths apart", figures, error, "<=", 2)
    plan = agents.plan(NAME)
    rule = agents.score(NAME, "best-memoryless")
    for name, gain in ("the best table", -best.fun), ("`best-memoryless`", rule.gain):
        figures = f"{gain:.2f} / {plan.gain:.2f} ± {plan.half_width:.2f}"
        yield Result(f"`{NAME}`: {name} loses, %", figures, 100 - 100 * gain / plan.gain, ">=", 10)
