"""Rows of numbers that sum a table up, though nothing but their place and their values says so."""

import re
from collections.abc import Iterator
from decimal import Decimal
from functools import cached_property

import numpy as np

from firefrac.measurements.numerals import MISSING, is_number
from firefrac.measurements.rows import Row

#: The most rows of a summary, and the fewest that it can be recognised beside.
_MOST, _FEWEST = 8, 4
#: From this many rows on, a table's order is a guide to what belongs to it.
_ORDERED = 10
#: Statistics that the last point of a curve is unlikely to be.
_TELLING = {"largest", "mean", "sum", "deviation", "count"}
_WORD = re.compile(r"[^\W\d_]{3}")


def find_summaries(
    table: list[np.ndarray], lines: np.ndarray, body: list[Row], sure: tuple[bool, bool]
) -> np.ndarray:
    """Which rows are no data. `sure` says whether the first and the last are known to be data.

    Rows that are set apart are a summary if they are statistics of their neighbours, or if they
    stand at an end and do not go on with any rising column. Others must be both.
    """
    found, count = np.zeros(len(lines), dtype=bool), len(lines)
    if count <= _FEWEST:
        return found
    steps = np.diff(lines)
    cuts = {0, count, *(np.flatnonzero(steps > np.quantile(steps[:999], 0.25)) + 1).tolist()}
    cuts |= set(np.searchsorted(lines, list(_labelled(body))).tolist())
    blocks = list(zip(edges := sorted(cuts), edges[1:], strict=False))
    long = [(a, b) for a, b in blocks if b - a > _MOST] or [max(blocks, key=lambda b: b[1] - b[0])]
    rows = np.arange(count, dtype=np.int32)
    # Each side of a block is looked at as an end: the data run towards the rows in question.
    sides = [
        (rows[a:b], rows[b:c]) for (a, b), (c, _) in zip(long, [*long[1:], (count, 0)], strict=True)
    ]
    sides.append((rows[slice(*long[0])][::-1], rows[: long[0][0]][::-1]))
    for k, (data, beyond) in enumerate(sides):
        is_end, is_top = k >= len(long) - 1, k == len(long)
        if len(data) < _FEWEST or (is_end and sure[not is_top]):
            continue
        if 0 < len(beyond) <= min(_MOST, len(data) - 1):
            alone = is_end and len(long) == 1
            found[beyond] |= _Data(table, data).is_summed_up_apart(beyond, alone)
        elif is_end and not len(beyond) and len(data) > _ORDERED:
            found[_attached(table, data)] = True
    return found


def _labelled(body: list[Row]) -> Iterator[int]:
    """The lines at which words start or stop, near an end of a table, that no other row has."""

    def words(row: Row) -> set[str]:
        found = (cell for cell in row.cells if _WORD.search(cell) and not is_number(cell))
        return {cell for cell in found if cell.lower() not in MISSING}

    for rows in (body, body[::-1]):
        usual = set().union(*map(words, rows[len(rows) // 2 : -_MOST][-50:] or rows[:1]))
        count = next((k for k, row in enumerate(rows[::-1]) if words(row) <= usual), 0)
        if 0 < count <= _MOST:
            yield rows[-count].line + (rows is not body)


def _attached(table: list[np.ndarray], data: np.ndarray) -> np.ndarray:
    """The last rows, if each holds one statistic of all before them and they break their order."""
    for size in range(min(_MOST, len(data) - _ORDERED), 0, -1):
        near, rows = _Data(table, data[-size - 200 : -size]), data[-size:]
        if near.rising and not near.goes_on_with(rows[0]):
            rest = _Data(table, data[:-size])
            # A curve may well close, or repeat its last point.
            kinds = [rest.statistics_in(row, alike=True) for row in rows]
            repeated = all(column[rows[-1]] == column[data[-size - 1]] for column in table)
            if all(kinds) and any(own & _TELLING for own in kinds) and not repeated:
                return rows
            if size == 1 and (rest.has_the_peak(rows[0]) or rest.has_the_size(rows[0])):
                return rows
    return data[:0]


class _Data:
    """Some rows of a table."""

    def __init__(self, table: list[np.ndarray], rows: np.ndarray) -> None:
        self._table, self._rows = table, rows

    @cached_property
    def rising(self) -> dict[int, tuple[float, float]]:
        """For each column that never turns back: its last value, and its longest step."""
        found = {}
        for k, values in self._columns():
            steps = np.diff(values)
            moves = len(steps) >= len(self._rows) / 2 and 2 * np.count_nonzero(steps) > len(steps)
            if moves and (steps.min() >= 0 or steps.max() <= 0):
                found[k] = values[-1], steps[np.abs(steps).argmax()]
        return found

    @cached_property
    def _statistics(self) -> dict[int, list[tuple[str, float]]]:
        return {k: _statistics(values) for k, values in self._columns()}

    def _columns(self) -> Iterator[tuple[int, np.ndarray]]:
        for k, column in enumerate(self._table):
            if len(values := (own := column[self._rows])[np.isfinite(own)]) > 1:
                yield k, values

    def _steps_to(self, row: int) -> list[float]:
        """How far a row lies ahead in each rising column, in multiples of its longest step."""
        return [(self._table[k][row] - last) / step for k, (last, step) in self.rising.items()]

    def goes_on_with(self, row: int) -> bool:
        return any(0 < steps <= 2 for steps in self._steps_to(row))

    def has_the_peak(self, row: int) -> bool:
        """Whether it repeats a row, not at an end, in which a column is at its largest."""
        peaks = (self._rows[np.nan_to_num(np.abs(c[self._rows])).argmax()] for c in self._table)
        inner = (peak for peak in peaks if peak not in self._rows[[0, -1]])
        return any(all(column[peak] == column[row] for column in self._table) for peak in inner)

    def has_the_size(self, row: int) -> bool:
        """Whether it holds the numbers of rows and columns, as some programs write them."""
        return sorted(column[row] for column in self._table) == [len(self._table), len(self._rows)]

    def is_summed_up_apart(self, rows: np.ndarray, alone: bool) -> bool:
        """Rows that are `alone`, at the end of a table in one block, need less evidence."""
        if self.goes_on_with(rows[0]):
            return False
        statistics = [bool(self.statistics_in(row, alike=not alone)) for row in rows]
        if all(statistics):
            return True
        if not alone or len(self._rows) < _ORDERED or len(rows) > max(3, 2 * sum(statistics)):
            return False
        is_behind = bool(self.rising) and not any(s >= 0 for s in self._steps_to(rows[0]))
        offsets = ((self._table[k][rows[0]] - x.mean(), np.ptp(x)) for k, x in self._columns())
        return is_behind or any(abs(offset) > 4 * size > 0 for offset, size in offsets)

    def statistics_in(self, row: int, alike: bool) -> set[str]:
        """The statistics that all its cells are: one and the same if they must be `alike`."""
        found = []
        for k, known in self._statistics.items():
            if np.isfinite(cell := self._table[k][row]):
                # A cell is rounded as its column is, or to a few digits of its own.
                usual = min(map(_half_digit, self._table[k][self._rows[-9:]]))
                slack = min(_half_digit(cell), max(usual, 0.005 * known[0][1])) + 1e-9 * abs(cell)
                found.append({name for name, value in known if abs(value - cell) <= slack})
        if not found or (alike and len(self._table) < 2):
            return set()
        # A load that has dropped to its least value is no sign by itself.
        is_mixed = not alike and all(names - {"least"} for names in found)
        return set.union(*found) if is_mixed else set.intersection(*found)


def _half_digit(value: float) -> float:
    exponent = Decimal(repr(float(value))).normalize().as_tuple().exponent
    return 10.0**exponent / 2 if isinstance(exponent, int) else np.inf


def _statistics(values: np.ndarray) -> list[tuple[str, float]]:
    """The largest magnitude comes first."""
    return [
        ("largest", np.abs(values).max()),
        ("largest", values.max()),
        ("least", values.min()),
        ("range", np.ptp(values)),
        ("mean", values.mean()),
        ("median", np.median(values)),
        ("sum", values.sum()),
        ("count", len(values)),
        *(("deviation", values.std(ddof=k) ** n) for k in (0, 1) for n in (1, 2)),
    ]
