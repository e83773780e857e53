"""Turn the rows of a table into columns of numbers."""

import re

import numpy as np

from firefrac.errors import InputError
from firefrac.measurements import numerals
from firefrac.measurements.bulk import Dialect
from firefrac.measurements.rows import NotInBulk, Row
from firefrac.measurements.sections import STATISTIC


def check_not_one_column(body: list[Row]) -> None:
    if all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", ",".join(row.cells)) for row in body):
        if any(row.folded is not None for row in body):
            raise NotInBulk
        line, cells, _ = next((row for row in body if len(row.cells) > 1), body[0])
        raise InputError(
            f"{','.join(cells)} on line {line} may be two numbers or one. Give "
            'separator="," for two, or decimal="," for one.'
        )


def _or_end(row: Row, body: list[Row]) -> str:
    """Advise to end the table only where no other row would be lost."""
    return f" If it is no data, give last_line={row.line - 1}." if row is body[-1] else ""


def fill(body: list[Row], names: list[str], separator: str, notes: list[str]) -> None:
    """Give each row one cell a column."""
    width, short = len(names), []
    for row in body:
        line, cells, _ = row
        if len(cells) == width - 1 and names[-1].lower() in ("comment", "comments"):
            cells.append("")  # LabVIEW names this column, and leaves it out
        if len(cells) == width:
            continue
        # Without names, or with blanks between the cells, any cell may be the absent one.
        unclear = separator == " " or not any(names) or (separator == "\t" and "" in cells)
        if any(cells[width:]) or (len(cells) < width and unclear):
            raise InputError(
                f"Line {line} has {len(cells)} cells where the table has {width}: {cells[:8]}. "
                "Correct it (write NaN for a missing cell), or give the separator, as in "
                f'separator=" ".{_or_end(row, body)}'
            )
        if len(cells) < width:
            short.append(line)
        cells[:] = (cells + [""] * width)[:width]
    if short:
        notes.append(
            f"{len(short)} rows end early, the first on line {short[0]}. Their last cells are NaN."
        )


def make_columns(
    body: list[Row], separator: str, decimal: str | None, gaps: frozenset[str], bulk: Dialect | None
) -> list[np.ndarray | str]:
    """Return the values of each column, or for a column of text the reason why it has none."""
    table = [[row.cells[i] for row in body] for i in range(len(body[0].cells))]
    numeric = [cells for cells in table if not numerals.is_text(cells, gaps)]
    bulk = bulk if any(row.folded is not None for row in body) else None
    mark = decimal
    if mark is None:
        mark = numerals.find_decimal(cell for cells in numeric for cell in cells)[0]
        mark = mark or (bulk.decimal if bulk else numerals.usual_decimal(separator))
        for cells in numeric:
            if doubtful := numerals.doubtful_grouping(cells, mark):
                raise InputError(
                    f"In {doubtful} on line {body[cells.index(doubtful)].line}, the mark may be "
                    'decimal or group thousands. Give decimal="." or decimal=",".'
                )
    if not numeric:
        raise InputError('It has no column of numbers. Give its separator, as in separator=":".')
    if bulk and (mark != bulk.decimal or "n" in bulk.kinds[len(table) :]):
        raise NotInBulk
    columns = [_column(cells, body, mark, gaps) for cells in table]
    return _unfolded(columns, body, bulk.kinds) if bulk else columns


def _unfolded(
    columns: list[np.ndarray | str], body: list[Row], kinds: str
) -> list[np.ndarray | str]:
    """Put the rows that were read in bulk back among the others."""
    folds = [(index + 1, row.folded) for index, row in enumerate(body) if row.folded is not None]
    whole: list[np.ndarray | str] = []
    for index, column in enumerate(columns):
        kind = kinds[index : index + 1] or "e"
        if isinstance(column, str) != (kind == "t") and kind != "e":
            raise NotInBulk
        if not isinstance(column, str):
            pieces = np.split(column, [after for after, _ in folds])
            parts = [pieces[0]]
            for (_, values), piece in zip(folds, pieces[1:], strict=True):
                own = (
                    values[:, kinds.count("n", 0, index)]
                    if kind == "n"
                    else np.full(len(values), np.nan)
                )
                parts += [own, piece]
            column = np.concatenate(parts)
        whole.append(column)
    return whole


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
        elif numerals.is_text(cells, gaps):
            return f"line {body[i].line} has {cell!r}"
        elif numerals.is_number(cell):
            raise InputError(
                f"{cell!r} on line {body[i].line} does not have the table's decimal mark "
                f"{decimal!r}. Use one mark throughout, or name the right one with decimal=."
            )
        else:
            as_gap = "" if STATISTIC.match(cell) else f", or give missing=[{cell!r}]"
            raise InputError(
                f"{cell!r} on line {body[i].line} is not a number. Correct it{as_gap}."
                + _or_end(body[i], body)
            )
    return values
