"""The multiparametric quadratic program: its critical regions, and the search for all of them.

All signals are normalised. With v = [x0; 1], every trajectory is ``y = best v + N z``. The first
entries of z are flat: they cost nothing. The cost is the others' squared length. The plan is

    the z with G z <= S v that costs least and, among those, whose flat part is shortest.

It is unique, and among plans of equal cost it has the shortest y. A critical region is the set of
x0 at which it has one active set (Bemporad, Morari, Dua and Pistikopoulos, 2002).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space, pinv, svdvals

from .._checks import Array, Mask
from ..errors import InfeasibleError, InvalidInputError, SolverError
from ..paper.constraints import Rows
from ..qp.condensed import Elimination, moved_rows
from ..qp.problem import Program
from ..qp.scaling import Scaling
from ..qp.sparse import installed
from ..tolerances import NEGLIGIBLE, SLIVER
from .polyhedra import (
    ROW_RANK,
    SOLVE_ROUNDING,
    THIN,
    EmptyPolyhedronError,
    Hull,
    always_true,
    chebyshev_centre,
    cube,
    difference,
    hull,
    in_cone,
    maximiser,
    polyhedron,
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
ILL_CONDITIONED = "Try a shorter horizon, a larger R or a smaller `within`"


@dataclass(frozen=True, eq=False)
class CriticalRegion:
    """An active set, the maps from v to its plan, and the polyhedron on which that is optimal."""

    active: tuple[str, ...]
    maps: Array
    rows: Array

    @cached_property
    def hull(self) -> Hull | None:
        """Its part within the cube that is explored, whose rows come last; None if that is thin."""
        return hull(np.vstack([self.rows, cube(self.rows.shape[1] - 1, EXPLORED)]))

    def has_interior(self) -> bool:
        return chebyshev_centre(self.rows) is not None


class ParametricQP:
    """A program with x0 as its parameter. `domain` confines x0, and is in the user's units."""

    def __init__(self, program: Program, domain: Rows, scaling: Scaling) -> None:
        if not installed("daqp"):  # an interior-point solver would leave the active set open
            raise InvalidInputError("explicit_law and local_law need DAQP: pip install daqp")
        self.n = n = program.n
        elimination = Elimination(program, scaling)
        if not elimination.usable:
            raise SolverError(f"some inputs cost too little to resolve. {ILL_CONDITIONED}")
        self.scaling = scaling
        self.zero = BORDER + OFFSET_IN_BORDER * scaling.rounding  # a slack up to this is none
        self._flat = elimination.flat
        self._best, self._N = _orthogonal_coordinates(elimination)
        self._regions: dict[bytes, CriticalRegion] = {}  # by active set
        self._rng = np.random.default_rng(0)

        # Unless a row ties it to other signals, u_T repeats u_{T-1}, and so do its rows.
        given = program.constraints
        kept = elimination.tied | (np.diff(given.G[:, -program.m :].indptr) == 0)
        rows = polyhedron(given.G, given.h, elimination.scaled)[kept]
        labels = given.labels[kept] + [f" at step {step}" for step in given.step[kept]]
        # Each row of G has unit length. The constraints that no input moves bound x0 alone.
        G, S = -rows[:, :-1] @ self._N, rows @ np.vstack([self._best, always_true(n)])
        moved = moved_rows(G, self._N)
        length = np.linalg.norm(G[moved], axis=1, keepdims=True)
        self._G, self._S, self._labels = G[moved] / length, S[moved] / length, labels[moved]
        self.domain = np.delete(polyhedron(domain.H, domain.h, scaling), slice(n, -1), axis=1)
        self._on_x0 = np.vstack([with_unit_normals(S[~moved], self.zero), self.domain])
        self._boundary = cube(n, EXPLORED)  # rows known to hold for every state explored

    def region_at(self, x0: Array) -> CriticalRegion:
        """Return a critical region that has an interior and holds the feasible state `x0`."""
        for region in self._guesses(x0):
            if violation(region.rows, x0) <= self.zero and region.has_interior():
                return region
        # x0 is on a border, perhaps that of the feasible set: approach it from the inside.
        inward = self._inner_state() - x0
        inward /= np.linalg.norm(inward)
        if found := self._beside(x0, inward, CriticalRegion.has_interior):
            return found
        raise SolverError(f"no region could be found at x0. {ILL_CONDITIONED}")

    def _beside(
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
        for weight in TIE_WEIGHTS if self._flat else TIE_WEIGHTS[:1]:
            G = self._G.copy()
            G[:, : self._flat] /= weight**0.5
            length = np.linalg.norm(G, axis=1)
            A, b = G / length[:, None], slack / length / np.abs(x0).max(initial=1)
            # If the rows cannot be met exactly, they may be missed by the rounding on them.
            for settings in (DAQP_SETTINGS, DAQP_SETTINGS | {"primal_tol": self.zero}):
                *_, flag, info = daqp.solve(identity, 0 * identity[0], A, b, **settings)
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
            zero = self.zero * np.abs(Z).max(initial=1)
            cheapest = in_cone(self._G[active], -np.vstack([0 * flat, priced]), zero)
            shortest = in_cone(self._G[active, : self._flat], -flat, zero)
            rows = np.vstack([feasible, cheapest, shortest, self._on_x0])
            region = CriticalRegion(tuple(self._labels[active]), self._best + self._N @ Z, rows)
            self._regions[active.tobytes()] = region
        return self._regions[active.tobytes()]

    def _furthest(self, direction: Array) -> Array:
        """Return a feasible state with the largest ``direction . x0``."""
        S = np.vstack([self._S, self._on_x0, cube(self.n, EXPLORED)])
        G = np.pad(self._G, [(0, len(S) - len(self._G)), (0, 0)])
        try:
            return maximiser(np.pad(direction, (G.shape[1], 0)), np.hstack([-G, S]))[-self.n :]
        except EmptyPolyhedronError:
            raise InfeasibleError(
                "infeasible: no state has a plan that meets the constraints"
            ) from None

    def _inner_state(self) -> Array:
        """Return a state well inside the feasible set. Each round adds a dimension to a simplex."""
        corners = self._furthest(np.ones(self.n))[None]
        for _ in range(self.n):
            across = np.linalg.svd(corners - corners[0])[2][-1]
            ends = self._furthest(across), self._furthest(-across)
            if np.ptp(ends @ across) < THIN_FEASIBLE_SET:
                raise InvalidInputError(
                    "the states from which problem is feasible form a set without interior, so it "
                    "has no regions. Lengthen the horizon, or relax an equality constraint"
                )
            corners = np.vstack([corners, ends])
        return self._among(corners)

    def _among(self, corners: Array) -> Array:
        """Return a point well inside, off any line of symmetry along which regions may meet."""
        return np.asarray(np.average(corners, 0, self._rng.uniform(1, 2, len(corners))))

    def partition(self) -> Iterator[tuple[CriticalRegion, Array]]:
        """Yield each region once, without its redundant rows, and with a point inside.

        It steps across the facets of the regions that are known. A facet is finished when the
        regions beyond it cover it, or no feasible state lies beyond it. With degenerate
        constraints, several regions may share one facet.
        """
        queue = [self.region_at(self._inner_state())]
        seen = set(queue)
        for region in queue:
            assert region.hull
            rows, vertices, facets = region.hull
            own = [i for i in facets if i < len(region.rows)]
            yield replace(region, rows=rows[own]), vertices.mean(axis=0)
            for i in own:
                others = rows[list(facets.keys() - {i})]
                for neighbour in self._beyond(region, rows[i], others, vertices[facets[i]]):
                    if neighbour not in seen:
                        seen.add(neighbour)
                        queue.append(neighbour)

    def _beyond(
        self, own: CriticalRegion, row: Array, others: Array, vertices: Array
    ) -> Iterator[CriticalRegion]:
        """Yield the regions beyond the facet on `row`, which the `others` bound."""
        if np.abs(self._boundary - row).max(axis=1).min() < SAME_BORDER * self.zero:
            return
        outward, origin, basis = -row[:-1], vertices.mean(axis=0), null_space([row[:-1]])

        def in_plane(rows: Array) -> Array:
            return np.column_stack([rows[:, :-1] @ basis, slacks(rows, origin)])

        def is_new(region: CriticalRegion) -> bool:
            return region not in met and region.hull is not None

        # Each part of the facet that is not yet covered: its rows and its corners in the plane,
        # and the regions that it was left over by.
        rim = with_unit_normals(in_plane(others), NEGLIGIBLE)
        parts = [(rim, (vertices - origin) @ basis, {own})]
        while parts:
            rim, corners, met = parts.pop()
            point = origin + basis @ self._among(corners)
            if region := self._beside(point, outward, is_new):
                yield region
                cover = in_plane(region.rows)
                cover[:, -1] += violation(region.rows, point) + OVERLAP
                parts += [(*p, met | {region}) for p in difference(rim, corners, cover)]
            # That DAQP found nothing does not prove that nothing lies beyond.
            elif outward @ self._furthest(outward) <= row[-1] + SLIVER:
                self._boundary = np.vstack([self._boundary, row])
                return
            # With one state a facet is a point, and all of it counts: its width is then infinite.
            elif svdvals(corners - corners.mean(axis=0)).min(initial=np.inf) > NARROW_FACET:
                raise SolverError(f"no region could be found beyond a facet. {ILL_CONDITIONED}")


def _orthogonal_coordinates(elimination: Elimination) -> tuple[Array, Array]:
    """Return `best` and N, with the flat directions orthonormal and all else orthogonal to them."""
    N, flat = elimination.N, elimination.flat
    counted = slice(None if elimination.tied else -elimination.scaled.program.m)  # without u_T
    Q, R = np.linalg.qr(N[counted, :flat])
    costless = N[:, :flat] @ np.linalg.inv(R)
    best, priced = (Y - costless @ (Q.T @ Y[counted]) for Y in (elimination.best, N[:, flat:]))
    return best, np.hstack([costless, priced])


def _least_solution(G: Array, S: Array, flat: int) -> Array:
    """Return the Z with ``G Z = S`` whose priced rows are least, and then its `flat` first rows."""
    on_flat, on_priced = np.hsplit(G, [flat])
    inverse, rank = pinv(on_flat, atol=ROW_RANK, return_rank=True)
    # The priced part meets what the flat part cannot; the flat part then meets the rest.
    out_of_reach = np.linalg.svd(on_flat).U[:, rank:].T
    priced = np.linalg.lstsq(out_of_reach @ on_priced, out_of_reach @ S, ROW_RANK)[0]
    return np.vstack([inverse @ (S - on_priced @ priced), priced])
