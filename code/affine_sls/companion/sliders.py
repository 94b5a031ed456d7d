"""Figures with sliders. Every frame is drawn in advance, so moving one needs no kernel."""

from __future__ import annotations

import json
import re
from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from html import escape
from itertools import product
from math import prod
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Array
from ..errors import InvalidInputError, warn
from . import recording
from .figures import bundle, display_interactive, show, small_png

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MOST_FRAMES = 400


def slider(
    name: str,
    draw: Callable[..., Figure],
    values: Mapping[str, Sequence[Any]],
    start: Mapping[str, Any],
    alt: str,
) -> None:
    """Display a figure with a slider for each of `values`.

    A frame is drawn for every combination of positions. Past 400 frames, the longest sliders
    lose every other position, with a warning. Where `draw` fails only because two sliders have
    moved at once, the frame shows the error.

    Parameters
    ----------
    name : str
        As for `show`. Print and `reproduce` get the frame at `start` alone.
    draw : callable
        Takes a keyword for each slider and returns a matplotlib figure. Fix the limits of its
        axes, so that only the curves move.
    values : mapping of str to sequence
        The positions of each slider. In its label, underscores become spaces.
    start : mapping of str to value
        The position at which each begins.
    alt : str
        A description for readers who cannot see it.
    """
    from matplotlib.pyplot import close

    if start.keys() != values.keys() or any(start[k] not in list(values[k]) for k in values):
        raise InvalidInputError("start must give each slider one of its values")
    still = draw(**start)
    if recording.folder is not None:  # the other frames would take longer than the whole chapter
        return show(name, still, _drawn_numbers(still))
    positions = _few_enough(values, start)
    frames, means = [], []
    for setting in product(*positions.values()):  # the last moves fastest, as the script expects
        figure = _frame(draw, dict(zip(positions, setting, strict=True)), start, like=still)
        frames.append(f"data:image/png;base64,{b64encode(small_png(figure)).decode()}")
        means.append(_mean_height(figure))
        close(figure)

    forms = bundle(name, still, _drawn_numbers(still) | {"mean of each frame": means})
    controls = "".join(_control(key, positions[key], start[key]) for key in positions)
    panel = f'<div class="sls-controls">{controls}</div>'
    display_interactive(forms, alt, "sls-slider", "sliders", frames, panel)


def _few_enough(
    values: Mapping[str, Sequence[Any]], start: Mapping[str, Any]
) -> dict[str, list[Any]]:
    """Return the positions of each slider, thinned around `start` if they make too many frames."""
    positions = {key: list(given) for key, given in values.items()}
    asked = prod(map(len, positions.values()))
    while prod(map(len, positions.values())) > MOST_FRAMES:
        longest = max(positions, key=lambda key: len(positions[key]))
        first_kept = positions[longest].index(start[longest]) % 2
        positions[longest] = positions[longest][first_kept::2]
    if asked > MOST_FRAMES:
        warn(f"values make {asked} frames; positions were left out to keep to {MOST_FRAMES}")
    return positions


def _frame(
    draw: Callable[..., Figure], setting: dict[str, Any], start: Mapping[str, Any], like: Figure
) -> Figure:
    """Return the figure for `setting`. Positions that are each fine may be infeasible together."""
    from matplotlib.figure import Figure

    try:
        return draw(**setting)
    except Exception as error:
        if sum(setting[key] != start[key] for key in start) < 2:
            raise
        notice = Figure(tuple(like.get_size_inches()))
        text = fill(f"No figure at these positions: {error}", width=45, max_lines=8)
        notice.text(0.5, 0.5, text, ha="center", va="center", parse_math=False)
        return notice


def _control(key: str, positions: list[Any], start: Any) -> str:
    """Return one slider. Its value is an index, and `data-texts` says what each index means."""
    label = escape(key.replace("_", " "))
    texts = [f"{value:g}" if isinstance(value, float) else str(value) for value in positions]
    index = positions.index(start)
    return (
        f'<label><span>{label}</span><input type="range" aria-label="{label}" autocomplete="off"'
        f' min="0" max="{len(positions) - 1}" value="{index}"'
        f' data-texts="{escape(json.dumps(texts))}">'
        f'<output aria-hidden="true">{escape(texts[index])}</output></label>'
    )


def _drawn_numbers(figure: Figure) -> dict[str, Array]:
    """Return the x and y of each line, step, bar, scatter and area, and the z of each image."""
    numbers = {}
    artists: list[Any] = []
    for axes in figure.axes:
        artists += [*axes.lines, *axes.patches, *axes.collections, *axes.images]
    for i, artist in enumerate(filter(_coordinates, artists)):
        label = re.sub("^_.*|^$", "unnamed", artist.get_label() or "")
        for axis, values in _coordinates(artist).items():
            numbers[f"series {i} ({label}), {axis}"] = np.asarray(values, float)
    return numbers


def _mean_height(figure: Figure) -> float:
    """Return one number that changes with the figure: the mean of its heights and its images."""
    parts = [values.ravel() for key, values in _drawn_numbers(figure).items() if key[-1] != "x"]
    values = np.concatenate([[], *parts])
    finite = values[np.isfinite(values)]
    return finite.mean() if finite.size else np.nan


def _coordinates(artist: Any) -> dict[str, Any]:
    """Return an artist's x and y, or the z of an image; nothing for a mere guide or ornament."""
    from matplotlib.collections import PathCollection, PolyCollection
    from matplotlib.image import AxesImage
    from matplotlib.lines import Line2D
    from matplotlib.patches import Polygon, Rectangle, StepPatch

    match artist:
        case AxesImage():
            return {"z": artist.get_array()}
        case StepPatch():
            y, x, _ = artist.get_data()
        case Line2D(axes=axes) if axes and artist.get_transform() == axes.transData:
            x, y = np.transpose(artist.get_xydata())
        case Polygon():
            x, y = artist.get_xy().T
        case Rectangle(axes=axes) if axes and artist.get_data_transform() == axes.transData:
            x, y = artist.get_corners().T
        case PathCollection():
            x, y = np.transpose(artist.get_offsets())
        case PolyCollection() if artist.get_paths():
            x, y = np.vstack([path.vertices for path in artist.get_paths()]).T
        case _:
            return {}
    return {"x": x, "y": y}
