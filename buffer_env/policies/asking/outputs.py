"""What a function's numbers mean: the kinds of `as_policy(..., returns=)`.

Reading gives *choices*: actions (copies,), or for a stochastic kind the chances (copies, n) of each
action, or of each bit's being 1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.errors import InputError
from buffer_env.policies.asking.seats import Seat

KINDS = "action", "values", "probabilities", "bits", "bit-values", "bit-probabilities"
ACTION, VALUES, PROBABILITIES, BITS, BIT_VALUES, BIT_PROBABILITIES = KINDS

_SUM_TOLERANCE = 0.01  # A softmax in 16 bits misses 1 by up to 0.4%.


class Reader:
    """Reads the outputs of the function `name`, which sits in `seat` and returns a `kind`."""

    def __init__(self, seat: Seat, kind: str, name: str) -> None:
        self.seat = seat
        self.kind = kind
        self.name = name
        self.per_bit = kind in (BITS, BIT_VALUES, BIT_PROBABILITIES)
        self.stochastic = kind in (PROBABILITIES, BIT_PROBABILITIES)
        self.width = 2 * seat.bits if self.per_bit else seat.actions

    def check_takes_mask(self) -> None:
        """Refuse a mask for a function that makes its own choice without one."""
        if self.kind in (ACTION, BITS):
            raise InputError(
                f"The policy {self.name} chooses its action without a mask, so mask= would do "
                "nothing. It is for a predict that takes action_masks, or a policy that returns "
                "values or probabilities."
            )

    def fits(self, outputs: NDArray[Any], copies: int) -> bool:
        """Whether these are numbers in a shape that this kind has."""
        if outputs.dtype.kind not in "biuf":
            return False
        if self.kind == ACTION:
            return outputs.size == copies and outputs.dtype != bool
        actions = self.seat.actions
        bits = self.seat.bits
        shapes_of: dict[str, list[tuple[int, ...]]] = {
            VALUES: [(actions,)],
            PROBABILITIES: [(actions,)],
            BITS: [(bits,)],
            BIT_VALUES: [(2 * bits,), (bits, 2)],
            BIT_PROBABILITIES: [(bits,), (2 * bits,), (bits, 2)],
        }
        shapes = shapes_of[self.kind]
        return any(_squeezed(outputs.shape) == _squeezed((copies, *shape)) for shape in shapes)

    def read(self, outputs: NDArray[Any], copies: int, masks: Bools | None = None) -> NDArray[Any]:
        """The choices that the outputs for some copies stand for."""
        if not self.fits(outputs, copies):
            raise InputError(
                f'The policy {self.name} is declared with returns="{self.kind}", so for each '
                f"observation it must give {self.wanted()}. For {copies:,} observation(s) it gave "
                f"{outputs.dtype} in the shape {outputs.shape}."
            )
        numbers = outputs.reshape(copies, -1)
        if numbers.dtype.kind == "f" and np.isnan(numbers).any():
            raise InputError(
                f"The policy {self.name} returned NaN. Its training may have diverged."
            )
        if self.kind == ACTION:
            return self._actions(numbers[:, 0])
        if self.kind == BITS:
            self._require((numbers == 0) | (numbers == 1), numbers)
            return self._from_flags(numbers == 1)
        if self.stochastic:
            return self._chances(numbers, masks)
        if masks is not None:  # An allowed choice wins even where its value is minus infinity.
            numbers = np.where(masks, np.nan_to_num(numbers), -np.inf)
        if self.kind == VALUES:
            return np.asarray(numbers.argmax(axis=1))
        return self._from_flags(numbers[:, 1::2] > numbers[:, ::2])

    def draw(self, choices: NDArray[Any], rng: np.random.Generator) -> Ints:
        """The actions (copies,) that follow from choices."""
        if self.kind == PROBABILITIES:
            return draw_from(choices, rng)
        if self.kind == BIT_PROBABILITIES:
            return self._from_flags(rng.random(choices.shape) < choices)
        return choices

    def distribution(self, choices: NDArray[Any]) -> tuple[Ints, Floats]:
        """Some actions (n,), and their chances (copies, n), from the choices of any kind."""
        every = np.arange(self.seat.actions)
        if not self.stochastic:
            return every, (choices[:, None] == every).astype(float)
        if self.kind == PROBABILITIES:
            return every, choices
        joint = np.ones((len(choices), 1))
        for chance in choices.T[:, :, None]:
            joint = np.hstack([joint * (1 - chance), joint * chance])
        return self.seat.from_bits(np.arange(joint.shape[1])), joint

    def wanted(self) -> str:
        """What this kind is, in words."""
        actions = self.seat.actions
        bits = self.seat.bits
        return {
            ACTION: f"an action, which is a whole number from 0 to {actions - 1}",
            VALUES: f"{actions} values, one for each action",
            PROBABILITIES: f"{actions} chances that sum to 1, one for each action",
            BITS: f"{bits} booleans, one for each bit of the per-machine action",
            BIT_VALUES: f"{2 * bits} values: for each bit, one for 0 and then one for 1",
            BIT_PROBABILITIES: f"{bits} chances that a bit is 1, or a pair for each bit",
        }[self.kind]

    def _actions(self, numbers: NDArray[Any]) -> Ints:
        is_whole = numbers.dtype.kind != "f" or numbers == numbers.round()
        self._require((numbers >= 0) & (numbers < self.seat.actions) & is_whole, numbers)
        return numbers.astype(np.int64)

    def _from_flags(self, flags: Bools) -> Ints:
        return self.seat.from_bits(flags @ (1 << np.arange(self.seat.bits)))

    def _chances(self, numbers: NDArray[Any], masks: Bools | None) -> Floats:
        chances = numbers.astype(float)
        if not self.per_bit:
            chances = chances[:, None, :]
        elif chances.shape[1] == self.seat.bits:
            chances = np.stack([1 - chances, chances], axis=2)
        else:
            chances = chances.reshape(len(chances), -1, 2)
        sum_to_one = np.abs(chances.sum(axis=2, keepdims=True) - 1) <= _SUM_TOLERANCE
        self._require((chances >= 0) & sum_to_one, numbers)
        if masks is not None:
            chances = chances * masks.reshape(chances.shape)
        totals = chances.sum(axis=2, keepdims=True)
        if not totals.all():
            raise InputError(
                f"The policy {self.name} gives no chance to anything that mask= allows. Apply the "
                "mask within it, before the softmax."
            )
        chances = chances / totals
        return np.asarray(chances[:, :, 1] if self.per_bit else chances[:, 0])

    def _require(self, valid: Bools, numbers: NDArray[Any]) -> None:
        if not valid.all():
            row = valid.reshape(len(valid), -1).all(axis=1).argmin()
            raise InputError(
                f"The policy {self.name} returned {numbers[row].tolist()!r:.60}. For each "
                f"observation it must give {self.wanted()}."
            )


def draw_from(chances: Floats, rng: np.random.Generator) -> Ints:
    """An index (...) for each row of chances (..., n)."""
    sums = chances.cumsum(axis=-1)
    return np.asarray((sums / sums[..., -1:] > rng.random(sums[..., :1].shape)).argmax(axis=-1))


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]
