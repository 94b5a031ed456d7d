"""Block diagrams, drawn with matplotlib so that they match the other figures in every medium."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Circle, FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

Point = tuple[float, float]

_INK = "0.2"
_JUNCTION_RADIUS = 0.22


class Block:
    """Where a block is: the midpoints of its four sides, for arrows to start and end at."""

    def __init__(self, centre: Point, width: float, height: float) -> None:
        x, y = centre
        self.left, self.right = (x - width / 2, y), (x + width / 2, y)
        self.bottom, self.top = (x, y - height / 2), (x, y + height / 2)


class Sketch:
    """A blank figure that is 10 units wide and `height` units high, with (0, 0) at lower left.

    A line of text is about 0.35 units high. For other shapes, draw on `axes`.
    """

    def __init__(self, height: float) -> None:
        self.figure = plt.figure(figsize=(5, height / 2), layout="none")
        self.axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(0, height))
        self.axes.set_axis_off()

    def text(self, at: Point, text: str, **style: Any) -> None:
        """Write `text`, centred on `at` unless `style` aligns it otherwise."""
        look: dict[str, Any] = {"ha": "center", "va": "center", "linespacing": 1.4}
        self.axes.text(*at, text, **look | style)

    def block(self, at: Point, text: str, size: Point = (2.4, 1.1), colour: str = "C0") -> Block:
        """Draw a tinted box with `text` in it, centred on `at`."""
        block = Block(at, *size)
        corner, tint = (block.left[0], block.bottom[1]), (colour, 0.14)
        shape = "round,pad=0,rounding_size=0.12"
        self.axes.add_patch(FancyBboxPatch(corner, *size, shape, fc=tint, ec=colour, lw=1.3))
        self.text(at, text)
        return block

    def junction(self, at: Point) -> Block:
        """Draw the circle in which signals are added."""
        self.axes.add_patch(Circle(at, _JUNCTION_RADIUS, fill=False, ec=_INK, linewidth=1.2))
        self.text(at, "+")
        return Block(at, 2 * _JUNCTION_RADIUS, 2 * _JUNCTION_RADIUS)

    def arrow(self, *points: Point, label: str = "", shift: Point = (0, 0.3), **style: Any) -> None:
        """Draw an arrow through the points, with `label` at `shift` from its longest leg."""
        look: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 12, "color": _INK}
        look |= {"linewidth": 1.2, "shrinkA": 0, "shrinkB": 0}
        self.axes.add_patch(FancyArrowPatch(path=Path(points), **look | style))
        if label:
            longest = np.linalg.norm(np.diff(points, axis=0), axis=1).argmax()
            x, y = np.mean(points[longest : longest + 2], axis=0) + shift
            self.text((x, y), label)
