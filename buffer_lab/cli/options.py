"""The arguments that several commands share, and what they are turned into."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from buffer_env import InputError, Line, load_line
from buffer_env.line import NAMED_LINES
from buffer_env.simulation.estimate import PERIODS
from buffer_lab import notes
from buffer_lab.cli.terminal import progress, tell
from buffer_lab.keys import check_distinct
from buffer_lab.runner import Runner
from buffer_lab.studies.values import parse_value
from buffer_lab.text import printable

DEFAULT_STORE = Path(".buffer-line")
_LINE = "The line"
_PARALLEL = "Long work"

LineName = Annotated[
    str, Argument(metavar="LINE", help=f"A TOML or JSON file, or: {', '.join(NAMED_LINES)}.")
]
Changes = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key, as in buffer.capacity=12. Repeatable.",
        rich_help_panel=_LINE,
    ),
]
Rescale = Annotated[
    bool,
    Option(
        "--rescale-rows",
        help="Rescale wear rows whose rounded entries sum to within 0.05 of 1.",
        rich_help_panel=_LINE,
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON for programs.")]
Force = Annotated[
    bool,
    Option("--force", help="Replace even a line file, a log, a read-only file or your own data."),
]
PolicyName = Annotated[
    str | None,
    Option(
        "--policy",
        metavar="POLICY",
        help="A policy file, or: optimal, plan, buffer-aware, best-threshold, threshold:A,B,..., "
        "best-age, age:A,B,..., best-inspection, run-to-failure, random.",
    ),
]
TrustPickle = Annotated[
    bool,
    Option("--trust-pickle", help="Load a Stable-Baselines3 zip. This can run code from the file."),
]
Observe = Annotated[
    str | None,
    Option(metavar="FORM", help="What such a zip was trained to see: plain, features or one-hot."),
]
Mask = Annotated[
    str | None, Option(metavar="WORD", help="The mask that it was trained with: legal or none.")
]
Seed = Annotated[int, Option(metavar="S", help="The same seed gives the same result.")]
Effort = Annotated[
    float,
    Option(
        metavar="X", help="Where a line cannot be solved exactly: work this many times as hard."
    ),
]
RunLength = Annotated[
    int | None,
    Option(
        metavar="N",
        help=f"Where scores are simulated: the periods of a copy. Default: {PERIODS:,}.",
    ),
]
Discount = Annotated[
    float | None,
    Option(metavar="G", help="Count the total reward, discounted by this factor a period."),
]
Horizon = Annotated[int | None, Option(metavar="N", help="Count the total reward of N periods.")]
Results = Annotated[
    list[Path] | None,
    Option("--out", metavar="FILE", help="Write a .csv or .json file. Repeatable."),
]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw a .png, .svg or .pdf file.")]
Jobs = Annotated[
    int | None,
    Option(metavar="N", min=1, help="Processes. Default: every core.", rich_help_panel=_PARALLEL),
]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run on this Dask cluster instead.", rich_help_panel=_PARALLEL),
]
StoreFolder = Annotated[
    Path,
    Option(
        "--store",
        metavar="FOLDER",
        envvar="BUFFER_LINE_STORE",
        help="Where finished results and plans are kept, so that no work is done twice.",
        rich_help_panel=_PARALLEL,
    ),
]


def pairs(option: str, given: Iterable[str] | None) -> dict[str, str]:
    """The KEY=VALUE texts of a repeatable option."""
    found = {}
    for text in given or ():
        key, equals, value = (part.strip() for part in text.partition("="))
        if not key or not equals:
            raise InputError(f"{option} takes KEY=VALUE, not '{text}'. See --help for an example.")
        if key in found:
            raise InputError(f"{option} gives {key} twice. Give it once.")
        found[key] = value
    return found


def values(option: str, given: Iterable[str] | None) -> dict[str, Any]:
    """As `pairs`, with numbers and lists read as such."""
    return {key: parse_value(value) for key, value in pairs(option, given).items()}


def read_line(
    name: str, changes: list[str] | None, rescale_rows: bool, quiet: bool = False
) -> Line:
    """The line that LINE, --set and --rescale-rows describe. Unless `quiet`, with its notes."""
    changed = values("--set", changes)
    line = load_line(name, changed, rescale_rows=rescale_rows)
    check_distinct(line, changed)
    if quiet:
        return line
    if became := notes.translations(line):
        tell("\n  ".join(map(printable, became)))
    for note in (
        *notes.short_jobs(line),
        *notes.forgotten_limits(line),
        *notes.larger_lots(line),
    ):
        tell(f"Note: {note}")
    for warning in notes.tight_buffers(line):
        tell(f"Warning: {warning}")
    return line


class _Batches:
    """A study's tasks come in batches. Each has a number, so that no count seems to fall."""

    def __init__(self, show: Callable[[str, float | None], None]) -> None:
        self._show = show
        self._number = 1

    def report(self, done: int, total: int) -> None:
        batch = f"batch {self._number}, " * (self._number > 1)
        self._show(f"{batch}{done:,} of {total:,}", done / total)
        self._number += done == total


@contextmanager
def running(
    activity: str, jobs: int | None, scheduler: str | None = None, store: Path | None = None
) -> Iterator[Runner]:
    """A runner that shows its progress, and says after Ctrl-C how to go on."""
    if scheduler:
        logging.disable(logging.ERROR)  # Dask logs pages of tracebacks for what we say in a line.
    try:
        with progress(activity) as show:
            yield Runner(jobs, scheduler, store, _Batches(show).report)
    except KeyboardInterrupt:
        if store:
            tell(f"Finished results are kept in {store}. The same command resumes.")
        raise
    finally:
        if scheduler:
            logging.disable(logging.NOTSET)
