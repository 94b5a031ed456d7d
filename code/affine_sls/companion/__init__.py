"""What chapters call: claims that are checked, measures that a sweep compares, tables, figures."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, flat
from ..errors import InvalidInputError
from . import recording
from .figures import show
from .sliders import slider

__all__ = ["claim", "measure", "show", "show_table", "slider"]

CHECK = "# Check: "  # a cell that begins so holds claims, and is folded
NEAR = 1e-6  # looser than the solvers' accuracy, tighter than any number in the prose
_PRINTED_NOISE = 1e-3  # a value under a smaller limit is noise, which differs from run to run
_MARKUP = re.compile(r"([!-/:-@\[-`{-~])")  # all of ASCII's punctuation


def claim(
    text: str,
    value: Any,
    *,
    below: float | None = None,
    above: float | None = None,
    near: ArrayLike | None = None,
    within: float = NEAR,
    only_if: bool = True,
) -> None:
    """Check a statement, print the verdict, and raise AssertionError if it is false.

    Parameters
    ----------
    text : str
        The statement.
    value : bool, float or array_like
        A truth value, or numbers that must all be `below`, `above` or `near` something.
    within : float
        How close counts as `near`.
    only_if : bool
        Pass False where the statement is about other parameters than the present ones.

    Examples
    --------
    >>> claim("the two sums agree", abs(0.1 + 0.2 - 0.3), below=1e-9)
    holds: the two sums agree (below 1e-09)
    >>> claim("pi is about 3.14", np.pi, near=3.14, within=0.005)
    holds: pi is about 3.14 (3.142)
    """
    entry = {"claim": text, "verdict": "skipped", "detail": "it is about other parameters"}
    if only_if:
        found = np.asarray(value)
        held, detail = _check(found, below, above, near, within)
        entry |= {"verdict": "holds" if held else "fails", "detail": detail}
        if found.size == 1:
            entry["value"] = found.item()
    recording.log(entry)
    if recording.folder is None and entry["verdict"] == "fails":
        raise AssertionError(verdict_line(entry))
    if only_if:
        print(verdict_line(entry))
    elif recording.is_first_skip_of_cell():  # a line for each would hide the results
        print("skipped: the claims of this cell that are about other parameters")


def measure(name: str, value: ArrayLike, *, held: bool = False) -> None:
    """Name a number, or a series over the time steps, by which a sweep compares its runs.

    A series that is `held` from one step to the next, as an input is, is drawn as steps.
    """
    numbers = flat("value", value, infinite=True)
    recording.log({"measure": name, "value": numbers.tolist(), "held": held})


def verdict_line(entry: Mapping[str, Any]) -> str:
    """Return the line that reports a logged claim."""
    verdict = "FAILS" if entry["verdict"] == "fails" else entry["verdict"]
    detail = f" ({entry['detail']})" if entry["detail"] else ""
    return f"{verdict}: {entry['claim']}{detail}"


def _check(found: Array, below: Any, above: Any, near: Any, within: float) -> tuple[bool, str]:
    """Return whether the claim holds, and the detail to print with the verdict."""
    if found.size == 0:
        return False, "there was nothing to check"
    if near is not None:
        if not (abs(found - np.asarray(near)) <= within).all():
            return False, f"{found}, not within {within:g} of {near!s}"
        # What passed is printed no finer than it was checked, so reruns print the same.
        return True, recording.rounded(found, math.ceil(-np.log10(np.clip(within, NEAR, 1))))
    details = []
    if below is not None:
        if not found.max() < below:
            return False, f"{found.max():.3g}, not below {below:g}"
        largest = "" if below < _PRINTED_NOISE else f"{found.max():.3g}, "
        details.append(f"{largest}below {below:g}")
    if above is not None:
        if not found.min() > above:
            return False, f"{found.min():.3g}, not above {above:g}"
        details.append(f"{found.min():.3g}, above {above:g}")
    if not details and found.dtype != bool:
        raise InvalidInputError("value must be True or False, or come with below, above or near")
    return bool(details or found.all()), " and ".join(details)


def show_table(name: str, rows: Sequence[Mapping[str, Any]], digits: int = 3) -> None:
    """Display a small table in a notebook. `reproduce` saves it, unrounded, as `name`.csv.

    Parameters
    ----------
    name : str
        Letters, digits and hyphens.
    rows : sequence of mappings
        The keys head the columns, and the values are numbers or text. Text is shown as it is,
        so write θ and x₀, not TeX.
    digits : int
        The decimals that are shown of each number that is not an integer.
    """
    recording.check_name(name)
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise InvalidInputError("rows must hold one or more mappings from heading to value")
    recording.save(f"{name}.csv", recording.table(rows))
    headings = list(dict.fromkeys(chain(*rows)))
    display_table(headings, [[row.get(key, "") for key in headings] for row in rows], digits)


def display_table(headings: Sequence[str], rows: Sequence[Sequence[Any]], digits: int = 3) -> None:
    """Display a Markdown table, with numbers to the right. Text in its cells stays text."""
    texts = [[_cell(value, digits) for value in row] for row in [headings, *rows]]
    lines = [" | ".join(map(escaped, row)) for row in texts]
    sides = ["--:" if any(map(_is_number, column)) else ":--" for column in zip(*rows, strict=True)]
    lines.insert(1, " | ".join(sides))
    display_markdown("\n".join(f"| {line} |" for line in lines), "\n".join(map(" | ".join, texts)))


def display_markdown(markdown: str, plain: str) -> None:
    """Display Markdown, with the plain text that nbval compares."""
    from IPython.display import display

    display({"text/markdown": markdown, "text/plain": plain}, raw=True)


def escaped(text: str) -> str:
    """Return Markdown that shows `text` as it is, on one line."""
    # Jupyter looks for formulas after it has read the Markdown, but not across elements.
    return _MARKUP.sub(r"\\\1", one_line(text)).replace(r"\$", r"<span>\$</span>")


def one_line(text: str) -> str:
    """Return text without line breaks, or characters that a terminal would obey."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _is_number(cell: Any) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool)


def _cell(cell: Any, digits: int) -> str:
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if _is_number(cell) and not isinstance(cell, Integral):
        return recording.rounded(float(cell), digits).replace("-", "−")
    return one_line(str(cell))
