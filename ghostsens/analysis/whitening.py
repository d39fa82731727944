"""A change of coordinates that makes nearly dependent features safe to fit on."""

import numpy as np

_ROUNDING = 1e-9  # of the largest spread: a column with less is constant
_USUAL_CUTOFF = 1e-10  # a smaller one keeps more directions, and amplifies more rounding


def whitener(matrix: np.ndarray, cutoff: float = _USUAL_CUTOFF) -> np.ndarray:
    """T with T' matrix T = 1, leaving out what is constant or repeats other columns.

    Args:
        matrix: [feature, feature], symmetric and positive semidefinite, such as a covariance.
        cutoff: With the diagonal scaled to 1, eigenvalues below this share of the largest are left out.

    Returns:
        T, [feature, direction].
    """
    spreads = np.sqrt(np.maximum(np.diag(matrix), 0))
    varies = spreads > _ROUNDING * spreads.max(initial=0)
    scale = np.divide(1, spreads, out=np.zeros_like(spreads), where=varies)
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > cutoff * values.max(initial=0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
