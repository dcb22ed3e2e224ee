"""The one place where a user's text file is decoded."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from kinpde.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and old editors put in: other spaces, signs and digits, marks, end of file.
_TIDY = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
    | dict(zip("０１２３４５６７８９．－＋", "0123456789.-+", strict=True))
)


def _encoding(start: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if encoding is None and b"\0" in start[:64]:  # UTF-16 without a mark
        return "utf-16-le" if start[1:64:2].count(0) > start[:64:2].count(0) else "utf-16-be"
    return encoding


def text_pieces(path: Path, size: int = 2**22) -> Iterator[str]:
    """A file in UTF-8, UTF-16, UTF-32 or a Western code page, in pieces with plain line ends."""
    try:
        with path.open("rb") as file:
            data, held = file.read(size), ""
            wide = _encoding(data)
            decoder = codecs.getincrementaldecoder(wide or "utf-8")()
            while data:
                following = file.read(size)
                try:
                    text = held + decoder.decode(data, final=not following)
                except UnicodeDecodeError:
                    # Keys and numbers are ASCII, so a code page changes only comments and names.
                    decoder = codecs.getincrementaldecoder("cp1252")("replace")
                    text = "\0" if wide else held + decoder.decode(data)
                if "\0" in text:
                    raise InputError(f"{path}: is not a text file")
                text = text if text.isascii() and "\x1a" not in text else text.translate(_TIDY)
                end = len(text.rstrip("\r")) if following and text[-1:] == "\r" else len(text)
                text, held, data = text[:end], text[end:], following
                if "\r" in text:
                    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
                yield text
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def read_text(path: Path) -> str:
    """The whole of such a file."""
    return "".join(text_pieces(path))
