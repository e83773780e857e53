"""Find the names and the units above rows of numbers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise, zip_longest

from firefrac.measurements.numerals import is_number
from firefrac.measurements.rows import COMMENT, Row, split

WITH_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_UNIT = (
    r"(?:(?:da|[nµμumcdhkMG])?(?:m|N|Pa|s|g|J|V|Hz|ε|strain)|Nm|Nmm|mA|min|h|in|ft|lbf?|kgf|kip"
    r"|[pk]si|bar|K|°[CF]?|deg|rad|%|‰|-|1|(?i:m?secs?|seconds?|minutes?|hours?|hrs?|days?|cycles?"
    r"|segments?|counts?|volts?|newtons?|inch(?:es)?|microns?|mils?|k?lbs?f?|kips|tonf?|rpm|rev"
    r"|percent|unitless|none|deg_?[CF]|microstrain|ue|kn|mm|mpa))(?:\^?-?\d|[²³])?"
)
_IS_UNIT = re.compile(rf"\(.*\)|\[.*\]|{_UNIT}(?:\s*[/*·. -]\s*{_UNIT})*")
#: What a testing machine measures, and the words that go before those.
_QUANTITY = re.compile(
    r"time|date|force|load|disp|exten|deflec|strain|stress|stroke|travel|position|open|cmod|temp"
    r"|torque|angle|pressure|energy|length|zeit|kraft|weg|dehnung|spannung|charge|fuerza|forza",
    re.IGNORECASE,
)
_QUALIFIER = re.compile(
    r"axial|crosshead|running|elapsed|total|standard|tensile|compressive|flexur|true|engineering"
    r"|applied|crack|shear|lateral|vertical|horizontal|actuator|clip|mid-?span|reaction",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Heading:
    """A name and a unit for each column, or "" for one that is absent."""

    names: list[str]
    units: list[str]
    #: The cells of other lines of the heading, to which the columns answer too.
    aliases: list[list[str]] = field(default_factory=list)
    #: Whether its last line cannot be a damaged row, though it may have numbers.
    is_sure: bool = False
    #: Why it cannot be used.
    fault: str = ""

    @property
    def labels(self) -> list[str]:
        pairs = zip(self.names, self.units, strict=True)
        return [name if unit in name else f"{name} [{unit}]" for name, unit in pairs]

    def repeats(self, other: "Heading") -> bool:
        """Tell whether it has the other's names and units, perhaps in another order."""
        if not any(self.names) or sorted(self.names) != sorted(other.names):
            return False
        if self.names != other.names and len(set(self.names)) < len(self.names):
            return False
        return not any(self.units) or sorted(self.labels) == sorted(other.labels)


def looks_like_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(_IS_UNIT.fullmatch(cell) is not None for cell in filled) > len(filled)


@dataclass(frozen=True)
class Headings:
    """Reads the heading of each section of one file."""

    text: dict[int, str]
    separator: str

    def of(
        self,
        above: list[Row],
        body: list[Row],
        comments: list[int],
        names_line: int | None = None,
        units_line: int | None = None,
    ) -> Heading:
        """Return the heading among the rows and the comments above some data."""
        above = above[:-1] if above and above[-1].is_caption else above
        votes: Counter[int] = Counter()
        for row in body:
            votes[len(row.cells)] += row.size
        width = votes.most_common(1)[0][0]
        # A separator at the end of each line makes no column.
        while width > 1 and not any(any(row.cells[width - 1 : width]) for row in body):
            width -= 1
        if names_line is None and units_line is None and (ruled := self._ruled(above, body, width)):
            return ruled

        @cache
        def cells(line: int) -> list[str]:
            return self._cells(line, above, width, self.text[body[0].line])

        upper: list[int] = []
        aliases = []
        if names_line is None:
            others = [row.line for row in above if row.line != units_line]
            if (
                len(others) > 2
                and not units_line
                and _is_remark(list(map(cells, others[-3:])), width)
            ):
                aliases.append(cells(others.pop()))
            upper, names_line, found = self._find(others, comments, cells, width, units_line)
            units_line = found if units_line is None else units_line
        elif units_line is None:
            below = [row for row in above if row.line > names_line]
            units_line = next((row.line for row in below if looks_like_units(row.cells)), 0)
        names, units = (cells(line) if line else [""] * width for line in (names_line, units_line))
        if len(names) < width and not upper:
            fault = (
                f"Line {names_line} has {len(names)} names, but the rows have {width} cells. If it "
                "is a title, give names_line=0. If commas are both separators and decimal marks, "
                "export the table again with semicolons."
            )
            return Heading([""] * width, [""] * width, fault=fault)
        if self.separator == " " and len(units) != len(names):
            units = []  # Blanks do not show which unit is absent.
        aliases += [units] if any(units) and not looks_like_units(units) else []
        if names[0].isdecimal() and not any(row.cells[0] for row in body):
            names = ["", *names[1:]]  # Bluehill puts the specimen's number above an empty column
        return _heading([*map(cells, upper), names], units, aliases, bool(units_line))

    def _find(
        self,
        rows: list[int],
        comments: list[int],
        cells: Callable[[int], list[str]],
        width: int,
        units_line: int | None,
    ) -> tuple[list[int], int, int]:
        """Return the lines on which the names start, that on which they end, and that of units."""
        # A comment holds the names only in a file that has no other line for them.
        for candidates, plain in ((rows, True), (comments, False)):
            lines, units = candidates[-4:], 0
            if not lines:
                continue
            last = cells(lines[-1])
            if len(lines) > 1 and not units_line and _are_units(cells(lines[-2]), last, width):
                units = lines.pop()
            else:
                exact = self.separator == " " or not plain
                enough = sum(map(bool, last)) >= min(2, width) and (len(last) == width or not exact)
                if not (enough or (width == len(last) == 2 and last[1])):
                    continue
            first = len(lines) - 1
            while (
                plain
                and first > 0
                and lines[first - 1] + 1 == lines[first]
                and _starts_names(cells(lines[first - 1]), cells(lines[first]), width)
            ):
                first -= 1
            return lines[first:-1], lines[-1], units
        return [], 0, 0

    def _cells(self, line: int, above: list[Row], width: int, data: str) -> list[str]:
        """Split a line of names or units, which may be a comment or have blanks in its names."""
        text = self.text.get(line, "")
        if text.count('"') % 2:  # it continues on the next line
            return next((row.cells for row in above if row.line == line), [])
        starts = [word.start() for word in re.finditer(r"\S+", data)][1:]
        aligned = all(re.match(r" \S", text[k - 1 : k + 1]) for k in starts)
        flush = [text[a:b].strip("#%! ") for a, b in pairwise([0, *starts, None])] * aligned
        if comment := COMMENT.match(text):
            text = text[comment.end() :].lstrip(" ")
        cells = split(text, self.separator)
        if self.separator == " " and len(cells) != width:
            with_units = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", text)
            for other in (re.split(r"\s{2,}|\t", text.strip()), with_units, split(text, ",")):
                if len(other) == width:
                    return other
            if len(flush) == width and "  " in text:  # as COMSOL writes them
                return flush
        while len(cells) > width and not cells[-1]:
            cells.pop()
        return cells

    def _ruled(self, above: list[Row], body: list[Row], width: int) -> Heading | None:
        """Return names that wrap within columns of fixed widths, as in a report of Abaqus."""
        if self.separator != " " or not above:
            return None
        words = [list(re.finditer(r"\S+", self.text[row.line])) for row in (body[0], body[-1])]
        if any(len(found) != width for found in words) or width < 2:
            return None
        spans = [
            (min(a.start(), b.start()), max(a.end(), b.end())) for a, b in zip(*words, strict=True)
        ]
        if any(b[0] - a[1] < 2 for a, b in zip(spans, spans[1:], strict=False)):
            return None
        # Lines of one word a column are read by their order, unless a name starts further up.
        upper = self.text.get(above[-1].line - 1, "")
        if len(above[-1].cells) == width and not upper[: spans[0][1]].isspace():
            return None
        lines: list[list[str]] = []
        for row, below in zip(above[:-5:-1], [None, *above[::-1]], strict=False):
            cells = _by_position(self.text[row.line], spans)
            if cells is None or (below and row.line + 1 != below.line):
                break
            # A title has the first column, and leaves the others empty or fills them with numbers.
            if below and (not any(cells[1:]) or (cells[0] and any(map(is_number, cells)))):
                break
            lines.insert(0, cells)
        units = lines.pop() if len(lines) > 1 and _are_units(lines[-2], lines[-1], width) else []
        names = [_joined(parts) for parts in zip(*lines, strict=True)]
        if not names or not all(names) or any(map(is_number, names)) or is_number(lines[-1][0]):
            return None
        if len(above[-1].cells) == width and len(lines) == 1:
            return None
        return _heading(lines, units, [], True)


def _by_position(text: str, spans: list[tuple[int, int]]) -> list[str] | None:
    """Give each phrase to the column under it, or return None if the line ignores the columns."""

    def distance(match: re.Match[str], column: int) -> float:
        return max(spans[column][0] - match.end(), match.start() - spans[column][1])

    cells = [""] * len(spans)
    phrases = list(re.finditer(r"\S+(?: \S+)*", text))
    for phrase in phrases:
        parts = [phrase]
        if sum(distance(phrase, k) < 0 for k in range(len(spans))) > 1:
            if len(phrases) == 1 and phrase.start() < spans[0][1]:
                return None
            parts = list(re.compile(r"\S+").finditer(text, *phrase.span()))
        for part in parts:
            column = min(range(len(spans)), key=lambda k: distance(part, k))  # noqa: B023
            cells[column] = f"{cells[column]} {part[0]}".strip()
    return cells


def _are_units(upper: list[str], lower: list[str], width: int) -> bool:
    """Tell whether a line holds the units of the names above it, though they may be unknown."""
    if len(upper) < width or not all(upper[1:width]):
        return False
    if looks_like_units(lower):
        return True
    filled = [cell for cell in lower if cell]
    known = [_IS_UNIT.fullmatch(cell) is not None for cell in filled]
    possible = all(
        is_known or (len(cell) <= 12 and not _QUANTITY.search(cell) and not is_number(cell))
        for cell, is_known in zip(filled, known, strict=True)
    )
    named = sum(_QUANTITY.search(cell) is not None for cell in upper)
    # The upper line may be a title, above names that are single letters.
    plain = not any(is_number(cell) or cell.endswith(":") for cell in upper)
    plain &= any(len(cell) > 1 for cell in filled)
    symbols = any(known) or any(re.search(r"[/°^²³%µμ]", cell) for cell in filled)
    evidence = named + symbols + (len(set(filled)) < len(filled)) + (width > 2)
    return possible and plain and len(lower) <= len(upper) and evidence >= 2


def _is_remark(lines: list[list[str]], width: int) -> bool:
    """Tell whether a line describes the columns below their names and units, as in Origin."""
    names, units, last = lines
    in_order = len(names) == width and all(map(_QUANTITY.search, names)) and looks_like_units(units)
    return in_order and len(last) == width and not any(map(_QUANTITY.search, last))


def _starts_names(upper: list[str], lower: list[str], width: int) -> bool:
    """Tell whether a line is the upper half of the names below it, and no title."""
    filled = [cell for cell in upper if cell]
    if len(upper) < width or any(upper[width:]) or not any(upper[1:]):
        return False
    if any(
        is_number(cell) or cell.endswith(":") or re.search(r"\d[-/.:]\d", cell) for cell in upper
    ):
        return False
    repeats = any(len(set(cells)) < len(cells) for cells in (filled, lower))
    qualifiers = sum(_QUALIFIER.search(cell) is not None for cell in filled)
    words = all(_QUALIFIER.search(cell) or _QUANTITY.search(cell) for cell in filled)
    words = (words or 2 * qualifiers > len(filled)) and not re.search(r"\d", "".join(filled))
    return repeats or (words and any(len(cell) > 1 for cell in lower))


def _joined(parts: Sequence[str]) -> str:
    """Join the lines of a name, which may have been broken at a hyphen."""
    return re.sub(r"(?<=[-_])\n|\n(?=[-_])", "", "\n".join(filter(None, parts))).replace("\n", " ")


def _heading(
    lines: list[list[str]], units: list[str], aliases: list[list[str]], is_sure: bool
) -> Heading:
    names = [_joined(parts) for parts in zip_longest(*lines, fillvalue="")]
    units = (units + [""] * len(names))[: len(names)]
    for i, (name, unit) in enumerate(zip(names, units, strict=True)):
        match = WITH_UNIT.fullmatch(unit or name)
        units[i] = match[2].strip() if match else unit
    return Heading(names, units, [*lines[::-1], *aliases], is_sure)
