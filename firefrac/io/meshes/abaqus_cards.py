"""Split an Abaqus input file into keywords with their options and data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from firefrac.errors import InputError
from firefrac.io.text import decode

#: How deep files may include each other.
MAX_NESTING = 100


@dataclass(frozen=True)
class Card:
    """A keyword line and its data. The keyword and option names are upper case, without spaces."""

    keyword: str
    options: dict[str, str]
    rows: list[list[str]]
    place: str

    def records(self, length: int) -> Iterator[list[str]]:
        """Yield records of a given length, each of which may run over several lines."""
        record: list[str] = []
        for row in self.rows:
            record += row
            if len(record) > length:
                break
            if len(record) == length:
                yield record
                record = []
        if record:
            raise ValueError(f"element {record[0]} does not have {length - 1} nodes")


def read_cards(file: Path, encoding: str | None) -> list[Card]:
    """Return the cards of a file, with those of the files that it includes."""
    cards: list[Card] = []
    _read(file, encoding, cards, ())
    return cards


def _read(file: Path, encoding: str | None, cards: list[Card], parents: tuple[Path, ...]) -> None:
    if file.resolve() in parents:
        raise InputError(f"{file.name} includes itself. Remove that *Include.")
    if len(parents) > MAX_NESTING:
        raise InputError(
            f"{file.name} is included through more than {MAX_NESTING} nested files. Include the "
            "files one after the other instead."
        )
    lines = [line.strip() for line in decode(file.read_bytes(), encoding).split("\n")]
    for number, line in enumerate(lines, start=1):
        if not line or line.startswith("**"):
            continue
        if not line.startswith("*"):
            if cards:
                cards[-1].rows.append(_entries(line))
            continue
        # A keyword line that ends in a comma continues, if more options follow.
        following = number
        while line.endswith(",") and following < len(lines) and _has_options(lines[following]):
            line, lines[following] = line + lines[following], ""
            following += 1
        keyword, *entries = _entries(line[1:])
        pairs = (entry.partition("=") for entry in entries)
        options = {_word(key): value.strip() for key, _, value in pairs}
        if _word(keyword) != "INCLUDE":
            cards.append(Card(_word(keyword), options, [], f"line {number} of {file.name}"))
        if "INPUT" in options and _word(keyword) in ("INCLUDE", "NODE", "ELEMENT"):
            included = (parents[0] if parents else file).parent / options["INPUT"].replace(
                "\\", "/"
            )
            _read(included, encoding, cards, (*parents, file.resolve()))


def _has_options(line: str) -> bool:
    return not line.startswith("*") and ("=" in line or _word(line) in ("GENERATE", "INTERNAL"))


def _entries(line: str) -> list[str]:
    """Split at the commas outside quotes."""
    line = line.rstrip(", \t")
    entries = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")
    return [entry.strip().replace('"', "") for entry in entries]


def _word(text: str) -> str:
    return "".join(text.split()).upper()
