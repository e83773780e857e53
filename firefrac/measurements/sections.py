"""Find the record among the rows of a file, which may repeat its heading or have other tables."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby

from firefrac.errors import InputError
from firefrac.measurements.headings import Heading
from firefrac.measurements.numerals import is_number
from firefrac.measurements.rows import Row

#: What is left of a number after a typing error, an overflow or a spreadsheet's error.
_DAMAGED = re.compile(r"[#*]|[+-]?\d|.?[.,]\d")
_SUMMARY = re.compile(r"r[eé]sult|ergebnis|statisti|summary|peak|max", re.IGNORECASE)
STATISTIC = re.compile(r"(max|min)(imum)?\b|mean|median|average|mittel|st\w*\.? ?dev|std", re.I)
_EVENT = re.compile(r"paus|resum|stop|remov|restart|reached|interrupt|warning|error", re.I)


@dataclass
class Section:
    """Rows of data, and the rows between them and the data before."""

    above: list[Row]
    rows: list[Row]

    @property
    def size(self) -> int:
        return sum(row.size for row in self.rows)


@dataclass
class Table:
    """Sections with the same names."""

    heading: Heading
    sections: list[Section]
    remarks: list[Row] = field(default_factory=list)

    @property
    def size(self) -> int:
        return sum(section.size for section in self.sections)

    @property
    def is_summary(self) -> bool:
        return any(_SUMMARY.search(" ".join(row.cells)) for row in self.sections[0].above[-4:])

    def __str__(self) -> str:
        first, last = self.sections[0].rows[0].line, self.sections[-1].rows[-1].line
        return f"{self.size} row{'s' * (self.size > 1)} from line {first} to {last}"


class Pattern:
    """Which columns of the usual row hold numbers."""

    def __init__(self, rows: list[Row], gaps: frozenset[str]) -> None:
        self._gaps = gaps
        rows = [row for row in rows if row.folded is not None] or rows
        rows = rows[:: max(1, len(rows) // 200)]
        sample = [p for p in map(self._kinds, rows) if any(p)]
        if not sample:
            raise InputError(
                "It has no row of numbers. Export the table as text, or give its separator, as in "
                'separator=":".'
            )
        # Titles such as "Width;50" have numbers too, so the commonest row without text counts.
        pure = [p for p in sample if False not in p]
        sample = pure if 4 * len(pure) >= len(sample) else sample
        votes = Counter((p.count(True), len(p)) for p in reversed(sample))
        self.most, width = votes.most_common(1)[0][0]
        typical = [p for p in sample if p.count(True) >= self.most and len(p) == width]
        typical = typical[len(typical) // 2 :]
        columns = [[p[i] for p in typical] for i in range(width)]
        self._columns = [i for i, c in enumerate(columns) if c.count(True) > c.count(False)]
        #: The columns of words, which time stamps are not.
        usual = [row for row in rows if self._kinds(row) in typical]
        words = Counter(
            i for row in usual for i, cell in enumerate(row.cells) if self._is_word(cell)
        )
        self._texts = {i for i, count in words.items() if 2 * count > len(usual)}

    def _is_word(self, cell: str) -> bool:
        return not (is_number(cell) or _DAMAGED.match(cell) or cell.lower() in self._gaps)

    def _kinds(self, row: Row) -> list[bool | None]:
        return [None if cell.lower() in self._gaps else is_number(cell) for cell in row.cells]

    def numeric_cells(self, row: Row) -> list[str]:
        return [row.cells[i] for i in self._columns if i < len(row.cells) and row.cells[i]]

    def is_data(self, row: Row) -> bool:
        filled = [cell for cell in self.numeric_cells(row) if cell.lower() not in self._gaps]
        if not filled:
            return "nan" in map(str.lower, self.numeric_cells(row))
        return all(map(is_number, filled))

    def is_table(self, rows: list[Row]) -> bool:
        """Tell whether rows of data are more than a title that is a number."""
        return any(self._kinds(row).count(True) >= min(2, self.most) for row in rows)

    def has_label(self, row: Row) -> bool:
        """Tell whether a row starts with a word, where the usual row has none."""
        # A heading may start with the specimen's number, and a banner with stars.
        is_text = not any(map(is_number, self.numeric_cells(row)))
        for index, cell in enumerate(row.cells):
            if self._is_word(cell):
                return index not in self._texts or not self.is_data(row)
            if cell and not (is_text and (index not in self._columns or not cell.strip("*"))):
                break
        return False

    def may_be_data(self, row: Row) -> bool:
        """Tell whether a row that is not all numbers looks like a damaged one."""
        filled = self.numeric_cells(row)
        alike = len(filled) > 1 and len(set(filled)) == 1
        return alike or any(is_number(cell) or _DAMAGED.match(cell) for cell in filled)


def find_sections(rows: list[Row], pattern: Pattern) -> tuple[list[Section], list[Row]]:
    """Return the sections, and the rows after the last. A damaged row stays among its data."""
    steps = [b.line - a.line for a, b in zip(rows, rows[1:], strict=False) if a.size == 1]
    usual = min(steps, default=1)
    apart = {
        b.line
        for a, b in zip(rows, rows[1:], strict=False)
        if b.line - a.line > usual and a.size == 1
    }

    kinds, labelled = [], False
    for row in rows:
        # A summary may have numbers in the usual columns, after a label in an empty one.
        labelled = labelled or row.line in apart or STATISTIC.match(row.cells[0]) is not None
        labelled = labelled and pattern.has_label(row)
        kinds.append(pattern.is_data(row) and not labelled)
    runs = [
        (is_data, [row for _, row in run])
        for is_data, run in groupby(zip(kinds, rows, strict=True), key=lambda pair: pair[0])
    ]

    sections: list[Section] = []
    above: list[Row] = []
    for index, (is_data, run) in enumerate(runs):
        if is_data and (sections or pattern.is_table(run)):
            if sections and not above:
                sections[-1].rows += run
            else:
                sections.append(Section(above, run))
            above = []
        elif not sections:
            above += run
        else:
            damaged = _damaged(run, pattern, apart, index + 1 == len(runs))
            sections[-1].rows += run[:damaged]
            above = run[damaged:]
    if not sections:
        raise InputError("Every row mixes text with its numbers. Give first_line= and last_line=.")
    return sections, above


def _damaged(run: list[Row], pattern: Pattern, apart: set[int], is_last: bool) -> int:
    """Return how many rows of a run of text are rather damaged rows of the data above."""
    is_heading = [pattern.has_label(row) and not pattern.may_be_data(row) for row in run]
    for index, row in enumerate(run):
        is_title = any(is_heading[index:]) and sum(map(is_number, pattern.numeric_cells(row))) < 2
        is_footer = is_last and (row.cells[0] != run[-1].cells[0] or pattern.is_data(row))
        if pattern.has_label(row) and (
            row.line in apart or row.is_caption or is_title or is_footer
        ):
            return index
    return len(run)


def join_sections(sections: list[Section], heading_of: Callable[[Section], Heading]) -> list[Table]:
    """Join the sections that repeat a heading, or that only a remark interrupts."""
    tables: list[Table] = []
    last = None
    for section in sections:
        heading = heading_of(section)
        same = (table for table in tables if heading.repeats(table.heading))
        if table := next(same, None):
            _reorder(section, heading, table.heading)
        elif last and _continues(section, heading, last, section is sections[-1]):
            table = last
            table.remarks += section.above
        else:
            tables.append(table := Table(heading, []))
        table.sections.append(section)
        last = table
    return tables


def _continues(section: Section, heading: Heading, table: Table, is_last: bool) -> bool:
    width = len(table.heading.names)
    adjacent = section.rows[0].line - table.sections[-1].rows[-1].line == 2
    is_remark = len(section.above) == 1 and _EVENT.search(" ".join(section.above[0].cells))
    if len(heading.names) != width:
        return False
    if any(heading.names) and not (is_remark or (width == 1 and adjacent)):
        return False
    return not (is_last and section.size <= 3 and Table(heading, [section]).is_summary)


def _reorder(section: Section, heading: Heading, first: Heading) -> None:
    """Bring the columns of a section into the order of the first."""
    if heading.names != first.names:
        order = [heading.names.index(name) for name in first.names]
        section.rows = [row.reordered(order) for row in section.rows]


def choose(tables: list[Table], take_first: bool, notes: list[str]) -> Table:
    """Return the record: by far the longest table, or the one that is no summary."""
    ranked = sorted(tables, key=lambda table: -table.size)
    rivals = [table for table in ranked if 2 * table.size > ranked[0].size]
    rivals = [table for table in rivals if not table.is_summary] or rivals
    if len(rivals) > 1 and not take_first:
        options = [
            f"first_line={table.sections[0].rows[0].line} for the {table} "
            f"({', '.join(filter(None, table.heading.labels)) or 'no names'})"
            for table in tables[:8]
        ]
        raise InputError(
            f"It has {len(tables)} tables with different headings. Read them one at a time, with "
            f"{'; or '.join(options)}."
        )
    chosen = tables[0] if take_first else rivals[0]
    start = chosen.sections[0].rows[0].line
    others = [
        table
        for table in tables
        if table is not chosen
        and not (table.sections[-1].rows[-1].line < start and (table.size == 1 or table.is_summary))
    ]
    for table in others[:8]:
        notes.append(
            f"another table, of {table}, is left out. To read that one instead, give "
            f"first_line={table.sections[0].rows[0].line}."
        )
    return chosen


def check_top(section: Section, pattern: Pattern, heading: Heading) -> None:
    """Refuse a row just above the data that may be a part of them."""
    if (
        not section.above
        or heading.is_sure
        or (section.above[-1].is_caption and any(heading.names))
    ):
        return
    *before, (line, cells, _) = section.above
    filled = pattern.numeric_cells(section.above[-1])
    damaged = [_DAMAGED.match(cell) is not None for cell in filled]
    has_header = bool(before) and len(before[-1].cells) == len(cells)
    suspect = any(damaged) and (has_header or (all(damaged) and len(cells) >= pattern.most))
    if suspect or any(map(is_number, filled)):
        raise InputError(
            f"Line {line} is not all numbers ({cells[:6]}). It may be a title, the names or a "
            f"damaged row. Correct it, or give names_line={line} if it holds the names, or "
            f"first_line={section.rows[0].line} if it is a title."
        )
