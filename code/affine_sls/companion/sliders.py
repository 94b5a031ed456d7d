"""Figures with sliders. Every frame is computed in advance, so moving one needs no kernel.

A chapter draws each frame with matplotlib, and what was drawn is copied into Plotly.
The same code thus gives the live figure and its twin for print.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InvalidInputError
from . import to_plotly
from .report import bundle

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARKER = "sls-slider"  # the class by which the site's script finds one


def slider(
    name: str,
    draw: Callable[..., Figure],
    values: Mapping[str, Sequence[Any]],
    start: Mapping[str, Any],
    alt: str,
) -> None:
    """Display a figure with a slider for each of `values`. Moving one resets the others.

    Parameters
    ----------
    name : str
        As for `show`, which is what print and `reproduce` get of the frame at `start`.
    draw : callable
        Takes a keyword for each slider and returns a matplotlib figure, always with the same
        grid of axes. Lines, stairs, images, polygons and `fill_between` are carried over.
        Write labels in plain Unicode, not TeX.
    values : mapping of str to sequence
        The positions of each slider. In its label, underscores become spaces.
    start : mapping of str to value
        The position at which each begins.
    alt : str
        A description for readers who cannot see it.
    """
    from IPython.display import display
    from matplotlib.pyplot import close

    if start.keys() != values.keys() or any(start[k] not in list(values[k]) for k in values):
        raise InvalidInputError("start must give each slider one of its values")
    first = draw(**start)
    frames: dict[Any, dict[str, Any]] = {None: to_plotly.frame(first)}
    for key in values:
        for value in (value for value in values[key] if value != start[key]):
            figure = draw(**{**start, key: value})
            frames[key, value] = to_plotly.frame(figure)
            close(figure)
    chart = to_plotly.chart(first, frames, values, start)
    numbers = {
        f"series {i} ({trace.get('name') or 'unnamed'}), {axis}": np.array(trace[axis], float)
        for i, trace in enumerate(frames[None]["traces"])
        for axis in ("z" if "z" in trace else "xy")
    }
    drawn = ([np.ravel(t.get("z", t.get("y"))) for t in f["traces"]] for f in frames.values())
    numbers["mean of each frame"] = np.array(
        [np.nanmean(np.hstack(v).astype(float)) for v in drawn]
    )
    forms = bundle(name, first, numbers)
    data = json.dumps(chart, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    html = (
        f'<div class="{MARKER}"><script type="application/json">{data}</script>'
        f'<img alt="{escape(alt)}" src="data:image/png;base64,{forms["image/png"]}"></div>'
    )
    display(forms | {"text/html": html, "application/vnd.plotly.v1+json": chart}, raw=True)
