"""Find the column that is a log's clock, by its name and by its content."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._checks import Array
from ..errors import InvalidInputError
from . import cells, names, stamps, steps
from .spelling import DAY
from .table import Table

# The years 2000 to 2100 in seconds since 1970, and the finer units in which loggers count them.
_EPOCH_START = 0.946e9
_EPOCH_END = 4.103e9
_EPOCH_SCALES = (1, 1e3, 1e6, 1e9)

# The first rows tell whether a column is worth reading to its end.
_FIRST_ROWS = 200
# A share of rows that leaves room for a few damaged ones.
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Choice:
    """The time column, if any, and what the user must be told about that choice."""

    column: int | None
    notes: list[str] = field(default_factory=list)


def choose_clock(table: Table, used: Sequence[int]) -> Choice:
    """Return the clock among the columns that are not `used`, trying the surest signs first."""
    unused = _unused_columns(table, used)
    declared = _declared(table, unused)
    for i in declared:
        if steps.run_one_way(_values(table, i)):
            return Choice(i)

    others = [i for i in unused if i not in declared and _is_as_long(table, i, used[0])]
    moving = {i: _values(table, i) for i in others if _may_be_a_clock(table, i)}
    timelike = [i for i in moving if _is_hinted(table, i) or _counts_from_1970(moving[i])]
    for i in timelike:
        if steps.are_even(moving[i]):
            return Choice(i)

    # Loggers write the time first. A row counter stands there too, but runs on across a gap.
    nameless = {i: moving[i] for i in moving if not _is_signal(table, i)}
    first = _first_column(table)
    first_is_clock = first in nameless and _will_do_in_first_place(nameless[first])
    if first_is_clock and not steps.count_rows(nameless[first]):
        return Choice(first, _rivals(table, first, nameless))

    # A clock that is coarse, uneven or out of order is still the clock, and must not be hidden.
    for i in declared:
        if _is_named(table, i) or _is_more_than_a_label(table, i):
            return Choice(i)
    for i in timelike:
        if steps.never_stop(moving[i]) or steps.are_even_but_coarse(moving[i]):
            return Choice(i)

    for i, times in nameless.items():
        if i != first and _is_more_than_a_ramp(table, i, times):
            guess = f"{table.title(i)} is taken as the time, since it moves in even steps"
            return Choice(i, [f"{guess}. If that is wrong, name the time column, or none"])
    if first in others and _is_index_of_times(table, first):
        first_is_clock = True
    taken = first if first_is_clock else None
    return Choice(taken, _doubts(table, [i for i in unused if i != taken], nameless))


def _rivals(table: Table, taken: int, nameless: dict[int, Array]) -> list[str]:
    """Warn of a column that shows gaps where the one taken, which may be a ramp, shows none."""
    if steps.have_gaps(nameless[taken]):
        return []
    return [
        f"{table.title(taken)} is taken as the time, but {table.title(i)} moves like a clock with "
        "gaps. Name the time column"
        for i, times in nameless.items()
        if steps.have_gaps(times)
    ]


def _doubts(table: Table, passed_over: list[int], nameless: dict[int, Array]) -> list[str]:
    """Warn of the columns that may be the clock after all."""
    notes = []
    for i in passed_over:
        if stamps.resembles_stamps(table.text(i)) and _values(table, i).size == 0:
            notes.append(
                f"{table.title(i)} seems to hold times that cannot be read, so no gap can be "
                "seen. Convert it with pandas.to_datetime and pass the DataFrame"
            )
        elif i in nameless and _leads(table, i) and steps.never_stop(nameless[i]):
            if not steps.are_even(nameless[i]):
                consequence = "the log is unevenly sampled"
            elif steps.run_backwards(nameless[i]):
                consequence = "the newest row comes first"
            else:
                continue
            notes.append(
                f"{table.title(i)} runs one way, but is not taken as the time. If it is the time, "
                f"{consequence}. Name the time column, or none"
            )
    return notes


def _unused_columns(table: Table, used: Sequence[int]) -> list[int]:
    """Return them in the order to try: a frame's index, the signals' own struct, the rest."""
    struct = names.struct_name(table.names[used[0]])
    in_struct = [i for i, name in enumerate(table.names) if names.struct_name(name) == struct]
    in_order = dict.fromkeys([*table.index, *in_struct, *range(len(table.columns))])
    return [i for i in in_order if i not in used]


def _declared(table: Table, unused: list[int]) -> list[int]:
    """Return the columns that are called the time, or hold dates, clock times or durations."""
    dated = [i for i in unused if table.holds_times(i)]
    dated_index = [i for i in dated if i in table.index]
    named = [i for i in unused if _is_named(table, i)]
    return list(dict.fromkeys(dated_index + named + dated))


def _first_column(table: Table) -> int:
    return table.index[0] if table.index else 0


def _is_as_long(table: Table, column: int, signal: int) -> bool:
    """In .mat and .npz, a vector of another length than the signals is a parameter."""
    return abs(len(table.columns[column]) - len(table.columns[signal])) <= 1


def _is_named(table: Table, column: int) -> bool:
    return names.says_the_time(table.names[column], table.unit(column))


def _is_hinted(table: Table, column: int) -> bool:
    return names.hints_at_time(table.names[column], table.unit(column))


def _is_signal(table: Table, column: int) -> bool:
    return names.says_signal(table.names[column], table.unit(column))


def _values(table: Table, column: int) -> Array:
    """Return a column that may be the clock. If it is text after all, it has no values."""
    try:
        return table.times(column).values
    except InvalidInputError:
        # One damaged cell in a clock must be reported. Without the clock, gaps would be bridged.
        text = table.text(column)[:_FIRST_ROWS]
        if _is_named(table, column) or not text or cells.share_of_values(text) > _NEARLY_ALL:
            raise
        return np.array([])


def _may_be_a_clock(table: Table, column: int) -> bool:
    """Whether a column's first numbers move one way, and it is worth reading to its end."""
    start = table.glance(column, _FIRST_ROWS)
    if not steps.move_one_way(start):
        return False
    if _is_hinted(table, column) or _counts_from_1970(start):
        return True
    if _is_signal(table, column):
        return False
    return column == _first_column(table) or table.is_readable(column)


def _is_more_than_a_label(table: Table, column: int) -> bool:
    """Whether stamps that do not tick in each row tell more than a day, a start or a duration."""
    times = _values(table, column)
    all_steps = steps.between(times)
    moves = all_steps[all_steps != 0]
    only_days = np.all(moves % DAY == 0)
    if only_days and len(moves) < len(all_steps) / 2:
        return False
    if stamps.holds_durations(table.text(column)):
        return steps.move_one_way(times)
    return len(moves) > 2 or (len(moves) > 0 and _is_hinted(table, column))


def _will_do_in_first_place(times: Array) -> bool:
    """Whether the first column is the clock. To turn a log round takes more than even steps."""
    if not steps.are_even(times):
        return False
    if steps.run_backwards(times):
        return steps.start_at_zero(times) or steps.have_gaps(times)
    return True


def _is_more_than_a_ramp(table: Table, column: int, times: Array) -> bool:
    """Whether a column that is not the first has more to show than even steps."""
    if steps.have_gaps(times):
        return True
    if not _leads(table, column) or steps.count_rows(times) or not steps.never_stop(times):
        return False
    return steps.are_even(times) and steps.start_at_zero(times)


def _leads(table: Table, column: int) -> bool:
    """Whether a column is the first, or the next after a row counter."""
    first = _first_column(table)
    second = 0 if table.index else 1
    first_is_counter = table.has_header() and names.says_row_counter(table.names[first])
    return column == first or (column == second and first_is_counter)


def _is_index_of_times(table: Table, column: int) -> bool:
    """Whether the user made an index of numbers that could each be a sample's time."""
    if column not in table.index or table.text(column) or _is_signal(table, column):
        return False
    times = _values(table, column)
    return len(np.unique(times)) == len(times)


def _counts_from_1970(times: Array) -> bool:
    known = times[~np.isnan(times)]
    if known.size == 0:
        return False
    typical = np.median(known)
    return any(_EPOCH_START < typical / scale < _EPOCH_END for scale in _EPOCH_SCALES)
