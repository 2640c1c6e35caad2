"""Calling a function or a torch module on a batch. Whoever has a module has imported torch."""

import copy
import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.errors import InputError
from buffer_env.policies.asking.batches import as_array, each_array, rows_of, stacked

Function = Callable[..., Any]


def name_of(function: Any) -> str:
    """What messages and tables call it."""
    return str(getattr(function, "__name__", type(function).__name__))


def is_module(function: Any) -> bool:
    """Whether it is a torch module."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(function, torch.nn.Module)


def lacks_forward(function: Any) -> bool:
    """Whether it is a torch module that only holds others."""
    if not is_module(function):
        return False
    return getattr(function.forward, "__func__", None) is sys.modules["torch"].nn.Module.forward


def evaluating(module: Any) -> Any:
    """A twin in evaluation mode, with the very same weights. The module is left as it is."""
    shared = {id(tensor): tensor for tensor in (*module.parameters(), *module.buffers())}
    for part in module.modules():
        for value in vars(part).values():
            if hasattr(value, "proba_distribution"):  # Stable-Baselines3 keeps its last one there.
                shared[id(value)] = copy.copy(value)
            elif not (isinstance(value, dict) or is_module(value)):
                shared[id(value)] = value
    return copy.deepcopy(module, shared).eval()


def ways_to_call(function: Any) -> list[Function]:
    """The function itself. A module may want floats, whole numbers to embed, or NumPy's arrays."""
    if not is_module(function):
        return [function]
    torch = sys.modules["torch"]
    module = evaluating(function) if any(part.training for part in function.modules()) else function
    weight = next((w for w in module.parameters() if w.is_floating_point()), torch.zeros(0))

    def given(convert: Function) -> Function:
        def call(seen: Any, *state: Any) -> Any:
            with torch.no_grad():
                return module(each_array(convert, seen), *state)

        return call

    return [
        given(lambda seen: torch.as_tensor(seen).to(weight)),
        given(lambda seen: torch.as_tensor(seen, device=weight.device)),
        given(lambda seen: seen),
    ]


class FirstThatWorks:
    """Calls the first of some ways that does not raise, and from then on only that one."""

    def __init__(self, function: Any, ways: list[Function]) -> None:
        self._function = function
        self.ways = ways

    def __call__(self, *arguments: Any) -> Any:
        errors = []
        for way in self.ways:
            try:
                result = way(*arguments)
            except Exception as error:  # A function that is called wrongly may raise anything.
                errors.append(error)
            else:
                self.ways = [way]
                return result
        for raised in errors:
            if isinstance(raised, InputError):
                raise raised
        if is_module(self._function):
            raise InputError(
                f"The module {name_of(self._function)} fails on the observations ({errors[0]}). If "
                'it was trained to see something else, pass observe="features", or observe= a '
                "function that gives it."
            ) from errors[0]
        raise errors[0]


def takes_state(function: Any) -> bool:
    """Whether it has a second positional parameter."""
    try:
        inspect.signature(function.forward if is_module(function) else function).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True


class Caller:
    """A declared function's outputs (copies, ...) along some runs, whose states it carries."""

    def __init__(self, function: Any, batched: bool, memory: bool) -> None:
        self._name = name_of(function)
        self._call = FirstThatWorks(function, ways_to_call(function))
        self._batched = batched
        self._carries_state = memory and takes_state(function)
        self._states: dict[int, Any] = {}  # By run. A batch has one for all.
        if memory and not self._carries_state and hasattr(function, "reset"):
            function.reset()

    def __call__(self, seen: Any) -> NDArray[Any]:
        if self._batched:
            return as_array(self._output(0, stacked(seen)))
        outputs = (self._output(run, row) for run, row in enumerate(rows_of(seen)))
        return as_array([kept(output) for output in outputs])

    def _output(self, run: int, seen: Any) -> Any:
        if not self._carries_state:
            return self._call(seen)
        result = self._call(seen, self._states.get(run))
        if not isinstance(result, tuple) or len(result) != 2:
            raise InputError(
                f"The policy {self._name} takes a state, so it must return (output, next state), "
                f"not {result!r:.60}. The state is None at the start of a run."
            )
        output, self._states[run] = result
        return output


def kept(output: Any) -> Any:
    """One observation's output as it is now: the function may fill the same array each time."""
    return output if isinstance(output, int | np.integer) else as_array(output).copy()
