"""The mean load of machines whose records give none, which is what the rest of the line allows.

Records count the time that a machine is switched on, and a line's machine wears by its load. So a
machine that waits on slower stages, on their stops or on customers would outlive its own records,
if it were fitted at load 1.
"""

from buffer_env import Line, MachineRule, load_line
from buffer_lab.fitting.groups import Changes, GroupFit
from buffer_lab.records.words import PREVENTIVE
from buffer_lab.studies.observed import mean_loads

_MOST_ROUNDS = 6
_SETTLED = 0.01  # The share by which a round may still move a load.


def implied_loads(base: Line, fits: dict[str, GroupFit]) -> dict[str, float]:
    """Each group's, if those of `fits` stop as often and as long as in their records.

    The others have no PM. Stops by the meter depend on the loads, so a few rounds settle both.
    """
    loads = dict.fromkeys(base.groups, 1.0)
    for _ in range(_MOST_ROUNDS):
        line = load_line(base, {name: _stopping(fits[name], loads[name]) for name in fits})
        before = loads
        loads = mean_loads(MachineRule(line))
        if all(abs(loads[name] / before[name] - 1) <= _SETTLED for name in fits):
            break
    return {name: float(f"{load:.2g}") for name, load in loads.items()}


def _stopping(fit: GroupFit, load: float) -> Changes:
    """The keys of a machine with one working condition, whose repairs stand for all its jobs."""
    data = fit.lives.data
    summary = fit.summary
    pms = int((fit.lives.after == PREVENTIVE).sum())
    stopped = pms * (summary.mean_pm_time.value or 1)
    stopped += data.failures * (summary.mean_repair_time.value or 1)
    stops = pms + data.failures
    switched_on = fit.lives.worked / (fit.lives.mean_load or 1)
    chance = min(stops / max(switched_on * load, 1), 1)
    return {
        "operating_cost": 0,
        "wear_loaded": [[1 - chance, chance], [0, 1]],
        "wear_idle": "none",
        "inspection": "always",
        "preventive": "none",
        "corrective": {"success": stops / max(stopped, stops) if stops else 1, "restores": [1]},
    }
