"""A function or a torch module as a sub-policy."""

import copy
import dataclasses
import inspect
import sys
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from buffer_env.errors import InputError
from buffer_env.policies.copies import Copies
from buffer_env.policies.stationarity import Ask
from buffer_env.policies.tables import as_array
from buffer_env.policies.user.inputs import Declaration, Inputs, each_array, stacked
from buffer_env.policies.user.outputs import Reader
from buffer_env.policies.user.policy import SubPolicy
from buffer_env.policies.user.roles import Role, rows_of

_WRONG_INPUT = IndexError, RuntimeError, TypeError, ValueError  # What NumPy and PyTorch raise.


class Caller(SubPolicy):
    """It is given one observation, unless it is declared `batched` or is an undeclared module."""

    def __init__(self, function: Any, role: Role, name: str, declared: Declaration) -> None:
        self.reader = Reader(role, declared.returns, name, declared.mask)
        self._inputs = Inputs(role, declared)
        self.side_by_side = bool(declared.batched) and not self._inputs.by_row
        if declared.returns is None and is_module(function):
            declared = dataclasses.replace(declared, batched=True)
        self.declared = declared
        self._function = function
        self._carries_state = declared.memory and takes_state(function)

    def start(self, along_runs: bool) -> Ask:
        if self.declared.memory:
            reset(self.declared.observe, None if self._carries_state else self._function)
        function = _with_tensors(self._function) if is_module(self._function) else self._function
        states: dict[int, Any] = {}  # By run. A batch has one for all.

        def output(run: int, seen: Any) -> NDArray[Any]:
            if not self._carries_state:
                return as_array(self._call(function, seen))
            result = self._call(function, seen, states.get(run))
            if not isinstance(result, tuple) or len(result) != 2:
                raise InputError(
                    f"The policy {self.reader.name} takes a state, so it must return (output, "
                    f"next state), not {result!r:.60}. The state is None at the start of a run."
                )
            states[run] = result[1]
            return as_array(result[0])

        def ask(copies: Copies) -> NDArray[Any]:
            seen = self._inputs.seen(copies)
            if self.declared.batched:
                outputs = output(0, stacked(seen))
            else:  # The function may fill the same array each time.
                rows = enumerate(rows_of(seen))
                outputs = as_array([output(*row).squeeze().copy()[()] for row in rows])
            masks = self._inputs.masks(copies, self.reader.per_bit)
            return self.reader.read(outputs, copies, masks)

        return ask

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        sees_context = self.declared.context is not None
        wrong_input = (*_WRONG_INPUT, AttributeError, KeyError) if sees_context else _WRONG_INPUT
        try:
            return function(*arguments)
        except wrong_input as error:
            if sees_context:
                remedy = (
                    'It is shown {"obs": ..., "context": ...}, as by the family\'s environment. If '
                    "it takes the observation alone, pass context=False."
                )
            elif is_module(self._function):
                remedy = (
                    'If it was trained to see something else, pass observe="features", or '
                    "observe= a function that gives it: torch.as_tensor gives it whole numbers."
                )
            elif not self.declared.batched and not isinstance(error, InputError):
                remedy = (
                    "If it takes batches, pass buffer_env.as_policy(line, f, returns=..., "
                    "batched=True)."
                )
            else:
                raise
            given = "a batch" if self.declared.batched else "one observation"
            message = f"The policy {self.reader.name} fails on {given} ({error}). {remedy}"
            raise InputError(message) from error


def is_module(function: Any) -> bool:
    """Whether it is a torch module."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(function, torch.nn.Module)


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


def reset(*keepers: Any) -> None:
    """Tell those that keep a state of their own, and have a `reset`, that a run begins."""
    for keeper in keepers:
        if hasattr(keeper, "reset"):
            keeper.reset()


def _with_tensors(module: Any) -> Callable[..., Any]:
    """The module, given tensors like its weights. One of whole numbers from `observe` stays so."""
    torch = sys.modules["torch"]
    module = evaluating(module) if any(part.training for part in module.modules()) else module
    weight = next((w for w in module.parameters() if w.is_floating_point()), torch.zeros(0))

    def tensor(seen: Any) -> Any:
        is_whole = torch.is_tensor(seen) and not seen.is_floating_point()
        return seen.to(weight.device) if is_whole else torch.as_tensor(seen).to(weight)

    def call(seen: Any, *state: Any) -> Any:
        with torch.no_grad():
            return module(each_array(tensor, seen), *state)

    return call


def takes_state(function: Any) -> bool:
    """Whether it has a second positional parameter."""
    try:
        inspect.signature(function.forward if is_module(function) else function).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True
