"""Policies. Whatever a user hands in becomes a `Policy` at the edge, in `user`."""

from buffer_env.policies.rules import MachineRule, UniformPolicy
from buffer_env.policies.schedules import Schedule
from buffer_env.policies.stationarity import NoTableError
from buffer_env.policies.tables import MAX_TABLE_ENTRIES, Policy, PolicyTable, check_table_size
from buffer_env.policies.user.declaring import PolicyLike, adopt, as_policy, tabulate
from buffer_env.policies.user.inputs import MASKS, OBSERVATIONS, OfObservation

__all__ = [
    "MASKS",
    "MAX_TABLE_ENTRIES",
    "OBSERVATIONS",
    "MachineRule",
    "NoTableError",
    "OfObservation",
    "Policy",
    "PolicyLike",
    "PolicyTable",
    "Schedule",
    "UniformPolicy",
    "adopt",
    "as_policy",
    "check_table_size",
    "tabulate",
]
