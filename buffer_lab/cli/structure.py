"""The command `structure`: what a policy looks like."""

from typing import Annotated

from typer import Option

from buffer_env import Layout
from buffer_lab.cli import options as o
from buffer_lab.cli import states as s
from buffer_lab.cli.answers import read_policy
from buffer_lab.cli.outputs import PICTURE, check_outputs
from buffer_lab.cli.scores import show
from buffer_lab.cli.terminal import show_json, tell
from buffer_lab.studies.structure import structure_of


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
    observe: o.Observe = None,
    mask: o.Mask = None,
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
    level = s.read_levels(line, levels) if levels else ()
    names = [layout.names[g] for g in layout.find(subsystem)] if subsystem else []
    policy = read_policy(line, policy_name, trust_pickle, store, observe=observe, mask=mask)
    found = structure_of(line, policy)
    if as_json:
        show_json(found.to_dict(names, level))
    else:
        show(found.describe(names, level))
    if plot:
        from buffer_lab.plots.figures import draw_policy, save_figure

        save_figure(draw_policy(found, (names or layout.names)[0], level), plot)
        tell(f"Wrote {plot}.")
