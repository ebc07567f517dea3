"""The functions that `simd` offers to kernels.

`vectors` has their type and operators. Arrays are C-contiguous, and are indexed as if flat. Under
`NUMBA_BOUNDSCHECK`, a lane outside its array raises IndexError, and so does a negative index.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lfgnn.support.vectors import INT32, Vector, as_vector, compare, shuffle


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def element_address(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int = 1
) -> Any:
    """The address of the first of `count` elements, which every access to memory goes through."""
    fields = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        size = fields.nitems
        first = index if index.type == size.type else builder.sext(index, size.type)
        for end in (first, builder.add(first, size.type(count - 1))):
            cgutils.do_boundscheck(context, builder, end, size)
    return builder.gep(fields.data, [index])


def vector_address(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Vector
) -> Any:
    first = element_address(context, builder, kind, array, index, vector.lanes)
    return builder.bitcast(first, context.get_value_type(vector).as_pointer())


@intrinsic(prefer_literal=True)
def splat(typing: Any, value: Any, lanes: Any) -> Any:
    """`value` in each of `lanes` lanes, with the type that it has."""
    vector = Vector(types.unliteral(value), lanes.literal_value)
    return vector(value, lanes), lambda c, b, _, values: as_vector(c, b, values[0], value, vector)


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`array.flat[index : index + lanes]`."""
    vector = Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            vector_address(context, builder, array, values[0], values[1], vector), align=1
        )

    return vector(array, types.intp, lanes), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """`array.flat[index : index + lanes] = vector`, whose lanes have the array's type."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            values[2],
            vector_address(context, builder, array, values[0], values[1], vector),
            align=1,
        )

    return (types.none(array, types.intp, vector), emit) if array.dtype == vector.dtype else None


@intrinsic
def row(typing: Any, table: Any, index: Any) -> Any:
    """`table[index]`, where `table` is a two-dimensional field of a record."""
    vector = Vector(table.dtype, table.shape[1])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.mul(values[1], values[1].type(vector.lanes))
        return builder.load(
            vector_address(context, builder, table, values[0], start, vector), align=1
        )

    return vector(table, types.intp), emit


@intrinsic
def set_row(typing: Any, table: Any, index: Any, vector: Any) -> Any:
    """`table[index] = vector`, where `table` is a two-dimensional field of a record."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = builder.mul(values[1], values[1].type(vector.lanes))
        address = vector_address(context, builder, table, values[0], start, vector)
        builder.store(values[2], address, align=1)

    fits = vector == Vector(table.dtype, table.shape[1])
    return (types.none(table, types.intp, vector), emit) if fits else None


@intrinsic(prefer_literal=True)
def ramp(typing: Any, lanes: Any) -> Any:
    """0, 1, 2 and so on, as int32."""
    vector = Vector(types.int32, lanes.literal_value)
    return vector(lanes), lambda c, b, _, v: c.get_value_type(vector)(list(range(vector.lanes)))


@intrinsic
def gather(typing: Any, array: Any, indices: Any) -> Any:
    """`array.flat[indices]`."""
    vector = Vector(array.dtype, indices.lanes)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = context.get_value_type(vector)(ir.Undefined)
        for lane in map(INT32, range(vector.lanes)):
            index = builder.extract_element(values[1], lane)
            item = builder.load(element_address(context, builder, array, values[0], index))
            result = builder.insert_element(result, item, lane)
        return result

    return vector(array, indices), emit


@intrinsic
def convert(typing: Any, vector: Any, dtype: Any) -> Any:
    """Each lane as a `dtype`. Narrower integers wrap, and floats round towards zero."""
    old, new = vector.dtype, dtype.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if isinstance(old, types.Float) != isinstance(new, types.Float):
            cast = builder.fptosi if isinstance(old, types.Float) else builder.sitofp
        elif old != types.boolean and new.bitwidth < old.bitwidth:
            cast = builder.trunc
        else:
            cast = builder.sext if getattr(old, "signed", False) else builder.zext
        return cast(values[0], context.get_value_type(signature.return_type))

    return Vector(new, vector.lanes)(vector, dtype), emit


@intrinsic
def reinterpret(typing: Any, vector: Any, dtype: Any) -> Any:
    """The same bits as lanes of `dtype`, low halves first."""
    new = dtype.instance_type
    result = Vector(new, vector.lanes * vector.dtype.bitwidth // new.bitwidth)
    return result(vector, dtype), lambda c, b, _, v: b.bitcast(v[0], c.get_value_type(result))


@intrinsic
def select(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `mask` holds, and `other` elsewhere. One may be a scalar."""
    vector = chosen if isinstance(chosen, Vector) else other

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = as_vector(context, builder, values[1], chosen, vector)
        second = as_vector(context, builder, values[2], other, vector)
        return builder.select(values[0], first, second)

    return vector(mask, chosen, other), emit


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while half := value.type.count // 2:
        halves = (range(half), range(half, 2 * half))
        value = combine(*(shuffle(builder, value, value, lanes) for lanes in halves))
    return builder.extract_element(value, INT32(0))


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, whose count is a power of two, in their own type."""
    add = "fadd" if isinstance(vector.dtype, types.Float) else "add"
    return vector.dtype(vector), lambda c, b, _, values: _fold(b, values[0], getattr(b, add))


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """`left · right + addend` of float32 vectors. Its rounding differs between machines."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{left.lanes}f32", values[0].type, *values)

    return left(left, right, addend), emit


@intrinsic
def halves(typing: Any, vector: Any) -> Any:
    """The first half of the lanes, and the second."""
    half = vector.lanes // 2
    both = types.UniTuple(Vector(vector.dtype, half), 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = (range(half), range(half, 2 * half))
        parts = [shuffle(builder, values[0], values[0], some) for some in lanes]
        return context.make_tuple(builder, both, parts)

    return both(vector), emit


@intrinsic(prefer_literal=True)
def splat_pair(typing: Any, pair: Any, lanes: Any) -> Any:
    """Two int16 lanes, repeated to fill `lanes`: an operand for `dot_pairs`."""
    vector, words = Vector(types.int16, lanes.literal_value), lanes.literal_value // 2

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = builder.bitcast(values[0], INT32)
        repeated = as_vector(context, builder, word, types.int32, Vector(types.int32, words))
        return builder.bitcast(repeated, context.get_value_type(vector))

    return vector(pair, lanes), emit


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """The largest of the lanes, whose count is a power of two."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def larger(x: Any, y: Any) -> Any:
            return builder.select(compare(builder, vector.dtype, ">", x, y), x, y)

        return _fold(builder, values[0], larger)

    return vector.dtype(vector), emit


@intrinsic
def mask_bits(typing: Any, mask: Any) -> Any:
    """An int64 whose bit i is lane i of `mask`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic(prefer_literal=True)
def unpack_bits(typing: Any, bits: Any, lanes: Any) -> Any:
    """The inverse of `mask_bits`."""
    mask = Vector(types.boolean, lanes.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        narrow = builder.trunc(values[0], ir.IntType(mask.lanes))
        return builder.bitcast(narrow, context.get_value_type(mask))

    return mask(types.int64, lanes), emit


@intrinsic
def dot_pairs(typing: Any, left: Any, right: Any) -> Any:
    """int16 lanes to half as many int32: `left[2i]·right[2i] + left[2i+1]·right[2i+1]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        features = context.codegen().magic_tuple()[2].split(",")
        return _dot_pairs(builder, features, *values)

    if left == right and left.dtype == types.int16:
        return Vector(types.int32, left.lanes // 2)(left, right), emit
    return None


def _dot_pairs(builder: Any, features: list[str], left: Any, right: Any) -> Any:
    lanes = left.type.count
    result = ir.VectorType(INT32, lanes // 2)
    if lanes == 32 and "+avx512bw" in features:
        return _call(builder, "llvm.x86.avx512.pmaddw.d.512", result, left, right)
    if lanes == 16 and "+avx2" in features:
        return _call(builder, "llvm.x86.avx2.pmadd.wd", result, left, right)
    if lanes > 16:
        low, high = (
            _dot_pairs(builder, features, *(shuffle(builder, x, x, half) for x in (left, right)))
            for half in (range(lanes // 2), range(lanes // 2, lanes))
        )
        return shuffle(builder, low, high, range(lanes // 2))
    wide = ir.VectorType(INT32, lanes)
    products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    return builder.add(*(shuffle(builder, products, products, range(i, lanes, 2)) for i in (0, 1)))


@intrinsic
def bit_length(typing: Any, value: Any) -> Any:
    """Python's `int.bit_length` of a scalar, or of each lane, that is not negative."""
    kind = value if isinstance(value, Vector) else types.int64
    bits = kind.dtype.bitwidth if isinstance(kind, Vector) else 64
    name = f"llvm.ctlz.v{kind.lanes}i{bits}" if isinstance(kind, Vector) else "llvm.ctlz.i64"

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = _call(builder, name, values[0].type, values[0], cgutils.false_bit)
        return builder.sub(zeros.type(bits), zeros)

    return kind(kind), emit


@intrinsic
def lowest_bit(typing: Any, value: Any) -> Any:
    """The place of a scalar's lowest set bit, or 64."""
    return types.int64(types.int64), lambda c, b, _, values: b.cttz(values[0], cgutils.false_bit)


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for `array.flat[index]` to be brought into the cache. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.gep(data, [values[1]])
        hints = (builder.bitcast(address, cgutils.voidptr_t), INT32(0), INT32(2), INT32(1))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), *hints)

    return types.none(array, types.intp), emit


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
