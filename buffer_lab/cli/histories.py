"""The options that say what a planner knows of hidden machines."""

import re
from collections.abc import Iterator
from typing import Annotated

from agents.rules.timed import read_running_time
from buffer_env import InputError, Layout
from buffer_env.arrays import Ints
from buffer_lab.cli.options import pairs
from buffer_lab.cli.shared import Texts, option
from buffer_lab.studies.watching import History
from buffer_lab.text import counted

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


def read_histories(
    layout: Layout,
    observation: Ints,
    ages: Texts,
    meters: Texts,
    readings: Texts,
    last_jobs: Texts,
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
    job_of = dict(_by_machine(layout, "--last-job", last_jobs))
    histories = {}
    for g, group in enumerate(layout.groups):
        shown = int(observation[layout.first[g]])
        if not (group.hidden and group.works[shown]):
            continue
        name = layout.names[g]
        if g not in age_of:
            example = ",".join(
                ["300h" if layout.line.period else "3"] * layout.parameters[g].machines
            )
            raise InputError(
                f"The conditions of {name} are hidden, so advice needs each machine's running time "
                f"since its last job, as in --age {name}={example} at full load, or --meter as an "
                "hour meter shows it."
            )
        history = History(read_running_time(layout.line, age_of[g], f"The age of {name}"))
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
            raise InputError(
                f"{option}: {name} has {counted(len(hidden), 'hidden machine')}, but '{text}' "
                "gives "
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
    age = read_running_time(layout.line, found[2].strip(), f"The age of a reading of {name}")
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
        example = ",".join(["pm"] * keys.machines)
        raise InputError(
            f"PM and repair leave {layout.names[g]} in different conditions. Say which each "
            "machine "
            f"had last, pm or repair, as in --last-job {layout.names[g]}={example}."
        )
    return _JOBS[str(word).lower()]
