"""The command `simulate`: one run of a policy."""

from pathlib import Path
from typing import Annotated

from typer import Option

import buffer_env
from buffer_env.dynamics.packing import REWARD_PARTS
from buffer_env.policies import Schedule
from buffer_env.simulation.trajectory import writing_run
from buffer_lab.cli import options as o
from buffer_lab.cli import states as s
from buffer_lab.cli.answers import read_policy
from buffer_lab.cli.outputs import LOG, TABLE, check_outputs
from buffer_lab.cli.terminal import progress, show_json, show_table, tell
from buffer_lab.text import amount, counted, rate

_PERIODS = 100_000


def simulate(
    line_name: o.LineName = "paper",
    policy_name: o.PolicyName = None,
    periods: Annotated[
        int | None,
        Option(metavar="N", help=f"How long to run. Default: {_PERIODS:,}, or a policy's horizon."),
    ] = None,
    seed: o.Seed = 0,
    out: Annotated[Path | None, Option(metavar="CSV", help="Write a row for each period.")] = None,
    log: Annotated[
        Path | None, Option(metavar="CSV", help="Write a log of inspections, as fit reads it.")
    ] = None,
    states: s.States = None,
    levels: s.Levels = None,
    upstream: s.Upstream = None,
    downstream: s.Downstream = None,
    trust_pickle: o.TrustPickle = False,
    observe: o.Observe = None,
    mask: o.Mask = None,
    force: o.Force = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Run a policy, by default the best, and give its mean reward with a 95% interval.

    It starts with new machines and empty buffers, unless you give another state.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs({TABLE: out, LOG: log}, line, policy_name, force=force, store=store)
    start = s.read_start(line, states, upstream, downstream, levels)
    policy = read_policy(line, policy_name, trust_pickle, store, observe=observe, mask=mask)
    if periods is None:
        periods = policy.horizon if isinstance(policy, Schedule) else _PERIODS
    with progress("Simulating") as show, writing_run(out, log) as write:
        run = buffer_env.simulate(
            line,
            policy,
            periods,
            seed,
            start=start,
            keep_trajectory=False,
            on_piece=write if out or log else None,
            progress=lambda done: show(f"{done:,} periods", done / periods),
        )
    if as_json:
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
        if isinstance(policy, Schedule):
            rows.append(("total reward", amount(run.mean_reward * periods, scale, 3)))
        show_table(["", ""], rows, left=2)
    for path in filter(None, (out, log)):
        tell(f"Wrote {path}.")
