"""Open a log as a table: find the header row, look up columns by name, and read their numbers.

Nothing in a file is unpickled or run. pandas is imported only where it is needed. Lines are split
by `csv`, since `pandas.read_csv` cannot tell that a row has too few cells, nor, when it reads only
some columns, too many.
"""

from __future__ import annotations

import codecs
import csv
import datetime
import math
import re
import warnings
import weakref
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import chain, count, filterfalse, islice, pairwise, product, zip_longest
from numbers import Integral
from operator import itemgetter
from pathlib import Path
from statistics import mode
from typing import Any, NoReturn

import numpy as np
from charset_normalizer import from_bytes

from .._checks import FLOAT, Array, within_limit
from ..errors import InvalidInputError

Row = tuple[int, list[str], bool]  # the line's number, its cells, and whether it has a line end
Rows = list[list[str]]

MAX_BYTES = 1_000_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 10_000
SAMPLE_ROWS = 50  # so many rows show what a column holds
_HEAD_ROWS = 1000  # the header and the first rows of data lie within these
_HEAD_BYTES = 300_000

# ---- Cells

MISSING = re.compile(r"(?i:|--?|\?|#?n/a|#nv|<?na>?|-?nan|nat|none|null)")
_NO_VALUE = {"text", "missing"}
_SWAP_MARKS = str.maketrans(".,", ",.")
# Thousands come in threes, so that 1,5 is never 15.
_POINT = r"[-+−]?(?:(?:\d+|[1-9]\d?\d?(?:[,\s']\d{3})+)(?:\.\d*)?|\.\d+)(?:[eEdD][-+−]?\d+)?"
_COMMA = _POINT.translate(_SWAP_MARKS)
_MARK = re.compile(r"(?<![\d.,])[1-9]\d?\d?([.,])\d{3}(?:\1\d{3})*(?![\deE])|([.,])")
_PLAIN = str.maketrans("−dD", "-ee", ",' \u00a0\u2009\u202f")
_SWITCH = r"(?i:(on|true|yes|open)|off|false|no|closed)"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](?:\d\d?|{_MONTH})[-/. ](?:\d\d){{1,2}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}"
)
PACKED = r"^(20\d\d)-?([01]\d)-?([0-3]\d)[T_ -]?([0-2]\d)[-.]?([0-5]\d)[-.]?([0-5]\d)"
_TIME = r"(.{0,30}\d:\d\d:\d\d|(([A-Z][a-z]+,? +){0,2}\d.{0,24})?\d:\d\d)[-+:.,\d A-Z\]]*([ap]m)?"
_CELL = re.compile(
    rf"(?P<missing>{MISSING.pattern})"
    rf"|(?P<stamp>{_TIME}|{DATE}|{PACKED}(\.\d+)?Z?)"
    rf"|(?P<number>{_POINT}|{_COMMA})"
    rf"|({_POINT}|{_COMMA})\s?(?![eExX]$|[xX][\dA-Fa-f])(?P<unit>([°%]|[^\W\d_])[\w°%/^·]{{0,9}})"
    rf"|(?P<switch>{_SWITCH})"
    r"|(?s:(?P<text>.*))"
)
# A spreadsheet's #N/A or #DIV/0! is a cell, and a lone % is a unit.
_COMMENT = re.compile(r"^(?!#(N/A|NV|[A-Z/0]+[!?])(\W|$)|%$)(#+|%+|//)\s*")
_TRAILING_COMMENT = re.compile(r' (?<=\d ) *(#|//|%(?! +[;|,\t])) [^"\n]*$')
_TOTAL = re.compile(r"(?i)(totals?|sum|mean|average|avg|median|(min|max)(imum)?|std\w*):?$")
_UNIT = re.compile(r"[(\[].*[)\]]|%|°?[CKF]|deg\w*|m?s|secs?|min|k?W|V|c?m|rad|bar|\S+/\S+|-|")
# A heading may add a unit to the name, put it in a struct, or make it a column of a matrix.
_SPELLINGS = ["{}", r"{} ?[(\[](?!\d+[)\]])[^()\[\]]*[)\]]", r".*\.{}", r"(.*\.)?{}\[\d+\]"]
# Between spaces, a comment mark and a unit in brackets belong to their word.
_WORD = re.compile(r'"[^"]*"|(?:^\s*[#%/]+ +)?(?:[(\[]\S+|\S+(?: [(\[][^)\]]*[)\]])?)')


def split_unit(name: str) -> tuple[str, str]:
    """Return "T1 (°C)" or "T1 [°C]" as name and unit. "x[0]" is a name."""
    found = re.fullmatch(r"(.*?\S) ?[(\[](?!\d+[)\]]) *([^()\[\]]*?) *[)\]]", name)
    return (found[1], found[2]) if found else (name, "")


def _match(cell: str) -> Any:
    return _CELL.fullmatch(cell.strip())


def kind(cell: str) -> Any:
    """Return "missing", "stamp", "number", "unit" (a number with one), "switch" or "text"."""
    return _match(cell).lastgroup


def present(cells: Iterable[str]) -> list[str]:
    """Return the first cells that are not missing."""
    return list(islice(filterfalse(MISSING.fullmatch, cells), SAMPLE_ROWS))


def _first_mark(cells: list[str]) -> str:
    """Return the first point or comma that cannot separate thousands, or ""."""
    matches = chain.from_iterable(map(_MARK.finditer, filterfalse(str.isdigit, cells)))
    return next((found[2] for found in matches if found[2]), "")


# ---- Columns and tables


class Column:
    """A column of a table. Its cells are a list of text, or an array of floats or of times."""

    def __init__(self, table: Table, position: int, heading: str, cells: Any) -> None:
        self.table: Table = weakref.proxy(table)  # a cycle would keep a large log in memory
        self.position = position
        self.heading = heading
        self.cells = cells
        self.name, self.unit = split_unit(heading)
        self.title = f"column {position} ({heading})".removesuffix(" ()")
        self.is_text = isinstance(cells, list)

    @property
    def kind(self) -> Any:
        """The kind of most of the first cells."""
        if self.is_text:
            return mode([*map(kind, present(self.cells)), "missing"])
        return "stamp" if self.cells.dtype.kind in "Mm" else "number"

    @property
    def unit_in_cells(self) -> str:
        """The °C of cells such as "20.5 °C", or ""."""
        cells = present(self.cells) if self.kind == "unit" else [""]
        return mode(_match(cell)["unit"] for cell in cells) or ""

    def warn(self, text: str) -> None:
        self.table.notes.append(f"{self.title} {text}")

    def refuse(self, sample: Any, complaint: str) -> NoReturn:
        """Raise an error that names a cell's row, column and content."""
        place = f"{self.table.rows([sample])}, {self.title}"
        raise InvalidInputError(f"{place}: '{self.cells[sample]!s:.40}' {complaint}")

    def numbers(self) -> Array:
        """Return the cells as floats, with NaN for a missing value."""
        if self.kind == "stamp":
            raise InvalidInputError(f"{self.title} holds times, not the values of a signal")
        values = np.array(self._parse() if self.is_text else self.cells, float)
        for k in np.flatnonzero(np.isinf(values)):
            self.refuse(k, "is not finite")
        return values

    def _parse(self) -> list[Any]:
        cells = self.cells
        if (self.table.decimal or _first_mark(cells) or self._decimal_mark()) == ",":
            cells = [cell.translate(_SWAP_MARKS) for cell in cells]
        with suppress(ValueError):  # bare numbers, several times faster than the loop below
            return [float(cell or "nan") for cell in cells]
        unit = self.unit_in_cells
        is_switch = self.kind == "switch"
        pattern = re.compile(_SWITCH if is_switch else rf"({_POINT})\s?{re.escape(unit)}")
        values: list[Any] = []
        for k, cell in enumerate(cells):
            if found := pattern.fullmatch(cell):
                values.append(bool(found[1]) if is_switch else float(found[1].translate(_PLAIN)))
            elif MISSING.fullmatch(cell):
                values.append(np.nan)
            else:
                needed = "on or off" if is_switch else f"a number in {unit}".removesuffix(" in ")
                self.refuse(k, f"is not {needed}")
        return values

    def _decimal_mark(self) -> str:
        """Return the other columns' decimal mark, for one with only numbers such as 5 and 1,234."""
        marks = self.table.decimal_marks
        if marks == {","}:
            return ","
        separator = self.table.separator
        # 1,234 may have decimals beside 0.5 too, between semicolons or as a workbook's text.
        doubts = set() if marks == {"."} and separator not in ("", ";") else {","}
        # 1.000 may be a thousand between semicolons, or below 999 unless commas separate the cells.
        is_loose = separator not in ("", ",") and any(map(str.isdigit, self.cells))
        if marks != {"."} and (is_loose or separator == ";"):
            doubts.add(".")
        for k, cell in enumerate(self.cells if doubts else []):
            if doubts.intersection(cell):
                self.refuse(k, 'has decimals or thousands; set decimal="," or "."')
        return "."


class Table:
    """A log's columns, and the warnings that reading them has given."""

    decimal: str | None = None
    separator = ""  # of a text file
    row_numbers: Array | None = None  # a frame's unnamed index of integers

    def __init__(self, columns: Iterable[tuple[str, Any]]) -> None:
        self.columns = [Column(self, i, *own) for i, own in enumerate(columns)]
        self.positions = {str(column.position): column for column in self.columns}
        self.lines: list[int] = []  # the file's line for each sample
        self.notes: list[str] = []

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks that the first rows of the columns show."""
        texts = [own for own in self.columns if own.is_text and own.kind in ("number", "unit")]
        return {_first_mark(own.cells[:_HEAD_ROWS]) for own in texts} - {""}

    def load(self, chosen: list[Column]) -> None:
        """Read these columns to their end. Arrays are whole from the start."""

    def find(self, wanted: str | int) -> list[Column]:
        """Return the column with this name or position, or the columns of a matrix."""
        name = _label(wanted)
        for case, spelling in product(["", "(?i)"], _SPELLINGS if isinstance(wanted, str) else []):
            pattern = case + spelling.format(re.escape(name))
            found = [column for column in self.columns if re.fullmatch(pattern, column.heading)]
            if len({column.name.partition("[")[2] for column in found}) < len(found):
                raise InvalidInputError(f"{len(found)} columns are all {name!r}; give a position")
            if found:
                return found
        if name in self.positions:  # the command line gives positions as text
            return [self.positions[name]]
        listed = ", ".join(column.heading for column in self.columns[:30])
        advice = f"are {listed}" if listed.strip(", ") else "have no header"
        if any(column.is_text and name in column.cells for column in self.columns):
            advice += ". If the table is in long form, pass a DataFrame made by pandas.pivot"
        raise InvalidInputError(
            f"there is no column {wanted!r}; the {len(self.columns)} columns {advice}"
        )

    def rows(self, samples: Any) -> str:
        """Return "rows 5, 9" for samples, numbered as an editor shows them."""
        listed = ", ".join(str(self.lines[k] if k < len(self.lines) else k) for k in samples[:5])
        more = f" and {len(samples) - 5} more" if len(samples) > 5 else ""
        return f"row{'s' * (len(samples) > 1)} {listed}{more}"


class Sheet(Table):
    """Rows of text. Until `load`, the columns hold the first rows only."""

    def __init__(self, rows: Iterator[Row], wanted: list[str], separator: str = "") -> None:
        self.separator = separator
        head = list(islice(rows, _HEAD_ROWS))
        top = [cells for _, cells, _ in head]
        self.shape = shape = _Shape(top)
        self.headings, start = _header(top, shape, wanted, spaced=separator == " ")
        self.body = chain(head[start:], rows)
        names, units = [*map(_names, self.headings), [], []][:2]
        sample = zip_longest(names, *filterfalse(shape.is_text, top[start:]), fillvalue="")
        columns = islice(sample, max(shape.width, len(names)))
        super().__init__((name, [*map(str.strip, cells)]) for name, *cells in columns)
        for column, unit in zip(self.columns, units, strict=False):
            column.unit = column.unit or unit.strip("()[] ")

    def load(self, chosen: list[Column]) -> None:
        """Read these columns to their end, and keep no cell of the others."""
        width, size = len(self.columns), len(chosen)
        places = [column.position for column in chosen]
        pick = itemgetter(*places)
        kept: list[str] = []
        is_short = False
        for line, cells, ended in self._samples():
            if is_short:  # the row above may have lost any cell; the last needs only its first ones
                kept[-size:] = [""] * size
            is_short = len(cells) < self.shape.width and self.shape.matches(cells) < 1
            if not ended:
                last = len(cells) - 1
                above = kept[places.index(last) :: size] if last in places else []
                if (is_short and last <= max(places)) or _is_cut(cells[-1], present(above[::-1])):
                    self.notes.append(
                        f"row {line} has no line end and seems cut off; it is left out"
                    )
                    break
            if len(cells) != width:
                if any(cells[width:]):
                    raise InvalidInputError(f"row {line} has {len(cells)} cells, not {width}")
                cells = cells + [""] * width
            kept += pick(cells)
            self.lines.append(line)
            if len(self.lines) > MAX_ROWS:
                raise InvalidInputError(f"it has more rows than the limit of {MAX_ROWS:,}")
        for k, column in enumerate(chosen):
            column.cells = [*map(str.strip, kept[k::size])]

    def _samples(self) -> Iterator[Row]:
        """Yield the rows of values. Any other row is a repeated header, a comment, or the end."""
        end, is_doubtful = 0, False
        header = sorted("".join(chain(*self.headings[:1])))
        for (line, cells, ended), (_, below, _) in pairwise(chain(self.body, [(0, [""], True)])):
            if cells[0] == below[0]:
                self.shape.words.add(cells[0])
            if cells in self.headings:
                yield line, [""], True
            elif not self.shape.is_text(cells):
                if end:
                    raise InvalidInputError(f"row {end} is text or begins with it, amid the data")
                yield line, cells, ended
            # A comment that names the columns in another order must not be skipped.
            elif not _COMMENT.match(cells[0]) or sorted("".join(cells)) == header:
                end = end or line
                is_full = all(cells) and len(cells) >= self.shape.width
                has_values = bool(is_full or self.shape.matches(cells))
                is_doubtful |= has_values and not self.shape.is_label(cells[0])
        if is_doubtful:
            self.notes.append(f"row {end} begins with text, so the data end above it")


def _is_cut(cell: str, others: list[str]) -> bool:
    """Whether, whatever its digits are, a cell is the start of another and the whole of none."""
    own, *forms = (re.sub(r"\d", "0", text.strip(" +-\ufffd")) for text in [cell, *others])
    return own not in ("", *forms) and any(form.startswith(own) for form in forms)


class _Shape:
    """What a row of data looks like, judged by the last of the given rows that hold any value."""

    def __init__(self, rows: Rows) -> None:
        data = list(islice(filter(_values, reversed(rows)), SAMPLE_ROWS))
        usual = (mode(map(kind, cells)) for cells in zip_longest(*data, fillvalue=""))
        self.values = {(j, own) for j, own in enumerate(usual) if own not in _NO_VALUE}
        if not self.values:
            raise InvalidInputError("it holds no rows of numbers")
        # A mode such as OFF may turn to AUTO, and its row is then still data.
        self.first = min(self.values, key=lambda own: (own[1] == "switch", own))[0]
        self.last = max(self.values)[0]
        self.width = mode(map(len, data))
        # A word that begins two successive rows is a value, such as a mode, and not a label.
        self.words = {row[0] for row, below in pairwise(rows) if row[0] == below[0]}
        within_limit("the number of columns", self.width, MAX_COLUMNS)

    def matches(self, cells: list[str]) -> float:
        """Return the share of the usual values that a row has."""
        return len(self.values & _values(cells)) / len(self.values)

    def is_data(self, cells: list[str]) -> bool:
        return self.matches(cells) > 0.5 and not self.is_text(cells)

    def is_text(self, cells: list[str]) -> bool:
        """Whether a row is a comment or a total, or has text where its first value belongs."""
        if cells[0].lstrip("-")[:1].isdigit():
            return False
        return self.is_label(cells[0]) or kind(cells[: self.first + 1][-1]) == "text"

    def is_label(self, cell: str) -> bool:
        return bool(_COMMENT.match(cell) or (_TOTAL.match(cell) and cell not in self.words))


def _values(cells: list[str]) -> set[tuple[int, str]]:
    """Return the position and the kind of each value in a row."""
    kinds = () if _COMMENT.match(cells[0]) else map(kind, cells)
    return {(j, own) for j, own in enumerate(kinds) if own not in _NO_VALUE}


def _names(cells: list[str]) -> list[str]:
    return [*map(_label, [_COMMENT.sub("", cells[0]), *cells[1:]])]


def _header(rows: Rows, shape: _Shape, wanted: list[str], spaced: bool) -> tuple[Rows, int]:
    """Return the header and the row of units, where they exist, and the index of the first sample.

    Of the rows above the first three rows of data, the header has most of the wanted names. On a
    tie it is the last that names the columns and is not a row of units.
    """
    first = next(i for i in count() if all(map(shape.is_data, rows[i : i + 3])))
    keys = {name.casefold() for name in wanted if not name.isdigit()}
    offers = [(0, False, False, -1)]
    for cells in rows[:first]:
        names = [*filter(None, _names(cells))]
        hits = sum(split_unit(name)[0] in keys or name in keys for name in map(str.casefold, names))
        fits = len(cells) == shape.width if spaced else len(cells) > shape.last
        # One column, such as pandas's index, may lack a name.
        is_full = fits and len(names) >= max(2, len(shape.values) - 1)
        is_short = not (fits or spaced or _COMMENT.match(cells[0])) and names[1:]
        if hits or ((is_full or is_short) and not shape.matches(cells)):
            offers.append((hits, fits, not all(map(_UNIT.fullmatch, names)), rows.index(cells)))
    _, fits, _, at = max(offers)
    if at >= 0 and not fits:
        raise InvalidInputError(
            f"the header names {len(rows[at])} columns, but the data have {shape.width}. "
            "Give each one name. Or are commas both the separator and the decimal mark?"
        )
    # pandas heads unnamed columns with 0, 1, 2. Among whole numbers, that may be a sample.
    labels = [*filter(None, rows[0])]
    if labels == [*map(str, range(max(2, len(labels))))] and not "".join(chain(*rows)).isdigit():
        return rows[:1], 1
    # A damaged row below the header is data too, and must be reported.
    below = (i for i in range(at + 1, first) if shape.matches(rows[i]))
    # Without a header, a row that begins with a label is a setting.
    data = (i for i in below if at >= 0 or rows[i][0] in shape.words or not shape.is_text(rows[i]))
    start = next(data, first)
    return [cells for cells in rows[at:start][:2] if at >= 0 and len(cells) > shape.last], start


# ---- Formats


def decode(raw: bytes) -> str:
    """Return the text of a small file, with plain spaces and minus signs."""
    return raw.decode(_encoding(raw), "replace").translate(str.maketrans("\u00a0\u202f−", "  -"))


def _encoding(raw: bytes) -> str:
    """Return UTF-16 or 32 for many zero bytes, UTF-8 if it is valid, or else Windows-1252."""
    # Offered both, the library takes some valid UTF-8 for Windows-1252.
    is_wide = raw.strip(b"\0").count(0) > len(raw) / 20
    known = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"] if is_wide else ["utf_8"]
    whole = raw.rstrip(bytes(range(128, 256)))  # the bytes may end within a character
    # At the default threshold, a table's many signs and separators count as garbled text.
    best = from_bytes(whole, cp_isolation=known, threshold=5).best()
    if raw.startswith(codecs.BOM_UTF8):
        return "utf_8_sig"
    return best.encoding if best else "cp1252"


def from_file(path: Path, wanted: list[str], decimal: str | None) -> Table:
    """Open the table in a file. `wanted` are the names that its header should have."""
    if not path.is_file():
        raise InvalidInputError(f"there is no file {path}")
    within_limit("its size in bytes", path.stat().st_size, MAX_BYTES)
    with path.open("rb") as file:
        start = file.read(_HEAD_BYTES)
    is_zip = start.startswith(b"PK\x03\x04")
    if is_zip or (0 in start and (start.startswith(b"MATLAB ") or path.suffix == ".mat")):
        try:
            with warnings.catch_warnings(action="ignore"):
                return _archive(path, wanted, decimal) if is_zip else _matlab(path)
        except InvalidInputError:
            raise
        except Exception as error:  # these readers raise many kinds of error at a damaged file
            formats = "xlsx, .mat up to -v7, or .npz without pickled objects"
            raise InvalidInputError(f"it is damaged, or not {formats} ({error!r:.100})") from None
    text = decode(start).strip("\0")  # a logger that loses power leaves these
    if "\0" in text:
        raise InvalidInputError("it is not text, xlsx, .mat or .npz; load it as a pandas DataFrame")
    separator = _separator(text.splitlines()[:_HEAD_ROWS])
    return Sheet(_text_rows(path, _encoding(start), separator), wanted, separator)


def _separator(lines: list[str]) -> str:
    """Return the first of tab, semicolon, bar, comma and space that splits lines into values."""
    lines = [line.strip(" ").replace('"', "") for line in lines if line.strip()][-SAMPLE_ROWS:]
    decimal_commas = re.search(r"(?m),[-+\deE]+ +[-+]?\d+(,| |$)", "\n".join(lines))
    split = {
        separator: sum(len(_values(line.split(separator, 100))) > 1 for line in lines)
        for separator in ("\t;| ," if decimal_commas else "\t;|, ")
    }
    return next((own for own in split if split[own] > max(split.values()) / 2), ",")


def _text_rows(path: Path, encoding: str, separator: str) -> Iterator[Row]:
    """Yield the rows of a text file that are not empty, one at a time."""
    with path.open(encoding=encoding, errors="replace") as file:
        lines = (_TRAILING_COMMENT.sub("", (raw := own).strip("\0\x1a\ufeff")) for own in file)
        if separator == " ":
            lines, separator = ("\t".join(_WORD.findall(line)) for line in lines), "\t"
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        first = 1
        for cells in reader:
            # A stray quotation mark would turn the rows below it into one cell.
            if reader.line_num > first and max(c.count(separator) for c in cells) >= len(cells) - 1:
                raise InvalidInputError(f"row {first} has a stray quotation mark; remove it")
            if any(cells):
                yield first, cells, raw[-1] == "\n"
            first = reader.line_num + 1


def _archive(path: Path, wanted: list[str], decimal: str | None) -> Table:
    """Read .npz, or the one sheet of a workbook that has the wanted names. Both are zip files."""
    import pandas as pd

    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    within_limit("its unpacked size in bytes", sum(own.file_size for own in members), MAX_BYTES)
    if all(member.filename.endswith(".npy") for member in members):
        with np.load(path, allow_pickle=False) as arrays:
            return _variables(arrays)
    book = pd.read_excel(path, None, header=None, dtype=object, engine="openpyxl", na_filter=False)
    tables, complaints = {}, []
    for name, sheet in book.items():
        texts = ([_cell_text(cell, decimal) for cell in row] for row in sheet.to_numpy())
        try:
            table = Sheet(((n, row, True) for n, row in enumerate(texts, 1) if any(row)), wanted)
            for column in wanted:
                table.find(column)
            tables[name] = table
        except InvalidInputError as error:
            complaints.append(f"sheet {name!r}: {error}")
    if len(tables) != 1:
        several = f"the sheets {list(tables)} all hold such a table; save one alone"
        raise InvalidInputError(several if tables else "; ".join(complaints))
    return tables.popitem()[1]


def _cell_text(cell: object, decimal: str | None) -> str:
    # A spreadsheet shows an elapsed 25:00:00 as a time in 1900.
    if isinstance(cell, datetime.datetime) and cell.year == 1900:
        cell -= datetime.datetime(1899, 12, 31)
    return str(cell).replace(".", decimal or ".") if isinstance(cell, float) else str(cell).strip()


def _matlab(path: Path) -> Table:
    from scipy.io import loadmat, whosmat

    entries = sum(math.prod(shape) for _, shape, _ in whosmat(path))
    within_limit("its unpacked size in bytes", 8 * entries, MAX_BYTES)
    return _variables(loadmat(path, simplify_cells=True))


def _variables(variables: Mapping[str, Any]) -> Table:
    # Positions count the columns of numbers, so dates go last.
    return Table(sorted(_vectors(variables, ""), key=lambda own: own[1].dtype != float))


def _vectors(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield each vector and each column of a matrix, in structs too. Time is the longer axis."""
    if isinstance(value, Mapping) or getattr(value, "dtype", FLOAT).names:
        for key in value if isinstance(value, Mapping) else value.dtype.names:
            if not key.startswith("__"):
                yield from _vectors(value[key], f"{name}.{key}".lstrip("."))
    elif isinstance(value, np.ndarray) and value.size and value.dtype.kind in "biufMm":
        array = np.squeeze(value if value.dtype.kind in "Mm" else value.astype(float))
        if array.ndim == 1:
            yield name, array
        elif array.ndim == 2:
            for j, column in enumerate(array.T if len(array) >= len(array.T) else array):
                yield f"{name}[{j}]", column


def from_frame(frame: Any, decimal: str | None) -> Table:
    """Return a DataFrame's columns and then its index, so that positions are pandas's own."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        found = type(frame).__name__
        raise InvalidInputError(f"path must name a file, or be a pandas DataFrame; got {found}")
    columns = [(_label(label), _cells(own, decimal)) for label, own in frame.items()]
    is_numbered = frame.index.name is None and frame.index.dtype.kind in "iu"
    for level, label in enumerate([] if is_numbered else frame.index.names):
        # After set_index(..., drop=False), the name means the column.
        name = "the index" if label is None or label in frame else _label(label)
        columns.append((name, _cells(frame.index.get_level_values(level), decimal)))
    table = Table(columns)
    table.row_numbers = _cells(frame.index, decimal) if is_numbered else None
    # Among integer labels, an integer is a label, as in pandas.
    labels = frame if any(isinstance(label, Integral) for label in frame) else range(frame.shape[1])
    table.positions = dict(zip(map(str, labels), table.columns, strict=False))
    return table


def _label(label: object) -> str:
    """Return a label as text. One with several levels reads like a struct's field."""
    parts = label if isinstance(label, tuple) else [label]
    return ".".join(" ".join(str(part).split()) for part in parts if part not in (None, ""))


def _cells(column: Any, decimal: str | None) -> Any:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    return (
        column.array
        if column.dtype.kind in "Mm"
        else [_cell_text(cell, decimal) for cell in column]
    )
