"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from buffer_env.arrays import Bools, Ints
from buffer_env.compiled import kernel
from buffer_env.contracts import PlainSpec
from buffer_env.errors import InputError, check_choice
from buffer_env.layout import Layout
from buffer_env.line_files import LineLike, load_line
from buffer_env.physics import Physics
from buffer_env.sampling import (
    COUNTS,
    REWARD_PARTS,
    Sampler,
    advance,
    draws_per_period,
    observe,
    pack,
)

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}


class BufferLineEnv(PlainSpec, gym.Env[Ints, Any]):
    """Maintain two subsystems of wearing machines with a buffer between them.

    ## Observation
    `MultiDiscrete`: the upstream conditions, the downstream conditions and the buffer level.
    Conditions are sorted worst first and count from 0: 0 is new, N - 1 failed and N under
    preventive maintenance (PM).

    ## Actions
    Which working machines start PM. On 2 + 2 machines these are the paper's 49 actions; on any
    other line, bit i is the machine at position i of the observation. `Layout` encodes both.
    An illegal action starts PM on the working machines that it names, so it equals a legal one.

    ## Reward
    Revenue for the items moved downstream, less the maintenance, operating and holding costs.

    ## Start and end
    All machines new and the buffer empty, or `reset(options={"state": observation})`. An episode
    never terminates. The registration truncates it after 1,000 steps.

    ## Info
    `action_mask` (int8) for the new state, the legal `action` that was applied, `items_in`,
    `items_out`, `revenue`, `maintenance`, `operating` and `holding`. After a reset, all but the
    mask are 0.

    ## Arguments
    `line`: a `Line`, name, path or dict. `strict`: raise on an illegal action. `render_mode`:
    "ansi" or "rgb_array".
    """

    metadata = METADATA

    def __init__(
        self, line: LineLike = "paper", *, strict: bool = False, render_mode: str | None = None
    ) -> None:
        self.line = load_line(line)
        physics = Physics(self.line)
        self.layout = physics.layout
        self.strict = strict
        check_choice("render mode", render_mode, METADATA["render_modes"])
        self.render_mode = render_mode
        self.observation_space = gym.spaces.MultiDiscrete(self.layout.observation_sizes)
        self.action_space = gym.spaces.Discrete(self.layout.actions)
        self._tables = tuple(pack(physics))
        self._draws = np.empty(draws_per_period(self.layout))
        self._observation_size = len(self.layout.observation_sizes)
        self._state = (0, 0, 0)
        self._reward: float | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Ints, dict[str, Any]]:
        """Start from `options["state"]`, or with new machines and an empty buffer."""
        chosen = chosen_state(options)
        self._state = (0, 0, 0) if chosen is None else self.layout.locate(chosen)
        self._reward = None
        super().reset(seed=seed)
        return self.layout.observe(*self._state), reset_info(self.action_masks().view(np.int8))

    def step(self, action: Any) -> tuple[Ints, float, bool, bool, dict[str, Any]]:
        """Run one period."""
        layout = self.layout
        if type(action) is np.int64:
            action = int(action)
        if type(action) is not int or not 0 <= action < layout.actions:
            action = layout.check_action(action)
        if self.strict and not self.action_masks()[action]:
            raise illegal_action(layout, self._state, action)
        draws = self.np_random.random(out=self._draws)
        observation = np.empty(self._observation_size, np.int64)
        state, reward, counts, parts = _step(self._tables, self._state, action, draws, observation)
        self._state, self._reward = state, reward
        info = {
            "action_mask": layout.info_mask(state[1], state[2]),
            "action": counts[0],
            "items_in": counts[1],
            "items_out": counts[2],
            "revenue": parts[0],
            "maintenance": parts[1],
            "operating": parts[2],
            "holding": parts[3],
        }
        return observation, reward, False, False, info

    def action_masks(self) -> Bools:
        """Which actions are legal now, as MaskablePPO asks for them."""
        return self.layout.info_mask(self._state[1], self._state[2]).view(bool)

    def render(self) -> Any:
        """The machines, the buffer and the last reward, as text or as a picture."""
        from buffer_env.rendering import render

        return render(self.layout, self._state, self._reward, self.render_mode)


def reset_info(mask: Any) -> dict[str, Any]:
    """The keys that a step gives, since recorders such as Minari's need the same from both."""
    return {"action_mask": mask} | dict.fromkeys(COUNTS, 0) | dict.fromkeys(REWARD_PARTS, 0.0)


def chosen_state(options: dict[str, Any] | None) -> Any:
    """The state that reset's options ask for, if any."""
    for key in options or {}:
        if key != "minari_autoseed":  # Minari hands its own option on.
            check_choice("reset option", key, ["state"])
    return (options or {}).get("state")


def illegal_action(layout: Layout, state: tuple[int, ...], action: int) -> InputError:
    """The error of a strict environment."""
    described = layout.describe_state(layout.observe(*state))
    return InputError(
        f"Action {action} is illegal in the state '{described}'. Choose one that action_masks() "
        "allows, or leave strict=False to have its legal equivalent applied."
    )


@kernel(lean=True)
def _step(
    fields: tuple[Any, ...],
    state: tuple[int, int, int],
    action: int,
    draws: Any,
    observation: Ints,
) -> tuple[tuple[int, int, int], float, tuple[int, int, int], tuple[float, float, float, float]]:
    tables = Sampler(*fields)  # Numba recognises a plain tuple much faster than a named one.
    result = advance(tables, state, action, draws, observation)
    observe(tables, result[0], observation)
    return result
