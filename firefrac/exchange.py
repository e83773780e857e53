"""Sorting, fetching and finding rows that are spread over the ranks, with a share on each.

Everything here is collective.
"""

import math

import numpy as np
from mpi4py import MPI

from firefrac.nearest import search_tree

#: Points are the same if they agree to this fraction of the box around them.
_TOLERANCE = 1e-9
#: The thickness of the slices in which `look_up` deals out the points, in tolerances.
_SLICE = 100
#: For each rank, the rows that `places` draws to find even shares.
_SAMPLES = 32


class Delivery:
    """Sends each row of an array to the rank named for it, and answers back."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm, self._order = comm, np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that all ranks have for this one."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def answer(self, rows: np.ndarray) -> np.ndarray:
        """Given a row for each that came here, the rows for those that this rank sent."""
        returned = self._exchange(rows, self._received, self._sent)
        answers = np.empty_like(returned)
        answers[self._order] = returned
        return answers

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
        source, target = (array.ravel().view(np.uint8) for array in (rows, result))
        self._comm.Alltoallv([source, sent, row], [target, received, row])
        row.Free()
        return result


class Loan:
    """Access to rows by their `numbers` among those of all ranks, of which this one has `owned`."""

    def __init__(self, comm: MPI.Comm, owned: int, numbers: np.ndarray) -> None:
        ends, (distinct, inverse) = np.cumsum(comm.allgather(owned)), _distinct(numbers)
        self._delivery = Delivery(comm, np.searchsorted(ends, distinct, side="right"))
        self._lent = self._delivery.send(distinct) - (ends[comm.rank] - owned)
        self._owned, self._count, self._inverse = owned, len(distinct), inverse

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """From this rank's own rows, those for the numbers."""
        return self._delivery.answer(rows[self._lent])[self._inverse]

    def repay(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of `fetch`: for each own row, the sum of those that ranks have for it."""
        parts, sums = (np.zeros((count, rows.shape[-1])) for count in (self._count, self._owned))
        np.add.at(parts, self._inverse, rows)
        np.add.at(sums, self._lent, self._delivery.send(parts))
        return sums


def gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, in turn. For few rows only."""
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))


def in_turn(comm: MPI.Comm, count: int) -> tuple[np.ndarray, int]:
    """The numbers of this rank's rows when the ranks count theirs in turn, and the total."""
    counts = comm.allgather(count)
    return sum(counts[: comm.rank]) + np.arange(count), sum(counts)


def places(comm: MPI.Comm, keys: np.ndarray) -> tuple[np.ndarray, int]:
    """Each row's place among the sorted distinct rows of all ranks, and the number of those.

    The `keys` are whole numbers from 0, and the first column counts most.
    """
    chance = _SAMPLES * comm.size / max(comm.allreduce(len(keys)), 1)
    drawn = keys[np.random.default_rng(comm.rank).random(len(keys)) < chance]
    samples = np.sort(_words(gathered(comm, drawn)))
    shares = np.searchsorted(samples, _words(keys)) * comm.size // (len(samples) + 1)
    delivery = Delivery(comm, shares)
    distinct, inverse = _distinct(_words(delivery.send(keys)))
    numbers, count = in_turn(comm, len(distinct))
    return delivery.answer(numbers[inverse]), count


def dealt(comm: MPI.Comm, rows: np.ndarray, numbers: np.ndarray, count: int) -> np.ndarray:
    """This rank's equal share of `count` rows, in the order of their `numbers`."""
    delivery = Delivery(comm, numbers * comm.size // max(count, 1))
    return delivery.send(rows)[np.argsort(delivery.send(numbers))]


def bounding_box(points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """The lowest and the highest corner of the points of all ranks."""
    points = points.reshape(-1, points.shape[-1])
    box = np.array([-points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, box, MPI.MAX)
    return box * [[-1], [1]]


class Boxes:
    """The box around each rank's `points`."""

    def __init__(self, comm: MPI.Comm, points: np.ndarray) -> None:
        self._boxes = np.array(comm.allgather(bounding_box(points, MPI.COMM_SELF)))

    def reached(self, points: np.ndarray, reach: np.ndarray | float) -> tuple[np.ndarray, ...]:
        """Pairs of a point's index and a rank whose box is within its reach. Not collective."""
        reach = np.reshape(reach, (-1, 1))
        lows, highs = points - reach, points + reach
        low, high = bounding_box(np.vstack([lows, highs]), MPI.COMM_SELF)
        near = ((self._boxes[:, 0] <= high) & (self._boxes[:, 1] >= low)).all(axis=1)
        pairs = [np.empty((2, 0), dtype=int)]
        for rank in np.flatnonzero(near):
            low, high = self._boxes[rank]
            found = np.flatnonzero(((lows <= high) & (highs >= low)).all(axis=1))
            pairs.append(np.array([found, np.full_like(found, rank)]))
        return tuple(np.hstack(pairs))


def look_up(
    comm: MPI.Comm, keys: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> np.ndarray | None:
    """The values at the wanted keys, which are rows of coordinates, from whichever rank has them.

    All ranks get None if one of the wanted keys is nowhere. A key meets those who want it on a
    rank that its position picks, so each rank handles an equal share, whatever the partitions.
    """
    box = bounding_box(wanted, comm)
    tolerance = _TOLERANCE * np.ptp(box, axis=0).max() + 1e-14 * np.abs(box).max()
    in_order = keys.shape == wanted.shape and (np.abs(keys - wanted) <= tolerance).all()
    if not comm.allreduce(not in_order):
        return values

    def meeting_place(of: np.ndarray, shift: float) -> np.ndarray:
        """Thin slices of space, askew to any grid, go to the ranks in turn."""
        normal = np.sqrt([2, 3, 5][: of.shape[1]])
        depth = of[:, : len(normal)] @ (normal / np.linalg.norm(normal)) / tolerance
        return np.floor((depth + shift) / _SLICE).astype(np.int64) % comm.size

    below, above = meeting_place(keys, -2), meeting_place(keys, 2)
    rows = np.concatenate([np.arange(len(keys)), np.flatnonzero(below != above)])
    offers = Delivery(comm, np.concatenate([below, above[below != above]]))
    questions = Delivery(comm, meeting_place(wanted, 0))
    tree, asked = search_tree(offers.send(keys[rows])), questions.send(wanted)
    distance, nearest = tree.query(asked, distance_upper_bound=tolerance)
    if comm.allreduce(int(np.isinf(distance).any())):
        return None
    return questions.answer(offers.send(values[rows])[nearest])


def _distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, inverse = np.unique(numbers, return_inverse=True)
    return distinct, inverse.reshape(numbers.shape)


def _words(keys: np.ndarray) -> np.ndarray:
    """One string of bytes for each row, which sorts as the rows do."""
    return np.ascontiguousarray(keys, dtype=">u8").view(f"S{8 * keys.shape[1]}").ravel()
