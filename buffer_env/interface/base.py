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
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.rewards import COSTS
from buffer_env.errors import InputError, check_choice, require_extra
from buffer_env.interface.features import Features
from buffer_env.interface.forms import action_form, flattened
from buffer_env.interface.members import Members
from buffer_env.interface.starts import restart
from buffer_env.line import NAMED_FAMILIES, NAMED_LINES, Line, LineLike
from buffer_env.line.family import Family, base_of, load_line_or_family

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
        line: LineLike | Family,
        copies: int,
        actions: str,
        observations: str,
        strict: bool,
        render_mode: str | None,
        cost: str | None,
        context: bool,
    ) -> None:
        check_choice("cost", cost, COSTS)
        check_choice("form of observations", str(observations), ["plain", "features", "masked"])
        check_choice("render mode", render_mode, _RENDER_MODES)
        if render_mode == "human":
            require_extra('render_mode="human"', "render", ["pygame"])
        source = load_line_or_family(line)
        self.family = source if isinstance(source, Family) else None
        self.shows_context = bool(self.family and context)
        self.line = base_of(source)
        physics = Physics(self.line)
        self.layout = physics.layout
        self.strict = strict
        self.render_mode = render_mode
        self.cost = cost
        parts = packing.REWARD_PARTS
        self._cost_row = parts.index(cost) if cost in parts else packing.COST
        self.observation_form = observations
        self.action_form = action_form(self.layout, actions, copies)
        self.features = Features(self.layout) if observations != "plain" else None
        self._is_plain = not (self.features or self.shows_context)
        self._tables = tuple(packing.pack(physics, cost))
        self._copies = packing.new_copies(self.layout, copies)
        self._filter = Filter.of(physics, copies) if self.line.hidden else None
        self._draws = np.empty((copies, packing.draws_per_period(self.layout)))
        self._belief_rows = belief_rows(self.layout)
        self._members = self.family and Members(
            self.family, self._copies, self._filter, cost, is_plain=not self.features
        )

    @property
    def spec(self) -> EnvSpec | None:
        """How `gym.make` made this environment. It serialises, and needs no file of the line."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            kwargs = dict(spec.kwargs)
            if kwargs.get("line", "paper") not in (*NAMED_LINES, *NAMED_FAMILIES):
                line = {"format_version": self.line.format_version} | self.line.to_dict()
                kwargs["line"] = self.family.to_dict() if self.family else line
            if isinstance(mode := kwargs.get("autoreset_mode"), AutoresetMode):
                kwargs["autoreset_mode"] = mode.value
            spec = dataclasses.replace(spec, kwargs=kwargs)
        self._spec = spec

    @property
    def lines(self) -> list[Line]:
        """Each copy's current line."""
        return [self._layout_of(copy).line for copy in range(len(self._draws))]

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
        if self._members:
            self._members.restart(dict(options or {}), rng, np.atleast_1d(chosen))
            self._tables = self._members.tables()
        else:
            restart(self.layout, self._copies, self._filter, options or {}, rng, chosen)
        self.started = True

    def _layout_of(self, copy: int) -> Layout:
        return self._members.layouts[copy] if self._members else self.layout

    def _observation_space(self) -> spaces.Space[Any]:
        plain = spaces.MultiDiscrete(self.layout.observation_sizes)
        space: spaces.Space[Any] = self.features.space if self.features else plain
        if self.family and self.shows_context:
            most = np.finfo(np.float32).max / 2  # A line may lie beyond the ranges.
            context = spaces.Box(-most, most, (len(self.family.ranges),))
            space = spaces.Dict({"context": context, "obs": space})
        if self.observation_form != "masked":
            return space
        mask = spaces.Box(0, 1, self.action_masks().shape[-1:])
        return spaces.Dict({"action_mask": mask, "observations": spaces.flatten_space(space)})

    def _shown(self, plain: Ints) -> Any:
        """Fresh observations in the environment's form, from one plain one or from a batch."""
        members = self._members
        seen: Any = plain
        if self.features:
            seen = self.features(plain, self.knowledge, members.sizes if members else None)
        if members and self.shows_context:
            contexts = members.contexts if plain.ndim > 1 else members.contexts[0]
            seen = {"obs": seen, "context": contexts.copy()}
        if self.observation_form != "masked":
            return seen
        masks = self.action_masks().astype(np.float32)
        return {"action_mask": masks, "observations": flattened(seen)}

    def _beliefs(self, copy: int) -> list[Floats]:
        known: Any = self.knowledge
        return [known.beliefs[rows, copy] for rows in self._belief_rows.values()]

    def _illegal(self, copy: int, action: int) -> InputError:
        """The error of a strict environment."""
        layout = self._layout_of(copy)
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
        if members := self._members:  # The picture shows the truth, and so the true beliefs.
            known = members.filters and members.true_filter(copy).knowledge
            scene = Scene.of(members.layouts[copy], self._copies[:, [copy]], known or None, 0)
        else:
            scene = Scene.of(self.layout, self._copies, self.knowledge, copy)
        frame = render(scene, reward, action, self.render_mode)
        if self.render_mode != "human":
            return frame
        show(frame, self.line.name, self.metadata["render_fps"])
        return None

    def _close_window(self) -> None:
        if self.render_mode == "human" and (pygame := sys.modules.get("pygame")):
            pygame.display.quit()
