"""Asking a function, a torch module or an object with `predict` for its actions."""

import inspect
import sys
from collections.abc import Callable, Sized
from typing import Any

import numpy as np

from buffer_env.arrays import Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.policies.asking.answers import Reader
from buffer_env.policies.asking.training_envs import is_from_library
from buffer_env.policies.asking.views import OfObservation, View, each_array, stacked


class Actor:
    """A function from observations (rows, size) to a policy's checked actions (rows,).

    `memory` says why the policy has no exact score, if that is known without asking it. `state` is
    what a recurrent policy carries to the next question. `is_stock` tells that no code of the
    user's own takes part. `width` is about how many numbers an answer for one row takes.
    """

    memory = ""
    state: Any = None
    is_stock = takes_batches = False

    def __init__(self, layout: Layout, name: str) -> None:
        self.layout, self.name, self.width = layout, name, layout.actions

    def __call__(self, observations: Ints) -> Ints:
        raise NotImplementedError

    def as_batch(self, observations: Ints) -> Ints | None:
        """What a policy that took one observation gives for a batch, if that is actions too."""
        return None


class CentralActor(Actor):
    """One policy for the whole line. The first question shows whether it takes batches."""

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
                "action, an object with predict, or a dict with a function for each stage. "
                "agents.get_policy turns a name or a path into a policy."
            )
        super().__init__(layout, getattr(policy, "__name__", type(policy).__name__))
        self._policy, self._started = policy, False
        self._keywords = _keywords(policy) if self._predicts else set()
        self.takes_masks = "action_masks" in self._keywords
        self.view = View(layout, policy, observe, mask, self.takes_masks)
        self.memory, self.width = self.view.memory, self.view.form.mask_size
        self._reader = Reader(self.view, self.name, self.takes_masks)
        if self._predicts:
            self._reader.check_mask_is_used()
            self.is_stock = is_from_library(policy.predict) and observe is None and mask is None
        self._forms = [(self._predict, True)] if self._predicts else _forms(policy)

    def __call__(self, observations: Ints) -> Ints:
        seen = self.view.seen(observations)
        errors: list[Exception] = []
        for call, batched in self._forms:
            try:
                actions = self._ask(call, batched, seen, observations)
            except Exception as error:  # A policy that is asked in the wrong form raises anything.
                errors.append(error)
            else:
                self._forms, self.takes_batches = [(call, batched)], batched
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
        try:
            return self._ask(self._forms[0][0], True, self.view.seen(observations), observations)
        except Exception:
            return None

    def _ask(self, call: Callable[..., Any], batched: bool, seen: Any, observations: Ints) -> Ints:
        read = self._reader.actions
        if self._predicts:
            return read(call(stacked(seen), observations), observations)
        if batched:
            return read(call(stacked(seen)), observations)
        rows = enumerate(seen)
        return np.array([read(call(row), observations[i : i + 1], row)[0] for i, row in rows])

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
