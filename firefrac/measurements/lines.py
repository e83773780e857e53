"""Read a file in chunks, and keep as text only the lines that need a closer look."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

import numpy as np

from firefrac.errors import InputError
from firefrac.measurements.bulk import Dialect, guess_dialect
from firefrac.measurements.rows import Row
from firefrac.text import WINDOWS, decoding, detect_encoding, unix_lines

MAX_BYTES = 100_000_000
MAX_LINE_LENGTH = 100_000
#: Bytes that are read at a time. A file under a 32nd of this is not read in bulk.
CHUNK = 2**20

#: Drops zero-width spaces, and gives East Asian full-width characters their usual form.
_PLAIN = dict.fromkeys((0x200B, 0xFEFF)) | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


@dataclass(frozen=True)
class Settings:
    """The keywords of `read_curve`."""

    separator: str | None
    decimal: str | None
    encoding: str | None
    names_line: int | None
    units_line: int | None
    first_line: int | None
    last_line: int | None
    #: The spellings of a missing value, in lower case, and those of them that the user gave.
    gaps: frozenset[str]
    own_gaps: tuple[str, ...]

    @property
    def skipped(self) -> int:
        """The number of lines that are known to be above the data."""
        return max(self.names_line or 0, self.units_line or 0, (self.first_line or 1) - 1)


@dataclass
class Lines:
    """The lines of a file by their numbers, which count from 1. Blank ones are left out."""

    text: dict[int, str] = field(default_factory=dict)
    #: The numbers of the plain rows that follow a line, and are not kept as text.
    folded: dict[int, np.ndarray] = field(default_factory=dict)
    #: How far below that line each of those rows is, if blank lines come between.
    spaced: dict[int, np.ndarray] = field(default_factory=dict)
    dialect: Dialect | None = None
    #: What Excel's own first line states.
    separator: str | None = None
    count: int = 0
    is_unicode: bool = True

    def numbers(self, rows: list[Row]) -> np.ndarray:
        """The line of each row, those that were read in bulk included."""
        sizes = [row.size for row in rows]
        lines = np.repeat(np.array([row.line for row in rows], np.int32), sizes)
        for row, size, end in zip(rows, sizes, accumulate(sizes), strict=True):
            if size > 1:
                lines[end - size + 1 : end] += self.spaced.get(row.line, np.arange(1, size))
        return lines


def read_lines(file: Path, settings: Settings, in_bulk: bool) -> Lines:
    """Return the lines up to the last one that is wanted."""
    found = Lines()
    for chunk in _chunks(file, settings.encoding):
        if found.count == 0 and (hint := re.match(r'\ufeff?"?sep=(.).*', chunk)):
            found.separator, chunk = hint[1], chunk[hint.end() :]
        start, lines = found.count, chunk.split("\n")
        found.count += len(lines)
        stop = max(0, min(len(lines), (settings.last_line or found.count) - start))
        first = min(stop, max(0, settings.skipped - start))
        if in_bulk and not found.folded and len(chunk) > CHUNK // 32:
            separator = settings.separator or found.separator
            found.dialect = guess_dialect(
                lines[first:stop][-200:],
                separator,
                settings.decimal,
                settings.gaps,
                settings.own_gaps,
            )
        kept = 0
        for a, b, values in found.dialect.runs(chunk, lines, first, stop) if found.dialect else []:
            _keep(found, start + kept, lines[kept:a])
            found.folded[start + a] = values
            if b - a > len(values):
                found.spaced[start + a] = 1 + np.flatnonzero([s.strip() != "" for s in lines[a:b]])
            kept = b
        _keep(found, start + kept, lines[kept:stop])
    return found


def _keep(found: Lines, before: int, lines: list[str]) -> None:
    for number, line in enumerate(lines, start=before + 1):
        if not line.isascii():
            decoded = line.translate(WINDOWS)
            found.is_unicode &= decoded == line
            line = unicodedata.normalize("NFC", decoded).translate(_PLAIN)
        _check_length(line)
        if line.strip():
            found.text[number] = line


def _check_length(line: str) -> None:
    if len(line) > MAX_LINE_LENGTH:
        raise InputError(
            f"A line has over {MAX_LINE_LENGTH} characters. Put each measurement on its own line."
        )


def _chunks(file: Path, encoding: str | None) -> Iterator[str]:
    """Yield whole lines, without the line break between one chunk and the next."""
    too_large = InputError(
        f"It is larger than {MAX_BYTES // 10**6} MB. Export fewer rows or columns."
    )
    try:
        stream = file.open("rb")
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path; the folder is {Path.cwd()}.") from None
    with stream:
        if file.stat().st_size > MAX_BYTES:
            raise too_large
        data, size, rest = stream.read(CHUNK), 0, ""
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError("It is a workbook or an archive, not text. Save the table as CSV.")
        encoding = encoding or detect_encoding(data)
        with decoding(encoding):
            errors = "strict" if encoding else "surrogateescape"
            decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors)
            while data:
                if (size := size + len(data)) > MAX_BYTES:
                    raise too_large
                following = stream.read(CHUNK)
                text, data = rest + decoder.decode(data, final=not following), following
                # A line break of several characters, or the padding of the end, may go on.
                whole = text.rstrip("\r\0\x1a")
                if "\0" in whole:
                    raise InputError(
                        "It is not text. Export the table as CSV, or give its encoding=."
                    )
                if not data:
                    yield unix_lines(whole)
                    return
                chunk, cut, last = unix_lines(whole).rpartition("\n")
                rest = last + text[len(whole) :][:MAX_LINE_LENGTH]
                _check_length(last)
                if cut:
                    yield chunk
