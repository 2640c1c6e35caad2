"""What Gymnasium's tools expect of an environment, beyond `reset` and `step`."""

import dataclasses
from typing import Any

from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from buffer_env.errors import InputError
from buffer_env.line import NAMED_LINES, Line

_BY_COPY = ("action_masks", "render")
_SETTINGS = ("render_mode", "strict")


class PlainSpec:
    """A `spec` that serialises, and that makes the same line where the line's file is missing."""

    line: Line
    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """How `gym.make` made this environment."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            kwargs = dict(spec.kwargs)
            if kwargs.get("line", "paper") not in NAMED_LINES:
                kwargs["line"] = self.line.to_dict()
            if isinstance(mode := kwargs.get("autoreset_mode"), AutoresetMode):
                kwargs["autoreset_mode"] = mode.value
            spec = dataclasses.replace(spec, kwargs=kwargs)
        self._spec = spec


class CopyAttributes:
    """`call`, `get_attr` and `set_attr` for copies that live in one object."""

    num_envs: int

    def __init__(self) -> None:
        self._added: dict[str, tuple[Any, ...]] = {}

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's result of a method, or its value of an attribute."""
        if name in _BY_COPY:
            return tuple(getattr(self, name)(*args, **kwargs))
        if name in self._added:
            return tuple(v(*args, **kwargs) if callable(v) else v for v in self._added[name])
        value = getattr(self, f"single_{name}" if name.endswith("_space") else name)
        if callable(value):
            raise InputError(f"{name} acts on all copies at once. Call it on the environment.")
        return (value,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """As `call`, without arguments."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set one value for all copies, or a list or tuple with one for each."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"Give one value, or {self.num_envs}: one for each copy.")
        if not hasattr(self, name):
            self._added[name] = tuple(values)
        elif name in _SETTINGS and all(value == values[0] for value in values):
            setattr(self, name, values[0])
        else:
            raise InputError(
                f"The copies share {name}, and only {' and '.join(_SETTINGS)} can change, for all "
                'alike. Make a new environment, with vectorization_mode="sync" for unlike copies.'
            )
