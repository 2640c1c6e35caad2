"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import packing, sampling
from buffer_env.dynamics.beliefs import Filter
from buffer_env.dynamics.packing import COST, Sampler
from buffer_env.interface.base import METADATA, WATCHERS, LineCopies
from buffer_env.line import LineLike
from buffer_env.line.family import Family

_RAN = np.ones(1, np.int64)


class BufferLineEnv(LineCopies, gym.Env[Any, Any]):
    """Maintain a serial line of wearing machines with buffers between its stages.

    ## Observation
    `MultiDiscrete`: each group's conditions, in the order of flow, then each buffer's level (lots).
    Conditions are sorted from the highest down and count from 0: 0 is new, N - 1 failed, N under
    preventive maintenance (PM) and, on a line with crews, N + 1 under repair.

    With demand, the last level is the store's, counted from the longest backlog up. There follow
    the time in the cycle of a calendar, and the number of the demand rate if there are several.

    A hidden machine keeps its place. It shows the grade just read, D, PM or CM as above, or N + 2
    if it runs with no reading. Nothing that a step returns depends on its true condition, which
    `true_conditions()` gives to critics and pictures.

    With `observations="features"`, it is a `Box` for a network instead: see `Features`. With
    "masked", it is a `Dict` of that, as "observations", and of "action_mask", as RLlib reads them.

    On a `Family`, it is {"obs": the observation, "context": the line's `Family.context`}, unless
    `context` is False. With "masked", the context comes before the features instead.

    ## Actions
    Bit i starts a job on the machine at position i of the observation: PM if it works, and repair
    if it waits for a crew. A bit for each stage that can pause follows, and then one for each
    machine whose inspection has a cost. Two stages of two known machines without crews or pauses
    have the paper's 49 actions instead. `Layout` encodes both.
    With `actions="per-machine"`, an action is the bits themselves: see `forms.MachineActions`.
    Their space is `MultiBinary`, or `MultiDiscrete` with `actions="multi-discrete"`.

    An illegal action equals a legal one: machines that cannot start are left out, and free crews go
    to failed machines first, then to working ones, each in the observation's order. Outside
    the hours for jobs, none can start.

    ## Reward
    Revenue for the items that leave the line, less the maintenance, operating and holding costs.
    Inspections and overtime count as maintenance, lost sales as operating, and a backlog as
    holding. A hidden machine is charged its belief's mean operating cost.

    ## Start and end
    All machines new and the buffers empty, or `reset(options={"state": plain_observation})`. A
    hidden machine that works there also needs the option "conditions" or "beliefs", as
    `true_conditions()` and `beliefs()` give them; "ages" gives the machines' running times. An
    episode never terminates. The registration truncates it after 1,000 steps.

    On a family, each reset draws a new `line`, or takes the option "line". The beliefs that are
    shown are those of the family's base.

    ## Info
    `action_mask` (int8) for the new state, the legal flat `action` that was applied, `items_in`,
    `items_out`, `revenue`, `maintenance`, `operating` and `holding`, and `cost` if one is named.
    After a reset, all but the mask are 0.

    ## Arguments
    `line`: a `Line`, `Family`, name, path or dict. `actions`: "flat", "per-machine" or
    "multi-discrete". `observations`: "plain", "features" or "masked". `strict`: raise on an illegal
    action. `render_mode`: "ansi", "rgb_array" or "human". `cost`: "failed", the machines that have
    failed or are under repair in the period, or "maintenance". `context`: see above.
    """

    metadata = METADATA

    def __init__(
        self,
        line: LineLike | Family = "paper",
        *,
        actions: str = "flat",
        observations: str = "plain",
        strict: bool = False,
        render_mode: str | None = None,
        cost: str | None = None,
        context: bool = True,
    ) -> None:
        super().__init__(line, 1, actions, observations, strict, render_mode, cost, context)
        self.observation_space = self._observation_space()
        self.action_space = self.action_form.space
        self._filtering = self._filter and tuple(self._filter)
        self._scratch = np.zeros((5, 1), np.int64), np.zeros((COST + 1, 1))
        self._blank = self.plain_observation()
        self._lot = self.line.lot
        self._reward: float | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start from `options["state"]`, or with new machines and empty buffers."""
        super().reset(seed=seed)
        self._restart(options, self.np_random)
        self.layout = self._layout_of(0)
        self.line = self.layout.line
        self._reward = None
        info = self.reset_info(self.action_masks().view(np.int8))
        if self.render_mode == "human":
            self.render()
        return self._shown(self.plain_observation()), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Run one period."""
        form = self.action_form
        if type(action) is np.int64:
            action = int(action)
        if type(action) is not int or not 0 <= action < form.numbers:
            action = int(form.flat(action))
        if self.strict and not form.is_legal(self._state, action):
            raise self._illegal(0, action)
        draws = self.np_random.random(out=self._draws)
        observation = self._blank.copy()  # Faster than np.empty.
        watchers = WATCHERS.get()
        before = self._copies.copy() if watchers else self._copies
        members = self._filter and self._members
        filtering = tuple(members.true_filter(0)) if members else self._filtering
        kind, applied, lots_in, lots_out, revenue, maintenance, operating, holding, reward = _step(
            self._tables, filtering, self._copies, self._scratch, action, draws, observation
        )
        if members:
            members.follow(self._scratch[0][packing.ACTION], observation[None])
        for watch in watchers:
            watch(self, before, self._copies, self._scratch[0], _RAN)
        self._reward = reward
        if self.render_mode == "human":
            self.render()
        info = {
            "action_mask": form.masks.of_kind(kind),
            "action": applied,
            "items_in": lots_in * self._lot,
            "items_out": lots_out * self._lot,
            "revenue": revenue,
            "maintenance": maintenance,
            "operating": operating,
            "holding": holding,
        }
        if self.cost:
            amounts = self._scratch[1]
            info["cost"] = amounts.item(self._cost_row)
            amounts[COST, 0] = 0.0
        shown = observation if self._is_plain else self._shown(observation)
        return shown, reward, False, False, info

    def plain_observation(self) -> Ints:
        """The state as `reset` takes it, in every form."""
        return self.layout.observe(*self._state)

    def true_conditions(self) -> Ints:
        """Each machine's true condition (machines,), numbered as if it were known.

        The working conditions of a Weibull life are its phases.
        """
        return np.asarray(packing.true_conditions(self.layout, self._copies)[0])

    def beliefs(self) -> list[Floats]:
        """For each hidden machine, the chance of each working condition, or 0 if it stopped."""
        return self._beliefs(0)

    def render(self) -> Any:
        """The machines, the buffers and the last reward, as text, as a picture or in a window."""
        return self._frame(0, self._reward, self._scratch[0].item(0))

    def close(self) -> None:
        """Close the window, if there is one."""
        self._close_window()

    @property
    def _state(self) -> tuple[int, ...]:
        return tuple(self._copies[: len(self.layout.shape), 0].tolist())


@kernel(lean=True, brief=True)
def _step(
    fields: tuple[Any, ...],
    filtering: tuple[Any, ...] | None,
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
    assert len(draws) == 1  # For the compiler: see `sampling`.
    if filtering is None:
        sampling.advance(tables, copy, None, actions, draws, (counts, money, row))
    else:
        sampling.advance(tables, copy, Filter(*filtering), actions, draws, (counts, money, row))
    sampling.observe(tables, copy, row, kinds)
    whole = int(kinds[0]), int(counts[0, 0]), int(counts[1, 0]), int(counts[2, 0])
    parts = float(money[0, 0]), float(money[1, 0]), float(money[2, 0]), float(money[3, 0])
    return *whole, *parts, float(money[4, 0])
