"""What a function is shown of the state: what it was trained to see, and its mask."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Ints
from buffer_env.errors import InputError
from buffer_env.interface.features import Features
from buffer_env.policies.asking.batches import as_array, each_array, flattened, rows_of
from buffer_env.policies.asking.seats import Seat
from buffer_env.policies.copies import Copies

# A function of the observation, or the environment's own: "features" to observe, "legal" to mask.
OfObservation = Callable[[Ints], Any] | str

FEATURES = "features"
LEGAL = "legal"
_TRIED_ROWS = 7


class View:
    """`observe` and `mask` at work. With `batched`, they get whole batches if they take them."""

    def __init__(
        self,
        seat: Seat,
        observe: OfObservation | None,
        mask: OfObservation | None,
        batched: bool = False,
    ) -> None:
        for keyword, given, word in ("observe", observe, FEATURES), ("mask", mask, LEGAL):
            if not (given is None or callable(given) or (isinstance(given, str) and given == word)):
                raise InputError(
                    f'{keyword} must be a function of an observation or "{word}", not '
                    f"{given!r:.60}."
                )
        if type(observe) is Features and observe.layout.line == seat.layout.line:
            observe = FEATURES
        self.seat = seat
        self.has_mask = mask is not None
        self._observe = _OfBatch(frozen(observe), batched) if callable(observe) else observe
        self._mask = _OfBatch(mask, batched) if callable(mask) else mask

    def seen(self, copies: Copies) -> Any:
        """A batch of what the function takes."""
        if self._observe == FEATURES:
            return self.seat.features(copies)
        observations = self.seat.observations(copies)
        return self._observe(observations) if callable(self._observe) else observations

    def masks(self, copies: Copies, per_bit: bool) -> Bools:
        """What may be chosen: (copies, actions), or (copies, 2 bits) for each bit's 0 and 1."""
        seat = self.seat
        if not callable(self._mask):
            return seat.bit_masks(copies) if per_bit else seat.masks(copies)
        choices, options = (seat.bits, 2) if per_bit else (1, seat.actions)
        given = flattened(self._mask(seat.observations(copies)))
        masks = given.astype(bool)
        valid = np.zeros(len(given), bool)
        if given.shape[1] == choices * options:
            some_allowed = np.all(masks.reshape(-1, choices, options).any(axis=2), axis=1)
            valid = some_allowed & np.all(masks == given, axis=1)
        if not valid.all():
            row = valid.argmin()
            raise InputError(
                f"mask must give {choices * options} booleans, at least one of them true"
                f"{' in each pair' * per_bit}. For the observation "
                f"{copies.observations[row].tolist()} it gave {given[row].tolist()!r:.60}."
            )
        return masks


class _OfBatch:
    """A function of one observation, applied to a batch.

    Where batches are allowed, a few rows show whether the function takes them, and to the same
    effect. Otherwise it is called once for each row, in order.
    """

    def __init__(self, function: Callable[[Any], Any], may_take_batches: bool) -> None:
        self._function = function
        self._takes_batches = None if may_take_batches else False

    def __call__(self, observations: Any) -> Any:
        if self._takes_batches is None:
            some = each_array(lambda batch: batch[:_TRIED_ROWS].copy(), observations)
            takes_batches = self._agrees_in_a_batch(some)
            if len(rows_of(some)) == 1:  # One row cannot show that rows leave each other alone.
                return self._apply(observations, takes_batches)
            self._takes_batches = takes_batches
        return self._apply(observations, self._takes_batches)

    def _apply(self, observations: Any, as_batch: bool) -> Any:
        if as_batch:
            return self._function(observations)
        # The function may fill the same array each time.
        return [each_array(copy.copy, self._function(row)) for row in rows_of(observations)]

    def _agrees_in_a_batch(self, observations: Any) -> bool:
        # A function that is called in the wrong form may raise anything.
        try:
            by_row = flattened(self._apply(copy.deepcopy(observations), as_batch=False))
        except Exception:
            return True
        try:
            together = flattened(self._function(observations))
            return together.shape == by_row.shape and np.allclose(together, as_array(by_row))
        except Exception:
            return False


def frozen(observe: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`observe`, but not so that it teaches Gymnasium's `NormalizeObservation` all the states."""
    if inspect.ismethod(observe) and _is_learning(observe.__self__):
        twin: Any = object.__new__(type(observe.__self__))
        vars(twin).update(vars(observe.__self__))
        twin.update_running_mean = False
        return observe.__func__.__get__(twin)  # type: ignore[no-any-return]
    if inspect.isfunction(observe):
        outer = inspect.getclosurevars(observe)
        calls_wrapper = bool({"observation", "observations"} & set(observe.__code__.co_names))
        for name, value in {**outer.globals, **outer.nonlocals}.items():
            is_method = inspect.ismethod(value) and _is_learning(value.__self__)
            if is_method or (calls_wrapper and _is_learning(value)):
                raise InputError(
                    f"observe= uses '{name}', whose statistics change at each call. Set its "
                    "update_running_mean to False first, or pass its method observation alone."
                )
    return observe


def _is_learning(wrapper: object) -> bool:
    return hasattr(type(wrapper), "update_running_mean") and wrapper.update_running_mean  # type: ignore[attr-defined]
