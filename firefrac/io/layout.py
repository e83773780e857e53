"""Find the separator, the names, the units and the rows of numbers in a text table."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from firefrac.errors import InputError
from firefrac.io.numerals import is_number, parse

#: In order of precedence. A space stands for any run of blanks.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(
    r"\s*(#(?!N/A|NV|DIV|VALUE|NUM|REF|NAME|WERT|##+\s*[,;\t])|%(?![,;\t])|//|!)+"
)
#: What is left of a number after a typing error, an overflow or a spreadsheet's error.
_DAMAGED = re.compile(r"[#*]|[+-]?\d|.?[.,]\d")
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_UNIT = (
    r"(?:[nµμumckMG]?(?:m|N|Pa|s|g|J|V|Hz|ε|strain)|Nm|sec|min|h|in|ft|lbf?|kgf|kip|[pk]si|bar"
    r"|K|°[CF]?|deg|rad|%|-|1|cycles)(?:\^?-?\d|[²³])?"
)
_IS_UNIT = re.compile(rf"\(.*\)|\[.*\]|{_UNIT}(?:\s*[/*·.]\s*{_UNIT})*")


class Row(NamedTuple):
    """The cells of a line. Lines count from 1."""

    line: int
    cells: list[str]


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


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


def split_rows(lines: list[str], separator: str) -> Iterator[Row]:
    """Yield the rows that are neither blank nor comments."""
    done = 0
    for index, text in enumerate(lines):
        if index < done or is_comment(text):
            continue
        if text.count('"') % 2 and separator != " ":
            # A quoted cell may hold line breaks. A stray quote must not swallow rows.
            reader = csv.reader(
                lines[index : index + 5], delimiter=separator, skipinitialspace=True, strict=True
            )
            try:
                next(reader)
                done = index + reader.line_num
                text = "\n".join(lines[index:done])
            except csv.Error:
                pass
        cells = split(text, separator)
        if any(cells):
            yield Row(index + 1, cells)


def commented_rows(lines: list[str], first: Row, separator: str) -> list[int]:
    """Return the lines in and just above the data that count as comments but may be rows."""
    found = []
    for line in range(max(first.line - 1, 1), len(lines) + 1):
        if comment := _COMMENT.match(lines[line - 1]):
            cells = split(lines[line - 1], separator)
            if line > first.line or len(cells) == len(first.cells):
                cells += split(lines[line - 1][comment.end() :], separator)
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


def find_body(rows: list[Row], missing: frozenset[str]) -> int:
    """Return the index of the first row of data."""

    def pattern(row: Row) -> list[bool | None]:
        return [None if cell.lower() in missing else is_number(cell) for cell in row.cells]

    sample = [p for p in map(pattern, rows[:: max(1, len(rows) // 200)]) if any(p)]
    if not sample:
        raise InputError(
            "It has no row of numbers. Export the table as text, or give its separator, as in "
            'separator=":".'
        )
    # Titles such as "Width;50" have numbers too, so the rows with most numbers set the pattern.
    most = Counter(p.count(True) for p in sample[len(sample) // 2 :]).most_common(1)[0][0]
    typical = [p for p in sample if p.count(True) >= most]
    columns = {i for p in typical[len(typical) // 2 :] for i, kind in enumerate(p) if kind}

    def is_data(row: Row) -> bool:
        kinds = [kind for i, kind in enumerate(pattern(row)) if i in columns]
        return False not in kinds and (any(kinds) or "nan" in map(str.lower, row.cells))

    full = (i for i, row in enumerate(rows) if pattern(row).count(True) >= most and is_data(row))
    start = next(full, None)
    if start is None:
        raise InputError("Every row mixes text with its numbers. Give first_line= and last_line=.")
    first = start
    while first > 0 and is_data(rows[first - 1]):
        first -= 1
    if first > 0:
        line, cells = rows[first - 1]
        filled = [cell for i, cell in enumerate(cells) if i in columns and cell]
        damaged = [_DAMAGED.match(cell) is not None for cell in filled]
        has_header = first > 1 and len(rows[first - 2].cells) == len(cells)
        suspect = any(damaged) and (has_header or (all(damaged) and len(cells) >= most))
        if (suspect or any(map(is_number, filled))) and not (
            has_header and looks_like_units(cells)
        ):
            raise InputError(
                f"Line {line} is not all numbers ({cells[:6]}). It may be a title, the "
                f"names or a damaged row. Correct it, or give names_line={line} if it holds the "
                f"names, or first_line={rows[first].line} if it is a title."
            )
    return first


def header_cells(text: str, separator: str, width: int) -> list[str]:
    """Split a line of names or units, which may be a comment or have blanks in its names."""
    if comment := _COMMENT.match(text):
        text = text[comment.end() :].lstrip(" ")
    cells = split(text, separator)
    if separator == " " and len(cells) != width:
        with_units = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", text)
        for other in (re.split(r"\s{2,}|\t", text.strip()), with_units, split(text, ",")):
            if len(other) == width:
                return other
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return cells


def looks_like_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(_IS_UNIT.fullmatch(cell) is not None for cell in filled) > len(filled)


def find_header(
    lines: list[str], above: list[Row], first_line: int, separator: str, width: int
) -> tuple[int, int]:
    """Return the lines of the names and of the units, or 0 for one that is absent."""
    comments = [n for n in range(1, first_line) if is_comment(lines[n - 1])]
    # A comment holds the names only in a file that has no other line for them.
    for candidates, plain in (([row.line for row in above], True), (comments, False)):
        cells = {n: cells_at(lines, above, n, separator, width) for n in candidates[-2:]}
        if not cells:
            continue
        *before, last = cells
        upper = cells[before[0]] if before else []
        if len(upper) >= width and all(upper[1:]) and looks_like_units(cells[last]):
            return before[0], last
        filled = sum(map(bool, cells[last]))
        exact = separator == " " or not plain
        if filled >= min(2, width) and (len(cells[last]) == width or not exact):
            return last, 0
        if width == 2 and len(cells[last]) == 2 and cells[last][1]:
            return last, 0
    return 0, 0


def cells_at(
    lines: list[str], above: list[Row], line: int, separator: str, width: int
) -> list[str]:
    """Return the cells of a header line."""
    text = lines[line - 1]
    if text.count('"') % 2:  # it continues on the next line
        return next((row.cells for row in above if row.line == line), [])
    return header_cells(text, separator, width)
