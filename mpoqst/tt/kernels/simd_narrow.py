"""The operations of `simd` on rows of four entries that each meet a matrix of their own."""

import itertools
import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mpoqst.tt.kernels.emitter import Rows, signature_of

_BOTH_ORDERS = [0, 1, 2, 3, 1, 0, 3, 2]


def _lanes(rows: Rows) -> int:
    """A matrix has four parts of four entries. Where a register holds two of them, they are taken together."""
    return min(rows.register_lanes, 8)


def _for_each_row(rows: Rows, step: Callable[[Any], None]) -> None:
    """In tiles, since a step is so short that counting would be much of it."""

    def tile(numbers: list[Any]) -> None:
        for j in numbers:
            step(j)

    rows.in_tiles(rows.numbers[0], tile)


def _halves(rows: Rows, row: Any) -> list[Any]:
    """(x0, x1, x0, x1, ...) and (x2, x3, x2, x3, ...), which loads alone can make."""
    return [rows.shuffle(pair := rows.load(rows.at(row, k), 2), pair, [0, 1] * (_lanes(rows) // 2)) for k in (0, 2)]


def _parts(rows: Rows, table: Any, word: Any) -> list[Any]:
    matrix = rows.at(table, word, 16)
    return [rows.at(matrix, k) for k in range(0, 16, _lanes(rows))]


def _product(rows: Rows, halves: list[Any], parts: list[Any]) -> Any:
    """A row times a matrix."""
    low, high = halves
    if len(parts) == 2:
        both = rows.add_product(rows.builder.fmul(low, parts[0]), high, parts[1])
        return rows.builder.fadd(*(rows.shuffle(both, both, places) for places in ([0, 1, 2, 3], [5, 4, 7, 6])))
    a, b, c, d = parts
    crossed = rows.add_product(rows.builder.fmul(low, b), high, d)
    return rows.add_product(rows.add_product(rows.shuffle(crossed, crossed, [1, 0, 3, 2]), low, a), high, c)


def _transposed_product(rows: Rows, orders: list[Any], parts: list[Any]) -> Any:
    """A matrix times a column, given in its straight and its crossed order."""
    builder = rows.builder
    if len(parts) == 2:
        low, high = (builder.fmul(orders[0], part) for part in parts)
        both = builder.fadd(*(rows.shuffle(low, high, [k + i for i in (0, 1, 8, 9, 4, 5, 12, 13)]) for k in (0, 2)))
        return builder.fadd(*(rows.shuffle(both, both, range(k, k + 4)) for k in (0, 4)))
    low, high = (rows.add_product(builder.fmul(orders[0], x), orders[1], y) for x, y in (parts[:2], parts[2:]))
    return builder.fadd(*(rows.shuffle(low, high, places) for places in ([0, 1, 6, 7], [2, 3, 4, 5])))


@intrinsic
def multiply_each(
    _: Any, arena: Any, out: Any, source: Any, table: Any, at: Any, words: Any, first: Any, count: Any
) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=2)
        out, source, table, words = rows.pointers

        def step(j: Any) -> None:
            parts = [rows.load(part, _lanes(rows)) for part in _parts(rows, table, rows.index(words, j))]
            rows.store(_product(rows, _halves(rows, rows.at(source, j, 4)), parts), rows.at(out, j, 4))

        _for_each_row(rows, step)

    return signature_of(types.void, arena, out, source, table, at, words, first, count), emit


@intrinsic
def pull_back_each(
    _: Any,
    arena: Any,
    on_rows: Any,
    source: Any,
    table: Any,
    at: Any,
    on_table: Any,
    on_at: Any,
    words: Any,
    first: Any,
    count: Any,
) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=2)
        on_rows, source, table, on_table, words = rows.pointers

        def step(j: Any) -> None:
            word, halves = rows.index(words, j), _halves(rows, rows.at(source, j, 4))
            column, lanes = rows.load(rows.at(on_rows, j, 4), 4), _lanes(rows)
            orders = [rows.shuffle(column, column, _BOTH_ORDERS[k : k + lanes]) for k in range(0, 8, lanes)]
            parts = [rows.load(part, lanes) for part in _parts(rows, table, word)]
            rows.store(_transposed_product(rows, orders, parts), rows.at(on_rows, j, 4))
            for part, factors in zip(_parts(rows, on_table, word), itertools.product(halves, orders)):
                rows.store(rows.add_product(rows.load(part, lanes), *factors), part)

        _for_each_row(rows, step)

    return signature_of(types.void, arena, on_rows, source, table, at, on_table, on_at, words, first, count), emit


@intrinsic
def rescale_each(_: Any, arena: Any, source: Any, factors: Any, log_scales: Any, at: Any, count: Any) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=2)
        (source, factors, log_scales), builder, double = rows.pointers, rows.builder, ir.DoubleType()
        whole, n_digits, bias = ir.IntType(rows.bits), *{32: (23, 127), 64: (52, 1023)}[rows.bits]

        def step(j: Any) -> None:
            row = rows.load(rows.at(source, j, 4), 4)
            largest = builder.bitcast(rows.largest_modulus(row), whole)
            exponent = builder.lshr(largest, whole(n_digits))
            is_normal = builder.icmp_unsigned("<", builder.sub(exponent, whole(1)), whole(2 * bias - 1))
            power = builder.select(is_normal, builder.sub(whole(bias), exponent), whole(0))
            factor = builder.bitcast(builder.shl(builder.add(power, whole(bias)), whole(n_digits)), rows.real)
            rows.store(builder.fmul(row, rows.splat(factor, 4)), rows.at(source, j, 4))
            builder.store(factor, rows.at(factors, j))
            place = rows.at(log_scales, j)
            builder.store(
                rows.add_product(builder.load(place), builder.sitofp(power, double), double(-math.log(2))), place
            )

        rows.loop(0, rows.numbers[0], 1, step)

    return signature_of(types.void, arena, source, factors, log_scales, at, count), emit
