"""Finished results on disk, a JSON file each, named by a hash of all that they depend on."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from buffer_env import InputError, Line, save_policy
from buffer_env.errors import warn
from buffer_env.files import PathLike, make_folder, same_file, write_text
from buffer_env.line.fields import ONE_SPELLING, hashable
from buffer_env.line.spelling import TABLES
from buffer_env.policies import Policy

FORMAT_VERSION = 1

_NAME_LENGTH = 32
_RESULT_NAME = "[0-9a-f]" * _NAME_LENGTH + ".*"


class Store:
    """A folder of results. It only saves time, so nothing that goes wrong with it stops the work.

    A file that is damaged or of another format counts as missing.
    """

    def __init__(self, folder: PathLike) -> None:
        self._folder = Path(folder)

    def beside(self, task: str, arguments: dict[str, Any], suffix: str) -> Path:
        """The path of a file that belongs to a result."""
        return self._path(_question(task, arguments)).with_suffix(suffix)

    def get(self, task: str, arguments: dict[str, Any]) -> Any:
        """The stored result, or None."""
        question = _question(task, arguments)
        try:
            entry = json.loads(self._path(question).read_bytes())
            return entry["result"] if entry == _entry(question, entry["result"]) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def put(
        self, task: str, arguments: dict[str, Any], result: Any, policy: Policy | None = None
    ) -> None:
        """Keep a result that JSON can hold, and any policy beside it. Warn if that cannot be."""
        question = _question(task, arguments)
        path = self._path(question)
        try:
            make_folder(self._folder)  # Each time, since it is safe to delete.
            if policy is not None:
                save_policy(policy, path.with_suffix(".npz"))
            write_text(path, json.dumps(_entry(question, result)))
        except InputError:
            warn(
                f"The store {self._folder} cannot be written, so not all results are kept for the "
                "next run. --store names another folder."
            )

    def _path(self, question: dict[str, Any]) -> Path:
        return self._folder / f"{_digest(question)}.json"


def belongs_to_store(path: PathLike, folder: PathLike) -> bool:
    """Whether a file written at `path` would take the place of the store, or of a result in it."""
    path, folder = (Path(os.path.realpath(each)) for each in (path, folder))
    if folder.is_relative_to(path):
        return True
    try:
        return path.exists() and any(
            same_file(path, result) for result in folder.glob(_RESULT_NAME)
        )
    except OSError:
        return False


def _question(task: str, arguments: dict[str, Any]) -> dict[str, Any]:
    try:
        text = json.dumps({"task": task, **arguments}, default=_numbers_of)
    except TypeError as error:
        raise InputError(f"{error} Pass plain values, or store=None.") from None
    return dict(json.loads(text))


def _numbers_of(value: object) -> dict[str, Any]:
    if not isinstance(value, Line):
        raise TypeError(f"A result that depends on {value!r:.60} cannot be stored.")
    spelt: Any = dict.fromkeys(["name", *TABLES], True) | {"stages": {"__all__": {"hours"}}}
    numbers = {key: hashable(own) for key, own in value.numbers().items() if key in TABLES and own}
    return value.model_dump(mode="json", exclude=spelt, context=ONE_SPELLING) | numbers


def _entry(question: dict[str, Any], result: Any) -> dict[str, Any]:
    content = {"format_version": FORMAT_VERSION, "question": question, "result": result}
    return content | {"checksum": _digest(content)}


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:_NAME_LENGTH]
