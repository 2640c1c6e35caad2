"""What `train` asks of a learner. A learner sees samples and rewards, and never a score."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

from buffer_env import InputError, PolicyTable
from buffer_env.errors import suggest


class Learner(Protocol):
    """One training run."""

    @property
    def steps(self) -> int:
        """Periods sampled so far."""

    def learn(self, steps: int, pause: Callable[[], None]) -> None:
        """Sample about this many periods, calling `pause` often, where `policy` may be called."""

    def policy(self) -> PolicyTable:
        """The greedy policy of the moment."""


def check_option_names(options: Mapping[str, Any], known: Iterable[str]) -> None:
    """Refuse a misspelt option."""
    names = list(known)
    for name in options:
        if name not in names:
            raise InputError(f"This agent has no option '{name}'. {suggest(name, names)}")


def with_defaults(
    options: Mapping[str, Any], defaults: Mapping[str, float], shares: Iterable[str]
) -> dict[str, float]:
    """Positive numeric options laid over their defaults. Those in `shares` are at most 1."""
    check_option_names(options, defaults)
    for name, value in options.items():
        most = 1 if name in shares else 1e12
        if not isinstance(value, int | float) or not 0 < value <= most:
            raise InputError(
                f"{name} must be a number above 0 and at most {most:g}, not {value!r}."
            )
    return {name: float(value) for name, value in {**defaults, **options}.items()}
