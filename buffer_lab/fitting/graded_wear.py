"""A group's wear through grades, from records that give lives but show no condition.

Lives cannot tell one working condition from another, so the chain is that of a line file's `wear`,
with two parameters: the mean life and the share of sudden failures. Intervals come from the profile
likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Floats
from buffer_env.line.doubt import Draw
from buffer_env.line.units import format_duration, wear_matrix
from buffer_lab.fitting import chain
from buffer_lab.fitting.groups import (
    Changes,
    Estimate,
    GroupFit,
    Interval,
    Lives,
    NamedGroup,
    Summary,
    Z,
    argmax,
    quantiles,
)
from buffer_lab.fitting.weibull import fit_weibull
from buffer_lab.records.logs import no_grades

_LONGEST = math.log(chain.NEVER)


def fit_graded_wear(group: NamedGroup, lives: Lives, least_failures: float) -> GroupFit:
    """With too little data, the base's wear is kept."""
    if group.base.phases:
        raise InputError(no_grades(group.name))
    lives = replace(lives, data=lives.data.in_whole_periods())
    w = group.working
    base = group.base
    key = f"{group.name}.wear"
    steps = int(lives.data.running_time)
    idle = [
        Estimate.of_base(f"{key}_idle", i + 1, base.wear_idle[i], "the records give no load")
        for i in range(w)
    ]
    if lives.data.failures < least_failures or steps * group.steady_load < group.min_count:
        kept = (
            f"too little data (under {least_failures:g} failures, or {group.min_count:g} periods)"
        )
        loaded = [
            Estimate.of_base(f"{key}_loaded", i + 1, base.wear_loaded[i], kept, steps)
            for i in range(w)
        ]
        life = chain.mean_life(np.array(base.wear_loaded)[:w, :w])
        summary = Summary(Interval(life, caveat="has the base's wear"))
        return GroupFit({}, loaded + idle, summary, lives, [])

    likelihood = _Likelihood(group, lives)
    best = likelihood.maximum()
    points = [best, *likelihood.edge(*best)]
    matrices = np.array([_matrix(w, *point) for point in points])
    loaded = []
    for i, rows in enumerate(matrices.swapaxes(0, 1)[:w], start=1):
        values, low, high = (tuple(row.tolist()) for row in (rows[0], rows.min(0), rows.max(0)))
        loaded.append(Estimate(f"{key}_loaded", i, steps, steps, values, low, high, None))
    means = [math.exp(log_life) for _, log_life in points]
    leans = "if the base's wear_idle holds" if group.steady_load < 1 else None
    summary = Summary(Interval(means[0], min(means), max(means), leans))
    if (lives.starts(base)[:, 0] == 1).all() and not (leans and group.wears_at_rest):
        _check_grades(group, lives, [mean / group.steady_load for mean in means])
    changes: Changes = {"wear_loaded": matrices[0]}
    # A base in a plant's units keeps them, unless the fit is at the edge of what `wear` can say.
    if base.wear and base.period and best[0] < 1 and matrices[0, 0, 0] > 0.01:
        mtbf = format_duration(base.period * means[0], 5)
        changes = {"wear": {"mtbf": mtbf, "sudden": math.floor(best[0] * 1e6) / 1e6}}
    return GroupFit(
        changes, loaded + idle, summary, lives, [partial(_draws, likelihood, points[1:])]
    )


def _check_grades(group: NamedGroup, lives: Lives, means: list[float]) -> None:
    """Refuse mean lives, the best first, that all lie clearly above that of a steep Weibull life.

    N equal grades give a risk that rises no faster than at the shape N, and later more slowly. So
    where most lives are cut short, they stretch the rest.
    """
    found = fit_weibull(lives.data)
    is_steep = found and (found.shape.low or 0) >= group.working**0.5
    if found and is_steep and min(means) >= 1.05 * (found.mean.high or 0):
        group.account.doubt(
            "grades",
            f"{group.working} grades cannot make the lives of {group.name} as alike as they are, "
            f"and give a mean life {means[0] / found.life.mean - 1:.0%} above a Weibull life's.",
            "Leave --graded out, or give the base more grades",
        )


def _draws(
    likelihood: "_Likelihood", edge: list[tuple[float, float]], uniform: Callable[[], Floats]
) -> list[Draw]:
    """The share by its profile likelihood, and the log life about the best one for that share."""
    from scipy.special import ndtri

    shares, log_lives = np.transpose(edge)
    reach = np.ptp(shares) / 2
    grid = np.linspace(max(shares.min() - reach, 0), min(shares.max() + reach, 1), 15)
    values, middles = np.transpose([likelihood.profile(share) for share in grid.tolist()])
    drawn = quantiles(grid, values, uniform())
    error = np.abs(log_lives[1::2] - log_lives[::2]).max() / (2 * Z)
    lives = np.interp(drawn, grid, middles) + error * ndtri(uniform())
    return [
        {"wear_loaded": _matrix(likelihood.working, share, max(life, likelihood.shortest(share)))}
        for share, life in zip(drawn.tolist(), lives.tolist(), strict=True)
    ]


def _moves(working: int, sudden: float, log_life: float) -> Floats:
    return np.array(wear_matrix(working, math.exp(log_life), sudden)).clip(0, 1)


def _matrix(working: int, sudden: float, log_life: float) -> Floats:
    return np.array([chain.rounded(row, 10) for row in _moves(working, sudden, log_life)])


class _Likelihood:
    """A function of the share of sudden failures and the logarithm of the mean life."""

    def __init__(self, group: NamedGroup, lives: Lives) -> None:
        data = lives.data
        self.working = group.working
        self._load = group.steady_load
        self._idle = (1 - self._load) * np.array(group.base.wear_idle)
        # A late entry divides by the chance of living that long: a suspension that counts against.
        late = data.entry > 0
        outlasted = np.append(data.lower - (data.lower == data.upper), data.entry[late])
        failed_by = np.append(np.where(data.failed, data.upper, 0), 0 * data.entry[late])
        afters = np.append(lives.after, lives.after[late])
        kinds, kind = np.unique(outlasted * 3 + afters + 1j * failed_by, return_inverse=True)
        self._counts = np.bincount(kind, np.append(data.count, -data.count[late]))
        self._survived, after = np.divmod(kinds.real.astype(int), 3)
        self._within = np.maximum(kinds.imag.astype(int) - self._survived, 0)
        self._starts = lives.starts(group.base)[after]
        self._guess = math.log(max(data.running_time * self._load / max(data.failures, 1), 1))

    def __call__(self, sudden: float, log_life: float) -> float:
        moves = self._load * _moves(self.working, sudden, log_life) + self._idle
        alive = chain.after_periods(self._starts, moves[:-1, :-1], self._survived)
        later = chain.after_periods(np.pad(alive, ((0, 0), (0, 1))), moves, self._within)
        chances = np.where(self._within > 0, later[:, -1], alive.sum(axis=1))
        return float(self._counts @ np.log(np.maximum(chances, 1e-300)))

    def maximum(self) -> tuple[float, float]:
        """The best point. It often has no sudden failures, which a search only comes near."""
        inner = argmax(lambda share: self.profile(share)[0], 0, 1, 1e-4)
        sudden = max((0, inner, 1), key=lambda share: round(self.profile(share)[0], 6))
        return sudden, self.profile(sudden)[1]

    def edge(self, sudden: float, log_life: float) -> list[tuple[float, float]]:
        """Points round the region whose extent in any quantity is its 95% interval."""
        level = self(sudden, log_life) - Z**2 / 2
        points = []
        low, high = (_crossing(lambda x: self.profile(x)[0], level, sudden, end) for end in (0, 1))
        for share in np.linspace(low, high, 11).tolist():
            middle = self.profile(share)[1]
            for end in self.shortest(share), _LONGEST:
                points.append((share, _crossing(partial(self, share), level, middle, end)))
        return points

    def shortest(self, sudden: float) -> float:
        """The log life at which each condition lasts one period."""
        return math.log(1 - wear_matrix(self.working, 1, sudden)[0][0])

    def profile(self, sudden: float) -> tuple[float, float]:
        """The greatest value at this share, and its log life."""
        low = max(self.shortest(sudden), self._guess - 7)
        best = argmax(partial(self, sudden), low, max(self._guess, low) + 7, 1e-6)
        return self(sudden, best), best


def _crossing(function: Callable[[float], float], level: float, inside: float, end: float) -> float:
    """Where a function falls to `level` on the way from `inside` to `end`, or else `end`."""
    from scipy.optimize import brentq

    if function(inside) <= level or function(end) >= level:
        return inside if function(inside) <= level else end
    return float(brentq(lambda x: function(x) - level, inside, end, xtol=1e-4))
