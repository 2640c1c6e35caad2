"""Plans that are kept in a store, so that only the first command on a large line waits for one."""

from typing import Any

from agents import plan
from agents.dispatch import has_quick_bound
from agents.rules import ThresholdRule
from agents.rules.timed import Times, TimesRule
from agents.scoring import Start, bounds_of
from buffer_env import InputError, Line, MachineRule, load_policy
from buffer_env.files import PathLike
from buffer_env.policies.calendars import CalendarRule
from buffer_env.simulation.estimate import Difference
from buffer_env.sources import source_digest
from buffer_lab.store import Store
from buffer_lab.studies.outcomes import estimate_of, record_of
from exact_solver import Bound, Plan


def stored_plan(line: Line, folder: PathLike | None, **options: Any) -> Plan | None:
    """The plan that the same code made for this line, method, effort and seed, if it was kept."""
    question = _question(line, **options)
    if folder is None or not question["source"]:
        return None
    store = Store(folder)
    found = store.get("plan", question)
    if found is None:
        return None
    rule = _rule_of(line, **found["rule"])
    loss = found["rule_loss"] and Difference(*found["rule_loss"])
    try:
        policy = load_policy(store.beside("plan", question, ".npz"), line) if loss else rule
    except InputError:
        return None
    parts = found["gain"], policy, Bound(**found["bound"])
    return Plan(line, *parts, estimate=estimate_of(found), rule=rule, rule_loss=loss)


def kept_plan(line: Line, folder: PathLike | None, progress: Any = None, **options: Any) -> Plan:
    """`agents.plan`, from the store if it is there, and put there if it took a simulation."""
    if found := stored_plan(line, folder, **options):
        return found
    made = plan(line, progress=progress, **options)
    question = _question(line, **options)
    if folder is not None and made.estimate and question["source"]:
        record = record_of(made) | {"bound": vars(made.bound), "rule_loss": made.rule_loss}
        record["rule"] = _settings_of(made.rule)
        Store(folder).put("plan", question, record, made.policy)
    return made


def known_upper(line: Line, folder: PathLike | None, start: Start = None) -> float | None:
    """The line's bound from a start, if it is quick to find or a stored plan has it."""
    found = stored_plan(line, folder)
    # The bounds that come from a solver hold only for the start that it was given.
    if found and (start is None or found.bound.method in ("windows", "machines")):
        return found.upper
    return bounds_of(line, start)[1] if has_quick_bound(line) else None


def _settings_of(rule: MachineRule | None) -> dict[str, Any]:
    """A policy file would keep what the rule does, but not the form that people read."""
    if isinstance(rule, CalendarRule):
        return {"name": rule.name, "limits": rule.limits.astype(str).tolist()}
    if isinstance(rule, TimesRule):
        return {"name": rule.name, "times": [list(map(str, own)) for own in rule.times.values()]}
    assert isinstance(rule, ThresholdRule)
    stages = zip(rule.layout.pausable, rule.pauses.tolist(), strict=True)
    pauses = {rule.line.stages[i].name: row[: rule.levels[i]] for i, row in stages}
    settings = {"thresholds": rule.thresholds.tolist(), "pauses": pauses, "queue": rule.queue}
    return {"name": rule.name} | settings


def _rule_of(line: Line, name: str, times: Any = None, **settings: Any) -> MachineRule:
    if "limits" in settings:
        return CalendarRule(line, settings["limits"], name)
    if times:
        return TimesRule(line, [Times(*map(float, own)) for own in times], name)
    return ThresholdRule(line, name=name, **settings)


def _question(line: Line, method: str = "auto", effort: float = 1, seed: int = 0) -> dict[str, Any]:
    settings = {"method": method, "effort": float(effort), "seed": seed}
    return {"line": line, "source": source_digest()} | settings
