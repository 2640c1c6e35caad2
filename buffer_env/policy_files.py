"""Policy files: a NumPy archive that holds a table, its line and a format version. No pickle."""

import json
import math
import zipfile
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.errors import InputError, check_version
from buffer_env.files import PathLike, replacing
from buffer_env.line import Line
from buffer_env.line_files import MAX_FILE_BYTES
from buffer_env.policies import MAX_TABLE_ENTRIES, MachineRule, PolicyTable, tabulate

FORMAT = "buffer-line policy"
FORMAT_VERSION = 1

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError)


def save_policy(policy: PolicyTable | MachineRule, path: PathLike) -> None:
    """Write a policy atomically. `tabulate` makes a table of any other kind of policy."""
    if not isinstance(policy, PolicyTable | MachineRule):
        raise InputError("Only tables and rules are saved. Pass tabulate(line, policy).")
    table = tabulate(policy.line, policy).table
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "name": policy.name,
        "line": policy.line.to_dict(),
    }
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=np.array(json.dumps(header).encode()), table=table)


def load_policy(path: PathLike) -> PolicyTable:
    """Read a policy file. The line that it was made for is its `.line`."""
    try:
        if is_sb3_model(path):
            raise InputError(
                "is a Stable-Baselines3 model, and loading one can run code from the file. If you "
                "trust it, pass --trust-pickle (in Python, load it and pass the model)."
            )
        with zipfile.ZipFile(path) as archive:
            header = json.loads(_read_array(archive, "header", 2 * MAX_FILE_BYTES).item())
            if header["format"] != FORMAT:
                raise ValueError("another format")
            check_version(header["format_version"], FORMAT_VERSION)
            table = _read_array(archive, "table", 8 * MAX_TABLE_ENTRIES)
            return PolicyTable(Line.model_validate(header["line"]), table, str(header["name"]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except _DAMAGE:
        raise InputError(
            f"{path}: is damaged, or is not a policy file. Write it again with "
            "'buffer-line solve --out' or 'buffer-line train --out'."
        ) from None


def is_sb3_model(path: PathLike) -> bool:
    """Whether the file is a zip that Stable-Baselines3 wrote. Nothing in it is loaded."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "policy.pth" in archive.namelist()
    except (OSError, *_DAMAGE):
        return False


def _read_array(archive: zipfile.ZipFile, name: str, limit: int) -> NDArray[Any]:
    """Read a member only once its checksum holds and its declared size is within the limit."""
    if archive.getinfo(f"{name}.npy").file_size > limit + 2**16:
        raise ValueError("too large")
    with archive.open(f"{name}.npy") as file:
        while file.read(2**20):
            pass
        file.seek(0)
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if math.prod(shape) * dtype.itemsize > limit:
            raise ValueError("too large")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
