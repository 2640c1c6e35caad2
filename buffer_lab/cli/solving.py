"""The command `solve`: the best policy and its worth."""

import time
from pathlib import Path
from typing import Annotated, Any

from typer import Exit

from agents import PlanningInterrupted
from buffer_env import InputError, save_policy
from buffer_env.errors import check_choice
from buffer_lab.cli.outputs import POLICY, unused_name
from buffer_lab.cli.scores import Rows, bound_rows, gain_rows, limit_rows, size_of
from buffer_lab.cli.shared import A_TOTAL, ANSWER, Given, option, taking
from buffer_lab.cli.terminal import show, tell
from buffer_lab.notes import units_of
from buffer_lab.studies.budgets import remarks
from buffer_lab.studies.ranges import ranges
from buffer_lab.studies.rule_cards import Card, card_of
from buffer_lab.text import amount, change, counted, criterion, facts, rate
from exact_solver import Plan
from exact_solver.criteria import Limit
from exact_solver.methods import METHODS


@taking(*ANSWER, *A_TOTAL, "limits", "effort", "seed", "force")
def solve(
    given: Given,
    out: Annotated[Path | None, option("--out POLICY", "Save the policy, as in best.npz.")] = None,
    method: Annotated[
        str,
        option(
            "--method NAME",
            f"As a cross-check: {METHODS[1]}, paper, or plan for the methods of large lines.",
        ),
    ] = METHODS[0],
    certain: Annotated[bool, option("--certain", "Give a fitted line no ranges.")] = False,
) -> None:
    """Find the optimal policy and g*, its average revenue after costs.

    On a large line, or one with hidden conditions, find a good policy, its gain with an interval,
    and a proven bound. With --discount or --horizon, find the best total from new machines and
    empty buffers. With --limit, find the best policy within it, and what a higher one would earn.
    """
    line = given.check({POLICY: out})
    check_choice("method", method, [*METHODS, "plan"])
    started = time.perf_counter()
    interrupted = False
    card = Card([], {})
    plan = None
    if given.limit:
        policy, rows, data, card = _best_within(given, given.limit, method)
    elif given.discount is not None or given.horizon is not None:
        policy, rows, data = _best_total(given, method)
    else:
        try:
            plan = given.plan("auto" if method == METHODS[0] else method, given.seed)
        except PlanningInterrupted as interruption:
            plan = interruption.plan
            interrupted = True
            out = out or unused_name("plan-interrupted")
            tell("Interrupted. This is the best policy and bound so far.")
        policy, rows, data = plan.policy, _rows(plan), plan.to_dict()
        card = _wall_card(plan)
    seconds = time.perf_counter() - started
    if out:
        save_policy(policy, out)
        tell(f"Wrote {out}.")
    if not given.as_json:  # First, since the ranges may take long.
        work = [counted(data["iterations"], "iteration")] if "iterations" in data else []
        rows.append(("method", ", ".join([data["method"], *work, f"{seconds:.2f} s"])))
        show([facts([("line", f"{line.name} ({size_of(line)})"), *rows]), *card.text])
    with given.running("Scoring lines drawn from the fit (--certain skips this)") as runner:
        doubt = ranges(line, plan, runner) if plan and not (certain or interrupted) else None
    run = {"states": line.states, "seconds": seconds, "units": units_of(line)}
    data |= {"policy": policy.name} | card.data | ({"ranges": doubt.to_dict()} if doubt else {})
    given.answer(data | run, ["", *doubt.text(line)] if doubt else [])
    if interrupted:
        raise Exit(130)


def _best_total(given: Given, method: str) -> tuple[Any, Rows, dict[str, Any]]:
    """The policy, and its value for people and as data."""
    if method == "plan":
        raise InputError("A plan is for the long-run average. Leave out --discount and --horizon.")
    best = given.best(method)
    asked: dict[str, Any] = {"discount": given.discount, "horizon": given.horizon}
    data = {key: getattr(best, key) for key in ("value", "lower", "upper", "iterations")} | asked
    data["method"] = "backward-induction" if given.horizon else method
    value = f"{amount(best.value, best.value, 6)} {criterion(**asked)}"
    return best.policy, [("value", value), _between(best.lower, best.upper)], data


def _best_within(given: Given, limit: Limit, method: str) -> tuple[Any, Rows, dict[str, Any], Card]:
    """As `_best_total`, with what is said of the policy."""
    if method == "plan":
        raise InputError("A limit needs exact results. Leave out --method plan.")
    best = given.best(method)
    rows = [
        ("gain", rate(best.gain, best.line, best.gain, 6)),
        _between(best.lower, best.upper),
        *limit_rows(limit, best.cost),
    ]
    data = {key: getattr(best, key) for key in ("gain", "lower", "upper", "cost", "price")}
    data |= limit.to_dict() | {"half_width": 0.0, "scores": "exact", "settled": True}
    mixture = {"mixture": best.mixture and best.mixture._asdict()}
    return best.policy, rows, data | {"method": method}, Card([*remarks(limit, best)], mixture)


def _rows(plan: Plan) -> Rows:
    if plan.lower is not None:
        gain = rate(plan.gain, plan.line, plan.gain, 6)
        return [("g*", gain), _between(plan.lower, plan.upper)]
    exact = [("gain", f"{rate(plan.gain, plan.line, plan.gain)} (exact)")]
    rows = (gain_rows(plan, plan.gain) if plan.estimate else exact) + bound_rows(plan, plan.upper)
    return [*rows, ("proved by", plan.bound.describe()), ("policy", plan.policy.name)]


def _wall_card(plan: Plan) -> Card:
    """A table over beliefs is no use on a wall, so the best rule comes with it."""
    if not (plan.line.hidden and plan.rule and (loss := plan.rule_loss)):
        return card_of(plan.policy)
    card = card_of(plan.rule)
    against = change(-loss.mean, loss.half_width, plan.gain)
    heading = f"A rule for the wall ({plan.rule.name}) earns {against} against this plan."
    data = {"rule_loss": loss.mean, "rule_loss_half_width": loss.half_width}
    return Card([heading, *card.text], card.data | data)


def _between(lower: float, upper: float) -> tuple[str, str]:
    scale = max(lower, -upper, 0)  # Bounds around 0 get no further decimals.
    return "proven bounds", f"{amount(lower, scale, 9)} to {amount(upper, scale, 9)}"
