"""Keep text from a file from acting on a terminal."""

from __future__ import annotations

import re

# Control characters, and those that break a line or turn the direction of writing.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str, *, lines: bool = False) -> str:
    """The text with such characters written as escapes. With `lines`, line feeds and tabs stay."""
    kept = "\n\t" if lines else ""
    text = text.replace("\r\n", "\n")
    return _ACTIVE.sub(lambda found: found[0] if found[0] in kept else ascii(found[0])[1:-1], text)
