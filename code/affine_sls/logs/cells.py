"""What the text in a cell means."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from .._arrays import Array

MISSING = {
    "",
    "-",
    "--",
    "?",
    "na",
    "n/a",
    "#n/a",
    "#nv",
    "nan",
    "-nan",
    "<na>",
    "nat",
    "none",
    "null",
}
_CLOCK = r"\d{1,4}:\d\d(:\d\d)?([.,]\d+)?( ?[AaPp][Mm])?"
_DATE = r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4}"
STAMP = re.compile(
    rf"({_DATE}[T ]+)?{_CLOCK} ?(Z|UTC|[+-]\d\d:?\d\d)?|\d{{4}}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{{4}}"
)
_EXPONENT = r"([eEdD][+-]?\d+)?"
# By decimal mark. The other mark, a space or an apostrophe may group thousands.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)"
        rf"([{mark}]{digits})?|[{mark}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for mark, other, digits in [(".", ",", r"\d*"), (",", ".", r"\d+")]
}


class BadCell(Exception):
    """Its arguments are the sample's index, and what is wrong with the cell."""


def is_value(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (*_NUMBER.values(), STAMP))


def share(column: Sequence[str]) -> float:
    """Return the share of values among the cells that are not marked as missing."""
    present = [cell for cell in column if cell.casefold() not in MISSING]
    return sum(map(is_value, present)) / len(present) if present else 0.0


def decimal_mark(columns: Sequence[Sequence[str]]) -> str | None:
    """Return the mark that most cells can only be read with. None if 1,234 is all there is."""
    if not any("," in "".join(column) for column in columns):
        return "."
    votes = {".": 0, ",": 0}
    for column in columns:
        for cell in [cell for cell in column if "," in cell or "." in cell][:2000]:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def numbers(column: Sequence[str], mark: str | None) -> Array:
    """Return the cells as numbers, with NaN for the missing ones."""
    if mark != "," and not re.search(r"[^-+.eE\d]", "".join(column), re.ASCII):
        try:
            return np.array([float(cell) for cell in column])
        except ValueError:
            pass  # the loop below finds the cell
    point = mark or "."
    pattern, values = _NUMBER[point], np.full(len(column), np.nan)
    plain = str.maketrans({"d": "e", "D": "e", " ": "", "'": "", ",": "", ".": ""} | {point: "."})
    for i, cell in enumerate(column):
        if mark is None and "," in cell and is_value(cell):
            raise BadCell(
                i, 'may have a decimal comma or a thousands separator; set decimal="," or "."'
            )
        if pattern.fullmatch(cell):
            values[i] = float(cell.translate(plain))
        elif cell.casefold() not in MISSING:
            other = any(p.fullmatch(cell) for p in _NUMBER.values())
            raise BadCell(i, f"is not a number{f' with the decimal mark {point!r}' * other}")
    return values
