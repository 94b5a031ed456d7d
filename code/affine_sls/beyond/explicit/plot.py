"""The picture of an explicit law: one input over one or two states."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from ..._checks import Array
from ..._labels import axis_labels
from ...paper.system import AffineSystem
from ...tolerances import CONTOUR_MARGIN, LEAST_RANGE
from .region import Region

_LEVELS = 42


def draw(plant: AffineSystem, regions: Sequence[Region], input_index: int) -> Figure:
    """Draw the input as a line over one state, or as a colour over two."""
    state_labels = axis_labels(plant.states)
    input_label = axis_labels(plant.inputs)[input_index]
    corners = [region.vertices for region in regions]
    inputs = [
        x @ region.gain[input_index] + region.offset[input_index]
        for x, region in zip(corners, regions, strict=True)
    ]

    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    if plant.n == 1:
        axes.set(xlabel=state_labels[0], ylabel=input_label)
        for x, u in zip(corners, inputs, strict=True):
            axes.plot(x, u, "C0o-")
        return figure

    axes.set(xlabel=state_labels[0], ylabel=state_labels[1])
    shading = _shade(axes, corners, np.hstack(inputs))
    for x in corners:
        axes.fill(*x.T, fill=False, edgecolor="black", linewidth=0.5)
    figure.colorbar(shading, label=input_label, ticks=MaxNLocator(6))
    return figure


def _shade(axes: Axes, polygons: list[Array], u: Array) -> ContourSet:
    """Colour the polygons by the input `u` at their corners."""
    extent = np.ptp(u) + LEAST_RANGE * np.abs(u).max()
    margin = CONTOUR_MARGIN * (extent or 1)
    levels = np.linspace(u.min() - margin, u.max() + margin, _LEVELS)
    return axes.tricontourf(_fans(polygons), u, levels, cmap="coolwarm")


def _fans(polygons: list[Array]) -> Triangulation:
    """Cut each polygon into a fan of triangles. Contours over these are exact for an affine law."""
    triangles = []
    first = 0
    for polygon in polygons:
        triangles += [(first, first + j - 1, first + j) for j in range(2, len(polygon))]
        first += len(polygon)
    x, y = np.vstack(polygons).T
    return Triangulation(x, y, triangles)
