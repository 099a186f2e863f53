"""Numbers on the command line."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from typing import Any


def positive(kind: type[int] | type[float], most: float = math.inf) -> Callable[[str], Any]:
    """An argparse type that applies the library's own range check."""

    def convert(text: str) -> float:
        from fastgnet._core.options import check_number

        try:
            check_number("", kind(text), 0, most, positive=True)
        except ValueError:
            wanted = "a positive integer" if kind is int else "a positive number"
            limit = f" of at most {most:,}" if most < math.inf else ""
            raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}{limit}") from None
        return kind(text)

    return convert
