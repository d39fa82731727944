"""What counts as nothing in floating point. A limit that has a reason of its own stands beside its use."""

ROUNDING = 1e-9  # what a short formula may be off by: in particles, or as a share of its terms
SUM_ROUNDING = 1e-12  # what a long sum leaves of a zero, as a share of its terms
TINY = 1e-300  # keeps a divisor or a logarithm away from 0
HUGE = 1e100  # stands for infinity, which would make NaN of a product with 0; its square is still a number
