"""`read_log`: check the arguments, open the log, and choose its columns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._checks import one_of
from ..errors import InvalidInputError, SLSWarning
from ..paper.system import Trajectory
from . import files, frames, record, timing
from .table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

Column = str | int


def read_log(
    path: str | os.PathLike[str] | DataFrame,
    states: Sequence[Column],
    inputs: Sequence[Column],
    time: Column | Literal[False] | None = None,
    *,
    decimal: str | None = None,
) -> Trajectory:
    """Read a record from CSV, TSV, spaced text, xlsx, .mat, .npz or a pandas DataFrame.

    Parameters
    ----------
    path : str or path or pandas.DataFrame
        The file, or a frame with a row for each sample. The frame is not changed.
    states, inputs : list of str or int
        Columns, by name or by position from 0. A name's case and its unit in brackets do not
        matter. In .mat and .npz, the name of a matrix stands for all its columns. In a frame
        with integer labels, an integer is a label.
    time : str or int or False, optional
        The time column; False if there is none. By default it is found among the unused columns
        and a frame's index, by a name such as "time" or by its content, such as dates.
    decimal : {".", ","}, optional
        The decimal mark, for a file that leaves it in doubt.

    Returns
    -------
    Trajectory
        With the log's names and units, its sample time, and `breaks` where it had to be split.

    Warns
    -----
    SLSWarning
        If missing samples or gaps in time split the record. They are never bridged. Also if the
        newest row came first, the last line was cut off, or the clock is in doubt.
    """
    is_frame = frames.is_frame(path)
    if not is_frame and not isinstance(path, str | os.PathLike):
        raise InvalidInputError(
            f"path must name a file, or be a pandas DataFrame; got {type(path).__name__}"
        )
    if decimal is not None:
        one_of("decimal", decimal, [".", ","])
    state_columns = _listed("states", states)
    input_columns = _listed("inputs", inputs)
    time_columns = [] if time is None or time is False else _listed("time", time)

    source = "the DataFrame" if is_frame else Path(path).name
    notes: list[str] = []
    try:
        if is_frame:
            table = frames.tabulate(path, decimal)
        else:
            columns = state_columns + input_columns + time_columns
            names = [column for column in columns if isinstance(column, str)]
            table = files.load(Path(path), names, decimal)
        chosen = _choose(table, state_columns, input_columns, time_columns)
        if time is None:
            clock = timing.choose_clock(table, used=chosen.columns())
            chosen = replace(chosen, time=clock.column)
            notes += clock.notes
        elif time is False:
            table = replace(table, row_numbers=None)
        data = record.assemble(table, chosen, notes)
    except InvalidInputError as error:
        raise InvalidInputError(f"{source}: {error}") from None
    for note in notes:
        warnings.warn(f"{source}: {note}", SLSWarning, stacklevel=2)
    return data


def _listed(argument: str, columns: Any) -> list[Column]:
    """Return one column, or several, as a list."""
    is_several = np.iterable(columns) and not isinstance(columns, str)
    given = list(columns) if is_several else [columns]
    if not given or not all(map(_is_column, given)):
        raise InvalidInputError(f"{argument} must list column names or positions; got {columns!r}")
    return [column if isinstance(column, str) else int(column) for column in given]


def _is_column(value: object) -> bool:
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def _choose(
    table: Table, states: list[Column], inputs: list[Column], time: list[Column]
) -> record.Chosen:
    state_positions = _positions(table, states)
    input_positions = _positions(table, inputs)
    time_positions = _positions(table, time)
    used = state_positions + input_positions + time_positions
    for i in used:
        if used.count(i) > 1:
            raise InvalidInputError(f"{table.title(i)} is chosen twice")
    if len(time_positions) > 1:
        raise InvalidInputError(f"time must be one column; it names {len(time_positions)}")
    time_position = time_positions[0] if time_positions else None
    return record.Chosen(state_positions, input_positions, time_position)


def _positions(table: Table, columns: list[Column]) -> list[int]:
    return [i for column in columns for i in table.find(column)]
