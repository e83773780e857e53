"""The options that a user has chosen for a scheme's solves, and which of them nothing has read."""

import difflib
import re
import warnings
from collections.abc import Sequence

from firefrac.errors import InputError
from firefrac.solvers import options as presets
from firefrac.solvers.options import (
    REBUILD,
    SOLVES,
    Options,
    Resolved,
    addressed,
    command_line,
    flatten,
    resolve,
)
from firefrac.solvers.preconditioners import MATRICES

#: What the name of an option of one of PETSc's solvers can start with.
_STARTS = ("snes", "ksp", "pc", "mg", "sub", "mat", "fieldsplit", "npc", "redundant", "vec", "dm")
#: Presets hold settings for sub-solvers that a small or a one-field problem never builds.
_IN_PRESETS = presets.merge(presets.direct(), presets.multigrid(), presets.fieldsplit(type="schur"))
#: Those that firefrac reads itself.
_OURS = (*presets.OURS, *MATRICES)


class Choices:
    """PETSc passes over an option that it does not know, so each is followed until it is read."""

    def __init__(self, options: Options, fields: Sequence[str] = ()) -> None:
        """`fields` are the names of the user's fields, each of which has a solve of that name."""
        for name in fields:
            if name.split("_")[0].lower() in (*SOLVES, *_STARTS):
                raise InputError(f"A field cannot be called {name!r}, as solver options are.")
        self._names = (*SOLVES, *fields)
        self._given = flatten(options)
        given = self._given | command_line()
        self._solves: dict[str, list[Resolved]] = {}
        self._pending: list[tuple[str | None, str]] = []
        #: The solves that options are meant for, with None for all.
        self._addressed: set[str | None] = set()
        strangers: dict[str, list[str]] = {}
        has_preset = any(key.endswith("pc_type") for key in given)
        for key, value in given.items():
            solve, name = addressed(key, self._names)
            if name in MATRICES and value not in (None, "aij"):
                raise InputError(
                    f"The solver option {key} is {value!r}, but firefrac assembles each Jacobian "
                    'as one "aij" matrix, which vinewtonrsls needs. Leave the option out; '
                    "fieldsplit works without it."
                )
            if name.endswith("pc_python_type") and str(value).startswith("firedrake"):
                raise InputError(
                    f"The solver option {key} is {value!r}. Firedrake's Python preconditioners "
                    "need a solver of Firedrake's own, and these are PETSc's. The matrix is "
                    "assembled already, so choose a pc_type such as lu, gamg or asm."
                )
            if name not in _OURS and name.split("_")[0] not in _STARTS:
                strangers.setdefault(name.split("_")[0] or key, []).append(key)
                continue
            self._addressed.add(solve)
            is_preset = has_preset and re.sub(r"^fieldsplit_[01]_", "", name) in _IN_PRESETS
            if presets.merge({name: value}) and not (name in _OURS or is_preset):
                self._pending.append((solve, name))
        for word, keys in strangers.items():
            near = difflib.get_close_matches(word, self._names + _STARTS, n=1)
            warnings.warn(
                f"The solver options {keys} are ignored: {word!r} names neither a solve "
                f"({', '.join(self._names)}) nor a PETSc option."
                + "".join(f" Did you mean {name!r}?" for name in near),
                stacklevel=4,
            )

    def resolve(self, solve: str, defaults: Options, bounded: bool) -> Resolved:
        """The options of one attempt at a solve."""
        resolved = resolve(solve, defaults, self._given, self._names)
        if bounded and (kind := resolved.get("snes_type", "vinewtonrsls")) != "vinewtonrsls":
            raise InputError(
                f"The solver option snes_type is {kind!r}, which cannot keep the {solve} solve "
                'within its bounds; only "vinewtonrsls" does. Leave it out, or name a solve '
                f"without bounds, as in {{'displacement': {{'snes_type': {kind!r}}}}}."
            )
        if {REBUILD, "snes_lag_preconditioner"} <= resolved.chosen:
            raise InputError(
                f"The solver options {REBUILD} and snes_lag_preconditioner both say when to "
                "rebuild the preconditioner. Give one of them."
            )
        taken_back = flatten(defaults).keys() - resolved.keys()  # nothing is left to read of those
        settled = {(to, name) for to in (None, solve) for name in taken_back}
        self._pending = [entry for entry in self._pending if entry not in settled]
        self._solves.setdefault(solve, []).append(resolved)
        return resolved

    def warn_about_unread(self, wait: bool) -> None:
        """Name each option that its solves passed over; with `wait`, only once all have run."""
        for solve in sorted(self._addressed, key=str):
            if solve not in self._solves and (solve or not self._solves):
                warnings.warn(
                    f"The solver options {f'for {solve!r} ' * bool(solve)}are not used: this "
                    f"problem and scheme have no {'such ' * bool(solve)}solve.",
                    stacklevel=4,
                )
        self._addressed.clear()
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
