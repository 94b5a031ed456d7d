"""Open a log as a table: find the header row, look up columns by name, and read their numbers.

Nothing in a file is unpickled or run. pandas is imported only where it is needed.
"""

from __future__ import annotations

import codecs
import csv
import datetime
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice, product
from numbers import Integral
from operator import itemgetter
from pathlib import Path
from statistics import mode
from typing import Any, TextIO

import numpy as np
from charset_normalizer import from_bytes

from .._checks import Array, within_limit
from ..errors import InvalidInputError

Row = tuple[int, list[str], bool]  # the line's number, its cells, and whether it has a line end

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 1_000_000_000, 10_000_000, 10_000
_HEAD_BYTES, _HEAD_ROWS = 300_000, 1000  # the header and the first rows of data lie within these
SAMPLE_ROWS = 50  # so many rows show what a column holds

_MISSING = re.compile(r"|--?|\?|#?n/a|#nv|<?na>?|-?nan|nat|none|null", re.IGNORECASE)
_SWITCH = {"on": 1, "off": 0, "true": 1, "false": 0, "yes": 1, "no": 0, "open": 1, "closed": 0}
# A spreadsheet's #N/A or #DIV/0! is a cell, and a lone % is a unit.
_COMMENT = re.compile(r"(?!#(N/A|NV|[A-Z/0]+[!?])(\W|$)|%$)(#+|%+|//)\s*")
_TRAILING_COMMENT = re.compile(r' (?<=\d ) *(#|//|%(?! +[;|,\t])) [^"\n]*$')
_TOTAL = re.compile(r"(totals?|sum|mean|average):?", re.IGNORECASE)
_STATISTIC = re.compile(r"(min|max)(imum)?:?|(avg|median|std\w*|count):?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|%|°?[CKF]|deg\w*|m?s|secs?|min|k?W|V|c?m|rad|bar|\S+/\S+|-|")
# A number and its unit, by decimal mark. Thousands come in threes, so that 1,5 is never 15.
_QUANTITY = {
    mark: re.compile(
        rf"([-+−]?(?:(?:\d+|[1-9]\d?\d?(?:[{group}\s']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][-+−]?\d+)?)\s?(?![eExX]$|[xX][\dA-Fa-f])((?:[°%]|[^\W\d_])[\w°%/^·]{0,9})?"
    )
    for mark, group in [(".", ","), (",", ".")]
}
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|{_MONTH})[-/. ](\d\d){{1,2}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}"
)
PACKED = re.compile(r"^(20\d\d)-?([01]\d)-?([0-3]\d)[T_ -]?([0-2]\d)[-.]?([0-5]\d)[-.]?([0-5]\d)")
# This only recognises a date or a clock time. pandas reads it.
_STAMP = re.compile(
    r"(.{0,30}\d:\d\d:\d\d|(([A-Z][a-z]+,? +){0,2}\d.{0,24})?\d:\d\d)[-+:.,\d A-Z\]]*([ap]m)?"
    rf"|{DATE.pattern}|{PACKED.pattern}(\.\d+)?Z?"
)


# ---- Cells


def split_unit(name: str) -> tuple[str, str]:
    """Return "T1 (°C)" or "T1 [°C]" as name and unit. "x[0]" is a name."""
    found = re.fullmatch(r"(.*?\S) ?[(\[](?!\d+[)\]])([^()\[\]]*)[)\]]", name)
    return (found[1], found[2].strip()) if found else (name, "")


def kind(cell: str) -> str:
    """Classify a cell as "missing", "stamp", "number", "quantity", "switch" or "text"."""
    if _MISSING.fullmatch(cell):
        return "missing"
    if _STAMP.fullmatch(cell):
        return "stamp"
    if found := _quantity(cell):
        return "quantity" if found[2] else "number"
    return "switch" if cell.lower() in _SWITCH else "text"


def _quantity(cell: str) -> re.Match[str] | None:
    return _QUANTITY["."].fullmatch(cell) or _QUANTITY[","].fullmatch(cell)


def _present(cells: Iterable[str]) -> list[str]:
    """Return the first cells that are not missing."""
    return list(islice((cell for cell in cells if not _MISSING.fullmatch(cell)), SAMPLE_ROWS))


def _usual_kind(cells: Iterable[str]) -> str:
    return mode([*map(kind, _present(cells)), "missing"])


def _decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark of the first number that can be read in only one way, unlike 1,234."""
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark, pattern in _QUANTITY.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
    return None


# ---- Tables


@dataclass
class Table:
    """A log's columns: lists of text, or arrays of floats, datetime64 or timedelta64."""

    names: list[str]  # "" for a column without one
    columns: list[Any]
    decimal: str | None = None
    separator: str = ""  # of a text file
    units: list[str] = field(default_factory=list)  # from a row of units
    lines: list[int] = field(default_factory=list)  # the file's line for each sample
    restarts: list[int] = field(default_factory=list)  # the samples below a repeated header
    levels: int = 0  # so many of the last columns are a frame's index
    integer_labels: bool = False  # then an integer is a label, as in pandas, not a position
    row_numbers: Array | None = None  # a frame's unnamed index of integers

    def load(self, chosen: list[int], notes: list[str]) -> None:
        """Read these columns to their end. Arrays are whole from the start."""

    def find(self, column: str | int) -> list[int]:
        """Return the position of a column, or those of a matrix. An exact name is tried first."""
        name = " ".join(str(column).split())
        if name and (isinstance(column, str) or self.integer_labels):
            bare = [split_unit(own)[0] for own in self.names]
            fields = [own.rpartition(".")[2] for own in self.names]
            for flags, offered in product([0, re.IGNORECASE], [self.names, bare, fields]):
                pattern = re.compile(re.escape(name) + r"(\[\d+\])?", flags)
                found = [i for i, own in enumerate(offered) if pattern.fullmatch(own)]
                equal = [i for i in found if len(offered[i]) == len(name)]
                if len(equal) > 1:
                    raise InvalidInputError(f"columns {equal} are all {name!r}; give a position")
                if found:
                    return equal or found
        advice = "the columns are " + ", ".join(filter(None, self.names[:30]))
        # The command line gives positions as text.
        if re.fullmatch(r"-?\d{1,9}", name) and not self.integer_labels:
            if 0 <= int(name) < len(self.names) - self.levels:
                return [int(name)]
            advice = f"they run from 0 to {len(self.names) - self.levels - 1}"
        elif any(name in cells for cells in self.columns if isinstance(cells, list)):
            advice += ". If the table is in long form, pass a DataFrame made by pandas.pivot"
        elif not any(self.names):
            advice = "it has no header, so give positions"
        raise InvalidInputError(f"there is no column {column!r}; {advice}")

    def title(self, i: int) -> str:
        """Return how a message names a column."""
        place = f"column {i}" if i < len(self.names) - self.levels else "the index"
        return f"{place} ({self.names[i]})" if self.names[i] else place

    def rows(self, samples: Any) -> str:
        """Return "rows 5, 9" for samples, numbered as an editor shows them."""
        listed = ", ".join(str(self.lines[k] if self.lines else k) for k in samples[:5])
        more = f" and {len(samples) - 5} more" if len(samples) > 5 else ""
        return f"row {listed}" if len(samples) == 1 else f"rows {listed}{more}"

    def bad_cell(self, i: int, sample: int, complaint: str) -> InvalidInputError:
        """Return an error that names a cell's row, column and content."""
        cell = str(self.columns[i][sample])[:40]
        return InvalidInputError(f"{self.rows([sample])}, {self.title(i)}: {cell!r} {complaint}")

    def kind(self, i: int) -> str:
        """Return the kind of most of a column's first cells."""
        if isinstance(self.columns[i], list):
            return _usual_kind(self.columns[i])
        return "stamp" if self.columns[i].dtype.kind in "Mm" else "number"

    def unit(self, i: int) -> str:
        """Return the unit from the column's name, the row of units, or the cells."""
        in_row = "".join(self.units[i : i + 1]).strip("()[] ")
        return split_unit(self.names[i])[1] or in_row or self.unit_in_cells(i)

    def unit_in_cells(self, i: int) -> str:
        """Return the °C of a column of cells such as "20.5 °C", or ""."""
        cells = _present(self.columns[i]) if self.kind(i) == "quantity" else []
        return next((found[2] for found in map(_quantity, cells) if found and found[2]), "")

    def numbers(self, i: int, scales: Mapping[str, float] | None = None) -> Array:
        """Return a column as floats, with NaN for a missing value. `scales` converts units."""
        if self.kind(i) == "stamp":
            raise InvalidInputError(f"{self.title(i)} holds times, not the values of a signal")
        values: Array = self.columns[i]
        if isinstance(values, list):
            values = self._parse(i, scales or {self.unit_in_cells(i): 1})
        if np.isinf(values).any():
            raise self.bad_cell(i, int(np.isinf(values).argmax()), "is not finite")
        return values

    def _parse(self, i: int, scales: Mapping[str, float]) -> Array:
        cells, mark = self.columns[i], self._mark(i)
        group = "," if mark == "." else "."
        if mark == "." or "." not in "".join(cells):
            with suppress(ValueError):  # bare numbers, several times faster than the loop below
                return np.array([float(cell.replace(mark, ".") or "nan") for cell in cells])
        unit, is_switch = self.unit_in_cells(i), self.kind(i) == "switch"
        plain = str.maketrans(f"{mark}−dD", ".-ee", f"{group}' \u00a0\u2009\u202f")
        values = np.full(len(cells), np.nan)
        for k, cell in enumerate(cells):
            found = _QUANTITY[mark].fullmatch(cell)
            if is_switch and cell.lower() in _SWITCH:
                values[k] = _SWITCH[cell.lower()]
            elif found and (found[2] or "") in scales and not is_switch:
                values[k] = float(found[1].translate(plain)) * scales[found[2] or ""]
            elif not _MISSING.fullmatch(cell):
                needed = f"a number in {unit}" if unit else f"a number with decimal={mark!r}"
                raise self.bad_cell(i, k, f"is not {'on or off' if is_switch else needed}")
        return values

    def _mark(self, i: int) -> str:
        """Return a column's decimal mark, from its own cells or else from the other columns."""
        cells = self.columns[i]
        texts = [own[:_HEAD_ROWS] for own in self.columns if isinstance(own, list)]
        # 1.000 may be a thousand between semicolons, or below 999 unless commas separate the cells.
        is_loose = self.separator not in ("", ",")
        dots = self.separator == ";" or (is_loose and any(map(str.isdigit, cells)))
        commas = "," in "".join(cells)
        in_doubt = dots or commas or any("," in "".join(column) for column in texts)
        if mark := self.decimal or (_decimal_mark(cells) if in_doubt else "."):
            return mark
        # Between semicolons or as a workbook's text, 1,234 may have decimals beside 0.5 too.
        marks = set(filter(None, map(_decimal_mark, texts)))
        if marks == {","} or (marks == {"."} and not (commas and self.separator in ("", ";"))):
            return marks.pop()
        for k, cell in enumerate(cells):
            if ("," in cell or (dots and "." in cell)) and _quantity(cell):
                raise self.bad_cell(i, k, 'has decimals or thousands; set decimal="," or "."')
        return "."


class Sheet(Table):
    """Rows of text. Until `load`, the columns hold the first rows only."""

    def __init__(self, rows: Iterator[Row], wanted: Sequence[str], separator: str = "") -> None:
        head = [(n, [*map(str.strip, cells)], end) for n, cells, end in islice(rows, _HEAD_ROWS)]
        names, units, start, width = _header(head, wanted, spaced=separator == " ")
        sample = [cells for _, cells, _ in head[start:] if not _COMMENT.match(cells[0])]
        columns = [["".join(cells[j : j + 1]) for cells in sample] for j in range(width)]
        super().__init__(names + [""] * (width - len(names)), columns, None, separator, units)
        self._usual_width = mode([*map(len, sample[:-1]), 0])
        self._rows = chain(head[start:], rows)

    def load(self, chosen: list[int], notes: list[str]) -> None:
        """Read these columns to their end, and keep no cell of the others."""
        width, pick, spaced = len(self.names), itemgetter(*chosen), self.separator == " "
        header = _letters(self.names)
        kept: list[str] = []
        footer, short = 0, set()
        for line, cells, ended in self._rows:
            if not cells[0].lstrip("+-")[:1].isdigit():
                if header and _letters(cells) == header:
                    self.restarts.append(len(self.lines))
                    continue
                is_comment = _COMMENT.match(cells[0])
                if is_comment and header and sorted(_letters(cells)) == sorted(header):
                    raise InvalidInputError(f"row {line} names the columns in another order")
                is_units = self.units and [*map(str.strip, cells)] == self.units
                if is_units or is_comment:
                    continue
                if self._is_footer(cells):
                    footer = footer or line
                    continue
            if footer:
                raise InvalidInputError(f"row {footer} is text, in the middle of the data")
            is_cut = not ended and len(cells) <= width and self._is_cut_off(cells, chosen, kept)
            if is_cut and len(cells) - 1 <= max(chosen):
                notes.append(f"row {line} has no line end and seems cut off, so it is left out")
                break
            if len(cells) != width:
                # Between spaces, one cannot tell which cell is missing.
                if any(cells[width:]) or (spaced and len(cells) < width and not is_cut):
                    raise InvalidInputError(f"row {line} has {len(cells)} cells, not {width}")
                if len(cells) < self._usual_width:
                    short.add(len(self.lines))
                cells = cells + [""] * width
            kept.extend(pick(cells))
            self.lines.append(line)
            if len(self.lines) > MAX_ROWS:
                raise InvalidInputError(f"it has more rows than the limit of {MAX_ROWS:,}")
        # A lone short row may have lost any of its cells. The last row needs only its first ones.
        for row in short - {len(self.lines) - 1}:
            if short.isdisjoint([row - 1, row + 1]):
                kept[row * len(chosen) : (row + 1) * len(chosen)] = [""] * len(chosen)
        for k, i in enumerate(chosen):
            self.columns[i] = [*map(str.strip, kept[k :: len(chosen)])]

    def _is_footer(self, cells: list[str]) -> bool:
        """Whether a row is a line of words or of totals."""
        if _TOTAL.fullmatch(cells[0]):
            return cells[0] not in self.columns[0][:1]
        if _STATISTIC.fullmatch(cells[0]):  # in a column of words, "max" may be a mode
            return self.kind(0) != "text"
        has_values = "number" in map(kind, cells) if self.separator == " " else any(cells[1:])
        return not has_values and kind(cells[0]) == "text"

    def _is_cut_off(self, cells: list[str], chosen: list[int], kept: list[str]) -> bool:
        """Whether a row lacks cells, or its last cell is only the start of a format seen above."""
        last = len(cells) - 1
        above = kept[chosen.index(last) :: len(chosen)][-_HEAD_ROWS:] if last in chosen else []
        *seen, own = (re.sub(r"\d", "0", cell.strip(" +-\ufffd")) for cell in above + cells[-1:])
        is_start = cells[-1] and own not in seen and any(form.startswith(own) for form in seen)
        return len(cells) < self._usual_width or bool(is_start)


def _letters(cells: list[str]) -> str:
    """Return a row without separators, case and comment mark, to compare it with the header."""
    return "".join("".join(cells).lstrip("#%/").lower().split())


def _header(
    head: list[Row], wanted: Sequence[str], spaced: bool
) -> tuple[list[str], list[str], int, int]:
    """Return the names, the units, the index of the first row of data, and the table's width.

    The data begin with the first three rows whose cells are of their columns' usual kinds. Of the
    rows above, the header has most of the wanted names; on a tie it is the last that is not units.
    """
    rows = [cells for _, cells, _ in head]
    live = (cells for cells in reversed(rows) if not _COMMENT.match(cells[0]))
    valued = (cells for cells in live if {*map(kind, cells)} - {"text", "missing"})
    data = list(islice(valued, SAMPLE_ROWS))
    width = mode([*map(len, data), 0])
    within_limit("the number of columns", width, MAX_COLUMNS)
    kinds = [_usual_kind(cells[j] for cells in data if j < len(cells)) for j in range(width)]
    usual = {j: own for j, own in enumerate(kinds) if own not in ("text", "missing")}
    if not usual:
        raise InvalidInputError("it holds no rows of numbers")

    def values_in(cells: list[str]) -> int:
        found = [] if _COMMENT.match(cells[0]) else enumerate(map(kind, cells))
        return sum(j in usual and own in (usual[j], "number") for j, own in found)

    def is_data(cells: list[str]) -> bool:
        is_setting = 0 in usual and kind(cells[0]) == "text"  # such as "Gain,1,1"
        return values_in(cells) > len(usual) / 2 and not is_setting

    first = next((i for i in range(len(rows)) if all(map(is_data, rows[i : i + 3]))), len(rows))
    keys = {name.casefold() for name in wanted if not name.isdigit()}
    needed = [j for j in usual if kinds[j] in ("number", "stamp")] or list(usual)
    # With too few names, as in R's tables, one cannot tell which column lacks its name.
    uses = Counter(j for cells in data for j, cell in enumerate(cells[:width]) if cell)
    last = max(needed + [j for j in uses if uses[j] > len(data) / 2])
    headers = []
    for cells in rows[:first]:
        names = _names(cells, kinds, spaced)
        hits = len(keys & {form.casefold() for n in names for form in (n, split_unit(n)[0])})
        covers = len(names) == width if spaced else len(names) > last
        # One column, such as pandas's index, may lack a name.
        filled = covers and sum(not names[j] for j in needed) <= (len(needed) > 2)
        if (covers and hits) or (filled and not values_in(cells)):
            is_units = all(map(_UNIT.fullmatch, names))
            headers.append((hits, not is_units, rows.index(cells), names))
    *_, at, names = max(headers, default=(0, False, -1, []))

    # A damaged row below the header is data too, and must be reported.
    least = 0 if names else width - 1
    below = (i for i in range(at + 1, first) if values_in(rows[i]) and len(rows[i]) > least)
    start = next(below, first)
    above = rows[start - 1] if start and not (names or spaced) else []
    if 1 < len(above) < width and all(above) and not _COMMENT.match(above[0]):
        raise InvalidInputError(
            f"row {head[start - 1][0]} names {len(above)} columns, but the data have {width}. "
            "Name them all. Or are commas both the separator and the decimal mark?"
        )
    # pandas heads unnamed columns with 0, 1, 2.
    counts = [*filter(None, chain(*rows[start : start + 1]))]
    if not names and counts[1:] and counts == [*map(str, range(len(counts)))]:
        names, start = (rows[start], start + 1) if _decimal_mark(data[0]) else ([], start)
    units = _names(rows[at + 1], kinds, spaced) if 0 < at + 1 < start else []
    units = units if needed[-1] < len(units) <= max(width, len(names)) else []
    return names, units, start, max(width, len(names))


def _names(cells: list[str], kinds: list[str], spaced: bool) -> list[str]:
    """Return a row as a header: without a comment mark, and with each name above its column."""
    mark = _COMMENT.match(cells[0])
    names = [" ".join(cell.split()) for cell in [cells[0][mark.end() if mark else 0 :], *cells[1:]]]
    if spaced and len(names := [*filter(None, names)]) != len(kinds):
        names = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(names))  # "Time (s)" is one name
        if len(names) == len(kinds) - 1 and kinds.count("stamp") == 2:
            names.insert(kinds.index("stamp"), "")  # the space in a stamp made two columns of one
    return names


# ---- Formats


def decode(raw: bytes) -> str:
    """Return the text of a small file, with plain spaces and minus signs."""
    return raw.decode(_encoding(raw), "replace").translate(str.maketrans("\u00a0\u202f−", "  -"))


def _encoding(raw: bytes) -> str:
    """Return UTF-8 where the bytes say so or are valid as such, or else the likeliest encoding."""
    whole = raw.rstrip(bytes(range(128, 256)))  # the bytes may end within a character
    known = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
    # At the default threshold, a table's many signs and separators count as garbled text.
    matches = from_bytes(whole, cp_isolation=known, threshold=5)
    is_valid = b"\0" not in whole.strip(b"\0") and any(m.encoding == "utf_8" for m in matches)
    best = None if is_valid or raw.startswith(codecs.BOM_UTF8) else matches.best()
    return best.encoding if best else "utf_8_sig"


def from_file(path: Path, wanted: Sequence[str], decimal: str | None) -> Table:
    """Open the table in a file. `wanted` are the names that its header should have."""
    if not path.is_file():
        raise InvalidInputError(f"there is no file {path}")
    within_limit("its size in bytes", path.stat().st_size, MAX_BYTES)
    with path.open("rb") as file:
        start = file.read(_HEAD_BYTES)
    is_matlab = start.startswith(b"MATLAB ") or path.suffix.lower() == ".mat"
    if start.startswith(b"PK\x03\x04") or (is_matlab and b"\0" in start):
        try:
            with warnings.catch_warnings(action="ignore"):
                return _archive(path, wanted, decimal) if start[:2] == b"PK" else _matlab(path)
        except InvalidInputError:
            raise
        except Exception as error:  # these readers raise many kinds of error at a damaged file
            formats = "xlsx, .mat up to -v7, or .npz without pickled objects"
            raise InvalidInputError(f"it is damaged, or not {formats} ({error!r:.100})") from None
    encoding = _encoding(start)
    text = start.decode(encoding, "replace").strip("\0")  # a logger that loses power leaves these
    if "\0" in text:
        raise InvalidInputError("it is not text, xlsx, .mat or .npz; load it as a pandas DataFrame")
    separator = _separator(text.splitlines()[:_HEAD_ROWS])
    return Sheet(_text_rows(path, encoding, separator), wanted, separator)


def _separator(lines: list[str]) -> str:
    """Return the first of tab, semicolon, bar, comma and space that splits lines into values."""
    lines = [line.strip(" ") for line in lines if line.strip() and not _COMMENT.match(line)]
    lines = lines[-SAMPLE_ROWS:]
    decimal_commas = any(re.search(r",[-+\deE]+ +[-+]?\d+(,| |$)", line) for line in lines)
    split: Counter[str] = Counter()
    for separator, line in product("\t;| ," if decimal_commas else "\t;|, ", lines):
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        split[separator] += sum(kind(cell.strip()) != "text" for cell in cells[:100]) > 1
    return next((own for own in split if split[own] > max(split.values()) / 2), ",")


def _text_rows(path: Path, encoding: str, separator: str) -> Iterator[Row]:
    """Yield the rows of a text file that are not empty, one at a time."""
    ended, last = True, 0

    def lines(file: TextIO) -> Iterator[str]:
        nonlocal ended
        for line in file:
            ended = line[-1] == "\n"
            line = _TRAILING_COMMENT.sub("", line.strip("\0\x1a\ufeff"))
            yield line.replace("\t", " ").strip() if separator == " " else line

    with path.open(encoding=encoding, errors="replace") as file:
        reader = csv.reader(lines(file), delimiter=separator, skipinitialspace=True)
        for cells in reader:
            first, last = last + 1, reader.line_num
            # A stray quotation mark would turn the rows below it into one cell.
            if last > first and any(cell.count(separator) >= len(cells) - 1 for cell in cells):
                raise InvalidInputError(f"row {first} has a stray quotation mark; remove it")
            if any(cells):
                yield first, cells, ended


def _archive(path: Path, wanted: Sequence[str], decimal: str | None) -> Table:
    """Read .npz, or the one sheet of a workbook that has the wanted names. Both are zip files."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    within_limit("its unpacked size in bytes", sum(own.file_size for own in members), MAX_BYTES)
    if all(member.filename.endswith(".npy") for member in members):
        with np.load(path, allow_pickle=False) as arrays:
            return _variables(arrays)
    import pandas as pd

    book = pd.read_excel(path, None, header=None, dtype=object, engine="openpyxl", na_filter=False)
    tables, complaints = {}, []
    for name, sheet in book.items():
        rows = ([_cell_text(cell, decimal) for cell in row] for row in sheet.to_numpy())
        try:
            table = Sheet(
                ((n, cells, True) for n, cells in enumerate(rows, 1) if any(cells)), wanted
            )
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

    entries = sum(int(np.prod(shape, dtype=float)) for _, shape, _ in whosmat(path))
    within_limit("its unpacked size in bytes", 8 * entries, MAX_BYTES)
    return _variables(loadmat(path, simplify_cells=True))


def _variables(variables: Mapping[str, Any]) -> Table:
    found = dict(_vectors(variables, ""))
    if not found:
        raise InvalidInputError("it holds no real vector or matrix")
    # Positions count the columns of numbers, so dates go last.
    names = sorted(found, key=lambda name: found[name].dtype.kind in "Mm")
    return Table(names, [found[name] for name in names])


def _vectors(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield each vector and each column of a matrix, in structs too. Time is the longer axis."""
    for key, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {part: value[part] for part in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _vectors(value, f"{prefix}{key}.")
        elif isinstance(value, np.ndarray) and value.size and value.dtype.kind in "biufMm":
            array = np.squeeze(value if value.dtype.kind in "Mm" else value.astype(float))
            if array.ndim == 1 and not key.startswith("__"):
                yield prefix + key, array
            elif array.ndim == 2 and not key.startswith("__"):
                within_limit("the number of columns", min(array.shape), MAX_COLUMNS)
                for j, column in enumerate(array.T if len(array) >= len(array.T) else array):
                    yield f"{prefix}{key}[{j}]", column


def from_frame(frame: Any, decimal: str | None) -> Table:
    """Return a DataFrame's columns and then its index, so that positions are pandas's own."""
    if frame.empty:
        raise InvalidInputError("it is empty")
    table = Table([*map(_label, frame)], [_series(own, decimal) for _, own in frame.items()])
    table.integer_labels = any(isinstance(label, Integral) for label in frame)
    if frame.index.name is None and frame.index.dtype.kind in "iu":
        table.row_numbers = frame.index.to_numpy(float, na_value=np.nan)
        return table
    table.levels = frame.index.nlevels
    for level, name in enumerate(map(_label, frame.index.names)):
        table.columns.append(_series(frame.index.get_level_values(level).to_series(), decimal))
        # After set_index(..., drop=False), the name means the column.
        table.names.append("" if name in table.names else name)
    return table


def _label(label: object) -> str:
    """Return a label as text. One with several levels reads like a struct's field."""
    parts = label if isinstance(label, tuple) else [label]
    return ".".join(" ".join(str(part).split()) for part in parts if part not in (None, ""))


def _series(column: Any, decimal: str | None) -> Any:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "Mm":
        return column.to_numpy(f"{column.dtype.kind}8[ns]")  # in UTC, which has no summer time
    pairs = zip(column, column.isna(), strict=True)
    return ["" if missing else _cell_text(cell, decimal) for cell, missing in pairs]
