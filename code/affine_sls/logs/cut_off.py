"""Tell a last line that was cut off, as by a power failure, from one that only lacks a line end."""

from __future__ import annotations

import re

from .cells import ON_OFF, column_kind, is_missing, is_number, kind, split_quantity
from .spelling import STAMP

# The last cell is compared with so many above it. Among fewer than the least, any cell may be
# the shortest by chance.
_MOST_COMPARED = 1000
_LEAST_COMPARED = 5

_WHOLE_PART = re.compile(r"[+-]?(\d{1,3}([ ',.]\d{3})+(?=[.,])|\d*)")


def first_lost_cell(
    cells: list[str], rows_above: list[tuple[str, ...]], is_short: bool
) -> int | None:
    """Return the position from which a last line cannot be trusted, or None if it seems whole.

    A cell that a separator follows is whole, so only the last one is in doubt.
    """
    last = len(cells) - 1
    if is_short:
        return last
    above = [row[last] for row in rows_above[-_MOST_COMPARED:] if not is_missing(row[last])]
    if above and _seems_cut(cells[last], above):
        return last
    return None


def _seems_cut(cell: str, above: list[str]) -> bool:
    usual = column_kind(above)
    if usual is None or is_missing(cell):
        return False
    if kind(cell) != usual:
        return True  # such as "1.5e-", "of", or a number that lost its unit
    if usual == ON_OFF or len(above) < _LEAST_COMPARED:
        return False
    if STAMP.fullmatch(above[-1]):
        return _digits_as_zeros(cell) not in map(_digits_as_zeros, above)
    return _lost_decimals(cell, above) or _lost_whole_digits(cell, above)


def _digits_as_zeros(stamp: str) -> str:
    """Return a stamp's layout, such as 0:0:0.000. Only a fraction's length is part of it."""
    return re.sub(r"\d", "0", re.sub(r"(?<![.,\d])\d+", "0", stamp))


def _lost_decimals(cell: str, above: list[str]) -> bool:
    """Whether less follows the whole part than in any cell above, as in 25.8 below 25.4916."""
    return _tail_length(cell) < min(map(_tail_length, above))


def _tail_length(cell: str) -> int:
    number, _ = split_quantity(cell)
    return len(_WHOLE_PART.sub("", number, count=1))


def _lost_whole_digits(cell: str, above: list[str]) -> bool:
    """Whether a whole number lacks a digit, as 2 below 25 and 26 does, but not 9 below 10."""
    digits = cell.lstrip("+-")
    # Only zero begins with 0, and a heater is often switched off at the end.
    if not digits.isdecimal() or digits == "0":
        return False
    whole_parts = [_whole_digits(other) for other in above if is_number(other)]
    if not whole_parts or len(digits) >= min(map(len, whole_parts)):
        return False
    return float(digits) < float(whole_parts[-1]) / 2


def _whole_digits(number: str) -> str:
    found = _WHOLE_PART.match(number)
    assert found is not None  # the pattern matches the empty text too
    return re.sub(r"\D", "", found[0])
