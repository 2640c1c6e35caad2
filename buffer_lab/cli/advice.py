"""The command `advise`: what to do in one state."""

from typing import Any

import numpy as np

from buffer_env import Layout
from buffer_lab.cli import options as o
from buffer_lab.cli.terminal import say, show_json, show_table
from buffer_lab.text import amount

_MOST_ALTERNATIVES = 6


def advise(
    upstream: o.Upstream,
    downstream: o.Downstream,
    level: o.Level,
    line_name: o.LineName = "paper",
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Say which machines to maintain now, and what other choices would cost."""
    line = o.read_line(line_name, changes, rescale_rows)
    layout, state = Layout(line), o.read_state(line, upstream, downstream, level)
    solution = o.solve_showing_progress(line)
    best, values = solution.policy(state), solution.action_values(state)
    distinct = {
        int(layout.legal_action(layout.locate(state)[layout.buffers :], layout.to_bits(action)))
        for action in np.flatnonzero(layout.action_mask(state)).tolist()
    }
    others: list[dict[str, Any]] = [
        {"action": a, "description": layout.describe_action(a, state)}
        | {"loss": max(0.0, float(values[best] - values[a]))}
        for a in sorted(distinct - {best}, key=lambda action: -values[action])[:_MOST_ALTERNATIVES]
    ]
    description = layout.describe_action(best, state)
    if as_json:
        described = {"state": layout.describe_state(state), "description": description}
        show_json({"action": best, **described, "alternatives": others})
        return
    say(f"{layout.describe_state(state)}\n\nBest: action {best}. Each machine by its condition:")
    say("\n".join(f"  {part}" for part in description.split(" | ")))
    if others:
        rows = [(own["description"], amount(own["loss"], solution.gain)) for own in others]
        show_table(["next best", "loses once"], rows, title="Other choices, if taken just now")
