"""Open a log in any of its formats. Nothing in a file is ever unpickled or run."""

from __future__ import annotations

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import within_limit
from ..errors import InvalidInputError
from . import grid, text
from .encoding import decode
from .header import MAX_COLUMNS, Row
from .table import Table

MAX_BYTES = 1_000_000_000
_BYTES_IN_A_FLOAT = 8
_TAKES_A_FRAME = "read_log takes a pandas DataFrame, so pass"
# By a pattern for the first bytes. A CSV file may well begin with the name PAR1.
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook; save it as .xlsx or CSV",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file; save it with the option -v7",
    rb"\x1f\x8b": "compressed; unpack it first",
    rb"\x93NUMPY": "a single .npy array; save it with numpy.savez",
    rb"PAR1.*[\x00-\x08\x15]": f"a Parquet file; {_TAKES_A_FRAME} pandas.read_parquet(path)",
    rb"ARROW1\x00": f"a Feather file; {_TAKES_A_FRAME} pandas.read_feather(path)",
    rb"\x89HDF": f"an HDF5 file; {_TAKES_A_FRAME} one, such as pandas.read_hdf(path)",
}
_MAGIC_BYTES = 16
# A spreadsheet counts days from here, so it shows an elapsed 25:00:00 as a time in 1900.
_SPREADSHEET_DAY_ZERO = datetime.datetime(1899, 12, 31)


def load(path: Path, wanted: Sequence[str], decimal: str | None) -> Table:
    """Return the table in a file. Its first bytes decide the format, not its name."""
    try:
        if not path.is_file():
            raise InvalidInputError(f"there is no file {path}")
        within_limit("its size in bytes", path.stat().st_size, MAX_BYTES)
        with path.open("rb") as file:
            magic = file.read(_MAGIC_BYTES)
        for pattern, what in _UNREADABLE.items():
            if re.match(pattern, magic, re.DOTALL):
                raise InvalidInputError(f"it is {what}")
        matlab_4 = path.suffix.lower() == ".mat" and b"\0" in magic  # it has no first bytes to tell
        matlab = matlab_4 or magic.startswith(b"MATLAB 5")
        if matlab or magic.startswith(b"PK\x03\x04"):
            return _binary(path, matlab, wanted, decimal)
        return text.tabulate(decode(path.read_bytes()), wanted, decimal)
    except OSError as error:
        raise InvalidInputError(f"it cannot be read: {error.strerror or error}") from None


def _binary(path: Path, matlab: bool, wanted: Sequence[str], decimal: str | None) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if matlab:
                return _matlab(path)
            return _archive(path, wanted, decimal)
    except InvalidInputError:
        raise
    except Exception as error:  # these readers raise all sorts of things at a damaged file
        if "allow_pickle" in str(error):
            raise InvalidInputError("it holds pickled objects, which are never loaded") from None
        raise InvalidInputError(
            f"it is damaged, or not xlsx, .mat or .npz ({error!r:.100})"
        ) from None


def _matlab(path: Path) -> Table:
    from scipy.io import loadmat, whosmat

    entries = sum(int(np.prod(shape, dtype=float)) for _, shape, _ in whosmat(path))
    within_limit("its unpacked size in bytes", _BYTES_IN_A_FLOAT * entries, MAX_BYTES)
    return _variables(loadmat(path, simplify_cells=True))


def _archive(path: Path, wanted: Sequence[str], decimal: str | None) -> Table:
    """Read .npz or xlsx, which are both zip files."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    within_limit("its unpacked size in bytes", unpacked, MAX_BYTES)
    if all(member.filename.endswith(".npy") for member in members):
        with np.load(path, allow_pickle=False) as arrays:
            return _variables(dict(arrays))
    return _workbook(path, wanted, decimal)


def _workbook(path: Path, wanted: Sequence[str], decimal: str | None) -> Table:
    """Read the one sheet that holds a table with the wanted names."""
    import pandas as pd

    with path.open("rb") as file:
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, engine="openpyxl", na_filter=False
        )
    tables = {}
    complaints = []
    for name, sheet in sheets.items():
        try:
            table = grid.tabulate(_sheet_rows(sheet), wanted, decimal)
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


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    for number, row in enumerate(sheet.to_numpy(), 1):
        yield number, [_cell_text(cell) for cell in row]


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime) and cell.year == 1900:
        return str(cell - _SPREADSHEET_DAY_ZERO)
    return str(cell).strip()


def _variables(variables: Mapping[str, Any]) -> Table:
    found = dict(_columns(variables, ""))
    if not found:
        raise InvalidInputError("it holds no real vector or matrix")
    # Positions count the columns of numbers, so dates go last.
    names = sorted(found, key=lambda name: found[name].dtype.kind in "Mm")
    return Table([found[name] for name in names], names)


def _columns(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the name and values of each vector, in structs too."""
    for key, value in variables.items():
        name = prefix + key
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {part: value[part] for part in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _columns(value, f"{name}.")
        elif isinstance(value, np.ndarray) and value.size and not key.startswith("__"):
            yield from _array_columns(name, np.squeeze(value))


def _array_columns(name: str, array: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield a vector, or each column of a matrix. Time runs along the longer side."""
    if array.dtype.kind in "biuf":
        array = array.astype(float)
    elif array.dtype.kind not in "Mm":
        return
    if array.ndim == 1:
        yield name, array
    elif array.ndim == 2:
        within_limit("the number of columns", min(array.shape), MAX_COLUMNS)
        rows, width = array.shape
        series = array.T if rows >= width else array
        for j, column in enumerate(series):
            yield f"{name}[{j}]", column
