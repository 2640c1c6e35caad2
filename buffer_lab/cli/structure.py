"""The command `structure`: what a policy looks like."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from buffer_env.two_stage import SIDES
from buffer_lab.cli import options as o
from buffer_lab.cli.outputs import check_study_outputs
from buffer_lab.cli.terminal import say, show_json, show_table, tell
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.text import span


def structure(
    line_name: o.LineName = "paper",
    subsystem: Annotated[
        str | None, Option(metavar="NAME", help="Print the table of upstream or downstream.")
    ] = None,
    level: Annotated[
        int | None, Option(metavar="K", help="Print the tables at this level.")
    ] = None,
    policy_name: o.PolicyName = "optimal",
    plot: o.Plot = None,
    trust_pickle: o.TrustPickle = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Show a policy's PM thresholds, and check the paper's six conclusions.

    With --level or --subsystem, print its actions as the paper's Tables 3 to 6 do.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    check_study_outputs(None, plot, line_name, policy_name)
    found = PolicyStructure(line, o.read_policy(line, policy_name, trust_pickle))
    sides = [subsystem] if subsystem else SIDES if level is not None else ()
    tables = [found.table(side, level or 0) for side in sides]
    if plot:
        from buffer_lab.plots import figures, policy_map

        axes = figures.new_axes(7, 6)
        policy_map(found, axes, subsystem=subsystem or SIDES[0], level=level or 0)
        figures.save_figure(axes, plot)
        tell(f"Wrote {plot}.")
    if as_json:
        show_json(
            {
                "tables": [asdict(table) for table in tables],
                "thresholds": [asdict(band) for band in found.thresholds],
                "conclusions": [asdict(conclusion) for conclusion in found.conclusions],
                "downstream_ignores_upstream_from": found.downstream_ignores_upstream_from,
            }
        )
    elif tables:
        say("A letter a machine: C corrective, P preventive, N none. '-': the pair never arises.")
        for table in tables:
            rows = [(state, *cells.values()) for state, cells in table.cells.items()]
            title = f"Level {table.level}. Columns: the other subsystem after its decision."
            show_table([table.subsystem, *table.columns], rows, title=title)
    else:
        _show_structure(found)


def _show_structure(found: PolicyStructure) -> None:
    say("PM starts from this condition (D: never). The range is over the other machines' states.")
    rows = [
        (t.subsystem, span(t.first_level, t.last_level), t.others_new, t.earliest, t.latest)
        for t in found.thresholds
    ]
    show_table(["subsystem", "level", "others new", "earliest", "latest"], rows, left=2)
    verdicts = {True: "Holds", False: "Fails", None: "Does not apply"}
    for own in found.conclusions:
        say(f"\n{own.number}. {own.claim}\n   {verdicts[own.holds]}. {own.evidence}")
