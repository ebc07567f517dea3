"""Short vectors as a numba type, with operators. `simd` has the functions on them.

A vector has a fixed number of lanes, and LLVM spreads it over whatever registers the machine has,
so results never depend on the CPU. Vectors of one type combine with `+ - * & | ^ << >>`,
comparisons, `min`, `max` and `abs`; a scalar operand is cast to the lanes' type and repeated.
Integer lanes wrap. `vector[i]` reads a lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

INT32 = ir.IntType(32)


class Vector(types.Type):
    """The numba type of `lanes` numbers of one `dtype`."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(lanes))(lanes))


def as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = context.get_value_type(vector)(ir.Undefined)
    lane = context.cast(builder, value, kind, vector.dtype)
    return shuffle(
        builder, builder.insert_element(empty, lane, INT32(0)), empty, [0] * vector.lanes
    )


def compare(builder: Any, dtype: Any, sign: str, left: Any, right: Any) -> Any:
    if isinstance(dtype, types.Float):
        return builder.fcmp_ordered(sign, left, right)
    return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(sign, left, right)


def _binary(function: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    """Teach numba `function` of two vectors, or of a vector and a scalar."""

    def typer(left: Any, right: Any) -> Vector | None:
        vector, other = (left, right) if isinstance(left, Vector) else (right, left)
        if isinstance(vector, Vector) and (other == vector or isinstance(other, types.Number)):
            return Vector(types.boolean, vector.lanes) if compares else vector
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = next(kind for kind in signature.args if isinstance(kind, Vector))
        pairs = zip(values, signature.args, strict=True)
        return emit(
            builder, vector.dtype, *(as_vector(context, builder, *p, vector) for p in pairs)
        )

    type_callable(function)(lambda context: typer)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str, instruction: str) -> None:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        if isinstance(dtype, types.Float):
            return getattr(builder, f"f{instruction}")(left, right)
        logical = instruction == "ashr" and not dtype.signed
        return getattr(builder, "lshr" if logical else instruction)(left, right)

    _binary(getattr(operator, name), emit)
    _binary(getattr(operator, f"i{name.rstrip('_')}"), emit)


def _comparison(function: Any, sign: str) -> None:
    _binary(function, lambda b, dtype, x, y: compare(b, dtype, sign, x, y), compares=True)


def _extreme(function: Any, sign: str) -> None:
    _binary(function, lambda b, dtype, x, y: b.select(compare(b, dtype, sign, x, y), x, y))


for _name in ("add", "sub", "mul", "and_", "or_", "xor"):
    _arithmetic(_name, _name)
for _name, _instruction in (("lshift", "shl"), ("rshift", "ashr"), ("truediv", "div")):
    _arithmetic(_name, _instruction)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _comparison(getattr(operator, _name), _sign)
_extreme(min, "<")
_extreme(max, ">")


@type_callable(abs)
def _type_abs(context: Any) -> Any:
    return lambda vector: vector if isinstance(vector, Vector) else None


@lower_builtin(abs, Vector)
def _lower_abs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    dtype, value, zero = signature.args[0].dtype, values[0], values[0].type(None)
    negated = (builder.fsub if isinstance(dtype, types.Float) else builder.sub)(zero, value)
    return builder.select(compare(builder, dtype, "<", value, zero), negated, value)


@type_callable(operator.getitem)
def _type_lane(context: Any) -> Any:
    return lambda vector, index: vector.dtype if isinstance(vector, Vector) else None


@lower_builtin(operator.getitem, Vector, types.Integer)
def _lower_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)
