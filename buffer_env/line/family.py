"""Lines that differ from a base in some keys, each of which is uniform over its range."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Floats
from buffer_env.caching import cached_property
from buffer_env.errors import InputError, suggest, whole_number
from buffer_env.line.keys import check_distinct, is_capacity, standard_key, value_at, values_of
from buffer_env.line.parameters import Line
from buffer_env.line.reading import NAMED_FAMILIES, LineLike, load_line
from buffer_env.line.shapes import differences
from buffer_env.line.spelling import plain
from buffer_env.line.units import read_duration

Ranges = Mapping[str, Sequence[Any]]

_CANDIDATES = 100  # For each test line beyond the ranges.


class Family:
    """The lines that are `base` but for the keys of `ranges`, each uniform from low to high.

    A key is dotted, as in `load_line`, and holds a number or a time. Rates and capacities take
    whole numbers of the base's lots. No key but a buffer's capacity may change the spaces.

    Args:
        beyond: wider ranges for some of the keys, in which `test_lines_beyond` lie.
        tests: how many test lines of each kind there are.

    >>> family = Family("paper", {"revenue_per_item": (100, 300)})
    >>> family.context("paper").tolist(), family.centre.revenue_per_item
    ([0.25], 200.0)
    """

    def __init__(
        self,
        base: LineLike,
        ranges: Ranges,
        *,
        beyond: Ranges | None = None,
        tests: int = 32,
        name: str | None = None,
    ) -> None:
        self.base = load_line(base)
        self.name = name or f"family of {self.base.name}"
        self.ranges = _pairs(ranges)
        self.beyond = _pairs(beyond) if beyond else {}
        self.tests = whole_number("tests", tests, 1, 10_000)
        check_distinct(self.base, self.ranges)
        for key in self.beyond.keys() - self.ranges.keys():
            raise InputError(f"beyond: {key} has no range. {suggest(key, self.ranges)}")
        for key in self.ranges:
            _number(key, value_at(self.base, key))
        self._keys = [standard_key(self.base, key) for key in self.ranges]
        self._times = [isinstance(value_at(self.base, key), str) for key in self._keys]
        self._in_lots = np.isin(self._keys, list(self.base.amounts))
        self._ends = self._checked_ends(self.ranges)
        self._wider = self._checked_ends(self.ranges | self.beyond) if beyond else self._ends

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> list[Line]:
        """Lines that are drawn independently."""
        shape = whole_number("count", count, 0), len(self.ranges)
        if not isinstance(seed, np.random.Generator | None):
            seed = whole_number("seed", seed, 0)
        shares = np.random.default_rng(seed).random(shape)
        return list(map(self._line, self._spread(shares, self._ends)))

    def context(self, line: LineLike) -> NDArray[np.float32]:
        """The line's values of the keys, in their order, scaled so that each range is 0 to 1."""
        low, high = self._ends
        return np.asarray((self._numbers(self.member(line)) - low) / (high - low), np.float32)

    def member(self, line: LineLike) -> Line:
        """The line, refused unless it has the base's spaces, but for its buffers' capacities."""
        line = load_line(line)
        if found := self._differences(line):
            raise InputError(
                f"The line '{line.name}' has other spaces than the family: it has {found}. Use a "
                "line that differs from the base only in prices, chances, rates and capacities."
            )
        return line

    @cached_property
    def centre(self) -> Line:
        """The line in the middle of every range."""
        return self._line(self._spread(np.array(0.5), self._ends))

    @cached_property
    def test_lines(self) -> tuple[Line, ...]:
        """Fixed lines, spread evenly over the ranges by Halton's sequence."""
        return tuple(map(self._line, self._halton(self.tests, self._ends)))

    @cached_property
    def test_lines_beyond(self) -> tuple[Line, ...]:
        """The first such lines of the wider ranges that leave some key's own range."""
        low, high = self._ends
        numbers = self._halton(_CANDIDATES * self.tests, self._wider)
        outside = numbers[((numbers < low) | (numbers > high)).any(axis=1)]
        if self.beyond and len(outside) < self.tests:
            raise InputError(
                f"beyond: under {1 / _CANDIDATES:.0%} of its lines leave the family's ranges, "
                f"which is too few for {self.tests} test lines. Make it wider than those ranges."
            )
        return tuple(map(self._line, outside[: self.tests]))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, which `load_family` reads."""
        base = {"format_version": self.base.format_version} | self.base.to_dict()
        own = {"ranges": self.ranges, "beyond": self.beyond, "tests": self.tests, "name": self.name}
        return {"family": {"base": base} | plain(own)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"Family({self.base.name!r}, {self.ranges})"

    @property
    def _identity(self) -> tuple[object, ...]:
        return self.base, *self._keys, *self._ends.flat, *self._wider.flat, self.tests

    def _differences(self, line: Line) -> str:
        """The hours count too, since masks and features tell them."""
        hours: Any = line.timetable, self.base.timetable
        same_hours = all(map(np.array_equal, *hours))
        return differences(line, self.base, but_capacities=True) or "other hours" * (not same_hours)

    def _checked_ends(self, ranges: Ranges) -> Floats:
        """The lows and the highs (2, keys), once a line can have any end with any other."""
        pairs = list(ranges.values())

        def corner(is_high: Any) -> Line:
            values = [pair[int(high)] for pair, high in zip(pairs, is_high, strict=True)]
            try:
                line = self._changed(values)
            except InputError as error:
                raise InputError(f"A range leaves its key's bounds: {error}") from None
            if found := self._differences(line):
                raise InputError(
                    f"A range would change the spaces, with {found}. Vary only prices, chances, "
                    "times, rates and the capacities of buffers."
                )
            return line

        ends = np.array([self._numbers(corner([high] * len(pairs))) for high in (False, True)])
        alone = np.eye(len(pairs), dtype=bool)
        for is_high in [*alone, *~alone] if len(pairs) > 1 else []:
            corner(is_high)
        ends = np.where(self._in_lots, np.rint(ends / self.base.lot) * self.base.lot, ends)
        for key in np.array(list(ranges))[ends[0] >= ends[1]]:
            raise InputError(f"{key}: a range goes from low to high, and {ranges[key]} does not.")
        return ends

    def _spread(self, shares: Floats, ends: Floats) -> Floats:
        """The keys' numbers (..., keys) at shares of their ranges, from 0 up to 1."""
        low, high = ends
        lot = self.base.lot
        lots = np.floor(shares * (np.rint((high - low) / lot) + 1))
        return np.asarray(np.where(self._in_lots, low + lots * lot, low + shares * (high - low)))

    def _halton(self, count: int, ends: Floats) -> Floats:
        from scipy.stats.qmc import Halton  # SciPy is slow to import.

        shares = Halton(len(self.ranges), scramble=False).random(1 + count)
        return self._spread(shares[1:], ends)  # The first is a corner.

    def _line(self, numbers: Floats) -> Line:
        triples = zip(self._keys, self._times, numbers.tolist(), strict=True)
        return self._changed(
            [
                timedelta(seconds=n) if is_time else round(n) if is_capacity(key) else n
                for key, is_time, n in triples
            ]
        )

    def _changed(self, values: Sequence[Any]) -> Line:
        same_lot = {"lot_size": self.base.lot} if self.base.lot != 1 or self.base.lot_size else {}
        return load_line(self.base, dict(zip(self.ranges, values, strict=True)) | same_lot)

    def _numbers(self, line: Line) -> Floats:
        values = values_of(line)
        for key, is_time in zip(self._keys, self._times, strict=True):
            if key not in values or isinstance(values[key], str) != is_time:
                raise InputError(
                    f"Give {key} as a {'time' if is_time else 'number'}, as the base does."
                )
        return np.array([_number(key, values[key]) for key in self._keys])


FamilyLike = Family | str | Mapping[str, Any]


def load_family(source: FamilyLike) -> Family:
    """A family from its name, from what its `to_dict` gave, or as it is."""
    if not (family := _as_family(source)):
        raise InputError(
            f"{source!r:.60} is not a family. Give a Family(base, ranges), or the name of one: "
            f"{', '.join(NAMED_FAMILIES)}."
        )
    return family


def load_line_or_family(source: LineLike | Family) -> Line | Family:
    """For whatever takes a family in place of a line."""
    return _as_family(source) or load_line(source)  # type: ignore[arg-type]


def base_of(source: Line | Family) -> Line:
    """The line itself, or the family's base."""
    return source.base if isinstance(source, Family) else source


def _as_family(source: object) -> Family | None:
    if isinstance(source, str) and source in NAMED_FAMILIES:
        return Family(**NAMED_FAMILIES[source], name=source)
    if isinstance(source, Mapping) and source.keys() == {"family"}:
        return Family(**source["family"])
    return source if isinstance(source, Family) else None


def _pairs(ranges: Ranges) -> dict[str, tuple[Any, ...]]:
    given = plain(ranges)
    pairs = given.values() if isinstance(given, dict) else []
    if not pairs or not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise InputError(
            'Give each key its low and its high end, as in {"revenue_per_item": (100, 250)}, not '
            f"{ranges!r:.80}."
        )
    return {key: tuple(pair) for key, pair in given.items()}


def _number(key: str, value: Any) -> float:
    """A key's value, which for a time is in seconds."""
    if isinstance(value, list) and len(value) == 1:  # The one operating cost of a Weibull life.
        value = value[0]
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    try:
        return read_duration(value).total_seconds()
    except InputError:
        raise InputError(
            f"{key} is {value!r:.60}, so it has no range. Vary a key that holds a number or a time."
        ) from None
