"""Convert long runs of plain rows with `numpy.loadtxt`.

The first and last row of each run stay text, so that all decisions about a table are made in one
way, whatever its length. A row that NumPy refuses stays text too.
"""

import operator
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firefrac.measurements import numerals
from firefrac.measurements.rows import find_separator, is_comment, split

#: The length of the shortest run.
_SHORTEST = 12
#: The start of a line of text, which NumPy need not be asked about.
_WORD = re.compile(r"\s*(?!nan|inf)[a-z]", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """How the usual row is written."""

    separator: str
    decimal: str
    #: Of each column, "n" for numbers, "t" for text and "e" for empty.
    kinds: str
    #: The spellings of a missing value to look for.
    gaps: tuple[str, ...]
    fortran: bool
    #: The marks of a missing value that NumPy would take for numbers.
    numeric_gaps: tuple[str, ...]

    @cached_property
    def _letters(self) -> dict[int, int]:
        """Swaps the marks, so that the wrong one is still refused."""
        pairs = [(",.", ".,")] * (self.decimal == ",") + [("dD", "ee")] * self.fortran
        return str.maketrans("".join(a for a, _ in pairs), "".join(b for _, b in pairs))

    def runs(
        self, chunk: str, lines: list[str], start: int, stop: int
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield the start and the end of each run among the lines of a chunk, and its numbers."""
        plain = self._without_gaps(chunk)
        if any(gap in plain for gap in self.numeric_gaps):
            return
        plain = plain.translate(self._letters) if self._letters else plain
        lines = lines if plain is chunk else plain.split("\n")
        # Headings often come at equal distances, and a run of known length is parsed only once.
        wait, period = 0, stop
        while stop - start >= _SHORTEST:
            if self.kinds[0] == "n" and _WORD.match(lines[start]):
                start, wait = start + 1, max(wait, 1)
                continue
            part = lines[start : min(stop, start + period) if wait else stop]
            values, good = self._parse(part)
            if values is None and good >= _SHORTEST:
                period = good if wait else period
                values = self._parse(part[:good])[0]
            if values is not None and len(values) >= _SHORTEST:
                head, tail = _after_one(part), _after_one(reversed(part[:good]))
                yield start + head, start + good - tail, values[1:-1]
                start, wait = start + good, 0
            else:
                # Where most rows are refused, asking for each would take longer than reading it.
                start, wait = start + good + 1 + wait // 8 * wait, wait + 1

    def _without_gaps(self, chunk: str) -> str:
        s = self.separator
        if gaps := [gap for gap in self.gaps if gap in chunk]:
            chunk = f"\n{chunk}\n".replace("\t", " ") if s == " " else f"\n{chunk}\n"
            for gap in gaps:
                for before, after in ((s, s), (s, s), (s, "\n"), ("\n", s)):
                    if (before, self.kinds[0]) != ("\n", "e") and (after, self.kinds[-1]) != (
                        "\n",
                        "e",
                    ):
                        chunk = chunk.replace(before + gap + after, f"{before}nan{after}")
            chunk = chunk[1:-1]
        return chunk

    def _parse(self, lines: list[str]) -> tuple[np.ndarray | None, int]:
        """Return the numbers of all lines, or else None and how many may be plain."""
        if not any(map(str.strip, lines[:_SHORTEST])):
            return None, 0
        numeric = [str(i) for i, kind in enumerate(self.kinds) if kind == "n"]
        dtype = [(str(i), float if kind == "n" else "U1") for i, kind in enumerate(self.kinds)]
        delimiter = None if self.separator == " " else self.separator.translate(self._letters)
        rest = iter(lines)
        try:
            rows = np.loadtxt(
                rest, dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1
            )
        except ValueError:
            return None, len(lines) - operator.length_hint(rest) - 1
        values = np.array([rows[name] for name in numeric]).T
        # A stray quote swallows rows, a comment may pass for text, and a row of gaps is blank.
        doubtful = (
            (len(rows) != len(lines) and len(rows) != len(lines) - lines.count(""))
            or (self.kinds[0] != "n" and np.isin(rows["0"], list("#%!/")).any())
            or ("" in self.gaps and np.isnan(values).all(axis=1).any())
            or any(
                not np.isin(rows[str(i)], ["", "n"] if "" in self.gaps else [""]).all()
                for i, kind in enumerate(self.kinds)
                if kind == "e"
            )
        )
        return None if doubtful else values, len(lines)


def _after_one(lines: Iterable[str]) -> int:
    """Return the index that follows the first line that is not blank."""
    return next(index for index, line in enumerate(lines, start=1) if line.strip())


def guess_dialect(
    lines: list[str],
    separator: str | None,
    decimal: str | None,
    gaps: frozenset[str],
    own_gaps: tuple[str, ...],
) -> Dialect | None:
    """Return the dialect of most of some lines, if they are rows of numbers."""
    lines = [line for line in lines if line.strip() and not is_comment(line)]
    separator = separator or find_separator(lines, decimal)
    rows = [
        cells for line in lines if any(map(numerals.is_number, cells := split(line, separator)))
    ]
    if not rows:
        return None
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    if 2 * len(columns[0]) < len(lines):
        return None
    kinds = "".join(
        "e" if not any(cells) else "t" if numerals.is_text(cells, gaps) else "n"
        for cells in columns
    )
    cells = [cell for kind, own in zip(kinds, columns, strict=True) if kind == "n" for cell in own]
    if not cells:
        return None
    mark = decimal or numerals.find_decimal(cells)[0] or numerals.usual_decimal(separator)
    seen = {cell for cell in cells if cell.lower() in gaps and cell.lower() != "nan"}
    numeric_gaps = [gap for gap in own_gaps if numerals.is_number(gap)]
    fortran = any(re.search(r"\d\.?[dD][-+]?\d", cell) for cell in cells)
    return Dialect(separator, mark, kinds, (*seen, *own_gaps), fortran, tuple(numeric_gaps))
