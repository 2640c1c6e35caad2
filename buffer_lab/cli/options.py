"""Reading options of the form KEY=VALUE, and the line that they change."""

from collections.abc import Iterable
from typing import Any

from buffer_env import InputError, Line, load_line
from buffer_lab import notes
from buffer_lab.cli.terminal import tell
from buffer_lab.keys import check_distinct
from buffer_lab.studies.grids import parse_value
from buffer_lab.text import printable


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
        *notes.dropped_doubt(line),
    ):
        tell(f"Note: {note}")
    for warning in notes.tight_buffers(line):
        tell(f"Warning: {warning}")
    return line
