"""What the text in a cell means: a number, a number with its unit, a switch, or nothing."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice

import numpy as np

from .._checks import Array
from .spelling import MISSING, NUMBER, QUANTITY, SECONDS_IN, STAMP, SWITCH

# The kinds of cell. A number with a unit, other than one of time, has that unit as its kind.
PLAIN = "a number or a stamp"
ON_OFF = "on or off"
DURATION = "a number with a unit of time"

# So many cells of a column settle the decimal mark. More would only slow a long file.
_VOTERS = 2000
# A column is judged by several cells, so that a stray "off" is blamed, and not its neighbours.
_GLANCE = 20


class BadCell(Exception):
    """A cell that cannot be read. The table adds its row and column to the message."""

    def __init__(self, sample: int, complaint: str) -> None:
        super().__init__(sample, complaint)
        self.sample = sample
        self.complaint = complaint


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def split_quantity(cell: str) -> tuple[str, str]:
    """Return "20.5 °C" as number and unit. Any other cell comes back whole, with no unit."""
    found = QUANTITY.fullmatch(cell)
    if found and is_number(found["number"]):
        return found["number"], found["unit"]
    return cell, ""


def kind(cell: str) -> str | None:
    """Return the kind of value in a cell, or None for other text."""
    if is_number(cell) or STAMP.fullmatch(cell):
        return PLAIN
    if cell.casefold() in SWITCH:
        return ON_OFF
    _, unit = split_quantity(cell)
    if unit in SECONDS_IN:
        return DURATION
    return unit or None


def column_kind(column: Sequence[str]) -> str | None:
    """Return the kind of more than half of the cells that are not missing, if there is one."""
    kinds = Counter(kind(cell) for cell in column if not is_missing(cell))
    if not kinds:
        return None
    commonest, count = kinds.most_common(1)[0]
    return commonest if count > kinds.total() / 2 else None


def share_of_values(column: Sequence[str]) -> float:
    """Return the share of values among the cells that are not missing."""
    present = [cell for cell in column if not is_missing(cell)]
    if not present:
        return 0.0
    return sum(kind(cell) is not None for cell in present) / len(present)


def decimal_mark(columns: Sequence[Sequence[str]]) -> str | None:
    """Return the mark that most cells can only be read with. None if 1,234 is all there is."""
    if not any("," in "".join(column) for column in columns):
        return "."
    votes: Counter[str] = Counter()
    for column in columns:
        marked = [cell for cell in column if "," in cell or "." in cell]
        for cell in marked[:_VOTERS]:
            number, _ = split_quantity(cell)
            fitting = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(number)]
            if len(fitting) == 1:
                votes.update(fitting)
    if not votes:
        return None
    return "," if votes[","] > votes["."] else "."


def first_cells(column: Sequence[str]) -> list[str]:
    """Return enough cells that are not missing to tell what a column holds."""
    present = (cell for cell in column if not is_missing(cell))
    return list(islice(present, _GLANCE))


def unit_of(column: Sequence[str]) -> str:
    """Return the unit that a column writes in its cells, or "" if it writes none."""
    first = first_cells(column)
    if not first or column_kind(first) == PLAIN:
        return ""
    _, unit = split_quantity(first[0])
    return unit


def signal(column: Sequence[str], mark: str | None) -> Array:
    """Return a column of numbers, switches or numbers with one unit. NaN marks a missing cell."""
    if column_kind(first_cells(column)) == ON_OFF:
        return _switches(column)
    if unit_of(column):
        return numbers(_without_unit(column), mark)
    return numbers(column, mark)


def _switches(column: Sequence[str]) -> Array:
    values = np.full(len(column), np.nan)
    for sample, cell in enumerate(column):
        if cell.casefold() in SWITCH:
            values[sample] = SWITCH[cell.casefold()]
        elif not is_missing(cell):
            raise BadCell(sample, "is not a word for on or off, as the other cells are")
    return values


def _without_unit(column: Sequence[str]) -> list[str]:
    expected = unit_of(column)
    bare = []
    for sample, cell in enumerate(column):
        number, unit = split_quantity(cell)
        if unit != expected and not is_missing(cell):
            raise BadCell(sample, f"is not a number in {expected}, as the cells above are")
        bare.append(number)
    return bare


def numbers(column: Sequence[str], mark: str | None) -> Array:
    """Return the cells as numbers, with NaN for the missing ones."""
    only_plain_characters = not re.search(r"[^-+.eE\d]", "".join(column), re.ASCII)
    if mark != "," and only_plain_characters:
        try:
            return np.array([float(cell) for cell in column])
        except ValueError:
            pass  # the slower loop below finds the cell

    point = mark or "."
    replacements = {"d": "e", "D": "e", " ": "", "'": "", ",": "", ".": ""}
    replacements[point] = "."
    to_python = str.maketrans(replacements)
    values = np.full(len(column), np.nan)
    for sample, cell in enumerate(column):
        if mark is None and "," in cell and is_number(cell):
            raise BadCell(
                sample, 'may have a decimal comma or a thousands separator; set decimal="," or "."'
            )
        if NUMBER[point].fullmatch(cell):
            values[sample] = float(cell.translate(to_python))
        elif is_number(cell):
            raise BadCell(sample, f"is not a number with the decimal mark {point!r}")
        elif not is_missing(cell):
            raise BadCell(sample, "is not a number")
    return values
