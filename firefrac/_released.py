"""Keeps the import paths working under which earlier releases had their public names."""

import sys
from importlib import import_module
from types import ModuleType

from firefrac import solvers
from firefrac.program.functionals import Integral

_MOVED = {
    "curves": "measurements.curves",
    "history": "output.history",
    "meshes": "meshes",
    "results": "output.results",
}

io = sys.modules["firefrac.io"] = ModuleType("firefrac.io")
for _old, _new in _MOVED.items():
    sys.modules[f"firefrac.io.{_old}"] = vars(io)[_old] = import_module(f"firefrac.{_new}")
vars(solvers)["Integral"] = Integral
