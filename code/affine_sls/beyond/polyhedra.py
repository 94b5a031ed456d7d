"""Polyhedra and linear programs, by HiGHS and Qhull.

A polyhedron is an array of rows, and holds the x with ``rows [x; 1] >= 0``. The thresholds here are
for normalised signals, and rows whose normals have unit length.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection, QhullError

from .._checks import Array, Matrix, within_limit
from ..errors import SolverError
from ..qp.scaling import Scaling
from ..qp.sparse import Scaled
from ..tolerances import NEGLIGIBLE

THIN = 1e-9  # a polyhedron that holds no ball of this radius has no interior
LARGEST_BALL = 1e3  # a point this deep inside will do; the cap keeps the search for it bounded
COPLANAR = 1e-11  # Qhull merges facets that differ by less, as rounding may have split them
ROW_RANK = 1e-9  # a pivot or a singular value under this shows that rows depend on each other
SOLVE_ROUNDING = 1e-13  # what solving a linear system puts on its solution, relatively
MAX_COMBINATIONS = 5_000  # of rows, in one step of an elimination
FREE = (None, None)  # the bounds of a variable that has none
HIGHS_SETTINGS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "presolve": False,
}


class EmptyPolyhedronError(SolverError):
    """The constraints of a linear program have no solution."""


class Hull(NamedTuple):
    """A polytope, with its vertices and facets."""

    rows: Array
    vertices: Array
    facets: dict[int, list[int]]  # for each row that is not redundant, the vertices on it


def maximiser(c: Array, rows: Array, bounds: Any = FREE) -> Array:
    """Solve the linear program: maximise ``c'x`` on a polyhedron, within the `bounds` on x."""
    solve = partial(linprog, -c, -rows[:, :-1], rows[:, -1], bounds=bounds)
    result = solve(options=HIGHS_SETTINGS)
    if result.status == 4:  # numerical trouble
        result = solve(options=HIGHS_SETTINGS | {"presolve": True})
    if result.success:
        return np.array(result.x)
    error = EmptyPolyhedronError if result.status == 2 else SolverError
    raise error(f"a linear program on a polyhedron failed: {result.message}")


def polyhedron(H: Matrix, h: Array, scaling: Scaling | Scaled) -> Array:
    """Return the rows of ``H x <= h``, for the normalised x. H is sparse and has no zero row."""
    return with_unit_normals(np.c_[-H.toarray() * scaling.scale, h - H @ scaling.centre], 0)


def slacks(rows: Array, x: Array) -> Array:
    """Return ``rows [x; 1]``, for one point or for a point a row."""
    return x @ rows[:, :-1].T + rows[:, -1]


def violation(rows: Array, x: Array) -> float:
    """Return by how much `x` misses the worst row; zero inside."""
    return -float(slacks(rows, x).min(initial=0))


def always_true(n: int) -> Array:
    """Return the row whose slack is 1 for every x. Its negative holds for none."""
    return np.eye(1, n + 1, n)


def cube(n: int, size: float) -> Array:
    """Return the rows of ``|x_i| <= size``."""
    return np.insert(np.vstack([np.eye(n), -np.eye(n)]), n, size, axis=1)


def with_unit_normals(rows: Array, zero: float | Array) -> Array:
    """Return the same polyhedron. A row with a normal below `zero` holds for all x or none."""
    length = np.linalg.norm(rows[:, :-1], axis=1)
    constant = length <= zero
    if (constant & (rows[:, -1] < -zero)).any():
        return -always_true(rows.shape[1] - 1)
    return np.asarray(rows[~constant] / length[~constant, None])


def chebyshev_centre(rows: Array) -> Array | None:
    """Return the centre of the largest ball inside, or None if there is no interior.

    It maximises the radius r subject to ``rows [x; 1] >= r``.
    """
    n = rows.shape[1] - 1
    bounds = [FREE] * n + [(None, LARGEST_BALL)]
    centre = maximiser(np.eye(n + 1)[n], np.insert(rows, n, -1, axis=1), bounds)[:n]
    return centre if slacks(rows, centre).min(initial=1) >= THIN else None


def hull(rows: Array) -> Hull | None:
    """Enumerate the vertices of a bounded polyhedron. Return None if it has no interior."""
    centre = chebyshev_centre(rows)
    if centre is None:
        return None
    polar = -rows[:, :-1] / slacks(rows, centre)[:, None]  # the rows say polar (x - centre) <= 1
    if len(centre) == 1:  # Qhull does not work on a line
        left, right = int(polar.argmin()), int(polar.argmax())
        return Hull(rows, centre + 1 / polar[[left, right]], {left: [0], right: [1]})

    # In these coordinates a sliver is round, which Qhull needs.
    rounded, stretch = np.linalg.qr(polar)
    halfspaces = np.insert(rounded, len(centre), -1, axis=1)
    try:
        found = HalfspaceIntersection(halfspaces, 0 * centre, qhull_options=f"Q12 C-{COPLANAR}")
    except QhullError as error:
        raise SolverError("the vertices of a region could not be found") from error
    facets: dict[int, list[int]] = {}
    for vertex, touching in enumerate(found.dual_facets):
        for row in touching:
            facets.setdefault(row, []).append(vertex)
    return Hull(rows, centre + solve_triangular(stretch, found.intersections.T).T, facets)


def difference(rows: Array, vertices: Array, other: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the rows and vertices of polytopes whose union is a polytope less the `other`.

    The k-th violates row k of the other, and meets its rows before k.
    """
    cutting = slacks(other, vertices).min(axis=0) < 0
    for cut in with_unit_normals(other[cutting], NEGLIGIBLE):
        if found := hull(np.vstack([rows, -cut])):
            yield found.rows[list(found.facets)], found.vertices
        rows = np.vstack([rows, cut])


def in_cone(generators: Array, target: Array, zero: float) -> Array:
    """Return the polyhedron of x with ``target [x; 1] = generators' c`` for some ``c >= 0``.

    The target must lie in their span. If they are independent, the rows returned are c itself. The
    coefficient of each dependent one is removed by Fourier-Motzkin elimination. After k steps, a
    row that is made from more than k + 1 inequalities is redundant (Chernikov's rule).
    """
    length = np.linalg.norm(generators, axis=1)
    used = length > ROW_RANK
    Q, R, _ = qr(generators[used].T / length[used], mode="economic", pivoting=True)
    rank, count = np.count_nonzero(np.abs(R.diagonal()) > ROW_RANK), R.shape[1]
    # The rows are c, as a function of its dependent entries and [x; 1].
    basic = solve_triangular(R[:rank, :rank], np.hstack([-R[:rank, rank:], Q[:, :rank].T @ target]))
    rows = np.vstack([basic, np.eye(count - rank, basic.shape[1])])
    sources = np.eye(count, dtype=bool)
    for k in range(1, count - rank + 1):
        lead, rest = rows[:, :1], rows[:, 1:]
        i, j = np.nonzero((lead > ROW_RANK) & (lead.T < -ROW_RANK))
        what = "the number of ways to combine dependent active constraints"
        within_limit(what, len(i), MAX_COMBINATIONS, "Remove redundant constraints")
        share, neither = lead[i] / (lead[i] - lead[j]), np.abs(lead[:, 0]) <= ROW_RANK
        rows = np.vstack([rest[neither], (1 - share) * rest[i] + share * rest[j]])
        sources = np.vstack([sources[neither], sources[i] | sources[j]])
        needed = sources.sum(axis=1) <= k + 1
        rows, sources = rows[needed], sources[needed]
    return with_unit_normals(rows, zero + SOLVE_ROUNDING * np.abs(basic).max(initial=0))
