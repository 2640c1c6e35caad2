"""What `train` asks of a learner. A learner sees samples and rewards, and never a score."""

from collections.abc import Callable
from typing import Protocol

from buffer_env.policies import PolicyLike


class Learner(Protocol):
    """One training run, made as `Learner(line, seed, options)`.

    `seed` is a `numpy.random.SeedSequence`, and `options` a dict. The class may have the attributes
    `name` and `default_steps`. `line` is a `Family` if `train` was given one, and the policy is
    then read as `agents.family_score` reads it.
    """

    @property
    def steps(self) -> int:
        """Periods sampled so far."""

    def learn(self, steps: int, pause: Callable[[], None]) -> None:
        """Sample about this many periods, calling `pause` often, where `policy` may be called."""

    def policy(self) -> PolicyLike:
        """The policy of the moment, in any form that `agents.score` takes."""
