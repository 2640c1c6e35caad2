"""One subsystem's estimates: which rows the data can carry, their values and their intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Floats
from buffer_env.line import Group
from buffer_lab.fitting import likelihood
from buffer_lab.fitting.steps import Steps

_Z = 1.959964  # Of a 95% interval.
_DECIMALS = 6


@dataclass(frozen=True)
class Estimate:
    """A row of a wear matrix, or (with `row` None) a success probability, with 95% intervals.

    `steps` counts the steps that start there. `effective` is how many steps at exactly this load
    would tell as much. `kept` is None if it was fitted, or else says why it is the base's.
    """

    key: str
    row: int | None
    steps: int
    effective: float
    values: tuple[float, ...]
    low: tuple[float, ...] | None
    high: tuple[float, ...] | None
    kept: str | None

    @property
    def label(self) -> str:
        """Such as 'upstream.wear_idle row 3'."""
        return f"{self.key} row {self.row}" if self.row else self.key


class SubsystemFit:
    """The maximum-likelihood probabilities of the subsystem `name`."""

    def __init__(
        self, name: str, base: Group, steps: Steps, min_count: float, keep_idle: bool
    ) -> None:
        self.name, self.steps, self._base = name, steps, likelihood.to_theta(base)
        self._conditions = n = base.conditions
        self._effective = _effective_counts(steps, min_count, keep_idle)
        too_few = f"too little data (under {min_count:g} effective steps)"
        thin = np.argwhere(self._effective < min_count).tolist()
        self._kept = dict.fromkeys(map(tuple, thin), too_few)
        if keep_idle:
            self._kept |= {(1, row): "the log gives no load" for row in range(n - 1)}
        for row in (n - 1, n):
            if not steps.counts[:, row, :row].any() and (0, row) not in self._kept:
                self._kept[0, row] = "too little data (no success was seen)"
        fitted_rows = np.ones(self._effective.shape, bool)
        for place in self._kept:
            fitted_rows[place] = False
        self._free: Bools = likelihood.free_entries(fitted_rows)
        self._theta = self._maximise(steps)

    def changes(self, steps: Steps | None = None) -> dict[str, Any]:
        """The keys that change the base, or those that a resample of the steps gives."""
        return likelihood.to_changes(self._theta if steps is None else self._maximise(steps))

    def estimates(self) -> list[Estimate]:
        """Each row of both matrices, then the two success probabilities."""
        n, theta = self._conditions, self._theta
        margin = np.zeros_like(theta)
        if self._free.any():
            # Errors are taken a little inside the simplex, so that a count of 0 has an interval.
            padded = theta * np.maximum(self._effective, 1)[:, :, None] + 2 * self._free
            inside = np.divide(
                padded, padded.sum(axis=2, keepdims=True), out=theta.copy(), where=self._free
            )
            margin = _Z * likelihood.standard_errors(self.steps, inside, self._free)
        bounds = theta, np.maximum(theta - margin, 0), np.minimum(theta + margin, 1)
        places = [
            (key, row + 1, matrix, row, likelihood.wear_columns(n))
            for matrix, key in enumerate(("wear_loaded", "wear_idle"))
            for row in range(n - 1)
        ]
        estimates = []
        for key, number, matrix, row, columns in (
            *places,
            ("preventive.success", None, 0, n, [0]),
            ("corrective.success", None, 0, n - 1, [0]),
        ):
            values, low, high = (tuple(own[matrix, row, columns].tolist()) for own in bounds)
            kept = self._kept.get((matrix, row))
            estimates.append(
                Estimate(
                    key=f"{self.name}.{key}",
                    row=number,
                    steps=int(self.steps.counts[:, row].sum()),
                    effective=round(float(self._effective[matrix, row]), 1),
                    values=values,
                    low=None if kept else low,
                    high=None if kept else high,
                    kept=kept,
                )
            )
        return estimates

    def _maximise(self, steps: Steps) -> Floats:
        """Rounded for a readable file: each row's largest entry takes up the difference."""
        theta = likelihood.maximise(steps, self._base, self._free)
        for place in map(tuple, np.argwhere(self._free.any(axis=2))):
            row = theta[place].round(_DECIMALS)
            if place[1] >= self._conditions - 1:
                row[0] = max(row[0], 10**-_DECIMALS)  # A line needs maintenance that can succeed.
            row[row.argmax()] += 1 - row.sum()
            theta[place] = row.round(_DECIMALS)
        return theta


def _effective_counts(steps: Steps, min_count: float, keep_idle: bool) -> Floats:
    """The information (2, S) on each row, in steps.

    A row's moves are linear in the load, so this is a regression on the shares (load, 1 - load).
    What one matrix could explain in place of the other does not count, unless the other is kept.
    """
    starts = steps.counts.sum(axis=2)
    working = starts.shape[1] - 2
    shares = np.stack([steps.load, 1 - steps.load])
    effective = np.zeros((2, starts.shape[1] + 1))
    effective[0, working:-1] = starts[:, working:].sum(axis=0)
    for row in range(working):
        gram = shares * starts[:, row] @ shares.T
        alone = gram.diagonal()
        jointly = np.maximum(alone - gram[0, 1] ** 2 / np.maximum(alone[::-1], 1e-300), 0)
        weaker = 1 if keep_idle or alone[1] <= alone[0] else 0
        if keep_idle or jointly[weaker] < min_count:
            jointly[1 - weaker] = alone[1 - weaker]
        effective[:, row] = jointly
    return effective
