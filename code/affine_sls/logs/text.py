"""Split text into rows of cells: find the separator, and mind quotes and comments."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence

from .._checks import within_limit
from ..errors import InvalidInputError
from . import cells, grid
from .header import Row
from .spelling import COMMENT
from .table import Table

_SEPARATORS = "\t;|, "  # on a tie, the first wins
# The separator is judged by the last of the first lines, which lie below any title.
_FIRST_CHARACTERS = 300_000
_FIRST_LINES = 1000
_JUDGED_LINES = 200
_JUDGED_CELLS = 200
# A separator that leaves a smaller share of values has split prose, not a table.
_SOME_VALUES = 0.25
# A quotation mark that is still open after so many lines is a stray one.
_LINES_IN_A_CELL = 50
# The % of "63 % ; 20" is a unit.
_TRAILING_COMMENT = re.compile(r"(?<=[\d\"])[ \t]+(#|//|%(?! +[;|,\t])) ")


def tabulate(text: str, wanted: Sequence[str], decimal: str | None) -> Table:
    """Return the table in a text. `wanted` are the names that its header should have."""
    text = text.strip("\0")  # a logger that loses power may leave these
    if "\0" in text:
        raise InvalidInputError("it is not text, xlsx, .mat or .npz")
    within_limit("its number of lines", text.count("\n"), 2 * grid.MAX_ROWS)
    lines = text.split("\n")
    if re.search(r" (#|%|//) ", text):
        lines = [_without_comment(line) for line in lines]
    unended_line = len(lines) if lines[-1] else None

    try:
        separator = _separator(lines)
        return grid.tabulate(
            _rows(lines, separator),
            wanted,
            decimal,
            spaced=separator == " ",
            unended_line=unended_line,
        )
    except csv.Error as error:
        raise InvalidInputError(f"it is not a table ({error})") from None


def _without_comment(line: str) -> str:
    for found in _TRAILING_COMMENT.finditer(line):
        before = line[: found.start()]
        in_quotes = before.count('"') % 2 == 1
        if not in_quotes:
            return before
    return line


def _separator(lines: list[str]) -> str:
    start = "\n".join(lines[: 10 * _FIRST_LINES])[:_FIRST_CHARACTERS]
    live = [line for line in start.split("\n") if line.strip() and not COMMENT.match(line)]
    judged = live[:_FIRST_LINES][-_JUDGED_LINES:]
    return max(_SEPARATORS, key=lambda separator: _score(judged, separator))


def _score(lines: list[str], separator: str) -> float:
    """Score a separator: does it split most lines, and into cells that are values?"""
    rows = [row for _, row in _rows(lines, separator)]
    split_rows = sum(len(row) > 1 for row in rows)
    if split_rows <= len(rows) / 2:
        return -1.0
    share = cells.share_of_values([cell for row in rows for cell in row[:_JUDGED_CELLS]])
    # Commas and spaces also occur within cells. Tabs, semicolons and bars on most lines do not.
    if separator not in ", " and share > _SOME_VALUES:
        return 1 + share
    # The space in a stamp splits off a date, and leaves the rest of a CSV row in one piece.
    if separator == " " and sum(map(_has_comma_in_text, rows)) > len(rows) / 2:
        return share / 2
    return share


def _has_comma_in_text(row: list[str]) -> bool:
    return any("," in cell and cells.kind(cell) is None for cell in row[:_JUDGED_CELLS])


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    """Yield each row with the number of its first line."""
    split_at = None if separator == " " else separator
    read_up_to = 0
    for number, line in enumerate(lines, 1):
        if number <= read_up_to:
            continue
        if '"' not in line:
            parts = line.split(split_at)
        else:
            parts = _split_quoted(line, separator)
            if line.count('"') % 2 == 1:
                below = lines[number : number + _LINES_IN_A_CELL]
                continuation = _rest_of_row(line, below, separator)
                parts = _split_quoted(" ".join([line, *continuation]), separator)
                read_up_to = number + len(continuation)
        yield number, [part.strip() for part in parts]


def _split_quoted(line: str, separator: str, strict: bool = False) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=strict), [])


def _rest_of_row(line: str, below: list[str], separator: str) -> list[str]:
    """Return the lines over which a quoted cell goes on, or none if the quote is a stray one.

    The csv module alone would let two stray marks swallow all the rows between them.
    """
    if COMMENT.match(line) or _quotes_are_closed(line, separator):
        return []
    width = len(_split_quoted(line, separator))
    for count, following in enumerate(below, 1):
        if _looks_like_data(following, separator, width):
            return []
        if _quotes_are_closed(" ".join([line, *below[:count]]), separator):
            return below[:count]
    return []


def _quotes_are_closed(line: str, separator: str) -> bool:
    try:
        _split_quoted(line, separator, strict=True)
    except csv.Error:
        return False
    return True


def _looks_like_data(line: str, separator: str, width: int) -> bool:
    """Whether a line has values of its own before its first quotation mark, as a row would."""
    unquoted, _, _ = line.partition('"')
    parts = unquoted.split(None if separator == " " else separator)
    values = sum(cells.kind(part.strip()) is not None for part in parts)
    if width == 1:  # the quote opened the row, so its cells could not be counted
        return values > 1
    return values > 0 and len(parts) >= width - 1 and values >= (width - 1) / 2
