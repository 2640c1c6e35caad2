"""Policies. Whatever a user hands in becomes a `Policy` at the edge, in `declaring`."""

from buffer_env.policies.asking.views import OfObservation
from buffer_env.policies.declaring import PolicyLike, adopt, as_policy, tabulate
from buffer_env.policies.rules import MachineRule, UniformPolicy
from buffer_env.policies.schedules import Schedule
from buffer_env.policies.tables import MAX_TABLE_ENTRIES, Policy, PolicyTable, check_table_size

__all__ = [
    "MAX_TABLE_ENTRIES",
    "MachineRule",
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
