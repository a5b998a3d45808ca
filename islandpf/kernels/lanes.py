"""Eight doubles as one value, for sums that are fast and yet always taken in the same order.

LLVM vectorises a sum only if it may reorder it, and the order then depends on the CPU.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from islandpf.kernels.bits import DOUBLE, WORD, call_llvm, instruction

WIDTH = 8
_VECTOR = ir.VectorType(DOUBLE, WIDTH)
_LANE = ir.IntType(32)
_INDICES = ir.VectorType(_LANE, WIDTH)
_LENGTH, _DATA = 2, 4  # Fields of numba's array structure.


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="islandpf.Lanes")


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
_lanes = _Lanes()


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, _LANE(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_LANE, WIDTH), [0] * WIDTH))


def _address(builder: Any, array: Any, start: Any, kind: Any = _VECTOR) -> Any:
    return builder.bitcast(builder.gep(builder.extract_value(array, _DATA), [start]), kind.as_pointer())


def _fold(builder: Any, vector: Any, combine: Any) -> Any:
    values = [builder.extract_element(vector, _LANE(lane)) for lane in range(WIDTH)]
    while len(values) > 1:
        values = [combine(a, b) for a, b in zip(values[::2], values[1::2], strict=True)]
    return values[0]


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


@instruction(_lanes, types.float64)
def repeat(builder: Any, value: Any) -> Any:
    """The value in every lane."""
    return _repeat(builder, value)


@instruction(_lanes, types.float64[::1], types.int64, types.float64)
def load(builder: Any, array: Any, start: Any, fill: Any) -> Any:
    """`array[start : start + 8]`, with `fill` in the lanes beyond the array's end."""
    left, address = builder.sub(builder.extract_value(array, _LENGTH), start), _address(builder, array, start)
    result = cgutils.alloca_once(builder, _VECTOR)
    with builder.if_else(builder.icmp_signed(">=", left, WORD(WIDTH)), likely=True) as (whole, partial):
        with whole:
            builder.store(builder.load(address, align=8), result)
        with partial:
            lane_numbers = ir.Constant(ir.VectorType(WORD, WIDTH), list(range(WIDTH)))
            inside, name = (
                builder.icmp_signed("<", lane_numbers, _repeat(builder, left)),
                f"llvm.masked.load.v{WIDTH}f64.p0",
            )
            builder.store(call_llvm(builder, name, _VECTOR, address, _LANE(8), inside, _repeat(builder, fill)), result)
    return builder.load(result)


@instruction(_lanes, types.float64[::1], types.int64)
def load_all(builder: Any, array: Any, start: Any) -> Any:
    """`array[start : start + 8]`, all of which must exist."""
    return builder.load(_address(builder, array, start), align=8)


@instruction(_lanes, _lanes, _lanes)
def add(builder: Any, a: Any, b: Any) -> Any:
    """a + b."""
    return builder.fadd(a, b)


@instruction(_lanes, _lanes, _lanes)
def subtract(builder: Any, a: Any, b: Any) -> Any:
    """a - b."""
    return builder.fsub(a, b)


@instruction(_lanes, _lanes, _lanes)
def multiply(builder: Any, a: Any, b: Any) -> Any:
    """a b."""
    return builder.fmul(a, b)


@instruction(_lanes, _lanes, _lanes, _lanes)
def add_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b, rounded once."""
    return call_llvm(builder, f"llvm.fma.v{WIDTH}f64", _VECTOR, a, b, total)


@instruction(_lanes, _lanes)
def floor(builder: Any, vector: Any) -> Any:
    return call_llvm(builder, f"llvm.floor.v{WIDTH}f64", _VECTOR, vector)


@instruction(_lanes, _lanes, _lanes)
def larger(builder: Any, a: Any, b: Any) -> Any:
    """The larger of each pair, passing over a NaN in b."""
    return _larger(builder, a, b)


@instruction(_lanes, _lanes)
def running_sum(builder: Any, vector: Any) -> Any:
    """Each lane plus those before it. The first step keeps within the halves of a register; lane 8 is a zero."""
    for sources in ([8, 0, 8, 2, 8, 4, 8, 6], [8, 8, 1, 1, 8, 8, 5, 5], [8, 8, 8, 8, 3, 3, 3, 3]):
        vector = builder.fadd(vector, builder.shuffle_vector(vector, _VECTOR(None), _INDICES(sources)))
    return vector


@instruction(_lanes, _lanes)
def last(builder: Any, vector: Any) -> Any:
    """The last lane in every lane."""
    return builder.shuffle_vector(vector, vector, _INDICES([WIDTH - 1] * WIDTH))


@instruction(types.int64, types.float64[::1], types.int64, _lanes)
def store(builder: Any, array: Any, start: Any, vector: Any) -> Any:
    """To `array[start : start + 8]`, all of which must exist."""
    builder.store(vector, _address(builder, array, start), align=8)
    return WORD(0)


@instruction(types.int64, types.uint32[::1], types.int64, _lanes)
def store_whole(builder: Any, array: Any, start: Any, vector: Any) -> Any:
    """The same for the whole parts of numbers from 0 to 2^31."""
    builder.store(builder.fptosi(vector, _INDICES), _address(builder, array, start, _INDICES), align=4)
    return WORD(0)


@instruction(types.float64, _lanes)
def total(builder: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _fold(builder, vector, builder.fadd)


@instruction(types.float64, _lanes)
def largest(builder: Any, vector: Any) -> Any:
    """The largest lane."""
    return _fold(builder, vector, lambda a, b: _larger(builder, a, b))


@instruction(types.int64, _lanes, types.float64)
def count_below(builder: Any, vector: Any, bound: Any) -> Any:
    """How many lanes are less than the bound."""
    mask = builder.bitcast(builder.fcmp_ordered("<", vector, _repeat(builder, bound)), ir.IntType(WIDTH))
    return builder.zext(builder.ctpop(mask), WORD)


@instruction(_lanes, types.CPointer(types.float64), types.int64)
def load_from(builder: Any, pointer: Any, start: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(pointer, [start]), _VECTOR.as_pointer()), align=8)


@instruction(types.int64, types.CPointer(types.float64), types.int64, _lanes)
def store_to(builder: Any, pointer: Any, start: Any, vector: Any) -> Any:
    builder.store(vector, builder.bitcast(builder.gep(pointer, [start]), _VECTOR.as_pointer()), align=8)
    return WORD(0)


@instruction(types.boolean, _lanes, _lanes)
def any_negative(builder: Any, a: Any, b: Any) -> Any:
    """Among the lanes of both."""
    negative = builder.or_(*(builder.fcmp_ordered("<", one, _repeat(builder, DOUBLE(0.0))) for one in (a, b)))
    return builder.icmp_unsigned("!=", builder.bitcast(negative, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


@instruction(_lanes, _lanes, _lanes)
def add_sign_bit(builder: Any, counts: Any, vector: Any) -> Any:
    """To the counts' own bits. For counts from 2^52 up, that adds 1 where the vector is negative."""
    words = ir.VectorType(WORD, WIDTH)
    signs = builder.lshr(builder.bitcast(vector, words), ir.Constant(words, [63] * WIDTH))
    return builder.bitcast(builder.add(builder.bitcast(counts, words), signs), _VECTOR)


@instruction(_lanes, _lanes, types.float64, _lanes)
def where_below(builder: Any, vector: Any, bound: Any, chosen: Any) -> Any:
    """`chosen` in the lanes where the vector is less than the bound, and zero in the others."""
    return builder.select(builder.fcmp_ordered("<", vector, _repeat(builder, bound)), chosen, _VECTOR(None))


@instruction(types.int64, _lanes, types.float64, types.float64)
def within(builder: Any, vector: Any, low: Any, high: Any) -> Any:
    """A bit for each lane that lies between the bounds, or on one."""
    above, below = (builder.fcmp_ordered(op, vector, _repeat(builder, x)) for op, x in ((">=", low), ("<=", high)))
    return builder.zext(builder.bitcast(builder.and_(above, below), ir.IntType(WIDTH)), WORD)
