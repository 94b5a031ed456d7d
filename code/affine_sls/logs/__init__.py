"""Logs in: from a logger's file, a spreadsheet or a DataFrame to a Trajectory."""

from __future__ import annotations

import csv
import os
import sys
import warnings
from collections.abc import Sequence
from itertools import chain
from numbers import Integral
from pathlib import Path
from statistics import mode
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._checks import Array, one_of
from ..errors import InvalidInputError, SLSWarning
from ..paper.system import Trajectory
from . import clock
from .table import Table, from_file, from_frame, split_unit

if TYPE_CHECKING:
    from pandas import DataFrame


__all__ = ["read_log"]

Column = str | int
Roles = dict[str, list[int]]  # the columns of the states, inputs, disturbances and time, in order


def read_log(
    path: str | os.PathLike[str] | DataFrame,
    states: Sequence[Column],
    inputs: Sequence[Column],
    time: Column | Literal[False] | None = None,
    *,
    disturbances: Sequence[Column] | None = None,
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
    # Whoever has a frame has imported pandas, and nobody else should wait for that import.
    is_frame = isinstance(path, getattr(sys.modules.get("pandas"), "DataFrame", ()))
    if not is_frame and not isinstance(path, str | os.PathLike):
        found = type(path).__name__
        raise InvalidInputError(f"path must name a file, or be a pandas DataFrame; got {found}")
    if decimal is not None:
        one_of("decimal", decimal, [".", ","])
    given = {"states": states, "inputs": inputs, "disturbances": disturbances, "time": time}
    wanted = {role: _listed(role, columns) for role, columns in given.items()}
    names = [column for column in chain(*wanted.values()) if isinstance(column, str)]

    source = "the DataFrame" if is_frame else Path(path).name
    notes: list[str] = []
    try:
        table = from_frame(path, decimal) if is_frame else from_file(Path(path), names, decimal)
        table.decimal = decimal
        roles = _roles(table, wanted)
        signals = roles["states"] + roles["inputs"] + roles["disturbances"]
        clocks = clock.candidates(table, signals) if time is None else roles["time"]
        dates = [j for i in clocks for j in clock.dates_beside(table, i)]
        table.load(sorted({*signals, *clocks, *dates}), notes)
        if time is None:
            stamps = clock.choose(table, clocks, signals, notes)
        else:
            stamps, table.row_numbers = {i: clock.times(table, i, notes) for i in clocks}, None
        columns = [*map(table.numbers, signals), *stamps.values()]
        record = _record(table, roles | {"time": list(stamps)}, columns, notes)
    except (InvalidInputError, OSError, csv.Error, UnicodeError) as error:
        raise InvalidInputError(f"{source}: {error}") from None
    for note in notes:
        warnings.warn(f"{source}: {note}", SLSWarning, stacklevel=2)
    return record


def _listed(role: str, columns: Any) -> list[Column]:
    """Return one column, or several, as a list."""
    is_several = np.iterable(columns) and not isinstance(columns, str)
    is_none = columns is None or (role == "time" and columns is False)
    given = list(columns) if is_several else [] if is_none else [columns]
    valid = all(isinstance(own, str | Integral) and not isinstance(own, bool) for own in given)
    if not valid or (not given and role in ("states", "inputs")):
        raise InvalidInputError(f"{role} must list column names or positions; got {columns!r}")
    return given


def _roles(table: Table, wanted: dict[str, list[Column]]) -> Roles:
    """Return the positions of the columns in each role."""
    roles = {role: [*chain(*map(table.find, columns))] for role, columns in wanted.items()}
    used = list(chain(*roles.values()))
    for i in used:
        if used.count(i) > 1:
            where = " and in ".join(role for role in roles if i in roles[role])
            raise InvalidInputError(f"{table.title(i)} is chosen twice, in {where}")
    if len(roles["time"]) > 1:
        raise InvalidInputError(f"time must be one column; it names {len(roles['time'])}")
    return roles


def _record(table: Table, roles: Roles, columns: list[Array], notes: list[str]) -> Trajectory:
    """Return the usable rows, oldest first, with a break wherever a sample is missing."""
    chosen, time = list(chain(*roles.values())), roles["time"]
    # In .mat and .npz the columns are separate variables, and u and d may end a row early.
    lengths = sorted({len(column) for column in columns})
    if lengths[-1] - lengths[0] > 1:
        raise InvalidInputError(f"the chosen variables have different lengths: {lengths}")
    values = np.column_stack([np.append(column, np.nan)[: lengths[-1]] for column in columns])
    order = np.arange(len(values))
    if time and clock.direction(values[:, -1]) < 0:
        notes.append(f"{table.title(time[0])} runs backwards, so rows are read from last to first")
        order = order[::-1]
    usable = _usable(table, roles, values[order], notes)
    kept = order[usable]

    def split(where: clock.Mask, rows: Any, cause: str) -> clock.Mask:
        if where.any():
            notes.append(f"{cause} {table.rows(rows[where])}; the record is split there")
        return where

    split(~usable, order, "values are missing in")
    dt, cut = None, np.abs(np.diff(kept)) > 1  # for each step from one kept row to the next
    lower_rows = np.maximum(kept[:-1], kept[1:])
    cut |= split(np.isin(lower_rows, table.restarts), lower_rows, "a header stands before")
    if time:
        dt, gaps = clock.sampling(values[order, -1], usable, cut, table.title(time[0]), notes)
        cut |= split(gaps, kept[1:], "time jumps before")
    elif table.row_numbers is not None and len(kept) > 1:
        steps = np.diff(table.row_numbers)
        cut |= split((steps[kept[:-1]] != mode(steps)) & ~cut, kept[1:], "the index jumps before")

    x, u, d, _ = (values[kept][:, np.isin(chosen, own)] for own in roles.values())
    if np.isnan(values[kept[-1]]).any():
        u, d = u[:-1], d[:-1]
    names = {role: _named(table, roles[role]) for role in ("states", "inputs", "disturbances")}
    breaks = (1 + np.flatnonzero(cut)).tolist()
    return Trajectory(x, u, dt, breaks, d=d if roles["disturbances"] else None, **names)


def _usable(table: Table, roles: Roles, values: Array, notes: list[str]) -> Any:
    """Return which rows have all the values that they need."""
    chosen, missing = list(chain(*roles.values())), np.isnan(values)
    slow = []
    for i, absent in zip(chosen, missing.T, strict=True):
        if absent.all():
            raise InvalidInputError(f"{table.title(i)} is empty")
        if i in roles["disturbances"] and absent.any() and np.all(absent[:-1] | absent[1:]):
            slow.append(
                f"{table.title(i)} seems to be logged more slowly than the other signals. Fill it "
                "in by interpolate() if it drifts or ffill() if it holds, and pass the DataFrame"
            )
    # The last state needs no input and no disturbance, if a whole row leads to it.
    if len(values) > 1 and not missing[-2].any():
        inputs = np.isin(chosen, roles["inputs"])
        missing[-1, np.isin(chosen, roles["disturbances"])] = False
        missing[-1, inputs] &= not missing[-1, inputs].all()
    if missing.any(axis=1).all():
        raise InvalidInputError("; ".join(["no row has all of the chosen columns", *slow]))
    notes += slow
    return ~missing.any(axis=1)


def _named(table: Table, columns: list[int]) -> dict[str, str]:
    """Return the columns' names and units. Without a name of its own, a column has its title."""
    names = [split_unit(table.names[i])[0] for i in columns]
    return {
        name if name and names.count(name) == 1 else table.title(i): table.unit(i)
        for i, name in zip(columns, names, strict=True)
    }
