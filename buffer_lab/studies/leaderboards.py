"""A leaderboard: policies from the best down, exactly scored or simulated, and its file."""

import itertools
import json
import math
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, model_serializer, model_validator

from agents.scoring import Score
from agents.simulated_scoring import SimulatedScore
from buffer_env import Line
from buffer_env.errors import InputError, check_version
from buffer_env.files import PathLike, decode, read_bytes
from buffer_lab.results import FORMAT_VERSION, save_result

MAX_FILE_BYTES = 2**25

AnyScore = Score | SimulatedScore
Trained = tuple[Mapping[str, Any], AnyScore]  # A run's agent, seed, steps, seconds and curve.

_SIMULATED_NAMES = {key: f"simulated_{key}" for key in ("gain", "gain_low", "gain_high")}


class _Record(BaseModel):
    """Frozen data, whose numbers are finite. What was never given is not written."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)
    always_written: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_the_other_kind(self, dump: Any) -> Any:
        kept = {*self.model_fields_set, *self.always_written}
        return {key: value for key, value in dump(self).items() if key in kept}


class _Scored(_Record):
    """A gain, beside g* where that is known, and otherwise beside the best rule and the bound.

    Attributes:
        above_best_rule: the lead over it on the same random numbers, with its own half-width.
        distance: upper - gain.
        share: of the span from run-to-failure to upper.
    """

    gain: float
    half_width: float = 0.0
    scores: Literal["exact", "simulated"] = "exact"
    gap: float | None = None
    gap_percent: float | None = None
    normalised: float | None = None
    simulated_gain: float | None = None
    above_best_rule: float | None = None
    above_best_rule_half_width: float | None = None
    settled: bool = True
    distance: float | None = None
    share: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_released_names(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or given.get("simulated_gain") is None:
            return given
        plain = {key: given[old] for key, old in _SIMULATED_NAMES.items() if old in given}
        return {**plain, "scores": "simulated", **given}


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

    always_written = (
        "half_width",
        "scores",
        "gain_low",
        "gain_high",
        "confidence",
        "seeds",
        "steps",
        "seconds",
    )

    gain_low: float | None = None
    gain_high: float | None = None
    gap_percent_low: float | None = None
    gap_percent_high: float | None = None
    simulated_gain_low: float | None = None
    simulated_gain_high: float | None = None
    confidence: float | None = None
    seeds: int | None = None
    steps: int | None = None
    seconds: float | None = None


class PairedDifference(_Record):
    """How much more `policy` earns than `other`, with a 95% half-width."""

    policy: str
    other: str
    simulated_difference: float
    half_width: float


class Leaderboard(_Record):
    """`rows` from the best policy down, and the training `runs` behind them.

    Where `scores` are exact, it has g*. Where they are simulated, all policies met the same random
    numbers in `copies` runs of `periods` after a `warm_up`, `differences` pairs every two, and
    `upper` is the bound if that is known.
    """

    always_written = ("scores",)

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

    @classmethod
    def of(
        cls,
        line: Line,
        rules: Mapping[str, AnyScore],
        others: Mapping[str, AnyScore],
        runs: Sequence[Trained],
        upper: float | None = None,
    ) -> Self:
        """From the scores of the rules and of other policies, and each run's facts and score."""
        best_rule = max(rules, key=lambda name: rules[name].gain)
        best = rules[best_rule]
        baseline = rules["run-to-failure"].gain if "run-to-failure" in rules else None
        yardstick = _Yardstick(line, best, upper, baseline)
        entrants = [_Entrant(name, score, {}) for name, score in (*others.items(), *rules.items())]
        for agent in dict.fromkeys(facts["agent"] for facts, _ in runs):
            entrants.append(_median(line, [run for run in runs if run[0]["agent"] == agent]))
        entrants.sort(key=lambda each: (each.name != "optimal", -each.score.gain))
        return cls(
            line=line,
            rows=tuple(map(yardstick.standing, entrants)),
            runs=tuple(Run(**yardstick.figures(score) | dict(facts)) for facts, score in runs),
            **_of_the_whole(best_rule, best, entrants, upper),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        return self.model_dump(mode="json")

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
            if cls is Comparison and content.get("scores") == "simulated":
                raise InputError(
                    f"{path}: holds simulated scores, and this needs exact ones. Read it with "
                    "buffer_lab.Leaderboard.load."
                )
            return cls.model_validate(content)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(
                f"{path}: is damaged, or is not a comparison. Write one with "
                "'buffer-line compare --out FILE.json'."
            ) from None

    @model_validator(mode="after")
    def _has_a_yardstick(self) -> Self:
        if self.scores == "exact":
            figures = [self.optimal_gain, *(row.gap for row in self.rows)]
        else:
            figures = [row.above_best_rule for row in self.rows]
            figures += [row.above_best_rule_half_width for row in self.rows]
        if None in figures:
            raise ValueError("a leaderboard needs g* and gaps, or leads over the best rule")
        return self


class Comparison(Leaderboard):
    """A `Leaderboard` of a line whose scores are exact."""

    scores: Literal["exact"] = "exact"


class SimulatedComparison(Leaderboard):
    """A `Leaderboard` of a line whose scores are simulated."""

    scores: Literal["simulated"] = "simulated"


def share_of_span(gain: float, run_to_failure: float, upper: float, noise: float) -> float | None:
    """0 for run-to-failure and 1 at the bound. None where those cannot be told apart."""
    span = upper - run_to_failure
    return (gain - run_to_failure) / span if span > 2 * noise else None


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


class _Entrant(NamedTuple):
    name: str
    score: AnyScore
    over_seeds: dict[str, Any]


class _Yardstick(NamedTuple):
    line: Line
    best_rule: AnyScore
    upper: float | None
    run_to_failure: float | None

    def figures(self, score: AnyScore) -> dict[str, Any]:
        figures = {key: getattr(score, key) for key in ("gain", "half_width", "scores")}
        if isinstance(self.best_rule, Score):
            return vars(Score.of_gain(self.line, score.gain)) | figures
        assert isinstance(score, SimulatedScore)
        lead = score.minus(self.best_rule)
        figures |= {"above_best_rule": lead.mean, "above_best_rule_half_width": lead.half_width}
        if self.upper is not None and self.run_to_failure is not None:
            noise = self.best_rule.half_width
            figures["distance"] = self.upper - score.gain
            figures["share"] = share_of_span(score.gain, self.run_to_failure, self.upper, noise)
        return figures | {"simulated_gain": score.gain, "settled": score.settled}

    def standing(self, entrant: _Entrant) -> Standing:
        low, high = map(entrant.over_seeds.get, ("gain_low", "gain_high"))
        ends: dict[str, Any] = {"simulated_gain_low": low, "simulated_gain_high": high}
        if isinstance(self.best_rule, Score):
            ends = {
                key: None if gain is None else Score.of_gain(self.line, gain).gap_percent
                for key, gain in (("gap_percent_low", high), ("gap_percent_high", low))
            }
        return Standing(
            policy=entrant.name, **self.figures(entrant.score) | entrant.over_seeds | ends
        )


def _median(line: Line, runs: list[Trained]) -> _Entrant:
    """A simulated median is the lower of two runs, so that it can be paired."""
    gains = [score.gain for _, score in runs]
    facts, score = runs[gains.index(statistics.median_low(gains))]
    if isinstance(score, Score):
        score = Score.of_gain(line, statistics.median(gains))
    over_seeds = {
        "seeds": len(runs),
        "steps": statistics.median_low(each["steps"] for each, _ in runs),
        "seconds": statistics.median(each["seconds"] for each, _ in runs),
    }
    if len(runs) > 1:
        over_seeds |= zip(
            ("gain_low", "gain_high", "confidence"), median_interval(gains), strict=True
        )
    return _Entrant(facts["agent"], score, over_seeds)


def _of_the_whole(
    best_rule: str, best: AnyScore, entrants: list[_Entrant], upper: float | None
) -> dict[str, Any]:
    if isinstance(best, Score):
        return {"scores": "exact", "optimal_gain": best.optimal_gain}
    differences = []
    for one, other in itertools.combinations(entrants, 2):
        mean, half_width = SimulatedScore.minus(one.score, other.score)  # type: ignore[arg-type]
        names = {"policy": one.name, "other": other.name}
        differences.append(
            PairedDifference(**names, simulated_difference=mean, half_width=half_width)
        )
    effort = {key: getattr(best, key) for key in ("copies", "periods", "warm_up")}
    found = {"upper": upper, "best_rule": best_rule, "differences": differences}
    return {"scores": "simulated"} | effort | found
