"""Reading a line from a name, a dict or a file, with `base` and changed keys."""

import json
import math
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from buffer_env.errors import InputError, check_version, suggest
from buffer_env.files import PathLike, decode, read_bytes
from buffer_env.line import SIDES, Line

FORMAT_VERSION = 1
NAMED_LINES = ("paper", "paper-as-written", "costly-stock", "long-buffer", "triple", "quad")
MAX_FILE_BYTES = 2**21
MAX_BASES = 16
MAX_RESCALE = 0.05

LineLike = Line | PathLike | Mapping[str, Any]

_NAMED_FOLDER = Path(__file__).parent / "lines"


def load_line(
    source: LineLike = "paper",
    changes: Mapping[str, Any] | None = None,
    *,
    rescale_rows: bool = False,
) -> Line:
    """A validated line from a name, a TOML or JSON file, a dict or another line.

    `changes` maps dotted keys to new values, as in `{"buffer.capacity": 12}`. `rescale_rows`
    divides each wear row by its sum, if that is within 0.05 of 1.
    """
    if isinstance(source, Line) and not changes:
        return source
    data = _resolve(source, Path(), depth=0)
    for key, value in (changes or {}).items():
        for part in reversed(key.split(".")):
            value = {part: value}
        data = _merge(data, value)
    if rescale_rows:
        _rescale(data)
    try:
        return Line.model_validate(data)
    except ValidationError as error:
        origin = f"{source}: " if isinstance(source, str | os.PathLike) else ""
        raise InputError(origin + _explain(error)) from None


def line_sources(source: LineLike) -> list[Path]:
    """The files that `load_line` reads for a line that it accepts: its own, then each base."""
    paths: list[Path] = []
    base: Any = source
    while base is not None and not isinstance(base, Line) and len(paths) <= MAX_BASES:
        if not isinstance(base, Mapping):
            paths.append(path := _locate(base, paths[-1].parent if paths else Path()))
            base = _read(path) if path.is_file() else {}  # A pipe can be read only once.
        base = base.get("base")
    return paths


def _resolve(source: LineLike, folder: Path, depth: int) -> dict[str, Any]:
    """The source's data, laid over that of its base. A base's path is relative to `folder`."""
    if isinstance(source, Line):
        return source.to_dict()
    origin = "the line"
    if isinstance(source, Mapping):
        data = {"name": "line"} | _merge({}, source)
    elif isinstance(source, str | os.PathLike):
        path = _locate(source, folder)
        origin, folder = str(path), path.parent
        data = {"name": path.stem.encode(errors="replace").decode()} | _read(path)
    else:
        raise InputError(f"A line is a name, a path, a dict or a Line, not {source!r}.")
    check_version(data.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, f"{origin}: ")
    if (base := data.pop("base", None)) is None:
        return data
    if depth == MAX_BASES:
        raise InputError(f"{origin}: base leads round in a circle. End the chain at a full line.")
    try:
        return _merge(_resolve(base, folder, depth + 1), data)
    except InputError as error:
        raise (error if depth else InputError(f"{origin}: base: {error}")) from None


def _locate(source: PathLike, folder: Path) -> Path:
    if source in NAMED_LINES:
        return _NAMED_FOLDER / f"{source}.toml"
    path = folder / source
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long.)
        hint = "Check the path." if path.suffix else suggest(str(source), NAMED_LINES)
        raise InputError(f"'{path}' is neither a file nor a named line. {hint}")
    return path


def _read(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_FILE_BYTES), path)
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # From pasting out of a web page.
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        data = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid {'JSON' if is_json else 'TOML'}: {error}. Correct it there; "
            "'buffer-line init' writes an example."
        ) from None
    if not isinstance(data, dict):
        raise InputError(f"{path}: must hold one object with the line's keys.")
    return data


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for key, value in pairs:
        if key in data:
            raise ValueError(f"the key '{key}' is given twice")
        data[key] = value
    return data


def _merge(base: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        if isinstance(value, Mapping):
            old = merged.get(key)
            value = _merge(old if isinstance(old, dict) else {}, value)
        merged[key] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return merged


def _rescale(data: dict[str, Any]) -> None:
    """Rescale wear rows in place, leaving whatever is malformed for validation to name."""

    def rescaled(row: Any) -> Any:
        total = math.fsum(row)
        return [entry / total for entry in row] if abs(total - 1) <= MAX_RESCALE else row

    for side in SIDES:
        for key in ("wear_loaded", "wear_idle"):
            try:
                data[side][key] = [rescaled(row) for row in data[side][key]]
            except (KeyError, TypeError, ValueError, OverflowError):
                continue


def _explain(error: ValidationError) -> str:
    # A misspelt key also makes the right one missing: put the cause first.
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    messages = [_describe(p) for p in problems if p["type"] != "default_factory_not_called"]
    more = [f"... and {len(messages) - 5} more."] if len(messages) > 5 else []
    return "\n".join(messages[:5] + more)


def _describe(problem: ErrorDetails) -> str:
    keys = [part for part in problem["loc"] if isinstance(part, str)]
    positions = [part + 1 for part in problem["loc"] if isinstance(part, int)]
    words = ("row", "entry") if keys and keys[-1].startswith("wear") else ("entry",)
    place = " ".join([".".join(keys), *map("{} {}".format, words, positions)])
    match problem["type"]:
        case "extra_forbidden":
            return f"{place} is not a key of a line. {suggest(keys[-1], _keys_under(keys[:-1]))}"
        case "missing":
            return f'{place} is missing. Add it, or inherit it with base = "paper".'
        case "value_error":
            return f"{place}: {problem['ctx']['error']}".removeprefix(": ")
        case "model_type":
            return f"{place} must be a table with the keys {', '.join(_keys_under(keys))}."
        case "tuple_type":
            rule = "must be a list in square brackets"
        case "less_than_equal" if words[0] == "row":
            rule = "must be a probability, from 0 to 1"
        case _:
            rule = problem["msg"].replace("Input should", "must").split(", ")[0]
    return f"{place} {rule}, not {problem['input']!r:.60}."


def _keys_under(keys: list[str]) -> list[str]:
    model: Any = Line
    for key in keys:
        model = model.model_fields[key].annotation
    assert issubclass(model, BaseModel)
    return [*model.model_fields, *([] if keys else ["base", "format_version"])]
