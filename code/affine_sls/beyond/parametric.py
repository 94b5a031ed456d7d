"""The multiparametric quadratic program: its critical regions, and the search for all of them.

All signals are normalised. With v = [x0; 1], every trajectory is ``y = best v + N z``. The first
entries of z are flat: they cost nothing. The cost is the others' squared length. The plan is

    the z with G z <= S v that costs least and, among those, whose flat part is shortest.

It is unique, and among plans of equal cost it has the shortest y. A critical region is the set of
x0 at which it has one active set (Bemporad, Morari, Dua and Pistikopoulos, 2002).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import null_space, svdvals

from .._checks import Array, Mask, Matrix
from ..errors import InfeasibleError, InvalidInputError, SolverError
from ..paper.constraints import Rows
from ..qp.condensed import Elimination, moved_rows
from ..qp.problem import OUTWARD, Program
from ..qp.scaling import Scaling
from ..qp.sparse import installed
from ..tolerances import NEGLIGIBLE, SLIVER
from .polyhedra import (
    FREE,
    ROW_RANK,
    SOLVE_ROUNDING,
    THIN,
    EmptyPolyhedronError,
    always_true,
    box,
    chebyshev_centre,
    difference,
    hull,
    in_cone,
    maximiser,
    slacks,
    violation,
    with_unit_normals,
)

EXPLORED = 1e4  # how far from the reference an unbounded set is explored
BORDER = 1e-10  # how well the border of a region is known, where signals have no offset
OFFSET_IN_BORDER = 100  # times an offset's rounding is added to that
SAME_BORDER = 10  # two borders within so many times their accuracy are one
THIN_FEASIBLE_SET = 100 * THIN  # it must be thicker, to hold a region that is not thin
NARROW_FACET = 10 * SLIVER  # a part of a facet this narrow may be left without a region beyond it
OVERLAP = SLIVER / 10  # a region covers this much more of a facet, so that rounding leaves no rim
# Steps across a facet, in the order tried. A long one may jump a region; a short one may not leave.
STEPS_ACROSS = (1e-5, 1e-6, 1e-7, 1e-8, 1e-4, 1e-3, 1e-2)
STEP_MISSED = 0.01  # the share of such a step by which its end may lie outside the region found
# Weights on the flat directions, in the order tried. They only guess an active set; its region is
# exact, and is checked.
TIE_WEIGHTS = (1e-8, 1e-11, 1e-5, 1e-14)
# An active set is wanted exactly, also among rows that are all but dependent.
DAQP_SETTINGS = {"primal_tol": 1e-13, "sing_tol": 1e-14}
ILL_CONDITIONED = (
    "The problem may be too ill-conditioned: try a shorter horizon, a larger R or a smaller "
    "`within`"
)


@dataclass(frozen=True, eq=False)
class CriticalRegion:
    """An active set, the maps from v to its plan, and the polyhedron on which that is optimal."""

    active: tuple[str, ...]
    maps: Array
    rows: Array


class ParametricQP:
    """A program with x0 as its parameter. `within` confines x0, and is in the user's units."""

    def __init__(self, program: Program, scaling: Scaling, within: Rows) -> None:
        if not installed("daqp"):  # an interior-point solver would leave the active set open
            raise InvalidInputError(
                "explicit_law and local_law need the solver DAQP: pip install daqp"
            )
        elimination = Elimination(program, scaling)
        if not elimination.usable:
            raise SolverError(
                "some inputs have a cost too small to resolve, yet not zero, so the regions cannot "
                "be found. Raise R, or shorten the horizon"
            )
        self.n, self.scaled, self._flat = program.n, elimination.scaled, elimination.flat
        self.zero = BORDER + OFFSET_IN_BORDER * scaling.rounding  # a slack up to this is none
        self._best, self._N = _orthogonal_coordinates(elimination)

        # Each row of G has unit length. The constraints that no input moves bound x0 alone.
        C, limits, labels = _inequalities(elimination)
        G, S = C @ self._N, limits[:, None] * always_true(self.n) - C @ self._best
        moved = moved_rows(G, self._N)
        length = np.linalg.norm(G[moved], axis=1, keepdims=True)
        self._G, self._S, self._labels = G[moved] / length, S[moved] / length, labels[moved]
        H = (within.H.toarray() * scaling.scale)[:, : self.n]
        self.domain = with_unit_normals(np.c_[-H, within.h - within.H @ scaling.centre], 0)
        self._on_x0 = np.vstack([with_unit_normals(S[~moved], self.zero), self.domain])
        self._regions: dict[bytes, CriticalRegion] = {}  # by active set

    def region_at(self, x0: Array) -> CriticalRegion:
        """Return a critical region that has an interior and holds the feasible state `x0`."""
        for region in self._guesses(x0):
            if violation(region.rows, x0) <= self.zero and _has_interior(region):
                return region
        # x0 is on a border, perhaps that of the feasible set: approach it from the inside.
        inward = _among(self.feasible_simplex(), np.random.default_rng(0)) - x0
        if found := self.region_beside(x0, inward / np.linalg.norm(inward), _has_interior):
            return found
        raise SolverError("no region could be found at x0; the problem may be too ill-conditioned")

    def region_beside(
        self, point: Array, direction: Array, wanted: Callable[[CriticalRegion], bool]
    ) -> CriticalRegion | None:
        """Return the wanted region that is met first on leaving `point` in `direction`."""
        nearest, least_gap = None, SLIVER
        for step in STEPS_ACROSS:
            ahead = point + step * direction
            for region in self._guesses(ahead):
                gap = violation(region.rows, point)
                lies_ahead = violation(region.rows, ahead) <= STEP_MISSED * step
                if gap < least_gap and lies_ahead and wanted(region):
                    if gap <= SAME_BORDER * self.zero:
                        return region
                    nearest, least_gap = region, gap
        return nearest

    def _guesses(self, x0: Array) -> Iterator[CriticalRegion]:
        """Yield the regions of the active sets that DAQP finds at `x0`."""
        import daqp

        slack, identity = slacks(self._S, x0), np.eye(self._G.shape[1])
        if slack.min(initial=0) >= 0:
            yield self._region(np.zeros(len(slack), dtype=bool))
            return
        for weight in TIE_WEIGHTS if self._flat else TIE_WEIGHTS[:1]:
            G = self._G.copy()
            G[:, : self._flat] /= np.sqrt(weight)
            length = np.linalg.norm(G, axis=1)
            A, b = G / length[:, None], slack / length / max(1.0, np.abs(x0).max())
            # If the rows cannot be met exactly, they may be missed by the rounding on them.
            for settings in (DAQP_SETTINGS, DAQP_SETTINGS | {"primal_tol": self.zero}):
                *_, flag, info = daqp.solve(identity, np.zeros(len(identity)), A, b, **settings)
                if flag == 1:
                    yield self._region(info["lam"] != 0)
                    break

    def _region(self, held: Mask) -> CriticalRegion:
        """Return the region of the plan ``z = Z v`` that meets the rows `held` with equality.

        It is where the KKT conditions hold: the other rows are met, and minus the gradient is a
        non-negative combination of the active rows. The same goes for the length of the flat part.
        """
        Z = _least_solution(self._G[held], self._S[held], self._flat)
        slack = self._S - self._G @ Z
        noise = self.zero * (1 + np.abs(self._S[:, :-1]).max(axis=1))
        noise += SOLVE_ROUNDING * np.abs(Z).max()
        # The active set has all the rows that are tight throughout, whichever the solver held.
        active = np.abs(slack).max(axis=1) <= noise
        if (held & ~active).any():  # rows that cannot be held together: an empty region
            return CriticalRegion((), self._best, -always_true(self.n))
        if active.tobytes() not in self._regions:
            flat, priced = np.split(Z, [self._flat])
            feasible = with_unit_normals(slack[~active], noise[~active])
            cheapest = in_cone(self._G[active], -np.vstack([0 * flat, priced]), self.zero)
            shortest = in_cone(self._G[active, : self._flat], -flat, self.zero)
            rows = np.vstack([feasible, cheapest, shortest, self._on_x0])
            region = CriticalRegion(tuple(self._labels[active]), self._best + self._N @ Z, rows)
            self._regions[active.tobytes()] = region
        return self._regions[active.tobytes()]

    def _feasible_pairs(self) -> tuple[Array, Array, Array]:
        """Return X, G and b, such that the feasible pairs are those with ``X x0 + G z <= b``."""
        far = np.full(self.n, EXPLORED)
        S = np.vstack([self._S, self._on_x0, box(-far, far)])
        return -S[:, :-1], np.pad(self._G, [(0, len(S) - len(self._G)), (0, 0)]), S[:, -1]

    def support(self, direction: Array) -> float:
        """Return the support function of the feasible set: the largest ``direction . x0``."""
        X, G, b = self._feasible_pairs()
        gain = np.pad(direction, (0, G.shape[1]))
        return float(gain @ maximiser(gain, np.hstack([X, G]), b))

    def feasible_simplex(self) -> Array:
        """Return the corners of a simplex of feasible states."""
        # The unknowns are the simplex's size, its centre, and a z for each corner.
        X, G, b = self._feasible_pairs()
        corners = np.vstack([np.eye(self.n), -np.ones(self.n)])
        on_simplex = np.vstack([np.column_stack([X @ corner, X]) for corner in corners])
        A = sparse.hstack([sparse.csr_array(on_simplex), sparse.block_diag([G] * len(corners))])
        bounds = [(0, 1)] + [FREE] * (A.shape[1] - 1)
        try:
            found = maximiser(np.eye(1, A.shape[1])[0], A, np.tile(b, self.n + 1), bounds)
        except EmptyPolyhedronError:
            message = "infeasible: no state has a plan that meets the constraints"
            raise InfeasibleError(message) from None
        if found[0] < THIN_FEASIBLE_SET:
            raise InvalidInputError(
                "the states from which problem is feasible form a set without interior, so it has "
                "no regions. Lengthen the horizon, or relax an equality among the constraints"
            )
        return np.asarray(found[1 : self.n + 1] + found[0] * corners)


class Partition:
    """Finds every critical region, by stepping across the facets of those that are known.

    A facet is finished when the regions beyond it cover it, or no feasible state lies beyond it.
    With degenerate constraints, several regions may share one facet.
    """

    def __init__(self, qp: ParametricQP) -> None:
        self._qp = qp
        self._rng = np.random.default_rng(0)
        self._start = _among(qp.feasible_simplex(), self._rng)
        # A box that bounds every region, and is clear of the feasible set where that ends.
        extent = [[qp.support(sign * axis) for axis in np.eye(qp.n)] for sign in (-1, 1)]
        self._frame = box(*OUTWARD * np.minimum(np.add(extent, 1), EXPLORED))
        self._boundary = self._frame  # rows known to hold for every state explored
        # A region's vertices and facets within that box, or None if it has no interior.
        self._hull = cache(lambda region: hull(np.vstack([region.rows, self._frame])))

    def __iter__(self) -> Iterator[tuple[CriticalRegion, Array]]:
        """Yield each region once, without its redundant rows, and with a point inside."""
        queue = [self._qp.region_at(self._start)]
        seen = set(queue)
        for region in queue:
            found, rows = self._hull(region), np.vstack([region.rows, self._frame])
            if found is None:
                raise SolverError("the first region found has no interior")
            own = rows[[i for i in found.facets if i < len(region.rows)]]  # not the frame's
            yield CriticalRegion(region.active, region.maps, own), found.vertices.mean(axis=0)
            for i, on_facet in found.facets.items():
                others = rows[[j for j in found.facets if j != i]]
                for neighbour in self._beyond(region, rows[i], others, found.vertices[on_facet]):
                    if neighbour not in seen:
                        seen.add(neighbour)
                        queue.append(neighbour)

    def _beyond(
        self, own: CriticalRegion, row: Array, others: Array, vertices: Array
    ) -> Iterator[CriticalRegion]:
        """Yield the regions beyond the facet on `row`, which the `others` bound."""
        if np.abs(self._boundary - row).max(axis=1).min() < SAME_BORDER * self._qp.zero:
            return
        outward, origin, basis = -row[:-1], vertices.mean(axis=0), null_space(row[None, :-1])

        def in_plane(rows: Array) -> Array:
            return np.column_stack([rows[:, :-1] @ basis, slacks(rows, origin)])

        def is_new(region: CriticalRegion) -> bool:
            return region not in met and self._hull(region) is not None

        # Each part of the facet that is not yet covered: its rows and its corners in the plane,
        # and the regions that it was left over by.
        rim = with_unit_normals(in_plane(others), NEGLIGIBLE)
        parts = [(rim, (vertices - origin) @ basis, {own})]
        while parts:
            rim, corners, met = parts.pop()
            point = origin + basis @ _among(corners, self._rng)
            if region := self._qp.region_beside(point, outward, is_new):
                yield region
                cover = in_plane(region.rows)
                cover[:, -1] += violation(region.rows, point) + OVERLAP
                parts += [(*p, met | {region}) for p in difference(rim, corners, cover)]
            # That DAQP found nothing does not prove that nothing lies beyond.
            elif self._qp.support(outward) <= row[-1] + SLIVER:
                self._boundary = np.vstack([self._boundary, row])
                return
            elif _least_width(corners) > NARROW_FACET:
                message = "the region beyond a facet could not be found"
                raise SolverError(f"{message}. {ILL_CONDITIONED}")


def _orthogonal_coordinates(elimination: Elimination) -> tuple[Array, Array]:
    """Return `best` and N, with the flat directions orthonormal and all else orthogonal to them."""
    best, N, flat = elimination.best, elimination.N, elimination.flat
    counted = slice(None if elimination.tied else -elimination.scaled.program.m)  # without u_T
    Q, R = np.linalg.qr(N[counted, :flat])
    costless = N[:, :flat] @ np.linalg.inv(R)
    priced = N[:, flat:] - costless @ (Q.T @ N[counted, flat:])
    return best - costless @ (Q.T @ best[counted]), np.hstack([costless, priced])


def _inequalities(elimination: Elimination) -> tuple[Matrix, Array, NDArray[Any]]:
    """Return C and c of ``C y <= c``, and their labels. Of parallel rows, the tightest is kept."""
    scaled, program = elimination.scaled, elimination.scaled.program
    given = program.constraints
    by_limit = np.argsort(given.h * given.gain, kind="stable")
    kept = by_limit[np.unique((2 * given.row + given.side)[by_limit], return_index=True)[1]]
    if not elimination.tied:  # u_T repeats u_{T-1}, and so do its rows
        kept = kept[np.diff(given.G[kept][:, -program.m :].indptr) == 0]
    kept = kept[np.lexsort((given.side[kept], given.row[kept], given.step[kept]))]
    row, side = given.row[kept], given.side[kept]
    limits = OUTWARD * (program.limits - scaled.row_centre) / scaled.row_scale
    labels = np.array([f"{given.labels[i]} at step {given.step[i]}" for i in kept], dtype=object)
    return scaled.rows[row] * OUTWARD[side], limits[side, row], labels


def _least_solution(G: Array, S: Array, flat: int) -> Array:
    """Return the Z with ``G Z = S`` whose priced rows are least, and then its `flat` first rows."""
    on_flat, on_priced = np.hsplit(G, [flat])
    U, sizes, Vt = np.linalg.svd(on_flat)
    rank = int((sizes > ROW_RANK).sum())
    # The priced part meets what the flat part cannot; the flat part then meets the rest.
    out_of_reach = U[:, rank:].T
    priced = np.linalg.lstsq(out_of_reach @ on_priced, out_of_reach @ S, rcond=ROW_RANK)[0]
    pseudo_inverse = Vt[:rank].T / sizes[:rank] @ U[:, :rank].T
    return np.vstack([pseudo_inverse @ (S - on_priced @ priced), priced])


def _among(corners: Array, rng: np.random.Generator) -> Array:
    """Return a point well inside, off any line of symmetry along which regions may meet."""
    return np.asarray(np.average(corners, axis=0, weights=rng.uniform(1, 2, len(corners))))


def _least_width(corners: Array) -> float:
    """With one state a facet is a point, and all of it counts: its width is then infinite."""
    return float(svdvals(corners - corners.mean(axis=0)).min(initial=np.inf))


def _has_interior(region: CriticalRegion) -> bool:
    return chebyshev_centre(region.rows) is not None
