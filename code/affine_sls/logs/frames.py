"""From a pandas DataFrame to a table. The frame is only read."""

from __future__ import annotations

import sys
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InvalidInputError
from .table import Cells, Table


def is_frame(value: object) -> bool:
    # Whoever has a frame has imported pandas, and nobody else should wait for that import.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def tabulate(frame: Any, decimal: str | None) -> Table:
    """Return a frame's columns, and after them its index, so that positions are pandas's own."""
    if frame.empty:
        raise InvalidInputError("it is empty")
    columns = [_cells(column) for _, column in frame.items()]
    names = [_name(label) for label in frame.columns]

    index = []
    row_numbers = None
    if frame.index.name is None and frame.index.dtype.kind in "iu":
        row_numbers = frame.index.to_numpy(float, na_value=np.nan)
    else:
        for level, label in enumerate(frame.index.names):
            name = _name(label)
            index.append(len(columns))
            columns.append(_cells(frame.index.get_level_values(level).to_series()))
            # After set_index(..., drop=False), the name means the column.
            names.append("" if name in names else name)

    return Table(
        columns,
        names,
        decimal=decimal,
        index=index,
        integer_labels=any(isinstance(label, Integral) for label in frame.columns),
        row_numbers=row_numbers,
    )


def _name(label: object) -> str:
    """Return a label as text. One with several levels reads like a struct's field."""
    if label is None:
        return ""
    if isinstance(label, tuple):
        return ".".join(filter(None, map(_name, label)))
    return " ".join(str(label).split())


def _cells(column: Any) -> Cells:
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)  # to UTC, which has no summer time

    values: Cells
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    elif column.dtype.kind in "Mm" and isinstance(column.dtype, np.dtype):
        values = column.to_numpy(copy=True)
    else:
        pairs = zip(column, column.isna(), strict=True)
        values = ["" if missing else str(cell).strip() for cell, missing in pairs]
    return values
