"""Text files, however they were saved."""

from __future__ import annotations

import codecs
import re

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(raw: bytes) -> str:
    """Return the text, with plain line ends, spaces and minus signs."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    start = raw[:200]
    if encoding == "utf-8" and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        # A file may be cut off within a character. If plain ASCII is all that comes before,
        # the last byte is more likely a whole character of Windows-1252.
        cut_off = error.end == len(raw) and not raw[: error.start].isascii()
        text = raw.decode(encoding if cut_off else "cp1252", errors="replace")
    if "\r" in text:
        text = re.sub(r"\r{1,3}\n|\r", "\n", text)
    for odd, plain in [
        ("\ufeff", ""),
        ("\x1a", ""),
        ("\u00a0", " "),
        ("\u202f", " "),
        ("\u2212", "-"),
    ]:
        text = text.replace(odd, plain)
    return text
