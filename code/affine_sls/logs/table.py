"""A log's columns, whatever its format: finding them by name, and reading their cells."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..errors import InvalidInputError
from . import cells, long_form, stamps
from .names import field_name, split_unit, without_unit
from .spelling import DATE

# Cells of text, or an array of floats, datetime64 or timedelta64.
Cells = list[str] | NDArray[Any]

# How much a message lists.
_NAMES_SHOWN = 30
_ROWS_SHOWN = 5
_CHARACTERS_SHOWN = 40


@dataclass(frozen=True, eq=False)
class Table:
    columns: Sequence[Cells]
    names: list[str]  # empty for a column without one
    units: list[str] = field(default_factory=list)  # from a row of units
    decimal: str | None = None  # as the user gave it

    # Only text and workbooks have these.
    lines: Sequence[int] = ()  # the file's row for each sample
    restarts: Sequence[int] = ()  # the samples before which the header stood again
    cut_from: int | None = None  # the first column that the last row lost, if it was cut off

    # Only frames have these.
    index: Sequence[int] = ()  # the columns that were the index
    integer_labels: bool = False  # then an integer is a label, as in pandas, not a position
    row_numbers: Array | None = None  # an index that only numbers the rows

    _read_times: dict[int, stamps.Times] = field(default_factory=dict, init=False)

    def find(self, column: str | int) -> list[int]:
        """Return the position of a column, or those of a matrix."""
        if isinstance(column, int) and not self.integer_labels:
            return [self._position(column)]
        name = " ".join(str(column).split())
        found = self._find_name(name)
        if found:
            return found
        # The command line gives positions as text.
        if re.fullmatch(r"\d{1,9}", name) and not self.integer_labels:
            return [self._position(int(name))]
        raise InvalidInputError(f"there is no column {column!r}; {self._advice(name)}")

    def has_header(self) -> bool:
        return any(self.names)

    def title(self, i: int) -> str:
        """Return how a message names a column."""
        place = "the index" if i in self.index else f"column {i}"
        return f"{place} ({self.names[i]})" if self.names[i] else place

    def rows(self, samples: Any) -> str:
        """Return "rows 5, 9" for samples, numbered as an editor would show them."""
        numbers = [self.lines[i] if self.lines else i for i in samples[:_ROWS_SHOWN]]
        listed = ", ".join(map(str, numbers))
        if len(samples) == 1:
            return f"row {listed}"
        if len(samples) > _ROWS_SHOWN:
            return f"rows {listed} and {len(samples) - _ROWS_SHOWN} more"
        return f"rows {listed}"

    def text(self, i: int) -> list[str]:
        """Return a column's cells, or none if it is an array."""
        column = self.columns[i]
        return column if isinstance(column, list) else []

    def unit(self, i: int) -> str:
        """Return the unit from the column's name, the row of units, or the cells themselves."""
        _, in_name = split_unit(self.names[i])
        in_row = self.units[i] if self.units else ""
        return in_name or in_row or cells.unit_of(self.text(i))

    def named(self, chosen: list[int]) -> dict[str, str]:
        """Return the names and units of columns, for a Trajectory."""
        names = [without_unit(self.names[i]) for i in chosen]
        described = {}
        for i, name in zip(chosen, names, strict=True):
            is_distinct = name and names.count(name) == 1
            described[name if is_distinct else self.title(i)] = self.unit(i)
        return described

    def numbers(self, i: int) -> Array:
        """Return a column as numbers, with NaN for a missing value."""
        column = self.columns[i]
        if _is_datetimes(column):
            raise InvalidInputError(f"{self.title(i)} holds times, not the values of a signal")
        try:
            values = cells.signal(column, self._mark) if isinstance(column, list) else column
        except cells.BadCell as bad:
            raise self._blame(i, bad.sample, bad.complaint) from None
        infinite = np.flatnonzero(np.isinf(values))
        if infinite.size:
            raise self._blame(i, int(infinite[0]), "is not finite")
        return values

    def is_readable(self, i: int) -> bool:
        try:
            self.numbers(i)
        except InvalidInputError:
            return False
        return True

    def glance(self, i: int, rows: int) -> Array:
        """Return the numbers in a column's first rows, passing over whatever else is there."""
        start = self.columns[i][:rows]
        if not isinstance(start, list):
            return start[np.isfinite(start)]
        try:
            values = cells.numbers([cell for cell in start if cells.is_number(cell)], self._mark)
        except cells.BadCell:
            return np.array([])
        return values[np.isfinite(values)]

    def holds_times(self, i: int) -> bool:
        """Whether a column holds dates, clock times or durations, and not bare numbers."""
        text = self.text(i)
        if _is_datetimes(self.columns[i]):
            return True
        return stamps.holds_stamps(text) or stamps.holds_durations(text)

    def times(self, i: int) -> stamps.Times:
        """Return a column of numbers as it is, and any other clock in seconds."""
        if i not in self._read_times:
            try:
                self._read_times[i] = self._times(i)
            except cells.BadCell as bad:
                raise self._blame(i, bad.sample, bad.complaint) from None
        return self._read_times[i]

    def _times(self, i: int) -> stamps.Times:
        column = self.columns[i]
        if not self.holds_times(i):
            return stamps.from_numbers(self.numbers(i), heading=self.names[i])
        if not isinstance(column, list):
            return stamps.from_datetimes(column)
        if stamps.holds_durations(column):
            return stamps.from_durations(column, self._mark)
        days = self._days_beside(i)
        if days and stamps.holds_times_of_day(column):
            # A date may be written once a day, or in words that pandas does not know.
            with suppress(cells.BadCell):
                return stamps.from_days_and_times(days, column)
        return stamps.from_stamps(column, heading=f"{self.names[i]} {self.unit(i)}")

    def _days_beside(self, i: int) -> list[str]:
        """Return a neighbouring column of dates. Without it, a gap of whole days cannot be seen."""
        for neighbour in (i - 1, i + 1):
            if 0 <= neighbour < len(self.columns):
                first = self.text(neighbour)[:2]
                if first and all(map(DATE.fullmatch, first)):
                    return self.text(neighbour)
        return []

    @cached_property
    def _mark(self) -> str | None:
        text = [column for column in self.columns if isinstance(column, list)]
        return self.decimal or cells.decimal_mark(text)

    def _position(self, i: int) -> int:
        count = len(self.columns) - len(self.index)
        if not 0 <= i < count:
            raise InvalidInputError(f"there is no column {i}; they run from 0 to {count - 1}")
        return i

    def _find_name(self, name: str) -> list[int]:
        """Try the name as it is written, and then ever more loosely."""
        if not name:
            return []
        cases: list[Callable[[str], str]] = [str, str.casefold]
        forms: list[Callable[[str], str]] = [str, without_unit, field_name]
        for case in cases:
            in_matrix = re.compile(re.escape(case(name)) + r"\[\d+\]")
            for form in forms:
                offered = [case(form(own)) for own in self.names]
                equal = [i for i, own in enumerate(offered) if own == case(name)]
                if len(equal) > 1:
                    raise InvalidInputError(
                        f"columns {equal} are all named {name!r}; give a position"
                    )
                matrix = [i for i, own in enumerate(offered) if in_matrix.fullmatch(own)]
                if equal or matrix:
                    return equal or matrix
        return []

    def _advice(self, name: str) -> str:
        """Say what there is in place of a column that is not there."""
        columns = [
            long_form.Column(self._label(i), self.text(i), self.holds_times(i), i in self.index)
            for i in range(len(self.columns))
        ]
        about_long_form = long_form.advice(name, columns)
        if about_long_form:
            return about_long_form
        if not self.has_header():
            return "it has no header, so give positions"
        return "the columns are " + ", ".join(filter(None, self.names[:_NAMES_SHOWN]))

    def _label(self, i: int) -> str | int:
        """Return what pandas calls a column."""
        name = self.names[i]
        if self.integer_labels and name.isdecimal():
            return int(name)
        return name if self.has_header() else i

    def _blame(self, i: int, sample: int, complaint: str) -> InvalidInputError:
        cell = str(self.columns[i][sample])[:_CHARACTERS_SHOWN]
        return InvalidInputError(f"{self.rows([sample])}, {self.title(i)}: {cell!r} {complaint}")


def _is_datetimes(column: Cells) -> bool:
    return not isinstance(column, list) and column.dtype.kind in "Mm"
