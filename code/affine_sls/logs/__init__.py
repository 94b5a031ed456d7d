"""Logs in: from a logger's file, a spreadsheet or a DataFrame to a Trajectory."""

from __future__ import annotations

import csv
import os
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from numbers import Integral
from pathlib import Path
from statistics import mode
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._checks import Array, one_of
from ..errors import InvalidInputError, warn
from ..paper.system import Trajectory
from . import clock
from .table import Column, Table, from_file, from_frame

if TYPE_CHECKING:
    from pandas import DataFrame


__all__ = ["read_log"]

Key = str | int
Roles = dict[str, list[Column]]  # the columns of the states, inputs and disturbances, in order


def read_log(
    path: str | os.PathLike[str] | DataFrame,
    states: Sequence[Key],
    inputs: Sequence[Key],
    time: Key | Literal[False] | None = None,
    *,
    disturbances: Sequence[Key] | None = None,
    decimal: str | None = None,
) -> Trajectory:
    """Read a log from CSV, TSV, spaced text, xlsx, .mat, .npz or a pandas DataFrame.

    Parameters
    ----------
    path : str or path or pandas.DataFrame
        The file, or a frame with a row for each sample. The frame is not changed.
    states, inputs : list of str or int
        Columns, by name or by position from 0. A name's case and its unit in brackets do not
        matter. In .mat and .npz, the name of a matrix stands for all its columns. In a frame with
        integer labels, an integer is a label. A column can have only one role. If its name has a
        line break, give its position.
    time : str or int or False, optional
        The time column; False if there is none. By default it is an unused column, or a frame's
        index, that holds dates or durations or is named like time. A frame's unnamed index of
        floats counts as a clock. Without a clock, gaps are seen only in an unnamed index of
        integers.
    disturbances : list of str or int, optional
        Columns of signals that drive the plant and are measured but not set, such as the weather.
    decimal : {".", ","}, optional
        The decimal mark, for a file that leaves it in doubt. By default it is that of the first
        number with only one reading, in the column, or else in the other columns if they agree.
        If there is none, 1,234 is refused. So is 1.234 between semicolons, and between tabs, bars
        or spaces if its column also has whole numbers. Between semicolons, in xlsx and in a frame,
        only its own column can show that 1,234 has thousands.

    Returns
    -------
    Trajectory
        With the log's names and units, its sample time, and `breaks` where it had to be split.

    Warns
    -----
    SLSWarning
        If missing samples or gaps in time split the log. They are never bridged. Also if the
        newest row came first, the last line was cut off, or the clock is in doubt.
    """
    if decimal is not None:
        one_of("decimal", decimal, [".", ","])
    given = {"states": states, "inputs": inputs, "disturbances": disturbances, "time": time}
    wanted = {role: _listed(role, keys) for role, keys in given.items()}
    names = [key for key in chain(*wanted.values()) if isinstance(key, str)]
    is_file = isinstance(path, str | os.PathLike)
    source = Path(path).name if is_file else "the DataFrame"
    try:
        table = from_file(Path(path), names, decimal) if is_file else from_frame(path, decimal)
        table.decimal = decimal
        roles = {role: [*chain(*map(table.find, keys))] for role, keys in wanted.items()}
        used = Counter(chain(*roles.values()))
        for column in used - Counter(set(used)):
            where = " and in ".join(role for role in roles if column in roles[role])
            raise InvalidInputError(f"{column.title} is chosen twice, in {where}")
        stamps = _load(table, list(used), roles.pop("time"), find_clock=time is None)
        record = _record(table, roles, stamps)
    except (InvalidInputError, OSError, csv.Error, UnicodeError) as error:
        raise InvalidInputError(f"{source}: {error}") from None
    for note in table.notes:
        warn(f"{source}: {note}")
    return record


def _listed(role: str, keys: Any) -> list[Key]:
    """Return no column, one, or several, as a list."""
    is_several = np.iterable(keys) and not isinstance(keys, str)
    given = list(keys) if is_several else [] if keys is None or keys is False else [keys]
    valid = all(isinstance(key, str | Integral) and not isinstance(key, bool) for key in given)
    if not valid or (not given and role in ("states", "inputs")):
        raise InvalidInputError(f"{role} must list column names or positions; got {keys!r}")
    return given


def _load(
    table: Table, used: list[Column], clocks: list[Column], find_clock: bool
) -> dict[Column, Array]:
    """Read the columns that are needed, and return the clock with its times, if there is one."""
    unused = [column for column in table.columns if column not in used]
    if find_clock:
        clocks = clock.candidates(unused, used[0])
    table.load(list({*used, *clocks, *chain(*map(clock.date_column, clocks))}))
    if find_clock:
        return clock.choose(clocks, unused)
    if len(clocks) > 1:
        raise InvalidInputError("time must be one column")
    table.row_numbers = None
    return {column: clock.times(column) for column in clocks}


def _record(table: Table, roles: Roles, stamps: dict[Column, Array]) -> Trajectory:
    """Return the usable rows, oldest first, with a break wherever a sample is missing."""
    columns = {column: column.numbers() for column in chain(*roles.values())} | stamps
    # In .mat and .npz the columns are separate variables, and u and d may end a row early.
    lengths = sorted(set(map(len, columns.values())))
    if lengths[-1] - lengths[0] > 1:
        raise InvalidInputError(f"the chosen variables have different lengths: {lengths}")
    values = np.column_stack([np.append(own, np.nan)[: lengths[-1]] for own in columns.values()])
    order = np.arange(len(values))
    for column in stamps:
        if clock.direction(values[:, -1]) < 0:
            column.warn("runs backwards, so rows are read from last to first")
            order, values = order[::-1], values[::-1]
    x, u, d, time = np.hsplit(values, np.cumsum([*map(len, roles.values())]))

    for column, empty in zip(columns, np.isnan(values).sum(axis=0), strict=True):
        if empty >= len(values) // 2 > 1:
            column.warn(
                "is mostly empty. If it is logged more slowly than the other signals, fill it in "
                "by interpolate() or ffill(), and pass the DataFrame"
            )
    whole = ~np.isnan(values).any(axis=1)
    if not whole.any():
        raise InvalidInputError("; ".join(["no row has all of the chosen columns", *table.notes]))
    # The last state needs no input and no disturbance, if a whole row leads to it.
    usable = whole.copy()
    usable[-1] |= whole[-2:][0] and not np.isnan([*x[-1], *time[-1]]).any()

    dt = None
    splits = {"values are missing in": np.flatnonzero(~usable)}
    stamped = np.flatnonzero(~np.isnan(time))
    if len(stamped) > 1:
        dt, gaps = clock.sampling(next(iter(stamps)), time[stamped, 0])
        splits["time jumps before"] = stamped[1:][gaps & (np.diff(stamped) == 1)]
    elif table.row_numbers is not None and len(values) > 1:
        steps = np.diff(table.row_numbers)
        splits["the index jumps before"] = 1 + np.flatnonzero(steps != mode(steps))
    runs = np.zeros(len(values))
    for cause, rows in splits.items():
        runs[rows] = 1
        if len(rows):
            table.notes.append(f"{cause} {table.rows(order[rows])}; the record is split there")
    breaks = 1 + np.flatnonzero(np.diff(runs.cumsum()[usable]))
    names = {role: _named(own) for role, own in roles.items()}
    return Trajectory(
        x[usable], u[whole], dt, breaks.tolist(), d=d[whole] if d.size else None, **names
    )


def _named(columns: list[Column]) -> dict[str, str]:
    """Return the columns' names and units. Without a name of its own, a column has its title."""
    uses = Counter(column.name for column in columns)
    return {
        own.name if own.name and uses[own.name] == 1 else own.title: own.unit or own.unit_in_cells
        for own in columns
    }
