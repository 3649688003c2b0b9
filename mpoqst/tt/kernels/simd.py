"""Vector instructions for the kernels, written as LLVM so that whole rows stay in registers.

Operands are flat arrays of float32 or float64, and offsets into them. `portable` holds the same operations as
plain loops, and says what each one does. LLVM splits a vector over whatever registers the processor has.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpoqst.tt.kernels.emitter import INDEX, TILE, Rows, Run, signature_of
from mpoqst.tt.kernels.simd_blocks import add_row_products as add_row_products
from mpoqst.tt.kernels.simd_blocks import combine_rows as combine_rows
from mpoqst.tt.kernels.simd_blocks import multiply_rows as multiply_rows
from mpoqst.tt.kernels.simd_narrow import multiply_each as multiply_each
from mpoqst.tt.kernels.simd_narrow import pull_back_each as pull_back_each
from mpoqst.tt.kernels.simd_narrow import rescale_each as rescale_each


def _for_each_run(rows: Rows, picks: Any, emit: Callable[[Run], None]) -> None:
    def columns(depth: Any, width: Any, lanes: int) -> None:
        rows.loop(0, width, lanes, lambda column: emit(Run(rows, picks, depth, width, lanes, column)))

    # The sums of a tile then take 8 registers. More would spill, and fewer would wait for each other.
    for sizes in rows.by_width(rows.numbers[1], rows.numbers[2], 2 * rows.register_lanes):
        columns(*sizes)


@intrinsic
def multiply_run(
    _: Any,
    arena: Any,
    out: Any,
    kept: Any,
    source: Any,
    matrix: Any,
    picks: Any,
    first: Any,
    count: Any,
    depth: Any,
    width: Any,
    bypasses_cache: Any,
) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=4)
        out, kept, source, matrix, picks = rows.pointers

        def columns(run: Run) -> None:
            multiply, zero = run.multiplier(matrix), ir.VectorType(rows.real, run.lanes)(None)

            def tile(numbers: list[Any]) -> None:
                inputs = [run.picked(source, j) for j in numbers]
                with rows.builder.if_else(rows.numbers[3]) as (bypassing, caching):
                    with bypassing:
                        for j, row in zip(numbers, inputs):
                            rows.store_past_cache(run.load(row, 0), run.place(kept, j))
                    with caching:
                        run.stream(kept, numbers)
                        for j, row in zip(numbers, inputs):
                            rows.store(run.load(row, 0), run.place(kept, j))
                for j, product in zip(numbers, multiply([zero] * len(numbers), inputs)):
                    rows.store(product, run.place(out, j))

            run.in_tiles(tile)

        _for_each_run(rows, picks, columns)

    kinds = arena, out, kept, source, matrix, picks, first, count, depth, width, bypasses_cache
    return signature_of(types.void, *kinds), emit


@intrinsic
def pull_back_run(
    _: Any,
    arena: Any,
    on_out: Any,
    kept: Any,
    on_source: Any,
    transposed: Any,
    on_matrix: Any,
    picks: Any,
    first: Any,
    count: Any,
    depth: Any,
    width: Any,
    adds: Any,
) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=5)
        on_out, kept, on_source, transposed, on_matrix, picks = rows.pointers

        def columns(run: Run) -> None:
            multiply, zero = run.multiplier(transposed), ir.VectorType(rows.real, run.lanes)(None)
            n_lines = run.depth if run.is_held else TILE

            def to_parents(numbers: list[Any]) -> None:
                targets = [rows.at(run.picked(on_source, j), run.column) for j in numbers]
                totals = multiply([zero] * len(numbers), [rows.at(on_out, j, run.width) for j in numbers])
                run.stream(kept, numbers)
                with rows.builder.if_else(rows.numbers[3]) as (adding, replacing):
                    with adding:
                        for total, target in zip(totals, targets):
                            rows.store(rows.builder.fadd(total, rows.load(target, run.lanes)), target)
                    with replacing:
                        for total, target in zip(totals, targets):
                            rows.store(total, target)

            def to_matrix(i: Any) -> None:
                lines = [rows.builder.add(i, INDEX(t)) for t in range(n_lines)]

                def step(j: Any, *sums: Any) -> list[Any]:
                    parent, row = rows.at(kept, j, run.width), run.load(on_out, j)
                    sums = tuple(rows.add_multiple(total, rows.at(parent, k), row) for k, total in zip(lines, sums))
                    if run.is_tiny:
                        to_parents([j])
                    return list(sums)

                for k, total in zip(lines, rows.loop(0, run.count, 1, step, [run.load(on_matrix, k) for k in lines])):
                    rows.store(total, run.place(on_matrix, k))

            if not run.is_tiny:
                run.in_tiles(to_parents)
            rows.loop(0, run.depth, n_lines, to_matrix)

        _for_each_run(rows, picks, columns)

    kinds = arena, on_out, kept, on_source, transposed, on_matrix, picks, first, count, depth, width, adds
    return signature_of(types.void, *kinds), emit


@intrinsic
def transpose(_: Any, out: Any, at_out: Any, matrix: Any, at: Any, depth: Any, width: Any) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call)
        (out, matrix), (depth, width) = rows.pointers, rows.numbers

        def block(i: Any, j: Any) -> None:
            source, target = rows.at(rows.at(matrix, i, width), j), rows.at(rows.at(out, j, width), i)
            a, b, c, d = (rows.load(rows.at(source, t, width), 4) for t in range(4))
            upper, lower = rows.shuffle(a, b, range(8)), rows.shuffle(c, d, range(8))
            for t in range(4):
                rows.store(rows.shuffle(upper, lower, range(t, 16, 4)), rows.at(target, t, width))

        rows.loop(0, depth, 4, lambda i: rows.loop(0, depth, 4, lambda j: block(i, j)))

    return signature_of(types.void, out, at_out, matrix, at, depth, width), emit


def _for_each_pair(rows: Rows, arrays: list[list[Any]], body: Callable[..., None]) -> None:
    """Call body(m, the picked rows of these arrays on the left and on the right, width, lanes) for each pair."""
    (count, any_width), all_picks = rows.numbers[:2], rows.pointers[-2:]

    def pair(m: Any, width: Any, lanes: int) -> None:
        runs = [Run(rows, picks, width, width, lanes, 0) for picks in all_picks]
        body(m, *(run.picked(array, m) for run, side in zip(runs, arrays) for array in side), width, lanes)

    for _, width, lanes in rows.by_width(None, any_width):
        rows.loop(0, count, 1, functools.partial(pair, width=width, lanes=lanes))


def _inner(rows: Rows, a: Any, b: Any, width: Any, lanes: int, is_turned: bool) -> Any:
    def step(i: Any, total: Any) -> list[Any]:
        x, y = (rows.builder.fpext(rows.load(rows.at(row, i), lanes), total.type) for row in (a, b))
        return [rows.add_product(total, x, rows.turned(y) if is_turned else y)]

    return rows.summed(rows.loop(0, width, lanes, step, [ir.VectorType(ir.DoubleType(), lanes)(None)])[0])


@intrinsic(prefer_literal=True)
def pair_products(
    _: Any, left: Any, right: Any, out: Any, left_picks: Any, right_picks: Any, count: Any, width: Any, is_turned: Any
) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=0)
        left, right, out = rows.pointers[:3]

        def body(m: Any, a: Any, b: Any, width: Any, lanes: int) -> None:
            rows.builder.store(_inner(rows, a, b, width, lanes, is_turned.literal_value), rows.at(out, m))

        _for_each_pair(rows, [[left], [right]], body)

    return signature_of(types.void, left, right, out, left_picks, right_picks, count, width, is_turned), emit


@intrinsic(prefer_literal=True)
def pull_back_pairs(
    _: Any,
    left: Any,
    right: Any,
    on_left: Any,
    on_right: Any,
    weights: Any,
    left_picks: Any,
    right_picks: Any,
    count: Any,
    width: Any,
    is_turned: Any,
) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=0)
        (left, right, on_left, on_right, weights), builder = rows.pointers[:5], rows.builder

        def body(m: Any, a: Any, on_a: Any, b: Any, on_b: Any, width: Any, lanes: int) -> None:
            factors = rows.splat(builder.fptrunc(builder.load(rows.at(weights, m)), rows.real), lanes)

            def step(i: Any) -> None:
                x, y = (rows.load(rows.at(row, i), lanes) for row in (a, b))
                if is_turned.literal_value:
                    x, y = builder.fneg(rows.turned(x)), rows.turned(y)
                for target, row in ((rows.at(on_a, i), y), (rows.at(on_b, i), x)):
                    rows.store(rows.add_product(rows.load(target, lanes), factors, row), target)

            rows.loop(0, width, lanes, step)

        _for_each_pair(rows, [[left, on_left], [right, on_right]], body)

    kinds = left, right, on_left, on_right, weights, left_picks, right_picks, count, width, is_turned
    return signature_of(types.void, *kinds), emit


@intrinsic
def take_logs(_: Any, values: Any, log_scales: Any, count: Any, power: Any) -> Any:
    """NumPy has vector instructions for this only with AVX-512, and elsewhere takes four times as long."""

    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=0)
        (values, log_scales), (count, power), builder = rows.pointers, rows.numbers, rows.builder

        def step(m: Any, lanes: int) -> None:
            real, whole = ir.VectorType(rows.real, lanes), ir.VectorType(INDEX, lanes)
            x = rows.load(rows.at(values, m), lanes)
            # x = 2^k r with r from sqrt(1/2) to sqrt(2), and log r = 2 artanh s, whose series needs ten terms.
            bits = builder.bitcast(x, whole)
            k = builder.ashr(builder.sub(bits, builder.bitcast(real(math.sqrt(0.5)), whole)), whole(52))
            r = builder.bitcast(builder.sub(bits, builder.shl(k, whole(52))), real)
            s = builder.fdiv(builder.fsub(r, real(1.0)), builder.fadd(r, real(1.0)))
            series, square = real(2 / 19), builder.fmul(s, s)
            for odd in range(17, 0, -2):
                series = rows.add_product(real(2 / odd), series, square)
            k = builder.sitofp(builder.trunc(k, ir.VectorType(ir.IntType(32), lanes)), real)
            logs = rows.add_product(builder.fmul(series, s), k, real(math.log(2)))
            logs = builder.select(builder.fcmp_ordered("<", x, real(math.inf)), logs, x)
            scales = rows.load(rows.at(log_scales, m), lanes)
            rows.store(rows.add_product(logs, scales, rows.splat(power, lanes)), rows.at(values, m))

        whole_tiles = builder.and_(count, INDEX(-TILE))
        rows.loop(0, whole_tiles, TILE, lambda m: step(m, TILE))
        rows.loop(whole_tiles, count, 1, lambda m: step(m, 1))

    return signature_of(types.void, values, log_scales, count, types.float64), emit


@intrinsic
def squared_length(_: Any, row: Any, at: Any, length: Any) -> Any:
    def emit(*call: Any) -> Any:
        rows = Rows(call)
        return _inner(rows, rows.pointers[0], rows.pointers[0], rows.numbers[0], 4, False)

    return signature_of(types.float64, row, at, length), emit


@intrinsic
def add_scaled(_: Any, out: Any, at_out: Any, row: Any, at_row: Any, length: Any, factor: Any) -> Any:
    signature = signature_of(types.void, out, at_out, row, at_row, length, types.float64)
    return signature, lambda *call: _update(Rows(call), lambda rows, by, total, row: rows.add_product(total, by, row))


@intrinsic
def scale(_: Any, row: Any, at: Any, length: Any, factor: Any) -> Any:
    signature = signature_of(types.void, row, at, length, types.float64)
    return signature, lambda *call: _update(Rows(call), lambda rows, by, row: rows.builder.fmul(by, row))


def _update(rows: Rows, change: Callable[..., Any]) -> None:
    """Replace the first operand by change(rows, the factor, each operand), a vector at a time. Lengths are 4 k."""
    factor = rows.builder.fptrunc(rows.numbers[1], rows.real)

    def step(i: Any, lanes: int) -> None:
        operands = (rows.load(rows.at(pointer, i), lanes) for pointer in rows.pointers)
        rows.store(change(rows, rows.splat(factor, lanes), *operands), rows.at(rows.pointers[0], i))

    for _, length, lanes in rows.by_width(None, rows.numbers[0]):
        whole = length if lanes < 16 else rows.builder.and_(length, INDEX(-lanes))
        rows.loop(0, whole, lanes, functools.partial(step, lanes=lanes))
        if lanes == 16:
            rows.loop(whole, length, 4, functools.partial(step, lanes=4))


@intrinsic
def clear(_: Any, out: Any, at: Any, length: Any) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call)
        cgutils.memset(
            rows.builder, rows.pointers[0], rows.builder.mul(rows.numbers[0], INDEX(out.dtype.bitwidth // 8)), 0
        )

    return signature_of(types.void, out, at, length), emit


@intrinsic(prefer_literal=True)
def row_times_matrix(_: Any, out: Any, at_out: Any, row: Any, at_row: Any, matrix: Any, at: Any, width: Any) -> Any:
    def emit(*call: Any) -> None:
        rows, lanes = Rows(call), width.literal_value
        (target, source, table), total = rows.pointers, ir.VectorType(rows.real, lanes)(None)
        for i in range(lanes):
            total = rows.add_multiple(total, rows.at(source, i), rows.load(rows.at(table, i, lanes), lanes))
        rows.store(total, target)

    return types.void(out, types.intp, row, types.intp, matrix, types.intp, width), emit


@intrinsic(prefer_literal=True)
def squared_norm(_: Any, row: Any, at_row: Any, width: Any) -> Any:
    def emit(*call: Any) -> Any:
        rows = Rows(call)
        entries = rows.load(rows.pointers[0], width.literal_value)
        return rows.summed(rows.builder.fmul(entries, entries))

    return types.float64(row, types.intp, width), emit
