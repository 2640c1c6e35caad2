"""What a policy returned, read as actions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Ints
from buffer_env.errors import InputError
from buffer_env.forms import MachineActions
from buffer_env.policies.asking.views import View


class Reader:
    """For each observation, an answer holds a flat action, every flat action's value, or bits."""

    def __init__(self, view: View, name: str, takes_masks: bool) -> None:
        self._view, self._layout, self._name = view, view.layout, name
        self._machines = MachineActions(view.layout)
        self._wastes_mask = view.mask_given and not takes_masks

    def actions(self, answer: Any, observations: Ints, alone: Any = None) -> Ints:
        """The flat actions (rows,). `alone` is what the policy was shown, if not a batch."""
        if isinstance(answer, int | np.integer) and alone is not None and not self._wastes_mask:
            return np.array([self._layout.check_action(answer)])
        values, rows, count = as_array(answer), len(observations), self._layout.actions
        if self._holds_bits(values, rows, alone):
            self.check_mask_is_used()
            return np.asarray(self._machines.flat(values.reshape(rows, -1), (rows,)))
        if values.dtype.kind in "iuf" and not isinstance(self._view.form, MachineActions):
            if values.size == rows * count and values.shape[-1] == count:
                return self._best(values.reshape(rows, count).astype(float), observations)
            if values.size == rows:
                self.check_mask_is_used()
                if np.any(bad := ~((values >= 0) & (values < count)) | (values != values.round())):
                    self._layout.check_action(values[bad][0].item())
                return values.astype(np.int64).ravel()
        raise InputError(
            f"The policy {self._name} returned {answer!r:.60}. For each observation it must give "
            f"an action, which is a whole number from 0 to {count - 1}, or each action's value, or "
            f"{self._machines.size} booleans: one for each machine, then one for each pause."
        )

    def check_mask_is_used(self) -> None:
        """Refuse a mask for a policy that makes its own choice without one."""
        if self._wastes_mask:
            raise InputError(
                f"The policy {self._name} chooses its action without a mask, so mask= would do "
                "nothing. It is for a predict that takes action_masks, or a policy that returns "
                "action values."
            )

    def _holds_bits(self, values: NDArray[Any], rows: int, alone: Any) -> bool:
        size = self._machines.size
        shapes = [(rows, size)] if alone is None else [(size,), (1, size)]
        if values.shape not in shapes or values.dtype.kind not in "biuf":
            return False
        # Shown one observation, a function of batches may give an action for each of its entries.
        doubtful = size > 1 and np.shape(alone)[:1] == values.shape and values.itemsize > 1
        return not doubtful and bool(((values == 0) | (values == 1)).all())

    def _best(self, values: Any, observations: Ints) -> Ints:
        if np.isnan(values).any():
            raise InputError(
                f"The policy {self._name} returned NaN. Its training may have diverged."
            )
        sum_to_one = values.min() >= 0 and np.allclose(values.sum(axis=1), 1, atol=1e-4)
        if sum_to_one and values.max(axis=1).min() < 1:
            raise InputError(
                f"The policy {self._name} returns probabilities. To draw from them, pass them as "
                "an array (states, actions). To take the likeliest action, return their argmax."
            )
        if self._view.mask_given:  # An allowed action wins even where its value is minus infinity.
            values = np.where(self._view.masks(observations), np.nan_to_num(values), -np.inf)
        best: Ints = values.argmax(axis=1)
        return best


def as_array(answer: Any) -> NDArray[Any]:
    """A number, list, array or tensor as an array. Anything else gives one of objects."""
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu().tolist()
    try:
        return np.asarray(answer)
    except (TypeError, ValueError, RuntimeError):
        return np.array(None)
