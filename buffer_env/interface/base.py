"""What the single and the vector environment share: some copies of a line, seen from outside."""

import dataclasses
import sys
from collections.abc import Callable
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.dynamics import packing
from buffer_env.dynamics.beliefs import Filter, Knowledge, belief_rows
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.rewards import COSTS
from buffer_env.errors import InputError, check_choice, require_extra
from buffer_env.interface.features import Features
from buffer_env.interface.forms import action_form
from buffer_env.interface.starts import restart
from buffer_env.line import NAMED_LINES, LineLike, load_line

EPISODE = 1000  # The steps after which the registered environment truncates.

# After each period, an environment calls these with itself, its copies before and after it (see
# `packing.CopyRows`), the report's counts, and by copy a number that is 0 if it was only reset.
Watcher = Callable[["LineCopies", Ints, Ints, Ints, Ints], None]
WATCHERS: ContextVar[tuple[Watcher, ...]] = ContextVar("watchers", default=())

_RENDER_MODES = ["ansi", "rgb_array", "human"]
METADATA: dict[str, Any] = {
    # Gymnasium's checker tries each mode that is listed.
    "render_modes": _RENDER_MODES if find_spec("pygame") else _RENDER_MODES[:-1],
    "render_fps": 2,
}


class LineCopies:
    """The copies, the forms in which they are seen and acted on, and their pictures."""

    metadata: dict[str, Any]
    started = False  # Whether it has ever been reset.
    _spec: EnvSpec | None = None

    def __init__(
        self,
        line: LineLike,
        copies: int,
        actions: str,
        observations: str,
        strict: bool,
        render_mode: str | None,
        cost: str | None,
    ) -> None:
        check_choice("cost", cost, COSTS)
        check_choice("form of observations", str(observations), ["plain", "features"])
        check_choice("render mode", render_mode, _RENDER_MODES)
        if render_mode == "human":
            require_extra('render_mode="human"', "render", ["pygame"])
        self.line = load_line(line)
        physics = Physics(self.line)
        self.layout = physics.layout
        self.strict = strict
        self.render_mode = render_mode
        self.cost = cost
        parts = packing.REWARD_PARTS
        self._cost_row = parts.index(cost) if cost in parts else packing.COST
        self.observation_form = observations
        self.action_form = action_form(self.layout, actions, copies)
        self.features = Features(self.layout) if observations == "features" else None
        plain = spaces.MultiDiscrete(self.layout.observation_sizes)
        self._space: spaces.Space[Any] = self.features.space if self.features else plain
        self._tables = tuple(packing.pack(physics, cost))
        self._copies = packing.new_copies(self.layout, copies)
        self._filter = Filter.of(physics, copies) if self.line.hidden else None
        self._draws = np.empty((copies, packing.draws_per_period(self.layout)))

    @property
    def spec(self) -> EnvSpec | None:
        """How `gym.make` made this environment. It serialises, and needs no file of the line."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            kwargs = dict(spec.kwargs)
            if kwargs.get("line", "paper") not in NAMED_LINES:
                kwargs["line"] = {"format_version": self.line.format_version} | self.line.to_dict()
            if isinstance(mode := kwargs.get("autoreset_mode"), AutoresetMode):
                kwargs["autoreset_mode"] = mode.value
            spec = dataclasses.replace(spec, kwargs=kwargs)
        self._spec = spec

    @property
    def knowledge(self) -> Knowledge | None:
        """On a line with hidden conditions: the live beliefs, ages and readings."""
        return self._filter and self._filter.knowledge

    def action_masks(self) -> Bools:
        """Which actions are legal now, as MaskablePPO asks for them. Of many copies, a row each."""
        return self.action_form.masks(*self._state)

    def reset_info(self, mask: Any) -> dict[str, Any]:
        """The keys that a step gives, since recorders such as Minari's need the same from both."""
        counts = {"action": 0, "items_in": 0 * self.line.lot, "items_out": 0 * self.line.lot}
        amounts = (*packing.REWARD_PARTS, "cost") if self.cost else packing.REWARD_PARTS
        return {"action_mask": mask} | counts | dict.fromkeys(amounts, 0.0)

    @property
    def _state(self) -> Any:
        return self._copies[: len(self.layout.shape)]

    def _restart(self, options: Any, rng: np.random.Generator, chosen: Bools | bool = True) -> None:
        restart(self.layout, self._copies, self._filter, options or {}, rng, chosen)
        self.started = True

    def _shown(self, plain: Ints) -> Any:
        return self.features(plain, self.knowledge) if self.features else plain

    def _beliefs(self, copy: int) -> list[Floats]:
        known: Any = self.knowledge
        return [known.beliefs[rows, copy] for rows in belief_rows(self.layout).values()]

    def _illegal(self, copy: int, action: int) -> InputError:
        """The error of a strict environment."""
        layout = self.layout
        described = layout.describe_state(layout.observe(*self._copies[: len(layout.shape), copy]))
        crews = " and the free crews can serve" if self.line.crews else ""
        return InputError(
            f"Action {action} is illegal in the state '{described}'. Choose one that "
            f"action_masks() allows{crews}, or leave strict=False to apply its legal equivalent."
        )

    def _frame(self, copy: int, reward: float | None, action: int) -> Any:
        """Text or a picture. With "human", the window shows the first copy instead."""
        from buffer_env.interface.rendering import Scene, render, show

        if self.render_mode == "human" and copy:
            return None
        scene = Scene.of(self.layout, self._copies, self.knowledge, copy)
        frame = render(scene, reward, action, self.render_mode)
        if self.render_mode != "human":
            return frame
        show(frame, self.line.name, self.metadata["render_fps"])
        return None

    def _close_window(self) -> None:
        if self.render_mode == "human" and (pygame := sys.modules.get("pygame")):
            pygame.display.quit()
