"""A SIMD register as a numba type, so that a formula for one window runs on many at once.

`load` reads neighbouring pixels of a row into `Lanes`, and arithmetic on them is lane by lane.
A kernel thus reads like scalar code and is vector code by construction. There is no scalar
remainder loop and no fast-math, so a pixel's result depends neither on the lane it falls in nor
on the register's width: this is what makes facet operations bit-identical for any tiling.
Plain numbers are broadcast and rounded to the lanes' own precision, so float32 stays float32.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

# These exist only inside compiled code; the names are for the reader.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Stack: TypeAlias = Any
Emitter: TypeAlias = Callable[..., ir.Value]

REGISTER_BYTES = 64 if binding.get_host_cpu_features().get("avx512f") else 32


def lanes_for(dtype: np.dtype[Any]) -> int:
    """Return how many values of this type one register holds."""
    return REGISTER_BYTES // dtype.itemsize


class LanesType(types.Type):
    """A register of floats."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        self.count = REGISTER_BYTES * 8 // dtype.bitwidth
        element = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
        self.llvm = ir.VectorType(element, self.count)
        super().__init__(f"Lanes({dtype})")

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Number) else None

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, types.Number) else None


class MaskType(types.Type):
    """One truth value per lane."""

    def __init__(self, lanes: LanesType) -> None:
        self.lanes = lanes
        self.llvm = ir.VectorType(ir.IntType(1), lanes.count)
        super().__init__(f"Mask({lanes.dtype})")


@register_model(LanesType)
@register_model(MaskType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: LanesType | MaskType) -> None:
        super().__init__(manager, vector, vector.llvm)


@lower_cast(types.Number, LanesType)
def _broadcast(context: Any, builder: Any, source: Any, lanes: LanesType, value: Any) -> ir.Value:
    index = ir.IntType(32)
    scalar = context.cast(builder, value, source, lanes.dtype)
    first = builder.insert_element(lanes.llvm(None), scalar, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, lanes.count)(None))


def _call(builder: Any, name: str, *values: ir.Value) -> ir.Value:
    """Call the LLVM intrinsic of this name on float vectors."""
    vector = values[0].type
    return builder.call(
        cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(vector, [vector] * len(values)),
            f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}",
        ),
        values,
    )


def _define(function: Any, kind: Any, emit: Emitter, result: Any) -> None:
    """Teach numba a Python operator on lanes or masks; `result` maps its type to the result's."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            vectors = {each for each in arguments if not isinstance(each, types.Number)}
            if len(vectors) != 1 or not isinstance(vector := vectors.pop(), kind):
                return None
            return (result(vector) if result else vector)(*[vector] * len(arguments))

    @lower_builtin(function, kind, types.VarArg(kind))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        return emit(builder, *values)


def _comparison(symbol: str) -> Emitter:
    compare = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, a, b: compare(builder, symbol, a, b)


def _smaller(builder: Any, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: Any, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _define_operators() -> None:
    for name, code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for spelling in (name, f"i{name}"):
            _define(getattr(operator, spelling), LanesType, getattr(ir.IRBuilder, code), None)
    for name, symbol in {
        "lt": "<",
        "le": "<=",
        "gt": ">",
        "ge": ">=",
        "eq": "==",
        "ne": "!=",
    }.items():
        _define(getattr(operator, name), LanesType, _comparison(symbol), MaskType)
    _define(operator.neg, LanesType, ir.IRBuilder.fneg, None)
    _define(abs, LanesType, lambda builder, a: _call(builder, "fabs", a), None)
    _define(operator.and_, MaskType, ir.IRBuilder.and_, None)
    _define(operator.or_, MaskType, ir.IRBuilder.or_, None)
    _define(operator.invert, MaskType, ir.IRBuilder.not_, None)


_define_operators()


def _lanewise(emit: Emitter, *arguments: types.Type) -> Any:
    """Type and lower a function of lanes, some of which may be given as plain numbers."""
    lanes = next((each for each in arguments if isinstance(each, LanesType)), None)
    if lanes is None:
        return None
    signature = lanes(*[lanes] * len(arguments))
    return signature, lambda context, builder, signature, values: emit(builder, *values)


@intrinsic
def minimum(typing: Any, a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller, or `b` where either is NaN."""
    return _lanewise(_smaller, a, b)


@intrinsic
def maximum(typing: Any, a: Lanes, b: Lanes) -> Lanes:
    """Return the larger, or `b` where either is NaN."""
    return _lanewise(_larger, a, b)


@intrinsic
def fma(typing: Any, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """Return `a * b + c`, rounded once on every processor."""
    return _lanewise(lambda builder, *values: _call(builder, "fma", *values), a, b, c)


@intrinsic
def sqrt(typing: Any, a: Lanes) -> Lanes:
    """Return the square root."""
    return _lanewise(lambda builder, value: _call(builder, "sqrt", value), a)


@intrinsic
def floor(typing: Any, a: Lanes) -> Lanes:
    """Return the largest whole number that is not greater."""
    return _lanewise(lambda builder, value: _call(builder, "floor", value), a)


@intrinsic
def pick(typing: Any, values: Lanes, places: Lanes) -> Lanes:
    """Return the values in the lanes whose numbers `places` holds. This is one permutation."""

    def emit(builder: Any, values: ir.Value, places: ir.Value) -> ir.Value:
        count, bits = values.type.count, 8 * REGISTER_BYTES // values.type.count
        numbers, picked = builder.fptosi(places, ir.VectorType(ir.IntType(bits), count)), values
        for lane in map(ir.IntType(32), range(count)):
            value = builder.extract_element(values, builder.extract_element(numbers, lane))
            picked = builder.insert_element(picked, value, lane)
        return picked

    return _lanewise(emit, values, places)


@intrinsic
def splat(typing: Any, value: float, like: Lanes) -> Lanes:
    """Return the value in every lane, at the precision of `like`."""
    return _lanewise(lambda builder, value, like: value, value, like)


@intrinsic
def where(typing: Any, mask: Mask, a: Lanes, b: Lanes) -> Lanes:
    """Return `a` in the lanes where the mask holds, and `b` in the others."""
    if not isinstance(mask, MaskType):
        return None
    signature = mask.lanes(mask, mask.lanes, mask.lanes)
    return signature, lambda context, builder, signature, values: builder.select(*values)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    """Point at the lanes that start at an index; with NUMBA_BOUNDSCHECK, check both ends."""
    kind, index_kind = signature.args[:2]
    lanes = LanesType(kind.dtype)
    array = context.make_array(kind)(context, builder, values[0])
    index = [
        context.cast(builder, each, each_kind, types.intp)
        for each, each_kind in zip(
            cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True
        )
    ]
    check = context.enable_boundscheck
    if check:
        last = [*index[:-1], builder.add(index[-1], index[-1].type(lanes.count - 1))]
        cgutils.get_item_pointer(context, builder, kind, array, last, boundscheck=True)
    first = cgutils.get_item_pointer(context, builder, kind, array, index, boundscheck=check)
    return builder.bitcast(first, lanes.llvm.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: tuple[int, ...]) -> Lanes:
    """Read the lanes that start at this index of a C-ordered array and run along its last axis."""
    if array.layout != "C":
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        return builder.load(_address(context, builder, signature, values), align=1)

    return LanesType(array.dtype)(array, index), lower


@intrinsic
def store(typing: Any, array: Any, index: tuple[int, ...], value: Lanes) -> Any:
    """Write lanes where `load` would read them."""
    if array.layout != "C":
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=1)

    return types.none(array, index, LanesType(array.dtype)), lower


@intrinsic
def prefetch(typing: Any, array: Any, index: tuple[int, ...]) -> Any:
    """Start to bring into the cache what `load` would read."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, signature, values), pointer)
        builder.call(function, [address, number(0), number(2), number(1)])  # Data to be read.

    return types.none(array, index), lower


def _shuffle(builder: Any, a: ir.Value, b: ir.Value, picks: Iterable[int]) -> ir.Value:
    """Pick lanes by number from those of `a` followed by those of `b`."""
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), a.type.count)(list(picks)))


def _permutation(values: Stack, length: Any, one_round: Callable[..., list[ir.Value]]) -> Any:
    """Type and lower log2(length) rounds of shuffles on the first registers of a stack."""
    if not isinstance(length, types.IntegerLiteral):
        return None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        slots = [cgutils.gep(builder, arguments[0], k) for k in range(length.literal_value)]
        held = [builder.load(slot) for slot in slots]
        for _ in range(len(slots).bit_length() - 1):
            held = one_round(builder, held, values.dtype.count)
        for slot, value in zip(slots, held, strict=True):
            builder.store(value, slot)

    return types.none(values, length), lower


@intrinsic(prefer_literal=True)
def deinterleave(typing: Any, values: Stack, length: int) -> Any:
    """Rearrange `length` registers of consecutive pixels so that the kth holds pixels k,
    k + length, k + 2 length and so on. The length is a constant power of two."""

    def evens_then_odds(builder: Any, held: list[ir.Value], lanes: int) -> list[ir.Value]:
        pairs = list(zip(held[::2], held[1::2], strict=True))
        return [_shuffle(builder, *pair, range(k, 2 * lanes, 2)) for k in (0, 1) for pair in pairs]

    return _permutation(values, length, evens_then_odds)


@intrinsic(prefer_literal=True)
def interleave(typing: Any, values: Stack, length: int) -> Any:
    """Undo `deinterleave`."""

    def riffle(builder: Any, held: list[ir.Value], lanes: int) -> list[ir.Value]:
        pairs = zip(held[: len(held) // 2], held[len(held) // 2 :], strict=True)
        picks = [k // 2 + k % 2 * lanes for k in range(2 * lanes)]
        halves = picks[:lanes], picks[lanes:]
        return [_shuffle(builder, *pair, half) for pair in pairs for half in halves]

    return _permutation(values, length, riffle)


@intrinsic
def lane_count(typing: Any, array: Any) -> Any:
    """Return how many of this array's values `load` reads, as a compile-time constant."""
    count = LanesType(array.dtype).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic(prefer_literal=True)
def stack(typing: Any, length: int, like: Lanes) -> Stack:
    """Allocate `length` uninitialised SIMD vectors on the call stack; `length` is a constant.

    Index it like a list. Where every index is a constant after unrolling, it lives in registers.
    """
    if not isinstance(length, types.IntegerLiteral):
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        with builder.goto_entry_block():
            memory = builder.alloca(ir.ArrayType(like.llvm, length.literal_value))
        return builder.bitcast(memory, like.llvm.as_pointer())

    return types.CPointer(like)(length, like), lower


@intrinsic
def any_lane(typing: Any, mask: Mask) -> Any:
    """Return whether the mask holds anywhere. Use it to skip work, never to change a result."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        bits = builder.bitcast(values[0], ir.IntType(mask.lanes.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), lower


@intrinsic
def epsilon(typing: Any, like: Lanes) -> Lanes:
    """Return the distance from 1 to the next number, at the precision of `like`."""
    value = float(np.finfo(like.dtype.name).eps)
    return like(like), lambda *_: like.llvm(value)


@intrinsic(prefer_literal=True)
def sort(typing: Any, values: Stack, length: int) -> Any:
    """Sort a stack of constant length without NaNs, each lane by itself, and without branches."""
    if not isinstance(length, types.IntegerLiteral):
        return None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        count = length.literal_value
        slots = [cgutils.gep(builder, arguments[0], index) for index in range(count)]
        held = [builder.load(slot) for slot in slots]
        for i, j in merge_exchange(count):
            held[i], held[j] = (
                _smaller(builder, held[i], held[j]),
                _larger(builder, held[i], held[j]),
            )
        for slot, value in zip(slots, held, strict=True):
            builder.store(value, slot)

    return types.none(values, length), lower


def merge_exchange(count: int) -> Iterator[tuple[int, int]]:
    """Yield the comparisons of Batcher's sorting network (Knuth, algorithm 5.2.2 M)."""
    top = p = 1 << (count - 1).bit_length() >> 1
    while p:
        q, r, d = top, 0, p
        while d:
            yield from ((i, i + d) for i in range(count - d) if i & p == r)
            q, r, d = q >> 1, p, q - p
        p >>= 1
