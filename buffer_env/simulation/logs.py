"""`collect`: a log of transitions under any policy, for offline RL and off-policy estimates."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.dynamics import packing
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.packing import ACTION, COUNTS, REWARD
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError, format_bytes, require_extra, whole_number
from buffer_env.interface.base import EPISODE
from buffer_env.line import LineLike, load_line
from buffer_env.policies import MachineRule, OfObservation, Policy, PolicyLike, Schedule, adopt
from buffer_env.policies.chances import Weighed, chances_of
from buffer_env.policies.user.policy import UserPolicy
from buffer_env.simulation.replications import quickest
from buffer_env.simulation.rollout import Record, Rollout
from buffer_env.simulation.runs import MAX_TRAJECTORY_PERIODS

_COPIES = 256
_LEAST_REPEATED = 2000  # Periods. They miss draws that change one action in 100 with chance e^-40.
_MOST_MASK_BYTES = 2**31
_DRAWN = len(COUNTS)  # The row of the counts that `_Episodes` adds.


@dataclass(frozen=True, eq=False)
class Log:
    """Simulated transitions, a row each, one episode after the other.

    Attributes:
        observations, next_observations: plain ones (periods, entries).
        actions: the flat actions as they were drawn, legal or not. A rule draws legal ones.
        truncations: True in an episode's last row. No episode terminates.
        probabilities: the policy's chance of each of `actions`, as in its table. None if it draws
            by itself, or is a rule that draws and remembers.
    """

    layout: Layout = field(repr=False)
    policy_name: str
    observations: Ints = field(repr=False)
    actions: Ints = field(repr=False)
    rewards: Floats = field(repr=False)
    next_observations: Ints = field(repr=False)
    truncations: Bools = field(repr=False)
    probabilities: Floats | None = field(repr=False)

    def __len__(self) -> int:
        return len(self.rewards)

    def to_minari(self, dataset_id: str, *, masks: bool = True, **metadata: Any) -> Any:
        """Store it as a Minari dataset, and return that. `metadata` is Minari's, such as `author`.

        As Minari's own collector records them, `infos` have an entry for each observation: its
        `action_mask`, and the `probability` of the action that led to it, which is 0 for the first.
        """
        require_extra("A Minari dataset", "offline", ["minari", "h5py"])
        import minari
        from minari.data_collector import EpisodeBuffer

        if masks and (size := len(self) * self.layout.actions) > _MOST_MASK_BYTES:
            raise InputError(
                f"The masks of {len(self):,} periods would take {format_bytes(size)}. Pass "
                "masks=False: Layout.action_mask gives them from the observations."
            )
        edges = [0, *(np.flatnonzero(self.truncations) + 1).tolist()]
        rows = itertools.starmap(slice, itertools.pairwise(edges))
        episodes: Any = (EpisodeBuffer(**self._episode(own, masks)) for own in rows)
        env = gym.make("BufferLine-v0", max_episode_steps=edges[1], line=self.layout.line)
        facts = {"algorithm_name": self.policy_name, "description": "Simulated by buffer-line."}
        given = {"env": env, "eval_env": env} | facts | metadata
        return minari.create_dataset_from_buffers(dataset_id, episodes, **given)

    def _episode(self, rows: slice, masks: bool) -> dict[str, Any]:
        observations = np.vstack([self.observations[rows.start], self.next_observations[rows]])
        infos: dict[str, Any] = {}
        if masks:
            infos["action_mask"] = self.layout.action_mask(observations).view(np.int8)
        if self.probabilities is not None:
            infos["probability"] = np.append(0, self.probabilities[rows])
        steps = {key: getattr(self, key)[rows] for key in ("actions", "rewards", "truncations")}
        terminations = np.zeros(rows.stop - rows.start, bool)
        return steps | {"observations": observations, "terminations": terminations, "infos": infos}


def collect(
    line: LineLike,
    policy: PolicyLike,
    periods: int = 100_000,
    seed: int | None = None,
    *,
    copies: int | None = None,
    max_episode_steps: int | None = None,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> Log:
    """A `Log` of so many periods in all, in episodes from the start state. The last may be shorter.

    A function that returns no probabilities runs twice, to tell whether it draws by itself.

    Args:
        copies: how many episodes run side by side. They are shortened if there would be fewer. By
            default as many as is quick, or one for a function that is not batched.
        max_episode_steps: an episode's length. None is 1,000, or a `Schedule`'s horizon, and -1 is
            no limit.
        observe, mask: as in `tabulate`.
    """
    periods = whole_number("periods", periods, 1, MAX_TRAJECTORY_PERIODS)
    seeds = np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0))
    physics = Physics(load_line(line))
    layout = physics.layout
    policy = quickest(adopt(layout, policy, observe, mask), periods)
    shape = _shape(policy, periods, copies, max_episode_steps)
    if isinstance(policy, UserPolicy) and policy.stochastic:
        policy = Weighed(policy)
    of_line, of_policy, other = seeds.spawn(3)

    def run(periods: int, draws: np.random.SeedSequence) -> _Rows:
        generators = map(np.random.default_rng, (of_line, draws))
        return _Episodes(physics, policy, shape, *generators).rows(periods)

    rows = run(periods, of_policy)
    actions = rows.applied if isinstance(policy, MachineRule) else rows.drawn
    if isinstance(policy, Weighed):
        by_wave = np.reshape(policy.chances, (-1, shape.length, shape.copies))
        chances: Floats | None = by_wave.mT.ravel()[:periods]
    elif isinstance(policy, Schedule):
        chances = np.ones(periods)
    elif (chances := chances_of(policy, rows.coordinates, actions)) is None:
        first = rows if periods >= _LEAST_REPEATED else run(_LEAST_REPEATED, of_policy)
        if np.array_equal(first.drawn, run(len(first.drawn), other).drawn):
            chances = np.ones(periods)
    truncations = np.zeros(periods, bool)
    truncations[shape.length - 1 :: shape.length] = truncations[-1] = True
    now = layout.observe(*rows.coordinates)
    following = layout.observe(*rows.following)
    return Log(layout, policy.name, now, actions, rows.rewards, following, truncations, chances)


class _Shape(NamedTuple):
    """Episodes of this `length` run in waves of so many `copies`."""

    length: int
    copies: int


def _shape(policy: Policy, periods: int, copies: int | None, steps: int | None) -> _Shape:
    if steps is None:
        steps = policy.horizon if isinstance(policy, Schedule) else EPISODE
    length = periods if steps == -1 else whole_number("max_episode_steps", steps, 1)
    least = 1 if copies is None else whole_number("copies", copies, 1, periods)
    if least > 1 and not policy.side_by_side:
        raise InputError(
            f"The policy {policy.name} follows one run at a time. Leave out copies, or give "
            "buffer_env.tabulate(line, policy), or declare it batched with buffer_env.as_policy."
        )
    if not isinstance(policy, Schedule):
        length = min(length, periods // least)
    if copies or not policy.side_by_side:
        return _Shape(length, least)
    episodes = math.ceil(periods / length)
    return _Shape(length, math.ceil(episodes / math.ceil(episodes / _COPIES)))


class _Rows(NamedTuple):
    """The last axis of each is the log's rows."""

    coordinates: Ints
    following: Ints
    drawn: Ints
    applied: Ints
    rewards: Floats


class _Episodes(Rollout):
    """A rollout that starts again and again, and also records the actions as they were drawn."""

    def __init__(
        self,
        physics: Physics,
        policy: Policy,
        shape: _Shape,
        stream: np.random.Generator,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(physics, policy, [stream] * shape.copies, rng)
        self._policy = policy
        self._length = shape.length
        counts = np.zeros((_DRAWN + 1, self.copies), np.int64)
        self._actions = counts[_DRAWN]
        self._report = counts, *self._report[1:]

    def rows(self, periods: int) -> _Rows:
        """So many, of as many waves as that takes."""
        length = self._length
        record = Record.for_people(self.layout, length, self.copies)._replace(
            counts=np.empty((length, _DRAWN + 1, self.copies), np.int64),
            outcomes=np.empty((length, 0, 0), np.int8),
        )
        states, _, counts, money, _ = record
        columns = states[:-1], states[1:], counts[:, _DRAWN], counts[:, ACTION], money[:, REWARD]
        sources = [np.moveaxis(column, 0, -1) for column in columns]  # (..., copies, length)
        waves = math.ceil(periods / (length * self.copies))
        kept: Any = [np.empty((*s.shape[:-2], waves, *s.shape[-2:]), s.dtype) for s in sources]
        for wave in range(waves):
            self._play_episodes(record)
            for target, source in zip(kept, sources, strict=True):
                target[..., wave, :, :] = source
        return _Rows(*(own.reshape(*own.shape[:-3], -1)[..., :periods] for own in kept))

    def _play_episodes(self, record: Record) -> None:
        start = np.array(self.layout.start)[:, None]
        packing.restart(self.layout, self._state, self._filter, start)
        if not isinstance(policy := self._policy, Schedule):
            if self._player:  # Its memory begins again.
                self.follow(policy)
            self.play(self._length, record)
            return
        first = 0
        for periods, left in policy.phases(self._length):
            self.follow(policy.at(left))
            self.play(periods, record.part(first, first + periods))
            first += periods
