"""From rows of text to a table: where the data begin, and what the lines above them say."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, islice

from .._arrays import within_limit
from ..errors import InvalidInputError
from .cells import MISSING, is_value, share
from .table import Table, split_unit

MAX_ROWS, MAX_COLUMNS = 10_000_000, 10_000
# A spreadsheet's #N/A or #DIV/0! is a cell, and a lone % is a unit.
COMMENT = re.compile(r"\s*(?!#(N/A|NV|[A-Z/0]+[!?])(\W|$)|%$)(#+|%+|//)\s*")
_UNIT = re.compile(r"[(\[].*[)\]]|%|°?[CKF]|deg\w*|m?s|secs?|min|k?W|V|c?m|rad|bar|\S+/\S+|-|")
Row = tuple[int, list[str]]


def tabulate(
    rows: Iterable[Row], wanted: Sequence[str], decimal: str | None, spaced: bool = False
) -> Table:
    """Return the table in numbered rows. `wanted` are the names that the header should have."""
    stream = ((line, cells) for line, cells in rows if any(cells))
    head = list(islice(stream, 1000))
    live = [cells for _, cells in head if not COMMENT.match(cells[0])]
    data = [cells for cells in live if any(map(is_value, cells))][-500:]
    if not data:
        raise InvalidInputError("it holds no rows of numbers")
    width = Counter(map(len, data)).most_common(1)[0][0]
    within_limit("the number of columns", width, MAX_COLUMNS)
    numeric = [j for j in range(width) if share([c[j] for c in data if len(c) > j]) > 0.5]
    if not numeric:
        raise InvalidInputError("it holds no column of numbers")
    start = _start(head, numeric, width)
    header, units = _header([cells for _, cells in head[:start]], numeric, width, wanted, spaced)
    if not header and start and not spaced:
        _refuse_split_decimals(head[start - 1], data, width)
    width = max(width, len(header))

    kept: list[list[str]] = []
    lines, restarts, footer, folded = [], [], None, [name.casefold() for name in header]
    for line, cells in chain(head[start:], stream):
        if not cells[0][:1].isdigit():
            if (
                header
                and [" ".join(COMMENT.sub("", c).split()).casefold() for c in cells] == folded
            ):
                restarts.append(len(kept))
                continue
            if COMMENT.match(cells[0]) or cells == units:
                continue
            alone = spaced or not any(cells[1:])
            if alone and not any(map(is_value, cells)) and cells[0].casefold() not in MISSING:
                footer = footer or line
                continue
        if footer:
            raise InvalidInputError(f"row {footer} is text, in the middle of the data")
        if len(cells) != width:
            cells = _fitted(cells, width, line, spaced)
        kept.append(cells)
        lines.append(line)
        if len(kept) > MAX_ROWS:
            raise InvalidInputError(f"it has more rows than the limit of {MAX_ROWS:,}")
    if not kept:
        raise InvalidInputError("it holds no rows of numbers")
    names, units = (row + [""] * (width - len(row)) for row in (header, units))
    columns = [[cells[j] for cells in kept] for j in range(width)]
    return Table(columns, names, [unit.strip("()[] ") for unit in units], lines, restarts, decimal)


def _start(head: list[Row], numeric: list[int], width: int) -> int:
    """Return the index of the first row of data."""

    def values(i: int) -> int:
        cells = head[i][1]
        return (
            0
            if COMMENT.match(cells[0])
            else sum(is_value(cells[j]) for j in numeric if j < len(cells))
        )

    live = [i for i in range(len(head)) if not COMMENT.match(head[i][1][0])]
    full = [2 * values(i) > len(numeric) for i in live]
    run = next(
        (k for k in range(len(live)) if all(full[k : k + 3])), full.index(True) if any(full) else 0
    )
    # A damaged row just above is data too. It must be reported, not taken for a title.
    while run and values(live[run - 1]) and len(head[live[run - 1]][1]) >= width:
        run -= 1
    first, following = head[live[run]][1], [head[i][1] for i in live[run + 1 : run + 4]]
    numbered = [cell for cell in first if cell]  # pandas heads unnamed columns 0, 1, 2
    counting = len(numbered) > 1 and numbered == [str(j) for j in range(len(numbered))]
    fractions = following and all(
        any(re.search(r"[.,]\d", cell) for cell in cells) for cells in following
    )
    return live[run] + bool(counting and fractions)


def _header(
    above: list[list[str]], numeric: list[int], width: int, wanted: Sequence[str], spaced: bool
) -> tuple[list[str], list[str]]:
    """Return the row of names and the row of units, each empty if there is none."""
    rows = []
    for cells in above:
        cells = [
            " ".join(cell.split())
            for cell in [
                COMMENT.sub("", cells[0], count=1) if COMMENT.match(cells[0]) else cells[0],
                *cells[1:],
            ]
        ]
        if spaced:
            cells = [cell for cell in cells if cell]
            if len(cells) != width:
                cells = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(cells))
        rows.append(cells)
    fitting = [
        i
        for i, cells in enumerate(rows)
        if len(cells) > numeric[-1] and not (spaced and len(cells) != width)
    ]
    full = [
        i
        for i in fitting
        if sum(bool(rows[i][j]) for j in numeric) >= max(len(numeric) - 1, min(2, len(numeric)))
    ]
    keys = {name.casefold() for name in wanted}
    named = [
        i
        for i in fitting
        if keys & {form.casefold() for c in rows[i] for form in (c, split_unit(c)[0])}
    ]
    plain = [i for i in full if not all(map(_UNIT.fullmatch, rows[i]))]
    if not (named or plain or full):
        return [], []
    at = (named[:1] or plain or full)[-1]
    below = rows[at + 1] if at + 1 in fitting else []
    return rows[at], below if len(below) <= max(width, len(rows[at])) else []


def _refuse_split_decimals(above: Row, data: list[list[str]], width: int) -> None:
    line, names = above
    whole = all(re.fullmatch(r"[+-]?\d*([eE][+-]?\d+)?", cell) for cells in data for cell in cells)
    if 1 < len(names) < width and all(names) and not COMMENT.match(names[0]):
        cause = " Are commas both the separator and the decimal mark?" if whole else ""
        raise InvalidInputError(
            f"row {line} names {len(names)} columns, but the data have {width}.{cause}"
        )


def _fitted(cells: list[str], width: int, line: int, spaced: bool) -> list[str]:
    """Return a row of the right width. Between spaces, one cannot tell which cell is missing."""
    if any(cells[width:]) or (spaced and len(cells) < width):
        raise InvalidInputError(f"row {line} has {len(cells)} cells, where the others have {width}")
    return (cells + [""] * width)[:width]
