"""Figures over seeds and lines, with stratified bootstrap intervals (Agarwal and others, 2021).

A resample draws each line's runs anew from that line's own. So an interval tells what other seeds
might give, and not what other lines would.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from buffer_env.arrays import Floats
from buffer_lab.text import Table, Text, joined

STATISTICS = {"iqm": "interquartile mean", "mean": "mean", "worst": "worst"}

_RESAMPLES = 5000
_ROUNDING = 1e-8  # Gains that differ by less than this share are a tie.
_FEW_SEEDS = 10


class Interval(NamedTuple):
    """A figure, and the ends of its 95% interval. A rule has none, and nor has a single run."""

    value: float | None = None
    low: float | None = None
    high: float | None = None

    def show(self) -> str:
        """Such as '0.52 (0.40 to 0.61)'."""
        if self.value is None:
            return ""
        decimals = 3 if abs(self.value) < 0.1 else 2 if abs(self.value) < 10 else 1
        value, *ends = (f"{each:z.{decimals}f}" for each in self if each is not None)
        return value + f" ({' to '.join(ends)})" * bool(ends)


class Sample(NamedTuple):
    """A policy's results on one line: one for each finished run, or the one of a rule."""

    gains: list[float]
    gaps: list[float | None]  # In percent.
    failed: int | None = None  # Runs. It is None for a policy that is not trained.


@dataclass(frozen=True)
class Summary:
    """A policy's gap in percent: on one `line`, or over all lines if that is None.

    Where a line has only a bound, the gap is 100 (upper - gain) / abs(upper). A figure's value is
    None if some line has neither g* nor a bound, or no finished run.

    Attributes:
        runs, failed: how many of an agent's runs finished, and how many are left out.
        iqm: the mean of the runs, less the best and the worst quarter (rounded down).
        mean: that of the lines' means.
        worst: the greatest gap of any run.
        beats: by another agent's name, the chance that a run earns more than one of that agent, on
            a line drawn at random. A tie counts half.
    """

    line: str | None
    policy: str
    runs: int | None
    failed: int | None
    iqm: Interval
    mean: Interval
    worst: Interval
    beats: dict[str, Interval]

    def to_dict(self) -> dict[str, Any]:
        """Flat data, with keys such as iqm, iqm_low and beats_low:OTHER."""
        flat = {key: getattr(self, key) for key in ("line", "policy", "runs", "failed")}
        figures = [(key, "", getattr(self, key)) for key in STATISTICS]
        figures += [("beats", f":{other}", chance) for other, chance in self.beats.items()]
        for key, other, figure in figures:
            flat |= zip((key + end + other for end in ("", "_low", "_high")), figure, strict=True)
        return flat


def summarise(line: str | None, lines: Sequence[Mapping[str, Sample]]) -> list[Summary]:
    """For each policy that all these lines have, from the least interquartile mean up."""
    shared = {
        name: [own[name] for own in lines] for name in lines[0] if all(name in own for own in lines)
    }
    agents = {name: own for name, own in shared.items() if own[0].failed is not None}
    found = []
    for name, own in shared.items():
        counts: tuple[int | None, int | None] = None, None
        beats = {}
        if name in agents:
            counts = sum(len(each.gains) for each in own), sum(each.failed or 0 for each in own)
            beats = {key: _chance(own, other) for key, other in agents.items() if key != name}
        iqm, mean, worst = _gaps(own)
        found.append(Summary(line, name, *counts, iqm, mean, worst, beats))
    return sorted(found, key=lambda each: np.inf if each.iqm.value is None else each.iqm.value)


def described(summary: Sequence[Summary]) -> Text:
    """Every policy over the lines, and agents with several runs on each line."""
    blocks: dict[str, list[Summary]] = {}
    for each in summary:
        if each.policy != "optimal" and (each.line is None or (each.runs or 0) > 1 or each.failed):
            blocks.setdefault("all lines" if each.line is None else each.line, []).append(each)
    text: Text = []
    for name, block in blocks.items():
        if any(each.iqm.value is not None for each in block):
            text.append(Table.of(list(map(_cells, block)), f"Summary of the gap on {name}, %"))
        if pairs := [
            [each.policy, other, chance.show()]
            for place, each in enumerate(block)
            for other in (later.policy for later in block[place + 1 :])
            if (chance := each.beats.get(other)) and chance.value is not None
        ]:
            text.append(Table(["agent", "beats", f"on {name}, with chance"], pairs, left=2))
    counts = [each.runs for each in summary if each.line and each.runs and each.runs > 1]
    if text and counts:
        few = f" With under {_FEW_SEEDS} seeds they are too narrow." * (min(counts) < _FEW_SEEDS)
        text.append(f"The summaries and chances have 95% stratified bootstrap intervals.{few}")
    return text


def stand_in(lines: Sequence[str]) -> str:
    """What the gap is on these lines, which have only a bound."""
    return (
        f"On {joined(lines)}, g* is not known, so the gap is the simulated gain's distance below "
        "the proven bound, in percent of the bound. That includes the bound's own slack."
    )


def _cells(each: Summary) -> dict[str, object]:
    runs = (
        "" if each.runs is None else str(each.runs) + f", {each.failed} failed" * bool(each.failed)
    )
    figures = {heading: getattr(each, key).show() for key, heading in STATISTICS.items()}
    return {"policy": each.policy, "runs": runs, **figures}


def _gaps(lines: list[Sample]) -> tuple[Interval, ...]:
    if any(not own.gaps or None in own.gaps for own in lines):
        return (Interval(),) * len(STATISTICS)
    rng = np.random.default_rng(0)
    gaps = [np.array(own.gaps)[_resamples(len(own.gaps), rng)] for own in lines]
    pooled = np.sort(np.hstack(gaps))
    cut = pooled.shape[1] // 4
    iqm = pooled[:, cut : pooled.shape[1] - cut].mean(axis=1)
    mean = np.mean([own.mean(axis=1) for own in gaps], axis=0)
    return tuple(_interval(values, lines) for values in (iqm, mean, pooled[:, -1]))


def _chance(ours: list[Sample], theirs: list[Sample]) -> Interval:
    """The mean over the lines of Mann and Whitney's statistic."""
    if not all(own.gains for own in ours + theirs):
        return Interval()
    rng = np.random.default_rng(0)
    chances = []
    for one, other in zip(ours, theirs, strict=True):
        gains = np.array(one.gains)[:, None]
        wins = np.where(np.isclose(gains, other.gains, _ROUNDING, 0), 0.5, gains > other.gains)
        left, right = (_shares(count, rng) for count in wins.shape)
        chances.append((left @ wins * right).sum(axis=1))
    return _interval(np.mean(chances, axis=0), ours + theirs)


def _resamples(count: int, rng: np.random.Generator) -> Any:
    """Numbers of runs (1 + resamples, count). The first row is the sample itself."""
    return np.vstack([np.arange(count), rng.integers(count, size=(_RESAMPLES, count))])


def _shares(count: int, rng: np.random.Generator) -> Floats:
    """As `_resamples`, but each run's share of the resample."""
    even = np.full(count, 1 / count)
    return np.vstack([even, rng.multinomial(count, even, _RESAMPLES) / count])


def _interval(values: Floats, samples: list[Sample]) -> Interval:
    has_spread = all(len(own.gains) > 1 for own in samples)
    ends = np.percentile(values[1:], [2.5, 97.5]).tolist() if has_spread else []
    return Interval(float(values[0]), *ends)
