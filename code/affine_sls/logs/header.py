"""The top of a table: where the data begin, and what the rows above them say."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from .._checks import within_limit
from ..errors import InvalidInputError
from .cells import PLAIN, column_kind, is_missing, kind
from .names import without_unit
from .spelling import COMMENT, DATE

MAX_COLUMNS = 10_000
Row = tuple[int, list[str]]  # the number of its line, and its cells

_UNIT = re.compile(r"[(\[].*[)\]]|%|°?[CKF]|deg\w*|m?s|secs?|min|k?W|V|c?m|rad|bar|\S+/\S+|-|")
# The shape of the data is taken from the last of the first rows, which lie below any title.
_JUDGED_ROWS = 500
# A title may hold a row of numbers, but seldom so many in a run.
_RUN = 3
# Above a header, more rows of numbers than this are data, not an instrument's settings.
_MOST_SETTINGS = 20


@dataclass(frozen=True)
class Top:
    start: int  # the index of the first row of data
    width: int
    names: list[str]  # empty if there is no header
    units: list[str]  # empty if there is no row of units


@dataclass(frozen=True)
class _Shape:
    """What a row of data looks like."""

    width: int
    kinds: dict[int, str]  # of each column that holds values
    date_column: int | None  # a date that a time of day follows in the next cell

    def values_in(self, cells: list[str]) -> int:
        """Count the cells that suit their column. Above plain numbers, "5V" is a name."""
        return sum(
            kind(cells[j]) in (PLAIN, usual) for j, usual in self.kinds.items() if j < len(cells)
        )

    def fits(self, cells: list[str]) -> bool:
        # An instrument writes its settings for each channel, as in "Vertical Scale,0.5,0.5".
        labelled = 0 in self.kinds and kind(cells[0]) is None and not is_missing(cells[0])
        return self.values_in(cells) > len(self.kinds) / 2 and not labelled

    def needing_names(self) -> list[int]:
        """Return the columns that a header must cover. A flag at a row's end may go unnamed."""
        plain = [j for j, usual in self.kinds.items() if usual == PLAIN]
        return plain or list(self.kinds)


def read_top(head: list[Row], wanted: Sequence[str], spaced: bool) -> Top:
    """Read a table's first rows. `wanted` are the names that the header should have."""
    rows = [cells for _, cells in head]
    keys = {name.casefold() for name in wanted}
    first = _below_names(rows, keys)
    live = [i for i in range(first, len(rows)) if not COMMENT.match(rows[i][0])]
    data = [rows[i] for i in live if any(map(kind, rows[i]))][-_JUDGED_ROWS:]
    shape = _shape(data)
    start = _start(rows, live, shape)
    names, units = _names_and_units(rows[:start], shape, keys, spaced)
    if not names and start > 0 and not spaced:
        _refuse_short_header(head[start - 1], data, shape.width)
    return Top(start, max(shape.width, len(names)), names, units)


def as_names(cells: list[str]) -> list[str]:
    """Return a row as a header would be read: without a comment mark or doubled spaces."""
    mark = COMMENT.match(cells[0])
    first = cells[0][mark.end() :] if mark else cells[0]
    return [" ".join(cell.split()) for cell in [first, *cells[1:]]]


def _count_wanted(cells: list[str], keys: set[str]) -> int:
    offered = {form.casefold() for cell in cells for form in (cell, without_unit(cell))}
    return len(keys & offered)


def _below_names(rows: list[list[str]], keys: set[str]) -> int:
    """Return the index below the first row that has all the wanted names and no number, or 0."""
    rows_of_numbers = 0
    for i, cells in enumerate(rows):
        kinds = [kind(cell) for cell in cells]
        if keys and PLAIN not in kinds and _count_wanted(as_names(cells), keys) == len(keys):
            return i + 1
        if kinds[0] == PLAIN:
            rows_of_numbers += 1
        if rows_of_numbers > _MOST_SETTINGS:
            break
    return 0


def _shape(data: list[list[str]]) -> _Shape:
    if not data:
        raise InvalidInputError("it holds no rows of numbers")
    width, _ = Counter(map(len, data)).most_common(1)[0]
    within_limit("the number of columns", width, MAX_COLUMNS)
    kinds = {}
    for j in range(width):
        usual = column_kind([cells[j] for cells in data if j < len(cells)])
        if usual:
            kinds[j] = usual
    if not kinds:
        raise InvalidInputError("it holds no column of numbers")
    return _Shape(width, kinds, _date_column(data[0]))


def _date_column(cells: list[str]) -> int | None:
    for j, (cell, following) in enumerate(pairwise(cells)):
        if DATE.fullmatch(cell) and ":" in following:
            return j
    return None


def _start(rows: list[list[str]], live: list[int], shape: _Shape) -> int:
    """Return the index of the first row of data, among the `live` rows that may be data."""
    candidates = [rows[i] for i in live]
    fitting = [shape.fits(cells) for cells in candidates]
    runs = (k for k in range(len(live)) if all(fitting[k : k + _RUN]))
    first_fitting = fitting.index(True) if any(fitting) else 0
    at = next(runs, first_fitting)

    # A damaged row just above is data too. It must be reported, not taken for a title.
    while at > 0 and len(candidates[at - 1]) >= shape.width and shape.values_in(candidates[at - 1]):
        at -= 1
    if _numbers_the_columns(candidates[at], below=candidates[at + 1 : at + 1 + _RUN]):
        return live[at] + 1
    return live[at]


def _numbers_the_columns(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row is the 0, 1, 2 with which pandas heads columns that have no names."""
    filled = [cell for cell in cells if cell]
    counts = len(filled) > 1 and filled == [str(j) for j in range(len(filled))]
    fractions_follow = all(any(re.search(r"[.,]\d", cell) for cell in row) for row in below)
    return counts and bool(below) and fractions_follow


def _names_and_units(
    above: list[list[str]], shape: _Shape, keys: set[str], spaced: bool
) -> tuple[list[str], list[str]]:
    """Return the row of names and the row of units, each empty if there is none."""
    rows = [as_names(cells) for cells in above]
    needed = shape.needing_names()
    if spaced:
        rows = [_spaced_names(cells, shape) for cells in rows]
        wide = [i for i, cells in enumerate(rows) if len(cells) == shape.width]
    else:
        wide = [i for i, cells in enumerate(rows) if len(cells) > needed[-1]]

    # One column, such as pandas's index, may lack a name.
    enough = len(needed) - 1 if len(needed) > 2 else len(needed)
    filled = [i for i in wide if sum(bool(rows[i][j]) for j in needed) >= enough]
    not_units = [i for i in filled if not all(map(_UNIT.fullmatch, rows[i]))]
    named = [i for i in wide if _count_wanted(rows[i], keys)]
    if named:
        # Settings above the header may list the channels too.
        at = max(named, key=lambda i: (_count_wanted(rows[i], keys), i in not_units, i))
    elif filled:
        at = (not_units or filled)[-1]
    else:
        return [], []

    names = rows[at]
    has_units = at + 1 in wide and len(rows[at + 1]) <= max(shape.width, len(names))
    return names, rows[at + 1] if has_units else []


def _spaced_names(cells: list[str], shape: _Shape) -> list[str]:
    """Return names that were split at spaces, so that they stand above their columns."""
    cells = [cell for cell in cells if cell]
    if len(cells) != shape.width:  # put each "(s)" back on its "Time"
        cells = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(cells))
    if len(cells) == shape.width - 1 and shape.date_column is not None:
        cells.insert(shape.date_column, "")  # the space in a stamp made two columns of one
    return cells


def _refuse_short_header(above: Row, data: list[list[str]], width: int) -> None:
    line, names = above
    if not (1 < len(names) < width and all(names)) or COMMENT.match(names[0]):
        return
    message = f"row {line} names {len(names)} columns, but the data have {width}."
    whole_number = re.compile(r"[+-]?\d*([eE][+-]?\d+)?")
    if all(whole_number.fullmatch(cell) for cells in data for cell in cells):
        message += " Are commas both the separator and the decimal mark?"
    raise InvalidInputError(message)
