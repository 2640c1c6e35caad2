"""Refusing, before any work, an output that cannot be written or would destroy another file."""

from collections.abc import Iterable
from pathlib import Path

from agents.lookup import NAMED_POLICIES
from buffer_env import InputError
from buffer_env.files import check_writable, same_file
from buffer_env.line import NAMED_LINES, line_sources
from buffer_lab.results import check_result_path
from buffer_lab.store import belongs_to_store


def check_outputs(
    outputs: Iterable[Path | None],
    line_name: str,
    *inputs: str | Path | None,
    store: Path | None = None,
) -> None:
    """Guard LINE and its bases, the other inputs and the store, by whatever path or link.

    An input is a path, or the text of POLICY.
    """
    if wanted := list(filter(None, outputs)):
        files = [Path(name) for name in inputs if name and name not in NAMED_POLICIES]
        _check_apart(wanted, [*line_sources(line_name), *files], store)


def check_study_outputs(
    results: list[Path] | None,
    plot: Path | None,
    line_name: str,
    *inputs: str,
    store: Path | None = None,
) -> None:
    """`check_outputs` for --out and --plot, whose endings must be known too."""
    check_outputs([*(results or ()), plot], line_name, *inputs, store=store)
    for path in results or ():
        check_result_path(path)
    if plot:
        from buffer_lab.plots.figures import check_figure_path

        check_figure_path(plot)


def check_line_output(
    path: Path | None, force: bool, base: str, *inputs: Path | None, may_update: bool = False
) -> None:
    """A line file is typed by hand, so it is replaced only with `force`.

    `may_update` lets it be the file `base` itself, though none of that file's own bases.
    """
    if path is None:
        return
    sources = line_sources(base)
    if may_update and base not in NAMED_LINES:
        del sources[0]
    _check_apart([path], [*sources, *filter(None, inputs)])
    if path.exists() and not force:
        raise InputError(f"{path}: already exists. Choose another name, or pass --force.")


def _check_apart(outputs: list[Path], inputs: list[Path], store: Path | None = None) -> None:
    for i, path in enumerate(outputs):
        check_writable(path)
        for verb, others in ("reads", inputs), ("writes", outputs[:i]):
            if other := next((other for other in others if same_file(path, other)), None):
                alias = "" if other == path else f", as {other}"
                raise InputError(
                    f"{path}: this command also {verb} it{alias}. Choose another path."
                )
        if store and belongs_to_store(path, store):
            raise InputError(
                f"{path}: is part of the store {store}, where finished results are kept. "
                "Choose another path."
            )
