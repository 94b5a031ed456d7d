"""Polyhedra in normalised signals. Each is an array of rows, and holds the x with rows [x; 1] >= 0.

HiGHS and Qhull are slow to import, so they are imported where they are used.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..._checks import Array
from ...errors import SolverError
from ...tolerances import COPLANAR, LARGEST_BALL, NEGLIGIBLE, THIN


class Shape(NamedTuple):
    """A polytope with an interior."""

    vertices: Array
    facets: dict[int, list[int]]  # for each row that is not redundant, the vertices on it


def values(rows: Array, x: Array) -> Array:
    """Return rows [x; 1], for one point or for a point a row."""
    return x @ rows[:, :-1].T + rows[:, -1]


def outside(rows: Array, x: Array) -> float:
    """Return by how much `x` misses the worst row; zero inside."""
    return -float(values(rows, x).min(initial=0))


def always_true(n: int) -> Array:
    """Return the row whose value is 1 for every x. Its negative holds for none."""
    return np.eye(1, n + 1, n)


def box(lower: Array, upper: Array) -> Array:
    identity = np.eye(len(lower))
    normals = np.vstack([identity, -identity])
    return np.column_stack([normals, np.append(-lower, upper)])


def cube(n: int, radius: float) -> Array:
    return box(np.full(n, -radius), np.full(n, radius))


def with_unit_normals(rows: Array, zero: float | Array) -> Array:
    """Return the same polyhedron. A row with a normal below `zero` holds for all x or none."""
    length = np.linalg.norm(rows[:, :-1], axis=1)
    constant = length <= zero
    unit_rows = rows[~constant] / length[~constant, None]
    false = constant & (rows[:, -1] < -zero)
    if false.any():
        return np.vstack([unit_rows, -always_true(rows.shape[1] - 1)])
    return np.asarray(unit_rows)


def centre(rows: Array) -> Array | None:
    """Return the centre of the largest ball inside unit rows, or None if they leave no interior."""
    from ...numerics.solvers import highs_

    # The unknown is [x; radius].
    n = rows.shape[1] - 1
    radius = np.eye(n + 1)[n]
    A = np.column_stack([-rows[:, :n], np.ones(len(rows))])
    bounds = [highs_.FREE] * n + [(None, LARGEST_BALL)]
    ball = highs_.maximiser(radius, A, rows[:, n], bounds)
    if ball is None or values(rows, ball[:n]).min(initial=1) < THIN:
        return None
    return ball[:n]


def shape(rows: Array) -> Shape | None:
    """Return the vertices and facets of bounded unit rows, or None if they leave no interior."""
    point = centre(rows)
    if point is None:
        return None
    dual = -rows[:, :-1] / values(rows, point)[:, None]  # the rows say dual (x - point) <= 1
    around_zero = _interval(dual) if len(point) == 1 else _polytope(dual)
    return Shape(point + around_zero.vertices, around_zero.facets)


def _interval(dual: Array) -> Shape:
    """Return the shape of ``dual x <= 1`` on a line, where Qhull does not work."""
    left = int(dual.argmin())
    right = int(dual.argmax())
    return Shape(1 / dual[[left, right]], {left: [0], right: [1]})


def _polytope(dual: Array) -> Shape:
    """Return the shape of ``dual x <= 1``."""
    from scipy.spatial import HalfspaceIntersection, QhullError

    # In these coordinates a sliver is round, which Qhull needs.
    rounded, stretch = np.linalg.qr(dual)
    halfspaces = np.column_stack([rounded, -np.ones(len(dual))])
    origin = np.zeros(dual.shape[1])
    try:
        hull = HalfspaceIntersection(halfspaces, origin, qhull_options=f"Q12 C-{COPLANAR}")
    except QhullError as error:
        raise SolverError("the vertices of a region could not be found") from error

    facets: dict[int, list[int]] = {}
    for vertex, touching in enumerate(hull.dual_facets):
        for row in touching:
            facets.setdefault(row, []).append(vertex)
    vertices = solve_triangular(stretch, hull.intersections.T).T
    return Shape(vertices, facets)


def difference(rows: Array, vertices: Array, other: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the rows and vertices of polytopes that make up what `other` leaves of a polytope."""
    cutting = values(other, vertices).min(axis=0) < 0
    for cut in with_unit_normals(other[cutting], NEGLIGIBLE):
        cut_off = np.vstack([rows, -cut])
        found = shape(cut_off)
        if found is not None:
            yield cut_off[list(found.facets)], found.vertices
        rows = np.vstack([rows, cut])
