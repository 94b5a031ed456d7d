"""The explicit law as a figure in which the reader drags the initial state.

The law is exported as JSON, which `live.js` evaluates in the browser, so the figure needs no
kernel. matplotlib draws its start, for print and for where no script may run.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _names, plots, tolerances
from ..beyond.explicit import ExplicitLaw, Region, explicit_law
from ..errors import InvalidInputError
from ..mpc.simulate import simulate
from ..paper.constraints import Polytope
from ..paper.problem import Problem
from ..paper.system import AffineSystem, Trajectory
from .figures import bundle, display_interactive

__all__ = ["live_law"]

Json = dict[str, Any]

MAX_STEPS = 1_000  # the whole run is redrawn at each move of the pointer
_ALT = "The regions of an MPC law in the plane of two states, and a closed loop that crosses them."
_MARGIN = 0.06  # of a signal's range, left free at each end of its axis
_LEAST_RANGE = 1e-3  # of a signal's size is added to that range, for one that is constant
# Sky blue, purple, orange, green, blue and red differ most in this order when they are pale.
# The same palette's yellow stands in for its black, which a dark theme would hide.
_PALETTE = ["#56B4E9", "#CC79A7", "#E69F00", "#009E73", "#0072B2", "#CC3311", "#F0E442"]


def live_law(
    name: str,
    plant: AffineSystem,
    problem: Problem,
    start: ArrayLike,
    *,
    steps: int = 15,
    within: Polytope | None = None,
    alt: str = _ALT,
) -> None:
    """Display the regions of the MPC law, with an initial state that the reader can drag.

    The figure shows the closed loop from that state, and the affine law of its region. Regions
    with the same law for the first input have the same colour.

    Parameters
    ----------
    name : str
        As for `show`, which is what print and `reproduce` get of the figure at `start`.
    plant : AffineSystem
        With two states and one input.
    problem : Problem
        As for `explicit_law`.
    start : (2,) array_like
        The initial state at which the figure opens.
    steps : int
        The length of the closed loop.
    within : Polytope, optional
        The states to show. It is needed if the feasible ones are unbounded.
    alt : str
        A description for readers who cannot see it.

    Raises
    ------
    InfeasibleError
        If the closed loop from `start` meets a state that has no plan.
    """
    check.instance("plant", plant, AffineSystem)
    if (plant.n, plant.m) != (2, 1):
        raise InvalidInputError(
            f"plant must have two states and one input; it has n = {plant.n} and m = {plant.m}"
        )
    start = _names.vector("start", start, plant.states)
    steps = check.count("steps", steps)
    check.within_limit("steps", steps, MAX_STEPS)
    check.instance("alt", alt, str)

    law = explicit_law(plant, problem, within=within)
    run = simulate(plant, law, start, steps)
    signals = _signals(plant, law)
    scene = {  # all that live.js knows
        "A": check.dense(plant.A).tolist(),
        "B": check.dense(plant.B).ravel().tolist(),
        "s": plant.s.tolist(),
        "signals": signals,
        "regions": _regions(plant, law, signals),
        "slack": tolerances.SLIVER,  # how far outside its borders a state counts as in a region
        "whole": within is None,
        "start": start.tolist(),
        "steps": steps,
    }
    numbers: Json = {
        "x": run.x,
        "u": run.u,
        "gain of each region": [region.gain[0] for region in law.regions],
        "offset of each region": [region.offset[0] for region in law.regions],
    }
    first = [region.contains(start) for region in law.regions].index(True)
    forms = bundle(name, _draw(scene, scene["regions"][first], run), numbers)
    # The further classes keep MathJax from reading a label as TeX.
    display_interactive(forms, alt, "sls-live tex2jax_ignore mathjax_ignore", "live", scene)


def _signals(plant: AffineSystem, law: ExplicitLaw) -> list[Json]:
    """Return the axis of each state and of the input, with its reference and what is forbidden."""
    # The law is affine in a region, so it has its extremes at the vertices.
    x = np.vstack([region.vertices for region in law.regions])
    u = np.vstack([region.vertices @ region.gain.T + region.offset for region in law.regions])
    signals = []
    labels = _names.full_names(plant.states) + _names.full_names(plant.inputs)
    for i, (reference, lower, upper) in enumerate(plots.marks_of(law.problem, 2, 1)):
        values = np.hstack([x, u])[:, i]
        margin = _MARGIN * (np.ptp(values) + _LEAST_RANGE * abs(values).max() or 1)
        low, high = values.min() - margin, values.max() + margin
        stretches = [(low, *lower), (*upper, high)]
        signal = {
            "name": [*plant.states, *plant.inputs][i],
            "label": labels[i],
            "low": low,
            "high": high,
            "forbidden": [(begin, end) for begin, end in stretches if begin < end],
            "reference": reference if reference is not None and low <= reference <= high else None,
        }
        signals.append(signal)
    return signals


def _regions(plant: AffineSystem, law: ExplicitLaw, signals: list[Json]) -> list[Json]:
    """Return each region ``H x <= h`` and its law ``u = gain . x + offset``, for live.js."""
    *spans, u_span = (signal["high"] - signal["low"] for signal in signals)
    first, second, u = (signal["name"] for signal in signals)
    exported: list[Json] = []
    areas: Counter[str] = Counter()
    for region in law.regions:
        # Each row of the borders, times [x; 1], is the depth of x as a share of the axes.
        lengths = np.linalg.norm(region.H * spans, axis=1, keepdims=True)
        terms = np.append(region.gain, region.offset)
        terms[abs(terms) * [*spans, 1] < tolerances.CONTAINED * u_span] = 0  # they are rounding
        a, b, c = (f"{term:+.4g}".replace("-", "−") for term in terms)
        linear = f"{u} = {a.removeprefix('+')} {first} {b[0]} {b[1:]} {second}"
        entry = {
            "corners": region.vertices.tolist(),
            "borders": (np.column_stack([-region.H, region.h]) / lengths).tolist(),
            "gain": region.gain[0].tolist(),
            "offset": region.offset[0],
            "formula": {"linear": linear, "constant": f"{c[0]} {c[1:]}"},
            "limits": _active_constraints(plant, region),
        }
        exported.append(entry)
        areas[_law(entry)] += region.volume  # type: ignore[assignment]
    # Each different law gets a colour. Those of least area repeat one, if there are many.
    colours = dict(zip(dict(areas.most_common()), cycle(_PALETTE)))
    return [entry | {"colour": colours[_law(entry)]} for entry in exported]


def _law(region: Json) -> str:
    """Return a region's law, such as "u = −4.84 θ − 1.92 ω + 2.9"."""
    return " ".join(region["formula"].values())


def _active_constraints(plant: AffineSystem, region: Region) -> str:
    """Return a sentence that names each active constraint once, with its steps."""
    steps_of: dict[str, list[int]] = defaultdict(list)
    for label in region.active:
        limit, _, step = label.rpartition(" at step ")
        for title, name in zip(_names.titles(plant), [*plant.states, *plant.inputs], strict=True):
            limit = limit.replace(title, name)  # "x[1] (ω, rad/s)" becomes "ω"
        steps_of[limit].append(int(step))
    *others, last = [f"{limit} at {_steps(at)}" for limit, at in steps_of.items()] or ["no limit"]
    listed = f"{', '.join(others)} and {last}" if others else last
    return f"The plan reaches {listed}."


def _steps(steps: list[int]) -> str:
    """Return "step 3", or "steps 0–2, 5"."""
    firsts = [t for t in sorted(steps) if t - 1 not in steps]
    lasts = [t for t in sorted(steps) if t + 1 not in steps]
    ranges = [f"{a}–{b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True)]
    noun = "step" if len(steps) == 1 else "steps"
    return f"{noun}\N{NO-BREAK SPACE}{', '.join(ranges)}"


def _draw(scene: Json, current: Json, run: Trajectory) -> Figure:
    """Draw the regions and the run, and below them the first state and the input in time."""
    figure, panels = plt.subplot_mosaic(
        "PP;XU", figsize=(5, 5), height_ratios=[5, 2], layout="constrained"
    )
    plane, state, held = panels.values()
    for region in scene["regions"]:
        corners = np.transpose(region["corners"])
        plane.fill(*corners, facecolor=(region["colour"], 0.35), edgecolor="white", linewidth=0.4)
    corners = np.transpose(current["corners"])
    plane.fill(*corners, facecolor=(current["colour"], 0.8), edgecolor="black", linewidth=1)
    plane.plot(*run.x.T, "ko-", linewidth=1.5, markersize=3.5, label="closed loop")
    plane.plot(*run.x[0], "ko", markerfacecolor="white", markersize=8)
    plane.set_title(f"In the marked region, {_law(current)}", parse_math=False)
    state.plot(run.x[:, 0], color="black", linewidth=1.5)
    held.stairs(run.u[:, 0], baseline=None, color="black", linewidth=1.5)

    first, second, u = scene["signals"]
    _draw_guides(first, plane.axvspan, plane.axvline)
    plane.set_xlim(first["low"], first["high"])
    plane.set_xlabel(first["label"], parse_math=False)
    for axes, signal in [(plane, second), (state, first), (held, u)]:
        _draw_guides(signal, axes.axhspan, axes.axhline)
        axes.set_ylim(signal["low"], signal["high"])
        axes.set_ylabel(signal["label"], parse_math=False)
        axes.grid(False)
    for axes in (state, held):
        axes.set(xlabel="time step", xlim=(0, scene["steps"]))
        axes.locator_params("x", nbins=4, steps=None, integer=True)
    plots.legend(figure)
    return figure


def _draw_guides(signal: Json, shade: Callable[..., object], line: Callable[..., object]) -> None:
    for stretch in signal["forbidden"]:
        shade(*stretch, color="0.88", linewidth=0, zorder=0, label="out of bounds")
    if signal["reference"] is not None:
        line(signal["reference"], **plots.REFERENCE_LINE)
