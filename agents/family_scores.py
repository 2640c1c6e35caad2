"""One policy's scores on many lines of a family."""

import os
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from agents.lookup import get_policy
from agents.scoring import GAPS, Score, check_simulation, exact_table, score
from buffer_env import InputError, Layout, Line, PolicyTable, load_family
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.line.family import FamilyLike
from buffer_env.policies import OfObservation, PolicyLike, adopt
from buffer_env.simulation.estimate import Difference
from exact_solver.evaluation import Evaluation
from exact_solver.methods import certify
from exact_solver.model import LineModel
from exact_solver.warm_start import carried_over

_SUMMARY = (
    *("gain", "half_width", "scores", "settled"),
    *("mean_gap_percent", "iqm_gap_percent", "worst_gap_percent"),
)


def _of_the_lines(name: str, meaning: str | None = None) -> Any:
    """The mean of a figure, or None if some line has none."""
    return property(lambda score: _mean([getattr(own, name) for own in score.by_line]), doc=meaning)


@dataclass(frozen=True, repr=False)
class FamilyScore:
    """A `Score` for each line, in `by_line`, and their summary.

    The gaps are in percent of each line's own g*, and None if some line has none.
    """

    by_line: tuple[Score, ...]

    gain = _of_the_lines("gain", "The mean over the lines.")
    half_width = _of_the_lines(
        "half_width", "The mean of the lines' own, which holds however they are correlated."
    )
    mean_gap_percent = _of_the_lines("gap_percent", "The mean gap.")
    # With these, it can stand in the place of one line's score.
    optimal_gain, gap, gap_percent, normalised = map(_of_the_lines, GAPS)

    @property
    def periods(self) -> int | None:
        """Those of the longest simulation, if there is any."""
        return max(each.periods or 0 for each in self.by_line) or None

    @property
    def scores(self) -> str:
        """Either "exact", if all are, or "simulated"."""
        return "simulated" if any(each.estimate for each in self.by_line) else "exact"

    @property
    def settled(self) -> bool:
        """Whether all are."""
        return all(each.settled for each in self.by_line)

    @property
    def iqm_gap_percent(self) -> float | None:
        """The interquartile mean: that of the middle half. It hides failures."""
        cut = len(self.by_line) // 4
        return self._of_the_gaps(lambda gaps: statistics.fmean(sorted(gaps)[cut : -cut or None]))

    @property
    def worst_gap_percent(self) -> float | None:
        """The largest gap."""
        return self._of_the_gaps(max)

    def minus(self, other: "FamilyScore") -> Difference:
        """How much more this earns on the same lines, on average."""
        pairs = zip(self.by_line, other.by_line, strict=True)
        gains, widths = zip(*(own.minus(theirs) for own, theirs in pairs), strict=True)
        return Difference(statistics.fmean(gains), _mean(widths))

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain data."""
        return {key: getattr(self, key) for key in _SUMMARY}

    def __repr__(self) -> str:
        shown = ", ".join(f"{key}={value!r}" for key, value in self.to_dict().items())
        return f"FamilyScore({len(self.by_line)} lines, {shown})"

    def _of_the_gaps(self, summary: Any) -> float | None:
        gaps = [each.gap_percent for each in self.by_line]
        return None if None in gaps else float(summary(gaps))


def family_score(
    family: FamilyLike,
    policy: PolicyLike | PathLike,
    lines: Iterable[LineLike] | None = None,
    *,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
    context: bool = True,
    **simulation: Any,
) -> FamilyScore:
    """`score` one policy on each of the `lines`, or else on the family's `test_lines`.

    A function or a model is shown what the family's environment shows: with the `context`, unless
    that is False. A model that holds its environment needs no such word. A name, such as
    "best-threshold", stands for each line's own policy of that name. `simulation` is as in
    `score`.
    """
    family = load_family(family)
    if isinstance(lines, str | os.PathLike | Line | Mapping):
        raise InputError("lines is one line. Give a list of them, or use agents.score.")
    members = family.test_lines if lines is None else list(map(family.member, lines))
    if not members:
        raise InputError(
            "There are no lines to score. For test_lines_beyond, give Family a beyond=."
        )
    check_simulation(**simulation)
    scores = []
    tables: dict[Any, PolicyTable | None] = {}  # The latest, by what the policy sees of its line.
    last = None  # The bias of the line before, and its layout.
    for line in members:
        if isinstance(policy, str | os.PathLike):
            own = adopt(Layout(line), get_policy(line, policy, observe=observe, mask=mask))
            seen: Any = line
        else:
            own = adopt(Layout(line), policy, observe, mask, family, context)
            trained = getattr(own, "of_family", None)
            seen = line if trained and trained.context else line.room
        if seen not in tables:
            tables = {seen: exact_table(own, line)}
        if (table := tables[seen]) is None:
            scores.append(score(line, own, **simulation))
            continue
        model = LineModel(line)  # One serves the policy and the optimum.
        found = Evaluation(model, table, model.layout.start_state)
        best = certify(model, guess=last and carried_over(*last, model.layout))
        last = best.bias, model.layout
        bounds = best.lower, best.upper
        scores.append(Score(line, found.gain, bounds, standstill=found.standstill))
    return FamilyScore(tuple(scores))


def _mean(numbers: Sequence[Any]) -> float | None:
    return None if None in numbers else statistics.fmean(numbers)
