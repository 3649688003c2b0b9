"""The vector instructions of `blocks`, in which each lane holds another shot. `portable` says what each one does."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mpoqst.tt.kernels.emitter import Rows, signature_of
from mpoqst.tt.kernels.widths import ROW_BYTES, SUM_BYTES


def _lanes(rows: Rows, n_bytes: int) -> int:
    return 8 * n_bytes // rows.bits


@intrinsic
def combine_rows(
    _: Any,
    arena: Any,
    out: Any,
    source: Any,
    values: Any,
    at_values: Any,
    picks: Any,
    at_picks: Any,
    bounds: Any,
    at_bounds: Any,
    stride: Any,
    count: Any,
) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=2)
        (out, source, values, picks, bounds), (stride, count), lanes = (
            rows.pointers,
            rows.numbers,
            _lanes(rows, ROW_BYTES),
        )

        def step(j: Any, total: Any) -> list[Any]:
            row = rows.load(rows.at(source, rows.index(picks, j), lanes), lanes)
            return [rows.add_multiple(total, rows.at(values, j), row)]

        def row(i: Any) -> None:
            first, last = (rows.index(rows.at(bounds, i, stride), place) for place in (0, stride))
            rows.store(
                rows.loop(first, last, 1, step, [ir.VectorType(rows.real, lanes)(None)])[0], rows.at(out, i, lanes)
            )

        rows.loop(0, count, 1, row)

    kinds = arena, out, source, values, at_values, picks, at_picks, bounds, at_bounds, stride, count
    return signature_of(types.void, *kinds), emit


@intrinsic(prefer_literal=True)
def multiply_rows(_: Any, arena: Any, out: Any, source: Any, factors: Any, count: Any, conjugates: Any) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=3)
        (out, source, factors), half, builder = rows.pointers, _lanes(rows, ROW_BYTES) // 2, rows.builder
        a, b = (rows.load(rows.at(factors, part), half) for part in (0, half))
        b = builder.fneg(b) if conjugates.literal_value else b

        def step(j: Any) -> None:
            row, target = rows.at(source, j, 2 * half), rows.at(out, j, 2 * half)
            x, y = rows.load(row, half), rows.load(rows.at(row, half), half)
            rows.store(rows.add_product(builder.fmul(a, x), builder.fneg(b), y), target)
            rows.store(rows.add_product(builder.fmul(a, y), b, x), rows.at(target, half))

        rows.loop(0, rows.numbers[0], 1, step)

    return signature_of(types.void, arena, out, source, factors, count, conjugates), emit


@intrinsic
def add_row_products(
    _: Any,
    arena: Any,
    own: Any,
    source: Any,
    sums: Any,
    at_sums: Any,
    picks: Any,
    at_picks: Any,
    bounds: Any,
    at_bounds: Any,
    stride: Any,
    count: Any,
) -> Any:
    def emit(*call: Any) -> None:
        rows = Rows(call, n_offsets=2)
        (own, source, sums, picks, bounds), (stride, count) = rows.pointers, rows.numbers
        lanes, part = _lanes(rows, ROW_BYTES), _lanes(rows, SUM_BYTES)

        def row(i: Any) -> None:
            held = [rows.load(rows.at(rows.at(own, i, lanes), t), part) for t in range(0, lanes, part)]

            def step(j: Any) -> None:
                other, target = rows.at(source, rows.index(picks, j), lanes), rows.at(sums, j, part)
                # Two sums do not wait for each other.
                totals = [rows.builder.fmul(held[0], rows.load(other, part)), rows.load(target, part)]
                for t in range(1, len(held)):
                    totals[t % 2] = rows.add_product(totals[t % 2], held[t], rows.load(rows.at(other, t * part), part))
                rows.store(rows.builder.fadd(*totals), target)

            first, last = (rows.index(rows.at(bounds, i, stride), place) for place in (0, 1))
            rows.loop(first, last, 1, step)

        rows.loop(0, count, 1, row)

    kinds = arena, own, source, sums, at_sums, picks, at_picks, bounds, at_bounds, stride, count
    return signature_of(types.void, *kinds), emit
