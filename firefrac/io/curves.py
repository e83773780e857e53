"""Read a table of measurements as testing machines and spreadsheets export it."""

import csv
import os
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path

import numpy as np

from firefrac.errors import InputError
from firefrac.io import layout, numerals
from firefrac.io.layout import Row
from firefrac.io.text import decode, detect_encoding

MAX_BYTES = 100_000_000
MAX_LINE_LENGTH = 100_000

#: Drops zero-width spaces, and gives East Asian full-width characters their usual form.
_PLAIN = {0x200B: None} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_WITH_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True, eq=False)
class Curve:
    """A table of measurements. ``curve[0]`` and ``curve["name"]`` are columns as NumPy arrays."""

    #: The name of each column, or "" where the file gives none.
    names: tuple[str, ...]
    #: The unit of each column, or "" where the file gives none. Values are never converted.
    units: tuple[str, ...]
    #: The values of each column, or for a column of text the reason why it has none.
    _columns: tuple[np.ndarray | str, ...] = field(repr=False)

    def __getitem__(self, key: int | str) -> np.ndarray:
        column = self._columns[self._index(key)]
        if isinstance(column, str):
            raise InputError(f"Column {key!r} holds text: {column}. Choose a column of numbers.")
        return column.copy()

    def __len__(self) -> int:
        """Return the number of columns."""
        return len(self._columns)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def _matches(self, key: str) -> list[int]:
        key = unicodedata.normalize("NFC", key)
        bare = [match[1] if (match := _WITH_UNIT.fullmatch(n)) else n for n in self.names]
        return [i for i, name in enumerate(self.names) if name == key] or [
            i for i, name in enumerate(bare) if name == key
        ]

    def _index(self, key: int | str) -> int:
        if isinstance(key, Integral) and -len(self) <= int(key) < len(self):
            return int(key)
        found = self._matches(key) if isinstance(key, str) else []
        if len(found) > 1:
            raise InputError(f"The columns {found} are all named {key!r}. Choose one by number.")
        if not found:
            named = f", or a name from {list(self.names)}" if any(self.names) else ""
            raise InputError(f"There is no column {key!r}. Use 0 to {len(self) - 1}{named}.")
        return found[0]


def read_curve(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    names_line: int | None = None,
    units_line: int | None = None,
    first_line: int | None = None,
    last_line: int | None = None,
    missing: Sequence[str] = (),
) -> Curve:
    """Read a text table of up to 100 MB. Missing cells become NaN.

    The layout is detected. If it is in doubt, the error names the keyword that settles it.
    Lines count from 1, as in an editor.

    Args:
        path: The file.
        separator: One character; ``" "`` stands for any run of blanks.
        decimal: ``"."`` or ``","``. The other mark then groups thousands.
        encoding: The code page, if the file is neither Unicode nor Windows-1252.
        names_line: The line with the names of the columns, or 0 for none.
        units_line: The line with their units, or 0 for none.
        first_line: The first line of data.
        last_line: The last line of data.
        missing: More spellings of a missing value, such as ``["-9999"]``.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {decimal!r}. Use "." or ",".')
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f'separator is {separator!r}. Use one character, or " " for any blanks.')
    extra = [missing] if isinstance(missing, str) else missing
    gaps = numerals.MISSING | {str(text).lower() for text in extra}
    notes: list[str] = []
    try:
        lines = _read_lines(Path(path).expanduser(), encoding, notes)
        given = {"names": names_line, "units": units_line, "first": first_line, "last": last_line}
        for key, line in given.items():
            if line is not None and not (isinstance(line, Integral) and 0 <= line <= len(lines)):
                raise InputError(f"{key}_line is {line!r}. Use a line from 1 to {len(lines)}.")
        lines = lines[: last_line or None]
        if hint := re.match(r'"?sep=(.)', lines[0]):  # Excel's own way to state it
            separator, lines[0] = separator or hint[1], ""
        skipped = max(names_line or 0, units_line or 0, (first_line or 1) - 1)
        found = separator or layout.find_separator(lines[skipped:], decimal)
        rows = list(layout.split_rows(lines, found))
        start = sum(row.line <= skipped for row in rows)
        if not first_line or start == len(rows):
            start += layout.find_body(rows[start:], gaps)
        body = _without_footer(rows[start:], gaps, notes)
        names, units = _header(lines, rows[:start], body, found, names_line, units_line)
        if not (separator or decimal or any(names)) and found == ",":
            _check_not_one_column(body)
        _fill(body, names, found, notes)
        if hidden := layout.commented_rows(lines, body[0], found):
            notes.append(
                f"{len(hidden)} comments among the rows hold numbers and are left out, the first "
                f"on line {hidden[0]}."
            )
        columns = _columns(body, found, decimal, gaps)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return Curve(tuple(names), tuple(units), tuple(columns))


def _read_lines(file: Path, encoding: str | None, notes: list[str]) -> list[str]:
    try:
        with file.open("rb") as stream:
            too_large = file.stat().st_size > MAX_BYTES
            data = b"" if too_large else stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path; the folder is {Path.cwd()}.") from None
    if too_large or len(data) > MAX_BYTES:
        raise InputError(
            f"It is larger than {MAX_BYTES // 10**6} MB. Export fewer rows or columns."
        )
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("It is a workbook or an archive, not text. Save the table as CSV.")
    text = decode(data, encoding).rstrip("\0")
    if "\0" in text:
        raise InputError("It is not text. Export the table as CSV, or give its encoding=.")
    if not (encoding or detect_encoding(data)):
        notes.append(
            "it is not Unicode and was read as Windows-1252. If names or units look wrong, give "
            'the code page, as in encoding="cp1250".'
        )
    lines = unicodedata.normalize("NFC", text).translate(_PLAIN).split("\n")
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        raise InputError(
            f"A line has over {MAX_LINE_LENGTH} characters. Put each measurement on its own line."
        )
    return lines


def _without_footer(body: list[Row], gaps: frozenset[str], notes: list[str]) -> list[Row]:
    """Leave out closing remarks, which have no digits. Any other row must be read."""
    while len(body) > 1:
        line, cells = body[-1]
        if any(re.search(r"\d", c) or numerals.is_number(c) for c in cells):
            break
        if all(cell.lower() in gaps for cell in cells):
            break
        notes.append(f"line {line} ({' '.join(cells).strip()!r}) has no numbers and is left out.")
        body.pop()
    return body


def _header(
    lines: list[str],
    above: list[Row],
    body: list[Row],
    separator: str,
    names_line: int | None,
    units_line: int | None,
) -> tuple[list[str], list[str]]:
    """Return a name and a unit for each column."""
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    # A separator at the end of each line makes no column.
    width = usual
    while width > 1 and not any(any(row.cells[width - 1 : width]) for row in body):
        width -= 1
    if names_line is None:
        others = [row for row in above if row.line != units_line]
        names_line, found = layout.find_header(lines, others, body[0].line, separator, width)
        units_line = found if units_line is None else units_line
    elif units_line is None:
        below = [row for row in above if row.line > names_line]
        units_line = next((row.line for row in below if layout.looks_like_units(row.cells)), 0)
    names, units = (
        layout.cells_at(lines, above, line, separator, width) if line else [""] * width
        for line in (names_line, units_line)
    )
    if len(names) < width:
        raise InputError(
            f"Line {names_line} has {len(names)} names, but the rows have {width} cells. If it "
            "is a title, give names_line=0. If commas are both separators and decimal marks, "
            "export the table again with semicolons."
        )
    if separator == " " and len(units) != len(names):
        units = []  # Blanks do not show which unit is absent.
    units = (units + [""] * len(names))[: len(names)]
    for i, (name, unit) in enumerate(zip(names, units, strict=True)):
        match = _WITH_UNIT.fullmatch(unit or name)
        units[i] = match[2].strip() if match else unit
    return names, units


def _check_not_one_column(body: list[Row]) -> None:
    if all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", ",".join(row.cells)) for row in body):
        line, cells = next((row for row in body if len(row.cells) > 1), body[0])
        raise InputError(
            f"{','.join(cells)} on line {line} may be two numbers or one. Give "
            'separator="," for two, or decimal="," for one.'
        )


def _fill(body: list[Row], names: list[str], separator: str, notes: list[str]) -> None:
    """Give each row one cell a column."""
    width, short = len(names), []
    for line, cells in body:
        if len(cells) == width:
            continue
        # Without names, or with blanks between the cells, any cell may be the absent one.
        unclear = separator == " " or not any(names) or (separator == "\t" and "" in cells)
        if any(cells[width:]) or (len(cells) < width and unclear):
            raise InputError(
                f"Line {line} has {len(cells)} cells where the table has {width}: {cells[:8]}. "
                f"Correct it (write NaN for a missing cell), end the table with "
                f'last_line={line - 1}, or give the separator, as in separator=" ".'
            )
        if len(cells) < width:
            short.append(line)
        cells[:] = (cells + [""] * width)[:width]
    if short:
        notes.append(
            f"{len(short)} rows end early, the first on line {short[0]}. Their last cells are NaN."
        )


def _columns(
    body: list[Row], separator: str, decimal: str | None, gaps: frozenset[str]
) -> list[np.ndarray | str]:
    table = [[row.cells[i] for row in body] for i in range(len(body[0].cells))]
    numeric = [cells for cells in table if not _is_text(cells, gaps)]
    mark = decimal
    if mark is None:
        mark, doubtful = numerals.find_decimal(cell for cells in numeric for cell in cells)
        # Semicolons go with decimal commas, and other separators with decimal points.
        mark = mark or ("," if separator == ";" else ".")
        for cells in numeric:
            if doubtful := numerals.doubtful_grouping(cells, mark):
                raise InputError(
                    f"In {doubtful} on line {body[cells.index(doubtful)].line}, the mark may be "
                    'decimal or group thousands. Give decimal="." or decimal=",".'
                )
    if not numeric:
        raise InputError('It has no column of numbers. Give its separator, as in separator=":".')
    return [_column(cells, body, mark, gaps) for cells in table]


def _is_text(cells: list[str], gaps: frozenset[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in gaps]
    sample = filled[:: max(1, len(filled) // 200)]
    return 2 * sum(map(numerals.is_number, sample)) < len(sample)


def _column(
    cells: list[str], body: list[Row], decimal: str, gaps: frozenset[str]
) -> np.ndarray | str:
    if gaps.isdisjoint(cells) and (plain := numerals.parse_plain(cells, decimal)) is not None:
        return plain
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if cell.lower() in gaps:
            continue
        if (value := numerals.parse(cell, decimal)) is not None:
            values[i] = value
        elif _is_text(cells, gaps):
            return f"line {body[i].line} has {cell!r}"
        elif numerals.is_number(cell):
            raise InputError(
                f"{cell!r} on line {body[i].line} does not have the table's decimal mark "
                f"{decimal!r}. Use one mark throughout, or name the right one with decimal=."
            )
        else:
            raise InputError(
                f"{cell!r} on line {body[i].line} is not a number. Correct it, give "
                f"missing=[{cell!r}], or choose the rows with first_line= and last_line=."
            )
    return values
