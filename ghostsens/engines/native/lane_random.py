"""Writes the vector code that draws a random number in every lane."""

import math
from collections.abc import Sequence

from ghostsens.engines.native.emitter import Emitter

# A double is a sign, an exponent with a bias, and a fraction.
_FRACTION_BITS = 52
_BIAS = 0x3FF
_BITS_OF_ONE = _BIAS << _FRACTION_BITS
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_THE_52 = 2.0**_FRACTION_BITS  # here, the last bit of the fraction is worth 1
_BITS_OF_TWO_TO_THE_52 = (_BIAS + _FRACTION_BITS) << _FRACTION_BITS

_HIGHEST_POWER = 17  # of the series of the logarithm; the first term left out is under 1e-15 of the sum


class LaneRandom:
    """A generator xoshiro256+ (Blackman and Vigna) in each lane. Each draw appends its instructions."""

    def __init__(self, emitter: Emitter, words: Sequence[str]) -> None:
        """`words` are the addresses of the four vectors that hold the generators' states."""
        self._emitter = emitter
        self._words = words

    def uniform(self) -> str:
        """A number that is uniform in [0, 1)."""
        emit = self._emitter
        return emit.real_op("fsub", self._from_one_to_two(), emit.number(1))

    def exponential(self) -> str:
        """A number that is exponential with mean 1: -ln u, for u uniform in (0, 1].

        The C library's logarithm would take one lane at a time. So u is split into 2^k m with m near 1, and
        ln m = 2 artanh s, with s = (m - 1)/(m + 1), comes from the series 2 (s + s^3/3 + s^5/5 + ...).
        """
        emit = self._emitter
        one = emit.number(1)
        u = emit.real_op("fsub", emit.number(2), self._from_one_to_two())
        k, m = self._split(u)
        s = emit.real_op("fdiv", emit.real_op("fsub", m, one), emit.real_op("fadd", m, one))
        square = emit.real_op("fmul", s, s)
        series = emit.number(-2 / _HIGHEST_POWER)
        for power in range(_HIGHEST_POWER - 2, 0, -2):
            series = emit.multiply_add(series, square, emit.number(-2 / power))
        minus_log_m = emit.real_op("fmul", s, series)
        return emit.multiply_add(k, emit.number(-math.log(2)), minus_log_m)

    def _split(self, u: str) -> tuple[str, str]:
        """The doubles k and m for which u = 2^k m, with k whole and m from √½ up to √2."""
        emit = self._emitter
        bits = emit.value(f"bitcast {emit.real} {u} to {emit.whole}")
        # This sum carries into the exponent just where the significand is √2 or more.
        carried = emit.whole_op("add", bits, _BITS_OF_ONE - _BITS_OF_ROOT_HALF)
        biased_k = emit.whole_op("lshr", carried, _FRACTION_BITS)
        whole_k = emit.whole_op("sub", biased_k, _BIAS)
        k_in_exponent = emit.whole_op("shl", whole_k, _FRACTION_BITS)
        m = self._as_real(emit.whole_op("sub", bits, k_in_exponent))
        # Not every processor can convert a vector of 64-bit integers to doubles, so that is done on the bits.
        offset_k = self._as_real(emit.whole_op("or", biased_k, _BITS_OF_TWO_TO_THE_52))
        k = emit.real_op("fsub", offset_k, emit.number(_TWO_TO_THE_52 + _BIAS))
        return k, m

    def _from_one_to_two(self) -> str:
        """A number that is uniform in [1, 2): the exponent of 1 with a random fraction."""
        emit = self._emitter
        fraction = emit.whole_op("lshr", self._next_bits(), 64 - _FRACTION_BITS)
        return self._as_real(emit.whole_op("or", fraction, _BITS_OF_ONE))

    def _next_bits(self) -> str:
        """One step of the generator, which gives 64 random bits."""
        emit = self._emitter
        s = [emit.value(f"load {emit.whole}, ptr {address}") for address in self._words]
        bits = emit.whole_op("add", s[0], s[3])
        shifted = emit.whole_op("shl", s[1], 17)
        s[2] = emit.whole_op("xor", s[2], s[0])
        s[3] = emit.whole_op("xor", s[3], s[1])
        s[1] = emit.whole_op("xor", s[1], s[2])
        s[0] = emit.whole_op("xor", s[0], s[3])
        s[2] = emit.whole_op("xor", s[2], shifted)
        s[3] = emit.whole_op("or", emit.whole_op("shl", s[3], 45), emit.whole_op("lshr", s[3], 19))
        for word, address in zip(s, self._words, strict=True):
            emit.do(f"store {emit.whole} {word}, ptr {address}")
        return bits

    def _as_real(self, bits: str) -> str:
        emit = self._emitter
        return emit.value(f"bitcast {emit.whole} {bits} to {emit.real}")
