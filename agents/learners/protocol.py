"""What `train` asks of a learner. A learner sees samples and rewards, and never a score."""

from collections.abc import Callable
from typing import Protocol

from buffer_env.policies import Policy


class Learner(Protocol):
    """One training run, made from (line, seed sequence, options)."""

    @property
    def steps(self) -> int:
        """Periods sampled so far."""

    def learn(self, steps: int, pause: Callable[[], None]) -> None:
        """Sample about this many periods, calling `pause` often, where `policy` may be called."""

    def policy(self) -> Policy:
        """The greedy policy of the moment."""
