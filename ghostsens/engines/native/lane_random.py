"""Writes the vector code that draws a random number in every lane."""

from collections.abc import Sequence

from ghostsens.engines.native.lane_math import BITS_OF_ONE, FRACTION_BITS, LaneEmitter


class LaneRandom:
    """A generator xoshiro256+ (Blackman and Vigna) in each lane. Each draw appends its instructions."""

    def __init__(self, emitter: LaneEmitter, words: Sequence[str]) -> None:
        """`words` are the addresses of the four vectors that hold the generators' states."""
        self._emitter = emitter
        self._words = words

    def uniform(self) -> str:
        """A number that is uniform in [0, 1)."""
        emit = self._emitter
        return emit.real_op("fsub", self._from_one_to_two(), emit.number(1))

    def exponential(self) -> str:
        """A number that is exponential with mean 1: -ln u, for u uniform in (0, 1]."""
        emit = self._emitter
        return emit.minus_log(emit.real_op("fsub", emit.number(2), self._from_one_to_two()))

    def _from_one_to_two(self) -> str:
        """A number that is uniform in [1, 2): the exponent of 1 with a random fraction."""
        emit = self._emitter
        fraction = emit.whole_op("lshr", self._next_bits(), 64 - FRACTION_BITS)
        return emit.as_real(emit.whole_op("or", fraction, BITS_OF_ONE))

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
