"""Where a vector that is affine in x lies in a cone: the condition on a cell's multipliers."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular

from ..._checks import Array, within_limit
from ...tolerances import ROW_RANK, SOLVE_ROUNDING
from . import polyhedra

MAX_COMBINATIONS = 5_000  # of rows, in one step of an elimination


def in_cone(generators: Array, target: Array, zero: float) -> Array:
    """Return the x for which ``target [x; 1]`` is a non-negative combination of the rows given.

    The target must lie in their span. If they are independent, the result is their multipliers.
    """
    length = np.linalg.norm(generators, axis=1)
    used = length > ROW_RANK
    if not used.any():
        return np.zeros((0, target.shape[1]))
    directions = generators[used] / length[used, None]

    # Each dependent row has a free multiplier. The others follow from those and [x; 1].
    Q, R, _ = qr(directions.T, mode="economic", pivoting=True)
    rank = int((np.abs(R.diagonal()) > ROW_RANK).sum())
    free = len(directions) - rank
    given = np.hstack([-R[:rank, rank:], Q[:, :rank].T @ target])
    basic = solve_triangular(R[:rank, :rank], given)
    multipliers = np.vstack([basic, np.eye(free, basic.shape[1])])

    noise_of_target = zero * max(1.0, np.abs(target).max())
    noise_of_solve = SOLVE_ROUNDING * np.abs(basic[:, free:]).max()
    rows = _projected(multipliers, free)
    return polyhedra.with_unit_normals(rows, noise_of_target + noise_of_solve)


def _projected(rows: Array, count: int) -> Array:
    """Eliminate the first `count` variables of a polyhedron, after Fourier and Motzkin."""
    sources = np.eye(len(rows), dtype=bool)  # for each row, the given ones that it is made from
    for _ in range(count):
        rows, sources = _without_first_variable(rows, sources)
        rows, sources = _without_redundant_rows(rows, sources)
    return rows


def _without_first_variable(
    rows: Array, sources: NDArray[np.bool_]
) -> tuple[Array, NDArray[np.bool_]]:
    """Combine each lower bound on the first variable with each upper bound."""
    lead = rows[:, 0]
    rest = rows[:, 1:]
    lower_bounds = np.flatnonzero(lead > ROW_RANK)
    upper_bounds = np.flatnonzero(lead < -ROW_RANK)
    neither = np.abs(lead) <= ROW_RANK
    within_limit(
        "the number of ways to combine dependent active constraints",
        len(lower_bounds) * len(upper_bounds),
        MAX_COMBINATIONS,
        "Remove redundant constraints",
    )
    i, j = (index.ravel() for index in np.meshgrid(lower_bounds, upper_bounds))
    share = (lead[i] / (lead[i] - lead[j]))[:, None]
    combined = (1 - share) * rest[i] + share * rest[j]
    combined_sources = sources[i] | sources[j]
    return np.vstack([rest[neither], combined]), np.vstack([sources[neither], combined_sources])


def _without_redundant_rows(
    rows: Array, sources: NDArray[np.bool_]
) -> tuple[Array, NDArray[np.bool_]]:
    """A row made from all the sources of another one is redundant."""
    sources, first = np.unique(sources, axis=0, return_index=True)
    lacking = (~sources).astype(float) @ sources.T  # [i, j]: the sources of j that i has not
    needed = (lacking == 0).sum(axis=1) == 1  # the row itself, and no other
    return rows[first][needed], sources[needed]
