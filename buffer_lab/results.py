"""Writing a study's result for spreadsheets and for programs."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from buffer_env.files import PathLike, check_suffix, write_csv, write_text

FORMAT_VERSION = 1


def to_json(content: Mapping[str, Any]) -> str:
    """Strict JSON with the format's version, unless the content has its own."""
    return json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, allow_nan=False)


def save_result(content: Mapping[str, Any], path: PathLike) -> None:
    """All of `content` as JSON, or its `rows` as CSV, as the name's ending says."""
    if check_suffix(path, "a result", (".csv", ".json")) == ".json":
        write_text(path, to_json(content) + "\n")
    else:
        save_rows(content["rows"], path, content.get("format_version", FORMAT_VERSION))


def save_rows(
    rows: Sequence[Mapping[str, Any]], path: PathLike, version: int = FORMAT_VERSION
) -> None:
    """A CSV file of rows that have the same keys."""
    cells = ([*row.values(), version] for row in rows)
    write_csv(path, [[*rows[0], "format_version"], *cells])
