"""Choose a log's columns, and cut it wherever samples are missing."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .._arrays import Array, one_of
from ..errors import InvalidInputError, SLSWarning
from ..system import Trajectory
from . import clock, files
from .table import Table, split_unit

Column = str | int
_TIME = re.compile(
    r"t|tout|secs?|seconds|date ?time|(elapsed[ _]?)?time([ _]?(stamp|m?s|sec|min))?|zeit"
)


def read_log(
    path: str | os.PathLike[str],
    states: Sequence[Column],
    inputs: Sequence[Column],
    time: Column | Literal[False] | None = None,
    *,
    decimal: str | None = None,
) -> Trajectory:
    """Read a record from CSV, TSV, spaced text, xlsx, MATLAB's .mat or numpy's .npz.

    Parameters
    ----------
    path : str or path
    states, inputs : list of str or int
        Columns, by name or by position from 0. A name's case and its unit in brackets do not
        matter. In .mat and .npz, the name of a matrix stands for all its columns.
    time : str or int or False, optional
        The time column; False if there is none. By default it is an unused column with a name
        such as "time" or "t", or else the first column, if that is unused and rises evenly.
    decimal : {".", ","}, optional
        The decimal mark, for a file that leaves it in doubt.

    Returns
    -------
    Trajectory
        With the file's names and units, its sample time, and `breaks` where it had to be split.

    Warns
    -----
    SLSWarning
        If missing samples or gaps in time split the record. They are never bridged.
    """
    if not isinstance(path, str | os.PathLike):
        raise InvalidInputError(f"path must name a file; got {type(path).__name__}")
    if decimal is not None:
        one_of("decimal", decimal, [".", ","])
    wanted = [_listed("states", states), _listed("inputs", inputs)]
    wanted.append([] if time is None or time is False else _listed("time", time))
    try:
        table = files.load(
            Path(path), [c for part in wanted for c in part if isinstance(c, str)], decimal
        )
        record, notes = _record(table, wanted, find_time=time is None)
    except InvalidInputError as error:
        raise InvalidInputError(f"{Path(path).name}: {error}") from None
    for note in notes:
        warnings.warn(f"{Path(path).name}: {note}", SLSWarning, stacklevel=2)
    return record


def _listed(name: str, columns: object) -> list[Column]:
    given: list[Any] = (
        list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    )
    if not given or any(isinstance(c, bool) or not isinstance(c, str | Integral) for c in given):
        raise InvalidInputError(f"{name} must list column names or positions; got {columns!r}")
    return [c if isinstance(c, str) else int(c) for c in given]


def _record(
    table: Table, wanted: list[list[Column]], find_time: bool
) -> tuple[Trajectory, list[str]]:
    x, u, timed = ([i for column in part for i in table.find(column)] for part in wanted)
    used = x + u + timed
    for i in used:
        if used.count(i) > 1:
            raise InvalidInputError(f"{table.title(i)} is chosen twice")
    if len(timed) > 1:
        raise InvalidInputError(f"time must be one column; it names {len(timed)}")
    timed = _time_column(table, used) if find_time else timed
    stamps = [table.times(i) for i in timed]
    values = _side_by_side([*table.numbers(x + u), *stamps])
    whole: Any = ~np.isnan(values).any(axis=1)
    # The last state needs no input.
    open_end = (
        not whole[-1]
        and len(whole) > 1
        and whole[-2]
        and np.isnan(values[-1, len(x) : len(x + u)]).all()
    )
    whole[-1] |= open_end and not np.isnan(np.delete(values[-1], range(len(x), len(x + u)))).any()
    kept, notes = np.flatnonzero(whole), []
    if len(kept) == 0:
        empty = [
            table.title(i)
            for i, column in zip(x + u + timed, values.T, strict=True)
            if np.isnan(column).all()
        ]
        raise InvalidInputError(
            f"{empty[0]} is empty" if empty else "no row has all of the chosen columns"
        )
    cuts = np.diff(kept) > 1
    if not whole.all():
        notes.append(
            f"values are missing in {table.rows(np.flatnonzero(~whole))}; the record is split there"
        )
    restarts = np.isin(kept[1:], table.restarts)
    if restarts.any():
        notes.append(
            f"a header stands before {table.rows(kept[1:][restarts])}; the record is split there"
        )
    dt, cuts = None, cuts | restarts
    if timed:
        dt, gaps = clock.gaps(values[kept, -1], cuts, table.title(timed[0]))
        if gaps.any():
            notes.append(
                f"time jumps before {table.rows(kept[1:][gaps])}; the record is split there"
            )
        cuts |= gaps
    X, U = values[kept, : len(x)], values[kept, len(x) : len(x + u)]
    U = U[:-1] if np.isnan(U[-1]).any() else U
    breaks = (1 + np.flatnonzero(cuts)).tolist()
    return Trajectory(X, U, dt, breaks, states=table.named(x), inputs=table.named(u)), notes


def _side_by_side(columns: list[Array]) -> Array:
    """Join columns. In .mat and .npz they are separate variables, and the inputs may end early."""
    lengths = sorted({len(column) for column in columns})
    if lengths[-1] - lengths[0] > 1:
        raise InvalidInputError(f"the chosen variables have different lengths: {lengths}")
    return np.column_stack([np.append(c, [np.nan] * (lengths[-1] - len(c))) for c in columns])


def _time_column(table: Table, used: list[int]) -> list[int]:
    for i, name in enumerate(table.names):
        if i not in used and _TIME.fullmatch(split_unit(name)[0].casefold()):
            return [i]
    if 0 in used:
        return []
    try:
        return [0] if clock.rises_evenly(table.times(0)) else []
    except InvalidInputError:
        if table.mostly_numbers(0):
            raise
        return []
