"""The names that the solver takes from `buffer_env`. No other module here imports it."""

from buffer_env import (
    InputError,
    Layout,
    Line,
    MachineRule,
    PolicyTable,
    Schedule,
    load_line,
    tabulate,
    threads,
)
from buffer_env.caching import cached_property
from buffer_env.compiled import kernel
from buffer_env.dynamics.physics import GroupPhysics, Physics, convolve_machines, limit_flows
from buffer_env.errors import check_choice, format_bytes, warn, whole_number
from buffer_env.estimate import Difference, Estimate, estimate_gain
from buffer_env.files import PathLike, check_outputs, replacing
from buffer_env.line import Group, LineLike
from buffer_env.line.reading import resized
from buffer_env.lookahead.sites import (
    BufferSite,
    Sites,
    StageSite,
    interleave,
    sites_of,
    weights_of_knots,
)
from buffer_env.lookahead.tables import Tables, widest_windows
from buffer_env.lookahead.transforms import Transform
from buffer_env.policies import MAX_TABLE_ENTRIES, OfObservation, Policy, PolicyLike, adopt
from buffer_env.policies.beliefs import BeliefPolicy
from buffer_env.two_stage import SIDES

__all__ = [
    "MAX_TABLE_ENTRIES",
    "SIDES",
    "BeliefPolicy",
    "BufferSite",
    "Difference",
    "Estimate",
    "Group",
    "GroupPhysics",
    "InputError",
    "Layout",
    "Line",
    "LineLike",
    "MachineRule",
    "OfObservation",
    "PathLike",
    "Physics",
    "Policy",
    "PolicyLike",
    "PolicyTable",
    "Schedule",
    "Sites",
    "StageSite",
    "Tables",
    "Transform",
    "adopt",
    "cached_property",
    "check_choice",
    "check_outputs",
    "convolve_machines",
    "estimate_gain",
    "format_bytes",
    "interleave",
    "kernel",
    "limit_flows",
    "load_line",
    "replacing",
    "resized",
    "sites_of",
    "tabulate",
    "threads",
    "warn",
    "weights_of_knots",
    "whole_number",
    "widest_windows",
]
