"""The state of a line as numbers for a network."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics.beliefs import UNREAD_AFTER_FAILED, Knowledge, belief_rows
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.line import LineLike

_AFTER_A_BELIEF = UNREAD_AFTER_FAILED + 1  # D, PM, CM and the age.
_NO_KNOWLEDGE = np.empty((0, 0)), np.empty((0, 0))


class Features:
    """A function from plain observations (..., entries) to float32 features (..., size).

    First comes each machine's condition, one-hot. A hidden machine has its belief instead, then a
    flag for each of D, PM and CM, and a / (a + mean life) for its running time a since the last
    job. Then come shares x, each given as 2x - 1:

    - for each group or hidden machine, the share of its machines that work;
    - for each buffer with level k and capacity K: k / K, log(1 + k) / log(1 + K) and
      log(1 + K - k) / log(1 + K). The logarithms show a long buffer's last few lots at either end.
      A store counts its backlog as further room below;
    - on a line with crews, the share of them that is free;
    - with a calendar of T periods: t / T, and the sine and cosine of that turn. Then, for
      production, the usual hours for jobs and all hours for jobs: whether they hold, and
      log(n) / log(T) for the n periods until that changes;
    - with several demand rates, whether each is the one that holds.

    >>> Features("paper")([0, 0, 4, 0, 0])[-5:].tolist()
    [1.0, 0.0, -1.0, -1.0, 1.0]
    """

    def __init__(self, line: LineLike | Layout = "paper") -> None:
        self.layout = layout = line if isinstance(line, Layout) else Layout(line)
        self._hidden = belief_rows(layout)
        self.widths = layout.observation_sizes[layout.entries.conditions]  # Each machine's entries.
        # By group: its machines, its failed condition, and the length of a belief or 0.
        groups = np.array([(g.machines, g.failed_condition, 0) for g in layout.groups])
        lives = np.ones(len(groups))
        for g, rows in self._hidden.items():
            self.widths[layout.first[g]] = len(rows) + _AFTER_A_BELIEF
            groups[g, 2] = len(rows)
            lives[g] = layout.parameters[g].life
        crews = layout.line.crews or 0
        self.indicators = sum(self.widths)
        exogenous = _exogenous_features(layout)
        self._exogenous = self.indicators + len(groups) + 3 * layout.buffers + bool(crews)
        self.size = self._exogenous + exogenous.shape[1]
        self._sizes = np.array(layout.observation_sizes)
        self._fields = groups, lives, crews, self.indicators, layout.buffers, exogenous
        low = np.where(np.arange(self.size) < self.indicators, 0, -1).astype(np.float32)
        self.space = spaces.Box(low, np.ones_like(low))

    def __call__(
        self, observations: ArrayLike, knowledge: Knowledge | None = None, sizes: Ints | None = None
    ) -> NDArray[np.float32]:
        """`sizes` are each row's own `observation_sizes`, where capacities differ by row."""
        if self._hidden and knowledge is None:
            raise InputError(
                "On a line with hidden conditions, features hold beliefs, which one observation "
                'does not tell. Pass observations="features" to the environment, and '
                'observe="features" with the policy.'
            )
        plain = np.asarray(observations)
        sizes = self._sizes[None] if sizes is None else sizes
        if plain.shape[-1:] == self._sizes.shape and plain.dtype.kind in "iu":
            rows = np.ascontiguousarray(plain, np.int64).reshape(-1, len(self._sizes))
            features = np.zeros((len(rows), self.size), np.float32)
            known = _NO_KNOWLEDGE if knowledge is None else knowledge[:2]
            if _describe(self._fields, sizes, rows, known, features):
                return features.reshape(*plain.shape[:-1], self.size)
        raise InputError(
            f"Features are made from plain observations: rows of {len(sizes[0])} integers from "
            f"0 up to {(sizes[0] - 1).tolist()}. These are not: {observations!r:.60}."
        )

    def plain(self, features: ArrayLike) -> Ints:
        """The plain observations (..., entries) whose features these are.

        A hidden machine that works comes back with no reading.
        """
        layout = self.layout
        *machines, shares = self._by_machine(features)
        conditions = [entries.argmax(-1, keepdims=True) for entries in machines]
        for g, rows in self._hidden.items():
            group = layout.groups[g]
            stopped = machines[layout.first[g]][..., len(rows) : -1]
            label = group.failed_condition + stopped.argmax(-1, keepdims=True)
            is_stopped = stopped.any(-1, keepdims=True)
            conditions[layout.first[g]] = np.where(is_stopped, label, group.unread_condition)
        fill = shares[..., len(layout.groups) :: 3][..., : layout.buffers]
        levels = np.rint((fill + 1) / 2 * layout.room)
        exogenous = layout.exogenous
        last = shares[..., self._exogenous - self.indicators :]
        time = np.rint((last[..., :1] + 1) / 2 * exogenous.times)
        rate = shares[..., -exogenous.rates :].argmax(-1, keepdims=True)
        entries = *conditions, levels, *exogenous.join(time, rate)
        return np.concatenate(entries, -1).astype(np.int64)

    def beliefs(self, features: ArrayLike) -> Floats:
        """The beliefs (conditions, copies) in features (copies, size)."""
        machines = self._by_machine(features)
        first = self.layout.first
        parts = [machines[first[g]][:, : len(rows)].T for g, rows in self._hidden.items()]
        return np.ascontiguousarray(np.vstack(parts))

    def _by_machine(self, features: ArrayLike) -> list[Floats]:
        return np.split(np.asarray(features, float), np.cumsum(self.widths), axis=-1)


def _exogenous_features(layout: Layout) -> NDArray[np.float32]:
    """By time and rate (T R, features)."""
    times, rates = layout.exogenous.kind.shape
    columns = []
    if times > 1:
        hours = layout.line.timetable
        share = np.arange(times) / times
        columns += [2 * share - 1, np.sin(2 * np.pi * share), np.cos(2 * np.pi * share)]
        for holds in hours.runs.max(axis=1), hours.jobs & ~hours.overtime, hours.jobs:
            columns += [2 * holds - 1, 2 * np.log(_until_it_changes(holds)) / np.log(times) - 1]
        columns = [column.repeat(rates) for column in columns]
    if rates > 1:
        columns += list(np.tile(2 * np.eye(rates) - 1, times))
    return np.array(columns, np.float32).reshape(len(columns), times * rates).T.copy()


def _until_it_changes(holds: Bools) -> Ints:
    """The periods (T,) from each time of a cycle, or T if it never changes."""
    times = np.arange(len(holds))
    changes = np.flatnonzero(holds != np.roll(holds, 1))
    later = np.concatenate([changes, changes + len(holds), [2 * len(holds)]])
    return np.asarray(np.minimum(later[later.searchsorted(times, "right")] - times, len(holds)))


@kernel(lean=True)
def _describe(
    fields: tuple[Any, ...], by_row: Ints, rows: Ints, known: tuple[Floats, Floats], features: Any
) -> bool:
    """Write into `features`, which are 0. Tell whether every row is within the sizes."""
    groups, lives, crews, indicators, buffers, exogenous = fields
    beliefs, ages = known
    for i in range(len(rows)):
        sizes = by_row[i if len(by_row) > 1 else 0]
        for j in range(len(sizes)):
            if not 0 <= rows[i, j] < sizes[j]:
                return False
        position = entry = belief = jobs = 0
        share = indicators
        for g in range(len(groups)):
            machines = groups[g, 0]
            failed = groups[g, 1]
            believed = groups[g, 2]
            working = 0
            for _ in range(machines):
                condition = rows[i, position]
                works = condition < failed or condition == failed + UNREAD_AFTER_FAILED
                working += works
                jobs += condition > failed and not works
                if believed:
                    for k in range(believed):
                        features[i, entry + k] = beliefs[belief + k, i]
                    if not works:
                        features[i, entry + believed + condition - failed] = 1
                    belief += believed
                    entry += believed + _AFTER_A_BELIEF
                    features[i, entry - 1] = ages[position, i] / (ages[position, i] + lives[g])
                else:
                    features[i, entry + condition] = 1
                    entry += sizes[position]
                position += 1
            features[i, share] = 2 * working / machines - 1
            share += 1
        for j in range(position, position + buffers):
            level = rows[i, j]
            capacity = max(sizes[j] - 1, 1)
            scale = 2 / math.log(1 + capacity)
            features[i, share] = 2 * level / capacity - 1
            features[i, share + 1] = math.log(1 + level) * scale - 1
            features[i, share + 2] = math.log(sizes[j] - level) * scale - 1
            share += 3
        if crews:
            features[i, share] = 2 * max(crews - jobs, 0) / crews - 1
            share += 1
        row = 0
        for j in range(position + buffers, len(sizes)):
            row = row * sizes[j] + rows[i, j]
        for k in range(exogenous.shape[1]):
            features[i, share + k] = exogenous[row, k]
    return True
