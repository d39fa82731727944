"""A numba type for one double in each lane, so that the kernel's vector code reads like scalar code.

Arithmetic and comparisons work on two vectors, or on a vector and a number. Truth is 1 or 0.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ghostsens.engines.hybrid.arrays import GOLDEN, LANES, MIXERS

Vector = Any  # mypy cannot follow numba's types

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)
_PIECE_BITS = 16  # a normal number is the sum of the four pieces of a random word


class _VectorType(types.Type):
    pass


_VECTOR = _VectorType("vector of lanes")


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _all(value: float, kind: Any = _DOUBLES) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), lanes))


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _VECTOR:
            number = context.cast(builder, value, kind, types.float64)
            value = _shuffled(builder, builder.insert_element(_all(0), number, _INDEX(0)), [0] * LANES)
        vectors.append(value)
    return vectors


def _define_operator(symbols: list[Any], generate: Callable[..., Any]) -> None:
    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return generate(builder, *_as_vectors(context, builder, signature, values))

    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
        for kinds in [(_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)]:
            lower_builtin(symbol, *kinds)(lowered)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), _all(1), _all(0))


_FUSED = ("contract",)  # a product and a sum may be one instruction
_define_operator([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_define_operator([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_define_operator([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_define_operator([operator.truediv], lambda builder, a, b: builder.fdiv(a, b))
_define_operator([operator.gt], _comparison(">"))
_define_operator([operator.lt], _comparison("<"))


def _lanewise(kinds: tuple[Any, ...], generate: Callable[..., Any]) -> tuple[Any, Any]:
    """What numba needs for a function of vectors or numbers that gives a vector."""

    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return generate(builder, *_as_vectors(context, builder, signature, values))

    return _VECTOR(*kinds), lowered


def _llvm(name: str) -> Callable[..., Any]:
    def generate(builder: Any, a: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), [a]
        )

    return generate


def _untyped(function: Any) -> Any:
    """An intrinsic is called without its first argument, which mypy cannot know."""
    return intrinsic(function)


@_untyped
def splat(_: Any, number: Any) -> Any:
    return _lanewise((number,), lambda builder, a: a)


@_untyped
def larger(_: Any, a: Any, b: Any) -> Any:
    """Where either is no number, it is b."""
    return _lanewise((a, b), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@_untyped
def smaller(_: Any, a: Any, b: Any) -> Any:
    return _lanewise((a, b), lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@_untyped
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    def generate(builder: Any, condition: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", condition, _all(0)), a, b)

    return _lanewise((condition, a, b), generate)


@_untyped
def size(_: Any, a: Any) -> Any:
    return _lanewise((a,), _llvm("fabs"))


@_untyped
def root(_: Any, a: Any) -> Any:
    return _lanewise((a,), _llvm("sqrt"))


@_untyped
def floor(_: Any, a: Any) -> Any:
    return _lanewise((a,), _llvm("floor"))


@_untyped
def swapped(_: Any, a: Any) -> Any:
    """Each lane gets the value of the other copy of its pair."""
    return _lanewise((a,), lambda builder, a: _shuffled(builder, a, [lane ^ 1 for lane in range(LANES)]))


@_untyped
def in_any_lane(_: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("!=", values[0], _all(0)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), generate


def _address(context: Any, builder: Any, array: Any, value: Any, kind: Any = _DOUBLES) -> Any:
    return builder.bitcast(context.make_array(array)(context, builder, value).data, kind.as_pointer())


@_untyped
def load(_: Any, array: Any) -> Any:
    """From an array with one entry for each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0]), align=8)

    return _VECTOR(array), generate


@_untyped
def store(_: Any, array: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (own,) = _as_vectors(context, builder, _VECTOR(vector), values[1:])
        builder.store(own, _address(context, builder, array, values[0]), align=8)
        return context.get_dummy_value()

    return types.none(array, vector), generate


def _random_words(builder: Any, address: Any) -> Any:
    """The twin of `firings.random_word`."""
    words = builder.add(builder.load(address, align=8), _all(GOLDEN, _WORDS))
    builder.store(words, address, align=8)
    for shift, factor in MIXERS:
        words = builder.mul(
            builder.xor(words, builder.lshr(words, _all(shift, _WORDS))), _all(factor, _WORDS)
        )
    return words


@_untyped
def uniforms(_: Any, streams: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = _random_words(builder, _address(context, builder, streams, values[0], _WORDS))
        return builder.fmul(builder.sitofp(builder.lshr(words, _all(11, _WORDS)), _DOUBLES), _all(2.0**-53))

    return _VECTOR(streams), generate


@_untyped
def normals(_: Any, streams: Any) -> Any:
    """Nearly normal, with mean 0 and variance 1. A count adds up many of them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = _random_words(builder, _address(context, builder, streams, values[0], _WORDS))
        largest = 2**_PIECE_BITS - 1
        total = _all(-2 * largest, _WORDS)
        for shift in range(0, 64, _PIECE_BITS):
            piece = builder.and_(builder.lshr(words, _all(shift, _WORDS)), _all(largest, _WORDS))
            total = builder.add(total, piece)
        return builder.fmul(builder.sitofp(total, _DOUBLES), _all(3**0.5 / largest))

    return _VECTOR(streams), generate


@_untyped
def call_rates(
    _: Any, address: Any, with_slopes: Any, point: Any, times: Any, constants: Any, out: Any
) -> Any:
    """Calls the function that `formulas.rates_ir` defines."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = zip(signature.args[2:], values[2:], strict=True)
        arguments = [values[1], *(_address(context, builder, kind, value) for kind, value in arrays)]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, point, times, constants, out), generate
