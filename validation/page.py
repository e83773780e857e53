"""The validation page: a table of checks, and a section for each case.

The page is also the record of finished cases. Each one's rows and section are found in it again by
the case's name, so that a run of some cases leaves the others as they are.
"""

import fcntl
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

_INTRODUCTION = """\
# Validation

```sh
make validate                              # all but the large cases
make validate ARGS="surfing branching"     # only these; the others keep their results
make validate ARGS="properties.2"          # one part of a case; `properties` is all four
make validate ARGS=--large                 # the large cases too, which `--help` lists
```

This runs the demos at full size, replaces their results in `output/validation`, and writes this
page and its pictures. It runs `JOBS=2` cases at a time, each with a log in that folder. It fails if
a result lies too far from its reference; the limits and the text are in `validation/`. Published
values are quoted from public repositories and from T. Li's thesis (2016), not from the journal
papers. The times on this page are from one core of a virtual machine with an AMD EPYC (Zen 3).

| Case | Quantity | firefrac | Reference |
|---|---|---|---|
"""


@dataclass(frozen=True)
class Check:
    """A row of the table. A `target` decides whether the run fails, and stays off the page."""

    quantity: str
    measured: str
    reference: str = ""
    target: str = ""
    met: bool = False

    def row(self, case: str) -> str:
        return f"| `{case}` | {self.quantity} | {self.measured} | {self.reference} |\n"

    def __str__(self) -> str:
        verdict = f" ({'met' if self.met else 'MISSED'}: {self.target})" if self.target else ""
        return f"{self.quantity}: {self.measured}{verdict}"


@dataclass(frozen=True)
class Section:
    """What a case found: its rows of the table, and its Markdown."""

    checks: Sequence[Check]
    text: str


def update(path: Path, order: Sequence[str], case: str, section: Section) -> None:
    """Rewrite the page with a new result for one case. The cases appear in the given order."""
    with open(path, "a+", encoding="utf-8") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # cases may end at the same time
        file.seek(0)
        page = _with_result(file.read(), order, case, section)
        file.truncate(0)
        file.write(page)


def _with_result(old: str, order: Sequence[str], case: str, section: Section) -> str:
    head, *parts = re.split(r"^<!-- case: ([\w.]+) -->\n", old, flags=re.MULTILINE)
    texts = dict(zip(parts[::2], parts[1::2], strict=True)) | {case: section.text}
    lines = head.splitlines(keepends=True)
    rows = {name: [row for row in lines if row.startswith(f"| `{name}` |")] for name in order}
    rows[case] = [check.row(case) for check in section.checks]
    table = "".join(row for name in order for row in rows[name])
    written = [name for name in order if texts.get(name)]
    body = [f"\n<!-- case: {name} -->\n\n{texts[name].strip()}\n" for name in written]
    return _INTRODUCTION + table + "".join(body)
