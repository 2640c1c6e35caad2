"""The command `advise`: what to do in one state, given what is known of hidden machines."""

import re
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated, Any

import numpy as np

from agents.rules.timed import read_running_time
from agents.scoring import exact_table
from buffer_env import InputError, Layout, Line
from buffer_env.arrays import Ints
from buffer_env.policies import Policy
from buffer_lab.cli.options import pairs, read_whole_state
from buffer_lab.cli.shared import A_STATE, ANSWER, Given, Texts, option, taking
from buffer_lab.cli.terminal import tell
from buffer_lab.studies import advice
from buffer_lab.studies.watching import History, Watch
from buffer_lab.text import Table, Text, amount, counted, give_or_take, printable, running_time

_PANEL = "Hidden conditions"
_JOBS = {"pm": "preventive", "repair": "corrective"}

_AGE = "Each machine's time at full load since its last job: press=300h,40h, or periods."
_METER = "In place of --age: the time switched on, as an hour meter shows it. So too in --reading."
_READING = "Each machine's last reading since that job, and its age, as in press=2@16h,none."
_LAST_JOB = "pm or repair for each machine, where the two restore it differently."

Ages = Annotated[Texts, option("--age NAME=TIMES", f"{_AGE} Repeatable.", _PANEL)]
Meters = Annotated[Texts, option("--meter NAME=TIMES", f"{_METER} Repeatable.", _PANEL)]
Readings = Annotated[Texts, option("--reading NAME=GRADE@AGE", f"{_READING} Repeatable.", _PANEL)]
LastJobs = Annotated[Texts, option("--last-job NAME=JOBS", f"{_LAST_JOB} Repeatable.", _PANEL)]


@taking(*ANSWER, *A_STATE, "policy_name", "limits", "effort")
def advise(
    given: Given,
    ages: Ages = None,
    meters: Meters = None,
    readings: Readings = None,
    last_jobs: LastJobs = None,
) -> None:
    """Say which machines to maintain or inspect now.

    Give every buffer's level, and every known machine's condition (1, 2, ..., D, PM, or with crews
    CM). Of a hidden machine give its --meter or --age and any --reading, and in --state write ? if
    it runs. With --policy or --limit, the advice is that policy's, and may be to draw lots.

    With a calendar, give the time --at, to learn what to start now and what to leave for later.
    With several demand rates, give the present --demand.
    """
    line = given.line
    layout = Layout(line)
    state = read_whole_state(layout, given.conditions(), given.levels, given.when())
    histories = _histories(layout, state, ages, meters, readings, last_jobs)
    if given.limit or given.policy_name not in (None, "plan"):
        _advise_by_table(given, state)
        return
    plan = given.plan()
    found = advice.advise(plan, state, histories)
    scale = plan.gain
    heading = "Best" if plan.optimum else "The plan"
    if not plan.optimum:
        tell(
            f"The plan earns {give_or_take(plan.gain, plan.half_width, scale)} ({plan.scores}), "
            f"and no policy earns more than {amount(plan.upper, scale)}."
        )
    now = layout.exogenous.split(layout.locate(state))[0]
    text: Text = [printable(found.state), *_described(heading, found, line, now)]
    data = asdict(found)
    if line.timetable.periods > 1 and not line.hidden:
        data["later"], said = _later(plan.policy, state)
        text += said
    if rows := [_watched(line, machine, found.free_crews, now) for machine in found.machines]:
        header = ["machine", "now", "look again", "chance of each grade"]
        text.append(Table(header, rows, 4, "Hidden machines"))
        text += [
            "Times are on the clock, and hold if no machine fails, changes grade or pauses"
            f"{', and demand stays as it is' * bool(line.demand)}."
        ]
    if rows := [[other.description, amount(other.loss, scale)] for other in found.alternatives]:
        text.append(Table(["next best", "loses once"], rows, 1, "Other choices, if taken just now"))
    given.answer(data, text)


def _advise_by_table(given: Given, state: Ints) -> None:
    """The JSON is that of the likeliest action, and its `draws` has them all."""
    if given.limit and given.policy_name:
        raise InputError("--limit asks for the best policy within it. Leave out it or --policy.")
    if not (table := exact_table(given.policy(), given.line)):
        raise InputError("Advice by --policy needs a table of all states. Leave out --policy.")
    draws = advice.by_table(table, state)
    likeliest = draws[0][1]
    text: Text = [printable(likeliest.state)]
    if len(draws) > 1:
        text.append("Draw lots for one of these, afresh in each period that has this state.")
    now = table.layout.exogenous.split(table.layout.locate(state))[0]
    for chance, found in draws:
        heading = f"Chance {100 * chance:.6g}%" if draws[1:] else "The policy"
        text += _described(heading, found, given.line, now)
    data = [asdict(found) | {"chance": chance} for chance, found in draws]
    given.answer(data[0] | {"draws": data}, text)


def _described(heading: str, found: advice.Advice, line: Line, now: int) -> list[str]:
    action = [f"{heading}: action {found.action}. Each machine by its condition:"]
    action += [f"  {part}" for part in found.description.split(" | ")]
    orders = _orders(found)
    if wait := int(np.roll(line.timetable.jobs, -now).argmax()):
        orders = [f"No job can start or go on until {line.timetable.label(now + wait)}."]
    orders += [f"Pause {stage} for this period." for stage in found.paused]
    return ["\n".join(map(printable, lines)) for lines in (action, orders) if lines]


def _later(policy: Policy, state: Ints) -> tuple[list[dict[str, Any]], Text]:
    """The jobs that are left for later, as data and for people."""
    line = policy.line
    jobs = list(advice.later_jobs(policy, state))
    cycle = "week" if line.timetable.is_weekly else "day"
    same = f"no condition changes{' and demand stays as it is' * bool(line.demand)}"
    if not jobs:
        return [], [f"Nothing more is due within a {cycle}, if {same}."]
    rows = [[job.at, running_time(job.periods, line), _work(job)] for job in jobs]
    title = f"Leave for later, if {same}. Jobs are taken to last their mean time."
    return list(map(asdict, jobs)), [Table(["at", "in", "start"], rows, 3, title)]


def _work(job: advice.Job) -> str:
    which = f", on a machine in condition {job.condition}" * job.condition.isdigit()
    return f"{job.kind} at {job.group}{which}"


def _watched(line: Line, machine: Watch, free_crews: int | None, now: int) -> list[str]:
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
        at = f" ({line.timetable.label(now + machine.periods)})" * bool(line.calendar)
        again = f"in {running_time(machine.periods, line)}{at}, {purpose}"
    belief = "no grades" if group.phases else " ".join(f"{chance:.0%}" for chance in machine.belief)
    name = machine.group + f" {machine.number}" * (group.machines > 1)
    return [name, machine.advice, again, belief]


def _orders(found: advice.Advice) -> list[str]:
    """Where the crews go, and who waits."""
    orders = []
    for number, job in enumerate(found.jobs if found.free_crews is not None else (), start=1):
        orders.append(f"Crew {number} {'starts' if job.starts else 'stays on'} {_work(job)}.")
    if found.free_crews:
        orders.append(f"Left free: {counted(found.free_crews, 'crew')}.")
    return orders + [
        f"Waiting for a crew: {counted(count, 'failed machine')} at {name}."
        for name, count in found.waiting.items()
    ]


def _histories(
    layout: Layout, observation: Ints, ages: Texts, meters: Texts, readings: Texts, jobs: Texts
) -> dict[int, History]:
    """By its number in `layout.groups`, the history of each hidden machine that works."""
    age_of = dict(_by_machine(layout, "--age", ages))
    meter_of = dict(_by_machine(layout, "--meter", meters))
    if age_of.keys() & meter_of.keys():
        raise InputError(
            "--age and --meter are two ways to give one time. Keep one for each group."
        )
    age_of |= meter_of
    reading_of = dict(_by_machine(layout, "--reading", readings))
    job_of = dict(_by_machine(layout, "--last-job", jobs))
    histories = {}
    for g, group in enumerate(layout.groups):
        shown = int(observation[layout.first[g]])
        if not (group.hidden and group.works[shown]):
            continue
        name = layout.names[g]
        if g not in age_of:
            time = "300h" if layout.line.period else "3"
            example = ",".join([time] * layout.parameters[g].machines)
            raise InputError(
                f"The conditions of {name} are hidden, so advice needs each machine's running time "
                f"since its last job, as in --age {name}={example} at full load, or --meter as an "
                "hour meter shows it."
            )
        history = History(read_running_time(layout.line, age_of[g], f"The age of {name}", name))
        just_read = f"{shown + 1}@0" if shown < group.failed_condition else "none"
        history = _with_reading(layout, g, history, reading_of.get(g, just_read))
        histories[g] = history._replace(
            last_job=_last_job(layout, g, job_of.get(g)), by_meter=g in meter_of
        )
    return histories


def _by_machine(layout: Layout, option: str, given: Texts) -> Iterator[tuple[int, str]]:
    if given and len(layout.line.groups) == 1:  # A lone group needs no name.
        given = [text if "=" in text else f"{layout.names[0]}={text}" for text in given]
    for name, groups, text in layout.resolve(pairs(option, given)):
        hidden = [g for g in groups if layout.groups[g].hidden]
        words = [word.strip() for word in text.split(",")]
        if not hidden:
            raise InputError(
                f"{option}: the conditions of {name} are known. Give them with --state."
            )
        if len(words) != len(hidden):
            machines = counted(len(hidden), "hidden machine")
            raise InputError(
                f"{option}: {name} has {machines}, but '{text}' gives "
                f"{len(words)}. Give one for each, with commas, and 0 for one that is not working."
            )
        yield from zip(hidden, words, strict=True)


def _with_reading(layout: Layout, g: int, history: History, text: str) -> History:
    keys = layout.parameters[g]
    name = layout.names[g]
    if text.lower() in ("none", "-", "?", ""):
        return history
    if keys.inspection == "never":
        raise InputError(f"{name} is never inspected, so it has no reading. Give its --age alone.")
    found = re.fullmatch(r"(\d{1,3})\s*@(.+)", text)
    if not found or not 1 <= int(found[1]) <= keys.grades:
        raise InputError(
            f"--reading: '{text}' is not a grade from 1 to {keys.grades} with its age. Write 2@0 "
            "for one that is fresh, or none."
        )
    age = read_running_time(layout.line, found[2].strip(), f"The age of a reading of {name}", name)
    if age > history.age:
        raise InputError(
            f"The reading {text} of {name} is from before its last job, and so tells nothing. "
            "Write none, or check --age."
        )
    return history._replace(reading=int(found[1]) - 1, reading_age=age)


def _last_job(layout: Layout, g: int, word: str | None) -> str:
    keys = layout.parameters[g]
    if len({keys.restored(job) for job in keys.jobs.values()}) == 1:
        return "corrective"
    if (word or "").lower() not in _JOBS:
        name = layout.names[g]
        example = ",".join(["pm"] * keys.machines)
        raise InputError(
            f"PM and repair leave {name} in different conditions. Say which each machine had "
            f"last, pm or repair, as in --last-job {name}={example}."
        )
    return _JOBS[str(word).lower()]
