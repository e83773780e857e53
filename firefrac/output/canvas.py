"""An image on which every rank paints its own triangles, and which is then put together.

Matplotlib keeps no depths, so its images of the parts of a solid could not be joined. Here a sample
is one integer, with its height above its colour, and the largest on any rank is what one sees.
"""

from collections.abc import Callable, Iterator

import numpy as np
from mpi4py import MPI

#: Samples along the side of a pixel.
FINENESS = 2
#: The most lines of samples, and samples, that are worked on at once.
_BATCH = 2**15

Shader = Callable[[np.ndarray], np.ndarray]


class Canvas:
    """Its memory depends on its size in pixels alone."""

    def __init__(self, width: int, height: int) -> None:
        self._samples = np.zeros((FINENESS * height, FINENESS * width), dtype=np.int64)

    def paint(self, triangles: np.ndarray, shader: Shader = lambda rgb: rgb) -> None:
        """Each corner has x and y in pixels, a height from 0 to 1, and numbers for the shader.

        Those are interpolated, and the shader turns a row of each into red, green and blue.
        """
        corners = np.array(triangles, dtype=float)
        corners[..., :2] = FINENESS * corners[..., :2] - 0.5
        order = np.argsort(corners[..., 1], axis=1)
        corners = np.take_along_axis(corners, order[..., None], axis=1)

        # What is small enough to slip between the samples must not vanish, for it may be the crack.
        specks = corners[np.ptp(corners[..., :2], axis=1).max(axis=1) < 1].mean(axis=1)
        self._put(np.rint(specks[:, 0]), np.rint(specks[:, 1]), specks.T[2:], shader)

        for index, y in _whole_numbers(corners[:, 0, 1], corners[:, 2, 1]):
            low, middle, high = corners[index].swapaxes(0, 1)
            below = (y < middle[:, 1])[:, None]
            a = _crossing(low, high, y)
            b = _crossing(np.where(below, low, middle), np.where(below, middle, high), y)
            slopes = (b - a) / _nonzero(b[:, :1] - a[:, :1])
            starts, slopes = (np.array(x.T[2:], np.float32, order="C") for x in (a, slopes))
            for line, x in _whole_numbers(*np.sort([a[:, 0], b[:, 0]], axis=0)):
                values = slopes.take(line, axis=1) * (x - a[line, 0]).astype(np.float32)
                self._put(x, y[line], values + starts.take(line, axis=1), shader)

    def _put(self, x: np.ndarray, y: np.ndarray, values: np.ndarray, shader: Shader) -> None:
        red, green, blue = (255 * shader(values[1:]).clip(0, 1) + 0.5).astype(np.int32)
        heights = (values[0].clip(0, 1) * 2**30 + 1).astype(np.int64)
        rows, columns = self._samples.shape
        places = (y.clip(0, rows - 1) * columns + x.clip(0, columns - 1)).astype(np.intp)
        samples = heights << 24 | (red << 16 | green << 8 | blue)
        np.maximum.at(self._samples.reshape(-1), places, samples)

    def join(self, comm: MPI.Comm) -> None:
        """Give the first rank what all have painted. Collective."""
        for start in range(0, len(self._samples), 64):
            band = self._samples[start : start + 64]
            comm.Reduce(band if comm.rank else MPI.IN_PLACE, None if comm.rank else band, MPI.MAX)

    def image(self) -> np.ndarray:
        """Red, green, blue and opacity as bytes, from the lowest row up."""
        sums = np.zeros((4, *np.array(self._samples.shape) // FINENESS), dtype=np.uint16)
        for row, column in np.ndindex(FINENESS, FINENESS):
            samples = self._samples[row::FINENESS, column::FINENESS]
            for channel, shift in enumerate((16, 8, 0)):
                sums[channel] += (samples >> shift).astype(np.uint8)
            sums[3] += samples > 0
        colours = sums[:3] // np.maximum(sums[3], 1)
        return np.dstack([*colours, 255 * sums[3] // FINENESS**2]).astype(np.uint8, order="C")


def _whole_numbers(low: np.ndarray, high: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In batches, the whole numbers within each of some intervals, and the index of each's."""
    first = np.ceil(low)
    counts = (np.floor(high) - first + 1).astype(int)
    starts = np.cumsum(counts) - counts
    cuts = np.flatnonzero(np.diff(starts // _BATCH)) + 1
    for batch in np.split(np.arange(len(counts)), cuts) if len(counts) else ():
        index = np.repeat(batch, counts[batch])
        yield index, (first - starts)[index] + starts[batch[0]] + np.arange(len(index))


def _crossing(low: np.ndarray, high: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The point at some y on the line between two corners."""
    return low + (high - low) * ((y - low[:, 1]) / _nonzero(high[:, 1] - low[:, 1]))[:, None]


def _nonzero(divisors: np.ndarray) -> np.ndarray:
    return np.where(divisors == 0, 1, divisors)
