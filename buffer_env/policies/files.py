"""Policy files: a NumPy archive that holds a policy's numbers, and its line. No pickle."""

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

from buffer_env.approximation.places import Places
from buffer_env.approximation.sites import sites_of
from buffer_env.approximation.values import Values, check_windows
from buffer_env.arrays import Floats
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError, check_version, warn, whole_number
from buffer_env.files import PathLike, replacing
from buffer_env.line import Line, LineLike, load_line
from buffer_env.line.reading import MAX_FILE_BYTES
from buffer_env.line.weibull import to_standard
from buffer_env.policies import MAX_TABLE_ENTRIES, Policy, PolicyTable, Schedule, adopt
from buffer_env.policies.beliefs import BeliefPolicy, table_size
from buffer_env.policies.network_search import first_beliefs, weight_shapes
from buffer_env.policies.networks import NetworkPolicy
from buffer_env.policies.planned import ANYTHING, CONVENTIONAL, PlannedPolicy
from buffer_env.policies.rules import MachineRule, TimedRule
from buffer_env.policies.tables import check_same_shape

FORMAT = "buffer-line policy"
FORMAT_VERSION = 4  # The latest. A file gets the earliest that holds its policy and its line.

Shape = tuple[int, ...]
Check = Callable[[Shape, np.dtype[Any]], None]
Read = Callable[[str, Check], NDArray[Any]]

_CHANGES = 3000  # The most entries of a schedule for each state.
_MOST_TABLED_STATES = 2**25  # On a larger line, a rule is saved as a rule.
_WITH_FITTED_PHASES = 4  # In earlier versions, a Weibull life always has the standard phases.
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
    version, facts, arrays = _parts(policy)
    if _changes_of_phases(policy.line):
        version = _WITH_FITTED_PHASES
    header = {
        "format": FORMAT,
        "format_version": max(version, policy.line.format_version),
        "name": policy.name,
        "line": policy.line.to_dict(),
        **facts,
    }
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=np.array(json.dumps(header).encode()), **arrays)


def load_policy(path: PathLike, line: LineLike | None = None) -> Policy:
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
            made_for = Line.model_validate(header["line"])
            name = str(header["name"])
            if line is not None:
                check_same_shape(name, made_for, line)
            return _policy(made_for, name, header, partial(_read_array, archive))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except _DAMAGE:
        raise InputError(f"{path}: is damaged, or is not a policy file. {_WRITE_AGAIN}") from None


def _parts(policy: Policy) -> tuple[int, dict[str, Any], dict[str, Any]]:
    """The format that a policy needs, its entries in the header, and its arrays."""
    if isinstance(policy, Schedule):
        if policy.changes.size > min(_CHANGES * policy.line.states, MAX_TABLE_ENTRIES):
            raise InputError("The schedule changes too often to be saved. Use a shorter horizon.")
        return 2, {"horizon": policy.horizon}, {"changes": policy.changes}
    if isinstance(policy, NetworkPolicy):
        return 2, {"network": True}, dict(zip(_LAYERS, policy.weights, strict=True))
    if isinstance(policy, PlannedPolicy):
        return 3, {"windows": policy.windows, "caution": policy.caution}, {"values": policy.h}
    if isinstance(policy, BeliefPolicy):
        sides = {f"points{i}": np.vstack([p, e.T]) for i, (p, e) in enumerate(policy.points)}
        return 3, {"points": [len(p) for p, _ in policy.points]}, sides | {"table": policy.table}
    has_no_table = policy.has_memory or policy.line.hidden
    if isinstance(policy, MachineRule) and (
        has_no_table or policy.line.states > _MOST_TABLED_STATES
    ):
        arrays = {"chances": policy.chances, "pauses": policy.pauses}
        timers = {"timers": policy.timers} if isinstance(policy, TimedRule) else {}
        return 3, {"queue": policy.queue, "timed": bool(timers)}, arrays | timers
    return 1, {}, {"table": policy.to_table().table}


def _policy(line: Line, name: str, header: dict[str, Any], read: Read) -> Policy:
    """The inverse of `_parts`."""
    maps = _changes_of_phases(line) if header["format_version"] < _WITH_FITTED_PHASES else {}
    if maps:
        warn(
            f"The policy '{name}' was made for phases that missed the Weibull life of "
            f"{', '.join(maps)}. It acts at the same ages, but its gain is now that of the life "
            "itself. Solve again for the best policy."
        )
    if "horizon" in header:
        changes = read("changes", partial(_check_changes, line))
        return Schedule(line, header["horizon"], changes, name)
    if "network" in header:
        return _network(line, name, maps, read)
    if "windows" in header:
        return _planned_policy(line, name, header, read)
    if "points" in header:
        return _belief_policy(line, name, header["points"], maps, read)
    if "queue" in header:
        return _rule(line, name, header, read)
    if line.hidden:
        raise ValueError("no table fits hidden conditions")
    return PolicyTable(line, read("table", partial(_check_table, line)), name)


def _changes_of_phases(line: Line) -> dict[str, Floats]:
    """For each group whose phases are not the standard ones, the map of its beliefs to those."""
    maps = {name: to_standard(duty) for name, group in line.groups.items() if (duty := group.duty)}
    return {name: matrix for name, matrix in maps.items() if matrix is not None}


def _network(line: Line, name: str, maps: dict[str, Floats], read: Read) -> Policy:
    (inputs, width), *later = weight_shapes(line)
    inputs_to_stored = np.eye(inputs)
    for key, row in reversed(first_beliefs(line)):
        if key in maps:
            before, own, after = np.hsplit(inputs_to_stored, [row, row + len(maps[key])])
            inputs_to_stored = np.hstack([before, own @ maps[key], after])
    checks = (
        partial(_check_shape, shape) for shape in [(inputs_to_stored.shape[1], width), *later]
    )
    first, *others = map(read, _LAYERS, checks)
    return NetworkPolicy(line, [inputs_to_stored @ first, *others], name)


def _planned_policy(line: Line, name: str, header: dict[str, Any], read: Read) -> Policy:
    sites = None if line.hidden else sites_of(Physics(line))
    if sites is None:
        raise ValueError("not a line with such a policy")
    places = Places(sites)
    values = Values(places, check_windows(places, header["windows"]))
    values.h = read("values", partial(_check_shape, values.h.shape)).astype(float)
    if not np.all(np.abs(values.h) < 1e90):
        raise ValueError("not values")
    values.look_ahead()
    caution = whole_number("caution", header["caution"], ANYTHING, CONVENTIONAL)
    return PlannedPolicy(values, caution, name)


def _belief_policy(
    line: Line, name: str, counts: list[int], maps: dict[str, Floats], read: Read
) -> Policy:
    def check(conditions: int, shape: Shape, dtype: np.dtype[Any]) -> None:
        if dtype.kind != "f" or shape[1:] != (conditions,) or shape[0] > 2000:
            raise ValueError("not points")

    hidden = [key for key, group in line.groups.items() if group.hidden]
    points = []
    for i, (key, count) in enumerate(zip(hidden, counts, strict=True)):
        conditions = maps[key].shape[1] if key in maps else line.groups[key].conditions - 1
        both = read(f"points{i}", partial(check, conditions)).astype(float)
        if not (0 < count < min(len(both), 1000) and np.isfinite(both).all()):
            raise ValueError("not points")
        beliefs, embedding = both[:count], both[count:].T
        if key in maps:  # Each point keeps its place in the embedding.
            beliefs = beliefs @ embedding @ np.linalg.pinv(maps[key] @ embedding, rcond=1e-10)
            embedding = maps[key] @ embedding
        points.append((beliefs, embedding))
    size = table_size(line, counts)
    if size > MAX_TABLE_ENTRIES or not hidden:
        raise ValueError("not such a table")
    return BeliefPolicy(
        line, points, read("table", partial(_check_shape, (size,), kinds="i")), name
    )


def _rule(line: Line, name: str, header: dict[str, Any], read: Read) -> Policy:
    blank = MachineRule(line)
    layout = blank.layout
    chances = read("chances", partial(_check_shape, blank.chances.shape))
    pauses = read("pauses", partial(_check_shape, blank.pauses.shape))
    keys: dict[str, Any] = {
        "queue": list(map(tuple, header["queue"])),
        "pauses": {
            line.stages[stage].name: by_level[: blank.levels[stage]]
            for by_level, stage in zip(pauses, layout.pausable, strict=True)
        },
    }
    for key, (g, *_) in layout.named_groups().items():
        failed = layout.groups[g].failed_condition
        by_level = chances[g, : blank.levels[layout.stage_of[g]]]
        keys[key] = by_level[:, :failed]
        if line.crews and np.any(by_level[:, failed] != 1):
            keys.setdefault("repairs", {})[key] = by_level[:, failed]
    if header["timed"]:
        timers = read("timers", partial(_check_shape, (len(layout.groups), 2)))
        return TimedRule(layout, timers, name, **keys)
    return MachineRule(layout, name=name, **keys)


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


def _check_shape(expected: Shape, shape: Shape, dtype: np.dtype[Any], kinds: str = "f") -> None:
    if dtype.kind not in kinds or shape != expected:
        raise ValueError("not this line's numbers")


def _read_array(archive: zipfile.ZipFile, name: str, check: Check) -> NDArray[Any]:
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
