"""The leaderboard of a line that is too large to solve. It has no g*, and so no gaps."""

import itertools
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

from pydantic import Field

from agents.simulated_scoring import SimulatedScore
from buffer_env import Line
from buffer_lab.studies.records import Record, SavedComparison, median_interval


class _Estimate(Record):
    """A simulated gain, and how far it lies above the best rule's, each with a 95% half-width."""

    simulated_gain: float
    half_width: float
    above_best_rule: float
    above_best_rule_half_width: float
    settled: bool


class SimulatedRun(_Estimate):
    """One agent trained with one seed. `curve` holds (steps, simulated gain)."""

    agent: str
    seed: int
    steps: int
    seconds: float
    curve: tuple[tuple[int, float], ...] = Field(min_length=1)


class _Named(Record):
    policy: str


class SimulatedStanding(_Estimate, _Named):
    """A row of the leaderboard. An agent's is that of its median run (the lower of two).

    The half-widths are the simulation's. Over the seeds, `simulated_gain_low` and
    `simulated_gain_high` hold the median with chance `confidence`.
    """

    simulated_gain_low: float | None = None
    simulated_gain_high: float | None = None
    confidence: float | None = None
    seeds: int | None = None
    steps: int | None = None
    seconds: float | None = None


class PairedDifference(Record):
    """How much more `policy` earns than `other`, with a 95% half-width."""

    policy: str
    other: str
    simulated_difference: float
    half_width: float


class SimulatedComparison(SavedComparison):
    """`rows` from the best policy down, the `differences` of every two, and the training `runs`.

    All policies met the same random numbers, in `copies` runs of `periods` after a `warm_up`.
    """

    scores: Literal["simulated"] = "simulated"
    line: Line = Field(repr=False)
    copies: int
    periods: int
    warm_up: int
    best_rule: str
    rows: tuple[SimulatedStanding, ...] = Field(min_length=1)
    differences: tuple[PairedDifference, ...] = Field(repr=False)
    runs: tuple[SimulatedRun, ...] = Field(repr=False)

    @classmethod
    def of(
        cls,
        line: Line,
        rules: Mapping[str, SimulatedScore],
        others: Mapping[str, SimulatedScore],
        runs: Sequence[tuple[Mapping[str, Any], SimulatedScore]],
    ) -> Self:
        """From the scores of the rules and of other policies, and each run's facts and score."""
        best_rule, best = max(rules.items(), key=lambda named: named[1].simulated_gain)

        def estimate(score: SimulatedScore) -> dict[str, Any]:
            above, half_width = score.minus(best)
            lead = {"above_best_rule": above, "above_best_rule_half_width": half_width}
            return score.to_dict() | lead

        entrants: list[tuple[str, SimulatedScore, dict[str, Any]]]
        entrants = [(name, own, {}) for name, own in (*rules.items(), *others.items())]
        for agent in dict.fromkeys(facts["agent"] for facts, _ in runs):
            entrants.append((agent, *_median([run for run in runs if run[0]["agent"] == agent])))
        entrants.sort(key=lambda entrant: -entrant[1].simulated_gain)
        differences = []
        for (name, own, _), (other, theirs, _) in itertools.combinations(entrants, 2):
            mean, half_width = own.minus(theirs)
            differences.append(
                PairedDifference(
                    policy=name, other=other, simulated_difference=mean, half_width=half_width
                )
            )
        return cls(
            line=line,
            copies=best.copies,
            periods=best.periods,
            warm_up=best.warm_up,
            best_rule=best_rule,
            rows=tuple(
                SimulatedStanding(policy=name, **estimate(own), **more)
                for name, own, more in entrants
            ),
            differences=tuple(differences),
            runs=tuple(SimulatedRun(**estimate(own) | dict(facts)) for facts, own in runs),
        )


def _median(
    runs: list[tuple[Mapping[str, Any], SimulatedScore]],
) -> tuple[SimulatedScore, dict[str, Any]]:
    gains = [score.simulated_gain for _, score in runs]
    facts, score = runs[gains.index(statistics.median_low(gains))]
    more = {"seeds": len(runs), "steps": facts["steps"], "seconds": facts["seconds"]}
    if len(runs) > 1:
        keys = "simulated_gain_low", "simulated_gain_high", "confidence"
        more |= zip(keys, median_interval(gains), strict=True)
    return score, more
