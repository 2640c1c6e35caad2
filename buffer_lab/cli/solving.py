"""The command `solve`: the best policy and its worth."""

import time
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from agents import PlanningInterrupted
from buffer_env import InputError, Line, save_policy
from buffer_env.errors import check_choice
from buffer_lab.cli import options as o
from buffer_lab.cli.answers import plan_showing_progress, solve_showing_progress
from buffer_lab.cli.outputs import POLICY, check_outputs, unused_name
from buffer_lab.cli.scores import bound_rows, show_rule, warn_of_drift
from buffer_lab.cli.terminal import show_json, show_table, tell
from buffer_lab.notes import units_of
from buffer_lab.studies.rule_cards import card_of
from buffer_lab.text import amount, counted, criterion, rate
from exact_solver import Plan
from exact_solver.bounding import check_effort
from exact_solver.methods import METHODS
from exact_solver.model import is_solvable
from exact_solver.solution import Solution, ValueSolution


def solve(
    line_name: o.LineName = "paper",
    out: Annotated[
        Path | None, Option(metavar="POLICY", help="Save the policy, as in best.npz.")
    ] = None,
    discount: o.Discount = None,
    horizon: o.Horizon = None,
    method: Annotated[
        str,
        Option(
            metavar="NAME",
            help=f"As a cross-check: {METHODS[1]}, paper, or plan for the methods of large lines.",
        ),
    ] = METHODS[0],
    effort: o.Effort = 1,
    seed: o.Seed = 0,
    force: o.Force = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Find the optimal policy and g*, its average revenue after costs.

    On a large line, or one with hidden conditions, find a good policy, its gain with an interval,
    and a proven bound. With --discount or --horizon, find the best total from new machines and
    empty buffers.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs({POLICY: out}, line, force=force, store=store)
    check_choice("method", method, [*METHODS, "plan"])
    check_effort(effort)
    total = criterion(discount, horizon)
    if method == "plan" and total:
        raise InputError("A plan is for the long-run average. Leave out --discount and --horizon.")
    started = time.perf_counter()
    interrupted = False
    if method == "plan" or (method == METHODS[0] and not total and not is_solvable(line)):
        try:
            answer = plan_showing_progress(
                line, store, effort, seed, "plan" if method == "plan" else "auto"
            )
        except PlanningInterrupted as interruption:
            answer = interruption.plan
            interrupted = True
            out = out or unused_name("plan-interrupted")
            tell("Interrupted. This is the best policy and bound so far.")
    else:
        answer = solve_showing_progress(line, method, discount, horizon)
    seconds = time.perf_counter() - started
    if out:
        save_policy(answer.policy, out)
    if isinstance(answer, Plan):
        _show_plan(line, answer, seconds, as_json)
    else:
        method = "backward-induction" if horizon else method
        _show_solution(answer, (discount, horizon), method, seconds, as_json)
    if out:
        tell(f"Wrote {out}.")
    if interrupted:
        raise Exit(130)


def _show_solution(
    solution: Solution | ValueSolution,
    asked: tuple[float | None, int | None],
    method: str,
    seconds: float,
    as_json: bool,
) -> None:
    line = solution.line
    if isinstance(solution, Solution):
        worth = solution.gain
        found = {"gain": worth, "half_width": solution.half_width, "scores": solution.scores}
        headline = "g*", rate(worth, line.period, worth, 6)
    else:
        worth = solution.value
        found = {"value": worth, "discount": asked[0], "horizon": asked[1]}
        headline = "value", f"{amount(worth, worth, 6)} {criterion(*asked)}"
    if as_json:
        proof = {key: getattr(solution, key) for key in ("lower", "upper", "iterations")}
        show_json(found | proof | _of_the_run(line, seconds, method))
        return
    low, high = (amount(bound, worth, 9) for bound in (solution.lower, solution.upper))
    rows = [
        ("line", f"{line.name} ({counted(line.states, 'state')})"),
        headline,
        ("proven bounds", f"{low} to {high}"),
        ("method", f"{method}, {counted(solution.iterations, 'iteration')}, {seconds:.2f} s"),
    ]
    show_table(["", ""], rows, left=2)


def _show_plan(line: Line, plan: Plan, seconds: float, as_json: bool) -> None:
    card = card_of(plan.policy)
    if as_json:
        policy = {"policy": plan.policy.name} | (card.to_dict() if card else {})
        show_json(plan.to_dict() | policy | _of_the_run(line, seconds, "plan"))
    else:
        size = "hidden conditions" if line.hidden else counted(line.states, "state")
        gain = rate(plan.gain, line.period, plan.gain, half_width=plan.half_width)
        rows = [
            ("line", f"{line.name} ({size})"),
            ("simulated gain", f"{gain} (95% interval)"),
            *bound_rows(line, plan.gain, plan.upper, plan.bound),
            ("policy", f"{plan.policy.name}, after {seconds:.1f} s"),
        ]
        show_table(["", ""], rows, left=2)
        if card:
            show_rule(card)
    if plan.estimate and not plan.estimate.settled:
        warn_of_drift([plan.policy.name])


def _of_the_run(line: Line, seconds: float, method: str) -> dict[str, object]:
    return {"states": line.states, "seconds": seconds, "method": method, "units": units_of(line)}
