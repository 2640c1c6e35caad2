"""Where the periods of a simulation lie on the axes of a line's sites."""

from typing import Any, NamedTuple

import numpy as np

from buffer_env.approximation.cycle import time_classes
from buffer_env.approximation.sites import MAX_KNOTS, Sites, knots_of, weights_of_knots
from buffer_env.arrays import Floats, Ints, stack_padded
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics.packing import CopyRows

MOST_LEVEL_BINS = 256
_AGE_BINS = 48

_SITE, _NOW_ROW, _POST_ROW, _STRIDE, _STAGE, _CLOSES = range(6)  # Of `_Reading.groups`.


class _Reading(NamedTuple):
    groups: Ints
    number: Ints  # By stage and combination of its groups' states.
    first_move: Ints  # By stage, whether jobs stand, and post-decision state.
    first_flow: int  # The row.
    buffers: Ints  # Site, row, levels and bins.
    ages: Ints  # Site and machine.
    lives: Floats


class Places:
    """The axes of a value function's sites, which hold the true state.

    A stage's axis is its state, or in a table of E h(next) its move. A buffer's is its level, in
    bins if it is long. Before each stage comes a site for the age of each of its hidden machines.
    After the row of stages and buffers comes a site for the class of the time (see `time_classes`)
    and one for the demand rate, where the state has them.

    Attributes:
        row: how many sites come before those two.
        sizes, next_sizes: the axes' lengths in tables of h and of E h(next).
        transitions: by site, the matrix that leads from the one to the other.
        smoothing: by site, the weights (places, knots) of a long axis that is fitted at few knots.
        stage_sites, buffer_sites: the site of each stage and of each buffer.
    """

    def __init__(self, sites: Sites) -> None:
        layout = sites.layout
        rows = CopyRows.of(layout)
        self.sites = sites
        self.sizes: list[int] = []
        self.transitions: list[Floats | None] = []
        self.smoothing: list[Floats | None] = []
        self.stage_sites: list[int] = []
        self.buffer_sites: list[int] = []
        groups = []
        ages = []
        lives = []
        buffers = []
        for i, stage in enumerate(sites.stages):
            for g in stage.groups:
                if layout.groups[g].hidden:
                    ages.append((len(self.sizes), layout.first[g]))
                    lives.append(layout.parameters[g].life)
                    self._add_scale(_AGE_BINS, np.linspace(0, _AGE_BINS - 1, MAX_KNOTS))

            self.stage_sites.append(len(self.sizes))
            strides = np.array(stage.number.strides) // stage.number.itemsize
            for g, stride in zip(stage.groups, strides, strict=True):
                now = g + (rows.truth if layout.groups[g].hidden else layout.axes.groups.start)
                groups.append(
                    (len(self.sizes), now, rows.posts + g, stride, i, g == stage.groups[-1])
                )
            self.sizes.append(stage.states)
            self.transitions.append(stage.transitions)
            self.smoothing.append(None)

            if i < layout.buffers:
                levels = layout.room[i] + 1
                bins = min(levels, MOST_LEVEL_BINS)
                self.buffer_sites.append(len(self.sizes))
                buffers.append((len(self.sizes), layout.axes.levels.start + i, levels, bins))
                self._add_scale(bins, knots_of(bins - 1))

        self.row = len(self.sizes)
        exogenous = layout.exogenous
        self._classes = time_classes(exogenous)
        self.sizes += exogenous.join(int(self._classes.max()) + 1, exogenous.rates)
        self.transitions += exogenous.join(None, exogenous.rate_moves)
        self.smoothing += exogenous.join(None, None)

        self.next_sizes = [
            size if matrix is None else len(matrix)
            for size, matrix in zip(self.sizes, self.transitions, strict=True)
        ]
        self._reading = _Reading(
            groups=np.array(groups, np.uint32),
            number=stack_padded([stage.number.ravel() for stage in sites.stages]),
            first_move=stack_padded([stage.first_move for stage in sites.stages]),
            first_flow=rows.flow,
            buffers=np.array(buffers, np.uint32).reshape(-1, 4),
            ages=np.array(ages, np.uint32).reshape(-1, 2),
            lives=np.array(lives, float),
        )

    def of_run(self, states: Ints, ages: Floats) -> tuple[Ints, Ints]:
        """The places (sites, periods * copies) of each period's state, and of its move.

        `states` and `ages` are those of a `Record.for_values`.
        """
        periods = len(states) - 1
        now, after = np.empty((2, len(self.sizes), periods, states.shape[2]), np.uint16)
        exogenous = self.sites.layout.exogenous
        coordinates = states[:-1].swapaxes(0, 1)
        stands = np.zeros(now.shape[1:], np.uint8)
        if exogenous.jobs_stop:
            stands[:] = ~exogenous.jobs.take(exogenous.split(coordinates)[0])
        _find(self._reading, states, ages, stands, now, after)
        self.write_exogenous(coordinates, now, ahead=0)
        self.write_exogenous(coordinates, after, ahead=1)
        return now.reshape(len(now), -1), after.reshape(len(after), -1)

    def write_exogenous(self, coordinates: Ints, places: Ints, ahead: int) -> None:
        """Fill in the last sites' places: in tables of h, or one period `ahead` in those of E h."""
        exogenous = self.sites.layout.exogenous
        if exogenous.shape:
            time, rate = exogenous.split(coordinates)
            places[self.row :] = exogenous.join(np.roll(self._classes, -ahead).take(time), rate)

    def _add_scale(self, bins: int, knots: Floats | Ints) -> None:
        self.sizes.append(bins)
        self.transitions.append(None)
        self.smoothing.append(
            weights_of_knots(knots, np.arange(bins)) if bins > len(knots) else None
        )


@kernel
def _find(
    reading: _Reading, states: Ints, ages: Floats, stands: Ints, now: Ints, after: Ints
) -> None:
    copies = states.shape[2]
    state = np.zeros(copies, np.uint32)
    post = np.zeros(copies, np.uint32)
    for t in range(len(states) - 1):
        for group in reading.groups:
            before = states[t, group[_NOW_ROW]]
            decided = states[t + 1, group[_POST_ROW]]
            for i in range(copies):
                state[i] += group[_STRIDE] * before[i]
                post[i] += group[_STRIDE] * decided[i]
            if group[_CLOSES]:
                site = group[_SITE]
                number = reading.number[group[_STAGE]]
                first_move = reading.first_move[group[_STAGE]]
                flow = states[t + 1, reading.first_flow + group[_STAGE]]
                for i in range(copies):
                    now[site, t, i] = number[state[i]]
                    after[site, t, i] = first_move[stands[t, i], number[post[i]]] + flow[i]
                    state[i] = post[i] = 0
        for site, row, levels, bins in reading.buffers:
            for i in range(copies):
                now[site, t, i] = bin_of(states[t, row, i], levels, bins)
                after[site, t, i] = bin_of(states[t + 1, row, i], levels, bins)
        for a, (site, machine) in enumerate(reading.ages):
            life = reading.lives[a]
            for i in range(copies):
                now[site, t, i] = _AGE_BINS * ages[t, machine, i] / (ages[t, machine, i] + life)
                age = ages[t + 1, machine, i]
                after[site, t, i] = _AGE_BINS * age / (age + life)


@kernel(lean=True)
def bin_of(level: Any, levels: Any, bins: Any) -> Any:
    """A level's place on its buffer's axis."""
    return level if levels == bins else level * bins // levels
