"""Where a chapter's results go while `affine-sls reproduce` runs it, and how they are written."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from io import StringIO
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InvalidInputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOG_FILE = "report.jsonl"
FORMATS = ("png", "pdf", "svg")
# As a share of the last digit. It keeps round numbers, give or take solver noise, away from a
# rounding boundary.
_NUDGE = 0.0317


@dataclass(frozen=True)
class FigureSettings:
    """The size and the formats of saved figures. By default they are saved as they were drawn.

    To turn text of 11 points into 8, a figure is drawn 11/8 times too wide and then reduced as a
    whole. All text, lines, markers and gaps thus keep their proportions.
    """

    width: float | None = None  # in inches
    font_size: float | None = None  # in points
    formats: tuple[str, ...] = ("png", "pdf")

    def zoom(self) -> float:
        """Return the font size in the files, over the one that matplotlib draws with."""
        from matplotlib import rcParams

        drawn: float = rcParams["font.size"]
        # 8 points in one column of a journal, and 10 across its page. Above 2.5 points for each
        # inch of width, the labels of panels side by side would overlap.
        usual = min(max(2 * self.width, 8), 10, 2.5 * self.width) if self.width else drawn
        return (self.font_size or usual) / drawn

    def resize(self, figure: Figure) -> None:
        """Give a new figure its size. One without a layout engine is a diagram, and keeps it."""
        if figure.get_layout_engine() is not None:
            width, height = figure.get_size_inches()
            new_width = (self.width or width) / self.zoom()
            # Text takes as much height in a narrower figure, so only a wider one changes it.
            figure.set_size_inches(new_width, height * max(1, new_width / width))


AS_DRAWN = FigureSettings()
folder: Path | None = None  # without one, no results are kept
figure_settings = AS_DRAWN
_skipped_in: int | None = None  # the execution count of the last cell that skipped a claim


def record_to(path: str, **settings: Any) -> None:
    """Save figures and claims in `path` from now on, and carry on past a claim that fails."""
    from matplotlib import rcParams

    global folder, figure_settings, _skipped_in
    folder, figure_settings, _skipped_in = Path(path).resolve(), FigureSettings(**settings), None
    rcParams["figure.hooks"] = [f"{__name__}:figure_settings.resize"]  # pyplot calls it


def is_first_skip_of_cell() -> bool:
    """Note that the running cell skips a claim. A script counts as one cell."""
    from IPython import get_ipython

    global _skipped_in
    before, _skipped_in = _skipped_in, getattr(get_ipython(), "execution_count", 0)
    return before != _skipped_in


def save(file: str, content: bytes) -> None:
    """Write a file among the results, if they are kept."""
    if folder is not None:
        (folder / file).write_bytes(content)


def log(entry: Mapping[str, Any]) -> None:
    """Add a claim, a measure, a note or an outcome to the log, as one line of JSON."""
    if folder is not None:
        with (folder / LOG_FILE).open("a", encoding="utf-8") as file:
            print(json.dumps(entry), file=file)


def check_name(name: str) -> None:
    """Refuse a name for a figure or a table that would not do for its files."""
    if not re.fullmatch(r"[A-Za-z0-9][\w-]*", name):
        raise InvalidInputError(f"name must be made of letters, digits and hyphens; got {name!r}")


def table(rows: Sequence[Mapping[str, object]]) -> bytes:
    """Return the rows as UTF-8 CSV that is safe to open in a spreadsheet, a column a key."""
    columns = dict.fromkeys(chain(*rows))
    text = StringIO()
    for cells in [columns, *(map(row.get, columns) for row in rows)]:
        csv.writer(text).writerow(map(_as_text, cells))
    return text.getvalue().encode()


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from reading text as a formula."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{cell}"
    return cell


def rounded(values: ArrayLike, digits: int) -> str:
    """Return the values with `digits` decimals, the same on every run, as nbval needs."""
    nudged = np.ravel(values) + _NUDGE * 10.0**-digits
    numbers = np.round(nudged, digits) + 0.0  # adding zero turns -0.0 into 0.0
    return ", ".join(f"{value:.{digits if abs(value) < 1000 else 0}f}" for value in numbers)
