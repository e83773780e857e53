"""Writing a file so that it is either whole or absent."""

import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from firefrac.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name with the same suffix, which becomes `path` if the block succeeds."""
    temporary = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Wait until a file's contents, or a folder's entries, are on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def save_array(path: Path, array: np.ndarray) -> int:
    """Write a .npy file and return its checksum. NumPy would hide a failure's cause."""
    np.save(content := io.BytesIO(), array)
    path.write_bytes(content.getbuffer())
    sync(path)
    return zlib.crc32(content.getbuffer())


def check_destination(output: object, overwrite: bool, resume: bool, job: str) -> None:
    """Refuse settings for a `job`'s output folder that contradict each other."""
    if output is not None and not (isinstance(output, str | os.PathLike) and os.fspath(output)):
        raise InputError(f"`output` must be the name of a folder, not {output!r}.")
    if resume and output is None:
        raise InputError(f"`resume=True` needs the `output` folder of the {job} to continue.")
    if resume and overwrite:
        raise InputError("`resume` continues a result and `overwrite` replaces it. Choose one.")
