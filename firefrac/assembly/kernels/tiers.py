"""A loop is interpreted until it has run so often that compiling it pays.

Most loops of a model run once or twice, and the compiler would take far longer than they do.
"""

from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from mpi4py import MPI

from firefrac.assembly.compiler import c_function, flags
from firefrac.assembly.fast import attempt, is_on
from firefrac.assembly.kernels.bytecode import Bytecode, Interpreter

#: Rough seconds: of the compiler, to start and for each instruction; and of the interpreter, for
#: each instruction and cell.
START, COMPILING, INTERPRETING = 0.1, 2e-4, 6e-10
#: The share of the compiler's time that interpreting may take first.
PATIENCE = 0.5


class Tiers:
    """`function` is the loop. Everything but calling that is collective.

    A loop that has been compiled leaves a mark in the `folder`, and then starts so in later runs.
    """

    def __init__(
        self, source: str, bytecode: Bytecode, arguments: int, cells: int, folder: Path, comm: Any
    ) -> None:
        self._source, self._comm = source, comm
        self._mark = folder / f"{sha256(source.encode()).hexdigest()}.compiled"
        is_due = is_on("FIREFRAC_ALWAYS_COMPILE") or (comm.rank == 0 and self._mark.exists())
        allowed = PATIENCE * (START + COMPILING * len(bytecode.program))
        calls = 0 if is_due else int(allowed / (INTERPRETING * (bytecode.steps + 1) * (cells + 32)))
        self._calls_left = comm.allreduce(calls, MPI.MIN)
        self.function: Any = (
            Interpreter(bytecode, arguments, comm) if self._calls_left else self._compiled()
        )

    def count(self) -> None:
        """One more pass over the cells."""
        self._calls_left -= 1
        if self._calls_left == 0:
            self.function = attempt("assembly", self._comm, self._compiled) or self.function

    def _compiled(self) -> Any:
        function = c_function(self._source, "loop", self._comm, flags(self._comm))
        if self._comm.rank == 0:
            with suppress(OSError):  # a cache that is full of kernels may be read-only
                self._mark.touch()
        return function
