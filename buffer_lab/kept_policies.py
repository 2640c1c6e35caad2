"""The files of trained policies. They travel as text, since a worker may not share our disk."""

import base64
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

from buffer_env import InputError, save_policy
from buffer_env.errors import warn
from buffer_env.files import PathLike, check_writable, make_folder, replacing
from buffer_env.policies import NoTableError, Policy


def suffix_of(policy: Policy) -> str:
    """A model with no table is saved as its library does."""
    return ".zip" if hasattr(policy, "save") else ".npz"


def save(policy: Policy, path: Path) -> None:
    """Write a learner's policy, or say why no file can hold it."""
    try:
        getattr(type(policy), "save", save_policy)(policy, path)
    except NoTableError:
        raise InputError(
            "No file can hold this agent's policy, since that has no table of states. Ask for "
            "none, and let the learner save it."
        ) from None


def packed(policy: Policy) -> tuple[str, str]:
    """The suffix of its file, and the content in Base64."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "policy" + suffix_of(policy))
        save(policy, path)
        return path.suffix, base64.b64encode(path.read_bytes()).decode()


def stems(folder: PathLike | None, names: Sequence[str]) -> Sequence[Path | None]:
    """A path for each name, less its suffix. Before any work, it refuses to replace a file."""
    if folder is None:
        return [None] * len(names)
    paths = [Path(folder, re.sub(r"\W+", "-", name)) for name in names]
    if len({path.name.casefold() for path in paths}) < len(paths):
        raise InputError("Two policies would get one file. Let their names differ in a letter.")
    make_folder(folder)
    for path in (stem.with_suffix(suffix) for stem in paths for suffix in (".npz", ".zip")):
        if check_writable(path).exists():
            raise InputError(f"{path}: already exists. Keep the policies in another folder.")
    return paths


def write(stem: Path, suffix: str, content: str) -> str | None:
    """The path of what was `packed`. A file that cannot be written costs no other result."""
    path = stem.with_suffix(suffix)
    try:
        with replacing(path) as scratch:
            scratch.write_bytes(base64.b64decode(content))
    except InputError as error:
        warn(str(error))
        return None
    return str(path)
