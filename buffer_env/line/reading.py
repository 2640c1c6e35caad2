"""Reading a line from a name, a dict or a file, with `base` and changed keys."""

import contextlib
import json
import math
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from buffer_env.errors import InputError, check_version, suggest
from buffer_env.files import PathLike, decode, read_bytes, same_file
from buffer_env.line import spelling
from buffer_env.line.messages import explain
from buffer_env.line.parameters import Line
from buffer_env.line.spelling import MAX_DEPTH, TOO_DEEP, Table
from buffer_env.line.units import Typed, format_duration

FORMAT_VERSION = 4  # It has calendars, demand and a fit's doubt, and no job shorter than a period.
NAMED_LINES = (
    *("paper", "paper-as-written", "costly-stock", "long-buffer", "triple", "quad"),
    *("one-crew", "pausable", "workshop", "three-stage", "plant", "factory", "six-stages"),
    *("inspected", "noisy-sensor", "pump", "two-shifts", "to-order"),
)
NAMED_FAMILIES: dict[str, dict[str, Any]] = {
    "varied": {
        "base": "one-crew",
        "ranges": {
            "revenue_per_item": (200, 400),
            "upstream.preventive.success": (0.25, 1),
            "upstream.corrective.success": (0.15, 0.7),
            "downstream.preventive.success": (0.25, 1),
            "downstream.corrective.success": (0.15, 0.7),
        },
        "beyond": {
            "revenue_per_item": (170, 500),
            "upstream.preventive.success": (0.15, 1),
            "upstream.corrective.success": (0.1, 0.9),
            "downstream.preventive.success": (0.15, 1),
            "downstream.corrective.success": (0.1, 0.9),
        },
    }
}
MAX_FILE_BYTES = 2**21
MAX_BASES = 16
MAX_RESCALE = 0.05

LineLike = Line | PathLike | Mapping[str, Any]

_NAMED_FOLDER = Path(__file__).parent / "named"
# The time and memory of tomllib grow with the square of a key's parts.
_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(f"(?:{_KEY_PART}){{{MAX_DEPTH}}}")
_IS_A_FAMILY = (
    "is a family of lines, and this takes one line. A family goes to train, compare, "
    "agents.family_score, gym.make and gym.make_vec."
)


def load_line(
    source: LineLike = "paper",
    changes: Mapping[str, Any] | None = None,
    *,
    rescale_rows: bool = False,
) -> Line:
    """A validated line from a name, a TOML or JSON file, a dict or another line.

    `changes` maps dotted keys to new values, as in `{"buffer.capacity": 12}`. A key starts with the
    name of its stage, as in `saw.buffer.capacity` or `lathes.small.machines`. `rescale_rows`
    divides each wear row by its sum, if that is within 0.05 of 1.
    """
    if isinstance(source, Line) and not changes:
        return source
    layers = list(_layers(source))
    files = tuple(origin.absolute() for origin, _, _ in layers if origin)
    sources = source.sources if isinstance(source, Line) else files
    data: Table = {}
    for origin, layer, _ in reversed(layers):
        with _blaming(origin):
            data = spelling.overlay(data, layer)
    with _blaming(source if isinstance(source, str | os.PathLike) else None):
        changed = spelling.nested(changes or {})
        if "stages" in changed:  # First, since other keys may name the new stages.
            first: Table = {key: changed.pop(key) for key in ("period", "stages") if key in changed}
            data = spelling.overlay(data, first)
        data = spelling.overlay(data, changed)
        if rescale_rows:
            _rescale(data)
        try:
            line = Line.model_validate(data, context={"sources": sources})
        except ValidationError as error:
            raise InputError(explain(error, data)) from None
        _check_jobs(line, *layers[-1][1:])
    return line


def _check_jobs(line: Line, root: Table, is_settled: bool) -> None:
    """Refuse a job that the model would stretch to a period, unless a stored line has it so."""
    jobs = set(line.short_jobs.items())
    if jobs and is_settled:
        with contextlib.suppress(ValidationError):
            if (stored := Line.model_validate(root)).period == line.period:
                jobs -= stored.short_jobs.items()
    if jobs and line.period:
        period = format_duration(line.period)
        named = ", ".join(f"{key} ({format_duration(time)})" for key, time in sorted(jobs))
        raise InputError(
            f"a job takes at least a whole period of {period}, which is longer than {named}. Use "
            f'period = "{format_duration(min(time for _, time in jobs))}", with rates and running '
            f'costs to match. If the machine does stand that long, write duration = "{period}".'
        )


def is_shipped(path: Path) -> bool:
    """Whether it is the file of a named line."""
    return path.parent == _NAMED_FOLDER


def _layers(source: LineLike) -> Iterator[tuple[Path | None, Table, bool]]:
    """The source's file and data, then its base's, and so on. A base is relative to its file.

    With each comes whether it is settled: a whole line whose numbers stand as they were stored.
    """
    paths: list[Path] = []
    for depth in range(MAX_BASES + 1):
        top = paths[0] if paths else "the line"
        with _blaming(f"{top}: base" if depth else None):
            path, data = _layer(source, paths[-1].parent if paths else Path())
            version = data.pop("format_version", 1)
            check_version(version, FORMAT_VERSION, f"{path or 'the line'}: ")
        if path and any(same_file(path, earlier) for earlier in paths):
            raise InputError(f"{path}: base leads round in a circle. End the chain at a full line.")
        paths += [path] if path else []
        is_settled = isinstance(source, Line) or str(version) in ("2", "3")
        source = data.pop("base", None)
        yield path, data, is_settled and source is None
        if source is None:
            return
    raise InputError(f"{top}: has more than the limit of {MAX_BASES} bases in a row. Merge some.")


def _layer(source: LineLike, folder: Path) -> tuple[Path | None, Table]:
    if isinstance(source, Line):
        return None, source.to_dict()
    if isinstance(source, Mapping):
        return None, {"name": "line"} | spelling.plain(source)
    if isinstance(source, str | os.PathLike):
        path = _locate(source, folder)
        return path, {"name": path.stem.encode(errors="replace").decode()} | _read(path)
    if hasattr(source, "centre"):  # A `Family`, whose module imports this one.
        raise InputError(f"'{source.name}' {_IS_A_FAMILY} Give its .centre, or a line of .sample.")
    raise InputError(f"A line is a name, a path, a dict or a Line, not {source!r:.60}.")


def resized(line: Line, capacities: dict[str, int]) -> Line | None:
    """The line with other capacities, by dotted key, in the same lots. None if it cannot be."""
    same_lot = {"lot_size": line.lot} if line.lot != 1 else {}
    try:
        return load_line(line, capacities | same_lot)
    except InputError:
        return None


@contextlib.contextmanager
def _blaming(origin: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}" if origin else str(error)) from None


def _locate(source: PathLike, folder: Path) -> Path:
    if source in NAMED_LINES:
        return _NAMED_FOLDER / f"{source}.toml"
    if not str(source).strip():  # As from a shell's variable that is not set.
        raise InputError(f"The line's name is empty. {suggest('', NAMED_LINES)}")
    path = folder / source
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long.)
        if keys := NAMED_FAMILIES.get(str(source)):
            raise InputError(f"'{source}' {_IS_A_FAMILY} Its base line is '{keys['base']}'.")
        hint = "Check the path." if path.suffix else suggest(str(source), NAMED_LINES)
        raise InputError(f"'{path}' is neither a file nor a named line. {hint}")
    return path


def _read(path: Path) -> Table:
    content = read_bytes(path, MAX_FILE_BYTES)
    text = decode(content, path, "utf-8" if is_shipped(path) else None)
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # From pasting out of a web page.
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    if not is_json and (deep := _DEEP_KEY.search(text)):
        row = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"{path}: the key in line {row} {TOO_DEEP}")
    try:
        if is_json:
            data = json.loads(text, object_pairs_hook=_unique, parse_float=Typed)
        else:
            data = tomllib.loads(text, parse_float=Typed)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid {'JSON' if is_json else 'TOML'}: {error}. Correct it there: a "
            'time or a share goes in quotes, as in "8h" or "20%", and a number has a decimal point '
            "and no other mark. 'buffer-line init' writes an example."
        ) from None
    if not isinstance(data, dict):
        raise InputError(f"{path}: must hold one object with the line's keys.")
    with _blaming(path):
        data = spelling.plain(data)
        _check_names_legible(data, content)
    return dict(data)


def _check_names_legible(data: Table, content: bytes) -> None:
    """A legacy code page can only be guessed, which does for a comment but not for a name."""
    if b"\0" in content or "\N{REPLACEMENT CHARACTER}" not in content.decode(errors="replace"):
        return
    for table in *spelling.tables(data.get("stages")), *spelling.groups_of(data):
        if not (name := str(table.get("name"))).isascii():
            raise InputError(
                f"is not UTF-8, so the name {name!r:.60} may be misread. Save it as UTF-8."
            )


def _unique(pairs: list[tuple[str, Any]]) -> Table:
    data: Table = {}
    for key, value in pairs:
        if key in data:
            raise ValueError(f"the key '{key}' is given twice")
        data[key] = value
    return data


def _rescale(data: Table) -> None:
    """Rescale wear rows in place, leaving whatever is malformed for validation to name."""

    def rescaled(row: Any) -> Any:
        total = math.fsum(row)
        return [entry / total for entry in row] if abs(total - 1) <= MAX_RESCALE else row

    for group in spelling.groups_of(data):
        for key in ("wear_loaded", "wear_idle"):
            with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError):
                group[key] = [rescaled(row) for row in group[key]]
