"""Open a log in any of its formats. Nothing in a file is ever unpickled or run."""

from __future__ import annotations

import csv
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import within_limit
from .._text import decode
from ..errors import InvalidInputError
from . import cells
from .grid import COMMENT, MAX_COLUMNS, MAX_ROWS, Row, tabulate
from .table import Table

MAX_BYTES = 1_000_000_000
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook; save it as .xlsx or CSV",
    b"MATLAB 7.3": "a MATLAB 7.3 file; save it with the option -v7",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\x93NUMPY": "a single .npy array; save it with numpy.savez",
}


def load(path: Path, wanted: Sequence[str], decimal: str | None) -> Table:
    """Return the table in a file. Its first bytes decide the format, not its name."""
    try:
        if not path.is_file():
            raise InvalidInputError(f"there is no file {path}")
        within_limit("its size in bytes", path.stat().st_size, MAX_BYTES)
        with path.open("rb") as file:
            magic = file.read(16)
        for start, what in _UNREADABLE.items():
            if magic.startswith(start):
                raise InvalidInputError(f"it is {what}")
        matlab = magic.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in magic)
        if matlab or magic.startswith(b"PK\x03\x04"):
            return _binary(path, matlab, wanted, decimal)
        return _text(decode(path.read_bytes()), wanted, decimal)
    except OSError as error:
        raise InvalidInputError(f"it cannot be read: {error.strerror or error}") from None


def _text(text: str, wanted: Sequence[str], decimal: str | None) -> Table:
    text = text.strip("\0")
    if "\0" in text:
        raise InvalidInputError("it is not text, xlsx, .mat or .npz")
    within_limit("its number of lines", text.count("\n"), 2 * MAX_ROWS)
    text = (
        re.sub(r"(?<=[\d\"])[ \t]+(#|%|//) .*", "", text)
        if re.search(r" (#|%|//) ", text)
        else text
    )
    sample = [
        line for line in text[:300_000].split("\n") if line.strip() and not COMMENT.match(line)
    ]
    sample = sample[:1000][-200:]
    try:
        separator = max("\t;|, ", key=lambda mark: _fit(sample, mark))
        return tabulate(_rows(text, separator), wanted, decimal, spaced=separator == " ")
    except csv.Error as error:
        raise InvalidInputError(f"it is not a table ({error})") from None


def _rows(text: str, separator: str) -> Iterator[Row]:
    if separator == " ":
        text = text.replace("\t", " ")
    # Line by line, so that a stray quotation mark cannot swallow the rows below it.
    for number, line in enumerate(StringIO(text), 1):
        if '"' in line:
            line = line.strip() if separator == " " else line.rstrip("\n")
            parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            parts = line.split(None if separator == " " else separator)
        yield number, [part.strip() for part in parts]


def _fit(lines: list[str], separator: str) -> float:
    """Score a separator: does it split most lines, and into cells that are values?"""
    rows = [row for _, row in _rows("\n".join(lines), separator)]
    if sum(len(row) > 1 for row in rows) <= len(rows) / 2:
        return -1.0
    found = cells.share([cell for row in rows for cell in row[:200]])
    # Text that has tabs, semicolons or bars on most lines is split by them.
    return found + (separator not in ", " and found > 0.25)


def _binary(path: Path, matlab: bool, wanted: Sequence[str], decimal: str | None) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if matlab:
                from scipy.io import loadmat, whosmat

                entries = sum(int(np.prod(shape, dtype=float)) for _, shape, _ in whosmat(path))
                within_limit("its unpacked size in bytes", 8 * entries, MAX_BYTES)
                return _variables(loadmat(path, simplify_cells=True))
            with zipfile.ZipFile(path) as archive:
                members = archive.infolist()
            within_limit("its unpacked size in bytes", sum(m.file_size for m in members), MAX_BYTES)
            if all(member.filename.endswith(".npy") for member in members):
                with np.load(path, allow_pickle=False) as arrays:
                    return _variables(dict(arrays))
            return _workbook(path, wanted, decimal)
    except InvalidInputError:
        raise
    except Exception as error:  # these readers raise all sorts of things at a damaged file
        if "allow_pickle" in str(error):
            raise InvalidInputError("it holds pickled objects, which are never loaded") from None
        raise InvalidInputError(
            f"it is damaged, or not xlsx, .mat or .npz ({error!r:.100})"
        ) from None


def _workbook(path: Path, wanted: Sequence[str], decimal: str | None) -> Table:
    """Read the one sheet that holds a table with the wanted names."""
    import pandas as pd

    with path.open("rb") as file:
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, engine="openpyxl", na_filter=False
        )
    tables, complaints = {}, []
    for name, sheet in sheets.items():
        rows = enumerate(([str(cell).strip() for cell in row] for row in sheet.to_numpy()), 1)
        try:
            table = tabulate(rows, wanted, decimal)
            for column in wanted:
                table.find(column)
            tables[name] = table
        except InvalidInputError as error:
            complaints.append(f"sheet {name!r}: {error}")
    if len(tables) > 1:
        raise InvalidInputError(f"the sheets {list(tables)} all hold such a table; save one alone")
    if not tables:
        raise InvalidInputError("; ".join(complaints))
    return tables.popitem()[1]


def _variables(variables: Mapping[str, Any]) -> Table:
    columns = dict(_columns(variables, ""))
    if not columns:
        raise InvalidInputError("it holds no real vector or matrix")
    return Table(list(columns.values()), list(columns))


def _columns(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield each vector, and each column of each matrix. Time runs along the longer side."""
    for key, value in variables.items():
        name = prefix + key
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {part: value[part] for part in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _columns(value, f"{name}.")
        elif (
            isinstance(value, np.ndarray)
            and value.dtype.kind in "biuf"
            and not key.startswith("__")
        ):
            value = np.squeeze(value).astype(float)
            if value.ndim == 1 and value.size:
                yield name, value
            elif value.ndim == 2 and value.size:
                within_limit("the number of columns", min(value.shape), MAX_COLUMNS)
                series = value.T if len(value) >= value.shape[1] else value
                yield from ((f"{name}[{j}]", column) for j, column in enumerate(series))
