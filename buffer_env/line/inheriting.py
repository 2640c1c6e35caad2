"""The values of a base that a change outdates. Unless given again, they fail validation."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from buffer_env.line.units import read_duration

_AMOUNTS = {"nominal_rate", "max_rate", "operating_cost", "holding_cost", "callout_cost", "cost"}
_CHANCES = {"success", "wear_loaded", "wear_idle"}  # Both kinds count per period.
_MALFORMED = (LookupError, TypeError, ValueError)  # Validation names that.


@dataclass(frozen=True)
class Unfit:
    """What stands for such a value: why it cannot stay, and what to type instead, if we know."""

    reason: str
    suggestion: str = "..."


def for_period(base: dict[str, Any], period: object) -> Any:
    """The base for a line with this period."""
    with suppress(*_MALFORMED):
        if (ratio := read_duration(period) / read_duration(base["period"])) != 1:
            return _per_period("", base, ratio, f"The base's is for a period of {base['period']}.")
    return base


def _per_period(key: str, value: Any, ratio: float, reason: str) -> Any:
    if key in ("stages", "groups"):
        return [_per_period("", part, ratio, reason) for part in value]
    if isinstance(value, dict) and key != "inspection":  # Its cost is that of a reading.
        return {inner: _per_period(inner, entry, ratio, reason) for inner, entry in value.items()}
    amounts = value if isinstance(value, list) else [value]
    if key not in _AMOUNTS | _CHANCES or not any(amounts) or _never_wears(value):
        return value
    with suppress(*_MALFORMED):
        if key in _AMOUNTS:
            typed = ", ".join(f"{float(amount) * ratio:.12g}" for amount in amounts)
            return Unfit(reason, f"[{typed}]" if amounts is value else typed)
    return Unfit(reason)


def for_group(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A base's group for these changes, which may give it another rate or another life."""
    group = dict(base)
    rate = changes.get("nominal_rate")
    if base.get("max_rate") and rate not in (None, base.get("nominal_rate"), base["max_rate"]):
        group["max_rate"] = Unfit("The base's would cap the new nominal_rate.", str(rate))
    is_outdated = changes.get("wear") and "wear" not in base
    with suppress(*_MALFORMED):  # A new matrix by which rest would wear more than work.
        stays_new = base["wear_loaded"][0][0], base["wear_idle"][0][0], changes["wear_loaded"][0][0]
        is_outdated = stays_new[0] <= stays_new[1] < stays_new[2]
    if is_outdated and not _never_wears(base.get("wear_idle") or []):
        group["wear_idle"] = Unfit("The base's wear at rest belongs to its own life.", '"none"')
    if isinstance(changes.get("wear"), dict) and "shape" in changes["wear"]:
        group.pop("wear_idle", None)  # A Weibull life counts running time alone.
    return group


def _never_wears(matrix: Any) -> bool:
    with suppress(*_MALFORMED):
        return all(row[i] == 1 for i, row in enumerate(matrix))
    return False
