"""The model that reveals the points, as a factored process.

It is the line whose hidden groups have the points as their conditions. Which machines are inspected
joins the pauses as a pattern, since like them it changes no state.
"""

import dataclasses
import math
import sys
from typing import Any

import numpy as np

from buffer_env import InputError, Layout, Line
from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.physics import Physics, convolve_machines
from buffer_env.dynamics.rewards import RewardTables
from buffer_env.line import Group
from buffer_env.policies.beliefs import BeliefPolicy
from exact_solver.algorithms.certificate import Certificate, rounded_up
from exact_solver.algorithms.multichain import with_any_gains
from exact_solver.algorithms.policy_iteration import policy_iteration
from exact_solver.algorithms.protocols import NotConverged, Progress
from exact_solver.answers import Bound
from exact_solver.assembly import Assembly
from exact_solver.bounds.machines import bound_by_machines
from exact_solver.factored.cycle import process_of
from exact_solver.factored.factors import Factor, Factors
from exact_solver.hidden.points import PointMachine
from exact_solver.hidden.renewal import time_scale

_TOLERANCE = 1e-8  # Of the largest reward. The printed digits of the bound are then steady.
_MOST_POINTS = 99
_POINTS_PER_CONDITION = 7  # A steep Weibull life has many phases, and needs several ticks in each.
_MOST_DECISIONS = 4.5e6
_MOST_STATES = 6e5
_WITH_A_CLOCK = 4  # A factor on both: each time's states are few, and stay in the cache.
_MOST_CHANCES = 2.5e7  # In a group's rows.
_LEAST_EXTRA = 4  # Points besides the corners. With fewer, the model reveals nearly all.


def extra_points(line: Line, effort: float = 1) -> int | None:
    """How many points each hidden machine can have besides its corners. None if too few."""
    hidden = [group for group in line.groups.values() if group.hidden]
    inspections = sum(group.machines for group in hidden if group.inspection_cost)
    patterns = 2 ** (inspections + sum(stage.can_pause for stage in line.stages))
    blocks = Layout(line).blocks
    scale = effort * (_WITH_A_CLOCK if line.timetable.periods > 1 else 1)

    def fits(extra: int) -> bool:
        states = blocks
        for i, stage in enumerate(line.stages):
            for group in stage.groups:
                conditions = _count(group, extra) + 1 if group.hidden else None
                size = group.states(bool(line.crews), conditions)
                rows = 2 * (line.most_flow(i) + 1) * size << group.machines * bool(inspections)
                states *= size if rows * size <= _MOST_CHANCES * effort else 2**64
        return states <= _MOST_STATES * scale and states * patterns <= _MOST_DECISIONS * scale

    most = max(_count(group, sys.maxsize) for group in hidden)
    return max(filter(fits, range(_LEAST_EXTRA, most)), default=None)


def _count(group: Group, extra: int) -> int:
    """The points of a hidden machine. Those of a Weibull life lie on a path, and cost little."""
    working = group.conditions - 1
    on_a_path = _POINTS_PER_CONDITION * working if group.phases else 0
    return min(working + extra, max(_MOST_POINTS, on_a_path))


class RevealedModel:
    """The `process`, and the way from its decisions back to the line's actions."""

    def __init__(self, line: Line, extra: int) -> None:
        self._physics = physics = Physics(line)
        self._keys = list(line.groups.values())
        named = physics.layout.named_groups()
        self.machines = {
            name: PointMachine(
                keys, physics.groups[named[name][0]], _count(keys, extra), time_scale(line, name)
            )
            for name, keys in line.groups.items()
            if keys.hidden
        }
        self._assembly = Assembly(Physics(line.with_conditions(self._keys_of_points())))
        self._layout = self._assembly.physics.layout
        # By group: each choice of machines to inspect, as bits, in each of the joint choices.
        counts = [1 << keys.machines * bool(keys.inspection_cost) for keys in line.groups.values()]
        self._inspected = np.indices(counts[::-1]).reshape(len(counts), -1)[::-1]
        # An inspection that cannot be made is paid for too, and so is never chosen.
        prices = np.array([-physics.amounts[g].inspection for g, *_ in named.values()])
        self._prices = prices @ np.bitwise_count(self._inspected)
        self.process = process_of(self._factors())

    def policy(self, bias: Floats, price_share: float = 1) -> BeliefPolicy:
        """The policy that is greedy for the bias, if inspections cost this share of their price.

        The model learns a little for nothing, so at the full price it inspects too seldom.
        """
        layout = self._layout
        values = self.process.decision_values(bias).reshape(-1, len(self._prices))
        values += (1 - price_share) * self._prices
        tie = 1e-9 * self.process.reward_scale
        choice = self.process.best_of(values.ravel(), None, tie).choice.reshape(layout.blocks, -1)
        decision, inspections = np.divmod(
            choice % (values.size // layout.blocks), len(self._prices)
        )

        bits = self._assembly.pattern[decision] << layout.machines
        first_bit = layout.first_inspection
        for g, (group, keys) in enumerate(zip(layout.groups, self._keys, strict=True)):
            state = layout.configurations[g]
            post = self._assembly.posts[g][decision]
            starting = np.zeros((group.states, group.states), np.int32)
            starting[np.arange(group.states)[:, None], group.after] = group.asks[group.applied]
            starts = starting[state, post] & (group.serviceable | group.repairable)[state]
            bits |= starts << layout.first[g]
            if keys.inspection_cost:
                runs_on = group.bits(group.works[group.conditions])[state] & ~starts
                bits |= (
                    _moved_back(self._inspected[g][inspections], runs_on, group.machines)
                    << first_bit
                )
                first_bit += group.machines
        table = np.zeros((layout.blocks, math.prod(layout.shape[layout.axes.groups])), np.int32)
        table[:, self.process.factors.combination] = bits
        points = [(machine.points, machine.embedding) for machine in self.machines.values()]
        return BeliefPolicy(self._physics.layout, points, table.ravel())

    def _keys_of_points(self) -> dict[str, dict[str, Any]]:
        """Their wear and costs are stand-ins. Wear is not linear in the load."""
        changes = {}
        for name, machine in self.machines.items():
            keys = self._physics.layout.line.groups[name]
            changes[name] = {
                "operating_cost": np.zeros(len(machine.points)),
                "wear_loaded": np.eye(len(machine.points) + 1),
                **{
                    kind: {
                        "success": job.success,
                        "cost": job.cost,
                        "restores": machine.after_job(kind),
                    }
                    for kind, job in keys.jobs.items()
                },
            }
        return changes

    def _reward(self, tables: RewardTables) -> RewardTables:
        """The line's terms. At a point, a machine has its belief's mean amounts."""
        groups = []
        for name, (g, *_) in self._physics.layout.named_groups().items():
            amounts = tables.groups[g]
            if name in self.machines:
                means = self.machines[name].points @ amounts.at_full_load
                amounts = amounts._replace(at_full_load=means)
            groups.append(amounts)
        return tables._replace(groups=groups)

    def _factors(self) -> Factors:
        plain = self._assembly.factors(list(map(self._reward, self._physics.reward)))
        choices = self._inspected.shape[1]
        groups = list(plain.groups)
        rows = plain.row.astype(np.uint32).repeat(choices, axis=1).reshape(len(groups), -1, choices)
        for g, name in enumerate(self._layout.names):
            if name in self.machines:
                rows[g] += (self._inspected[g] * len(groups[g].post)).astype(np.uint32)
                groups[g] = self._factor(g, self.machines[name], groups[g])
        return dataclasses.replace(
            plain,
            groups=tuple(groups),
            patterns=plain.patterns * choices,
            reward=(plain.reward[:, None] - self._prices).ravel(),
            next_level=plain.next_level.repeat(choices),
            row=rows.reshape(len(groups), -1),
        )

    def _factor(self, g: int, machine: PointMachine, plain: Factor) -> Factor:
        """The plain factor's rows, once for each choice of inspections."""
        physics = self._assembly.physics.groups[g]
        layout = physics.layout
        working = len(machine.points)
        choices = int(self._inspected[g].max()) + 1
        regimes = np.array([physics.load, physics.jobs_stand])
        _, example, load_of = np.unique(regimes, True, True, axis=1)
        loads = physics.load[example].tolist()
        wear = physics.wear()[example, None].repeat(2, axis=1)  # By load and inspection.
        for i, inspects in np.ndindex(len(loads), min(choices, 2)):
            wear[i, inspects, :working, : working + 1] = machine.moves(loads[i], bool(inspects))
        labels = len(layout.labels)
        wear = wear.reshape(len(loads), 2 * labels, labels)
        load = load_of.ravel()[self._assembly.rows(g)[0]]
        moves = []
        for bits in range(choices):
            inspected = bits >> np.arange(layout.machines) & 1
            rows = layout.conditions[plain.post] + labels * inspected
            moves.append(convolve_machines(layout, wear, load, rows))
        return dataclasses.replace(plain, moves=np.vstack(moves), post=np.tile(plain.post, choices))


def revealed_optimum(
    line: Line, effort: float, progress: Progress | None = None, from_new: bool = True
) -> tuple[RevealedModel, Certificate, Bound]:
    """The model, its certificate with the lowest upper bound, and a bound on the line.

    That holds from every state, unless one `from_new` machines and empty buffers will do.
    """
    extra = extra_points(line, effort)
    if extra is None:
        raise InputError(
            f"The line '{line.name}' has too many machines or levels for the solver of hidden "
            "conditions. agents.plan(line) answers at any size, and so does 'buffer-line solve'."
        )
    model = RevealedModel(line, extra)
    best: list[Certificate] = []

    def observe(certificate: Certificate) -> None:
        best[:] = [min([certificate, *best], key=lambda each: each.upper)]
        if progress:
            progress(certificate.iterations, certificate.lower, best[0].upper)

    simplest = None
    try:
        with_any_gains(policy_iteration, model.process, observe, relative=_TOLERANCE)
    except NotConverged:  # Every certificate on the way is a proof too, but may be a poor one.
        simplest = bound_by_machines(line)
    [optimum] = best
    upper = optimum.upper if from_new or not optimum.by_state else optimum.by_state[1].max()
    magnitude = model.process.reward_scale + 2 * abs(optimum.bias).max()
    return model, optimum, Bound(rounded_up(upper, magnitude), "points").or_lower(simplest)


def _moved_back(inspected: Ints, runs_on: Ints, machines: int) -> Ints:
    """From bits by position after a decision to bits before it. Those that run on come last."""
    before = np.zeros_like(inspected)
    position = np.full(inspected.shape, machines - 1)
    for machine in reversed(range(machines)):
        runs = runs_on >> machine & 1
        before |= (runs & inspected >> position) << machine
        position -= runs
    return before
