"""What a sub-policy's numbers mean: the kinds of `as_policy(..., returns=)`.

Reading gives *choices*: actions (copies,), or for a stochastic kind the chances (copies, n) of each
action, or of each bit's being 1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.errors import InputError
from buffer_env.policies.copies import Copies
from buffer_env.policies.tables import chances_of_bits, draw_from
from buffer_env.policies.user.inputs import NO_MASK, OfObservation
from buffer_env.policies.user.roles import Role, TeamMember

KINDS = "action", "values", "probabilities", "bits", "bit-values", "bit-probabilities"
ACTION, VALUES, PROBABILITIES, BITS, BIT_VALUES, BIT_PROBABILITIES = KINDS

_WANTED = {
    ACTION: "an action, which is a whole number from 0 to {last}",
    VALUES: "{actions} values, one for each action",
    PROBABILITIES: "{actions} chances that sum to 1, one for each action",
    BITS: "{bits} booleans, one for each bit of the per-machine action",
    BIT_VALUES: "two values for each of {bits} bits: one for 0, and then one for 1",
    BIT_PROBABILITIES: "{bits} chances that a bit is 1, or a pair for each bit",
}
_SUM_TOLERANCE = 0.01  # A softmax in 16 bits misses 1 by up to 0.4%.


class Reader:
    """Reads the outputs of the sub-policy `name`: as the declared `kind`, or else by shape."""

    def __init__(self, role: Role, kind: str | None, name: str, mask: OfObservation | None) -> None:
        self.role = role
        self.kind = kind
        self.name = name
        self.per_bit = kind in (BITS, BIT_VALUES, BIT_PROBABILITIES)
        self.stochastic = kind in (PROBABILITIES, BIT_PROBABILITIES)
        self._mask = mask
        pairs = [(2 * role.bits,), (role.bits, 2)]
        self._shapes: dict[str, list[Any]] = {
            ACTION: [()],
            VALUES: [(role.actions,)],
            PROBABILITIES: [(role.actions,)],
            BITS: [(role.bits,)],
            BIT_VALUES: pairs,
            BIT_PROBABILITIES: [(role.bits,), *pairs],
        }

    def read(self, outputs: NDArray[Any], copies: Copies, masks: Bools | None) -> NDArray[Any]:
        """The choices that the outputs for some copies stand for."""
        kind = self.kind or self._kind_by_shape(outputs, copies.size)
        if self.kind and not self._fits(kind, outputs, copies.size):
            raise InputError(
                f'The policy {self.name} is declared with returns="{kind}", so for each '
                f"observation it must give {self._wanted(kind)}. For {copies.size:,} "
                f"observation(s) it gave {outputs.dtype} in the shape {outputs.shape}."
            )
        numbers = outputs.reshape(copies.size, -1)
        if numbers.dtype.kind == "f" and np.isnan(numbers).any():
            raise InputError(f"The policy {self.name} gave NaN. Its training may have diverged.")
        if kind in (ACTION, BITS):
            return self._actions(kind, numbers)
        if kind in (VALUES, PROBABILITIES) and self._mask is None:
            self._check_needs_no_mask(numbers, copies)
        if self.stochastic:
            return self._chances(kind, numbers, masks)
        if masks is not None:
            numbers = _masked(numbers, masks)
        if kind == VALUES:
            return np.asarray(numbers.argmax(axis=1))
        return self._from_flags(numbers[:, 1::2] > numbers[:, ::2])

    def draw(self, choices: NDArray[Any], rng: np.random.Generator) -> Ints:
        """The actions (copies,) that follow from choices."""
        if self.kind == BIT_PROBABILITIES:
            return self._from_flags(rng.random(choices.shape) < choices)
        return draw_from(choices, rng) if self.stochastic else choices

    def distribution(self, choices: NDArray[Any]) -> tuple[Ints, Floats]:
        """Some actions (n,), and their chances (copies, n), from the choices of any kind."""
        if self.kind != BIT_PROBABILITIES:
            every = np.arange(self.role.actions)
            return every, choices if self.stochastic else (choices[:, None] == every).astype(float)
        joint = chances_of_bits(choices.T)
        return self.role.from_bits(np.arange(joint.shape[1])), joint

    def _fits(self, kind: str, outputs: NDArray[Any], count: int) -> bool:
        """Whether these are numbers in a shape that the kind has, but for axes of length 1."""
        shapes = ([size for size in (count, *shape) if size != 1] for shape in self._shapes[kind])
        types = "iuf" if kind == ACTION or (kind == VALUES and not self.kind) else "biuf"
        return outputs.dtype.kind in types and list(outputs.squeeze().shape) in shapes

    def _kind_by_shape(self, outputs: NDArray[Any], count: int) -> str:
        """An action or, for the whole line, values or bits. Two readings are refused."""
        kinds = [ACTION] if isinstance(self.role, TeamMember) else [ACTION, BITS, VALUES]
        kind = next((kind for kind in kinds if self._fits(kind, outputs, count)), None)
        if kind is None:
            first = outputs[0] if outputs.shape[:1] == (count,) else outputs
            raise InputError(
                f"The policy {self.name} gave {np.asarray(first).tolist()!r:.60}. For each "
                f"observation it must give {', or '.join(map(self._wanted, kinds))}. Declare "
                'anything else, as in buffer_env.as_policy(line, f, returns="bit-values").'
            )
        entries = len(self.role.layout.observation_sizes)
        if kind == BITS and self.role.bits == entries and outputs.dtype != bool:
            # That is what a function of batches gives, if it takes each entry for a row.
            raise self._two_readings(BITS, ACTION, "an action for each row of a batch")
        if kind == VALUES and self.role.actions == 2 * self.role.bits == 4:
            raise self._two_readings(VALUES, BIT_VALUES)
        rows = outputs.reshape(count, -1)
        if kind == VALUES and _are_chances(rows).all() and rows.max(axis=1).min() < 1:
            raise self._two_readings(VALUES, PROBABILITIES)
        return kind

    def _check_needs_no_mask(self, numbers: NDArray[Any], copies: Copies) -> None:
        """Refuse a best action that is illegal, unless it does what the best legal one does."""
        legal = _masked(numbers, self.role.masks(copies)).argmax(axis=1)
        beaten = numbers.max(axis=1) > numbers[np.arange(copies.size), legal]
        best = numbers.argmax(axis=1)
        if not (doubtful := beaten if self.stochastic else best != legal).any():
            return
        layout = copies.layout
        bits = (layout.to_bits(self.role.part(actions)) for actions in (best, legal))
        unmasked, masked = (layout.legal_action(copies.coordinates, each) for each in bits)
        for row in np.flatnonzero(doubtful & (unmasked != masked)):
            raise InputError(
                f"The policy {self.name} prefers the illegal action {best[row]} for the "
                f"observation {copies.observations[row].tolist()}. If it was trained with the "
                'mask, add mask="legal", or mask= a function that gives its own. If it had none, '
                'add mask="none": an illegal action then equals a legal one.'
            )

    def _actions(self, kind: str, numbers: NDArray[Any]) -> Ints:
        if self._mask not in (None, NO_MASK):
            raise InputError(
                f"The policy {self.name} chooses its action without a mask, so mask= would do "
                "nothing. It is for a predict that takes action_masks, or a policy that returns "
                "values or probabilities."
            )
        if numbers.dtype != bool:
            within = (numbers >= 0) & (numbers < (2 if kind == BITS else self.role.actions))
            self._require(kind, within & (numbers == numbers.round()), numbers)
        return self._from_flags(numbers == 1) if kind == BITS else numbers[:, 0].astype(np.int64)

    def _chances(self, kind: str, numbers: NDArray[Any], masks: Bools | None) -> Floats:
        chances = numbers.astype(float)
        if self.per_bit and chances.shape[1] == self.role.bits:
            chances = np.stack([1 - chances, chances], axis=2)
        chances = chances.reshape(len(numbers), self.role.bits if self.per_bit else 1, -1)
        self._require(kind, _are_chances(chances), numbers)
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

    def _from_flags(self, flags: Bools) -> Ints:
        return self.role.from_bits(flags @ (1 << np.arange(self.role.bits)))

    def _require(self, kind: str, valid: Bools, numbers: NDArray[Any]) -> None:
        if not valid.all():
            row = valid.all(axis=1).argmin()
            raise InputError(
                f"The policy {self.name} gave {numbers[row].squeeze().tolist()!r:.60}. For each "
                f"observation it must give {self._wanted(kind)}."
            )

    def _wanted(self, kind: str) -> str:
        actions = self.role.actions
        return _WANTED[kind].format(actions=actions, last=actions - 1, bits=self.role.bits)

    def _two_readings(self, kind: str, other: str, meaning: str = "") -> InputError:
        declaration = f'buffer_env.as_policy(line, f, returns="{kind}")'
        return InputError(
            f"The output of the policy {self.name} has two readings. If it is "
            f"{self._wanted(kind)}, pass {declaration}. If it is {meaning or self._wanted(other)}, "
            f'write returns="{other}" there. Add batched=True if f takes batches.'
        )


def _masked(values: NDArray[Any], masks: Bools) -> NDArray[Any]:
    """An allowed choice wins even where its value is minus infinity."""
    return np.where(masks, np.nan_to_num(values), -np.inf)


def _are_chances(numbers: NDArray[Any]) -> Bools:
    """For each row (..., n), whether it is a distribution."""
    sum_to_one = np.abs(numbers.sum(axis=-1) - 1) <= _SUM_TOLERANCE
    return np.asarray(sum_to_one & (numbers.min(axis=-1) >= 0))
