"""A comparison: policies from the best down, exactly scored or simulated, and its file."""

import itertools
import json
import math
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, model_validator

from agents.scoring import Score
from buffer_env import Line
from buffer_env.errors import InputError, check_version
from buffer_env.files import PathLike, decode, read_bytes
from buffer_lab.results import FORMAT_VERSION, save_result
from buffer_lab.text import (
    NOT_SETTLED,
    Table,
    Text,
    amount,
    change,
    give_or_take,
    percent,
    ratio,
    run_length,
)

MAX_FILE_BYTES = 2**25

Trained = tuple[Mapping[str, Any], Score]  # A run's agent, seed, steps, seconds and curve.

_OF_A_SCORE = ("gain", "half_width", "scores", "settled", "gap", "gap_percent", "normalised")
_OVER_SEEDS = ("gain_low", "gain_high", "confidence", "seeds", "steps", "seconds")


def _stored(name: str, **field: Any) -> Any:
    """A field that stored files may have under the name simulated_NAME."""
    return Field(validation_alias=AliasChoices(name, f"simulated_{name}"), **field)


class _Record(BaseModel):
    """Frozen data, whose numbers are finite. What was never given is not written."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class _Scored(_Record):
    """A gain beside the best rule's, and beside g* and the bound where those are known.

    Attributes:
        above_best_rule: the lead over it on the same random numbers, with its own half-width.
        distance: upper - gain.
        share: of the span from run-to-failure to upper.
    """

    gain: float = _stored("gain")
    half_width: float | None = 0.0
    scores: Literal["exact", "simulated"] = "exact"
    settled: bool = True
    periods: int | None = None
    gap: float | None = None
    gap_percent: float | None = None
    normalised: float | None = None
    above_best_rule: float | None = None
    above_best_rule_half_width: float | None = None
    distance: float | None = None
    share: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _as_stored(cls, given: Any) -> Any:
        is_simulated = isinstance(given, dict) and given.get("simulated_gain") is not None
        return {"scores": "simulated"} | given if is_simulated else given

    @property
    def margin(self) -> float | None:
        """The half-width to show. A stored file may give one to a run that was too short."""
        return self.half_width if self.settled else None


class Run(_Scored):
    """One agent trained with one seed. `curve` holds (steps, gain)."""

    agent: str
    seed: int
    steps: int
    seconds: float
    curve: tuple[tuple[int, float], ...] = Field(min_length=1)


class _Named(_Record):
    policy: str


class Standing(_Scored, _Named):
    """A row of the leaderboard. An agent's figures are medians over its seeds.

    `gain_low` and `gain_high` hold the true median with chance `confidence`, whatever the
    distribution. `half_width` is that of a simulation.
    """

    gain_low: float | None = _stored("gain_low", default=None)
    gain_high: float | None = _stored("gain_high", default=None)
    gap_percent_low: float | None = None
    gap_percent_high: float | None = None
    confidence: float | None = None
    seeds: int | None = None
    steps: int | None = None
    seconds: float | None = None


class PairedDifference(_Named):
    """How much more `policy` earns than `other`, with a 95% half-width."""

    other: str
    difference: float = _stored("difference")
    half_width: float | None


class Comparison(_Record):
    """`rows` from the best policy down, the training `runs` behind them, and their `differences`.

    `optimal_gain` and `upper` are g* and the bound, where known. Simulated policies met the same
    random numbers, in `copies` runs of `periods` after a `warm_up`. `failures` names each run that
    gave no policy or no score.
    """

    scores: Literal["exact", "simulated"] = "exact"
    line: Line = Field(repr=False)
    optimal_gain: float | None = None
    upper: float | None = None
    copies: int | None = None
    periods: int | None = None
    warm_up: int | None = None
    best_rule: str | None = None
    rows: tuple[Standing, ...] = Field(min_length=1)
    differences: tuple[PairedDifference, ...] = Field((), repr=False)
    runs: tuple[Run, ...] = Field(repr=False)
    failures: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        rules: Mapping[str, Score],
        others: Mapping[str, Score],
        runs: Sequence[Trained],
        upper: float | None,
        failures: Sequence[str] = (),
    ) -> Self:
        """From the scores of the rules and of other policies, and each run's facts and score."""
        best_rule = max(rules, key=lambda name: (name != "optimal", rules[name].gain))
        best = rules[best_rule]

        def figures(score: Score) -> dict[str, Any]:
            lead = score.minus(best)
            own = {key: value for key, value in score.to_dict().items() if key in _OF_A_SCORE}
            own["periods"] = score.periods
            own |= {"above_best_rule": lead.mean, "above_best_rule_half_width": lead.half_width}
            return own | ({} if upper is None else below(upper, score, rules["run-to-failure"]))

        entrants: list[tuple[str, Score, list[Trained]]] = []
        entrants += [(name, score, []) for name, score in (*others.items(), *rules.items())]
        for agent in dict.fromkeys(facts["agent"] for facts, _ in runs):
            own = [run for run in runs if run[0]["agent"] == agent]
            entrants.append((agent, _median([score for _, score in own]), own))
        entrants.sort(key=lambda each: (each[0] != "optimal", -each[1].gain))
        rows = [
            Standing(policy=name, **figures(score), **_over_seeds(score, own))
            for name, score, own in entrants
        ]
        differences = [
            PairedDifference(policy=a, other=b, difference=lead.mean, half_width=lead.half_width)
            for (a, one, _), (b, other, _) in itertools.combinations(entrants, 2)
            for lead in [one.minus(other)]
        ]
        whole = {"scores", "optimal_gain", "copies", "periods", "warm_up"}
        return cls(
            line=best.line,
            upper=upper,
            best_rule=best_rule,
            rows=tuple(rows),
            differences=tuple(differences),
            runs=tuple(Run(**facts, **figures(score)) for facts, score in runs),
            failures=tuple(failures),
            **{key: value for key, value in best.to_dict().items() if key in whole},
        )

    def describe(self) -> Text:
        """The rows, with the columns that are known, and what they mean."""
        text: Text = [Table.of(list(map(self._cells, self.rows)))]
        if self.periods:
            text.append(f"Intervals are 95%, from {run_length(self)}, on the same random numbers.")
        elif simulated := ", ".join(
            row.policy + (f" (runs of {row.periods:,} periods)" if row.periods else "")
            for row in self.rows
            if row.scores == "simulated"
        ):
            text.append(f"Simulated, with 95% intervals, since no table holds them: {simulated}.")
        if not all(each.settled for each in (*self.rows, *self.runs)):
            text.append(NOT_SETTLED)
        if self.optimal_gain is None:
            text.append(
                "No bound is known yet: 'buffer-line solve' finds one."
                if self.upper is None
                else f"No policy earns more than {amount(self.upper, self.rows[0].gain)}. A share "
                "is 0 for run-to-failure and 1 at that bound."
            )
        if trained := next((row for row in self.rows if row.confidence), None):
            text.append(
                f"Agents: medians of {trained.seeds} seeds. The interval holds the true median "
                f"with confidence {trained.confidence:.0%}."
            )
        return text

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        return self.model_dump(mode="json", exclude_unset=True) | {
            "line": self.line.model_dump(mode="json")
        }

    def save(self, path: PathLike) -> None:
        """Write the rows as .csv, or everything as .json."""
        save_result(self.to_dict(), path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the JSON that `save` wrote."""
        text = decode(read_bytes(Path(path), MAX_FILE_BYTES), Path(path))
        try:
            content = json.loads(text)
            check_version(content["format_version"], FORMAT_VERSION, f"{path}: ")
            return cls.model_validate(content)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(
                f"{path}: is damaged, or is not a comparison. Write one with "
                "'buffer-line compare --out FILE.json'."
            ) from None

    @model_validator(mode="after")
    def _has_a_reference_gain(self) -> Self:
        leads = (row.above_best_rule if self.optimal_gain is None else row.gap for row in self.rows)
        if None in leads:
            raise ValueError("a comparison needs g* and gaps, or leads over the best rule")
        return self

    def _cells(self, row: Standing) -> dict[str, object]:
        scale = self.rows[0].gain
        heading = "gain" if self.scores == "exact" else "simulated gain"
        cells = {"policy": row.policy, heading: give_or_take(row.gain, row.margin, scale, 4)}
        ends = [amount(end, scale) for end in (row.gain_low, row.gain_high) if end is not None]
        if self.optimal_gain is not None:
            cells["gap"] = percent(row.gap_percent, 3)
            cells |= {} if self.runs else {"normalised": ratio(row.normalised, 4)}
        else:
            margin = None if row.margin is None else row.above_best_rule_half_width
            lead = change(row.above_best_rule or 0, margin, scale)
            cells[f"above {self.best_rule}"] = "" if row.policy == self.best_rule else lead
            if row.distance is not None:
                cells |= {"below bound": amount(row.distance, scale), "share": ratio(row.share, 3)}
        if row.gap_percent_low is not None:
            ends = [f"{row.gap_percent_low:z.3f}", percent(row.gap_percent_high, 3)]
        if row.seeds:
            effort = {"steps": f"{row.steps:,}", "seconds": f"{row.seconds:.1f}"}
            cells |= {"interval": " to ".join(ends)} | effort
        return dict(cells)


def below(upper: float, score: Score, run_to_failure: Score) -> dict[str, float | None]:
    """The `distance` from the bound, and the `share` that is won of run-to-failure's distance."""
    span = upper - run_to_failure.gain
    noise = run_to_failure.half_width
    is_wide = score.gap is None and noise is not None and span > 2 * noise
    share = (score.gain - run_to_failure.gain) / span if is_wide else score.normalised
    return {"distance": upper - score.gain, "share": share}


def median_interval(values: Sequence[float]) -> tuple[float, float, float]:
    """Two order statistics, and the chance that they enclose the true median.

    They are the closest pair with at least 95%. Below six values there is none: then the extremes.
    """
    ordered = sorted(values)
    count = len(values)

    def confidence(trimmed: int) -> float:
        return 1 - 2 * sum(math.comb(count, i) for i in range(trimmed + 1)) / (1 << count)

    trimmed = 0
    while confidence(trimmed + 1) >= 0.95:
        trimmed += 1
    return ordered[trimmed], ordered[-1 - trimmed], confidence(trimmed)


def _median(scores: list[Score]) -> Score:
    """A simulated median is the lower of two runs, so that it can be paired."""
    gains = [score.gain for score in scores]
    low = scores[gains.index(statistics.median_low(gains))]
    return low if low.estimate else Score(low.line, statistics.median(gains))


def _over_seeds(median: Score, runs: list[Trained]) -> dict[str, Any]:
    """What a row says of an agent's runs. Other policies have none."""
    facts: dict[str, Any] = dict.fromkeys(_OVER_SEEDS)
    if runs:
        facts["seeds"] = len(runs)
        facts["steps"] = statistics.median_low(run["steps"] for run, _ in runs)
        facts["seconds"] = statistics.median(run["seconds"] for run, _ in runs)
    if runs[1:]:
        facts |= zip(_OVER_SEEDS, median_interval([score.gain for _, score in runs]), strict=False)
    if median.gap is not None:
        for key, gain in ("low", facts["gain_high"]), ("high", facts["gain_low"]):
            facts[f"gap_percent_{key}"] = Score(median.line, gain).gap_percent if runs[1:] else None
    return facts
