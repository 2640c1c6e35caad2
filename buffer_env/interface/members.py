"""The line of a family that each copy of an environment runs.

The tables that a key can change get a first axis for the copies. While only amounts and wear
differ, the sampler moves all copies at once. Otherwise it is called for each, with its own tables.

On a hidden line there are two filters. A copy's own, true one gives its readings and its operating
cost. The beliefs that it shows are those of the base, by `transfer.follow`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import packing, sampling
from buffer_env.dynamics.beliefs import Filter, belief_rows
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.packing import Report, Sampler
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError
from buffer_env.interface.starts import restart
from buffer_env.line import Line
from buffer_env.line.family import Family
from buffer_env.line.keys import is_capacity
from buffer_env.line.reading import resized
from buffer_env.policies.transfer import follow

Stacks = tuple[NDArray[Any], ...]  # Each has a row for each copy, or one for all.

_OWN = "periods", "room", "facts", "first_regime", "load", "charges", "amounts", "wear"
_NEEDS_FEATURES = 'changes the space of plain observations. Pass observations="features".'


class Members:
    """All copies run the base until they are reset.

    Attributes:
        layouts, contexts, sizes: by copy, its line's layout, context and `observation_sizes`.
        stacks, filters: the samplers' tables, and any true filters, for `advance_each`.
        are_alike: whether `advance` can move all copies at once instead, by `tables()`.
    """

    def __init__(
        self, family: Family, copies: Ints, shown: Filter | None, cost: str | None, is_plain: bool
    ) -> None:
        for key in filter(is_capacity, family.ranges if is_plain else ()):
            raise InputError(f"A range of {key} {_NEEDS_FEATURES}")
        self._family = family
        self._copies = copies
        self._shown = shown
        self._cost = cost
        self._is_plain = is_plain
        self._count = count = copies.shape[1]
        physics = Physics(family.base)
        self._base = physics.layout
        self._first = np.array(self._base.first)
        self._seen = self._observations()
        self.layouts = [self._base] * count
        self.contexts = np.tile(family.context(family.base), (count, 1))
        self.sizes = np.tile(self._base.observation_sizes, (count, 1))
        self._shared = packing.pack(physics, cost)
        true = shown and Filter.of(physics, 1)
        self.stacks = tuple(table[None] for table in _own_tables(self._shared, true))
        self.filters: Stacks | None = true and tuple(t[None].repeat(count, axis=0) for t in true)
        self.are_alike = not shown

    def restart(self, options: dict[str, Any], rng: np.random.Generator, chosen: Bools) -> None:
        """Give the chosen copies new lines, or those of the option "line", and start them."""
        numbers = np.flatnonzero(chosen).tolist()
        lines = self._lines(options.pop("line", None), numbers, rng)
        found = dict(zip(numbers, map(Physics, lines), strict=True))
        layout = self._base
        if found and options.get("state") is not None:
            layout = self._checked_start(options["state"], found)
        restart(layout, self._copies, self._shown, options, rng, chosen)
        self._seen = self._observations()
        for copy, physics in found.items():
            self._put(copy, physics)
        self.are_alike = not self.filters and all(len(stack) == 1 for stack in self.stacks[:-2])

    def tables(self) -> tuple[Any, ...]:
        """A `Sampler` with the amounts and the wear of all copies, or else the base's."""
        if self._count > 1 and not self.are_alike:
            return tuple(self._shared)
        numbers, *stacks, amounts, wear = self.stacks
        own = {name: stack[0] for name, stack in zip(_OWN, stacks, strict=False)}
        own |= {"amounts": amounts.ravel(), "amount_stride": amounts.shape[1] * (len(amounts) > 1)}
        own |= {"wear": np.concatenate(wear, 1), "regime_stride": wear.shape[2] * (len(wear) > 1)}
        own |= {"load": np.tile(own["load"], len(wear)), "through": int(numbers[0, 0])}
        return tuple(self._shared._replace(**own))

    def follow(self, actions: Ints, seen: Ints) -> None:
        """Bring what a hidden line shows up to date, after a period with these legal actions."""
        if not (self._shown and self.filters):
            return
        true: Any = Filter(*self.filters)
        ages, readings, unread_for = (part[..., 0].T for part in true.knowledge[1:])
        follow(self._shown, self._first, (self._seen, actions), ages, seen)
        self._shown.ages[:] = ages
        self._shown.readings[:] = readings
        self._shown.unread_for[:] = unread_for
        self._seen[:] = seen

    def true_filter(self, copy: int) -> Any:
        """A copy's live `Filter` of one column, or None."""
        return self.filters and Filter._make(stack[copy] for stack in self.filters)

    def _observations(self) -> Ints:
        return self._base.observe(*self._copies[: len(self._base.shape)])

    def _lines(self, given: Any, copies: list[int], rng: np.random.Generator) -> list[Line]:
        family = self._family
        if given is None:
            return family.sample(len(copies), rng)
        if not isinstance(given, list | tuple):
            lines = [family.member(given)] * len(copies)
        elif len(given) == self._count:
            lines = [family.member(given[copy]) for copy in copies]
        else:
            raise InputError(f"line must be one line, or one for each copy ({self._count}).")
        for line in lines if self._is_plain else ():
            if line.room != family.base.room:
                raise InputError(
                    f"The line '{line.name}' has other capacities, which {_NEEDS_FEATURES}"
                )
        return lines

    def _checked_start(self, state: Any, found: dict[int, Physics]) -> Layout:
        """The base with room for all levels, once each copy's state is one of its own line."""
        layouts = [physics.layout for physics in found.values()]
        base = self._family.base
        most = {
            f"{key}.capacity": max(own.line.buffers[key].capacity for own in layouts)
            for key in base.buffers
        }
        roomy = Layout(resized(base, most) or base)
        states = np.resize(roomy.observe(*roomy.locate_batch(state)), self.sizes.shape)
        for copy, layout in zip(found, layouts, strict=True):
            layout.locate(states[copy])
            if belief_rows(layout) != belief_rows(roomy):
                raise InputError(
                    "The line has other phases of life than the family's base, so it can only "
                    'start with new machines. Leave out the option "state".'
                )
        return roomy

    def _put(self, copy: int, physics: Physics) -> None:
        self.layouts[copy] = layout = physics.layout
        self.contexts[copy] = self._family.context(layout.line)
        self.sizes[copy] = layout.observation_sizes
        true = self._shown and Filter.of(physics, 1)
        if true and self._shown and self.filters:
            true.ages[:, 0] = self._shown.ages[:, copy]
            true.readings[:, 0] = self._shown.readings[:, copy]
            if belief_rows(layout) == belief_rows(self._base):  # Other phases start as new.
                true.beliefs[:, 0] = self._shown.beliefs[:, copy]
            self.filters = self._with(self.filters, copy, true)
        tables = _own_tables(packing.pack(physics, self._cost), true)
        self.stacks = self._with(self.stacks, copy, tables)

    def _with(self, stacks: Stacks, copy: int, tables: Any) -> Stacks:
        """The stacks with a copy's tables. One row serves all while it can, and is not padded."""
        if self._count == 1:
            return tuple(table[None] for table in tables)
        changed = []
        for stack, table in zip(stacks, tables, strict=True):
            if len(stack) > 1 or not np.array_equal(stack[0], table):
                shape = self._count, *map(max, stack.shape[1:], table.shape)
                if stack.shape != shape:
                    stack, smaller = np.zeros(shape, stack.dtype), stack
                    stack[tuple(map(slice, (None, *smaller.shape[1:])))] = smaller
                stack[copy] = 0
                stack[copy][tuple(map(slice, table.shape))] = table
            changed.append(stack)
        return tuple(changed)


def _own_tables(own: Sampler, true: Filter | None) -> Stacks:
    """The first holds `through`, and the lengths that padding would hide."""
    lengths = len(own.charges), own.wear.shape[-1], true.amounts.shape[-1] if true else 0
    return np.array([own.through, *lengths]), *(getattr(own, name) for name in _OWN)


@kernel(inner=True)
def advance_each(
    base: Sampler,
    stacks: Stacks,
    filters: Stacks | None,
    copies: Ints,
    given: tuple[Ints, Floats],
    report: Report,
) -> None:
    """`sampling.advance`, for each copy with its own tables."""
    numbers, periods, room, facts, first_regime, load, charges, amounts, wear = stacks
    actions, draws = given
    counts, money, outcomes = report
    for i in range(len(draws)):
        own = numbers[_row(numbers, i)]
        tables = Sampler(
            crews=base.crews,
            through=own[0],
            backlog=base.backlog,
            periods=periods[_row(periods, i)],
            groups=base.groups,
            pause_bit=base.pause_bit,
            room=room[_row(room, i)],
            bits=base.bits,
            decisions=base.decisions,
            facts=facts[_row(facts, i)],
            conditions=base.conditions,
            place=base.place,
            first_regime=first_regime[_row(first_regime, i)],
            wear=wear[_row(wear, i), :, :, :, : own[2]],
            load=load[_row(load, i)],
            charges=charges[_row(charges, i), : own[1]],
            amounts=amounts[_row(amounts, i)],
            regime_stride=0,
            amount_stride=0,
        )
        draw = draws[i : i + 1]
        assert len(draw) == 1  # For the compiler: see `sampling`.
        copy = copies[:, i:]
        row = counts[:, i:], money[:, i:], outcomes[i:]
        if filters is None:
            sampling.advance(tables, copy, None, actions[i:], draw, row)
        else:
            sampling.advance(tables, copy, _filter(filters, i, own[3]), actions[i:], draw, row)


@kernel(inner=True)
def _row(stack: NDArray[Any], copy: int) -> Any:
    return np.uint32(copy if len(stack) > 1 else 0)


@kernel(inner=True)
def _filter(stacks: Stacks, i: int, amounts: int) -> Filter:
    f = Filter(*stacks)
    known = f.beliefs[i], f.ages[i], f.readings[i], f.unread_for[i], f.since_pm[i]
    model = f.groups[i], f.moves[i], f.move_chances[i], f.restores[i], f.likelihood[i]
    return Filter(*known, f.scratch[i], *model, f.amounts[i, :, :, :amounts])
