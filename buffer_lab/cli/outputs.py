"""Refusing, before any work, an output that cannot be written or would destroy another file."""

import itertools
from collections.abc import Iterable
from pathlib import Path

from agents.lookup import NAMED_POLICIES
from buffer_env import InputError, Line, files
from buffer_lab.results import check_result_path
from buffer_lab.store import belongs_to_store


def check_outputs(
    outputs: Iterable[Path | None],
    line: Line,
    *inputs: str | Path | None,
    store: Path | None = None,
) -> None:
    """Guard the line's files, the other inputs and the store, by whatever path or link.

    An input is a path, or the text of POLICY.
    """
    wanted = [path for path in outputs if path]
    read = [name for name in inputs if name and name not in NAMED_POLICIES]
    files.check_outputs(wanted, [*line.sources, *read])
    for path in wanted:
        if store and belongs_to_store(path, store):
            raise InputError(
                f"{path}: is part of the store {store}, where finished results are kept. "
                "Choose another path."
            )


def check_study_outputs(
    results: list[Path] | None,
    plot: Path | None,
    line: Line,
    *inputs: str | Path | None,
    store: Path | None = None,
) -> None:
    """`check_outputs` for --out and --plot, whose endings must be known too."""
    check_outputs([*(results or ()), plot], line, *inputs, store=store)
    for path in results or ():
        check_result_path(path)
    if plot:
        from buffer_lab.plots.figures import check_figure_path

        check_figure_path(plot)


def check_line_output(path: Path, force: bool, inputs: Iterable[Path]) -> None:
    """A line file is typed by hand, so it is replaced only with `force`."""
    files.check_outputs([path], inputs)
    if path.exists() and not force:
        raise InputError(f"{path}: already exists. Choose another name, or pass --force.")


def unused_name(stem: str, suffix: str = ".npz") -> Path:
    """A file in the current folder for work that was interrupted."""
    names = (Path(f"{stem}-{number}{suffix}") for number in itertools.count(1))
    return next(path for path in names if not path.exists())
