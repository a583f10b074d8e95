"""Decoding of the text files that people bring, however their editor saved them."""

import codecs
import unicodedata
from pathlib import Path

from ictal.core.errors import IctalError

MAX_TEXT_BYTES = 64 * 2**20

_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes) -> str:
    """Decode a field or a line as UTF-8, or else as Windows-1252, a superset of Latin-1 text."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def read_text(path: Path) -> str:
    """Read a text file with any byte-order mark and line ending, as NFC with `\\n` endings."""
    try:
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise IctalError(
                f"{path} holds {size:,} bytes, above the limit of {MAX_TEXT_BYTES:,} for a table. "
                "Check that it is the right file."
            )
        raw = path.read_bytes()
    except OSError as error:
        raise IctalError(f"{path} cannot be read: {error.strerror}.") from None
    wide = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if wide is None and len(raw) >= 4 and raw[:4].count(0) == 2:  # UTF-16 with no mark
        wide = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Line by line, since a file that two programs have written to may mix encodings.
    lines = map(decode, raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True))
    text = raw.decode(wide, errors="replace") if wide else "".join(lines)
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        raise IctalError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return unicodedata.normalize("NFC", text)
