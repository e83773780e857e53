"""Decode text files as editors, spreadsheets and testing machines save them."""

import codecs

from firefrac.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding of a file, or None if it is in some code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Digits and separators have a zero byte in UTF-16.
    even, odd = data[:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(data: bytes, encoding: str | None = None) -> str:
    """Return the text with Unix line ends. An unknown code page is taken as Windows-1252."""
    encoding = encoding or detect_encoding(data) or "cp1252"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(
            f'There is no encoding {encoding!r}. Use a name such as "cp1250" or "utf-16".'
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"The file is not {encoding} text ({error}). Save it as UTF-8, or name its code "
            'page, as in encoding="cp1250".'
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
