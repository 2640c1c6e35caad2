"""The methods for large lines, on lines whose exact answers are known."""

import itertools
import statistics
from collections.abc import Iterator

from random_lines import four_stages
from results import Result

import agents
import buffer_env
import buffer_lab
import exact_solver

RANDOM_LINES = 20
TOTAL = 9
SEEDS = 200


def rehearsals() -> Iterator[Result]:
    for name in "one-crew", "workshop", "three-stage":
        gap, excess = rehearse(buffer_env.load_line(name))
        yield Result(f"a plan's gap on `{name}`, %", f"bound +{excess:.3g}%", gap, "<=", 0.5)
    gaps, excesses = zip(*(rehearse(four_stages(s)) for s in range(RANDOM_LINES)), strict=True)
    for name, shares, target in ("gap", gaps, 0.5), ("bound above g*", excesses, 8):
        figures = f"median {statistics.median(shares):.2g}, least {min(shares):.2g}"
        yield Result(f"random lines: greatest {name}, %", figures, max(shares), "<=", target)
    yield _sizing()
    yield _coverage()


def rehearse(line: buffer_env.Line) -> tuple[float, float]:
    """The policy's exact gap, and the bound's excess, in percent of g*."""
    best = exact_solver.solve(line)
    plan = agents.plan(line, method="plan")
    if plan.upper < best.lower:
        raise RuntimeError(f"The bound {plan.upper} is below g* on {line.to_dict()}.")
    gain = agents.score(line, plan.policy).gain
    return 100 * (1 - gain / best.gain), 100 * (plan.upper / best.gain - 1)


def _sizing() -> Result:
    line = four_stages(0)
    keys = [f"{stage.name}.buffer.capacity" for stage in line.stages[:-1]]
    choices = [c for c in itertools.product(range(1, TOTAL), repeat=3) if sum(c) <= TOTAL]
    sized = (buffer_env.load_line(line, dict(zip(keys, c, strict=True))) for c in choices)
    best = max(exact_solver.solve(each).gain for each in sized)
    found = buffer_lab.size(line, TOTAL)
    figures = f"{found.tried} of {len(choices)} choices tried"
    loss = 100 * (1 - exact_solver.solve(found.line).gain / best)
    return Result("`size --total` below the best choice, %", figures, loss, "<=", 0.1)


def _coverage() -> Result:
    """Of 200 right intervals, fewer than 184 cover one time in 40."""
    rule = agents.get_policy("three-stage", "threshold:3,3,3")
    exact = agents.score("three-stage", rule).gain
    scores = [
        agents.simulated_score("three-stage", rule, periods=2000, seed=s) for s in range(SEEDS)
    ]
    covered = sum(abs(score.gain - exact) <= score.half_width for score in scores)
    return Result(f"95% intervals that cover, of {SEEDS}", "`three-stage`", covered, ">=", 184)
