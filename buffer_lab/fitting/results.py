"""What `fit` returns."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from agents import plan
from buffer_env import InputError, Line, save_line
from buffer_env.errors import whole_number
from buffer_env.files import PathLike, check_outputs
from buffer_lab.fitting.doubt import MAX_RESAMPLES, Bootstrap, draw
from buffer_lab.fitting.groups import Draws, Estimate, Interval, Summary
from buffer_lab.fitting.survival import Survival
from buffer_lab.fitting.weibull import Weibull
from buffer_lab.records.sources import RowsByReason
from buffer_lab.runner import Runner
from buffer_lab.studies.ranges import outcomes

_TIMES = ("mean_life", "mean_repair_time", "mean_pm_time", "scale", "life_at_that_load")


@dataclass(frozen=True)
class Fit:
    """The fitted `line`, its `estimates`, and an account of the records.

    `summary` and `survival` have an entry for each group that was fitted. Their times are in
    periods, each of `period_hours` running hours if that is known. Of the log's `rows`, `rows_used`
    were counted, and the numbers of the rest are in `rows_left_out` by reason. `steps_left_out`
    gives the row at which each step ends that was not counted. `notes` state what was assumed.
    """

    summary: dict[str, Summary]
    period_hours: float | None
    line: Line = field(repr=False)
    estimates: tuple[Estimate, ...] = field(repr=False)
    rows: int
    rows_used: int
    rows_left_out: RowsByReason = field(repr=False)
    steps_left_out: RowsByReason = field(repr=False)
    columns_unused: tuple[str, ...]
    notes: tuple[str, ...]
    survival: dict[str, Survival] = field(repr=False, compare=False)
    _draws: dict[str, list[Draws]] = field(repr=False, compare=False)
    _why_unchanged: str | None = field(repr=False, compare=False)
    _inputs: tuple[Path, ...] = field(repr=False, compare=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that cast doubt on the result."""
        return tuple(note for note in self.notes if note.startswith("Warning: "))

    @property
    def kept(self) -> dict[str, str]:
        """Why each part is still the base's, by labels such as 'saw.wear_idle rows 3, 4'."""
        alike: dict[tuple[str, str], list[Estimate]] = {}
        for estimate in self.estimates:
            if estimate.kept:
                alike.setdefault((estimate.key, estimate.kept), []).append(estimate)
        return {
            f"{key} rows {', '.join(str(each.row) for each in rows)}"
            if rows[1:]
            else rows[0].label: why
            for (key, why), rows in alike.items()
        }

    def bootstrap(self, resamples: int, seed: int = 0, runner: Runner | None = None) -> Bootstrap:
        """An interval for g*, and what the fitted policy would lose on lines drawn from the fit.

        For Weibull lives, intervals for their shapes and scales instead. With seed 0, the first
        draws are those that the line keeps.
        """
        if not any(self._draws.values()):
            raise InputError(f"There is nothing to resample: {self._why_unchanged or 'no fit.'}")
        resamples = whole_number("The number of resamples", resamples, 2, MAX_RESAMPLES)
        draws = draw(self._draws, resamples, whole_number("seed", seed, 0))
        lives = {}
        for name in (name for name in self._draws if "shape" in draws[0][name]):
            drawn = [Weibull(each[name]["shape"], each[name]["scale"]) for each in draws]
            ends = np.percentile([(*life, life.mean) for life in drawn], [2.5, 97.5], axis=0)
            lives[name] = {
                key: Interval(getattr(self.summary[name], key).value, *pair)
                for key, pair in zip(("shape", "scale", "mean_life"), ends.T.tolist(), strict=True)
            }
        if lives:
            return Bootstrap(resamples, lives=lives)
        advice = plan(self.line)
        scored = outcomes(advice, draws, runner or Runner())
        gains, losses = np.transpose([each[:2] for each in scored])
        low, high = np.percentile(gains + losses, [2.5, 97.5]).tolist()
        return Bootstrap(
            resamples, advice.gain, low, high, *np.percentile(losses, [50, 95]).tolist()
        )

    def save(self, path: PathLike) -> None:
        """Write the line file, with comments on what was assumed and what is still the base's."""
        check_outputs([path], self._inputs)
        if self._why_unchanged:
            raise InputError(f"{path} was not written: {self._why_unchanged}")
        kept = [f"Kept the base's {label}: {why}." for label, why in self.kept.items()]
        heading = f"This line was fitted to {self.rows_used:,} rows of records."
        save_line(self.line, path, comment="\n".join([heading, *self.notes, *kept, ""]))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, without the curves. Each time is also given in `hours`."""
        summary = {name: asdict(figures) for name, figures in self.summary.items()}
        hours = self.period_hours
        for time in filter(None, (figures[key] for figures in summary.values() for key in _TIMES)):
            time["hours"] = hours and {
                k: time[k] and time[k] * hours for k in ("value", "low", "high")
            }
        public = {k: v for k, v in vars(self).items() if k != "survival" and not k.startswith("_")}
        return public | {
            "summary": summary,
            "line": self.line.to_dict(),
            "estimates": [*map(asdict, self.estimates)],
            "warnings": self.warnings,
        }
