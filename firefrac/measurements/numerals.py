"""Numbers as testing machines, spreadsheets and Fortran programs write them."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

MISSING = frozenset(
    ["", "-", "--", "---", "–", "—", "?", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv"]
    + ["null", "none", "novalue"]
)
_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = " \u00a0\u2009\u202f'\u2019"


def _pattern(decimal: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER_MARK[decimal]}{_GROUPING}]\d{{3}})+"
    return re.compile(
        rf"(?P<sign>[+-]?)(?=[{decimal}]?\d)(?P<whole>{grouped}|\d*)"
        rf"(?:[{decimal}](?P<fraction>\d*))?"
        # Fortran leaves out the letter before an exponent of three digits.
        r"(?:[edq](?P<exponent>[+-]?\d+)|(?(fraction)(?P<bare>[+-]\d{3})|(?!)))?",
        re.IGNORECASE | re.ASCII,
    )


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}
_SIMPLE = re.compile(r"-?\d+[.,]?\d*([eE][+-]?\d+)?", re.ASCII)


def parse(cell: str, decimal: str) -> float | None:
    """Return the value of a cell with a given decimal mark, or None if it is no number."""
    cell = cell.replace("\u2212", "-")
    if match := _NUMBER[decimal].fullmatch(cell):
        whole = "".join(filter(str.isdigit, match["whole"]))
        exponent = match["exponent"] or match["bare"] or 0
        return float(f"{match['sign']}{whole}.{match['fraction'] or 0}e{exponent}")
    return float(cell) if re.fullmatch(r"[+-]?inf(inity)?", cell.lower()) else None


@lru_cache(maxsize=1024)  # headings repeat, and each is looked at several times
def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return bool(_SIMPLE.fullmatch(cell)) or any(parse(cell, mark) is not None for mark in ".,")


def is_text(cells: Sequence[str], gaps: frozenset[str]) -> bool:
    """Tell whether most cells of a column are no numbers."""
    filled = [cell for cell in cells if cell.lower() not in gaps]
    sample = filled[:: max(1, len(filled) // 200)]
    return 2 * sum(map(is_number, sample)) < len(sample)


def usual_decimal(separator: str) -> str:
    """Semicolons go with decimal commas, and other separators with decimal points."""
    return "," if separator == ";" else "."


def parse_plain(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """Convert a column quickly, or return None if a cell needs a closer look."""
    text = "\n".join(cells)
    if re.search(rf"[^0-9eE+\n{decimal}-]", text):
        return None
    try:
        return np.array(text.replace(",", ".").split("\n"), dtype=float)
    except ValueError:
        return None


def find_decimal(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """Return the decimal mark, if a cell settles it, and otherwise a cell such as 1,234."""
    doubtful = None
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0], None
            if marks and (doubtful is None or "," in cell):
                doubtful = cell
    return None, doubtful


def doubtful_grouping(cells: Sequence[str], decimal: str) -> str | None:
    """Return a cell whose mark may group thousands or be a second kind of decimal mark."""
    other = _OTHER_MARK[decimal]
    grouped = [cell for cell in cells if other in cell and parse(cell, decimal) is not None]
    if grouped and all(parse(cell, other) is not None for cell in grouped):
        return grouped[0]
    return None
