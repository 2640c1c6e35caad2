"""Policies as data, and the adapters that turn anything else into them."""

from buffer_env.policies.adapters import PolicyLike, tabulate
from buffer_env.policies.asking.views import OfObservation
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
    "check_table_size",
    "tabulate",
]
