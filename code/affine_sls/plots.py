"""The book's figure style, and the pictures that it draws most often."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from . import _checks as check
from ._labels import axis_labels
from .data.assessment import Assessment, tested_predictions
from .errors import InvalidInputError
from .paper.system import Trajectory

__all__ = ["heat_map", "predictions", "trajectories", "use_style"]

# The palette of Okabe and Ito, which readers with colour blindness can tell apart.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000"]
_STROKES = [("-", 3.2), ("--", 2.2), (":", 2.2), ("-.", 1.6)]


def use_style() -> None:
    """Give matplotlib the book's style; "C0" to "C6" then name its colours."""
    plt.rcParams.update(
        {
            "axes.prop_cycle": cycler(color=_COLOURS),
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.grid": True,
            "axes.axisbelow": True,
            "axes.titlesize": 11,
            "grid.color": "0.9",
            "figure.figsize": (6.4, 3.6),
            "figure.constrained_layout.use": True,
            # An opaque ground keeps the black text readable in a dark theme.
            "figure.facecolor": "white",
            "font.size": 11,
            "legend.frameon": False,
            "legend.fontsize": 10,
            "lines.linewidth": 2,
        }
    )


def trajectories(runs: Mapping[str, Trajectory], labels: Sequence[str] | None = None) -> Figure:
    """Draw runs against the step, one panel for each state and input.

    Parameters
    ----------
    runs : mapping of str to Trajectory
        The keys make the legend. Line styles differ, so runs that coincide stay visible.
    labels : sequence of str, optional
        Axis labels for the states, then the inputs; by default their names and units.
    """
    sizes = {(run.x.shape[1], run.u.shape[1]) for run in runs.values()}
    if len(sizes) != 1:
        raise InvalidInputError("runs must hold one or more runs, with the same signals in each")
    n, m = sizes.pop()
    first = next(iter(runs.values()))
    labels = labels or axis_labels(first.states) + axis_labels(first.inputs)
    if len(labels) != n + m:
        raise InvalidInputError(f"labels has {len(labels)} entries; it needs {n + m}")
    figure, grid = plt.subplots(n + m, sharex=True, figsize=(6.4, 0.8 + 1.5 * (n + m)))
    for i, (name, run) in enumerate(runs.items()):
        style, width = _STROKES[i % len(_STROKES)]
        stroke = {"color": f"C{i}", "linestyle": style, "linewidth": width}
        for axes, x in zip(grid[:n], run.x.T, strict=True):
            axes.plot(x, label=name, **stroke)
        for axes, u in zip(grid[n:], run.u.T, strict=True):
            axes.stairs(u, baseline=None, **stroke)
    for axes, label in zip(grid, labels, strict=True):
        axes.set_ylabel(label)
    grid[-1].set_xlabel("time step")
    grid[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.align_ylabels()
    if len(runs) > 1:
        figure.legend(handles=grid[0].lines, loc="outside upper center", ncols=min(len(runs), 3))
    return figure


def heat_map(axes: Axes, matrix: ArrayLike, horizon: int, limit: float | None = None) -> AxesImage:
    """Draw a stacked map, with the axes counting time steps; return the image for a colour bar.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
    matrix : array_like
        It has ``horizon + 1`` block rows. Columns count as blocks if they divide likewise.
    horizon : int
    limit : float, optional
        The colours run from ``-limit`` (blue) through white to ``limit`` (red).
    """
    M = check.signal("matrix", matrix)
    blocks = check.count("horizon", horizon) + 1
    if not limit:
        limit = float(np.abs(M).max()) or 1.0  # a matrix of zeros needs a scale too
    columns = blocks if M.shape[1] % blocks == 0 else 1
    # Each block is centred on its time step, and time runs downwards.
    left, right = -0.5, columns - 0.5
    bottom, top = blocks - 0.5, -0.5
    extent = (left, right, bottom, top)
    image = axes.imshow(
        M, "RdBu_r", vmin=-limit, vmax=limit, extent=extent, aspect="auto", interpolation="nearest"
    )
    axes.grid(False)
    axes.spines[:].set_visible(True)
    axes.hlines(np.arange(blocks - 1) + 0.5, left, right, color="0.8", linewidth=0.5)
    axes.vlines(np.arange(columns - 1) + 0.5, bottom, top, color="0.8", linewidth=0.5)
    axes.yaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))
    axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))
    if columns == 1:
        axes.set_xticks([])
    return image


def predictions(assessment: Assessment) -> Figure:
    """Draw the predictions of an `assess` against what was measured, a panel for each state."""
    check.instance("assessment", assessment, Assessment)
    curves, states, horizon = tested_predictions(assessment)
    labels = axis_labels(states)
    if not curves:
        raise InvalidInputError(
            "assessment has no predictions: the record was too short or too poor"
        )
    figure, grid = plt.subplots(
        len(labels), sharex=True, squeeze=False, figsize=(6.4, 1 + 1.7 * len(labels))
    )
    names = ["measured", f"predicted {horizon} steps ahead", "last value held"]
    for i, (axes, label) in enumerate(zip(grid.flat, labels, strict=True)):
        for curve, name, style in zip(curves.values(), names, ["C0-", "C1--", "C2:"], strict=True):
            axes.plot(curve[:, i], style, label=name)
        axes.set_ylabel(label)
    grid[-1, 0].set_xlabel("prediction, in order through the last 30% of the record")
    figure.legend(handles=grid[0, 0].lines, loc="outside upper center", ncols=3)
    return figure
