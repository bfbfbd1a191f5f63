"""A numba type for 16 numbers that the processor works on at once (SIMD).

The compiler vectorises only simple loops by itself. With `Lanes`, a loop is written for 16 rays or
triangles, and LLVM uses one AVX-512 register, or two of AVX2, or four of NEON. Each operation is
plain IEEE arithmetic, so the results are the same on all of them.

The usual operators work lane by lane. A scalar operand is converted to the type of the lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _shuffled(builder: Any, vector: Any, sources: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, LANES)(sources))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = context.get_value_type(lanes)(ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, lanes.dtype), _INDEX(0)
    )
    return _shuffled(builder, first, [0] * LANES)


def _common(*kinds: Any) -> Lanes | None:
    """Return the one type of lanes among some operands, or None."""
    found = {kind for kind in kinds if isinstance(kind, Lanes)}
    return found.pop() if len(found) == 1 else None


def _binary(function: Callable[..., Any], emit: Callable[..., Any], is_test: bool = False) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        lanes: Any = _common(a, b)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(
                builder, lanes.dtype, *(_as_lanes(context, builder, *p, lanes) for p in pairs)
            )

        return (Lanes(types.boolean) if is_test else lanes)(a, b), generate

    overload(function)(lambda a, b: (lambda a, b: apply(a, b)) if _common(a, b) else None)


def _instruction(for_floats: str, for_integers: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
        return getattr(builder, for_floats if dtype in types.real_domain else for_integers)(a, b)

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
        if dtype in types.real_domain:
            return builder.fcmp_ordered(sign, a, b)
        return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(sign, a, b)

    return emit


def _choice(sign: str) -> Callable[..., Any]:
    """The first operand if the comparison holds, and else the second, as for a NaN."""
    return lambda builder, dtype, a, b: builder.select(
        _comparison(sign)(builder, dtype, a, b), a, b
    )


_binary(operator.add, _instruction("fadd", "add"))
_binary(operator.sub, _instruction("fsub", "sub"))
_binary(operator.mul, _instruction("fmul", "mul"))
_binary(operator.truediv, _instruction("fdiv", ""))
_binary(operator.and_, _instruction("", "and_"))
_binary(operator.or_, _instruction("", "or_"))
_binary(operator.rshift, _instruction("", "lshr"))
for _name, _sign in (("eq", "=="), ("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">=")):
    _binary(getattr(operator, _name), _comparison(_sign), is_test=True)


def minimum(a: Any, b: Any) -> Any:
    """In compiled code, the lesser of each pair of lanes. With a NaN, it is `b`."""


def maximum(a: Any, b: Any) -> Any:
    """In compiled code, the greater of each pair of lanes. With a NaN, it is `b`."""


_binary(minimum, _choice("<"))
_binary(maximum, _choice(">"))


def _reduction(sign: str) -> Any:
    @intrinsic
    def reduce(_: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            (vector,) = values
            for step in (8, 4, 2, 1):
                other = _shuffled(builder, vector, [lane ^ step for lane in range(LANES)])
                vector = _choice(sign)(builder, lanes.dtype, vector, other)
            return builder.extract_element(vector, _INDEX(0))

        return lanes.dtype(lanes), generate

    return reduce


least, greatest = _reduction("<"), _reduction(">")


def _function(name: str) -> Any:
    @intrinsic
    def apply(_: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind, full_name = values[0].type, f"llvm.{name}.v{LANES}f{lanes.dtype.bitwidth}"
            declared = ir.FunctionType(kind, [kind])
            return builder.call(
                cgutils.get_or_insert_function(builder.module, declared, full_name), values
            )

        return lanes(lanes), generate

    return apply


sqrt, absolute = _function("sqrt"), _function("fabs")


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """Return lanes that all hold a scalar, in its own type."""
    lanes = Lanes(types.unliteral(scalar))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[0], scalar, lanes)

    return lanes(scalar), generate


@intrinsic
def lane_numbers(_: Any) -> Any:
    """Return the int32 numbers from 0 to 15."""
    return Lanes(types.int32)(), lambda *_: ir.VectorType(_INDEX, LANES)(list(range(LANES)))


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """Return `a` in the lanes where the mask holds, and else `b`. One of them may be a scalar."""
    lanes: Any = _common(a, b)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], (a, b), strict=True)
        return builder.select(values[0], *(_as_lanes(context, builder, *p, lanes) for p in pairs))

    return lanes(mask, a, b), generate


@intrinsic
def convert(_: Any, lanes: Any, dtype: Any) -> Any:
    """Return lanes in another type, such as `np.float32`. Floats meet only signed integers."""
    old, new = lanes.dtype, dtype.instance_type
    is_wider = new.bitwidth > old.bitwidth
    name = {
        (True, True): "fpext" if is_wider else "fptrunc",
        (True, False): "fptosi",
        (False, True): "sitofp",
        (False, False): "zext" if is_wider else "trunc",
    }[old in types.real_domain, new in types.real_domain]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, name)(values[0], context.get_value_type(signature.return_type))

    return Lanes(new)(lanes, dtype), generate


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _lanes_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    first = _address(context, builder, kind, *values[:2])
    return builder.bitcast(first, context.get_value_type(Lanes(kind.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return 16 elements of a contiguous array, from this flat index on. Nothing checks bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_lanes_address(context, builder, signature, values), align=1)

    return (Lanes(array.dtype)(array, types.intp), generate) if array.is_c_contig else None


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write 16 elements of a contiguous array, from this flat index on. Nothing checks bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _lanes_address(context, builder, signature, values), align=1)

    fits = array.is_c_contig and array.dtype == lanes.dtype
    return (types.none(array, types.intp, lanes), generate) if fits else None


@intrinsic
def gather(_: Any, array: Any, indices: Any) -> Any:
    """Return the elements of a contiguous array at 16 flat indices. Nothing checks bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)(ir.Undefined)
        for lane in map(_INDEX, range(LANES)):
            index = builder.zext(builder.extract_element(values[1], lane), cgutils.intp_t)
            element = builder.load(_address(context, builder, array, values[0], index))
            vector = builder.insert_element(vector, element, lane)
        return vector

    return (Lanes(array.dtype)(array, indices), generate) if array.is_c_contig else None


@intrinsic
def bits_of(_: Any, mask: Any) -> Any:
    """Return a mask as an integer, whose bit k is lane k."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def mask_of(_: Any, bits: Any) -> Any:
    """The opposite of `bits_of`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.bitcast(builder.trunc(values[0], ir.IntType(LANES)), kind)

    return Lanes(types.boolean)(types.int64), generate


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set in an integer other than 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    """Return how many bits of an integer are set."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(values[0])


# The positions of the bits that are set in each byte.
_POSITIONS = np.array(
    [np.pad(np.argsort(~(byte >> np.arange(8)) & 1, kind="stable"), (0, 8)) for byte in range(256)],
    np.int32,
)


@njit(inline="always")
def append_positions(out: np.ndarray, count: int, bits: int, first: int) -> int:
    """Append `first` plus the position of each set bit of 16, and return the new count.

    This takes no branch. `out` is int32, and needs room for 24 more.
    """
    low, high = bits & 255, bits >> 8
    store(out, count, load(_POSITIONS, low * LANES) + first)
    store(out, count + count_bits(low), load(_POSITIONS, high * LANES) + (first + 8))
    return count + count_bits(bits)
