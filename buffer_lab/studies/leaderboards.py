"""A comparison: policies from the best down, exactly scored or simulated, and its file."""

import itertools
import json
import math
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from agents.family_scores import FamilyScore
from agents.scoring import GAPS, Score
from buffer_env import Family, Line, load_family
from buffer_env.caching import cached_property
from buffer_env.errors import InputError, check_version
from buffer_env.files import PathLike, check_suffix, decode, read_bytes, write_text
from buffer_lab.markup import MARKS, marked_up
from buffer_lab.results import save_result
from buffer_lab.studies.aggregates import Sample, Summary, described, stand_in, summarise
from buffer_lab.studies.standings import FailedRun, Frozen, PairedDifference, Run, Scored, Standing
from buffer_lab.text import (
    NOT_SETTLED,
    Table,
    Text,
    amount,
    change,
    give_or_take,
    joined,
    percent,
    ratio,
    run_length,
)

MAX_FILE_BYTES = 2**25
FORMAT_VERSION = 2  # It has several lines, a family, or a run that failed.
CENTRE = "centre: "  # Before the name of a rule that is tuned to a family's centre line.
SUFFIXES = ".csv", ".json", *MARKS

AnyScore = Score | FamilyScore
Trained = tuple[Mapping[str, Any], AnyScore]  # What a `Run` has besides a score, and that.

_Family = Annotated[Family, PlainValidator(load_family), PlainSerializer(Family.to_dict)]

_LISTED = "rows", "runs"  # A file has those of several lines once, in one list.
_OVER_SEEDS = ("gain_low", "gain_high", "confidence", "seeds", "steps", "seconds")


class Comparison(Frozen):
    """`rows` from the best policy down, the training `runs` behind them, and their `differences`.

    `optimal_gain` and `upper` are g* and the bound, where known. Simulated policies met the same
    random numbers, in `copies` runs of `periods` after a `warm_up`. `failures` has a sentence for
    each run that failed.

    A comparison of several lines has the rows and the runs of all, and the rest in `by_line`.
    A `family` stands in the place of a `line`, with means over its test lines.

    Attributes:
        version: that of buffer-line.
        agents: by name, the `learner`, its budget of `steps` and all its `options`.
    """

    scores: Literal["exact", "simulated"] = "exact"
    version: str | None = None
    seeds: tuple[int, ...] = ()
    agents: dict[str, dict[str, Any]] = Field({}, repr=False)
    line: Line | None = Field(None, repr=False)
    family: _Family | None = Field(None, repr=False)
    lines: tuple["Comparison", ...] = Field((), repr=False)
    optimal_gain: float | None = None
    upper: float | None = None
    copies: int | None = None
    periods: int | None = None
    warm_up: int | None = None
    best_rule: str | None = None
    rows: tuple[Standing, ...] = Field(min_length=1)
    differences: tuple[PairedDifference, ...] = Field((), repr=False)
    runs: tuple[Run | FailedRun, ...] = Field(repr=False)
    failures: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        line: Line | Family,
        rules: Mapping[str, Any],
        others: Mapping[str, Any],
        runs: Sequence[Trained | FailedRun],
        upper: float | None,
        **setting: Any,
    ) -> Self:
        """From the scores of the rules and of other policies, and each run's facts and score."""
        finished = [run for run in runs if isinstance(run, tuple)]
        best_rule = max(rules, key=lambda name: (name != "optimal", rules[name].gain))
        best = rules[best_rule]

        def figures(score: Any) -> dict[str, Any]:
            lead = score.minus(best)
            own = {key: value for key, value in _data(score).items() if key in Scored.model_fields}
            own["periods"] = score.periods
            own |= {"above_best_rule": lead.mean, "above_best_rule_half_width": lead.half_width}
            return own | ({} if upper is None else below(upper, score, rules["run-to-failure"]))

        entrants: list[tuple[str, Any, list[Trained]]] = []
        entrants += [(name, score, []) for name, score in (*others.items(), *rules.items())]
        for agent in dict.fromkeys(facts["agent"] for facts, _ in finished):
            own = [run for run in finished if run[0]["agent"] == agent]
            entrants.append((agent, _median([score for _, score in own]), own))
        entrants.sort(key=lambda each: (each[0] != "optimal", _shortfall(each[1])))
        rows = [
            Standing(policy=name, line=line.name, **figures(score), **_over_seeds(score, own))
            for name, score, own in entrants
        ]
        differences = [
            PairedDifference(policy=a, other=b, difference=lead.mean, half_width=lead.half_width)
            for (a, one, _), (b, other, _) in itertools.combinations(entrants, 2)
            for lead in [one.minus(other)]
        ]
        whole = {"scores", "optimal_gain", "copies", "periods", "warm_up"}
        setting["family" if isinstance(line, Family) else "line"] = line
        return cls(
            upper=upper,
            best_rule=best_rule,
            rows=tuple(rows),
            differences=tuple(differences),
            runs=tuple(
                Run(**run[0], **figures(run[1])) if isinstance(run, tuple) else run for run in runs
            ),
            failures=tuple(str(run) for run in runs if isinstance(run, FailedRun)),
            **{key: value for key, value in _data(best).items() if key in whole},
            **setting,
        )

    @classmethod
    def over(cls, lines: Sequence["Comparison"], **setting: Any) -> Self:
        """From those of single lines."""
        return cls(
            scores="exact" if all(own.scores == "exact" for own in lines) else "simulated",
            lines=tuple(lines),
            rows=tuple(row for own in lines for row in own.rows),
            runs=tuple(run for own in lines for run in own.runs),
            failures=tuple(f"{own.name}, {each}" for own in lines for each in own.failures),
            **setting,
        )

    @property
    def name(self) -> str:
        """That of the line, or of all."""
        own = self.line or self.family
        return own.name if own else joined(self.by_line)

    @property
    def by_line(self) -> dict[str, "Comparison"]:
        """Each line's own comparison, by the line's name."""
        return {own.name: own for own in self.lines or [self]}

    @property
    def finished(self) -> list[Run]:
        """The runs that did not fail."""
        return [run for run in self.runs if isinstance(run, Run)]

    @cached_property
    def summary(self) -> tuple[Summary, ...]:
        """Each policy's gap over the lines, if there are several, and then on each line."""
        if not self.lines:
            return tuple(summarise(self.name, [self._samples()]))
        overall = summarise(None, [own._samples() for own in self.lines])
        return *overall, *(each for own in self.lines for each in own.summary)

    def describe(self) -> Text:
        """The rows, the summary, and what they mean."""
        rows = self._side_by_side() if self.lines else self._ranking()
        text = described(self.summary)
        bounded = [name for name, own in self.by_line.items() if own.is_bounded]
        rows += [
            f"On {name}, a figure is the mean over its {own.family.tests} test lines."
            for name, own in self.by_line.items()
            if own.family
        ]
        if any(row.policy.startswith(CENTRE) for row in self.rows):
            rows.append("The centre is the line in the middle of a family's ranges.")
        return rows + text + ([stand_in(bounded)] if text and bounded else [])

    @property
    def is_bounded(self) -> bool:
        """Whether a bound stands in for g*."""
        return self.optimal_gain is None and self.upper is not None

    def _samples(self) -> dict[str, Sample]:
        def gap(each: Scored) -> float | None:
            if self.optimal_gain is None and self.upper:
                return 100 * (self.upper - each.gain) / abs(self.upper)
            return each.gap_percent

        samples = {row.policy: Sample([row.gain], [gap(row)]) for row in self.rows}
        for agent in dict.fromkeys(run.agent for run in self.runs):
            own = [run for run in self.finished if run.agent == agent]
            failed = sum(run.agent == agent for run in self.runs) - len(own)
            samples[agent] = Sample([run.gain for run in own], list(map(gap, own)), failed)
        return samples

    def _side_by_side(self) -> Text:
        """A column for each line: of gaps where g* is known, and else of gains."""
        text: Text = []
        for title, has_gaps in ("Gap to g*, %", True), ("Simulated gain", False):
            lines = [own for own in self.lines if (own.optimal_gain is not None) == has_gaps]
            columns = [own._column() for own in lines]
            rows = [
                [name, self._budget(name), *(column.get(name, "") for column in columns)]
                for name in dict.fromkeys(itertools.chain(*columns))
            ]
            header = ["policy", "steps", *(own.name for own in lines)]
            text += [Table(header, rows, title=title)] * bool(lines)
        if not all(each.settled for each in (*self.rows, *self.finished)):
            text.append(NOT_SETTLED)
        if confidences := [row.confidence for row in self.rows if row.confidence]:
            text.append(
                "An agent's figure above is the median of its seeds. The range in brackets holds "
                f"the true median with confidence {min(confidences):.0%}."
            )
        return text

    def _budget(self, policy: str) -> str:
        return f"{self.agents[policy]['steps']:,}" if policy in self.agents else ""

    def _column(self) -> dict[str, str]:
        scale = self.rows[0].gain
        cells = {"proven bound": amount(self.upper or 0, scale)} if self.is_bounded else {}
        for row in (row for row in self.rows if row.policy != "optimal"):
            figure = give_or_take(row.gain, row.margin, scale)
            ends = [amount(end, scale) for end in (row.gain_low, row.gain_high) if end is not None]
            if self.optimal_gain is not None:
                figure = ratio(row.gap_percent, 3) + " (simulated)" * (row.scores == "simulated")
                ends = [ratio(end, 3) for end in (row.gap_percent_low, row.gap_percent_high)]
            cells[row.policy] = figure + f" ({' to '.join(ends)})" * bool(row.confidence)
        return cells

    def _ranking(self) -> Text:
        """One line's rows, with the columns that are known."""
        text: Text = [Table.of(list(map(self._cells, self.rows)))]
        if self.periods:
            text.append(f"Intervals are 95%, from {run_length(self)}, on the same random numbers.")
        elif simulated := ", ".join(
            row.policy + (f" (runs of {row.periods:,} periods)" if row.periods else "")
            for row in self.rows
            if row.scores == "simulated"
        ):
            text.append(f"Simulated, with 95% intervals, since no table holds them: {simulated}.")
        if not all(each.settled for each in (*self.rows, *self.finished)):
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
        is_new = not self.line or len(self.finished) < len(self.runs)
        data = {"format_version": FORMAT_VERSION if is_new else 1} | self._own_data()
        if self.lines:
            data["lines"] = [own._own_data(exclude=set(_LISTED)) for own in self.lines]
        return data | {"summary": [each.to_dict() for each in self.summary]}

    def _own_data(self, exclude: set[str] | None = None) -> dict[str, Any]:
        data = self.model_dump(mode="json", exclude_unset=True, exclude=exclude)
        return data | ({"line": self.line.model_dump(mode="json")} if self.line else {})

    def save(self, path: PathLike) -> None:
        """Write all as .json, the rows with their summary as .csv, or the tables as .md or .tex."""
        suffix = check_suffix(path, "a result", SUFFIXES)
        if suffix in MARKS:
            lost = [f"No result for {failure}" for failure in self.failures]
            return write_text(path, marked_up([*self.describe(), *lost], suffix))
        data = self.to_dict()
        if suffix == ".csv":
            data["rows"] = self._with_summary(data["rows"], data["summary"])
        return save_result(data, path)

    def _with_summary(self, rows: list[Any], summary: list[Any]) -> list[dict[str, Any]]:
        """A row for each line and policy. Those over all lines come last, and have no line."""
        merged: dict[tuple[str | None, str], dict[str, Any]] = {}
        for row in (*rows, *summary):
            merged.setdefault((row.get("line", self.name), row["policy"]), {}).update(row)
        columns = dict.fromkeys(itertools.chain(["line"] * bool(self.lines), *merged.values()))
        return [columns | row for row in merged.values()]

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the JSON that `save` wrote."""
        text = decode(read_bytes(Path(path), MAX_FILE_BYTES), Path(path))
        try:
            content = json.loads(text)
            check_version(content["format_version"], FORMAT_VERSION, f"{path}: ")
            for own in content.get("lines", ()):
                name = (own.get("line") or own["family"]["family"])["name"]
                own |= {key: [x for x in content[key] if x["line"] == name] for key in _LISTED}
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
        if not self.lines and (None in leads or not (self.line or self.family)):
            raise ValueError("a comparison needs g* and gaps, or leads over the best rule")
        return self

    def _cells(self, row: Standing) -> dict[str, object]:
        scale = self.rows[0].gain
        heading = "gain" if self.scores == "exact" else "simulated gain"
        cells = {"policy": row.policy, heading: give_or_take(row.gain, row.margin, scale, 4)}
        ends = [amount(end, scale) for end in (row.gain_low, row.gain_high) if end is not None]
        if self.optimal_gain is not None:
            cells["gap"] = percent(row.gap_percent, 3)
            cells |= {"worst line": percent(row.worst_gap_percent)} if self.family else {}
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


def _data(score: AnyScore) -> dict[str, Any]:
    """Plain data, in which a family has the gaps of one line's score too."""
    return score.to_dict() | {key: getattr(score, key) for key in GAPS if score.gap is not None}


def _shortfall(score: AnyScore) -> float:
    """It ranks policies. On a family, the mean gain may rank them otherwise than the mean gap."""
    return -score.gain if score.gap_percent is None else float(score.gap_percent)


def _median(scores: list[AnyScore]) -> AnyScore:
    """If simulated or of a family, it is the worse of two runs, so that it can be paired."""
    low = sorted(scores, key=_shortfall)[len(scores) // 2]
    if isinstance(low, FamilyScore) or low.estimate:
        return low
    return Score(low.line, statistics.median(score.gain for score in scores))


def _over_seeds(median: AnyScore, runs: list[Trained]) -> dict[str, Any]:
    """What a row says of an agent's runs. Other policies have none."""
    facts: dict[str, Any] = dict.fromkeys(_OVER_SEEDS)
    if runs:
        facts["seeds"] = len(runs)
        facts["steps"] = statistics.median_low(run["steps"] for run, _ in runs)
        facts["seconds"] = statistics.median(run["seconds"] for run, _ in runs)
    if runs[1:]:
        facts |= zip(_OVER_SEEDS, median_interval([score.gain for _, score in runs]), strict=False)
    if median.gap is not None:
        gaps = [score.gap_percent for _, score in runs]
        low, high, _ = median_interval(gaps) if runs[1:] and None not in gaps else [None] * 3
        facts |= {"gap_percent_low": low, "gap_percent_high": high}
    return facts
