"""A production line with wearing machines: its parameters, environments and simulator.

Importing this package registers `BufferLine-v0` with Gymnasium, and an id for each named line and
family, such as `BufferLine-one-crew-v0`.
"""

import gymnasium

from buffer_env import sources  # noqa: F401 (First, so that the source's digest is taken first.)

# isort: split
from buffer_env import multi_agent
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.interface.base import EPISODE
from buffer_env.interface.features import Features
from buffer_env.line import NAMED_FAMILIES, NAMED_LINES, Line, load_line, save_line
from buffer_env.line.family import Family, load_family
from buffer_env.policies import MachineRule, PolicyTable, Schedule, as_policy, tabulate
from buffer_env.policies.files import load_policy, save_policy
from buffer_env.simulation.logs import collect
from buffer_env.simulation.runs import simulate

__all__ = [
    "Family",
    "Features",
    "InputError",
    "Layout",
    "Line",
    "MachineRule",
    "PolicyTable",
    "Schedule",
    "as_policy",
    "collect",
    "load_family",
    "load_line",
    "load_policy",
    "multi_agent",
    "save_line",
    "save_policy",
    "simulate",
    "tabulate",
]

for _name in None, *NAMED_LINES, *NAMED_FAMILIES:
    gymnasium.register(
        f"BufferLine-{_name}-v0" if _name else "BufferLine-v0",
        entry_point="buffer_env.env:BufferLineEnv",
        vector_entry_point="buffer_env.vector_env:BufferLineVectorEnv",
        max_episode_steps=EPISODE,
        kwargs={"line": _name} if _name else {},
    )
