"""Decode text files as editors, spreadsheets and testing machines save them."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager

from firefrac.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


#: Gives the bytes that are not UTF-8, which "surrogateescape" has kept, as Windows-1252.
WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def detect_encoding(data: bytes) -> str | None:
    """Return the encoding that the start of a file shows, or None if it may be any 8-bit text."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Digits and separators have a zero byte in UTF-16.
    even, odd = data[:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


@contextmanager
def decoding(encoding: str | None) -> Iterator[None]:
    """Explain a failure to decode."""
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f'There is no encoding {encoding!r}. Use a name such as "cp1250" or "utf-16".'
        ) from None
    try:
        yield
    except UnicodeError as error:
        raise InputError(
            f"The file is not {encoding} text ({error}). Save it as UTF-8, or name its code "
            'page, as in encoding="cp1250".'
        ) from None


def decode(data: bytes, encoding: str | None = None) -> str:
    """Return the text with Unix line ends. Unmarked bytes are UTF-8, or else Windows-1252."""
    encoding = encoding or detect_encoding(data)
    with decoding(encoding):
        text = data.decode(encoding or "utf-8", "strict" if encoding else "surrogateescape")
    if not text.isascii():
        text = re.sub("[\udc80-\udcff]+", lambda run: run[0].translate(WINDOWS), text)
    return unix_lines(text.replace("\ufeff", "").rstrip("\x1a"))


def unix_lines(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
