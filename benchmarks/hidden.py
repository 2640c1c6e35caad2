"""Hidden conditions: how near the gain and the bound come, and what they take."""

from collections.abc import Iterator

from measuring import called
from releases import in_turns, worker
from results import MIB, Result, ratio

# The gains of a first trial's policies on `paper`. Each is good to 0.3.
TRIAL = (
    ("never", 124.7),
    ({"cost": 10}, 176.5),
    ({"cost": 5, "misgrading": 0.1}, 182.4),
    ({"cost": 0, "misgrading": 0.2}, 193.1),
)
PUMP_COST = 3.4547  # By the renewal formula, for PM after PUMP_AGE hours.
PUMP_AGE = 492


def hidden() -> Iterator[Result]:
    for name in "inspected", "pump":
        peak = called("plans.peak_of_solving", name) / MIB
        yield Result(f"`solve` on `{name}`, peak MiB", "", peak, "<=", 1024)
    yield from _speed()
    yield from called("hidden.qualities")


def _speed() -> Iterator[Result]:
    with worker() as today:
        works = "solving quad", "plans.solving_hidden inspected", "plans.solving_hidden pump"
        quad, inspected, pump = in_turns(3, *((today, work) for work in works))
        yield ratio("`solve`, `inspected` / `quad`", inspected, quad, "<=", 30)
        yield ratio("`solve`, `pump` / `quad`", pump, quad, "<=", 10)
        for name, work, target in ("step", "stepping", 2), ("vector step", "stepping_many", 3):
            paper = f"{work} BufferLine-v0"
            times = in_turns(11, (today, f"{paper} inspected"), (today, paper))
            yield ratio(f"a {name}, `inspected` / `paper`", *times, "<=", target)


def qualities() -> list[Result]:
    from plans import inspected_by

    import agents
    import exact_solver

    def slack(name: str, plan: exact_solver.Plan, target: float) -> Result:
        figures = f"{plan.gain:.5g} ± {plan.half_width:.2g}, bound {plan.upper:.5g}"
        excess = 100 * (plan.upper - plan.gain) / abs(plan.gain)
        return Result(f"{name}: bound above the gain, %", figures, excess, "<=", target)

    results = []
    for inspection, trial in TRIAL:
        name = f"`paper`, inspection {inspection}"
        plan = exact_solver.solve(inspected_by("paper", inspection))
        results += [Result(f"{name}: gain", "", plan.gain, ">=", trial), slack(name, plan, 2)]
    results.append(slack("`plant`, never", exact_solver.solve(inspected_by("plant", "never")), 3))
    pump = exact_solver.solve("pump")
    age = agents.rules.best_age("pump").times["pump"].pm_age
    for name, found, right, target in ("cost", -pump.gain, PUMP_COST, 1), ("age", age, PUMP_AGE, 5):
        error = 100 * abs(found / right - 1)
        figures = f"{found:.5g} / {right}"
        results.append(Result(f"`pump`: error of the {name}, %", figures, error, "<=", target))
    return [*results, slack("`pump`", pump, 1)]
