"""The Bellman residual reward + E h(next) - h of a sum of tables, as a function of the tables."""

import functools
import itertools

import numpy as np

from buffer_env.approximation.sites import interleave, weights_of_knots
from buffer_env.approximation.tables import Tables, Transform
from buffer_env.arrays import Floats
from buffer_env.caching import cached_property
from exact_solver.algorithms.certificate import rounded_up
from exact_solver.bounds.embedding import Embedding
from exact_solver.bounds.knots import TimeKnots
from exact_solver.bounds.machines import MachineValues
from exact_solver.bounds.options import LineOptions
from exact_solver.bounds.smoothing import Balance, SoftMaximum
from exact_solver.bounds.trellis import trellis_of


class _Maximum:
    """Over all states and decisions of one kind of period, exact and `soft`."""

    def __init__(self, options: LineOptions, tables: Tables) -> None:
        sites = options.sites
        now = Tables(tables.windows, options.sizes)
        after = Tables(tables.windows, options.next_sizes)
        self._trellis = self._in_focus = trellis_of(options.options, now, after)
        self.largest_reward = sum(np.abs(site.reward).max() for site in options.options)

        between_knots = [
            weights_of_knots(buffer.knots, levels) if buffer.is_long else None
            for buffer, levels in zip(sites.buffers, options.levels, strict=True)
        ]
        unchanged = [None] * len(sites.stages)
        moves = zip(sites.stages, options.moves, strict=True)
        transitions = [stage.transitions[own] for stage, own in moves]
        self._to_now = Transform(tables, now, interleave(unchanged, between_knots))
        self._to_after = Transform(tables, after, interleave(transitions, between_knots))

    @cached_property
    def soft(self) -> SoftMaximum:
        return SoftMaximum(self._in_focus, self._to_now, self._to_after)

    def exact(self, h: Floats, next_h: Floats) -> float:
        return float(self._trellis.maxima(*self._tables(h, next_h))[-1])

    def focus(self, cases: list[tuple[Floats, Floats]], margin: float) -> None:
        """Let `soft` go over only what is within the margin of the maximum in one of the cases."""
        near = (self._trellis.near_the_maximum(*self._tables(*case), margin) for case in cases)
        self._in_focus = self._trellis.through(functools.reduce(np.logical_or, near))
        vars(self).pop("soft", None)

    def _tables(self, h: Floats, next_h: Floats) -> tuple[Floats, Floats]:
        pairs = (self._to_now, h), (self._to_after, next_h)
        now, after = (to(vector, out=np.zeros(to.target.size + 1)) for to, vector in pairs)
        return now, after


class Residual:
    """The long-run mean of its maxima. h is a vector of `size`: the `knots`' sets of `tables`.

    The programme carries the sites of a window together. h has a table for every three of them, so
    it joins distant stages. One table for all the window would gain little more, and be far larger.
    """

    def __init__(self, options: list[LineOptions], windows: list[range], knots: TimeKnots) -> None:
        self._sites = options[0].sites
        self.windows = windows
        triples = (itertools.combinations(window, min(len(window), 3)) for window in windows)
        self.tables = Tables(sorted(set(itertools.chain(*triples))), self._sites.sizes)
        self.size = knots.sets * self.tables.size
        self._sets = knots.sets
        self._shares = knots.shares
        carried = Tables(windows, self._sites.sizes)
        self._embedding = Embedding(self.tables, carried)
        by_kind = [_Maximum(own, carried) for own in options]
        self._maxima = [by_kind[kind] for kind in knots.kinds]
        self._to_cases = to_now, to_next = knots.to_cases(carried.size)
        self._from_cases = to_next.transposed(), to_now.transposed()
        self._flows = np.empty((2, len(self._maxima), carried.size))

    def upper(self, h: Floats) -> float:
        """A proven bound on every policy's gain, whatever h is."""
        if not np.isfinite(h).all():
            return np.inf
        largest = np.abs(h).reshape(-1, self.tables.size).max(axis=0)
        largest_h = sum(table.max() for table in self.tables.split(largest))
        largest_reward = max(maximum.largest_reward for maximum in self._maxima)
        cases = zip(self._shares, self._maxima, *self._by_case(h), strict=True)
        mean = sum(share * maximum.exact(*vectors) for share, maximum, *vectors in cases)
        return rounded_up(mean, largest_reward + 2 * largest_h)

    def focus(self, h: Floats, margin: float) -> None:
        """Let `soft_maximum` leave out what is beyond the margin of a maximum at this h.

        `upper` still goes over everything.
        """
        cases: dict[_Maximum, list[tuple[Floats, Floats]]] = {}
        for maximum, now, following in zip(self._maxima, *self._by_case(h), strict=True):
            cases.setdefault(maximum, []).append((now, following))
        for maximum, own in cases.items():
            maximum.focus(own, margin)

    def soft_maximum(self, h: Floats, temperature: float) -> float:
        """The same mean, with each maximum smoothed. It is convex in h."""
        mean = 0.0
        for case, (now, following) in enumerate(zip(*self._by_case(h), strict=True)):
            if case:  # Cases share their work space. The last one's balance may never be asked for.
                self._keep_balance(case - 1)
            mean += self._shares[case] * self._maxima[case].soft.value(now, following, temperature)
        return mean

    def balance(self) -> Balance:
        """That of the latest `soft_maximum`, whose gradient is inflow - outflow."""
        self._keep_balance(-1)
        pairs = zip(self._from_cases, self._flows, strict=True)
        carried = np.array([transform(flow.ravel()) for transform, flow in pairs])
        flows = self._embedding.transpose(carried.reshape(2 * self._sets, -1))
        return Balance._make(flows.reshape(2, -1))

    def from_machines(self, values: MachineValues) -> Floats:
        """The tables of the h that values each machine and each lot on its own, at these knots."""
        sites = self._sites
        groups = sites.layout.groups
        of_stages = [
            sum(
                values.conditions[g][:, groups[g].conditions[member]].sum(axis=2)
                for g, member in zip(stage.groups, stage.members, strict=True)
            )
            for stage in sites.stages
        ]
        of_buffers = list(map(np.outer, values.prices.T, (site.knots for site in sites.buffers)))
        h = np.hstack(interleave(of_stages, of_buffers))
        singly = Tables([[site] for site in range(len(sites.sizes))], sites.sizes)
        return self.from_narrower(singly, h.repeat(sites.layout.exogenous.rates, axis=0))

    def from_narrower(self, tables: Tables, h: Floats) -> Floats:
        """The same h, given in tables whose windows each lie within one of these."""
        return Embedding(tables, self.tables)(h.reshape(self._sets, -1)).ravel()

    def _by_case(self, h: Floats) -> list[Floats]:
        carried = self._embedding(h.reshape(self._sets, -1)).ravel()
        return [transform(carried).reshape(len(self._maxima), -1) for transform in self._to_cases]

    def _keep_balance(self, case: int) -> None:
        for flows, own in zip(self._flows, self._maxima[case].soft.balance(), strict=True):
            np.multiply(own, self._shares[case], out=flows[case])
