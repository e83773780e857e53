"""Standard errors and correlations of scalars, from the linearised residuals."""

from collections.abc import Sequence

import numpy as np

from firefrac.calibration.measurements import MeasuredCurve
from firefrac.calibration.misfits import Comparison

#: A direction this much weaker than the strongest is within the error of the tangent solves.
NEGLIGIBLE = 1e-6


def uncertainty(
    jacobian: np.ndarray, comparisons: Sequence[Comparison]
) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors and the correlation matrix.

    A parameter that can change, alone or with others, without changing the residuals has an
    infinite error, and its correlations are those within such changes.
    """
    count, size = jacobian.shape
    padded = np.vstack([jacobian, np.zeros((max(size - count, 0), size))])
    left, strengths, directions = np.linalg.svd(padded, full_matrices=False)
    seen = strengths > NEGLIGIBLE * strengths[0]
    inverse = (directions[seen].T / strengths[seen]) @ left[:count, seen].T
    covariance = (inverse * variances(comparisons, seen.sum())) @ inverse.T

    unseen = directions[~seen].T @ directions[~seen]
    lost = np.diag(unseen) > NEGLIGIBLE
    errors = np.where(lost, np.inf, np.sqrt(np.diag(covariance)))
    matrix = covariance * np.outer(~lost, ~lost) + unseen * np.outer(lost, lost)
    spread = np.sqrt(np.diag(matrix))
    return errors, np.clip(matrix / np.outer(spread, spread), -1, 1)


def variances(comparisons: Sequence[Comparison], fitted: int) -> np.ndarray:
    """That of each residual, after some number of scalars was fitted."""
    count = sum(len(c.residuals) for c in comparisons)
    freedom = max(count - fitted, 1) / count
    return np.concatenate([np.full(len(c.residuals), _variance(c, freedom)) for c in comparisons])


def _variance(comparison: Comparison, freedom: float) -> float:
    """The variance of one measurement's residuals: as observed, but no less than as stated."""
    data, r = comparison.data, comparison.residuals
    variance = max(r @ r / (len(r) * freedom), 1e-30)
    if isinstance(data, MeasuredCurve) and r @ r > 0:
        # Neighbours that err together count as fewer points, as in an autoregressive series.
        rho = r[1:] @ r[:-1] / (r @ r)
        if rho > 2 / np.sqrt(len(r)):
            variance *= min((1 + rho) / (1 - rho), len(r))
    return variance if data.error is None else max(variance, 1.0)
