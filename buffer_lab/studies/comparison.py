"""`compare`: rules of thumb, policy files and trained agents, beside the optimum or the bound."""

import dataclasses
import json
import statistics
import threading
import traceback
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from agents import family_score, get_policy, train
from agents.dispatch import check_agent, reference_policies
from agents.family_scores import FamilyScore
from agents.registry import AGENTS, AgentLike, find_agent, is_a_learner, settle
from agents.scoring import bounds_of, check_simulation
from buffer_env import Family, InputError, Line
from buffer_env.errors import whole_number
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.line.family import base_of, load_line_or_family
from buffer_env.line.shapes import differences
from buffer_env.policies import PolicyLike
from buffer_lab import kept_policies
from buffer_lab.plans import kept_plan, known_upper
from buffer_lab.runner import Runner
from buffer_lab.studies.gains import Scorer
from buffer_lab.studies.leaderboards import CENTRE, AnyScore, Comparison, Trained
from buffer_lab.studies.outcomes import Record, outcome_of, record_of, recorded
from buffer_lab.studies.standings import FailedRun
from exact_solver import NotConverged

MAX_SEEDS = 1000
_UNTUNED = "run-to-failure", "random"

Entry = AgentLike | tuple[AgentLike, Mapping[str, Any]]  # With or without options of its own.

# Stable-Baselines3 seeds global generators, which the threads of a Dask worker would share.
_ONE_TRAINING = threading.Lock()


def compare(
    line: LineLike | Family | Sequence[LineLike | Family] = "paper",
    agents: Entry | Iterable[Entry] | Mapping[str, Entry] = (),
    *,
    seeds: int = 5,
    first_seed: int = 0,
    steps: int | None = None,
    options: Mapping[str, Any] | None = None,
    policies: Mapping[str, PolicyLike | str] | None = None,
    runner: Runner | None = None,
    periods: int | None = None,
    upper: float | None = None,
    keep: PathLike | None = None,
) -> Comparison:
    """Score the named policies, your own `policies` by name, and `agents` trained on each seed.

    A run that fails is a row of `runs` with its `failure`, and the others are kept.

    Args:
        line: one, or a list of lines with different names. A `Family` may stand for a line.
        agents: one, a list, or a dict by the names to show. Each is as in `agents.train`, or is a
            pair of that and its own options.
        steps: without it, each agent has its own default budget.
        options: they go to every agent, unless its own say otherwise.
        policies: each is scored on every line. A name such as "plan" means the line's own.
        periods: as in `simulated_score`, where scores are simulated.
        upper: one line's bound, as `agents.plan` gives it. Otherwise it is shown only if it is
            stored, or quick to find. For a list of lines, each bound is found.
        keep: a folder for the trained policies. Each run then has its `policy_file`.
    """
    is_list = isinstance(line, list | tuple)
    sources: Any = line if is_list else [line]
    lines = list(map(load_line_or_family, sources))
    if not lines or (lines[1:] and upper is not None):
        raise InputError("Give at least one line, and upper= with only one.")
    _check_names("lines", [own.name for own in lines], "Set the key `name` of one.")
    runner = runner or Runner()
    first = whole_number("first_seed", first_seed, 0)
    numbers = range(first, first + whole_number("seeds", seeds, 1, MAX_SEEDS))
    check_simulation(periods)
    entrants = _entrants(agents, steps, options or {}, len(lines) * len(numbers))
    for own in lines:
        for entrant in entrants.values():
            check_agent(find_agent(entrant.agent), own)
        taken = {*reference_policies(base_of(own)), *(policies or {})}
        _check_names("policies", [*taken, *entrants], "Give the agent another.")
    runs = [(own, name, seed) for own in lines for name in entrants for seed in numbers]
    stems = kept_policies.stems(keep, [f"{own.name}-{name}-{seed}" for own, name, seed in runs])
    setting: dict[str, Any] = {"version": version("buffer-line"), "seeds": tuple(numbers)}
    setting["agents"] = {name: entrant.to_dict() for name, entrant in entrants.items()}

    fields = {
        own.name: _field(own, policies or {}, runner, periods, upper, is_list) for own in lines
    }
    tasks = [
        {"line": own.to_dict() if isinstance(own, Family) else own, "seed": seed}
        | {"periods": periods, "at_least": fields[own.name].periods}
        | entrants[name]._asdict()
        | {"keep": keep is not None}
        for own, name, seed in runs
    ]
    if any(each.agent not in AGENTS for each in entrants.values()):
        runner = dataclasses.replace(runner, store=None)  # It cannot tell when their code changes.
    records = runner.map(_train, tasks)
    outcomes = [
        fields[own.name].outcome(each) for (own, *_), each in zip(runs, records, strict=True)
    ]
    errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    if errors and len(errors) == len(runs):
        raise errors[0]
    for (own, name, seed), record, outcome, stem in zip(
        runs, records, outcomes, stems, strict=True
    ):
        field = fields[own.name]
        facts: dict[str, Any] = {"line": own.name, "agent": name, "seed": seed}
        if isinstance(outcome, Exception):
            field.runs.append(FailedRun(**facts, failure=str(outcome)))
            continue
        facts["policy_file"] = stem and kept_policies.write(stem, *record["policy"])
        field.runs.append((facts | record["run"], outcome))
    boards = [Comparison.of(**field._asdict(), **setting) for field in fields.values()]
    return Comparison.over(boards, **setting) if boards[1:] else boards[0]


class _Entrant(NamedTuple):
    """The defaults are spelt out, so that a stored run is not reused once they change."""

    agent: AgentLike
    steps: int
    options: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """Plain data. An option that JSON cannot hold is there as its repr."""
        learner = self.agent if isinstance(self.agent, str) else find_agent(self.agent).name
        options = json.loads(json.dumps(self.options, default=repr), parse_constant=str)
        return {"learner": learner, "steps": self.steps, "options": options}


class _Field(NamedTuple):
    """All that competes on one line."""

    line: Line | Family
    rules: Mapping[str, AnyScore]
    others: Mapping[str, AnyScore]
    runs: list[Trained | FailedRun]
    upper: float | None

    @property
    def periods(self) -> int | None:
        """The length of the rules' simulations, which the agents' must share."""
        return max(score.periods or 0 for score in self.rules.values()) or None

    def outcome(self, record: Record) -> AnyScore | Exception:
        """What a run's record stands for."""
        if isinstance(self.line, Family) and "by_line" in record:
            scores: Any = tuple(map(outcome_of, self.line.test_lines, record["by_line"]))
            return FamilyScore(scores)
        found = outcome_of(base_of(self.line), record)
        return found if isinstance(found, Exception) else found.under(self.upper)


def _entrants(
    agents: Any, steps: int | None, options: Mapping[str, Any], runs: int
) -> dict[str, _Entrant]:
    if not isinstance(agents, Mapping):
        first, _ = _with_options(agents)
        is_one = first is not agents or isinstance(agents, str) or not isinstance(agents, Iterable)
        listed = [agents] if is_one else list(agents)
        listed = [entry for place, entry in enumerate(listed) if entry not in listed[:place]]
        names = [find_agent(_with_options(entry)[0]).name for entry in listed]
        _check_names("agents", names, 'Give them by name, as in {"mine": Mine}.')
        agents = dict(zip(names, listed, strict=True))
    entrants = {}
    for name, entry in agents.items():
        agent, own = _with_options(entry)
        if is_a_learner(agent) and runs > 1:
            raise InputError(
                "A learner that is already made is one run. Give its class, or seeds=1 on a line."
            )
        entrants[str(name)] = _Entrant(agent, *settle(agent, steps, {**options, **own}))
    return entrants


def _with_options(entry: Any) -> tuple[AgentLike, Mapping[str, Any]]:
    match entry:
        case [agent, Mapping() as options]:
            return agent, options
    return entry, {}


def _check_names(what: str, names: Sequence[str], remedy: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"Two {what} have the same name, '{name}'. {remedy}")


def _field(
    line: Line | Family,
    policies: Mapping[str, Any],
    runner: Runner,
    periods: int | None,
    upper: float | None,
    needs_bound: bool,
) -> _Field:
    """The scores of the rules and of the user's policies, with no run yet."""
    named = reference_policies(base_of(line))
    own = {name + " (given)" * (name in named): policy for name, policy in policies.items()}
    if isinstance(line, Family):
        return _field_of_family(line, named, own, periods, upper)
    for name, policy in own.items():
        if isinstance(policy, str) and policy == "plan":
            plan = kept_plan(line, runner.store)
            own[name] = plan.policy
            upper = plan.upper if upper is None else upper
    upper = known_upper(line, runner.store) if upper is None else upper
    if upper is None and needs_bound:
        upper = bounds_of(line, None)[1]
    every = [*own.values(), *named]
    here = Scorer(Runner(jobs=1, progress=runner.progress))  # A user's policy may not pickle.
    scores = here.scores([line] * len(every), every, periods=periods, upper=upper)
    rules = dict(zip(named, scores[len(own) :], strict=True))
    return _Field(line, rules, dict(zip(own, scores, strict=False)), [], upper)


def _field_of_family(
    family: Family,
    named: list[str],
    own: Mapping[str, Any],
    periods: int | None,
    upper: float | None,
) -> _Field:
    """Rules are tuned once, to the centre. They fit the other lines unless capacities vary."""

    def scores(policies: Mapping[str, Any]) -> dict[str, AnyScore]:
        return {
            name: family_score(family, policy, periods=periods, progress=False)
            for name, policy in policies.items()
        }

    rules: dict[str, Any] = {name: name for name in named if name in ("optimal", *_UNTUNED)}
    if not any(differences(line, family.centre) for line in family.test_lines):
        tuned = (name for name in named if name not in _UNTUNED)
        rules |= {CENTRE + name: get_policy(family.centre, name) for name in tuned}
    if upper is None:
        upper = statistics.fmean(bounds_of(line, None)[1] for line in family.test_lines)
    return _Field(family, scores(rules), scores(own), [], upper)


@recorded
def _train(line: LineLike, agent: AgentLike, keep: bool, **settings: Any) -> Record:
    check: Any = kept_policies.packed if keep else None  # So a run is refused before it trains.
    try:
        with _ONE_TRAINING:
            done = train(line, agent, check=check, **settings)
    except (InputError, NotConverged, MemoryError):
        raise
    except Exception as error:  # A user's learner may raise anything.
        where = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(where.filename).name}, line {where.lineno}"
        raise NotConverged(f"{error!r} in {place}") from None
    facts = {key: getattr(done, key) for key in ("steps", "seconds", "curve", "regret")}
    policy = {"policy": kept_policies.packed(done.policy)} if keep else {}
    if by_line := getattr(done.score, "by_line", None):
        return {"by_line": list(map(record_of, by_line)), "run": facts} | policy
    return record_of(done.score) | {"run": facts} | policy
