"""Polyhedra in normalised signals. Each is an array of rows, and holds the x with rows [x; 1] >= 0.

scipy's optimize and spatial are slow to import, so they are imported where they are used.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..._checks import Array, Matrix, within_limit
from ...errors import SolverError

THIN = 1e-9  # a polyhedron that holds no ball of this radius has no interior
RANK = 1e-9  # on a pivot or a singular value of rows of unit length
MAX_COMBINATIONS = 5_000  # of rows, in one step of an elimination
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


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


def box(lower: Array, upper: Array) -> Array:
    identity = np.eye(len(lower))
    return np.column_stack([np.vstack([identity, -identity]), np.append(-lower, upper)])


def unit(rows: Array, zero: float | Array) -> Array:
    """Give the rows unit normals. Of those below `zero`, drop the true and keep the false."""
    length = np.linalg.norm(rows[:, :-1], axis=1)
    constant = length <= zero
    false = np.eye(1, rows.shape[1], rows.shape[1] - 1)[: (constant & (rows[:, -1] < -zero)).sum()]
    return np.vstack([rows[~constant] / length[~constant, None], -false])


def maximise(c: Array, A: Matrix, b: Array, bounds: object = (None, None)) -> Array | None:
    """Return a maximiser of c'v subject to ``A v <= b``, or None if that is infeasible."""
    from scipy.optimize import linprog

    for options in (_HIGHS | {"presolve": False}, _HIGHS, {}):
        result = linprog(-c, A, b, bounds=bounds, options=options)
        if result.status in (0, 2):
            return np.array(result.x) if result.status == 0 else None
    raise SolverError(f"a linear program on the regions failed: {result.message}")


def centre(rows: Array) -> Array | None:
    """Return a point well inside unit rows, or None if they leave no interior."""
    n = rows.shape[1] - 1
    A = np.column_stack([-rows[:, :n], np.ones(len(rows))])
    found = maximise(np.eye(n + 1)[n], A, rows[:, n], [(None, None)] * n + [(None, 1e3)])
    if found is None or values(rows, found[:n]).min(initial=1) < THIN:
        return None
    return found[:n]


def shape(rows: Array) -> Shape | None:
    """Return the vertices and facets of bounded unit rows, or None if they leave no interior."""
    from scipy.spatial import HalfspaceIntersection, QhullError

    point = centre(rows)
    if point is None:
        return None
    dual = -rows[:, :-1] / values(rows, point)[:, None]
    if len(point) == 1:
        ends = [int(dual.argmin()), int(dual.argmax())]
        return Shape(point + 1 / dual[ends], {ends[0]: [0], ends[1]: [1]})
    # In these coordinates a sliver is round, which Qhull needs.
    rounded, stretch = np.linalg.qr(dual)
    halfspaces = np.column_stack([rounded, -np.ones(len(rows))])
    try:
        hull = HalfspaceIntersection(halfspaces, np.zeros(len(point)), qhull_options="Q12 C-1e-11")
    except QhullError as error:
        raise SolverError("the vertices of a region could not be found") from error
    facets: dict[int, list[int]] = {}
    for vertex, touching in enumerate(hull.dual_facets):
        for row in touching:
            facets.setdefault(row, []).append(vertex)
    return Shape(point + solve_triangular(stretch, hull.intersections.T).T, facets)


def difference(rows: Array, vertices: Array, other: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the rows and vertices of polytopes that make up what `other` leaves of a polytope."""
    for cut in unit(other[values(other, vertices).min(axis=0) < 0], 1e-12):
        piece = np.vstack([rows, -cut])
        found = shape(piece)
        if found is not None:
            yield piece[list(found.facets)], found.vertices
        rows = np.vstack([rows, cut])


def in_cone(generators: Array, target: Array, zero: float) -> Array:
    """Return the x for which ``target [x; 1]`` is a non-negative combination of the rows given.

    The target must lie in their span. If they are independent, the result is their multipliers.
    """
    length = np.linalg.norm(generators, axis=1)
    used = generators[length > RANK] / length[length > RANK, None]
    if not len(used):
        return target[:0]
    Q, R, _ = qr(used.T, mode="economic", pivoting=True)
    rank = int((np.abs(R.diagonal()) > RANK).sum())
    free = len(used) - rank
    # Each row is a multiplier, in terms of the free multipliers and [x; 1].
    basic = solve_triangular(R[:rank, :rank], np.hstack([-R[:rank, rank:], Q[:, :rank].T @ target]))
    rows = np.vstack([basic, np.eye(free, basic.shape[1])])
    floor = zero * max(1.0, np.abs(target).max()) + 1e-13 * np.abs(basic[:, free:]).max()
    sources = np.eye(len(rows), dtype=bool)
    for _ in range(free):  # Fourier-Motzkin elimination
        lead, rows = rows[:, 0], rows[:, 1:]
        up, down, kept = (
            np.flatnonzero(lead > RANK),
            np.flatnonzero(lead < -RANK),
            abs(lead) <= RANK,
        )
        within_limit(
            "the number of ways to combine dependent active constraints",
            len(up) * len(down),
            MAX_COMBINATIONS,
            "Remove redundant constraints",
        )
        i, j = (index.ravel() for index in np.meshgrid(up, down))
        share = (lead[i] / (lead[i] - lead[j]))[:, None]
        rows = np.vstack([rows[kept], (1 - share) * rows[i] + share * rows[j]])
        sources, first = np.unique(
            np.vstack([sources[kept], sources[i] | sources[j]]), axis=0, return_index=True
        )
        # A row made from all the sources of another one, and more, is redundant.
        least = (~sources * 1.0 @ sources.T == 0).sum(axis=1) == 1
        rows, sources = rows[first][least], sources[least]
    return unit(rows, floor)
