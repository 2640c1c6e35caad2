"""The rows of a comparison: its runs, its policies, and the differences between those."""

from typing import Any, Literal

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, model_validator

from buffer_env.caching import cached_property


def _stored(name: str, **field: Any) -> Any:
    """A field that stored files may have under the name simulated_NAME."""
    return Field(validation_alias=AliasChoices(name, f"simulated_{name}"), **field)


class Frozen(BaseModel):
    """Frozen data, whose numbers are finite. What was never given is not written."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, ignored_types=(cached_property,))


class Scored(Frozen):
    """A gain beside the best rule's, and beside g* and the bound where those are known.

    Attributes:
        above_best_rule: the lead over it on the same random numbers, with its own half-width.
        distance: upper - gain.
        share: of the span from run-to-failure to upper.
        worst_gap_percent: on a family, that of the worst test line. The other figures are means.
    """

    gain: float = _stored("gain")
    half_width: float | None = 0.0
    scores: Literal["exact", "simulated"] = "exact"
    settled: bool = True
    periods: int | None = None
    gap: float | None = None
    gap_percent: float | None = None
    normalised: float | None = None
    worst_gap_percent: float | None = None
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


class Run(Scored):
    """One agent trained on one `line` with one seed.

    Attributes:
        curve: (steps, gain).
        regret: (steps, cumulative regret), or None, as in `agents.train`.
        policy_file: where the policy is, if it was kept.
    """

    line: str | None = None
    agent: str
    seed: int
    steps: int
    seconds: float
    curve: tuple[tuple[int, float], ...] = Field(min_length=1)
    regret: tuple[tuple[int, float], ...] | None = None
    policy_file: str | None = None
    failure: None = None


class FailedRun(Frozen):
    """A run that gave no policy or no score, with the reason as its `failure`."""

    line: str
    agent: str
    seed: int
    failure: str
    gain: None = None
    gap_percent: None = None

    def __str__(self) -> str:
        return f"{self.agent}, seed {self.seed}: {self.failure}"


class _Named(Frozen):
    policy: str


class Standing(Scored, _Named):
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
    line: str | None = None


class PairedDifference(_Named):
    """How much more `policy` earns than `other`, with a 95% half-width."""

    other: str
    difference: float = _stored("difference")
    half_width: float | None
