"""The Gymnasium environment."""

from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import packing, sampling
from buffer_env.dynamics.beliefs import Knowledge, Tracker, belief_rows
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.packing import REWARD_PARTS, Sampler
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError, check_choice, require_extra
from buffer_env.interface import window
from buffer_env.interface.contracts import PlainSpec
from buffer_env.interface.forms import choose_forms, observation_space
from buffer_env.line import LineLike, load_line

_RENDER_MODES = ["ansi", "rgb_array", "human"]
METADATA: dict[str, Any] = {
    # Gymnasium's checker tries each mode that is listed.
    "render_modes": _RENDER_MODES if find_spec("pygame") else _RENDER_MODES[:-1],
    "render_fps": 2,
}


class BufferLineEnv(PlainSpec, gym.Env[Any, Any]):
    """Maintain a serial line of wearing machines with buffers between its stages.

    ## Observation
    `MultiDiscrete`: each group's conditions, in the order of flow, then each buffer's level (lots).
    Conditions are sorted from the highest down and count from 0: 0 is new, N - 1 failed, N under
    preventive maintenance (PM) and, on a line with crews, N + 1 under repair.

    A hidden machine keeps its place. It shows the grade just read, D, PM or CM as above, or N + 2
    if it runs with no reading. Nothing that a step returns depends on its true condition, which
    `true_conditions()` gives to critics and pictures.

    With `observations="features"`, it is a `Box` for a network instead: see `Features`.

    ## Actions
    Bit i starts a job on the machine at position i of the observation: PM if it works, and repair
    if it waits for a crew. A bit for each stage that can pause follows, and then one for each
    machine whose inspection has a cost. Two stages of two known machines without crews or pauses
    have the paper's 49 actions instead. `Layout` encodes both.
    With `actions="per-machine"`, an action is the bits themselves: see `forms.MachineActions`.
    Their space is `MultiBinary`, or `MultiDiscrete` with `actions="multi-discrete"`.

    An illegal action equals a legal one: machines that cannot start are left out, and free crews go
    to failed machines first, then to working ones, each in the observation's order.

    ## Reward
    Revenue for the items that leave the line, less the maintenance, operating and holding costs.
    Inspections count as maintenance. A hidden machine is charged its belief's mean operating cost.

    ## Start and end
    All machines new and the buffers empty, or `reset(options={"state": plain_observation})`. An
    episode never terminates. The registration truncates it after 1,000 steps.

    ## Info
    `action_mask` (int8) for the new state, the legal flat `action` that was applied, `items_in`,
    `items_out`, `revenue`, `maintenance`, `operating` and `holding`. After a reset, all but the
    mask are 0.

    ## Arguments
    `line`: a `Line`, name, path or dict. `actions`: "flat", "per-machine" or "multi-discrete".
    `observations`: "plain" or "features". `strict`: raise on an illegal action. `render_mode`:
    "ansi", "rgb_array" or "human".
    """

    metadata = METADATA

    def __init__(
        self,
        line: LineLike = "paper",
        *,
        actions: str = "flat",
        observations: str = "plain",
        strict: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self.line = load_line(line)
        physics = Physics(self.line)
        self.layout = physics.layout
        self.strict = strict
        self.render_mode = checked_render_mode(render_mode)
        self.action_form, self.features = choose_forms(self.layout, actions, observations)
        self.observation_space = observation_space(self.layout, self.features)
        self.action_space = self.action_form.space
        self._tables = tuple(packing.pack(physics))
        self._copy = packing.new_copies(self.layout, 1)
        self._tracker = Tracker.of(physics, 1) if self.line.hidden else None
        self._tracked = self._tracker and tuple(self._tracker)
        self._draws = np.empty((1, packing.draws_per_period(self.layout)))
        self._scratch = np.zeros((5, 1), np.int64), np.zeros((5, 1))
        self._blank = self.plain_observation()
        self._lot = self.line.lot
        self._reward: float | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start from `options["state"]`, or with new machines and empty buffers."""
        chosen = chosen_state(options)
        start = [0] * len(self.layout.shape) if chosen is None else self.layout.locate(chosen)
        packing.restart(self.layout, self._copy, self._tracker, np.array(start)[:, None])
        self._reward = None
        super().reset(seed=seed)
        info = reset_info(self.action_masks().view(np.int8), self._lot)
        if self.render_mode == "human":
            self.render()
        observation = self.plain_observation()
        return self.features(observation, self.knowledge) if self.features else observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Run one period."""
        form = self.action_form
        if type(action) is np.int64:
            action = int(action)
        if type(action) is not int or not 0 <= action < form.numbers:
            action = int(form.flat(action))
        if self.strict and not form.is_legal(self._state[self.layout.buffers :], action):
            raise illegal_action(self.layout, self._state, action)
        draws = self.np_random.random(out=self._draws)
        observation = self._blank.copy()  # Faster than np.empty.
        kind, applied, lots_in, lots_out, revenue, maintenance, operating, holding, reward = _step(
            self._tables, self._tracked, self._copy, self._scratch, action, draws, observation
        )
        self._reward = reward
        if self.render_mode == "human":
            self.render()
        info = {
            "action_mask": form.masks_of_kind(kind),
            "action": applied,
            "items_in": lots_in * self._lot,
            "items_out": lots_out * self._lot,
            "revenue": revenue,
            "maintenance": maintenance,
            "operating": operating,
            "holding": holding,
        }
        shown = self.features(observation, self.knowledge) if self.features else observation
        return shown, reward, False, False, info

    def action_masks(self) -> Bools:
        """Which actions are legal now, as MaskablePPO asks for them."""
        return self.action_form.masks(*self._state[self.layout.buffers :])

    def plain_observation(self) -> Ints:
        """The state as `reset` takes it, in every form."""
        return self.layout.observe(*self._state)

    def true_conditions(self) -> Ints:
        """Each machine's true condition (machines,), numbered as if it were known.

        The working conditions of a Weibull life are its phases.
        """
        return np.asarray(packing.true_conditions(self.layout, self._copy)[0])

    def beliefs(self) -> list[Floats]:
        """For each hidden machine, the chance of each working condition, or 0 if it stopped."""
        if self._tracker is None:
            return []
        return [self._tracker.beliefs[rows, 0] for rows in belief_rows(self.layout).values()]

    @property
    def knowledge(self) -> Knowledge | None:
        """On a line with hidden conditions: the live beliefs, ages and readings."""
        return self._tracker and self._tracker.knowledge

    def render(self) -> Any:
        """The machines, the buffers and the last reward, as text, as a picture or in a window."""
        from buffer_env.interface.rendering import Scene, render

        action = self._scratch[0].item(0)
        frame = render(
            Scene.of(self.layout, self._copy, self.knowledge, 0),
            self._reward,
            action,
            self.render_mode,
        )
        if self.render_mode != "human":
            return frame
        window.show(frame, self.line.name, self.metadata["render_fps"])
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self.render_mode == "human":
            window.close()

    @property
    def _state(self) -> tuple[int, ...]:
        return tuple(self._copy[: len(self.layout.shape), 0].tolist())


def checked_render_mode(mode: str | None) -> str | None:
    """The mode, refused if it is unknown or its extra is missing."""
    check_choice("render mode", mode, _RENDER_MODES)
    if mode == "human":
        require_extra('render_mode="human"', "render", ["pygame"])
    return mode


def reset_info(mask: Any, lot: float) -> dict[str, Any]:
    """The keys that a step gives, since recorders such as Minari's need the same from both."""
    counts = {"action": 0, "items_in": 0 * lot, "items_out": 0 * lot}
    return {"action_mask": mask} | counts | dict.fromkeys(REWARD_PARTS, 0.0)


def chosen_state(options: dict[str, Any] | None) -> Any:
    """The state that reset's options ask for, if any."""
    for key in options or {}:
        if key != "minari_autoseed":  # Minari hands its own option on.
            check_choice("reset option", key, ["state"])
    return (options or {}).get("state")


def illegal_action(layout: Layout, state: tuple[int, ...], action: int) -> InputError:
    """The error of a strict environment."""
    described = layout.describe_state(layout.observe(*state))
    crews = " and the free crews can serve" if layout.line.crews else ""
    return InputError(
        f"Action {action} is illegal in the state '{described}'. Choose one that action_masks() "
        f"allows{crews}, or leave strict=False to have its legal equivalent applied."
    )


@kernel(lean=True, brief=True)
def _step(
    fields: tuple[Any, ...],
    tracked: tuple[Any, ...] | None,
    copy: Ints,
    scratch: tuple[Ints, Floats],
    action: int,
    draws: Floats,
    observation: Ints,
) -> tuple[int, int, int, int, float, float, float, float, float]:
    """The kind of the new state, then all that `advance` reports in numbers."""
    tables = Sampler(*fields)  # Numba recognises a plain tuple much faster than a named one.
    counts, money = scratch
    row = observation.reshape(1, len(observation))
    actions = counts[3]
    kinds = counts[4]
    actions[0] = action
    if tracked is None:
        sampling.advance(tables, copy, None, actions, draws, (counts, money, row))
    else:
        sampling.advance(tables, copy, Tracker(*tracked), actions, draws, (counts, money, row))
    sampling.observe(tables, copy, row, kinds)
    whole = int(kinds[0]), int(counts[0, 0]), int(counts[1, 0]), int(counts[2, 0])
    parts = float(money[0, 0]), float(money[1, 0]), float(money[2, 0]), float(money[3, 0])
    return *whole, *parts, float(money[4, 0])
