"""A line's *shape*: all that gives the numbers of its states and actions their meaning."""

from typing import Any

from buffer_env.line.parameters import Line


def differences(line: Line, other: Line, but_capacities: bool = False) -> str:
    """What the line has in place of the other's shape, in words. It builds no tables."""
    ours = _shape(line, but_capacities)
    theirs = _shape(other, but_capacities)
    if list(theirs) != list(ours):
        theirs, ours = (
            {"the groups": ", ".join(each.groups), "the buffers": ", ".join(each.buffers)}
            for each in (other, line)
        )
    return _in_words(ours, theirs)


def exogenous_differences(line: Line, other: Line) -> str:
    """The same, of the time and the demand rate alone. No space's size shows these."""
    return _in_words(_exogenous(line), _exogenous(other))


def _in_words(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    return "; ".join(f"{k} {v}, not {theirs[k]}" for k, v in ours.items() if v != theirs[k])


def _shape(line: Line, but_capacities: bool) -> dict[str, Any]:
    shape: dict[str, Any] = {"crews": line.crews or "unlimited", "lots of": f"{line.lot:g}"}
    for key, buffer in line.buffers.items():
        shape[f"{key} capacity".removeprefix("buffer ")] = but_capacities or buffer.capacity
    for name, group in line.groups.items():
        shape |= {f"{name} machines": group.machines, f"{name} conditions": group.grades + 1}
        shape[f"{name} PM"] = "possible" if group.has_pm else "none"
        reads = "sensor" if group.sensor else "on request" if group.inspection_cost else "never"
        shape[f"{name} inspection"] = reads if group.hidden else "always"
    shape |= _exogenous(line)
    shape["lots of backlog"] = line.backlog
    return shape | {f"{stage.name}.can_pause": stage.can_pause for stage in line.stages}


def _exogenous(line: Line) -> dict[str, str]:
    return {"a cycle of": _cycle(line), "demand rates": _rates(line)}


def _cycle(line: Line) -> str:
    """A state's time counts from the start, so with another start it would be another hour."""
    periods = line.timetable.periods
    return f"{periods} periods from {line.timetable.label(0)}" if periods > 1 else "1 period"


def _rates(line: Line) -> str:
    """A state has the number of its rate, so in another order low demand would pass for high."""
    rates = line.demand.rates if line.demand else ()
    rising = sorted(range(1, len(rates) + 1), key=lambda number: rates[number - 1])
    return f"{len(rates) or 'none'}" + f" (entries {rising} from low to high)" * (len(rates) > 1)
