"""The options that a user has chosen for a scheme's solves, and which of them nothing has read."""

import difflib
import re
import warnings
from collections.abc import Sequence

from firefrac.errors import InputError
from firefrac.solvers import options as presets
from firefrac.solvers.options import (
    SOLVES,
    Options,
    Resolved,
    addressed,
    command_line,
    flatten,
    resolve,
)

#: What the name of an option of one of PETSc's solvers can start with.
_STARTS = ("snes", "ksp", "pc", "mg", "sub", "mat", "fieldsplit", "npc", "redundant", "vec", "dm")
#: Presets hold settings for sub-solvers that a small or a one-field problem never builds.
_SPELT_RIGHT = {
    *presets.merge(presets.direct(), presets.multigrid(), presets.fieldsplit(type="schur")),
    presets.REBUILD, presets.REFRESH, "mat_type",
}  # fmt: skip


class Choices:
    """PETSc passes over an option that it does not know, so each is followed until it is read."""

    def __init__(self, options: Options | None = None, fields: Sequence[str] = ()) -> None:
        """Without `options` the command line still holds, but is not followed.

        `fields` are the names of the user's fields, each of which has a solve of that name.
        """
        for name in fields:
            if name.split("_")[0].lower() in (*SOLVES, *_STARTS):
                raise InputError(f"A field cannot be called {name!r}, as solver options are.")
        self._names = (*SOLVES, *fields)
        self._given = flatten(options or {})
        #: Whether the user has chosen nothing at all.
        self.is_empty = not (self._given or command_line())
        self._solves: dict[str, list[Resolved]] = {}
        self._pending: list[tuple[str | None, str]] = []
        strangers: dict[str, list[str]] = {}
        for key, value in ({} if options is None else self._given | command_line()).items():
            solve, name = addressed(key, self._names)
            if name.split("_")[0] not in _STARTS:
                strangers.setdefault(name.split("_")[0] or key, []).append(key)
            elif value is not None and re.sub(r"^fieldsplit_[01]_", "", name) not in _SPELT_RIGHT:
                self._pending.append((solve, name))
        for word, keys in strangers.items():
            near = difflib.get_close_matches(word, self._names + _STARTS, n=1)
            warnings.warn(
                f"The solver options {keys} are ignored: {word!r} names neither a solve "
                f"({', '.join(self._names)}) nor a PETSc option."
                + "".join(f" Did you mean {name!r}?" for name in near),
                stacklevel=4,
            )

    def unfollowed(self) -> "Choices":
        """The command line alone."""
        return Choices(None, self._names[len(SOLVES) :])

    def resolve(self, solve: str, defaults: Options) -> Resolved:
        """The options of one attempt at a solve."""
        resolved = Resolved(resolve(solve, defaults, self._given, self._names))
        resolved.is_chosen = resolved != presets.merge(defaults)
        self._solves.setdefault(solve, []).append(resolved)
        return resolved

    def warn_about_unread(self, wait: bool) -> None:
        """Name each option that its solves passed over; with `wait`, only once all have run."""
        for solve, name in list(self._pending):
            reads = [
                [attempt.read for attempt in attempts if attempt.read is not None]
                for key, attempts in self._solves.items()
                if solve in (None, key)
            ]
            if any(name in read for attempts in reads for read in attempts):
                self._pending.remove((solve, name))
            elif any(reads) and (all(reads) or not wait):
                self._pending.remove((solve, name))
                warnings.warn(
                    f"PETSc has not read the solver option {f'{solve}_' * bool(solve) + name!r}. "
                    "It is misspelt, or belongs to a solver that is not in use.",
                    stacklevel=4,
                )
