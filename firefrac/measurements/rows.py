"""Split the lines of a text table into cells."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firefrac.measurements.numerals import is_number, parse

#: In order of precedence. A space stands for any run of blanks.
_SEPARATORS = ("\t", ";", "|", ",", " ")
COMMENT = re.compile(
    r"\s*(#(?!N/A|NV|DIV|VALUE|NUM|REF|NAME|WERT|##+\s*[,;\t]|[,;]\"?[A-Za-z])|%(?! *[,;\t])|//|!)+"
)
_CAPTION = re.compile(r"(step|cycle|segment|block|stage|phase|specimen|sample|run)\W*\d+", re.I)
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


class NotInBulk(Exception):
    """The rows that were read in bulk do not fit the table as it has turned out."""


class Row(NamedTuple):
    """The cells of a line. Lines count from 1."""

    line: int
    cells: list[str]
    #: The numbers of further rows, which follow it and were read in bulk.
    folded: np.ndarray | None = None

    @property
    def size(self) -> int:
        return 1 if self.folded is None else 1 + len(self.folded)

    @property
    def is_caption(self) -> bool:
        """Whether it only numbers the rows below it, as "Cycle 2" does."""
        return _CAPTION.fullmatch(" ".join(self.cells).strip()) is not None

    def reordered(self, order: list[int]) -> "Row":
        if self.folded is not None:
            raise NotInBulk
        cells = self.cells + [""] * len(order)
        return Row(self.line, [cells[i] for i in order] + self.cells[len(order) :])


def is_comment(line: str) -> bool:
    return COMMENT.match(line) is not None


def split(text: str, separator: str) -> list[str]:
    """Return the cells of a line, without quotes and surrounding blanks."""
    if separator == " ":
        if '"' in text:
            return [
                quoted.replace('""', '"').strip() or bare for quoted, bare in _WORD.findall(text)
            ]
        # Fortran's fixed widths leave no blank before a minus sign.
        return re.sub(r"(?<=[EeDd][+-]\d\d)-", " -", text).split()
    if '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        return [" ".join(cell.strip().split("\n")) for cell in cells]
    return [cell.strip() for cell in text.split(separator)]


def split_rows(
    lines: dict[int, str], folded: dict[int, np.ndarray], separator: str
) -> Iterator[Row]:
    """Yield the rows that are neither blank nor comments."""
    done = 0
    for line, text in lines.items():
        if line < done or is_comment(text):
            continue
        if text.count('"') % 2 and separator != " ":
            # A quoted cell may hold line breaks. A stray quote must not swallow rows.
            ahead = [lines.get(line + k, "") for k in range(5)]
            reader = csv.reader(ahead, delimiter=separator, skipinitialspace=True, strict=True)
            try:
                next(reader)
                done = line + reader.line_num
                text = "\n".join(ahead[: reader.line_num])
            except csv.Error:
                pass
        cells = split(text, separator)
        if any(cells):
            yield Row(line, cells, folded.get(line))


def commented_rows(lines: dict[int, str], first: Row, separator: str) -> list[int]:
    """Return the lines in and just above the data that count as comments but may be rows."""
    found = []
    for line, text in lines.items():
        if line >= first.line - 1 and (comment := COMMENT.match(text)):
            cells = split(text, separator)
            if line > first.line or len(cells) == len(first.cells):
                cells += split(text[comment.end() :], separator)
                found += [line] * any(map(is_number, cells))
    return found


def find_separator(lines: list[str], decimal: str | None) -> str:
    """Return the separator that turns most of the text into numbers."""
    lines = [line for line in lines if line.strip() and not is_comment(line)]
    sample = lines[:: max(1, len(lines) // 200)]

    def score(separator: str) -> float:
        total = 0.0
        for line in sample:
            cells = split(line, separator)
            if separator == "," and "\t" in line and all(map(is_number, line.split())):
                continue  # these commas are decimal marks
            if len(cells) > 1 and not (separator == decimal and '"' not in line):
                # With "0,5 120,5", a blank inside a cell is no thousands separator.
                numbers = [
                    is_number(cell) and cell[-1] != "," and not (separator == "," and " " in cell)
                    for cell in cells
                    if cell
                ]
                # A line with one number may be a title, and says little.
                total += sum(numbers) / max(len(numbers), 1) * (1 if sum(numbers) > 1 else 0.2)
        return total

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # Blanks also split what tabs split, and more of the titles and texts besides.
    scores[" "] *= 0.8 if scores["\t"] else 1
    best = max(scores, key=scores.__getitem__)
    one_column = sum(parse(line.strip(' "'), decimal or ".") is not None for line in sample)
    return best if scores[best] >= max(one_column, 1e-9) else ";"
