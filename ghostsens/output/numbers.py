"""Estimates as text, rounded to their errors."""

import math

_NEGLIGIBLE_ERROR = 1e-8  # relative; it would not show in the eight digits of a value without an error
# The powers of ten that are written out. Others would need a long row of zeros.
_PLAIN_EXPONENTS = range(-3, 7)
_EXACT_DIGITS = 6


def with_error(value: float, error: float) -> str:
    """The value to two digits of its error, as in 1.234 ± 0.056 or (1.234 ± 0.056)e-5."""
    if not math.isfinite(value):
        return "n/a"
    if math.isnan(error):  # of an approximation
        return f"{value:.5g}"
    if value == 0 or not _NEGLIGIBLE_ERROR * abs(value) < error < math.inf:
        return f"{value:.8g}"
    exponent = math.floor(math.log10(max(abs(value), error)))
    rounded_error = float(f"{error:.2g}")  # rounding may carry it to the next power of ten
    decimals = 1 - math.floor(math.log10(rounded_error))
    if exponent in _PLAIN_EXPONENTS:
        return f"{_to_decimals(value, decimals)} ± {_to_decimals(error, decimals)}"
    unit = 10.0**exponent
    decimals = max(decimals + exponent, 0)
    return f"({value / unit:.{decimals}f} ± {error / unit:.{decimals}f})e{exponent}"


def _to_decimals(number: float, decimals: int) -> str:
    """Negative `decimals` round to tens, hundreds and so on."""
    rounded = round(number, decimals) + 0.0  # the sum turns -0.0 into 0.0
    return f"{rounded:.{max(decimals, 0)}f}"


def without_error(value: float, error: float) -> str:
    """A value that is exact but for rounding and a solver's tolerance, to the digits that those leave."""
    if not math.isfinite(value):
        return "n/a"
    if error > 0:
        value = round(value, -math.ceil(math.log10(error))) + 0.0
    return f"{value:.{_EXACT_DIGITS}g}"
