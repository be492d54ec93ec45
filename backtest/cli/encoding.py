"""Printing to a stream that lacks some signs, as a pipe on Windows does."""

import codecs
import io
import sys
import unicodedata

_SPELT = {
    "±": "+/-",
    "·": "-",
    "…": "~",
    "“": '"',
    "”": '"',
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{EN DASH}": "-",
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": "x",
    "²": "^2",
    "€": "EUR",
    "£": "GBP",
    "¥": "JPY",
}
"""The ellipsis becomes one letter, so that a table's cut cell keeps its width."""


def spell_out_missing_signs() -> None:
    codecs.register_error("gimmel", _spelt)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gimmel")


def _spelt(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    unaccented = unicodedata.normalize("NFD", sign).encode("ascii", "ignore").decode()
    escaped = sign.encode("ascii", "backslashreplace").decode()
    return _SPELT.get(sign) or unaccented or escaped, error.start + 1
