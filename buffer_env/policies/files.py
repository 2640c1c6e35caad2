"""Policy files: a NumPy archive that holds a policy's numbers, and its line. No pickle."""

import json
import math
import operator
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
from buffer_env.policies.calendars import CalendarRule, no_limits
from buffer_env.policies.networks import NetworkPolicy, first_beliefs, weight_shapes
from buffer_env.policies.planned import ANYTHING, NO_DEADLOCK, PlannedPolicy
from buffer_env.policies.rules import MachineRule, MemorylessRule, TimedRule
from buffer_env.policies.tables import check_same_shape

FORMAT = "buffer-line policy"
FORMAT_VERSION = 4  # The latest. A file gets the earliest that holds its policy and its line.

Shape = tuple[int | range, ...]  # Each axis's length, or those that it may have.
Read = Callable[..., NDArray[Any]]  # `_read_array`, from an array's name on.

_CHANGES = 1000  # The most changes of a schedule for each state.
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
    if getattr(policy, "of_family", None):
        raise InputError(
            "A policy that was trained on a family has no one table. Save tabulate(line, policy) "
            "for one of its lines."
        )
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
            header = json.loads(_read_array(archive, "a header", "header", (), kinds="SU").item())
            if header["format"] != FORMAT:
                raise ValueError("another format")
            check_version(header["format_version"], FORMAT_VERSION)
            made_for = Line.model_validate(header["line"])
            name = str(header["name"])
            if line is not None:
                check_same_shape(name, made_for, line)
            read = partial(_read_array, archive, f"its line with {made_for.states:,} states")
            return _policy(made_for, name, header, read)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except _DAMAGE:
        raise InputError(f"{path}: is damaged, or is not a policy file. {_WRITE_AGAIN}") from None


def _parts(policy: Policy) -> tuple[int, dict[str, Any], dict[str, Any]]:
    """The format that a policy needs, its entries in the header, and its arrays."""
    if isinstance(policy, Schedule):
        if policy.changes.size > min(3 * _CHANGES * policy.line.states, MAX_TABLE_ENTRIES):
            raise InputError("The schedule changes too often to be saved. Use a shorter horizon.")
        return 2, {"horizon": policy.horizon}, {"changes": policy.changes}
    if isinstance(policy, NetworkPolicy):
        return 2, {"network": True}, dict(zip(_LAYERS, policy.weights, strict=True))
    if isinstance(policy, PlannedPolicy):
        facts = {"windows": policy.windows, "caution": policy.caution}
        if policy.gain is None:
            return 3, facts, {"values": policy.h}
        return 4, facts | {"gain": policy.gain}, {"values": policy.h}
    if isinstance(policy, BeliefPolicy):
        sides = {f"points{i}": np.vstack([p, e.T]) for i, (p, e) in enumerate(policy.points)}
        return 3, {"points": [len(p) for p, _ in policy.points]}, sides | {"table": policy.table}
    if isinstance(policy, CalendarRule):
        return 4, {"calendar": True}, {"limits": policy.limits}
    if isinstance(policy, MemorylessRule):
        facts = {
            "queue": policy.queue,
            "timed": False,
            "memoryless": True,
            "by_time": policy.by_time,
        }
        return 4, facts, {key: getattr(policy, key) for key in ("chances", "pauses", "inspections")}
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
        changes = read("changes", (3, range(_CHANGES * line.states + 1)), kinds="iu")
        return Schedule(line, header["horizon"], changes, name)
    if "network" in header:
        return _network(line, name, maps, read)
    if "windows" in header:
        return _planned_policy(line, name, header, read)
    if "points" in header:
        return _belief_policy(line, name, header["points"], maps, read)
    if "calendar" in header:
        return CalendarRule(line, read("limits", no_limits(line).shape), name)
    if "queue" in header:
        return _rule(line, name, header, read)
    if line.hidden or line.states > MAX_TABLE_ENTRIES:
        raise ValueError("not a line with a table")
    layout = Layout(line)
    table = read("table", (line.states,), (line.states, layout.actions), kinds="biuf")
    return PolicyTable(layout, table, name)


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
    first, *others = map(read, _LAYERS, [(inputs_to_stored.shape[1], width), *later])
    return NetworkPolicy(line, [inputs_to_stored @ first, *others], name)


def _planned_policy(line: Line, name: str, header: dict[str, Any], read: Read) -> Policy:
    sites = None if line.hidden else sites_of(Physics(line))
    if sites is None:
        raise ValueError("not a line with such a policy")
    places = Places(sites)
    values = Values(places, check_windows(places, header["windows"]))
    values.h = read("values", values.h.shape).astype(float)
    gain = float(header["gain"]) if "gain" in header else None
    if not np.all(np.abs(np.append(values.h, gain or 0)) < 1e90):
        raise ValueError("not values")
    values.look_ahead()
    caution = whole_number("caution", header["caution"], ANYTHING, NO_DEADLOCK)
    return PlannedPolicy(values, caution, name, gain)


def _belief_policy(
    line: Line, name: str, counts: list[int], maps: dict[str, Floats], read: Read
) -> Policy:
    hidden = [key for key, group in line.groups.items() if group.hidden]
    points = []
    for i, (key, count) in enumerate(zip(hidden, counts, strict=True)):
        conditions = maps[key].shape[1] if key in maps else line.groups[key].conditions - 1
        both = read(f"points{i}", (range(2001), conditions)).astype(float)
        if not (0 < count < min(len(both), 1000) and np.isfinite(both).all()):
            raise ValueError("not points")
        beliefs, embedding = both[:count], both[count:].T
        if key in maps:  # Each point keeps its place in the embedding.
            beliefs = beliefs @ embedding @ np.linalg.pinv(maps[key] @ embedding, rcond=1e-10)
            embedding = maps[key] @ embedding
        points.append((beliefs, embedding))
    if not hidden:
        raise ValueError("not a line with beliefs")
    return BeliefPolicy(line, points, read("table", (table_size(line, counts),), kinds="i"), name)


def _rule(line: Line, name: str, header: dict[str, Any], read: Read) -> Policy:
    layout = Layout(line)
    rule = MachineRule(layout, name=name, queue=header["queue"])
    if header.get("by_time"):
        rule = CalendarRule(layout, no_limits(line), name)
    if header["timed"]:
        rule = TimedRule(layout, read("timers", (len(layout.groups), 2)), name, queue=rule.queue)
    rule.chances = _chances(read("chances", rule.chances.shape))
    rule.pauses = _chances(read("pauses", rule.pauses.shape))
    if "memoryless" in header:
        inspections = _chances(read("inspections", rule.chances.shape))
        return MemorylessRule(rule, np.stack([rule.chances, inspections]), name)
    return rule


def _chances(stored: NDArray[Any]) -> Floats:
    chances = stored.astype(float)
    if not np.all((chances >= 0) & (chances <= 1)):
        raise ValueError("not chances")
    chances.flags.writeable = False
    return chances


def is_sb3_model(path: PathLike) -> bool:
    """Whether the file is a zip that Stable-Baselines3 wrote. Nothing in it is loaded."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "policy.pth" in archive.namelist()
    except (OSError, *_DAMAGE):
        return False


def _read_array(
    archive: zipfile.ZipFile, owner: str, name: str, *shapes: Shape, kinds: str = "f"
) -> NDArray[Any]:
    """Read a member, but only if it declares one of the shapes and types that its owner has."""
    member = archive.getinfo(f"{name}.npy")
    # zipfile inflates the other methods without a limit, however little is asked for.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("not NumPy's compression")
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) != (1, 0):  # Later ones declare headers of any length.
            raise ValueError("another version")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if not any(_fits(shape, allowed) for allowed in shapes):
            raise InputError(
                f"is damaged: '{name}' has the shape {shape}, which is not that of {owner}. "
                f"{_WRITE_AGAIN}"
            )
        is_huge = math.prod(shape) > MAX_TABLE_ENTRIES or dtype.itemsize > 2 * MAX_FILE_BYTES
        if is_huge or dtype.kind not in kinds:
            raise ValueError("not such an array")
        # The array must end where the member does, for only there is the checksum compared.
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError("two sizes")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _fits(shape: tuple[int, ...], allowed: Shape) -> bool:
    lengths = ([own] if isinstance(own, int) else own for own in allowed)
    return len(shape) == len(allowed) and all(map(operator.contains, lengths, shape))
