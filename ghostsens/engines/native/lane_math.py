"""Random numbers, logarithms, exponentials and powers as vector code.

The C library would take one lane at a time.
"""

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

# The highest powers in the two series. In each, the first term left out is under 1e-15 of the sum.
_LOG_POWER = 17
_EXP_POWER = 12
_LARGEST_EXPONENT = 708.0  # e to this power, or to minus this, is still an ordinary double
_SELDOM = '!prof !{!"branch_weights", i32 1, i32 1000}'  # of a branch
_MINUS_LOG_OF_ZERO = 1e300  # finite, so that 0^0 is 1


class LaneEmitter(Emitter):
    """An emitter for vectors. Its functions are right to about 1e-15 times the size of the exponent."""

    def __init__(self, width: int, fits_the_registers: bool = True) -> None:
        super().__init__(width)
        # Otherwise LLVM would load each vector once, and then have to copy it to the stack.
        self._volatile = "" if fits_the_registers else "volatile"
        self.tables: list[str] = []  # the lines that define them

    def table(self, name: str, kind: str, values: Sequence[str]) -> None:
        entries = ", ".join(f"{kind} {value}" for value in values)
        self.tables.append(f"{name} = private constant [{len(values)} x {kind}] [{entries}]")

    def keep(self, vector: str, array: str, index: int) -> None:
        address = self.element(array, index, self.real)
        self.do(f"store {self._volatile} {self.real} {vector}, ptr {address}, align 8")

    def recall(self, array: str, index: int) -> str:
        address = self.element(array, index, self.real)
        return self.value(f"load {self._volatile} {self.real}, ptr {address}, align 8")

    def operation(self, name: str, args: Sequence[str]) -> str:
        if name == "log":
            return self._log(args[0])
        if name == "exp":
            return self._exp(args[0])
        if name == "power":
            return self._power(*args)
        return super().operation(name, args)

    def _as_real(self, bits: str) -> str:
        return self.value(f"bitcast {self.whole} {bits} to {self.real}")

    def _minus_log(self, u: str) -> str:
        """-ln u, for an ordinary positive u.

        It is split into 2^k m with m near 1, and ln m = 2 artanh s, with s = (m - 1)/(m + 1), comes from
        the series 2 (s + s^3/3 + s^5/5 + ...).
        """
        one = self.number(1)
        k, m = self._split(u)
        s = self.real_op("fdiv", self.real_op("fsub", m, one), self.real_op("fadd", m, one))
        square = self.real_op("fmul", s, s)
        series = self._polynomial(square, [-2 / power for power in range(1, _LOG_POWER + 1, 2)])
        minus_log_m = self.real_op("fmul", s, series)
        return self.multiply_add(k, self.number(-math.log(2)), minus_log_m)

    def _polynomial(self, x: str, coefficients: list[float]) -> str:
        """From the lowest power up, by Estrin's scheme. In Horner's, each step would wait for the last."""
        terms = [self.number(coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = [
                self.multiply_add(high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = pairs + terms[2 * len(pairs) :]
            x = self.real_op("fmul", x, x)
        return terms[0]

    def _as_bits(self, value: str) -> str:
        return self.value(f"bitcast {self.real} {value} to {self.whole}")

    def _split(self, u: str) -> tuple[str, str]:
        """The doubles k and m for which u = 2^k m, with k whole and m from √½ up to √2."""
        bits = self._as_bits(u)
        # This sum carries into the exponent just where the significand is √2 or more.
        carried = self.whole_op("add", bits, _BITS_OF_ONE - _BITS_OF_ROOT_HALF)
        biased_k = self.whole_op("lshr", carried, _FRACTION_BITS)
        whole_k = self.whole_op("sub", biased_k, _BIAS)
        k_in_exponent = self.whole_op("shl", whole_k, _FRACTION_BITS)
        m = self._as_real(self.whole_op("sub", bits, k_in_exponent))
        # Not every processor can convert a vector of 64-bit integers to doubles, so that is done on the bits.
        offset_k = self._as_real(self.whole_op("or", biased_k, _BITS_OF_TWO_TO_THE_52))
        k = self.real_op("fsub", offset_k, self.number(_TWO_TO_THE_52 + _BIAS))
        return k, m

    def _log(self, a: str) -> str:
        ordinary = self.value(f"fneg {self.real} {self._minus_log(a)}")
        at_or_below_zero = self.select(
            self.compare("oeq", a, self.number(0)), self.number(-math.inf), self.number(math.nan)
        )
        finite = self.select(self.compare("ogt", a, self.number(0)), ordinary, at_or_below_zero)
        return self.select(self.compare("oeq", a, self.number(math.inf)), a, finite)

    def _exp(self, a: str) -> str:
        """With a = k ln 2 + r and k whole, this is 2^k times the series of e^r. NaN stays NaN."""
        # Adding this rounds to a whole number, and leaves k and the bias in the lowest bits.
        shift = self.number(_TWO_TO_THE_52 + _BIAS)
        shifted = self.real_op("fadd", self.real_op("fmul", a, self.number(1 / math.log(2))), shift)
        r = self.multiply_add(self.real_op("fsub", shifted, shift), self.number(-math.log(2)), a)
        series = self._polynomial(r, [1 / math.factorial(power) for power in range(_EXP_POWER + 1)])
        two_to_the_k = self._as_real(self.whole_op("shl", self._as_bits(shifted), _FRACTION_BITS))
        result = self.real_op("fmul", series, two_to_the_k)
        result = self.select(self.compare("olt", a, self.number(-_LARGEST_EXPONENT)), self.number(0), result)
        return self.select(
            self.compare("ogt", a, self.number(_LARGEST_EXPONENT)), self.number(math.inf), result
        )

    def _power(self, base: str, exponent: str) -> str:
        """The C library takes over where a base is negative or not finite, which is seldom."""
        zero = self.number(0)
        is_zero = self.compare("oeq", base, zero)
        minus_log = self.select(is_zero, self.number(_MINUS_LOG_OF_ZERO), self._minus_log(base))
        usual = self._exp(self.real_op("fmul", minus_log, self.value(f"fneg {self.real} {exponent}")))
        is_negative = self.compare("olt", base, zero)
        is_not_finite = self.compare("uge", base, self.number(math.inf))
        is_odd = self.any(self.value(f"or {self.flag} {is_negative}, {is_not_finite}"))

        before = self.block
        by_the_library = f"library{len(self.lines)}"
        after = f"after_{by_the_library}"
        self.do(f"br i1 {is_odd}, label %{by_the_library}, label %{after}, {_SELDOM}")
        self.label(by_the_library)
        odd = super().operation("power", [base, exponent])
        self.jump(after)
        self.label(after)
        return self.value(f"phi {self.real} [{usual}, %{before}], [{odd}, %{by_the_library}]")

    def bits(self, mask: str) -> str:
        """An integer with a bit for each lane."""
        bits = self.value(f"bitcast {self.flag} {mask} to i{self.width}")
        return self.value(f"zext i{self.width} {bits} to i64")

    def any(self, mask: str) -> str:
        """Whether the mask is true in some lane."""
        return self.value(f"icmp ne i64 {self.bits(mask)}, 0")

    # Each lane has a generator. `words` are the addresses of the four vectors that hold their states.

    def uniform(self, words: Sequence[str]) -> str:
        """A number that is uniform in [0, 1)."""
        return self.real_op("fsub", self._from_one_to_two(words), self.number(1))

    def exponential(self, words: Sequence[str]) -> str:
        """A number that is exponential with mean 1: -ln u, for u uniform in (0, 1]."""
        return self._minus_log(self.real_op("fsub", self.number(2), self._from_one_to_two(words)))

    def _from_one_to_two(self, words: Sequence[str]) -> str:
        """A number that is uniform in [1, 2): the exponent of 1 with a random fraction."""
        fraction = self.whole_op("lshr", self._next_bits(words), 64 - _FRACTION_BITS)
        return self._as_real(self.whole_op("or", fraction, _BITS_OF_ONE))

    def _next_bits(self, words: Sequence[str]) -> str:
        """One step of xoshiro256+ (Blackman and Vigna), which gives 64 random bits."""
        s = [self.value(f"load {self.whole}, ptr {address}, align 8") for address in words]
        bits = self.whole_op("add", s[0], s[3])
        shifted = self.whole_op("shl", s[1], 17)
        s[2] = self.whole_op("xor", s[2], s[0])
        s[3] = self.whole_op("xor", s[3], s[1])
        s[1] = self.whole_op("xor", s[1], s[2])
        s[0] = self.whole_op("xor", s[0], s[3])
        s[2] = self.whole_op("xor", s[2], shifted)
        s[3] = self.whole_op("or", self.whole_op("shl", s[3], 45), self.whole_op("lshr", s[3], 19))
        for word, address in zip(s, words, strict=True):
            self.do(f"store {self.whole} {word}, ptr {address}, align 8")
        return bits
