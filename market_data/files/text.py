"""Text files, however they were saved."""

import codecs
from pathlib import Path

from market_data.base.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path | str, encoding: str | None = None) -> str:
    """The file's text, with "\\n" ending every line and no byte-order mark.

    Unicode is recognised; anything else is taken as Windows-1252 unless `encoding` is given.
    """
    data = read_bytes(path)
    for candidate in [encoding] if encoding else _encodings(data):
        try:
            text = data.decode(candidate)
        except LookupError:
            raise InputError(f'{path}: no encoding is called "{encoding}". Give one like "cp1250"') from None
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: this is not readable as {encoding or 'plain'} text. Save it as UTF-8")


def read_bytes(path: Path | str, size: int = -1) -> bytes:
    """The file's first `size` bytes, or all of them."""
    try:
        with open(path, "rb") as file:
            return file.read(size)
    except OSError as error:
        raise InputError(f"{path}: cannot be opened ({error.strerror}). Check the path") from None


def _encodings(data: bytes) -> list[str]:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return [name]
    head = data[:1000]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]
