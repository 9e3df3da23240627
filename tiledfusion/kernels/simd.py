"""A vector of 16 float32 lanes for numba, so that the hot loops do not rely on auto-vectorisation.

LLVM lowers it to whatever the CPU has: one AVX-512 register, two AVX2, four SSE or NEON.
Arithmetic operators work on vectors and scalars alike. Loads and stores are not bounds-checked:
`planes` allocates the margins they need.

numba does not notice changes to this file: after editing it, delete `kernels/__pycache__`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from tiledfusion.kernels.planes import LANES

intrinsic: Any = extending.intrinsic  # its annotation counts the typer as an argument

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_BYTES = ir.VectorType(ir.IntType(8), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


vector = VectorType()


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == vector:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    """Type and generate an operation whose scalar operands are broadcast."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair) for pair in pairs))

    return vector(*kinds), generate


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(operands))
        full_name = f"llvm.{name}.v{LANES}f32"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, full_name), operands
        )

    return emit


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Pointer to `array[index]`. The last axis is contiguous, and indices do not wrap."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    indices = [
        context.cast(builder, index, kind, types.intp)
        for index, kind in zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True)
    ]
    pointer = builder.bitcast(array.data, cgutils.voidptr_t)
    for index, stride in zip(
        indices[:-1], cgutils.unpack_tuple(builder, array.strides), strict=False
    ):
        pointer = builder.gep(pointer, [builder.mul(index, stride)])
    return builder.gep(builder.bitcast(pointer, array.data.type), indices[-1:])


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """The 16 values that start at `array[index]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(pointer, _FLOATS.as_pointer()), align=4)

    return vector(array, index), generate


@intrinsic
def load_one(typer: Any, array: Any, index: Any) -> Any:
    """`array[index]` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalar = builder.load(_address(context, builder, signature, values))
        return _broadcast(context, builder, scalar, types.float32)

    return vector(array, index), generate


@intrinsic
def store(typer: Any, array: Any, index: Any, value: Any) -> Any:
    """Write 16 values, starting at `array[index]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(pointer, _FLOATS.as_pointer()), align=4)

    return types.void(array, index, vector), generate


@intrinsic
def load_shorts(typer: Any, array: Any, index: Any) -> Any:
    """The 16 values that start at `array[index]`, from uint16."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values)
        shorts = builder.load(builder.bitcast(pointer, _SHORTS.as_pointer()), align=2)
        return builder.sitofp(builder.zext(shorts, _INTEGERS), _FLOATS)

    return vector(array, index), generate


@intrinsic
def if_set(typer: Any, flags: Any, index: Any, then: Any, otherwise: Any) -> Any:
    """`then` where the 16 booleans that start at `flags[index]` are true, else `otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values)
        lanes = builder.load(builder.bitcast(pointer, _BYTES.as_pointer()), align=1)
        return builder.select(builder.icmp_unsigned("!=", lanes, _BYTES(None)), *values[2:])

    return vector(flags, index, vector, vector), generate


@intrinsic
def store_shorts(typer: Any, array: Any, index: Any, value: Any) -> Any:
    """Write 16 whole numbers as uint16."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values)
        shorts = builder.trunc(builder.fptosi(values[2], _INTEGERS), _SHORTS)
        builder.store(shorts, builder.bitcast(pointer, _SHORTS.as_pointer()), align=2)

    return types.void(array, index, vector), generate


@intrinsic
def prefetch(typer: Any, array: Any, index: Any) -> Any:
    """Start bringing `array[index]` into the second-level cache. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        integer = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, integer(0), integer(2), integer(1)])

    return types.void(array, index), generate


@intrinsic
def splat(typer: Any, value: Any) -> Any:
    """A scalar in every lane."""
    return _lanewise(lambda builder, lanes: lanes, value)


@intrinsic
def fma(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the CPU can."""
    return _lanewise(_llvm("fmuladd"), a, b, c)


@intrinsic
def sqrt(typer: Any, a: Any) -> Any:
    return _lanewise(_llvm("sqrt"), a)


def _select_above(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


@intrinsic
def if_above(typer: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a > b, else `otherwise`."""
    return _lanewise(_select_above, a, b, then, otherwise)


@intrinsic
def any_above(typer: Any, a: Any, b: Any) -> Any:
    """Whether a > b in any lane."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", x, y), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), _lanewise(emit, a, b)[1]


@intrinsic
def lowest_bit(typer: Any, bits: Any) -> Any:
    """The position of the lowest set bit of an int64 that is not 0.

    It is unsigned, which spares the test for a negative index.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.uint64(types.int64), generate


@intrinsic
def maximum(typer: Any, a: Any, b: Any) -> Any:
    """The larger of a and b; b if either is NaN."""
    return _lanewise(lambda builder, x, y: _select_above(builder, x, y, x, y), a, b)


@intrinsic
def minimum(typer: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, x, y: _select_above(builder, y, x, x, y), a, b)


@intrinsic
def record_largest(typer: Any, array: Any, index: Any, value: Any) -> Any:
    """Raise the 16 values at `array[index]` to |value| where that is larger or NaN.

    Compared as integers: with floats LLVM emits a masked store, which is very slow on AMD.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values)
        pointer = builder.bitcast(pointer, _INTEGERS.as_pointer())
        old = builder.load(pointer, align=4)
        new = builder.bitcast(_llvm("fabs")(builder, values[2]), _INTEGERS)
        builder.store(
            builder.select(builder.icmp_unsigned(">", new, old), new, old), pointer, align=4
        )

    return types.void(array, index, vector), generate


@intrinsic
def as_exponent(typer: Any, bits: Any) -> Any:
    """The power of two whose exponent field is the lowest bits of the float `bits`."""

    def emit(builder: Any, lanes: Any) -> Any:
        shifted = builder.shl(builder.bitcast(lanes, _INTEGERS), _INTEGERS([23] * LANES))
        return builder.bitcast(shifted, _FLOATS)

    return _lanewise(emit, bits)


@intrinsic
def from_bits(typer: Any, bits: Any) -> Any:
    """The float whose bits are the whole number `bits`, which is from 0 to 2³¹."""

    def emit(builder: Any, lanes: Any) -> Any:
        return builder.bitcast(builder.fptosi(lanes, _INTEGERS), _FLOATS)

    return _lanewise(emit, bits)


@intrinsic
def is_one_register(typer: Any) -> Any:
    """Whether the CPU holds a vector in one register: a constant, so the other branch vanishes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        features = context.codegen().magic_tuple()[2]  # which also key numba's cache
        return context.get_constant(types.boolean, "+avx512f" in features)

    return types.boolean(), generate


@intrinsic(prefer_literal=True)
def straddling(typer: Any, left: Any, right: Any, start: Any) -> Any:
    """The 16 lanes from the constant `start` on, of two vectors side by side.

    If `is_one_register`, that is cheaper than a load which straddles two cache lines.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = [start.literal_value + lane for lane in range(LANES)]
        return builder.shuffle_vector(values[0], values[1], _INTEGERS(lanes))

    return vector(left, right, start), generate


def _pairwise(combine: Callable[..., Any]) -> tuple[Any, Any]:
    """Type and generate the reduction of a vector to one number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, half = values[0], LANES // 2
        while half:
            order = _INTEGERS([(lane + half) % LANES for lane in range(LANES)])
            total = combine(builder, total, builder.shuffle_vector(total, total, order))
            half //= 2
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float32(vector), generate


@intrinsic
def lane_sum(typer: Any, a: Any) -> Any:
    return _pairwise(lambda builder, x, y: builder.fadd(x, y))


@intrinsic
def lane_max(typer: Any, a: Any) -> Any:
    return _pairwise(lambda builder, x, y: _select_above(builder, x, y, x, y))


def _define_operator(instruction: str, *operators: Any) -> None:
    """Lowered directly: an overload would be compiled for each pair of operand types."""

    def typer(a: Any, b: Any) -> Any:
        return vector if vector in (a, b) else None

    generate = _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y))[1]
    for operation in operators:
        type_callable(operation)(lambda context: typer)
        for other in (VectorType, types.Number):
            lower_builtin(operation, VectorType, other)(generate)
        lower_builtin(operation, types.Number, VectorType)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)
