"""Distances from measured points to a simulated curve, with their derivatives."""

import numpy as np
from scipy import sparse

#: The number of pairs of a point and a segment that are compared at once.
_CHUNK = 1_000_000


def distances(
    X: np.ndarray, Y: np.ndarray, x: np.ndarray, y: np.ndarray, sx: np.ndarray, sy: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """Signed distances of the points (x, y) to the polyline (X, Y), in units of their errors.

    Where the error sx is zero, the distance is vertical and to the nearest branch, and beyond the
    curve's extent it is to the outermost vertex. The matrix is the derivative with respect to X
    and Y, one after the other.
    """
    # With a tiny error in place of zero, the nearest point is the one straight above or below.
    exact = sx == 0
    held = exact & ((x <= X.min()) | (x >= X.max()))
    x = np.where(exact, np.clip(x, X.min(), X.max()), x)
    tiny = np.where(exact, 1e-9 * (np.ptp(X) or 1) * sy / (np.ptp(Y) + np.ptp(y) + sy), sx)
    if exact.all() and (np.diff(X) > 0).all():
        k = np.clip(np.searchsorted(X, x) - 1, 0, len(X) - 2)
    else:
        parts = np.array_split(np.arange(len(x)), 1 + len(x) * len(X) // _CHUNK)
        k = np.concatenate([_nearest(X, Y, x[i], y[i], tiny[i], sy[i]) for i in parts])

    u, v, du, dv = (X[k] - x) / tiny, (Y[k] - y) / sy, np.diff(X)[k] / tiny, np.diff(Y)[k] / sy
    t = _foot(u, v, du, dv)
    u, v = u + t * du, v + t * dv
    # The unit vector along which the distance is measured: the normal, or the way to a vertex.
    corner = ~exact & ((t == 0) | (t == 1)) & (np.hypot(u, v) > 1e-6)
    a, b = np.where(corner, u, -dv), np.where(corner, v, du)
    vertical = held | ((a == 0) & (b == 0)) | (exact & (np.abs(du) < np.abs(dv)))
    a, b = np.where(vertical, 0, a), np.where(vertical, 1, b)
    length = np.copysign(np.hypot(a, b), b)
    a, b = a / length, b / length

    rows = np.tile(np.arange(len(x)), 4)
    columns = np.concatenate([k, k + 1, len(X) + k, len(X) + k + 1])
    entries = np.concatenate([(1 - t) * a / tiny, t * a / tiny, (1 - t) * b / sy, t * b / sy])
    return a * u + b * v, sparse.csr_array((entries, (rows, columns)), shape=(len(x), 2 * len(X)))


def _nearest(
    X: np.ndarray, Y: np.ndarray, x: np.ndarray, y: np.ndarray, sx: np.ndarray, sy: np.ndarray
) -> np.ndarray:
    """The nearest segment to each point."""
    x, y, sx, sy = (column[:, None] for column in (x, y, sx, sy))
    u, v, du, dv = (X[:-1] - x) / sx, (Y[:-1] - y) / sy, np.diff(X) / sx, np.diff(Y) / sy
    t = _foot(u, v, du, dv)
    return np.argmin((u + t * du) ** 2 + (v + t * dv) ** 2, axis=1)


def _foot(u: np.ndarray, v: np.ndarray, du: np.ndarray, dv: np.ndarray) -> np.ndarray:
    """The t in [0, 1] at which (u, v) + t (du, dv) is nearest to the origin."""
    return np.clip(-(u * du + v * dv) / np.maximum(du**2 + dv**2, 1e-200), 0, 1)
