"""The one place where a user's text file is decoded."""

import codecs
from pathlib import Path

from kinpde.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and old editors put in: other spaces and minus signs, marks, end of file.
_TIDY = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Western code page, with plain line ends."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:64]:  # UTF-16 without a mark
        encoding = "utf-16-le" if data[1:64:2].count(0) > data[:64:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so the choice of code page changes only comments and names.
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return text.translate(_TIDY).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
