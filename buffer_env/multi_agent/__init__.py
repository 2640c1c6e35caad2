"""The line with an agent for each stage. The environment needs the extra `multi-agent`."""

from typing import TYPE_CHECKING

from buffer_env.errors import require_extra
from buffer_env.line import LineLike

if TYPE_CHECKING:
    from buffer_env.multi_agent.env import ParallelLineEnv

__all__ = ["parallel_env"]


def parallel_env(
    line: LineLike = "paper",
    *,
    observations: str = "plain",
    max_cycles: int | None = 1000,
    render_mode: str | None = None,
    cost: str | None = None,
) -> "ParallelLineEnv":
    """A PettingZoo parallel environment. See `ParallelLineEnv`."""
    require_extra("parallel_env", "multi-agent", ["pettingzoo"])
    from buffer_env.multi_agent.env import ParallelLineEnv

    return ParallelLineEnv(line, max_cycles, render_mode, observations, cost)
