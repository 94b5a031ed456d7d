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

from .._checks import Array
from ..errors import InvalidInputError
from . import to_plotly
from .figures import bundle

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

    if start.keys() != values.keys() or any(start[k] not in list(values[k]) for k in values):
        raise InvalidInputError("start must give each slider one of its values")
    first = draw(**start)
    frames = _frames(first, draw, values, start)
    chart = to_plotly.chart(first, frames, values, start)
    forms = bundle(name, first, _numbers(frames))
    forms["text/html"] = _html(chart, forms["image/png"], alt)
    forms["application/vnd.plotly.v1+json"] = chart
    display(forms, raw=True)


def _frames(
    first: Figure,
    draw: Callable[..., Figure],
    values: Mapping[str, Sequence[Any]],
    start: Mapping[str, Any],
) -> dict[Any, dict[str, Any]]:
    """Return the frame for each (slider, position). That of the start has the key None."""
    from matplotlib.pyplot import close

    frames: dict[Any, dict[str, Any]] = {None: to_plotly.frame(first)}
    for key, positions in values.items():
        for position in positions:
            if position != start[key]:
                figure = draw(**{**start, key: position})
                frames[key, position] = to_plotly.frame(figure)
                close(figure)
    return frames


def _numbers(frames: Mapping[Any, dict[str, Any]]) -> dict[str, Array]:
    """Return all that the first frame draws, and one number for each frame."""
    numbers = {}
    for i, trace in enumerate(frames[None]["traces"]):
        name = trace.get("name") or "unnamed"
        axes = ["z"] if "z" in trace else ["x", "y"]  # an image has its values in z
        for axis in axes:
            numbers[f"series {i} ({name}), {axis}"] = np.array(trace[axis], float)
    numbers["mean of each frame"] = np.array([_mean(frame) for frame in frames.values()])
    return numbers


def _mean(frame: dict[str, Any]) -> float:
    drawn = [np.ravel(trace.get("z", trace.get("y"))) for trace in frame["traces"]]
    return float(np.nanmean(np.hstack(drawn).astype(float)))


def _html(chart: dict[str, Any], png: str, alt: str) -> str:
    """Return the still picture, with the chart that the site's script puts in its place."""
    data = json.dumps(chart, separators=(",", ":"), allow_nan=False)
    data = data.replace("<", "\\u003c")  # so that no label can close the script element
    return (
        f'<div class="{MARKER}"><script type="application/json">{data}</script>'
        f'<img alt="{escape(alt)}" src="data:image/png;base64,{png}"></div>'
    )
