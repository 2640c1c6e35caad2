"""A policy for a run of known length, which depends on the periods left."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, whole_number
from buffer_env.line import LineLike
from buffer_env.policies.tables import Policy, PolicyTable, check_table_size


class Schedule(Policy):
    """A table of actions for each number of periods left, from 1 to `horizon`.

    Far from the end the table stops changing, so only `changes` (3, n) are kept: with this many
    periods left or more, this state has this action. They are in the order of the first row, and a
    state's action is 0 until one names it.
    """

    def __init__(
        self, line: LineLike | Layout, horizon: int, changes: ArrayLike, name: str = "schedule"
    ) -> None:
        super().__init__(line, name)
        check_table_size(self.layout, stochastic=False)
        self.horizon = whole_number("horizon", horizon, 1)
        self.changes = np.array(changes)
        least = [1, 0, 0]
        most = [self.horizon, self.layout.states - 1, self.layout.actions - 1]
        if (
            self.changes.dtype.kind not in "iu"
            or self.changes.shape[:-1] != (3,)
            or np.any((least > self.changes.T) | (most < self.changes.T))
            or np.any(self.changes[0, 1:] < self.changes[0, :-1])
        ):
            raise InputError(
                "A schedule's changes are three rows of whole numbers: the periods left in rising "
                "order, state numbers and actions."
            )
        self.changes.flags.writeable = False

    def __call__(  # type: ignore[override]
        self, observation: ArrayLike, periods_left: int | None = None
    ) -> int:
        """The action when this many periods are left, the present one included."""
        if periods_left is None:
            raise self._not_stationary()
        return self.at(periods_left)(observation)

    def at(self, periods_left: int) -> PolicyTable:
        """The table that holds when this many periods are left."""
        left = whole_number("periods_left", periods_left, 1, self.horizon)
        _, states, actions = self.changes[:, : np.searchsorted(self.changes[0], left, "right")]
        table = np.zeros(self.layout.states, int)
        np.put(table, states, actions)  # In order, so that the last change holds.
        return PolicyTable(self.layout, table, self.name)

    def phases(self, periods: int) -> list[tuple[int, int]]:
        """Stretches with one table, from the run's start: their lengths, and arguments for `at`."""
        if periods != self.horizon:
            raise InputError(
                f"The policy '{self.name}' is for a run of {self.horizon:,} periods, not "
                f"{periods:,}. Ask for that many, or solve again for this horizon."
            )
        edges = np.unique([1, *np.unique(self.changes[0]), periods + 1]).tolist()
        return [(end - first, first) for first, end in itertools.pairwise(edges)][::-1]

    def act(self, coordinates: Any, rng: np.random.Generator) -> Any:
        raise self._not_stationary()

    def _not_stationary(self) -> InputError:
        return InputError(
            f"The policy '{self.name}' depends on the periods left. Evaluate it with a horizon of "
            f"{self.horizon:,}, simulate that many periods, or take a table with at(periods_left)."
        )
