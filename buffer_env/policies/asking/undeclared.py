"""A function that came without a declaration.

Trying shows whether it takes one observation or a batch, and the shape of its output shows whether
that is bits, values or an action. Where that leaves a doubt, it is refused or warned of, with the
declaration that would settle it.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Ints
from buffer_env.errors import InputError, warn
from buffer_env.policies.asking.batches import rows_of, stacked
from buffer_env.policies.asking.calls import FirstThatWorks, Function, is_module, kept, ways_to_call
from buffer_env.policies.asking.members import Member
from buffer_env.policies.asking.outputs import ACTION, BIT_VALUES, BITS, VALUES, Reader
from buffer_env.policies.asking.seats import WholeLine
from buffer_env.policies.asking.views import View
from buffer_env.policies.asking_twice import Ask
from buffer_env.policies.copies import Copies

_MANY = 0.02  # The share of states in which a mask would change the decision.
_LEAST_WATCHED, _MOST_WATCHED = 50, 2000  # Observations.
_BOTH_WAYS = 101  # States.


class Undeclared(Member):
    """It may have memory, so it follows one run at a time. An agent of a team gives an action."""

    side_by_side = False

    def __init__(self, function: Any, name: str, view: View) -> None:
        self.reader = Reader(view.seat, ACTION, name)
        self._function = function
        self._view = view
        self._is_central = isinstance(view.seat, WholeLine)
        self._bits = Reader(view.seat, BITS, name)
        self._values = Reader(view.seat, VALUES, name)
        self._watched = self._unmasked = 0
        self._warned: set[str] = set()

    def start(self) -> Ask:
        call = self._new_call()
        return lambda copies: call(self._view.seen(copies), copies)

    def choices(self, states: Ints) -> Ints:
        call = self._new_call()
        view = self._view

        def ask(copies: Copies) -> Any:
            return call(view.seen(copies), copies)

        ask(Copies.in_states(view.seat.layout, states[:_BOTH_WAYS]))
        way: Any = call.ways[0]
        batched = way.func == self._in_a_batch
        actions = self.steady(ask, states, batched)
        if self._is_central and not batched:
            self._check_one_reading(way.args[0], states, actions)
        return actions

    def _new_call(self) -> FirstThatWorks:
        forms = [self._one_by_one, self._in_a_batch] if self._is_central else [self._one_by_one]
        if is_module(self._function):
            forms.reverse()
        calls = ways_to_call(self._function)
        ways: list[Function] = [functools.partial(form, call) for form in forms for call in calls]
        return FirstThatWorks(self._function, ways)

    def _in_a_batch(self, call: Function, seen: Any, copies: Copies) -> Ints:
        return self._read(np.asarray(kept(call(stacked(seen)))), copies)

    def _one_by_one(self, call: Function, seen: Any, copies: Copies) -> Ints:
        rows = rows_of(seen)
        outputs = [kept(call(row)) for row in rows]
        # Shown one observation, a function of batches may give an action for each of its entries.
        entries = (len(rows[0]),) if np.ndim(rows[0]) else None
        try:
            together = np.array(outputs)
        except ValueError:  # Its outputs differ in shape.
            alone = (Copies(copies.layout, column[:, None]) for column in copies.coordinates.T)
            pairs = zip(outputs, alone, strict=True)
            return np.hstack([self._read(np.array([one]), copy, entries) for one, copy in pairs])
        return self._read(together, copies, entries)

    def _read(self, outputs: NDArray[Any], copies: Copies, entries: Any = None) -> Ints:
        count = copies.coordinates.shape[1]
        view = self._view
        reader = self._reader_of(outputs, count, entries)
        if view.has_mask:
            reader.check_takes_mask()
        masks = view.masks(copies, per_bit=False) if view.has_mask else None
        actions = reader.read(outputs, count, masks)
        if reader is self._values:
            self._check_values(outputs.reshape(count, -1), copies, actions)
        return actions

    def _reader_of(self, outputs: NDArray[Any], count: int, entries: Any) -> Reader:
        seat = self._view.seat
        if self._is_central and self._bits.fits(outputs, count):
            doubtful = seat.bits > 1 and outputs.shape[1:] == entries and outputs.itemsize > 1
            if not doubtful and np.isin(outputs, (0, 1)).all():
                return self._bits
        if self._is_central and self._values.fits(outputs, count) and outputs.dtype != bool:
            return self._values
        if self.reader.fits(outputs, count):
            return self.reader
        readers = [self.reader, self._values, self._bits] if self._is_central else [self.reader]
        first = outputs[0] if outputs.shape[:1] == (count,) else outputs
        is_pairs = Reader(seat, BIT_VALUES, "").fits(outputs, count)
        raise InputError(
            f"The policy {self.reader.name} returned {np.asarray(first).tolist()!r:.60}. For each "
            f"observation it must give {', or '.join(reader.wanted() for reader in readers)}. "
            f"Declare anything else, as in {self._declaration(BIT_VALUES if is_pairs else VALUES)}."
        )

    def _check_values(self, values: NDArray[Any], copies: Copies, actions: Ints) -> None:
        seat = self._view.seat
        name = self.reader.name
        sum_to_one = values.min(axis=1) >= 0
        sum_to_one &= np.abs(values.sum(axis=1) - 1) <= 4e-3  # As near as 16 bits come.
        if sum_to_one.all() and values.max(axis=1).min() < 1:
            raise InputError(
                f"The policy {name} returns probabilities. To draw from them, pass "
                f"{self._declaration('probabilities')}, or an array (states, actions). To take the "
                f"likeliest action, pass {self._declaration(VALUES)}."
            )
        if seat.actions == 2 * seat.bits == 4:
            self._warn_once(
                f"The policy {name} gives 4 numbers, which are read as the values of the 4 flat "
                f"actions. To say so, pass {self._declaration(VALUES)}. If they are two for each "
                f"bit, this score is wrong: pass {self._declaration(BIT_VALUES)}."
            )
        if not self._view.has_mask and self._watched < _MOST_WATCHED:
            self._watch_for_a_lost_mask(values, copies, actions)

    def _watch_for_a_lost_mask(self, values: NDArray[Any], copies: Copies, actions: Ints) -> None:
        """An illegal action that means the same as the best legal one is harmless."""
        layout = copies.layout
        states = copies.group_states
        masked = self._values.read(values, len(values), self._view.seat.masks(copies))
        applied = [layout.legal_action(states, layout.to_bits(each)) for each in (actions, masked)]
        self._unmasked += int(np.count_nonzero(applied[0] != applied[1]))
        self._watched += len(actions)
        if self._watched >= _LEAST_WATCHED and self._unmasked > _MANY * self._watched:
            self._warn_once(
                f"The policy {self.reader.name} chooses illegal actions in many states, where a "
                "mask would change its decision. If it was trained with the environment's mask, "
                'this score is too low: pass mask="legal", or mask= a function that gives its '
                f"own. If it had none, say so with {self._declaration(VALUES)}."
            )

    def _check_one_reading(self, call: Function, states: Ints, actions: Ints) -> None:
        """Refuse a function that answers both for one observation and a batch, but not alike."""
        some = np.random.default_rng(0).integers(len(states), size=_BOTH_WAYS)
        copies = Copies.in_states(self._view.seat.layout, states[some])
        try:
            together = self._in_a_batch(call, self._view.seen(copies), copies)
        except Exception:  # It takes no batches.
            return
        if np.count_nonzero(together != actions[some]) > 1:
            raise InputError(
                f"The policy {self.reader.name} gives other actions for a batch than for its "
                "observations one by one. Say which it takes, with buffer_env.as_policy(line, f, "
                "returns=..., batched=True) or batched=False."
            )

    def _declaration(self, kind: str) -> str:
        what = "f" if self._is_central else "team"
        batched = ", batched=True" * is_module(self._function)
        return f'buffer_env.as_policy(line, {what}, returns="{kind}"{batched})'

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)
