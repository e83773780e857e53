"""The table of numbers that a run produces, its warnings, and their files."""

import csv
import io
import json
import re
from array import array
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firefrac.errors import InputError, ResultWarning

#: A spreadsheet runs such a cell as a formula, unless an apostrophe comes first. Names that already
#: have apostrophes there get one more, so that reading can always take one away.
_FORMULA = re.compile(r"'*\s*[=+\-@]")


class History(Mapping[str, np.ndarray]):
    """The numbers of a run: ``history[name]`` has one entry for the start and one for each step.

    It is a mapping from column names to arrays, so ``list(history)`` gives the names.
    """

    def __init__(self, names: Iterable[str], values: Iterable[float] = ()) -> None:
        self._columns = {name: index for index, name in enumerate(names)}
        self._values = array("d", values)
        #: Why the run ended before its final time, such as ``"wall time"``; None if it did not.
        self.stopped: str | None = None
        #: The reasons not to believe the run, each a :class:`ResultWarning`.
        self.warnings: list[ResultWarning] = []

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise KeyError(f"The history has no column {name!r}. It has {list(self)}.")
        return np.array(self._values[self._columns[name] :: len(self._columns)])

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, History)
            and list(self) == list(other)
            and np.array_equal(self._values, other._values, equal_nan=True)
        )

    def __repr__(self) -> str:
        return f"<History of {self.rows} rows: {', '.join(self)}>"

    @property
    def rows(self) -> int:
        """The length of each column."""
        return len(self._values) // len(self._columns)

    def append(self, row: Mapping[str, float]) -> None:
        """Add a row, given as a value for each column."""
        self._values.fromlist([row[name] for name in self._columns])


def csv_text(history: History, start: int | None = None) -> str:
    """The whole file, or only its rows from `start` on. Numbers keep every digit."""
    width, values = len(history), history._values
    lines = [",".join(map(_plain_text, history))] if start is None else []
    for first in range((start or 0) * width, len(values), width):
        lines.append(",".join(map(repr, values[first : first + width])))
    return "".join(line + "\n" for line in lines)


def _plain_text(name: str) -> str:
    cell = "'" + name if _FORMULA.match(name) else name
    needs_quotes = re.search(r'[,;"\t\r\n]', cell) or cell != cell.strip()
    return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell


def read_history(path: Path) -> History:
    """Read a history file. A last line without its end, as a killed run leaves, is no row."""
    try:
        text = path.read_bytes().decode("utf-8-sig", errors="replace")
        header, *rows = csv.reader(io.StringIO(text[: text.rfind("\n") + 1], newline=""))
        for number, row in enumerate(rows, start=1):
            if len(row) != len(header):
                raise ValueError(f"row {number} has {len(row)} values for {len(header)} columns")
        names = [name.removeprefix("'") if _FORMULA.match(name) else name for name in header]
        if "time" not in names:
            raise ValueError("it has no column 'time'")
        return History(names, (float(cell) for row in rows for cell in row))
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(
            f"{path} cannot be read as the history of a run: {error}. Name a folder that `run` "
            "wrote; `read_curve` reads other tables."
        ) from error


def warning_records(history: History) -> list[dict[str, Any]]:
    """The warnings as JSON holds them."""
    return [
        {"kind": w.kind, "time": w.time, "place": w.place, "message": str(w)}
        for w in history.warnings
    ]


def warnings_from(records: Iterable[Mapping[str, Any]]) -> list[ResultWarning]:
    return [
        ResultWarning(r["message"], kind=r["kind"], time=r["time"], place=r["place"])
        for r in records
    ]


def read_warnings(path: Path) -> list[ResultWarning]:
    """A run without warnings has no such file."""
    try:
        return warnings_from(json.loads(path.read_bytes())) if path.exists() else []
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read as the warnings of a run: {error}. Resume the run to write it "
            "again, or remove it."
        ) from error
