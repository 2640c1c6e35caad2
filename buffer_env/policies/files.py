"""Policy files: a NumPy archive that holds a table or a network, and its line. No pickle."""

import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, check_version
from buffer_env.files import PathLike, replacing
from buffer_env.line import Line, LineLike, load_line
from buffer_env.line.reading import MAX_FILE_BYTES
from buffer_env.policies import MAX_TABLE_ENTRIES, Policy, PolicyTable, Schedule, adopt
from buffer_env.policies.network_search import weight_shapes
from buffer_env.policies.networks import NetworkPolicy
from buffer_env.policies.tables import check_same_shape

FORMAT = "buffer-line policy"
FORMAT_VERSION = 2  # The latest. A table for a line of format 1 is written in format 1.

Shape = tuple[int, ...]

_CHANGES = 3000  # The most entries of a schedule for each state.
_LAYERS = ("first", "second", "third")

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError),
    *(EOFError, KeyError, TypeError, ValueError, RuntimeError),
)
_WRITE_AGAIN = "Write it again with 'buffer-line solve --out' or 'buffer-line train --out'."


def save_policy(policy: Policy, path: PathLike) -> None:
    """Write a policy atomically. `tabulate` makes a table of a function or a model."""
    if not isinstance(policy, Policy):
        raise InputError("Only tables, rules and networks are saved. Pass tabulate(line, policy).")
    policy = adopt(policy.layout, policy)
    header = {
        "format": FORMAT,
        "format_version": policy.line.format_version,
        "name": policy.name,
        "line": policy.line.to_dict(),
    }
    arrays: dict[str, Any]
    if isinstance(policy, Schedule):
        if policy.changes.size > min(_CHANGES * policy.line.states, MAX_TABLE_ENTRIES):
            raise InputError("The schedule changes too often to be saved. Use a shorter horizon.")
        header |= {"format_version": 2, "horizon": policy.horizon}
        arrays = {"changes": policy.changes}
    elif isinstance(policy, NetworkPolicy):
        header |= {"format_version": 2, "network": True}
        arrays = dict(zip(_LAYERS, policy.weights, strict=True))
    else:
        arrays = {"table": policy.to_table().table}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=np.array(json.dumps(header).encode()), **arrays)


def load_policy(
    path: PathLike, line: LineLike | None = None
) -> PolicyTable | Schedule | NetworkPolicy:
    """Read a policy file. The line that it was made for is its `.line`.

    Given the `line` to use it on, a policy of another shape is refused before its table is read.
    """
    line = None if line is None else load_line(line)
    try:
        if is_sb3_model(path):
            raise InputError(
                "is a Stable-Baselines3 model, and loading one can run code from the file. If you "
                "trust it, pass --trust-pickle (in Python, load it and pass the model)."
            )
        with zipfile.ZipFile(path) as archive:
            header = json.loads(_read_array(archive, "header", _check_header).item())
            if header["format"] != FORMAT:
                raise ValueError("another format")
            check_version(header["format_version"], FORMAT_VERSION)
            own, name = Line.model_validate(header["line"]), str(header["name"])
            if line is not None:
                check_same_shape(name, own, line)
            if "horizon" in header:
                changes = _read_array(archive, "changes", partial(_check_changes, own))
                return Schedule(own, header["horizon"], changes, name)
            if "network" in header:
                checks = (partial(_check_weights, shape) for shape in weight_shapes(own))
                weights = list(map(partial(_read_array, archive), _LAYERS, checks))
                return NetworkPolicy(own, weights, name)
            table = _read_array(archive, "table", partial(_check_table, own))
            return PolicyTable(own, table, name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except _DAMAGE:
        raise InputError(f"{path}: is damaged, or is not a policy file. {_WRITE_AGAIN}") from None


def is_sb3_model(path: PathLike) -> bool:
    """Whether the file is a zip that Stable-Baselines3 wrote. Nothing in it is loaded."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "policy.pth" in archive.namelist()
    except (OSError, *_DAMAGE):
        return False


def _check_header(shape: Shape, dtype: np.dtype[Any]) -> None:
    if math.prod(shape) != 1 or dtype.itemsize > 2 * MAX_FILE_BYTES:
        raise ValueError("not a header")


def _check_table(line: Line, shape: Shape, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf" or math.prod(shape) > MAX_TABLE_ENTRIES:
        raise ValueError("not a table")
    # The states come first, since counting the actions builds the line's own tables.
    if shape[:1] != (line.states,) or (shape[1:] and shape[1:] != (Layout(line).actions,)):
        raise InputError(
            f"holds a table of shape {shape}, which is not that of its line with {line.states:,} "
            f"states. {_WRITE_AGAIN}"
        )


def _check_changes(line: Line, shape: Shape, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "iu" or math.prod(shape) > min(_CHANGES * line.states, MAX_TABLE_ENTRIES):
        raise ValueError("not a schedule")


def _check_weights(expected: Shape, shape: Shape, dtype: np.dtype[Any]) -> None:
    if dtype.kind != "f" or shape != expected:
        raise ValueError("not this line's network")


def _read_array(
    archive: zipfile.ZipFile, name: str, check: Callable[[Shape, np.dtype[Any]], None]
) -> NDArray[Any]:
    """Read a member only once `check` has passed the shape and the type that it declares."""
    member = archive.getinfo(f"{name}.npy")
    # zipfile inflates the other methods without a limit, however little is asked for.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("not NumPy's compression")
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) != (1, 0):  # Later ones declare headers of any length.
            raise ValueError("another version")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        check(shape, dtype)
        # The array must end where the member does, for only there is the checksum compared.
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError("two sizes")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
