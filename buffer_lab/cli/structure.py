"""The command `structure`: what a policy looks like."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from buffer_env import InputError, Layout
from buffer_lab.cli import options as o
from buffer_lab.cli import states as s
from buffer_lab.cli.answers import read_policy
from buffer_lab.cli.outputs import PICTURE, check_outputs
from buffer_lab.cli.terminal import say, show_json, show_table, tell
from buffer_lab.studies.choices import at_levels
from buffer_lab.studies.decisions import ActionTable
from buffer_lab.studies.habit_tables import cycle_table, habit_tables
from buffer_lab.studies.observed import ObservedPolicy
from buffer_lab.studies.structure import Pauses, PolicyStructure, Thresholds
from buffer_lab.text import printable, span
from exact_solver.model import is_solvable, why_not_exact

_MOST_COLUMNS = 12  # Of a table whose columns stand for several subsystems.


def structure(
    line_name: o.LineName = "paper",
    subsystem: Annotated[
        str | None, Option(metavar="NAME", help="Print the table of this stage or group.")
    ] = None,
    levels: Annotated[
        list[str] | None,
        Option("--level", metavar="ITEMS", help="Print the tables at these levels, as in 4,2."),
    ] = None,
    policy_name: o.PolicyName = None,
    plot: o.Plot = None,
    trust_pickle: o.TrustPickle = False,
    force: o.Force = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Show a policy's PM thresholds and pauses, and check the paper's conclusions.

    With --level or --subsystem, print its actions as the paper's Tables 3 to 6 do. On a line
    that is too large or hides conditions, show what the policy does in a long simulation.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs({PICTURE: plot}, line, policy_name, force=force, store=store)
    layout = Layout(line)
    level = s.read_levels(line, levels)
    names = [layout.names[g] for g in layout.find(subsystem)] if subsystem else layout.names
    if levels and not is_solvable(line):
        raise InputError(
            f"The line has {why_not_exact(line)}, so its policy has no table to print at a level. "
            "Leave out --level, or ask advise for one state."
        )
    policy = read_policy(line, policy_name, trust_pickle, store)
    if not is_solvable(line):
        _show_observed(ObservedPolicy(policy), names, plot, as_json)
        return
    found = PolicyStructure(line, policy)
    tables = [found.table(name, level) for name in names if subsystem or levels]
    if plot:
        from buffer_lab.plots import figures, policy_map

        axes = figures.new_axes(7, 6)
        policy_map(found, axes, subsystem=names[0], level=level)
        figures.save_figure(axes, plot)
        tell(f"Wrote {plot}.")
    if as_json:
        show_json(
            {
                "tables": [asdict(table) for table in tables],
                "thresholds": [asdict(band) for band in found.thresholds],
                "pauses": [asdict(band) for band in found.pauses],
                "conclusions": [asdict(conclusion) for conclusion in found.conclusions],
                "downstream_ignores_upstream_from": found.downstream_ignores_upstream_from,
            }
        )
    elif tables:
        more = "W waits for a crew, " * bool(line.crews) + "S pauses, " * bool(layout.pausable)
        say(
            f"A letter a machine: C corrective, P preventive, {more}N none. "
            "'-': the pair never arises."
        )
        for table in tables:
            _show_actions(found, table)
    else:
        _show_structure(found)


def _show_observed(
    found: ObservedPolicy, names: Sequence[str], plot: Path | None, as_json: bool
) -> None:
    if plot:
        from buffer_lab.plots import figures, habit_map

        figures.save_figure(habit_map(found, figures.new_axes(), subsystem=names[0]), plot)
        tell(f"Wrote {plot}.")
    habits = [habit for habit in found.habits if habit.subsystem in names]
    cycles = [cycle for cycle in found.cycles if cycle.subsystem in names]
    if as_json:
        facts = {"policy": found.policy.name, "scores": "simulated", "periods": found.periods}
        show_json(
            facts | {"habits": list(map(asdict, habits)), "cycles": list(map(asdict, cycles))}
        )
        return
    say(f"What the policy '{found.policy.name}' did in {found.periods:,} simulated periods.")
    if habits:
        say("How often a machine in each condition starts PM, when a crew is free ('-': too rare).")
    for name, (header, *rows) in habit_tables(found.line, habits).items():
        show_table(header, rows, title=printable(name))
    if cycles:
        header, *rows = cycle_table(found.line, cycles)
        show_table(header, rows, title="Hidden machines. Times are running times.")


def _show_actions(found: PolicyStructure, table: ActionTable) -> None:
    group = found.decisions(table.subsystem)
    columns = list(table.columns)
    title = at_levels(group.layout, group.check_level(table.level)).strip().capitalize()
    title = f"{title}. " if title else ""
    if others := " | ".join(name for name, _, _ in group.other_states(0)):
        title += f"Columns: {others} after the decision."
    if group.others[1:] and len(columns) > _MOST_COLUMNS:
        title += f" These are the most frequent of {len(columns):,}, and --json gives all."
        columns = found.frequent_columns(table.subsystem, table.level, _MOST_COLUMNS)
    rows = [(state, *(cells[column] for column in columns)) for state, cells in table.cells.items()]
    show_table([table.subsystem, *columns], rows, title=printable(title))


def _show_structure(found: PolicyStructure) -> None:
    several = len(found.line.buffers) > 1
    level = ["buffer", "level"] if several else ["level"]

    def where(band: Thresholds | Pauses) -> list[str | None]:
        return [band.buffer] * several + [span(band.first_level, band.last_level)]

    free = ", if a crew is free" * bool(found.line.crews)
    say(f"PM starts from this condition{free} (D: never). The range is over all other states.")
    limits = [
        (t.subsystem, *where(t), t.others_new, t.earliest, t.latest) for t in found.thresholds
    ]
    show_table(["subsystem", *level, "others new", "earliest", "latest"], limits, left=2 + several)
    if pauses := [(p.stage, *where(p), p.all_new, p.any_state) for p in found.pauses]:
        title = "Does the stage pause? ('-': it could move nothing anyway)"
        show_table(["stage", *level, "all machines new", "any state"], pauses, 5, title)
    verdicts = {True: "Holds", False: "Fails", None: "Does not apply"}
    for each in found.conclusions:
        say(f"\n{each.number}. {each.claim}\n   {verdicts[each.holds]}. {printable(each.evidence)}")
