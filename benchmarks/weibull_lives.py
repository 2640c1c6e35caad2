"""One machine with a Weibull life, against the renewal formula summed period by period."""

import math
import time
from collections.abc import Iterator

import numpy as np
from results import Result

import agents
import buffer_env
from exact_solver.hidden.renewal import age_curve, check_phases

LINES = 100
SEED = 2026
PM = 1000


def weibull_lives() -> Iterator[Result]:
    rng = np.random.default_rng(SEED)
    agents.plan("pump")  # Imports and compiles.
    answers, simulated = [], []
    for _ in range(LINES):
        shape, life, dearness = np.exp(rng.uniform(np.log([0.5, 30, 2]), np.log([8, 1e5, 1000])))
        tenths = int(rng.integers(3, 11))
        started = time.process_time()
        line = machine(shape, round(life), tenths, dearness)
        plan = agents.plan(line)
        seconds = time.process_time() - started

        costs = renewal_costs(shape, round(life) * 10 / tenths, dearness)
        age = plan.policy.timers[0, 0] * 10 / tenths
        chosen = costs[round(min(age, len(costs) - 1))]
        errors = np.array([-plan.gain, -plan.upper, chosen]) / costs.min() - 1
        answers.append([*100 * abs(errors), seconds])
        try:
            check_phases(line)
        except buffer_env.InputError:
            continue
        simulated.append(100 * abs(age_curve(line, "pump", phases=True).best[1] / plan.gain - 1))

    names = "error of the gain, %", "error of the bound, %", "loss of the age, %", "CPU seconds"
    for name, values, target in zip(names, np.transpose(answers), (1, 1, 1, 20), strict=True):
        figures = f"median {np.median(values):.2g}"
        yield Result(f"{LINES} Weibull lives, worst {name}", figures, values.max(), "<=", target)
    figures = f"{LINES - len(simulated)} refused"
    yield Result("their phases, worst error of the gain, %", figures, max(simulated), "<=", 1)


def machine(shape: float, life: int, tenths: int, dearness: float) -> buffer_env.Line:
    """`pump` with this mean life at load 1, at a load of so many tenths."""
    keys = {
        "wear": {"mtbf": f"{life}h", "shape": shape},
        "nominal_rate": 10,
        "max_rate": tenths,
        "corrective": {"job_cost": round(PM * dearness, 6)},
    }
    return buffer_env.load_line("pump", {"pump": keys})


def renewal_costs(shape: float, mean: float, dearness: float) -> np.ndarray:
    """The cost of a period for PM after 0, 1, ... periods, and last for no PM."""
    scale = mean / math.gamma(1 + 1 / shape)
    survival = np.exp(-(((np.arange(round(10 * mean)) + 0.5) / scale) ** shape))
    survival[0] = 1
    by_age = (survival + dearness * (1 - survival)) / (survival.cumsum() - survival + 1)
    return PM * np.append(by_age, dearness / (mean + 1))
