"""Asking an object with Stable-Baselines3's `predict`."""

import copy
import inspect
import sys
from collections.abc import Sized
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from buffer_env.arrays import Ints
from buffer_env.errors import InputError
from buffer_env.policies.asking.batches import as_array, rows_of, stacked
from buffer_env.policies.asking.calls import evaluating, is_module, name_of
from buffer_env.policies.asking.members import Member
from buffer_env.policies.asking.outputs import (
    ACTION,
    BIT_PROBABILITIES,
    BITS,
    PROBABILITIES,
    VALUES,
    Reader,
)
from buffer_env.policies.asking.seats import Seat
from buffer_env.policies.asking.views import OfObservation, View
from buffer_env.policies.asking_twice import FOR_MEMORY, Ask, NotStationaryError
from buffer_env.policies.copies import Copies
from buffer_env.policies.models.encodings import trained_view
from buffer_env.policies.models.training_envs import TrainingEnv, is_from_library


class Predictor(Member):
    """The model's greedy choice or, with `sampled`, the chances that it draws from.

    `declared` is the user's word that it keeps no state of its own, so it may follow many runs.
    """

    def __init__(
        self,
        model: Any,
        seat: Seat,
        observe: OfObservation | None,
        mask: OfObservation | None,
        *,
        sampled: bool = False,
        declared: bool = False,
    ) -> None:
        name = name_of(model)
        self._model = model
        self._keywords = _keywords(model)
        self._takes_masks = "action_masks" in self._keywords
        self._space = _space(model, "observation_space") if callable(observe) else None
        per_bit = _acts_per_bit(seat, _space(model, "action_space"))
        self.reader = Reader(seat, BITS if per_bit else ACTION, name)
        if mask is not None and not self._takes_masks:
            self.reader.check_takes_mask()
        if sampled:
            if not hasattr(getattr(model, "policy", model), "get_distribution"):
                raise InputError(f"{name} has no action probabilities. Score the model.")
            self.reader = Reader(seat, BIT_PROBABILITIES if per_bit else PROBABILITIES, name)
        self.is_stock = is_from_library(model.predict) and not (callable(observe) or callable(mask))
        self.side_by_side = self.is_stock or declared

        env = TrainingEnv(model, self._takes_masks)
        if env.memory:
            self.memory = (
                f"The model sees the past through {env.memory}. {FOR_MEMORY} With observe=, give "
                "a function that keeps the past frames."
            )
            if observe is None:
                raise InputError(self.memory)
        observe, self._steps = trained_view(seat, model, observe, env)
        if mask is None and self._takes_masks:
            mask = env.own_mask(seat.layout)
        self._view = View(seat, observe, mask, batched=declared and not env.memory)

    def start(self) -> Ask:
        return _Episode(self)

    def choices(self, states: Ints) -> NDArray[Any]:
        episode = _Episode(self)

        def ask(copies: Copies) -> NDArray[Any]:
            choices = episode(copies)
            if episode.state is not None:
                raise NotStationaryError(f"The model {self.reader.name} is recurrent. {FOR_MEMORY}")
            return choices

        return self.steady(ask, states, batched=True)

    def seen(self, copies: Copies) -> Any:
        """The batch that the model takes."""
        seen = stacked(self._view.seen(copies))
        if self._space is not None and self._space.shape is not None:
            self._check_in_space(self._space, rows_of(seen[:1])[0])
        for step in self._steps:
            seen = step(seen)
        return seen

    def options(self, copies: Copies, state: Any, first: bool) -> dict[str, Any]:
        """Those keywords of `predict` that the model takes."""
        offered = {"deterministic": True, "state": state}
        offered["episode_start"] = np.full(copies.coordinates.shape[1], first)
        if self._takes_masks:
            offered["action_masks"] = self._view.masks(copies, self.reader.per_bit)
        return {key: value for key, value in offered.items() if key in self._keywords}

    def untouched(self) -> Any:
        """A library's `predict` changes its network's mode, so a twin is asked in its place."""
        model = self._model
        if is_from_library(model.predict) and is_module(model):
            return evaluating(model)
        if is_from_library(model.predict) and is_module(getattr(model, "policy", None)):
            model = copy.copy(model)
            model.policy = evaluating(model.policy)
        return model

    def _check_in_space(self, space: spaces.Space[Any], row: Any) -> None:
        if np.shape(row) != space.shape or not (isinstance(space, spaces.Box) or row in space):
            raise InputError(
                f"The model observes {space}, but observe= gave {row!r:.60}, of shape "
                f"{tuple(np.shape(row))}. It must turn one observation into what the model saw."
            )


class _Episode:
    """A model along some runs. `state` is what a recurrent one carries to the next period."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._model = predictor.untouched()
        self._first = True
        self.state: Any = None

    def __call__(self, copies: Copies) -> NDArray[Any]:
        reader = self._predictor.reader
        count = copies.coordinates.shape[1]
        seen = self._predictor.seen(copies)
        options = self._predictor.options(copies, self.state, self._first)
        self._first = False
        answer = self._model.predict(seen, **options)
        if not isinstance(answer, tuple | list) or len(answer) not in (1, 2):
            raise InputError(
                f"The predict of {reader.name} does not return (actions, state), as that of "
                "Stable-Baselines3 does. If it gives an action for each row, pass "
                'buffer_env.as_policy(line, model.predict, returns="action", batched=True).'
            )
        if len(answer) == 2 and "state" in options:
            self.state = None if isinstance(answer[1], Sized) and not len(answer[1]) else answer[1]
        if reader.stochastic:
            return reader.read(self._chances(seen, options), count)
        outputs = as_array(answer[0])
        if not reader.fits(outputs, count):  # A user's own predict has no space that says which.
            others = (Reader(reader.seat, kind, reader.name) for kind in (BITS, VALUES))
            reader = next((other for other in others if other.fits(outputs, count)), reader)
        return reader.read(outputs, count)

    def _chances(self, seen: Any, options: dict[str, Any]) -> NDArray[Any]:
        """Of each action, or of each bit's 0 and 1."""
        name = self._predictor.reader.name
        if self.state is not None:
            raise NotStationaryError(f"The model {name} is recurrent. {FOR_MEMORY}")
        torch = sys.modules["torch"]
        network = getattr(self._model, "policy", self._model)
        masks = [options["action_masks"]] if "action_masks" in options else []
        with torch.no_grad():
            found = network.get_distribution(network.obs_to_tensor(seen)[0], *masks)
        parts = getattr(found, "distributions", None) or found.distribution
        if isinstance(parts, torch.distributions.Bernoulli):
            return as_array(parts.logits.double().sigmoid())
        if isinstance(parts, list):
            return as_array(torch.stack([part.logits for part in parts], 1).double().softmax(-1))
        return as_array(parts.logits.double().softmax(-1))


def _keywords(model: Any) -> set[str]:
    """The parameters of `predict`, and of each inherited one that it hands `**kwargs` to."""
    inherited = [vars(kind)["predict"] for kind in type(model).__mro__ if "predict" in vars(kind)]
    names: set[str] = set()
    for method in filter(callable, [model.predict, *inherited]):
        parameters = inspect.signature(method).parameters
        names |= set(parameters)
        if all(each.kind is not each.VAR_KEYWORD for each in parameters.values()):
            break
    return names


def _space(model: Any, name: str) -> spaces.Space[Any] | None:
    space = getattr(model, name, None)
    return space if isinstance(space, spaces.Space) else None


def _acts_per_bit(seat: Seat, space: spaces.Space[Any] | None) -> bool:
    """What a model's space declares. Without a space, its masks are flat."""
    if space == spaces.MultiBinary(seat.bits):
        return True
    if isinstance(space, spaces.MultiDiscrete) and space.nvec.tolist() == [2] * seat.bits:
        return True
    if space is None or (
        isinstance(space, spaces.Discrete) and (space.start, space.n) == (0, seat.actions)
    ):
        return False
    raise InputError(
        f"The model acts in {space}, and here there are {seat.actions} actions, or {seat.bits} "
        "bits. Use a line of the shape that it was trained on, or pass a function that asks the "
        "model and returns the line's action. observe= changes only what a model sees. For a "
        "model that the agents of parallel_env share, pass buffer_env.as_policy(line, model, "
        "team=True)."
    )
