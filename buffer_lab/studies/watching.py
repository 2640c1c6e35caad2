"""From what a planner knows of hidden machines to their beliefs, now and if they run on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.beliefs import Knowledge, belief_rows
from buffer_env.dynamics.physics import Physics
from buffer_env.policies.copies import Copies


class History(NamedTuple):
    """One hidden machine since its last job. Times are running times, in periods at load 1."""

    age: float
    reading: int | None = None  # The last grade that was read, from 0.
    reading_age: float = 0
    last_job: str = "corrective"


def copies_ahead(
    physics: Physics, observation: Ints, histories: Mapping[int, History], periods: Ints
) -> Copies:
    """A copy for each number of further `periods`, in which every machine runs flat out and lasts.

    `histories` is by the machines' numbers in `layout.groups`. Earlier readings and idle time are
    not known, and so are left out of the beliefs.
    """
    layout = physics.layout
    coordinates = np.tile(np.array(layout.locate(observation))[:, None], len(periods))
    knowledge = Knowledge.of(layout, coordinates)
    for g, history in histories.items():
        group = layout.groups[g]
        position = layout.first[g]
        if not group.works[observation[position]]:
            continue
        load = float(physics.groups[g].load.max())
        wear = _wear(physics, g, load)
        belief = _belief(physics, g, history, wear, load)
        rows = belief_rows(layout)[g]
        for copy, step in enumerate(np.diff(periods, prepend=0)):
            knowledge.beliefs[rows, copy] = belief = _after(belief, wear, step)
        knowledge.ages[position] = history.age + load * periods
        knowledge.readings[position] = history.reading or 0
        unread_for = history.age if history.reading is None else history.reading_age
        knowledge.unread_for[position] = unread_for + load * periods
        is_fresh = history.reading is not None and (history.reading_age + periods == 0)
        shown = np.where(is_fresh, history.reading or 0, group.unread_condition)
        coordinates[layout.buffers + g] = group.place[0, shown]
    return Copies(layout, coordinates, knowledge)


def _wear(physics: Physics, g: int, load: float) -> Floats:
    working = physics.layout.parameters[g].conditions - 1
    loaded, idle = physics.groups[g].extremes[:, :working, :working]
    return np.asarray(load * loaded + (1 - load) * idle)


def _belief(physics: Physics, g: int, history: History, wear: Floats, load: float) -> Floats:
    keys = physics.layout.parameters[g]
    belief = np.array(keys.restored(keys.jobs[history.last_job]))
    if history.reading is None:
        return _after(belief, wear, history.age / load)
    readings = physics.groups[g].readings
    assert readings is not None
    belief = _after(belief, wear, (history.age - history.reading_age) / load)
    belief = belief * readings[:, history.reading]
    if not belief.any():
        raise InputError(
            f"{physics.layout.names[g]} cannot be read as {history.reading + 1} so soon after a "
            "job, "
            "by the line's wear. Check its age, and the reading's."
        )
    return _after(belief / belief.sum(), wear, history.reading_age / load)


def _after(belief: Floats, wear: Floats, periods: float) -> Floats:
    """Given that it lasts. Each square is scaled, so that no age is too long."""
    whole, part = divmod(periods, 1)
    belief = (1 - part) * belief + part * belief @ wear
    for bit in reversed(f"{int(whole):b}"):
        belief = belief @ wear if bit == "1" else belief
        if not belief.any():
            raise InputError("By the line's wear, no machine lasts so long. Check the ages.")
        belief = belief / belief.sum()
        wear = wear @ wear
        wear = wear / max(wear.max(), 1e-300)
    return np.asarray(belief)
