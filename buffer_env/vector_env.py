"""The native vector environment behind `gym.make_vec`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import packing, sampling
from buffer_env.dynamics.beliefs import Filter, forget
from buffer_env.dynamics.packing import REWARD, Sampler
from buffer_env.errors import InputError, whole_number
from buffer_env.interface.base import EPISODE, METADATA, WATCHERS, LineCopies
from buffer_env.interface.forms import MachineActions
from buffer_env.interface.members import Stacks, advance_each
from buffer_env.line import LineLike
from buffer_env.line.family import Family
from buffer_env.policies.user.roles import rows_of

# The single environment's methods, and ours that give a row for each copy.
BY_COPY = {name: name for name in ("action_masks", "beliefs", "render", "true_conditions")}
BY_COPY["plain_observation"] = "plain_observations"
_SETTINGS = ("render_mode", "strict")


class BufferLineVectorEnv(LineCopies, VectorEnv[Any, Any, Any]):
    """Many copies of `BufferLineEnv`, stepped in one compiled loop.

    It behaves as `SyncVectorEnv` does in each autoreset mode, with two differences. All copies
    draw from one generator, so runs seeded 0 and 1 share no stream. And `action_mask` is there for
    every copy, also after a partial reset. `reset` takes the option `reset_mask`, and those of one
    copy: each for all copies, or with a row for each. As in `gym.make`, a `max_episode_steps` of
    None is the registration's 1,000, and -1 is no limit.

    On a `Family`, each copy has a line of its own. `lines` has them, and `line` is the base.
    """

    def __init__(
        self,
        num_envs: int = 1,
        line: LineLike | Family = "paper",
        *,
        actions: str = "flat",
        observations: str = "plain",
        max_episode_steps: int | None = -1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        strict: bool = False,
        render_mode: str | None = None,
        cost: str | None = None,
        context: bool = True,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        super().__init__(
            line, self.num_envs, actions, observations, strict, render_mode, cost, context
        )
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space = self._observation_space()
        self.single_action_space = self.action_form.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self._time_limit = np.iinfo(np.int64).max
        if (steps := EPISODE if max_episode_steps is None else max_episode_steps) != -1:
            self._time_limit = whole_number("max_episode_steps", steps, 1)
        # Gymnasium's convention: `_key` tells which copies have `key`.
        self._info_keys = [(key, f"_{key}") for key in self.reset_info(0)]
        self._added: dict[str, tuple[Any, ...]] = {}
        self._elapsed, self._kinds, self._applied = np.zeros((3, self.num_envs), np.int64)
        self._rewards = np.zeros(self.num_envs)
        self._everyone = np.ones(self.num_envs, bool)
        self._unseeded: list[tuple[Bools, np.random.Generator]] = []

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset every copy, or those of `options["reset_mask"]`.

        `seed` is a number, or a list in which None lets a copy go on with its generator.
        """
        options = dict(options or {})
        chosen = np.array(options.pop("reset_mask", self._everyone))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, one for each copy.")
        if seed is not None:
            self._seed(seed)
        self._restart(options, self.np_random, chosen)
        self._elapsed[chosen] = 0
        info = self.reset_info(0)
        info = _present({key: np.full(self.num_envs, zero) for key, zero in info.items()}, chosen)
        masks = {"action_mask": self.action_masks().view(np.int8)}
        if self.render_mode == "human" and chosen[0]:
            self.render()
        observations = self._shown(self.plain_observations())
        return observations, info | _present(masks, self._everyone)

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        """Run one period in every copy."""
        copies = self.num_envs
        draws = self._draws
        actions = self._checked(actions)
        self.np_random.random(out=draws)
        for rows, generator in self._unseeded:
            draws[rows] = generator.random(draws.shape)[rows]
        counts, money, plain = report = packing.new_report(self.layout, copies, self.cost)
        truncated = np.empty(copies, bool)
        latest = self._kinds, self._applied, self._rewards
        progress = self._elapsed, self._time_limit, truncated
        watchers = WATCHERS.get()
        before = self._copies.copy() if watchers else self._copies
        period = self._copies, progress, (actions, draws), report, latest
        members = self._members
        if members and not members.are_alike:
            ends = _step(self._tables, None, members.stacks, members.filters, *period)
            members.follow(counts[packing.ACTION], plain)
        else:
            ends = _step(self._tables, self._filter, None, None, *period)
        any_ended, any_truncated = ends
        if members and any_ended:
            self._restart(None, self.np_random, self._elapsed == 0)
        for watch in watchers:
            watch(self, before, self._copies, counts, self._elapsed)
        if self.render_mode == "human":
            self.render()
        observations = plain if self._is_plain else self._shown(plain)
        items = counts[1:] if self.line.lot == 1 else counts[1:] * self.line.lot
        columns = [self.action_form.masks.of_kind(self._kinds), counts[0], *items, *money[:REWARD]]
        if self.cost:
            columns.append(money[self._cost_row].copy())
        info = {}
        for (key, flag), values in zip(self._info_keys, columns, strict=True):
            info[key] = values
            info[flag] = self._everyone.copy()
        if any_truncated and self.autoreset_mode is AutoresetMode.SAME_STEP:
            observations, info = self._reset_in_same_step(observations, info, truncated)
        return observations, money[REWARD], np.zeros(copies, bool), truncated, info

    def plain_observations(self) -> Ints:
        """The states as `reset` takes them, in every form."""
        return self.layout.observe(*self._state)

    def true_conditions(self) -> Ints:
        """As `BufferLineEnv.true_conditions`, a row for each copy."""
        return packing.true_conditions(self.layout, self._copies)

    def beliefs(self) -> list[list[Floats]]:
        """As `BufferLineEnv.beliefs`, a list for each copy."""
        return list(map(self._beliefs, range(self.num_envs)))

    def render(self) -> tuple[Any, ...]:
        """One frame for each copy. The window of "human" shows the first copy."""
        rewards = np.where(self._elapsed > 0, self._rewards.astype(object), np.array(None))
        return tuple(map(self._frame, range(self.num_envs), rewards, self._applied))

    def close_extras(self, **kwargs: Any) -> None:
        """Close the window, if there is one."""
        self._close_window()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's result of a method, or its value of an attribute."""
        if name in BY_COPY:
            return tuple(getattr(self, BY_COPY[name])(*args, **kwargs))
        if name == "line":
            return tuple(self.lines)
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

    def _seed(self, seed: Any) -> None:
        """A list of seeds, as SyncVectorEnv takes, seeds the one generator."""
        entropy = seed
        unseeded = []
        if np.ndim(seed) and len(seed) != self.num_envs:
            raise InputError(f"Give one seed, or {self.num_envs}: one for each copy.")
        if np.ndim(seed) and None in seed:
            entropy = [each or 0 for each in seed]
            left = np.array([each is None for each in seed])
            if left.all():
                return
            for rows, generator in [*self._unseeded, (self._everyone, self.np_random)]:
                if (left & rows).any():
                    unseeded.append((left & rows, generator))
                left &= ~rows
        self.np_random = np.random.default_rng(entropy)
        self._np_random_seed = seed
        self._unseeded = unseeded

    def _checked(self, given: Any) -> Ints:
        manual = self.autoreset_mode is AutoresetMode.DISABLED
        if not self.started or (manual and self._elapsed.max() >= self._time_limit):
            raise gym.error.ResetNeeded(
                "Call reset first, with a reset_mask for copies that ended."
            )
        form = self.action_form
        actions = np.asarray(
            form.flat(given, (self.num_envs,)) if type(form) is MachineActions else given
        )
        if actions.shape != (self.num_envs,) or actions.dtype.kind not in "iu":
            raise InputError(
                f"Give {self.num_envs} whole-number actions, one for each copy, not an array of "
                f"{actions.dtype} with shape {actions.shape}."
            )
        actions = np.ascontiguousarray(actions, np.int64)
        if (copy := _first_outside(actions, self.layout.actions)) >= 0:
            self.layout.check_action(int(actions[copy]))
        if self.strict:
            ended = self._elapsed >= self._time_limit
            legal = form.is_legal(self._state, actions) | ended
            if not legal[copy := int(legal.argmin())]:
                raise self._illegal(copy, actions[copy])
        return actions

    def _reset_in_same_step(
        self, observations: Any, info: dict[str, Any], ended: Bools
    ) -> tuple[Any, dict[str, Any]]:
        final_observations = np.full(self.num_envs, None, object)
        rows = rows_of(observations)
        for copy in np.flatnonzero(ended):
            final_observations[copy] = rows[copy]
        values = {key: info[key] for key, _ in self._info_keys}
        final_info = _present(_only(values, ended), ended)
        observations, fresh = self.reset(options={"reset_mask": ended})
        info = _present(_only(values, ~ended), self._everyone)
        info["action_mask"] = fresh["action_mask"]
        info |= _present({"final_obs": final_observations, "final_info": final_info}, ended)
        return observations, info


def _present(values: dict[str, Any], where: Bools) -> dict[str, Any]:
    return values | {f"_{key}": where.copy() for key in values}


def _only(values: dict[str, Any], where: Bools) -> dict[str, Any]:
    return {key: (value.T * where).T for key, value in values.items()}


@kernel(lean=True)
def _first_outside(actions: Ints, count: int) -> int:
    for i in range(len(actions)):
        if not 0 <= actions[i] < count:
            return i
    return -1


@kernel(lean=True)
def _step(
    fields: tuple[Any, ...],
    filter_: Filter | None,
    stacks: Stacks | None,
    filters: Stacks | None,
    copies: Ints,
    progress: tuple[Ints, int, Bools],
    given: tuple[Ints, Floats],
    report: packing.Report,
    latest: tuple[Ints, Ints, Floats],
) -> tuple[bool, bool]:
    """Step each copy, or reset it if it had ended. Tell whether any had, and whether any ends.

    Copies whose lines are too unlike for one loop have the `stacks` and `filters` of `Members`.
    """
    tables = Sampler(*fields)
    if stacks is None:
        sampling.advance(tables, copies, filter_, *given, report)
    else:
        advance_each(tables, stacks, filters, copies, given, report)
    elapsed, time_limit, truncated = progress
    counts, money, observations = report
    kinds, applied, rewards = latest
    any_ended = any_truncated = False
    for i in range(len(elapsed)):
        any_ended |= elapsed[i] >= time_limit
        elapsed[i] = (elapsed[i] + 1) * (elapsed[i] < time_limit)
        truncated[i] = elapsed[i] >= time_limit
        any_truncated |= truncated[i]
        applied[i] = counts[packing.ACTION, i]
        rewards[i] = money[REWARD, i]
    for i in range(len(elapsed) if any_ended else 0):
        if elapsed[i] == 0:
            sampling.begin(tables, copies, i)
            counts[:, i] = 0
            money[:, i] = 0.0
            if filter_ is not None:
                forget(filter_, i)
    sampling.observe(tables, copies, observations, kinds)
    return any_ended, any_truncated
