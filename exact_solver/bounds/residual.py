"""The Bellman residual reward + E h(next) - h of a sum of tables, as a function of the tables."""

import numpy as np

from buffer_env.approximation.sites import interleave, weights_of_knots
from buffer_env.approximation.tables import Tables, Transform
from buffer_env.arrays import Floats
from exact_solver.algorithms.certificate import rounded_up
from exact_solver.bounds.machines import MachineValues
from exact_solver.bounds.options import LineOptions
from exact_solver.bounds.smoothing import SoftMaximum
from exact_solver.bounds.trellis import trellis_of


class Residual:
    """Its maximum and `soft_maximum` over all states and decisions. h is a vector of `tables`."""

    def __init__(self, options: LineOptions, windows: list[range]) -> None:
        self._sites = sites = options.sites
        self.tables = Tables(windows, sites.sizes)
        now = Tables(windows, options.sizes)
        after = Tables(windows, options.next_sizes)
        self._trellis = trellis_of(options.options, now, after)
        self._largest_reward = sum(np.abs(site.reward).max() for site in options.options)

        between_knots = [
            weights_of_knots(buffer.knots, levels) if buffer.is_long else None
            for buffer, levels in zip(sites.buffers, options.levels, strict=True)
        ]
        unchanged = [None] * len(sites.stages)
        transitions = [stage.transitions for stage in sites.stages]
        self._to_now = Transform(self.tables, now, interleave(unchanged, between_knots))
        self._to_after = Transform(self.tables, after, interleave(transitions, between_knots))
        self.soft_maximum = SoftMaximum(self._trellis, self._to_now, self._to_after)

    def upper(self, h: Floats) -> float:
        """A proven bound on every policy's gain, whatever h is."""
        if not np.isfinite(h).all():
            return np.inf
        largest_h = sum(np.abs(table).max() for table in self.tables.split(h))
        tables = (to(h, out=np.zeros(to.target.size + 1)) for to in (self._to_now, self._to_after))
        maximum = self._trellis.maximum(*tables)
        return rounded_up(maximum, self._largest_reward + 2 * largest_h)

    def from_machines(self, values: MachineValues) -> Floats:
        """The tables of the h that values each machine and each lot on its own."""
        sites = self._sites
        groups = sites.layout.groups
        of_stages = [
            sum(
                values.conditions[g][groups[g].conditions[member]].sum(axis=1)
                for g, member in zip(stage.groups, stage.members, strict=True)
            )
            for stage in sites.stages
        ]
        of_buffers = [p * site.knots for p, site in zip(values.prices, sites.buffers, strict=True)]
        singly = Tables([[site] for site in range(len(sites.sizes))], sites.sizes)
        return self.from_narrower(singly, np.concatenate(interleave(of_stages, of_buffers)))

    def from_narrower(self, tables: Tables, h: Floats) -> Floats:
        """The same h, given in tables whose windows each lie within one of these."""
        wider = np.zeros(self.tables.size)
        hosts = list(zip(self.tables.windows, self.tables.split(wider), strict=True))
        for window, table in zip(tables.windows, tables.split(h), strict=True):
            sites, host = next(pair for pair in hosts if set(window) <= set(pair[0]))
            host += table.reshape([tables.sizes[s] if s in window else 1 for s in sites], order="F")
        return wider
