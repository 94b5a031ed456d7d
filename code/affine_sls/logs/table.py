"""A file's columns, whatever its format: finding them by name, and reading their cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array
from ..errors import InvalidInputError
from . import cells, clock


def split_unit(name: str) -> tuple[str, str]:
    """Return "T1 (°C)" or "T1 [°C]" as name and unit. "x[0]" is a name."""
    found = re.fullmatch(r"(.*?\S) ?[(\[](?!\d+[)\]])([^()\[\]]*)[)\]]", name)
    return (found[1], found[2].strip()) if found else (name, "")


@dataclass(frozen=True, eq=False)
class Table:
    columns: Sequence[Any]  # each a sequence of text, or an array of numbers
    names: list[str]  # empty for a column without one
    units: list[str] = field(default_factory=list)
    lines: Sequence[int] = ()  # the file's row for each sample
    restarts: Sequence[int] = ()  # the samples before which the header stood again
    decimal: str | None = None

    def find(self, column: str | int) -> list[int]:
        """Return the position of a column, or those of a matrix."""
        if isinstance(column, str):
            key = " ".join(column.split())
            for fold in (str, str.casefold):
                for form in (
                    str,
                    lambda name: split_unit(name)[0],
                    lambda name: name.rpartition(".")[2],
                ):
                    found = [
                        i
                        for i, name in enumerate(self.names)
                        if key and fold(form(name)) == fold(key)
                    ]
                    if len(found) > 1:
                        raise InvalidInputError(
                            f"columns {found} are all named {key!r}; give a position"
                        )
                    matrix = re.compile(re.escape(fold(key)) + r"\[\d+\]")
                    found = found or [
                        i for i, name in enumerate(self.names) if matrix.fullmatch(fold(form(name)))
                    ]
                    if found:
                        return found
            if not (key.isdecimal() and len(key) < 10):
                there = ", ".join(filter(None, self.names[:30]))
                advice = (
                    f"the columns are {there}" if there else "it has no header, so give positions"
                )
                raise InvalidInputError(f"there is no column {column!r}; {advice}")
        if not 0 <= int(column) < len(self.columns):
            raise InvalidInputError(
                f"there is no column {column}; they run from 0 to {len(self.columns) - 1}"
            )
        return [int(column)]

    def title(self, i: int) -> str:
        return f"column {i}" + (f" ({self.names[i]})" if self.names[i] else "")

    def rows(self, samples: Any) -> str:
        """Return "rows 5, 9" for samples, numbered as an editor would show them."""
        shown = ", ".join(str(self.lines[i] if self.lines else i) for i in samples[:5])
        more = f" and {len(samples) - 5} more" if len(samples) > 5 else ""
        return f"row{'s' * (len(samples) > 1)} {shown}{more}"

    def named(self, chosen: list[int]) -> dict[str, str]:
        """Return the names and units of columns, for a Trajectory."""
        parts = [split_unit(self.names[i]) for i in chosen]
        names = [name for name, _ in parts]
        return {
            name if name and names.count(name) == 1 else self.title(i): unit
            or (self.units[i] if self.units else "")
            for i, (name, unit) in zip(chosen, parts, strict=True)
        }

    def mostly_numbers(self, i: int) -> bool:
        return isinstance(self.columns[i], np.ndarray) or cells.share(self.columns[i][:100]) > 0.9

    def numbers(self, chosen: list[int]) -> list[Array]:
        """Return columns as numbers, with NaN for a missing value."""
        text = [column for column in self.columns if not isinstance(column, np.ndarray)]
        mark = self.decimal or cells.decimal_mark(text)
        result = []
        for i in chosen:
            column = self.columns[i]
            try:
                values = column if isinstance(column, np.ndarray) else cells.numbers(column, mark)
                if np.isinf(values).any():
                    raise cells.BadCell(int(np.argmax(np.isinf(values))), "is not finite")
            except cells.BadCell as bad:
                raise self._blame(i, bad) from None
            result.append(values)
        return result

    def times(self, i: int) -> Array:
        """Return a column of numbers as it is, and one of dates or clock times in seconds."""
        column = self.columns[i]
        if isinstance(column, np.ndarray) or not any(map(cells.STAMP.fullmatch, column[:20])):
            return self.numbers([i])[0]
        try:
            return clock.seconds(column)
        except cells.BadCell as bad:
            raise self._blame(i, bad) from None

    def _blame(self, i: int, bad: cells.BadCell) -> InvalidInputError:
        sample, why = bad.args
        cell = str(self.columns[i][sample])[:40]
        return InvalidInputError(f"{self.rows([sample])}, {self.title(i)}: {cell!r} {why}")
