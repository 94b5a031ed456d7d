"""Claims and figures of a chapter: shown to its reader, and saved when `reproduce` runs it."""

from __future__ import annotations

import json
import re
from base64 import b64encode
from collections.abc import Mapping
from io import BytesIO
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, flat
from ..errors import InvalidInputError
from .tables import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOG_FILE = "report.jsonl"
_folder: Path | None = None


def record_to(folder: str) -> None:
    """Save figures and claims in `folder` from now on, and carry on past a claim that fails."""
    global _folder
    _folder = Path(folder).resolve()


def claim(
    text: str,
    value: Any,
    *,
    below: float | None = None,
    above: float | None = None,
    near: ArrayLike | None = None,
    within: float = 1e-6,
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
        held, detail = _judge(value, below, above, near, within)
        entry |= {"verdict": "holds" if held else "fails", "detail": detail}
        if np.size(value) == 1:
            entry["value"] = np.asarray(value).item()
    _log(entry)
    if _folder is None and entry["verdict"] == "fails":
        raise AssertionError(verdict_line(entry))
    print(verdict_line(entry))


def measure(name: str, value: ArrayLike) -> None:
    """Name a number, or a series over the time steps, by which a sweep compares its runs."""
    _log({"measure": name, "value": flat("value", value, infinite=True).tolist()})


def _log(entry: Mapping[str, Any]) -> None:
    if _folder is not None:
        with (_folder / LOG_FILE).open("a", encoding="utf-8") as file:
            print(json.dumps(entry), file=file)


def verdict_line(entry: Mapping[str, Any]) -> str:
    verdict = "FAILS" if entry["verdict"] == "fails" else entry["verdict"]
    return f"{verdict}: {entry['claim']}" + (f" ({entry['detail']})" if entry["detail"] else "")


def _judge(
    value: Any, below: float | None, above: float | None, near: ArrayLike | None, within: float
) -> tuple[bool, str]:
    found = np.asarray(value)
    if found.size == 0:
        return False, "there was nothing to check"
    if near is not None:
        held = bool((np.abs(found - np.asarray(near)) <= within).all())
        digits = max(0, min(6, int(np.ceil(-np.log10(within))))) if within else 6
        # What passed is printed no finer than it was checked, so reruns print the same.
        return held, _listed(found, digits) if held else f"{found}, not within {within:g} of {near}"
    if below is None and above is None:
        if found.dtype != bool:
            raise InvalidInputError(
                "value must be True or False, or come with below, above or near"
            )
        return bool(found.all()), ""
    tests = [(found < below, found.max(), "below", below)] if below is not None else []
    tests += [(found > above, found.min(), "above", above)] if above is not None else []
    for passed, worst, side, limit in tests:
        if not passed.all():
            return False, f"{worst:.3g}, not {side} {limit:g}"
    return True, " and ".join(
        f"{side} {limit:g}"
        if side == "below" and limit < 1e-3
        else f"{worst:.3g}, {side} {limit:g}"
        for _, worst, side, limit in tests
    )


def show(name: str, figure: Figure, numbers: Mapping[str, ArrayLike]) -> None:
    """Display a figure in a notebook. `reproduce` saves it, and its numbers, under `name`.

    Parameters
    ----------
    name : str
        Letters, digits and hyphens.
    figure : matplotlib.figure.Figure
    numbers : mapping of str to array_like
        What is drawn, by column; a matrix gives several. A rounded summary of them is the
        figure's text form, which is how nbval notices a change in a picture.
    """
    from IPython.display import display

    display(bundle(name, figure, numbers), raw=True)


def bundle(name: str, figure: Figure, numbers: Mapping[str, ArrayLike]) -> dict[str, Any]:
    """Return the figure's forms by MIME type, save its files if asked to, and close it."""
    from matplotlib.pyplot import close

    if not re.fullmatch(r"[A-Za-z0-9][\w-]*", name):
        raise InvalidInputError(f"name must be made of letters, digits and hyphens; got {name!r}")
    arrays = {key: np.atleast_1d(np.asarray(values, float)) for key, values in numbers.items()}
    png = BytesIO()
    figure.savefig(png, format="png", dpi=120)
    if _folder is not None:
        figure.savefig(_folder / f"{name}.png", dpi=200)
        figure.savefig(_folder / f"{name}.pdf", metadata={"CreationDate": None})
        _write_columns(_folder / f"{name}.csv", arrays)
    close(figure)
    lines = [f"<Figure {name}: least, mean and largest value of each series>"]
    for key, values in arrays.items():
        finite = values[np.isfinite(values)]
        summary = [finite.min(), finite.mean(), finite.max()] if finite.size else []
        lines.append(f"{key}: {_listed(np.array(summary), 4)}")
    return {"image/png": b64encode(png.getvalue()).decode(), "text/plain": "\n".join(lines)}


def _listed(values: Array, digits: int) -> str:
    # The nudge keeps round numbers, give or take solver noise, away from a rounding boundary.
    rounded = np.round(np.ravel(values) + 0.0317 * 10.0**-digits, digits) + 0.0
    return ", ".join(f"{value:.{digits if abs(value) < 1e3 else 0}f}" for value in rounded)


def _write_columns(path: Path, arrays: Mapping[str, Array]) -> None:
    columns: dict[str, list[float]] = {}
    for key, values in arrays.items():
        for i, column in enumerate(values.reshape(len(values), -1).T):
            columns[key if values.ndim == 1 else f"{key}[{i}]"] = column.tolist()
    path.write_bytes(
        table([dict(zip(columns, row, strict=True)) for row in zip_longest(*columns.values())])
    )
