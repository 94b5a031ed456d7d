"""From rows of cells to a table: sort the rows of data from whatever stands between them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain, islice

from ..errors import InvalidInputError
from . import cut_off
from .cells import PLAIN, is_missing, kind
from .header import Row, as_names, read_top
from .spelling import COMMENT
from .table import Table

MAX_ROWS = 10_000_000
# The header and the start of the data must lie within so many rows.
_HEAD_ROWS = 1000
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}


def tabulate(
    rows: Iterable[Row],
    wanted: Sequence[str],
    decimal: str | None,
    spaced: bool = False,
    unended_line: int | None = None,
) -> Table:
    """Return the table in numbered rows.

    `wanted` are the names that the header should have, and `spaced` says that the cells were
    split at spaces. `unended_line` is the last line's number, if it has no line end.
    """
    stream = ((line, cells) for line, cells in rows if any(cells))
    head = list(islice(stream, _HEAD_ROWS))
    top = read_top(head, wanted, spaced)
    header = _folded(top.names)

    # Tuples, since the garbage collector would visit a million lists again and again.
    kept: list[tuple[str, ...]] = []
    lines: list[int] = []
    restarts = []
    footer_line = None
    cut_from = None
    widths = {top.width}  # of the rows so far; a note at the end may be optional
    for line, cells in chain(head[top.start :], stream):
        # Most rows start with a digit, and need none of these slower tests.
        if not cells[0][:1].isdigit():
            if len(cells) == len(header) and _folded(as_names(cells)) == header:
                restarts.append(len(kept))
                continue
            if COMMENT.match(cells[0]) or cells == top.units:
                continue
            if _is_prose(cells, spaced) or _is_summary(cells, kept):
                footer_line = footer_line or line
                continue
        if footer_line:
            raise InvalidInputError(f"row {footer_line} is text, in the middle of the data")

        if line == unended_line and len(cells) <= top.width:
            cut_from = cut_off.first_lost_cell(cells, kept, is_short=len(cells) not in widths)
            if cut_from is not None:
                cells = _padded(cells[:cut_from], top.width)
        if len(cells) != top.width:
            widths.add(len(cells))
            cells = _fitted(cells, top.width, line, spaced)
        kept.append(tuple(cells))
        lines.append(line)
        if len(kept) > MAX_ROWS:
            raise InvalidInputError(f"it has more rows than the limit of {MAX_ROWS:,}")
    if not kept:
        raise InvalidInputError("it holds no rows of numbers")

    return Table(
        columns=[[cells[j] for cells in kept] for j in range(top.width)],
        names=_padded(top.names, top.width),
        units=[unit.strip("()[] ") for unit in _padded(top.units, top.width)],
        decimal=decimal,
        lines=lines,
        restarts=restarts,
        cut_from=cut_from,
    )


def _folded(names: list[str]) -> list[str]:
    return [name.casefold() for name in names]


def _is_prose(cells: list[str], spaced: bool) -> bool:
    """Whether a row is a line of words, such as "End of log"."""
    is_one_cell = spaced or not any(cells[1:])
    if not is_one_cell or is_missing(cells[0]):
        return False
    return all(kind(cell) != PLAIN for cell in cells)


def _is_summary(cells: list[str], rows_above: list[tuple[str, ...]]) -> bool:
    """Whether a row is a spreadsheet's total, and not a sample taken in the mode "average"."""
    label = cells[0].rstrip(":").casefold()
    if label not in _SUMMARIES or not rows_above:
        return False
    return cells[0] != rows_above[0][0]


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _fitted(cells: list[str], width: int, line: int, spaced: bool) -> list[str]:
    """Return a row of the right width. Between spaces, one cannot tell which cell is missing."""
    if any(cells[width:]) or (spaced and len(cells) < width):
        raise InvalidInputError(f"row {line} has {len(cells)} cells, where the others have {width}")
    return _padded(cells[:width], width)
