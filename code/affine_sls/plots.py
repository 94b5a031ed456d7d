"""The book's figure style, and the pictures that it draws most often."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import ArrayLike

from . import _checks as check
from ._names import axis_labels
from .data.assess import Assessment
from .errors import InvalidInputError
from .paper import cost
from .paper.problem import Problem, has_varying_limits, stage_rows
from .paper.system import Trajectory
from .qp.scaling import bounds, signal_weights

__all__ = ["guides", "heat_map", "legend", "predictions", "trajectories", "use_style"]

# The palette of Okabe and Ito, which readers with colour blindness can tell apart. Its
# vermilion is made redder, since in the site's dark theme it would pass for the orange.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC3311", "#CC79A7", "#56B4E9", "#000000"]
_STROKES = [("-", 3.2), ("--", 2.2), (":", 2.2), ("-.", 1.6)]
REFERENCE_LINE: dict[str, Any] = {"color": "0.15", "lw": 1, "ls": (0, (6, 2)), "label": "reference"}
_SHADE: dict[str, Any] = {"color": "0.5", "alpha": 0.25, "linewidth": 0, "label": "out of bounds"}
_FAR = 5  # a bound further than this many times the curves' range would flatten them


def use_style() -> None:
    """Give matplotlib the book's style; "C0" to "C6" then name its colours."""
    plt.style.use(Path(__file__).with_name("book.mplstyle"))
    plt.rc("axes", prop_cycle=cycler(color=COLOURS))


def trajectories(
    runs: Mapping[str, Trajectory],
    labels: Sequence[str] | None = None,
    *,
    problem: Problem | None = None,
) -> Figure:
    """Draw runs against the step, one panel for each state and input.

    Parameters
    ----------
    runs : mapping of str to Trajectory
        The keys make the legend. Line styles differ, so runs that coincide stay visible.
    labels : sequence of str, optional
        Axis labels for the states, then the inputs; by default their names and units.
    problem : Problem, optional
        Its bounds are drawn too, and its reference for each state that has a cost.
    """
    if len({(run.x.shape[1], run.u.shape[1]) for run in runs.values()}) != 1:
        raise InvalidInputError("runs must hold one or more runs, with the same signals in each")
    first, *others = runs.values()
    n, m = first.x.shape[1], first.u.shape[1]
    labels = labels or axis_labels(first.states) + axis_labels(first.inputs)
    if len(labels) != n + m:
        raise InvalidInputError(f"labels has {len(labels)} entries; it needs {n + m}")
    figure = draw_runs(runs, dict(enumerate(labels)))
    figure.gca().locator_params("x", nbins=10, steps=None, integer=True)
    if problem is not None:
        steps = max(len(run.x) for run in runs.values())
        for i, marks in enumerate(marks_of(problem, n, m, steps)):
            guides(figure.axes[i], *marks, held=i >= n)
    if others or problem:
        legend(figure)
    return figure


def draw_runs(
    runs: Mapping[str, Trajectory], labels: Mapping[int, str], columns: int = 1
) -> Figure:
    """Draw the entries of [x; u] that have a label: a state as a line, and an input as steps."""
    figure = _panels(labels.values(), "time step", 0.9, 1.25, columns)
    for k, (name, run) in enumerate(runs.items()):
        style, width = _STROKES[k % len(_STROKES)]
        stroke: dict[str, Any] = {"color": f"C{k}", "ls": style, "lw": width, "label": name}
        n = run.x.shape[1]
        for i, axes in zip(labels, figure.axes, strict=True):
            if i < n:
                axes.plot(run.x[:, i], **stroke)
            else:
                axes.stairs(run.u[:, i - n], baseline=None, **stroke)
    return figure


def _panels(
    labels: Collection[str], xlabel: str, margin: float, height: float, columns: int = 1
) -> Figure:
    """Return a figure with a panel of this `height` in inches for each label, and one x axis."""
    rows = math.ceil(len(labels) / columns)
    figure, axes = plt.figure(figsize=(5, margin + height * rows)), None
    for place, label in enumerate(labels, 1):
        axes = figure.add_subplot(rows, columns, place, sharex=axes, ylabel=label)
        if place + columns > len(labels):
            axes.set_xlabel(xlabel)
        else:
            axes.tick_params(labelbottom=False)
    figure.align_ylabels()
    return figure


def marks_of(problem: Problem, n: int, m: int, steps: int = 1) -> list[tuple[Any, Any, Any]]:
    """Return the reference, the lower and the upper bound of each entry of [x; u], for `guides`.

    Only a state that has a cost has a reference.
    """
    check.instance("problem", problem, Problem)
    times = range(steps if has_varying_limits(problem, n, m) else 1)
    lower, upper = np.stack([bounds(stage_rows(problem, n, m, t)) for t in times], axis=-1)
    references = cost.table(problem.cost, "ref", n, m, 0, steps - 1)
    targets = references.T if cost.is_previewed(problem.cost, n, m) else references[0]
    tracked = np.flatnonzero(signal_weights(problem, n, m)[:n])
    return [(targets[i] if i in tracked else None, lower[i], upper[i]) for i in range(n + m)]


def guides(
    axes: Axes,
    reference: ArrayLike | None = None,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    *,
    held: bool = False,
) -> None:
    """Mark a signal's reference with a thin line, and shade what its bounds forbid.

    Call it after drawing the curves. A bound is left out if it lies so far away that it would
    flatten them.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
    reference : float or array_like, optional
        One value, or one for each time step.
    lower, upper : float or array_like
        Likewise.
    held : bool
        Whether a bound that varies holds until the next step, as an input does. Otherwise its
        values are joined by straight lines, as a state's are.
    """
    if reference is not None:
        target = check.flat("reference", reference)
        if target.size == 1:
            axes.axhline(target.item(), zorder=1.5, **REFERENCE_LINE)
            axes.autoscale_view()  # for a margin, if the line lies just inside the range
        else:
            axes.plot(target, drawstyle="steps-post", zorder=1.5, **REFERENCE_LINE)

    low = check.flat("lower", lower, infinite=True).ravel()
    high = check.flat("upper", upper, infinite=True).ravel()
    bottom, top = axes.get_ylim()
    reach = _FAR * max(top - bottom, abs(top), abs(bottom))
    if axes.get_autoscaley_on():
        near = [bound for bound in (*low, *high) if bottom - reach < bound < top + reach]
        margin = 0.1 * np.ptp([bottom, top, *near])
        bottom = min(bottom, min(near, default=np.inf) - margin)
        top = max(top, max(near, default=-np.inf) + margin)
    for bound, edge in [(low, bottom), (high, top)]:
        if not ((bottom < bound) & (bound < top)).any():
            continue
        if (bound == bound[0]).all():
            axes.axhspan(bound[0], edge, **_SHADE)
        else:
            steps, inside = np.arange(len(bound)), bound.clip(bottom, top)
            axes.fill_between(steps, inside, edge, step="post" if held else None, **_SHADE)
    axes.set_ylim(bottom, top)


def legend(figure: Figure) -> None:
    """Put one legend above the figure, with each label once, in as many columns as fit."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    # The guides come after the curves that they are about.
    labels = sorted(entries, key=lambda label: label in ("reference", "out of bounds"))
    handles = [entries[label] for label in labels]
    for columns in range(len(labels), 0, -1):
        drawn = figure.legend(handles, labels, loc="outside upper center", ncols=columns)
        if columns == 1 or drawn.get_window_extent().width < figure.bbox.width:
            return
        drawn.remove()


def heat_map(axes: Axes, matrix: ArrayLike, horizon: int, limit: float | None = None) -> AxesImage:
    """Draw a system response, with time steps on the axes; return the image for a colour bar.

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
    limit = limit or abs(M).max() or 1  # a matrix of zeros needs a scale too
    columns = blocks if M.shape[1] % blocks == 0 else 1
    # Each block is centred on its time step, and time runs downwards.
    left, right, bottom, top = extent = (-0.5, columns - 0.5, blocks - 0.5, -0.5)
    image = axes.imshow(
        M, "RdBu_r", vmin=-limit, vmax=limit, extent=extent, aspect="auto", interpolation="nearest"
    )
    axes.grid(False)
    axes.spines[:].set_visible(True)
    axes.hlines(np.arange(blocks - 1) + 0.5, left, right, color="0.8", linewidth=0.5)
    axes.vlines(np.arange(columns - 1) + 0.5, bottom, top, color="0.8", linewidth=0.5)
    axes.locator_params(nbins=6, integer=True, steps=None)
    if columns == 1:
        axes.set_xticks([])
    return image


def predictions(assessment: Assessment) -> Figure:
    """Draw the predictions of an `assess` against what was measured, a panel for each state."""
    check.instance("assessment", assessment, Assessment)
    if assessment._holdout is None:
        raise InvalidInputError("assessment has no predictions: the data were too few or too poor")
    curves, _, states, horizon = assessment._holdout
    figure = _panels(axis_labels(states), "sample in the last 30% of the data", 1.1, 1.4)
    names = ["measured", f"predicted {horizon} steps ahead", "last value held"]
    for curve, name, style in zip(curves, names, ["C0-", "C1--", "C2:"], strict=True):
        for i, axes in enumerate(figure.axes):
            axes.plot(curve[:, i], style, label=name)
    legend(figure)
    return figure
