"""Draws of what was fitted: a few dozen for the line to keep, or as many as `--bootstrap` asks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from buffer_env import Line, load_line
from buffer_env.arrays import Floats
from buffer_env.line.doubt import Draw
from buffer_lab.fitting.groups import Draws, Interval
from buffer_lab.fitting.survival import Survival

DRAWS = 40  # Two lie beyond each end of a 90% range.
MAX_RESAMPLES = 10_000
_MOST_NUMBERS = 100_000  # That a line file has room for.
_POINTS = 30  # Of the records' curve at even ages, and at most as many at failures.

Sources = Mapping[str, list[Draws]]  # By the group's name.


@dataclass(frozen=True)
class Bootstrap:
    """g* of the fitted line with a 95% interval, and what its best policy loses on drawn lines.

    The loss is per period. What was kept from the base counts as certain. For Weibull lives those
    five are None, and `lives` has intervals for each one's `shape`, `scale` and `mean_life`.
    """

    resamples: int
    gain: float | None = None
    gain_low: float | None = None
    gain_high: float | None = None
    loss_median: float | None = None
    loss_95: float | None = None
    lives: dict[str, dict[str, Interval]] = field(default_factory=dict)


def draw(sources: Sources, count: int = DRAWS, seed: int = 0) -> list[dict[str, Draw]]:
    """Each has keys of a doubt, by the group's name. More draws begin with the same ones."""
    draws: list[dict[str, Draw]] = [{name: {} for name in sources} for _ in range(count)]
    for name in sources:
        for part, source in enumerate(sources[name]):
            seeds = np.random.SeedSequence(seed, spawn_key=(part, *map(ord, name)))

            def uniform(seeds: np.random.SeedSequence = seeds) -> Floats:
                """Each DRAWS numbers lie one in each equal part of the range: a Latin hypercube."""
                rng = np.random.default_rng(seeds.spawn(1)[0])
                blocks = [rng.permutation(DRAWS) + 0.5]
                blocks += [rng.permutation(DRAWS) + rng.random() for _ in range(count // DRAWS)]
                return np.asarray(np.concatenate(blocks)[:count] / DRAWS)

            for each, values in zip(draws, source(uniform), strict=True):
                each[name] |= values
    return draws


def with_doubt(line: Line, sources: Sources, curves: Mapping[str, Survival]) -> Line:
    """The fitted line with its draws and its records' curves, if format 4 can hold them."""
    draws = draw(sources)
    changes: dict[str, Any] = {}
    for name, keys in draws[0].items():
        fitted = line.groups[name].doubtable
        doubt = {key: _short([fitted[key], *(each[name][key] for each in draws)]) for key in keys}
        if doubt.keys() & {"shape", "wear_loaded"}:
            doubt["records"] = _short(_points(curves[name]))
        changes |= {f"{name}.doubt.{key}": values for key, values in doubt.items()}
    fits = sum(np.size(values) for values in changes.values()) <= _MOST_NUMBERS
    return load_line(line, changes) if fits and not line.short_jobs else line


def _points(curves: Survival) -> Floats:
    last = len(curves.ages) - 1
    failures = np.flatnonzero(curves.has_failure)
    even = np.searchsorted(curves.ages, np.linspace(0, curves.ages[last], _POINTS)).clip(max=last)
    kept = np.union1d(even, failures[:: len(failures) // _POINTS + 1])
    shares = np.array([curves.observed, curves.low, curves.high, curves.fitted]).clip(0, 1).round(4)
    return np.column_stack([curves.ages, *shares])[kept]


def _short(values: Any) -> Any:
    """To five digits."""
    return np.vectorize(lambda value: float(f"{value:.5g}"))(np.array(values, float)).tolist()
