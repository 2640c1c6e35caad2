"""What a limit on a cost does to a line, in the units in which the limit was given."""

from dataclasses import dataclass
from typing import Self

from buffer_env import Line
from buffer_lab.text import Basis, amount
from exact_solver.criteria import Limit
from exact_solver.limits import Front, LimitedSolution
from exact_solver.model import LineModel

_FALLS = "That rate falls as the limit rises."
_SELDOM = 0.01  # The overlap of two policies, below which a mixture of them has long spells.


@dataclass(frozen=True)
class Budget:
    """The `best` within a `limit`, and some `corners` of the front: a cost and a gain a period."""

    limit: Limit
    best: LimitedSolution
    corners: list[tuple[float, float]]

    @classmethod
    def of(cls, line: Line, limit: Limit) -> Self:
        """It takes about 25 solves."""
        front = Front(LineModel(line), limit)
        return cls(limit, front.best(), front.corners())


def unit_of(limit: Limit) -> str:
    """What follows an amount of its cost, such as 'a year'."""
    return "machines down on average" if limit.cost == "failed" else limit.span


def spending(limit: Limit, cost: float) -> str:
    """A mean cost a period, such as '90,000.00 a year'."""
    decimals = 6 if limit.periods == 1 else 2
    return f"{cost * limit.periods:,.{decimals}f} {unit_of(limit)}"


def remarks(limit: Limit, best: LimitedSolution) -> list[str]:
    """What a higher limit would earn, and what the policy leaves to chance."""
    basis = Basis.of(best.line)
    if not best.price:
        said = ["The limit does not bind, so a higher one would earn nothing."]
    elif limit.cost == "failed":
        price = f"{basis.gain(best.price, 0, best.price)} {basis.words}"
        said = [f"A higher limit would earn {price} for each machine. {_FALLS}"]
    else:
        price = amount(best.price, best.price)
        said = [f"One more unit of money would earn {price} beyond itself. {_FALLS}"]
    if mixture := best.mixture:
        dear, cheap = (
            f"{spending(limit, cost)} and earns {basis.gain(gain, 0, best.gain)}"
            for cost, gain in zip(mixture.costs, mixture.gains, strict=True)
        )
        verb = "has" if limit.cost == "failed" else "spends"
        said.append(
            f"In some states the policy draws lots between two others. One {verb} {dear} "
            f"{basis.words}. The other {verb} {cheap}."
        )
        if mixture.overlap < _SELDOM:
            said.append(
                "The two seldom meet, so the line follows each for very long spells, which may "
                "outlast the plant. The limit holds only for the mean over all of them."
            )
    if best.falls_short:
        short = best.upper - best.gain
        said.append(
            f"This policy is not the best within the limit: another can earn up to "
            f"{basis.gain(short, 0, short)} more {basis.words}."
        )
    return said
