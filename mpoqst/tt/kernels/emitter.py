"""The LLVM that the operations of `simd` are made of: vector loads, stores, multiply-adds and loops."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mpoqst.tt.kernels.widths import LOOK_AHEAD

# Rows that are multiplied together, which hides the latency of a multiply-add. Depths and widths are multiples of it.
TILE = 4
_STREAM_BITS = 8 * 2048
INDEX, _LANE = ir.IntType(64), ir.IntType(32)


def register_bits(context: Any) -> int:
    """Of the processor that numba compiles for. ARM has 32 registers of 128 bits, which hold as much as AVX2's 16."""
    return 512 if "+avx512f" in context.codegen().magic_tuple()[2] else 256


class Rows:
    """Emits loads, stores, multiply-adds and loops.

    The call's arguments become `pointers` and `numbers`. Its first array is followed by `n_offsets` offsets, and each
    later one by a single offset, unless that number is 0.
    """

    def __init__(self, call: Sequence[Any], n_offsets: int = 1) -> None:
        context, builder, signature, arguments = call
        self.builder = builder
        self.pointers: list[Any] = []
        self.numbers: list[Any] = []
        given = iter(zip(signature.args, arguments))
        for kind, value in given:
            if isinstance(kind, types.Array):
                data = context.make_array(kind)(context, builder, value).data
                offsets = [next(given)[1] for _ in range(min(n_offsets, 1) if self.pointers else n_offsets)]
                self.pointers += [builder.gep(data, [offset]) for offset in offsets] or [data]
            else:
                self.numbers.append(value)
        self.real, self.bits = context.get_value_type(signature.args[0].dtype), signature.args[0].dtype.bitwidth
        self.register_lanes = register_bits(context) // self.bits

    def at(self, pointer: Any, index: Any, stride: Any = 1) -> Any:
        return self.builder.gep(pointer, [self.builder.mul(_number(index), _number(stride))])

    def index(self, pointer: Any, place: Any) -> Any:
        return self.builder.zext(self.builder.load(self.at(pointer, place)), INDEX)

    def load(self, pointer: Any, lanes: int) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, ir.VectorType(self.real, lanes).as_pointer()), align=4)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, value.type.as_pointer()), align=4)

    def store_past_cache(self, value: Any, pointer: Any) -> None:
        """The pointer must be aligned to the vector's size, or to a cache line."""
        size = min(value.type.count * self.bits // 8, 64)
        store = self.builder.store(value, self.builder.bitcast(pointer, value.type.as_pointer()), align=size)
        store.set_metadata("nontemporal", self.builder.module.add_metadata([_LANE(1)]))

    def shuffle(self, first: Any, second: Any, places: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_LANE, len(places))(list(places)))

    def splat(self, scalar: Any, lanes: int) -> Any:
        single = self.builder.insert_element(ir.VectorType(scalar.type, lanes)(ir.Undefined), scalar, _LANE(0))
        return self.shuffle(single, single, [0] * lanes)

    def add_product(self, total: Any, a: Any, b: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(a, b, flags=["contract"]), flags=["contract", "nsz"])

    def add_multiple(self, total: Any, factor: Any, row: Any) -> Any:
        """total + row times the number at the pointer `factor`."""
        return self.add_product(total, self.splat(self.builder.load(factor), row.type.count), row)

    def summed(self, vector: Any) -> Any:
        kind = ir.FunctionType(vector.type.element, [vector.type.element, vector.type])
        add = cgutils.get_or_insert_function(
            self.builder.module, kind, f"llvm.vector.reduce.fadd.v{vector.type.count}f64"
        )
        return self.builder.call(add, [vector.type.element(-0.0), vector], fastmath=("reassoc",))

    def largest_modulus(self, row: Any) -> Any:
        """Of 4 entries."""
        kind = ir.FunctionType(row.type, [row.type])
        sizes = self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.fabs.v4f{self.bits}"), [row]
        )
        for places in ([2, 3, 0, 1], [1, 0, 3, 2]):
            others = self.shuffle(sizes, sizes, places)
            sizes = self.builder.select(self.builder.fcmp_ordered(">", sizes, others), sizes, others)
        return self.builder.extract_element(sizes, _LANE(0))

    def loop(self, start: Any, stop: Any, step: int, body: Callable[..., Any], carried: Sequence[Any] = ()) -> Any:
        """for i in range(start, stop, step): carried = body(i, *carried). Unrolling would only slow compilation."""
        builder, before = self.builder, self.builder.block
        head, inside, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        counter, *values = phis = [builder.phi(value.type) for value in (INDEX(0), *carried)]
        builder.cbranch(builder.icmp_signed("<", counter, _number(stop)), inside, after)
        builder.position_at_end(inside)
        updated = body(counter, *values) or ()
        for phi, first, later in zip(phis, (_number(start), *carried), (builder.add(counter, INDEX(step)), *updated)):
            phi.add_incoming(first, before)
            phi.add_incoming(later, builder.block)
        builder.branch(head).set_metadata("llvm.loop", _rolled(builder.module))
        builder.position_at_end(after)
        return values

    def in_tiles(self, count: Any, tile: Callable[[list[Any]], None]) -> None:
        """Call `tile` with several of the numbers below `count` at a time, and then with single ones."""
        whole = self.builder.and_(count, INDEX(-TILE))
        self.loop(0, whole, TILE, lambda j: tile([self.builder.add(j, INDEX(t)) for t in range(TILE)]))
        self.loop(whole, count, 1, lambda j: tile([j]))

    def by_width(self, depth: Any, width: Any, most_lanes: int = 16) -> Iterator[tuple[Any, Any, int]]:
        """Branch on the width. Yields each branch's depth, width and vector length; small sizes become constants."""
        builder, end = self.builder, self.builder.append_basic_block()
        for lanes in (4, 8, *[most_lanes] * (most_lanes > 16)):
            left_over = builder.sub(width, INDEX(lanes)) if lanes < 16 else builder.and_(width, INDEX(lanes - 1))
            with builder.if_then(builder.icmp_signed("==", left_over, INDEX(0))):
                yield (lanes, lanes, lanes) if lanes < 16 else (depth, width, lanes)
                builder.branch(end)
        yield depth, width, min(most_lanes, 16)
        builder.branch(end)
        builder.position_at_end(end)

    def prefetch(self, pointer: Any, length: int) -> None:
        """Ask for these entries, to read as data. No address can make this fail."""
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _LANE, _LANE, _LANE])
        function = self.builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)

        for i in range(0, length, 512 // self.bits):
            address = self.builder.bitcast(self.at(pointer, i), cgutils.voidptr_t)
            self.builder.call(function, [address, _LANE(0), _LANE(3), _LANE(1)])

    def turned(self, pairs: Any) -> Any:
        """Each pair (x, y) as (-y, x)."""
        n = pairs.type.count
        return self.shuffle(pairs, self.builder.fneg(pairs), [i - 1 if i % 2 else n + i + 1 for i in range(n)])


def _number(value: Any) -> Any:
    return INDEX(value) if isinstance(value, int) else value


def _rolled(module: Any) -> Any:
    """The metadata that keeps one loop as it is. LLVM wants its first entry to be itself."""
    node = ir.MDValue(module, [module.add_metadata(["llvm.loop.unroll.disable"])], str(len(module.metadata)))
    node.operands = (node, *node.operands)
    return node


def signature_of(result: Any, *kinds: Any) -> Any:
    """With every integer cast to an index."""
    return result(*(types.intp if isinstance(kind, types.Integer) else kind for kind in kinds))


class Run:
    """Emits the loops over `count` rows that meet one matrix, for `lanes` of its columns."""

    def __init__(self, rows: Rows, picks: Any, depth: Any, width: Any, lanes: int, column: Any) -> None:
        self.rows, self.picks, self.count = rows, picks, rows.numbers[0]
        self.depth, self.width, self.lanes, self.column = depth, width, lanes, column
        self.is_held = isinstance(depth, int) and lanes <= rows.register_lanes
        """Whether a whole matrix stays in registers."""
        self.is_tiny = depth == TILE
        """Whether a row's sums are so short that the processor overlaps many rows by itself."""

    def place(self, array: Any, row: Any) -> Any:
        return self.rows.at(self.rows.at(array, row, self.width), self.column)

    def load(self, array: Any, row: Any) -> Any:
        return self.rows.load(self.place(array, row), self.lanes)

    def picked(self, array: Any, j: Any) -> Any:
        """The pointer to array[picks[j]]."""
        rows = self.rows
        if not self.is_tiny:
            later = rows.index(rows.at(self.picks, LOOK_AHEAD), j)
            rows.prefetch(self.place(array, later), self.lanes)
        return rows.at(array, rows.index(self.picks, j), self.width)

    def stream(self, array: Any, numbers: list[Any]) -> None:
        """Prefetch the rows that lie some way after these. Those of a long chain come from main memory."""
        for j in numbers[:: max(512 // (self.rows.bits * self.lanes), 1)]:
            self.rows.prefetch(self.rows.at(self.place(array, j), _STREAM_BITS // self.rows.bits), self.lanes)

    def multiplier(self, matrix: Any) -> Callable[[list[Any], list[Any]], Any]:
        """The function that adds to some totals the products of as many rows, given by pointers, with the matrix."""
        held = [self.load(matrix, k) for k in range(self.depth)] if self.is_held else []

        def multiply(totals: list[Any], inputs: list[Any]) -> Any:
            def step(k: Any, *sums: Any) -> list[Any]:
                row = held[k] if held else self.load(matrix, k)
                return [self.rows.add_multiple(total, self.rows.at(x, k), row) for total, x in zip(sums, inputs)]

            for k in range(len(held)):
                totals = step(k, *totals)
            return totals if held else self.rows.loop(0, self.depth, 1, step, totals)

        return multiply

    def in_tiles(self, tile: Callable[[list[Any]], None]) -> None:
        """Call `tile` with the numbers of the rows. Tiny ones come singly."""
        if self.is_tiny:
            self.rows.loop(0, self.count, 1, lambda j: tile([j]))
        else:
            self.rows.in_tiles(self.count, tile)
