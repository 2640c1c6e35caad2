"""The command `advise`: what to do in one state."""

from dataclasses import asdict

from buffer_env import Layout, Line
from buffer_lab.cli import histories as h
from buffer_lab.cli import states as s
from buffer_lab.cli.shared import (
    A_STATE,
    ANSWER,
    Given,
    taking,
)
from buffer_lab.cli.terminal import say, show_json, show_table, tell
from buffer_lab.studies import advice
from buffer_lab.text import amount, counted, give_or_take, printable, running_time


@taking(*ANSWER, *A_STATE, "effort")
def advise(
    given: Given,
    ages: h.Ages = None,
    meters: h.Meters = None,
    readings: h.Readings = None,
    last_jobs: h.LastJobs = None,
) -> None:
    """Say which machines to maintain or inspect now.

    Give every buffer's level, and every known machine's condition (1, 2, ..., D, PM, or with crews
    CM). Of a hidden machine give its --meter or --age and any --reading, and in --state write ? if
    it runs.
    """
    line = given.line
    layout = Layout(line)
    state = s.read_whole_state(layout, given.states, given.upstream, given.downstream, given.levels)
    histories = h.read_histories(layout, state, ages, meters, readings, last_jobs)
    plan = given.plan()
    found = advice.advise(plan, state, histories)
    scale = plan.gain
    heading = "Best" if plan.optimum else "The plan"
    if not plan.optimum:
        tell(
            f"The plan earns {give_or_take(plan.gain, plan.half_width, scale)} ({plan.scores}), "
            f"and no policy earns more than {amount(plan.upper, scale)}."
        )
    if given.as_json:
        show_json(asdict(found))
        return
    say(
        f"{printable(found.state)}\n\n{heading}: action {found.action}. Each machine by its "
        "condition:"
    )
    for part in found.description.split(" | "):
        say(f"  {printable(part)}")
    if orders := _orders(found):
        say("\n".join(["", *map(printable, orders)]))
    if found.machines:
        rows = [_watched(line, machine, found.free_crews) for machine in found.machines]
        show_table(
            ["machine", "now", "look again", "chance of each grade"], rows, 4, "Hidden machines"
        )
        say("Times are on the clock, and hold if no machine fails, changes grade or pauses.")
    if found.alternatives:
        rows = [[other.description, amount(other.loss, scale)] for other in found.alternatives]
        show_table(["next best", "loses once"], rows, title="Other choices, if taken just now")


def _watched(line: Line, machine: advice.Watch, free_crews: int | None) -> list[str]:
    group = line.groups[machine.group]
    if machine.advice != "run on":
        again = "with the reading" if machine.advice == "inspect" else "after the job"
    elif machine.periods == 0:
        again = f"due, and waits for {'a crew' if free_crews == 0 else 'the other work'}"
    elif group.sensor:
        again = "at the next reading"
    elif machine.periods is None:
        again = "when it fails"
    else:
        purpose = "for PM" if machine.then == "PM" else "to inspect"
        again = f"in {running_time(machine.periods, line.period)}, {purpose}"
    belief = "no grades" if group.phases else " ".join(f"{chance:.0%}" for chance in machine.belief)
    return [
        machine.group + f" {machine.number}" * (group.machines > 1),
        machine.advice,
        again,
        belief,
    ]


def _orders(found: advice.Advice) -> list[str]:
    """Where the crews go, who waits and what pauses."""
    orders = []
    for number, job in enumerate(found.jobs if found.free_crews is not None else (), start=1):
        work = f"{job.kind} at {job.group}"
        which = f", on a machine in condition {job.condition}" * (job.condition.isdigit())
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
