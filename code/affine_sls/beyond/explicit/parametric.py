"""A quadratic program with x0 as its parameter, and the cell of each active set.

With v = [x0; 1], every trajectory is ``y = best v + N z``. The entries of z are of two kinds:
the first cost nothing, and the cost is the squared length of the rest. The plan wanted is

    the z with G z <= S v whose priced part is least and, among those, whose free part is least,

which is unique. Among plans of equal cost, a shorter free part means a shorter y.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ... import tolerances
from ..._checks import Array
from ...errors import InfeasibleError, InvalidInputError, SolverError
from ...numerics.band import OUTWARD
from ...numerics.elimination import eliminate, moved_rows
from ...numerics.stacked import StackedProblem
from ...tolerances import ROW_RANK, TIE_WEIGHTS
from . import polyhedra
from .cones import in_cone


@dataclass(frozen=True, eq=False)
class Cell:
    """The maps from v to the plan, and the polyhedron on which they are optimal."""

    active: tuple[str, ...]
    maps: Array
    rows: Array


class _Inequalities(NamedTuple):
    """The constraints in terms of z and v."""

    G: Array  # G z <= S v, where each row of G has unit length
    S: Array
    labels: list[str]
    unmoved: Array  # the rows that no input moves, as a polyhedron of x0


class Parametric:
    """The program of a stacked problem. `domain` holds further rows on x0 alone, normalised."""

    def __init__(self, stacked: StackedProblem, reference: Array, domain: Array) -> None:
        self._active_rows = _active_set_solver()
        self.n = stacked.n
        # A row's value counts as zero up to this.
        self.zero = tolerances.BORDER + tolerances.OFFSET_IN_BORDER * stacked.scaling.rounding
        self._best, self._N, self._free = _coordinates(stacked, reference)
        self._G, self._S, self._labels, unmoved = _inequalities(stacked, self._best, self._N)
        self._fixed = np.vstack([polyhedra.with_unit_normals(unmoved, self.zero), domain])
        self._by_active_rows: dict[bytes, Cell] = {}
        self._by_held_rows: dict[bytes, Cell] = {}

    def guesses(self, x0: Array) -> Iterator[Cell]:
        """Yield cells that are likely to hold `x0`."""
        room = polyhedra.values(self._S, x0)
        if room.min(initial=0) >= 0:
            yield self._cell(np.zeros(len(room), dtype=bool))
            return
        size = max(1.0, np.abs(x0).max())
        weights = TIE_WEIGHTS if self._free else TIE_WEIGHTS[:1]  # or there are no ties to break
        for weight in weights:
            G = self._G.copy()
            G[:, : self._free] /= np.sqrt(weight)
            length = np.linalg.norm(G, axis=1)
            held = self._active_rows(G / length[:, None], room / length / size, self.zero)
            if held is not None:
                yield self._cell(held)

    def _cell(self, held: NDArray[np.bool_]) -> Cell:
        """Return the cell of the plan that meets the rows `held` with equality."""
        if held.tobytes() in self._by_held_rows:
            return self._by_held_rows[held.tobytes()]
        Z = _least_solution(self._G[held], self._S[held], self._free)
        room = self._S - self._G @ Z
        noise_of_rows = self.zero * (1 + np.abs(self._S[:, :-1]).max(axis=1))
        noise = noise_of_rows + tolerances.SOLVE_ROUNDING * np.abs(Z).max()

        # A cell is known by all the rows that are tight throughout, whichever the solver held.
        active = np.abs(room).max(axis=1) <= noise
        if (held & ~active).any():  # rows that cannot be held together: an empty cell
            return Cell((), self._best, -polyhedra.always_true(self.n))
        if active.tobytes() not in self._by_active_rows:
            feasible = polyhedra.with_unit_normals(room[~active], noise[~active])
            self._by_active_rows[active.tobytes()] = self._new_cell(Z, active, feasible)
        cell = self._by_active_rows[active.tobytes()]
        self._by_held_rows[held.tobytes()] = cell
        return cell

    def _new_cell(self, Z: Array, active: NDArray[np.bool_], feasible: Array) -> Cell:
        """Return the cell of ``z = Z v``: the part of `feasible` in which that is also optimal."""
        tight = self._G[active]
        costless, priced = np.split(Z, [self._free])
        gradient = np.vstack([np.zeros_like(costless), priced])
        cheapest = in_cone(tight, -gradient, self.zero)
        shortest = in_cone(tight[:, : self._free], -costless, self.zero)
        return Cell(
            active=tuple(self._labels[i] for i in np.flatnonzero(active)),
            maps=self._best + self._N @ Z,
            rows=np.vstack([feasible, cheapest, shortest, self._fixed]),
        )

    @cached_property
    def _feasible_pairs(self) -> tuple[Array, Array, Array]:
        """Return X, G, b, such that the feasible pairs are those with ``X x0 + G z <= b``."""
        on_x0_alone = np.vstack([self._fixed, polyhedra.cube(self.n, tolerances.EXPLORED)])
        S = np.vstack([self._S, on_x0_alone])
        G = np.pad(self._G, [(0, len(on_x0_alone)), (0, 0)])
        return -S[:, :-1], G, S[:, -1]

    def reach(self, direction: Array) -> float:
        """Return the largest ``direction . x0`` over the feasible states."""
        from ...numerics.solvers import highs_

        X, G, b = self._feasible_pairs
        gain = np.pad(direction, (0, G.shape[1]))
        furthest = highs_.maximiser(gain, np.hstack([X, G]), b)
        if furthest is None:
            raise SolverError("the extent of the feasible set could not be found")
        return float(direction @ furthest[: self.n])

    def interior(self) -> Array:
        """Return the corners of a simplex of feasible states."""
        from ...numerics.solvers import highs_

        # The unknowns are the simplex's size, its centre, and a z for each corner.
        n = self.n
        X, G, b = self._feasible_pairs
        corners = np.vstack([np.eye(n), -np.ones(n)])
        on_simplex = np.vstack([np.column_stack([X @ corner, X]) for corner in corners])
        on_plans = sparse.block_diag([G] * len(corners))
        A = sparse.hstack([sparse.csr_array(on_simplex), on_plans])
        gain = np.eye(1, A.shape[1])[0]
        bounds = [(0, 1), *[highs_.FREE] * (A.shape[1] - 1)]
        largest = highs_.maximiser(gain, A, np.tile(b, len(corners)), bounds)
        if largest is None:
            raise InfeasibleError("infeasible: no state has a plan that meets the constraints")

        size = largest[0]
        centre = largest[1 : n + 1]
        if size < tolerances.THIN_FEASIBLE_SET:
            raise InvalidInputError(
                "the states from which problem is feasible form a set without interior, so it has "
                "no regions. Lengthen the horizon, or relax an equality among the constraints"
            )
        return np.asarray(centre + size * corners)


def _active_set_solver() -> Callable[[Array, Array, float], NDArray[np.bool_] | None]:
    """An interior-point solver would leave it open which rows are active, so none stands in."""
    try:
        from ...numerics.solvers.daqp_ import active_rows
    except ImportError:
        raise InvalidInputError(
            "explicit_law and local_law need the solver DAQP: pip install daqp"
        ) from None
    return active_rows


def _coordinates(stacked: StackedProblem, reference: Array) -> tuple[Array, Array, int]:
    """Return `best`, N and the number of free entries of z."""
    eliminated = eliminate(stacked, reference)
    if eliminated is None:
        raise SolverError(
            "some inputs have a cost too small to resolve, yet not zero, so the regions cannot be "
            "found. Raise R, or shorten the horizon"
        )
    best, N, free, _ = eliminated
    counted = slice(stacked.n * (stacked.T + 1) + N.shape[1])  # without a u_T that repeats u_{T-1}

    # Make the free directions orthonormal, and all else orthogonal to them.
    Q, R = np.linalg.qr(N[counted, :free])
    costless = N[:, :free] @ np.linalg.inv(R)
    priced = N[:, free:] - costless @ (Q.T @ N[counted, free:])
    best = best - costless @ (Q.T @ best[counted])
    return best, np.hstack([costless, priced]), free


def _inequalities(stacked: StackedProblem, best: Array, N: Array) -> _Inequalities:
    """Return a row for each finite limit on ``y = best v + N z``."""
    band = stacked.band
    if N.shape[1] == stacked.m * stacked.T:  # u_T repeats u_{T-1}, and so do its rows
        band = band[(band.step < stacked.T) | ~band.on_input]
    on_x0 = stacked.start.C @ sparse.eye_array(stacked.n, stacked.trajectory_length)
    C = sparse.vstack([band.C, on_x0]).tocsr()
    limits = np.vstack([band.limits, stacked.start.limits])

    row, side = np.nonzero(np.isfinite(limits))
    outward = OUTWARD[side, None]
    limit = limits[row, side, None] * polyhedra.always_true(stacked.n)  # it goes with the 1 of v
    G = outward * (C[row] @ N)
    S = outward * (limit - C[row] @ best)

    moved = moved_rows(G, N)
    length = np.linalg.norm(G[moved], axis=1, keepdims=True)
    labels = [
        f"{band.labels[i, j]} at step {band.step[i]}"
        for i, j in zip(row[moved], side[moved], strict=True)
    ]
    return _Inequalities(G[moved] / length, S[moved] / length, labels, S[~moved])


def _least_solution(G: Array, S: Array, free: int) -> Array:
    """Return the Z with ``G Z = S`` whose priced rows are least, and then its `free` first rows."""
    on_free, on_priced = np.hsplit(G, [free])
    U, sizes, Vt = np.linalg.svd(on_free)
    rank = int((sizes > ROW_RANK).sum())

    # The priced part meets what the free part cannot; the free part then meets the rest.
    out_of_reach = U[:, rank:].T
    priced = np.linalg.lstsq(out_of_reach @ on_priced, out_of_reach @ S, rcond=ROW_RANK)[0]
    pseudo_inverse = Vt[:rank].T / sizes[:rank] @ U[:, :rank].T
    costless = pseudo_inverse @ (S - on_priced @ priced)
    return np.vstack([costless, priced])
