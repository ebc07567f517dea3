"""The vector functions that this engine needs beyond `support.simd`.

Each is written for any CPU. Where AVX2 has one instruction with the same result, that is used.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lfgnn.support.kernels.intrinsics import _call, vector_address
from lfgnn.support.vectors import INT32, Vector, as_vector, shuffle


def _saturating(operation: str) -> Any:
    def typer(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            name = f"llvm.{operation}.sat.v{left.lanes}i{left.dtype.bitwidth}"
            other = as_vector(context, builder, values[1], right, left)
            return _call(builder, name, values[0].type, values[0], other)

        return left(left, right), emit

    return intrinsic(typer)


add_capped = _saturating("uadd")
"""The sum of unsigned lanes, or their largest value if it is more."""
subtract_capped = _saturating("usub")
"""The difference of unsigned lanes, or 0 if it is less."""


@intrinsic
def high_product(typing: Any, left: Any, right: Any) -> Any:
    """`left · right >> 16` of 32 uint16. `right` may be a scalar."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = values[0], as_vector(context, builder, values[1], right, left)
        if _has_avx2(context):
            halves = ([shuffle(builder, v, v, range(i, i + 16)) for v in both] for i in (0, 16))
            parts = [_call(builder, "llvm.x86.avx2.pmulhu.w", h[0].type, *h) for h in halves]
            return shuffle(builder, parts[0], parts[1], range(32))
        wide = ir.VectorType(INT32, 32)
        product = builder.mul(*(builder.zext(value, wide) for value in both))
        return builder.trunc(builder.lshr(product, wide([16] * 32)), values[0].type)

    return (left(left, right), emit) if left == Vector(types.uint16, 32) else None


@intrinsic
def permute(typing: Any, vector: Any, order: Any) -> Any:
    """`vector[order]`, for eight 32-bit lanes and indices from 0 to 7."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if _has_avx2(context):
            return _call(builder, "llvm.x86.avx2.permd", values[0].type, *values)
        result = values[0]
        for lane in map(INT32, range(8)):
            item = builder.extract_element(values[0], builder.extract_element(values[1], lane))
            result = builder.insert_element(result, item, lane)
        return result

    return (vector(vector, order), emit) if vector.lanes == order.lanes == 8 else None


@intrinsic
def pick_words(typing: Any, words: Any, order: Any) -> Any:
    """Eight uint32 lanes from eight uint16 `words`.

    A lane of `order` is `0x80800100 + 0x0202·i` to take word i, or `0x80808080` for 0.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[1].type
        if _has_avx2(context):
            both = shuffle(builder, values[0], values[0], [*range(8)] * 2)
            octets = [
                builder.bitcast(v, ir.VectorType(ir.IntType(8), 32)) for v in (both, values[1])
            ]
            picked = _call(builder, "llvm.x86.avx2.pshuf.b", octets[0].type, *octets)
            return builder.bitcast(picked, kind)
        wide, result = builder.zext(values[0], kind), values[1]
        numbers = builder.and_(builder.lshr(values[1], kind([1] * 8)), kind([7] * 8))
        for lane in map(INT32, range(8)):
            item = builder.extract_element(wide, builder.extract_element(numbers, lane))
            result = builder.insert_element(result, item, lane)
        none = builder.icmp_unsigned("==", values[1], kind([0x80808080] * 8))
        return builder.select(none, kind(None), result)

    return (order(words, order), emit) if words.lanes == order.lanes == 8 else None


def _has_avx2(context: Any) -> bool:
    return "+avx2" in context.codegen().magic_tuple()[2].split(",")


@intrinsic
def count_bits(typing: Any, value: Any) -> Any:
    """How many bits of a scalar are set."""
    return types.int64(types.int64), lambda c, builder, _, values: builder.ctpop(values[0])


@intrinsic
def transpose(
    typing: Any, source: Any, start: Any, stride: Any, target: Any, place: Any, pitch: Any
) -> Any:
    """`target.flat[place + j·pitch + i] = source.flat[start + i·stride + j]`, for i < 16, j < 8.

    Both hold uint16. Rows i and i + 8 share a register, so no shuffle crosses its halves.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row(kind: Any, given: Any, number: int, lanes: int) -> Any:
            array, first, step = given
            index = builder.add(first, builder.mul(step, step.type(number)))
            return vector_address(context, builder, kind, array, index, Vector(types.uint16, lanes))

        rows = [builder.load(row(source, values[:3], i, 8), align=1) for i in range(16)]
        rows = [shuffle(builder, rows[i], rows[i + 8], range(16)) for i in range(8)]
        low = [half + i + side for half in (0, 8) for i in range(4) for side in (0, 16)]
        for _ in range(3):
            rows = [
                shuffle(builder, rows[i], rows[i + 4], [lane + skip for lane in low])
                for i in range(4)
                for skip in (0, 4)
            ]
        for j, column in enumerate(rows):
            builder.store(column, row(target, values[3:], j, 16), align=1)

    index = types.intp
    fits = source.dtype == target.dtype == types.uint16
    return (types.none(source, index, index, target, index, index), emit) if fits else None
