"""Vector instructions for the sweep, written as LLVM so that a whole row stays in registers.

Operands are flat float64 arrays with offsets. `width` is a compile-time constant; LLVM splits a row of that
width over whatever registers the processor has. `portable` holds the same operations as plain loops.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


class _Rows:
    """Emits loads, stores and multiply-adds on rows of `width` doubles."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.width = signature.args[-1].literal_value
        self.row = ir.VectorType(ir.DoubleType(), self.width)
        self.operands = [
            builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
            for kind, array, offset in zip(signature.args[:-1:2], arguments[:-1:2], arguments[1::2])
        ]

    def _address(self, base: Any, index: int) -> Any:
        start = self.builder.gep(base, [ir.IntType(64)(index * self.width)])
        return self.builder.bitcast(start, self.row.as_pointer())

    def load(self, base: Any, index: int = 0) -> Any:
        return self.builder.load(self._address(base, index), align=8)

    def store(self, value: Any, base: Any, index: int = 0) -> None:
        self.builder.store(value, self._address(base, index), align=8)

    def broadcast(self, base: Any, index: int) -> Any:
        lane = ir.IntType(32)
        scalar = self.builder.load(self.builder.gep(base, [lane(index)]))
        single = self.builder.insert_element(self.row(ir.Undefined), scalar, lane(0))
        return self.builder.shuffle_vector(single, single, ir.VectorType(lane, self.width)(None))

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        kind = ir.FunctionType(self.row, [self.row] * 3)
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.fmuladd.v{self.width}f64")
        return self.builder.call(function, [a, b, c])


@intrinsic(prefer_literal=True)
def row_times_matrix(_: Any, out: Any, at_out: Any, row: Any, at_row: Any, matrix: Any, at: Any, width: Any) -> Any:
    """out = row @ matrix. `out` may be `row`."""

    def emit(*call: Any) -> None:
        rows = _Rows(*call)
        target, source, table = rows.operands
        total = rows.builder.fmul(rows.broadcast(source, 0), rows.load(table))
        for i in range(1, rows.width):
            total = rows.multiply_add(rows.broadcast(source, i), rows.load(table, i), total)
        rows.store(total, target)

    return types.void(out, types.intp, row, types.intp, matrix, types.intp, width), emit


@intrinsic(prefer_literal=True)
def add_outer_product(_: Any, matrix: Any, at: Any, left: Any, at_left: Any, row: Any, at_row: Any, width: Any) -> Any:
    """matrix += outer(left, row)."""

    def emit(*call: Any) -> None:
        rows = _Rows(*call)
        table, column, right = rows.operands
        factor = rows.load(right)
        for i in range(rows.width):
            rows.store(rows.multiply_add(rows.broadcast(column, i), factor, rows.load(table, i)), table, i)

    return types.void(matrix, types.intp, left, types.intp, row, types.intp, width), emit


@intrinsic(prefer_literal=True)
def squared_norm(_: Any, row: Any, at_row: Any, width: Any) -> Any:
    """row @ row."""

    def emit(*call: Any) -> Any:
        rows = _Rows(*call)
        builder, double = rows.builder, ir.DoubleType()
        entries = rows.load(rows.operands[0])
        kind = ir.FunctionType(double, [double, rows.row])
        add = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{rows.width}f64")
        return builder.call(add, [double(-0.0), builder.fmul(entries, entries)], fastmath=("reassoc",))

    return types.float64(row, types.intp, width), emit


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Ask for the cache line of array[at], without waiting for it. No address can make this fail."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address, word = builder.bitcast(builder.gep(start, [arguments[1]]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(0), word(2), word(1)])  # to read, into the second level, as data

    return types.void(array, types.intp), emit
