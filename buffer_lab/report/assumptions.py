"""What a report's figures rest on, in sentences: the model, the line's numbers, and the methods."""

import numpy as np

from buffer_env import Line
from buffer_env.line import Group
from buffer_env.line.reading import is_shipped
from buffer_lab.report.findings import Findings
from buffer_lab.text import joined, run_length, running_time


def assumptions(found: Findings) -> dict[str, list[str]]:
    """Sentences under each of three headings."""
    line = found.line
    return {
        "The model": _of_the_model(line),
        "The machines": [
            _origin(line),
            *(_of_a_group(line, *pair) for pair in line.groups.items()),
        ],
        "Where each figure came from": _of_the_methods(found),
    }


def sudden_share(group: Group) -> float:
    """Of the failures with no PM at load 1, those that come before the last working condition."""
    working = np.array(group.wear_loaded)[:-1]
    visits = np.linalg.inv(np.eye(len(working)) - (1 - 1e-12) * working[:, :-1])[0]
    return float(visits[:-1] @ working[:-1, -1])


def _of_the_model(line: Line) -> list[str]:
    hidden = [name for name, group in line.groups.items() if group.hidden]
    sight = "Every machine's condition is known, at no cost, in every period."
    if hidden:
        sight = (
            f"The wear of {joined(hidden)} is known only from readings, if any. Failures show at "
            "once."
        )
    sales = "all that is made is sold"
    if line.demand:
        fate = "wait, or are lost once the backlog is full" if line.backlog else "are lost"
        sales = f"only what is ordered is sold. Orders that cannot be met at once {fate}"
    weeks = "Every week is alike, with no holidays. Outside the hours for jobs, a job stands still."
    return [
        sight,
        *[weeks] * bool(line.calendar),
        "Machines fail independently, and a job ends with the same chance in each of its periods.",
        f"Material never runs out, and {sales}.",
        "The gain is the long-run average. Building space, and the crews' wages, are not charged.",
    ]


def _origin(line: Line) -> str:
    files = [path.name for path in line.sources if not is_shipped(path)]
    named = [f"the built-in line '{path.stem}'" for path in line.sources if is_shipped(path)]
    source = joined(files + named) if line.sources else "the program that made this page"
    is_fitted = any(group.doubt for group in line.groups.values())
    certain = "But for the ranges of the fit, they count" if is_fitted else "They count"
    return f"The numbers are from {source}, with any changes asked for. {certain} as certain."


def _of_a_group(line: Line, name: str, group: Group) -> str:
    if group.life > 1e11:
        return f"{name}: a machine may run for ever without failing."
    life = f"{name}: a mean life of {running_time(group.life, line)} at full load, with no PM"
    if group.wear and (phases := group.phases):
        return (
            f"{life}. It is a Weibull life of shape {group.wear.shape:.3g}, for which "
            f"{phases.count} hidden phases stand to within {phases.error:.2%} in simulations, and "
            "in a bound on machines that work together."
        )
    if group.grades == 1:
        return f"{life}. Its failures give no warning."
    if group.wear:
        return (
            f"{life}. {group.wear.sudden:.0%} of its failures are sudden: they strike before the "
            "last condition has worn through."
        )
    return (
        f"{life}. {sudden_share(group):.0%} of its failures are sudden: they skip the last "
        "condition."
    )


def _of_the_methods(found: Findings) -> list[str]:
    plan = found.plan
    if plan.optimum:
        simulated = ["the simulated run", *["PM by the calendar"] * bool(found.by_calendar)]
        simulated += ["the buffer sizes"] * bool(found.sizing and found.sizing.rule)
        return [f"Every figure is computed exactly, but for {joined(simulated)}."]
    return [
        f"The gain is simulated, from {run_length(plan)}, on random numbers that had no part in "
        "choosing the policy."
        if plan.estimate
        else "The gain is computed exactly.",
        f"The bound is proven, by {plan.bound.describe()}. ± gives a 95% interval.",
        "Money, shares of time and what the policy does are from a simulation of their own.",
        "Each number of crews and each kind of monitoring has a plan of its own. Buffer sizes are "
        "compared under the best simple rule, and improvements under today's plan.",
    ]
