"""The command `simulate`: one run of a policy."""

from pathlib import Path
from typing import Annotated

import buffer_env
from buffer_env.dynamics.packing import REWARD_PARTS
from buffer_env.policies import Schedule
from buffer_env.simulation.trajectory import writing_run
from buffer_lab.cli.outputs import LOG, TABLE
from buffer_lab.cli.shared import (
    A_MODEL,
    A_STATE,
    ANSWER,
    Given,
    option,
    taking,
)
from buffer_lab.cli.terminal import progress, show_json, show_table, tell
from buffer_lab.text import amount, counted, rate

_PERIODS = 100_000


@taking(*ANSWER, *A_STATE, *A_MODEL, "policy_name", "seed", "force")
def simulate(
    given: Given,
    periods: Annotated[
        int | None,
        option("--periods N", f"How long to run. Default: {_PERIODS:,}, or a policy's horizon."),
    ] = None,
    out: Annotated[Path | None, option("--out CSV", "Write a row for each period.")] = None,
    log: Annotated[
        Path | None, option("--log CSV", "Write a log of inspections, as fit reads it.")
    ] = None,
) -> None:
    """Run a policy, by default the best, and give its mean reward with a 95% interval.

    It starts with new machines and empty buffers, unless you give another state.
    """
    line = given.check({TABLE: out, LOG: log})
    start = given.start()
    policy = given.policy()
    if periods is None:
        periods = policy.horizon if isinstance(policy, Schedule) else _PERIODS
    with progress("Simulating") as show, writing_run(out, log) as write:
        run = buffer_env.simulate(
            line,
            policy,
            periods,
            given.seed,
            start=start,
            keep_trajectory=False,
            on_piece=write if out or log else None,
            progress=lambda done: show(f"{done:,} periods", done / periods),
        )
    if given.as_json:
        show_json({key: value for key, value in vars(run).items() if key != "trajectory"})
    else:
        scale = max(run.revenue, abs(run.mean_reward))
        margin = "" if run.half_width is None else f" +/- {amount(run.half_width, scale, 3)} (95%)"
        mean, unit = rate(run.mean_reward, line.period, scale, 3).split(" ", 1)
        rows = [
            ("simulated", f"{counted(periods, 'period')} of {line.name} under {policy.name}"),
            ("mean reward", f"{mean}{margin} {unit}"),
            *((part, amount(getattr(run, part), scale, 3)) for part in REWARD_PARTS),
            ("items", rate(run.throughput, line.period, 10, 3)),
        ]
        if run.doubt:
            rows.insert(2, ("no interval", f"the run is too short: {run.doubt}"))
        if isinstance(policy, Schedule):
            rows.append(("total reward", amount(run.mean_reward * periods, scale, 3)))
        show_table(["", ""], rows, left=2)
    for path in filter(None, (out, log)):
        tell(f"Wrote {path}.")
