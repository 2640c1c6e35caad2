"""Tests of what a fit to work orders assumes: that each job makes a machine new, and it runs on."""

import math

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Bools, Floats
from buffer_lab.fitting.groups import LifeData, NamedGroup
from buffer_lab.fitting.weibull import fit_weibull
from buffer_lab.text import figure

_SURE_TREND = 3.7  # Standard errors.
_LIKELY_TREND = 2.5
_LEAST_TREND = math.log(1.5)  # Of the oldest machines' risk over the youngest's.
_NO_CHANCE = 1e-3
_SMALL_CHANCE = 0.02


def check_trend(group: NamedGroup, lives: LifeData, ages: Floats, hours: float | None) -> None:
    """Refuse lives that are shorter the older the machine is since its last PM.

    `ages` are those at each life's start. This is the score test of Cox's model on their ranks, so
    it holds for any distribution of lives.
    """
    _, alike, counts = np.unique(ages, return_inverse=True, return_counts=True)
    order = np.argsort(-lives.age)
    ranks = ((np.cumsum(counts) - counts / 2) / len(ages))[alike][order]
    failed = lives.failed[order]
    at_risk = np.searchsorted(-lives.age[order], -lives.age[order][failed], side="right")
    mean, square = (np.cumsum(ranks**power)[at_risk - 1] / at_risk for power in (1, 2))
    score = np.sum(ranks[failed] - mean)
    variance = np.sum(square - mean**2) + 1e-9
    if score < max(_LIKELY_TREND * math.sqrt(variance), _LEAST_TREND * variance):
        return
    fault = (
        f"the failures of {group.name} show a trend: they come faster, the longer ago its last PM "
        "was. So repairs do not seem to make it new, as a line's do."
    ) + _overhauls(group, lives, ages, hours)
    if score < _SURE_TREND * math.sqrt(variance):
        group.account.warn(fault)
    else:
        group.account.doubt(
            "trend", fault, "If the machines are unlike, fit them apart with --where"
        )


def _overhauls(group: NamedGroup, lives: LifeData, ages: Floats, hours: float | None) -> str:
    """Words on the best time between PMs, if repairs leave the age as it was (Barlow and Hunter).

    Each life then enters late, at that age. A cycle T costs a PM and (T / scale) ** shape repairs.
    """
    pm, repair = group.base.preventive, group.base.corrective
    found = fit_weibull(LifeData.of(ages + lives.age, lives.failed, ages))
    if not (pm and pm.cost > 0 < repair.cost and found and found.life.shape > 1):
        return ""
    shape, scale = found.life
    price = pm.cost / pm.success
    interval = scale * (price / (repair.cost / repair.success * (shape - 1))) ** (1 / shape)
    time, unit = (interval * hours, "hour") if hours else (interval, "period")
    return (
        f" If they leave its age as it was, PM is best every {figure(time)} {unit}s, and the jobs "
        f"then cost {figure(price * shape / (shape - 1) / time)} per {unit}."
    )


def check_seen_again(
    group: NamedGroup, lengths: Floats, after_failure: Bools, is_open: Bools
) -> None:
    """Refuse a log in which no unit has a job after its failure, though some should have had one.

    The other lives give each its chance of lasting so long. Those that are still open may.
    """
    if not after_failure.any() or not is_open[after_failure].all():
        return
    others = np.sort(np.where(is_open, np.inf, lengths)[~after_failure])
    outlasting = len(others) - np.searchsorted(others, lengths[after_failure])
    chance = np.prod((outlasting + 1) / (len(others) + 1))
    if chance < _NO_CHANCE:
        group.account.doubt("repaired", *never_again(group.name))
    elif chance < _SMALL_CHANCE:
        group.account.warn("{} {}.".format(*never_again(group.name)))


def check_running_on(name: str, lives: LifeData, is_open: Bools) -> None:
    """Refuse last lives that are too long for machines that ran until the log's end.

    Long after its first job, a machine is older than t with the chance Q(1 / shape, H(t)).
    Fisher's method joins these chances.
    """
    from scipy.special import gammaincc

    if is_open.sum() < 2 or not (found := fit_weibull(lives)):
        return
    chances = gammaincc(1 / found.life.shape, found.life.hazard_until(lives.age[is_open]))
    if gammaincc(len(chances), -np.log(chances + 1e-300).sum()) < _NO_CHANCE / 2:
        raise InputError(
            f"the machines of {name} have no job for too long before the log's end. If the records "
            "of each end with its last row, as where each has its own meter, pass --until each. If "
            "all ran on to the end, pass --until last."
        )


def never_again(name: str) -> tuple[str, str]:
    """The fault and the remedy, for a log that looks like one of scrapped units."""
    return (
        f"no machine of {name} appears again after a failure. If each counts as repaired and "
        "running until the log ends, the life may be far too long.",
        "If a unit ends at its failure, pass --scrapped",
    )
