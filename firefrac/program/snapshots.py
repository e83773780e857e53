"""Copies of fields' values for the tape, which are made only when the values have changed."""

from collections.abc import Iterable
from threading import Thread

import numpy as np
from pyadjoint import Tape, get_working_tape

from firefrac.assembly.fields import Field, Values, differ, is_uniform, read, touch, version, write

#: The entries of a block that copies share, and the fewest that are worth a place in one.
BLOCK, WORTH = 2**21, 2**12
#: The entries in the smallest page of memory.
PAGE = 512


class ForgetfulTape(Tape):
    """A tape whose owner drops saved values by a schedule of its own, once it `forgets`."""

    forgets = False


class _Block(Thread):
    """The first write to a page is far slower than a copy, so a spare core does it beforehand."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._array = np.empty(BLOCK)
        self.start()

    def run(self) -> None:
        self._array[::PAGE] = 0.0

    def ready(self) -> np.ndarray:
        self.join()
        return self._array


class _Arena:
    """Fresh memory costs several times less in blocks that are large enough for huge pages."""

    def __init__(self) -> None:
        self._left, self._next = np.empty(0), list[_Block]()

    def copy(self, values: np.ndarray) -> np.ndarray:
        # A schedule frees most copies, and those that it keeps would each hold on to a block.
        if (tape := get_working_tape())._checkpoint_manager or getattr(tape, "forgets", False):
            self._left, self._next = np.empty(0), []
            return values.copy()
        if not WORTH < values.size < BLOCK // 4:
            return values.copy()
        if values.size > self._left.size:
            # A tape that ends within its first block needs no second one.
            is_first = self._left.base is None
            self._left = self._next.pop().ready() if self._next else np.empty(BLOCK)
            self._next = [] if is_first else [_Block()]
        copy, self._left = self._left[: values.size], self._left[values.size :]
        copy[:] = values
        return copy


class Snapshots(dict[Field, "_Copy"]):
    def __init__(self) -> None:
        self._arena = _Arena()

    def __missing__(self, field: Field) -> "_Copy":
        return self.setdefault(field, _Copy(field, self._arena))

    def snapshot(self, fields: Iterable[Field]) -> Values:
        """Copies of the fields' values; the same array as last time where nothing has changed."""
        return {field: self[field].take() for field in fields}

    def load(self, values: Values) -> None:
        for field, array in values.items():
            self[field].put(array)


class _Copy:
    """The latest copy of one field's values."""

    def __init__(self, field: Field, arena: _Arena) -> None:
        self._arena = arena
        self._field, self._live, self._small = field, read(field), is_uniform(field)
        self._values, self._version = self._live.copy(), -1

    def take(self) -> np.ndarray:
        live = self._live
        if self._small:
            return live.copy()
        if (now := version(self._field)) != self._version:
            if differ(live, self._values):
                self._values = self._arena.copy(live)
            self._version = now
        return self._values

    def put(self, values: np.ndarray) -> None:
        if self._small:
            if self._live.tobytes() != values.tobytes():
                write(self._field, values)
        elif values is self._values and version(self._field) == self._version:
            if self._field.comm.size > 1:  # the other ranks may have to write
                touch(self._field)
                self._version = version(self._field)
        else:
            write(self._field, values)
            self._values, self._version = values, version(self._field)
