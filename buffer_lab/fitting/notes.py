"""In words: what a fit assumed, and what speaks against it. A warning starts with 'Warning:'."""

from collections.abc import Mapping

from buffer_lab.fitting.groups import GroupFit, NamedGroup
from buffer_lab.fitting.steps import IMPROVED, LEFT_WORN, NOT_FAILED, Steps
from buffer_lab.fitting.survival import Survival
from buffer_lab.text import counted, figure


def on_inspections(steps: Mapping[str, Steps], has_work: bool) -> list[str]:
    """On loads, gaps and maintenance, for all groups at once."""
    notes = []
    for name in (name for name in steps if not steps[name].has_load):
        notes.append(
            f"The log gives no load for {name}. A running machine is assumed to have had load "
            f"{steps[name].mean_load:g} (1 is the nominal rate; see --assume-load), and wear_idle "
            "is the base's."
        )
    if gapped := sum(int((each.gap > 1).sum()) for each in steps.values()):
        loads = ", ".join(f"{name} {steps[name].mean_load:g}" for name in steps)
        stops = (
            "A machine is assumed to run in every period that has no row."
            if any(each.batches.stops_logged for each in steps.values())
            else "No maintenance is assumed to start in a gap, and a failure there waits for the "
            "next inspection. If every period of failure or maintenance has a row, pass "
            "--stops-logged."
        )
        notes.append(
            f"Periods are skipped in {counted(gapped, 'step')}. Over a gap, the load is assumed to "
            "stay that of the row before it, or after maintenance to be the mean load "
            f"({loads}). {stops}"
        )
    if not has_work:
        notes.append(
            "Warning: the log has no maintenance column. A failed machine is taken to be under "
            "repair, and a worn one that is next found new or under PM to have had PM. If the "
            "column has another name, pass --column maintenance=NAME."
        )
    return notes


def on_grades(group: NamedGroup, steps: Steps, fit: GroupFit) -> list[str]:
    """On conditions that improve, or that maintenance does not renew."""
    notes = []
    name = group.name
    w = group.working
    if (rate := fit.summary.misgrading_rate) is not None:
        notes.append(
            f"In {steps.improved:,} steps, a condition of {name} improves with no maintenance, so "
            f"some grades are wrong. A hidden Markov model was fitted. Its misgrading rate is "
            f"{rate.value:.1%} (95%: {rate.low:.1%} to {rate.high:.1%}). "
            + (
                "The line has it, as the chance that a reading is one grade off."
                if "inspection" in fit.changes
                else "The line does not have it. To write it, give the base the cost of a reading, "
                f"as in --set {name}.inspection.cost=0."
            )
        )
    if steps.false_alarms:
        notes.append(
            f"In {steps.false_alarms:,} rows, a machine of {name} is graded D, gets no repair, and "
            f"is next found worn but working. They were read as condition {w}."
        )
    if (unseen := len(steps.skipped.get(NOT_FAILED, ()))) > max(fit.summary.failures / 20, 1):
        notes.append(
            f"Warning: in {unseen:,} rows, a machine of {name} is repaired but not graded D. These "
            "count as no failures, so the life may be too long. If it had failed, grade it D. If "
            "not, the work is preventive (see --work)."
        )
    worsened = int((steps.end > steps.start).sum())
    if len(steps.skipped.get(IMPROVED, ())) > max(worsened / 20, min(len(steps.end) / 10, 4)):
        notes.append(
            f"Warning: many conditions of {name} improve without maintenance. If jobs are missing "
            "from the log, as those between two inspections can be, the fit is biased. If high is "
            "good on your scale, map it with --grade."
        )
    ended = int(((steps.start >= w) & (steps.end < w)).sum())
    if len(steps.skipped.get(LEFT_WORN, ())) > max(ended / 20, 2):
        notes.append(
            f"Warning: jobs often leave a machine of {name} worn, but in the base they renew it. "
            "Those jobs were left out, so the others look longer. To fit where they leave it, give "
            "the base's preventive or corrective a `restores` that is not all new."
        )
    return notes


def on_lives(name: str, records: str, graded: bool, load: float) -> list[str]:
    """On `records` that show no condition: "Work orders" or "Lives"."""
    notes = [f"{name} is assumed to run at load {load:g} all its life (see --assume-load)."]
    if graded:
        notes.append(
            f"{records} cannot tell how wear divides among the conditions. Each is assumed to last "
            "equally long, with one chance of sudden failure, and wear_idle is the base's."
        )
    else:
        notes.append(
            f'{records} show no condition, so the line has inspection = "never" (see --graded).'
        )
    return notes


def on_result(name: str, fit: GroupFit, curves: Survival) -> list[str]:
    """On a fitted group: where it misses the data, or reaches far beyond them."""
    notes = []
    if misfit := curves.misfit:
        notes.append(
            f"Warning: a Weibull life fits {name} poorly. At ages from {figure(misfit.start)} to "
            f"{figure(misfit.end)} periods, {misfit.failures:,} failed where the fit expects "
            f"{misfit.expected:,.0f}. See it with --plot. The lives may mix unlike machines or "
            "ways to fail, which are better fitted apart. The intervals assume a Weibull life."
        )
    elif (at := curves.disagreement) is not None:
        notes.append(
            f"Warning: the fit of {name} disagrees with the log's own lives. By the Kaplan-Meier "
            f"curve {curves.observed[at]:.0%} last beyond {curves.ages[at]:,} periods, and by the "
            f"fit {curves.fitted[at]:.0%}. See it with --plot. Lives that are more alike than the "
            "fit's need a base with more conditions. Lives that are less alike may be those of "
            "unlike machines, or of repairs that do not renew."
        )
    from_lives = "inspections" not in fit.summary.records
    if from_lives and fit.summary.mean_life.low and curves.fitted[-1] > 0.5:
        notes.append(
            f"Warning: by the fit, {curves.fitted[-1]:.0%} of the machines of {name} would outlast "
            f"the longest life in the records ({figure(curves.ages[-1])} periods). The mean life "
            "rests on the assumed shape of wear, and may be further off than its margin."
        )
    return notes
