"""Read arrays from the four kinds of netCDF file, with SciPy and h5py."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.io import _netcdf, netcdf_file

HDF5 = b"\x89HDF"
#: The integer types that the fifth version adds.
_WIDE_TYPES = {
    bytes([0, 0, 0, code]): kind
    for code, kind in {7: ("B", 1), 8: ("H", 2), 9: ("I", 4), 10: ("q", 8), 11: ("Q", 8)}.items()
}


class NamedArray(NamedTuple):
    values: np.ndarray
    #: The attribute of that name, which Exodus gives to a table of elements.
    element_type: bytes


class _Version5(netcdf_file):
    """It differs from the second version only in that every count has 64 bits."""

    _unpack_int = netcdf_file._unpack_int64


def read_variables(
    file: Path, wanted: re.Pattern[str], check: Callable[[int], None]
) -> dict[str, NamedArray]:
    """Return the variables with certain names. `check` sees each length before it is read."""

    def collect(variables: Any, element_type: Callable[[Any], Any]) -> dict[str, NamedArray]:
        found = {}
        for name in filter(wanted.fullmatch, variables):
            check(max(variables[name].shape, default=0))
            kind = element_type(variables[name])
            kind = kind.encode() if isinstance(kind, str) else bytes(kind)
            found[name] = NamedArray(np.array(variables[name][...]), kind)
        return found

    with file.open("rb") as stream:
        start = stream.read(4)
    if start == HDF5:
        import h5py

        with h5py.File(file) as content:
            return collect(content, lambda variable: variable.attrs.get("elem_type", b""))
    if start == b"CDF\x05":
        with patch.dict(_netcdf.TYPEMAP, _WIDE_TYPES):
            content = _Version5(io.BytesIO(b"CDF\x02" + file.read_bytes()[4:]))
    else:
        content = netcdf_file(file, mmap=True)
    with content:
        return collect(content.variables, lambda variable: getattr(variable, "elem_type", b""))
