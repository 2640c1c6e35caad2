"""The command `structure`: what a policy looks like."""

from typing import Annotated

from buffer_env import Layout
from buffer_lab.cli import states as s
from buffer_lab.cli.outputs import PICTURE
from buffer_lab.cli.shared import (
    A_MODEL,
    ANSWER,
    Given,
    Texts,
    option,
    taking,
)
from buffer_lab.cli.terminal import tell
from buffer_lab.studies.structure import structure_of


@taking(*ANSWER, *A_MODEL, "policy_name", "plot", "force")
def structure(
    given: Given,
    subsystem: Annotated[
        str | None, option("--subsystem NAME", "Print the table of this stage or group.")
    ] = None,
    levels: Annotated[
        Texts, option("--level ITEMS", "Print the tables at these levels, as in 4,2.")
    ] = None,
) -> None:
    """Show a policy's PM thresholds and pauses, and check the paper's conclusions.

    With --level or --subsystem, print its actions as the paper's Tables 3 to 6 do. On a line
    that is too large or hides conditions, show what the policy does in a long simulation.
    """
    line = given.check({PICTURE: given.plot})
    layout = Layout(line)
    level = s.read_levels(line, levels) if levels else ()
    names = [layout.names[g] for g in layout.find(subsystem)] if subsystem else []
    found = structure_of(line, given.policy())
    given.answer(found.to_dict(names, level), found.describe(names, level))
    if plot := given.plot:
        from buffer_lab.plots.figures import draw_policy, save_figure

        save_figure(draw_policy(found, (names or layout.names)[0], level), plot)
        tell(f"Wrote {plot}.")
