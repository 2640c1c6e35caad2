"""The command `advise`: what to do in one state."""

from dataclasses import asdict

from buffer_env import Layout
from buffer_lab.cli import options as o
from buffer_lab.cli import states as s
from buffer_lab.cli.terminal import say, show_json, show_table, tell
from buffer_lab.studies import advice
from buffer_lab.text import amount, counted, printable
from exact_solver.model import check_size


def advise(
    line_name: o.LineName = "paper",
    states: s.States = None,
    levels: s.Levels = None,
    upstream: s.Upstream = None,
    downstream: s.Downstream = None,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Say which machines to maintain now, and what other choices would cost.

    Give every machine's condition (1, 2, ..., D, PM, or with crews CM) and every buffer's level.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    check_size(line)
    state = s.read_whole_state(Layout(line), states, upstream, downstream, levels)
    solution = o.solve_showing_progress(line)
    found = advice.advise(solution, state)
    if not found.proven:
        tell(
            "Warning: the long-run gain from this state is not that from new machines and empty "
            "buffers, for which the line is solved. This action may not be the best."
        )
    if as_json:
        show_json(asdict(found))
        return
    say(f"{printable(found.state)}\n\nBest: action {found.action}. Each machine by its condition:")
    for part in found.description.split(" | "):
        say(f"  {printable(part)}")
    if orders := _orders(found):
        say("\n".join(["", *map(printable, orders)]))
    if found.alternatives:
        rows = [(own.description, amount(own.loss, solution.gain)) for own in found.alternatives]
        show_table(["next best", "loses once"], rows, title="Other choices, if taken just now")


def _orders(found: advice.Advice) -> list[str]:
    """Where the crews go, who waits and what pauses."""
    orders = []
    for number, job in enumerate(found.jobs if found.free_crews is not None else (), start=1):
        work = f"{job.kind} at {job.group}"
        which = f", on a machine in condition {job.condition}" * (job.kind == "PM")
        orders.append(
            f"Crew {number} " + (f"starts {work}{which}." if job.starts else f"stays on {work}.")
        )
    if found.free_crews:
        orders.append(f"Left free: {counted(found.free_crews, 'crew')}.")
    orders += [
        f"Waiting for a crew: {counted(count, 'failed machine')} at {name}."
        for name, count in found.waiting.items()
    ]
    return orders + [f"Pause {stage} for this period." for stage in found.paused]
