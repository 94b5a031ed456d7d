"""Draw runs of any plant, with their references and bounds."""

from __future__ import annotations

from collections.abc import Mapping
from math import isfinite
from textwrap import fill
from typing import TYPE_CHECKING, Any

from ... import tolerances
from ...paper.system import Trajectory
from .design import Design, Letter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_STATES = 6
MOST_INPUTS = 4
_STYLES = ["-", "--", ":"]
_FLAT = 10 * tolerances.NEAR  # an input that moves less is at a bound, and shows a solver's noise
_LABEL_WIDTH = 17  # letters that fit beside a panel


def draw(runs: Mapping[str, Trajectory], design: Design) -> Figure:
    """Return a panel for each of the first states and inputs, with a curve for each run."""
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator

    from ... import plots

    panels: list[tuple[Letter, int]] = [("x", i) for i in range(min(design.n, MOST_STATES))]
    panels += [("u", j) for j in range(min(design.m, MOST_INPUTS))]
    columns = 1 if len(panels) <= 3 else 2
    rows = -(-len(panels) // columns)
    steps = max(len(run.u) for run in runs.values())
    figure = plt.figure(figsize=(5, 0.9 + 1.4 * rows))
    for place, (letter, i) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, place + 1)
        _draw_curves(axes, runs, letter, i)
        _draw_guides(axes, design, letter, i)
        axes.set_ylabel(_wrapped(design.full_names(letter)[i]), parse_math=False)
        axes.set_xlim(0, max(steps, 1))
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=True))
        if place >= len(panels) - columns:
            axes.set_xlabel("time step")
    figure.align_ylabels()
    plots.legend(figure)
    return figure


def _draw_curves(axes: Axes, runs: Mapping[str, Trajectory], letter: Letter, i: int) -> None:
    for k, (label, run) in enumerate(runs.items()):
        stroke: dict[str, Any] = {"color": f"C{k}", "linestyle": _STYLES[k], "label": label}
        stroke["linewidth"] = 3 if k == 0 and len(runs) > 1 else 2
        if letter == "x":
            axes.plot(run.x[:, i], **stroke)
        elif len(run.u):
            axes.stairs(run.u[:, i], baseline=None, **stroke)


def _draw_guides(axes: Axes, design: Design, letter: Letter, i: int) -> None:
    """Draw the reference, and those bounds that the curves come near."""
    from ... import plots

    # The first call fixes the range, so that far bounds do not widen it.
    axes.margins(y=0.15)
    is_tracked = letter == "x" and i in design.tracked()
    plots.guides(axes, design["x_ref"][i] if is_tracked else None)
    bottom, top = axes.get_ylim()
    lower, upper = (bound[i] for bound in design.bounds(letter))
    size = max(abs(value) for value in (bottom, top, lower, upper) if isfinite(value))
    if letter == "u" and top - bottom < _FLAT * size:
        bottom, top = bottom - 0.1 * size, top + 0.1 * size
    band = 0.1 * (top - bottom)  # the least width of a shaded band
    axes.set_ylim(
        min(bottom, lower - band) if lower > bottom else bottom,
        max(top, upper + band) if upper < top else top,
    )
    plots.guides(axes, lower=lower, upper=upper)


def _wrapped(title: str) -> str:
    return fill(title, _LABEL_WIDTH, max_lines=3, placeholder=" …")
