"""Operations on *vectors* of eight neighbouring numbers, in a flat array called `memory`.

Numba vectorises only a loop over an array, and keeps no such array in registers. So each operation
is given twice: in Python, which defines it and runs with NUMBA_DISABLE_JIT=1, and in LLVM's own
vector instructions, which kernels get. Positions count numbers, and nothing checks them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from buffer_env.arrays import Floats, Ints

LANES = 8
QUAD = 4  # A row's entries come in fours, so that its loop unrolls.
BLOCK = 3  # Vectors that share the loading of a row. More are no quicker.


def combine(
    memory: Floats, target: Ints, chance: Floats, first: int, last: int, source: int, result: int
) -> None:
    """vector(result) = the sum over entries first:last of chance * vector(source + target)."""
    vectors = memory[source + target[first:last, None].astype(int) + np.arange(LANES)]
    memory[result : result + LANES] = chance[first:last] @ vectors


def combine_block(
    memory: Floats,
    target: Ints,
    chance: Floats,
    first: int,
    last: int,
    source: int,
    result: int,
    source_stride: int,
    result_stride: int,
) -> None:
    """`combine` for BLOCK sources and their results, which lie a stride apart."""
    for i in range(BLOCK):
        ends = source + i * source_stride, result + i * result_stride
        combine(memory, target, chance, first, last, *ends)


def spread(
    memory: Floats, target: Ints, chance: Floats, first: int, last: int, source: int, result: int
) -> None:
    """The transpose of `combine`: each vector(source + target) += chance * vector(result)."""
    positions = source + target[first:last, None].astype(int) + np.arange(LANES)
    np.add.at(memory, positions, chance[first:last, None] * memory[result : result + LANES])


def transpose(memory: Floats, position: int) -> None:
    """Transpose the square of eight vectors that begins here."""
    square = memory[position : position + LANES**2].reshape(LANES, LANES)
    square[:] = square.T.copy()


_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(64)
_FUSED = ("contract",)  # A product and a sum may be one instruction.


def _compiles(function: Callable[..., None]) -> Callable[[Callable[..., None]], None]:
    """Register what emits a function's code, from its arrays' addresses and its integers."""

    def register(emit: Callable[..., None]) -> None:
        @functools.wraps(function)  # Numba reads its signature.
        def typer(*arguments: Any) -> Any:
            return types.none

        def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
            arguments = [
                cgutils.create_struct_proxy(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else context.cast(builder, value, kind, types.int64)
                for kind, value in zip(signature.args, values, strict=True)
            ]
            emit(builder, *arguments)
            return context.get_dummy_value()

        type_callable(function)(lambda context: typer)
        lower_builtin(function, types.VarArg(types.Any))(lower)

    return register


def _address(builder: Any, memory: Any, position: Any, kind: Any = _VECTOR) -> Any:
    return builder.bitcast(builder.gep(memory, [position]), kind.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.VectorType(ir.IntType(32), len(order))(order)
    return builder.shuffle_vector(vector, vector, mask)


def _quad(builder: Any, target: Any, chance: Any, first: Any) -> list[Any]:
    """For four entries: the target, and the chance in every lane."""
    entries = []
    for i in range(QUAD):
        entry = builder.add(first, _INDEX(i))
        position = builder.zext(builder.load(builder.gep(target, [entry])), _INDEX)
        number = builder.load(builder.gep(chance, [entry]))
        in_one_lane = builder.insert_element(_VECTOR(None), number, _INDEX(0))
        entries.append((position, _shuffled(builder, in_one_lane, [0] * LANES)))
    return entries


def _product(builder: Any, source: Any, position: Any, weight: Any) -> Any:
    vector = builder.load(_address(builder, source, position), align=8)
    return builder.fmul(weight, vector, flags=_FUSED)


@_compiles(combine)
def _emit_combine(builder: Any, *arguments: Any) -> None:
    memory, target, chance, first, last, source, result = arguments
    source = builder.gep(memory, [source])
    total = cgutils.alloca_once_value(builder, _VECTOR(None))
    with cgutils.for_range_slice(builder, first, last, _INDEX(QUAD)) as (entry, _):
        terms = [_product(builder, source, *each) for each in _quad(builder, target, chance, entry)]
        subtotal = terms[0]  # Apart from the total, so that one quad need not wait for the last.
        for term in terms[1:]:
            subtotal = builder.fadd(subtotal, term, flags=_FUSED)
        builder.store(builder.fadd(builder.load(total), subtotal), total)
    builder.store(builder.load(total), _address(builder, memory, result), align=8)


@_compiles(combine_block)
def _emit_combine_block(builder: Any, *arguments: Any) -> None:
    memory, target, chance, first, last, source, result, source_stride, result_stride = arguments
    sources = [builder.gep(memory, [source])]
    while len(sources) < BLOCK:
        sources.append(builder.gep(sources[-1], [source_stride]))
    totals = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in sources]
    with cgutils.for_range_slice(builder, first, last, _INDEX(QUAD)) as (entry, _):
        for position, weight in _quad(builder, target, chance, entry):
            for source, total in zip(sources, totals, strict=True):
                term = _product(builder, source, position, weight)
                builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
    for total in totals:
        builder.store(builder.load(total), _address(builder, memory, result), align=8)
        result = builder.add(result, result_stride)


@_compiles(spread)
def _emit_spread(builder: Any, *arguments: Any) -> None:
    memory, target, chance, first, last, source, result = arguments
    source = builder.gep(memory, [source])
    vector = builder.load(_address(builder, memory, result), align=8)
    with cgutils.for_range_slice(builder, first, last, _INDEX(QUAD)) as (entry, _):
        for position, weight in _quad(builder, target, chance, entry):
            address = _address(builder, source, position)
            term = builder.fmul(weight, vector, flags=_FUSED)
            total = builder.fadd(builder.load(address, align=8), term, flags=_FUSED)
            builder.store(total, address, align=8)


@_compiles(transpose)
def _emit_transpose(builder: Any, memory: Any, position: Any) -> None:
    address = _address(builder, memory, position, ir.VectorType(ir.DoubleType(), LANES**2))
    order = np.arange(LANES**2).reshape(LANES, LANES).T.ravel().tolist()
    builder.store(_shuffled(builder, builder.load(address, align=8), order), address, align=8)
