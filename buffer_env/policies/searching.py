"""What the policies share that work out each decision from what is known at the time."""

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics.beliefs import Knowledge
from buffer_env.errors import InputError
from buffer_env.interface.features import Features
from buffer_env.policies.copies import Copies, Player
from buffer_env.policies.tables import Policy

_ROWS_AT_ONCE = 2**16


class SearchingPolicy(Policy):
    """It draws nothing. Where conditions are hidden, call it with the environment's features."""

    is_pure = True

    def best_bits(self, copies: Copies) -> Ints:
        """The bits (copies,) of its legal decisions."""
        raise NotImplementedError

    def __call__(self, observation: ArrayLike, rng: np.random.Generator | None = None) -> int:
        if not self.line.hidden:
            return super().__call__(observation)
        features = Features(self.layout)
        if np.shape(observation) != features.space.shape:
            raise self._needs_beliefs()
        coordinates = np.array(self.layout.locate(features.plain(observation)))[:, None]
        beliefs = features.beliefs(np.asarray(observation)[None])
        knowledge = Knowledge.of(self.layout, coordinates)._replace(beliefs=beliefs)
        return int(self._actions(Copies(self.layout, coordinates, knowledge))[0])

    def start(self, runs: int, rng: np.random.Generator) -> Player:
        return self._actions

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        if self.line.hidden:
            raise self._needs_beliefs()
        spread = np.broadcast_arrays(*coordinates)
        actions: Ints = np.empty(spread[0].size, np.int64)
        for first in range(0, len(actions), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            copies = Copies(self.layout, np.array([axis.flat[part] for axis in spread], np.int64))
            actions[part] = self._actions(copies)
        return actions.reshape(spread[0].shape)

    def _actions(self, copies: Copies) -> Ints:
        bits = self.best_bits(copies)
        if self.layout.thetas:  # Anywhere else, legal bits are the action.
            return np.asarray(self.layout.legal_action(copies.coordinates, bits))
        return bits

    def _needs_beliefs(self) -> InputError:
        return InputError(
            f"The policy '{self.name}' acts on beliefs, which a plain observation does not hold. "
            'Call it with those of an environment made with observations="features".'
        )


@kernel(inner=True)
def thin(decisions: tuple[Ints, Ints, Floats], count: int, best: int, room: int, old: Ints) -> int:
    """Narrow a beam of `count` decisions: their bits, their free crews and their worth.

    For each number of free crews the `best` few stay, in order, and at most `room` in all. It
    returns how many they are, and writes their places before into `old`.
    """
    bits, free, worth = decisions
    low = high = free[0]
    for c in range(count):
        low = min(low, free[c])
        high = max(high, free[c])
    most = max(1, min(best, room // (high - low + 1)))
    kept = 0
    for c in range(count):
        ahead = 0
        for d in range(count):
            better = (worth[d] > worth[c]) | ((worth[d] == worth[c]) & (d < c))
            ahead += better & (free[d] == free[c])
        old[kept] = c  # A branch here would often be mispredicted.
        kept += (ahead < most) & (kept < room)
    for new in range(kept):
        bits[new] = bits[old[new]]
        free[new] = free[old[new]]
        worth[new] = worth[old[new]]
    return kept
