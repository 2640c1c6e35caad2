"""`fit`: a line's wear and maintenance probabilities from a log of inspections."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from buffer_env import InputError, Layout, Line, load_line, save_line
from buffer_env.errors import whole_number
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_lab.fitting.bootstrap import Bootstrap, bootstrap
from buffer_lab.fitting.estimates import Estimate, SubsystemFit
from buffer_lab.fitting.logs import Log, LogFormat
from buffer_lab.fitting.steps import IMPROVED, History
from buffer_lab.runner import Runner

MIN_COUNT = 30


@dataclass(frozen=True)
class Fit:
    """The fitted `line`, its `estimates`, and an account of the log.

    Of the log's `rows`, `rows_used` belong to a step that was counted, and the numbers of the rest
    are in `rows_left_out` by reason. `steps_left_out` gives the row at which each other step ends.
    `notes` state what was assumed.
    """

    line: Line = field(repr=False)
    estimates: tuple[Estimate, ...] = field(repr=False)
    rows: int
    rows_used: int
    rows_left_out: dict[str, list[int]] = field(repr=False)
    steps_left_out: dict[str, list[int]] = field(repr=False)
    notes: tuple[str, ...]
    _subsystems: tuple[SubsystemFit, ...] = field(repr=False)

    def bootstrap(self, resamples: int, seed: int = 0, runner: Runner | None = None) -> Bootstrap:
        """An interval for g*, and what the fitted policy would lose on the resampled lines."""
        return bootstrap(self.line, self._subsystems, resamples, seed, runner or Runner())

    def save(self, path: PathLike) -> None:
        """Write the line file, with comments on which rows are still the base's."""
        kept = [f"{own.label} is the base's: {own.kept}." for own in self.estimates if own.kept]
        heading = f"Wear and success were fitted to {self.rows_used:,} rows of a log."
        save_line(self.line, path, comment="\n".join([heading, *self.notes, *kept, ""]))

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        public = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return public | {"line": self.line.to_dict(), "estimates": [*map(asdict, self.estimates)]}


def fit(
    log: PathLike,
    base: LineLike = "paper",
    log_format: LogFormat | None = None,
    *,
    min_count: int = MIN_COUNT,
    assume_load: float | None = None,
    stops_logged: bool = False,
) -> Fit:
    """Estimate both wear matrices and both success probabilities by maximum likelihood.

    All else comes from `base`, as does each row with under `min_count` effective steps.
    `assume_load` stands for a load that the log does not give. `stops_logged` says that every
    period of failure or maintenance has a row, so that a failure's time is exact.
    """
    base, min_count = load_line(base), whole_number("min_count", min_count, 1)
    if assume_load is not None and not 0 <= assume_load <= 1:
        raise InputError(f"The assumed load must be from 0 to 1, not {assume_load}.")
    layout = Layout(base)
    records = Log(log, layout, log_format or LogFormat())
    history = History(records, layout, assume_load, stops_logged)
    if not len(records.rows):
        reason, rows = max(records.left_out.items(), key=lambda item: len(item[1]))
        raise InputError(
            f"{log}: no two inspections of a machine can be compared. In {len(rows):,} rows, such "
            f"as row {rows[0]}, the reason is: {reason}. Check the log, --column and --grade."
        )
    fits = tuple(
        SubsystemFit(name, getattr(base, name), steps, min_count, name in history.without_load)
        for name, steps in history.steps.items()
    )
    changes = {own.name: own.changes() for own in fits}
    return Fit(
        line=load_line(base, changes | {"name": f"fitted to {Path(log).name:.200}"}),
        estimates=tuple(estimate for own in fits for estimate in own.estimates()),
        rows=records.total,
        rows_used=len(records.rows),
        rows_left_out=dict(records.left_out),
        steps_left_out=history.skipped,
        notes=(*records.notes, *history.notes, *_assumptions(history, assume_load)),
        _subsystems=fits,
    )


def _assumptions(history: History, assume_load: float | None) -> list[str]:
    notes = []
    if len(history.steps) == 1:
        notes.append(
            f"Only {next(iter(history.steps))} was fitted. The other subsystem is the base's."
        )
    if history.without_load:
        notes.append(
            f"The log gives no load for {' and '.join(history.without_load)}. A running machine is "
            f"assumed to have had load {1 if assume_load is None else assume_load:g} (1 is the "
            "nominal rate; see --assume-load), and wear_idle is the base's."
        )
    if gapped := [steps for steps in history.steps.values() if (steps.gap > 1).any()]:
        loads = ", ".join(f"{name} {load:g}" for name, load in history.resumed_load.items())
        count = sum(int(steps.counts[steps.gap > 1].sum()) for steps in gapped)
        stops = (
            "A machine is assumed to run in every period that has no row."
            if gapped[0].stops_logged
            else "No maintenance is assumed to start in a gap, and a failure there waits for the "
            "next inspection. If every period of failure or maintenance has a row, pass "
            "--stops-logged."
        )
        notes.append(
            f"{count:,} steps skip periods. Over a gap, the load is assumed to stay that of the "
            f"row before it, or after maintenance to be the mean load ({loads}). {stops}"
        )
    used = sum(steps.counts.sum() for steps in history.steps.values())
    if len(history.skipped.get(IMPROVED, ())) > used / 10:
        notes.append(
            "Many conditions improve without maintenance. If high is good on your scale, map it "
            "with --grade. Otherwise maintenance is missing from the log, and the fit is biased."
        )
    return notes
