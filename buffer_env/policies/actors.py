"""Asking a function, a torch module or an object with `predict` for its actions."""

import inspect
import sys
from collections.abc import Callable, Sized
from typing import Any

import numpy as np

from buffer_env.arrays import Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.policies.training_envs import is_from_library
from buffer_env.policies.views import OfObservation, View, each_array, stacked


class Actor:
    """A function from observations (rows, size) to a policy's checked actions (rows,).

    The first question shows whether the policy takes one observation or a batch. The state that a
    recurrent `predict` returns is kept in `state`, and handed back with the next question.
    """

    def __init__(
        self,
        layout: Layout,
        policy: Any,
        observe: OfObservation | None = None,
        mask: OfObservation | None = None,
    ) -> None:
        self._predicts = hasattr(policy, "predict")
        if not (self._predicts or callable(policy)):
            raise InputError(
                f"{policy!r:.60} is not a policy. Give a table, a function from observation to "
                "action, or an object with predict. agents.get_policy turns a name or a path into "
                "a policy."
            )
        self.layout, self._policy = layout, policy
        self.name: str = getattr(policy, "__name__", type(policy).__name__)
        self._keywords = _keywords(policy) if self._predicts else set()
        self.takes_masks = "action_masks" in self._keywords
        self._mask_given = mask is not None
        if self._predicts and self._mask_given and not self.takes_masks:
            raise self._takes_no_mask()
        self.view = View(layout, policy, observe, mask, self.takes_masks)
        self.is_stock = (
            self._predicts and is_from_library(policy.predict) and observe is None and mask is None
        )
        self._forms = [(self._predict, True)] if self._predicts else _forms(policy)
        self.state: Any = None
        self._started = False

    @property
    def takes_batches(self) -> bool:
        """Known after the first question."""
        return self._forms[0][1]

    def forget(self) -> None:
        """Start a new run."""
        self.state, self._started = None, False

    def __call__(self, observations: Ints) -> Ints:
        seen = self.view.seen(observations)
        errors: list[Exception] = []
        for call, batched in self._forms:
            try:
                actions = self._ask(call, batched, seen, observations)
            except Exception as error:  # A policy that is asked in the wrong form raises anything.
                errors.append(error)
            else:
                self._forms = [(call, batched)]
                return actions
        for refusal in errors:
            if isinstance(refusal, InputError):
                raise refusal
        if _is_module(self._policy):
            raise InputError(
                f"The module {self.name} fails on the observations ({errors[0]}). If it was "
                "trained to see something else, pass observe=, a function that gives that."
            ) from errors[0]
        raise errors[0]

    def as_batch(self, observations: Ints) -> Ints | None:
        """What a policy that took one observation gives for a batch, if that is actions too."""
        try:
            return self._ask(self._forms[0][0], True, self.view.seen(observations), observations)
        except Exception:
            return None

    def _ask(self, call: Callable[..., Any], batched: bool, seen: Any, observations: Ints) -> Ints:
        if self._predicts:
            return self._actions(call(stacked(seen), observations), observations)
        if batched:
            return self._actions(call(stacked(seen)), observations)
        actions = np.empty(len(seen), np.int64)
        for i, row in enumerate(seen):
            answer = call(row)
            if isinstance(answer, int | np.integer) and not self._mask_given:
                actions[i] = self.layout.check_action(answer)
            else:
                actions[i] = self._actions(answer, observations[i : i + 1])[0]
        return actions

    def _predict(self, batch: Any, observations: Ints) -> Any:
        offered = {"deterministic": True, "state": self.state}
        offered["episode_start"] = np.full(len(observations), not self._started)
        self._started = True
        if self.takes_masks:
            offered["action_masks"] = self.view.masks(observations)
        options = {key: value for key, value in offered.items() if key in self._keywords}
        answer = self._policy.predict(batch, **options)
        if not isinstance(answer, tuple | list) or len(answer) not in (1, 2):
            raise InputError("predict must return (actions, state), an action for each row.")
        if len(answer) == 2 and "state" in self._keywords:
            self.state = None if isinstance(answer[1], Sized) and not len(answer[1]) else answer[1]
        return answer[0]

    def _actions(self, answer: Any, observations: Ints) -> Ints:
        """Actions from an answer that holds an action, or every action's value, for each row."""
        rows, count = len(observations), self.layout.actions
        if hasattr(answer, "detach"):
            answer = answer.detach().cpu().tolist()
        try:
            values = np.asarray(answer)
        except (TypeError, ValueError, RuntimeError):
            values = np.array(None)
        if values.dtype.kind in "iuf":
            if values.size == rows * count and values.shape[-1] == count:
                return self._best(values.reshape(rows, count).astype(float), observations)
            if values.size == rows:
                if self._mask_given and not self.takes_masks:
                    raise self._takes_no_mask()
                if np.any(bad := ~((values >= 0) & (values < count)) | (values != values.round())):
                    self.layout.check_action(values[bad][0].item())
                return values.astype(np.int64).ravel()
        raise InputError(
            f"The policy {self.name} returned {answer!r:.60}. For each observation it must give "
            f"an action, which is a whole number from 0 to {count - 1}, or each action's value."
        )

    def _best(self, values: Any, observations: Ints) -> Ints:
        if np.isnan(values).any():
            raise InputError(
                f"The policy {self.name} returned NaN. Its training may have diverged."
            )
        sum_to_one = values.min() >= 0 and np.allclose(values.sum(axis=1), 1, atol=1e-4)
        if sum_to_one and values.max(axis=1).min() < 1:
            raise InputError(
                f"The policy {self.name} returns probabilities. To draw from them, pass them as "
                "an array (states, actions). To take the likeliest action, return their argmax."
            )
        if self._mask_given:  # An allowed action wins even where its value is minus infinity.
            values = np.where(self.view.masks(observations), np.nan_to_num(values), -np.inf)
        best: Ints = values.argmax(axis=1)
        return best

    def _takes_no_mask(self) -> InputError:
        return InputError(
            f"The policy {self.name} chooses its action without a mask, so mask= would do nothing. "
            "It is for a predict that takes action_masks, or a policy that returns action values."
        )


def _keywords(policy: Any) -> set[str]:
    """The parameters of `predict`, and of each inherited one that it hands `**kwargs` to."""
    inherited = [vars(kind)["predict"] for kind in type(policy).__mro__ if "predict" in vars(kind)]
    names: set[str] = set()
    for method in filter(callable, [policy.predict, *inherited]):
        parameters = inspect.signature(method).parameters
        names |= set(parameters)
        if all(each.kind is not each.VAR_KEYWORD for each in parameters.values()):
            break
    return names


def _is_module(policy: Any) -> bool:
    torch = sys.modules.get("torch")  # Whoever has a module has imported torch.
    return torch is not None and isinstance(policy, torch.nn.Module)


def _forms(policy: Any) -> list[tuple[Callable[..., Any], bool]]:
    """The ways to call a policy, likeliest first, and whether each takes a batch."""
    if not _is_module(policy):
        return [(policy, False), (policy, True)]
    torch = sys.modules["torch"]
    weight = next((w for w in policy.parameters() if w.is_floating_point()), torch.zeros(0))

    def calling_with(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def call(seen: Any) -> Any:
            # Dropout and batch statistics belong to training, as in Stable-Baselines3's predict.
            training = [part for part in policy.modules() if part.training]
            for part in training:
                part.training = False
            try:
                with torch.no_grad():
                    return policy(each_array(convert, seen))
            finally:
                for part in training:
                    part.training = True

        return call

    calls = [
        calling_with(lambda seen: torch.as_tensor(seen).to(weight)),
        calling_with(lambda seen: torch.as_tensor(seen, device=weight.device)),  # For embeddings.
        calling_with(lambda seen: seen),
    ]
    return [(call, batched) for batched in (True, False) for call in calls]
