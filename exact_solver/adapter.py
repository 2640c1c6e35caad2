"""The names that the solver takes from `buffer_env`. No other module here imports it."""

from buffer_env import InputError, Line, MachineRule, PolicyTable, load_line, tabulate
from buffer_env.compiled import kernel
from buffer_env.errors import check_choice, format_bytes
from buffer_env.files import PathLike, replacing
from buffer_env.line_files import LineLike
from buffer_env.physics import Physics, SubsystemPhysics
from buffer_env.policies import MAX_TABLE_ENTRIES, OfObservation, PolicyLike

__all__ = [
    "MAX_TABLE_ENTRIES",
    "InputError",
    "Line",
    "LineLike",
    "MachineRule",
    "OfObservation",
    "PathLike",
    "Physics",
    "PolicyLike",
    "PolicyTable",
    "SubsystemPhysics",
    "check_choice",
    "format_bytes",
    "kernel",
    "load_line",
    "replacing",
    "tabulate",
]
