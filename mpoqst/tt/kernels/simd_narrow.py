"""The operations of `simd` on rows of four entries that each meet a matrix of their own."""

import itertools
import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mpoqst.tt.kernels.emitter import Rows, signature_of


def _halves(rows: Rows, row: Any) -> list[Any]:
    """(x0, x1, x0, x1) and (x2, x3, x2, x3), which loads alone can make."""
    return [rows.shuffle(pair := rows.load(rows.at(row, k), 2), pair, [0, 1, 0, 1]) for k in (0, 2)]


def _parts(rows: Rows, table: Any, word: Any) -> list[Any]:
    matrix = rows.at(table, word, 16)
    return [rows.at(matrix, 4 * k) for k in range(4)]


@intrinsic
def multiply_each(
    _: Any, arena: Any, out: Any, source: Any, table: Any, at: Any, words: Any, first: Any, count: Any
) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=2)
        out, source, table, words = rows.pointers

        def step(j: Any) -> None:
            low, high = _halves(rows, rows.at(source, j, 4))
            a, b, c, d = (rows.load(part, 4) for part in _parts(rows, table, rows.index(words, j)))
            crossed = rows.add_product(rows.builder.fmul(low, b), high, d)
            total = rows.add_product(rows.shuffle(crossed, crossed, [1, 0, 3, 2]), low, a)
            rows.store(rows.add_product(total, high, c), rows.at(out, j, 4))

        rows.loop_in_tiles(rows.numbers[0], step)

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
            straight = rows.load(rows.at(on_rows, j, 4), 4)
            crossed = rows.shuffle(straight, straight, [1, 0, 3, 2])
            a, b, c, d = (rows.load(part, 4) for part in _parts(rows, table, word))
            low, high = (rows.add_product(rows.builder.fmul(straight, x), crossed, y) for x, y in ((a, b), (c, d)))
            terms = (rows.shuffle(low, high, places) for places in ([0, 1, 6, 7], [2, 3, 4, 5]))
            rows.store(rows.builder.fadd(*terms), rows.at(on_rows, j, 4))
            for part, factors in zip(_parts(rows, on_table, word), itertools.product(halves, (straight, crossed))):
                rows.store(rows.add_product(rows.load(part, 4), *factors), part)

        rows.loop_in_tiles(rows.numbers[0], step)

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
