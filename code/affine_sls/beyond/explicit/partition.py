"""Find the cells of a parametric program: the one at a state, or all, by crossing facets."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ... import tolerances
from ..._checks import Array
from ...errors import SolverError
from ...tolerances import EXPLORED, SAME_BORDER, SLIVER
from . import polyhedra
from .parametric import Cell, Parametric
from .polyhedra import Shape, outside

_APPROACHES = 10  # directions that are tried, from a state on a border
_CROSSINGS = 5  # points that are tried, on a part of a facet


def cell_at(parametric: Parametric, x0: Array) -> Cell:
    """Return a cell that has an interior and holds the feasible state `x0`."""
    for cell in parametric.guesses(x0):
        if outside(cell.rows, x0) <= parametric.zero and _has_interior(cell):
            return cell

    # x0 is on a border, perhaps that of the feasible set: approach it from the inside.
    corners = parametric.interior()
    rng = np.random.default_rng(0)
    for _ in range(_APPROACHES):
        inward = _among(corners, rng) - x0
        found = _beside(parametric, x0, inward / np.linalg.norm(inward), _has_interior)
        if found is not None:
            return found
    raise SolverError("no region could be found at x0; the problem may be too ill-conditioned")


class _Plane:
    """The plane of a facet, with coordinates of its own."""

    def __init__(self, row: Array, vertices: Array) -> None:
        self.row = row
        self.normal = -row[:-1]  # out of the cell
        self._origin = vertices.mean(axis=0)
        self._basis = null_space(self.normal[None])

    def coordinates(self, points: Array) -> Array:
        return np.asarray((points - self._origin) @ self._basis)

    def point(self, coordinates: Array) -> Array:
        return np.asarray(self._origin + self._basis @ coordinates)

    def section(self, rows: Array) -> Array:
        """Return the part of a polyhedron that lies in the plane."""
        return np.column_stack([rows[:, :-1] @ self._basis, polyhedra.values(rows, self._origin)])


class _Patch(NamedTuple):
    """A part of a facet that no cell beyond covers yet, in the coordinates of its plane."""

    rows: Array
    corners: Array
    ruled_out: set[Cell]  # the facet's own cell, and those that this patch was left over by


class Explorer:
    """Finds every cell. A facet is finished when cells beyond it cover it, or nothing is beyond."""

    def __init__(self, parametric: Parametric) -> None:
        self._parametric = parametric
        self._rng = np.random.default_rng(0)
        self._start = _among(parametric.interior(), self._rng)
        self._frame = _frame(parametric)
        self._walls = list(self._frame)  # rows known to hold for every state explored
        self._shapes: dict[Cell, Shape | None] = {}

    def cells(self) -> Iterator[tuple[Cell, Array]]:
        """Yield each cell once, without its redundant rows, and with a point inside."""
        queue = [cell_at(self._parametric, self._start)]
        seen = set(queue)
        for cell in queue:
            shape = self._shape(cell)
            if shape is None:
                raise SolverError("the first region found has no interior")
            own_facets = [i for i in shape.facets if i < len(cell.rows)]  # not the frame's
            yield Cell(cell.active, cell.maps, cell.rows[own_facets]), shape.vertices.mean(axis=0)
            for neighbour in self._neighbours(cell, shape):
                if neighbour not in seen:
                    seen.add(neighbour)
                    queue.append(neighbour)

    def _framed(self, cell: Cell) -> Array:
        return np.vstack([cell.rows, self._frame])

    def _shape(self, cell: Cell) -> Shape | None:
        if cell not in self._shapes:
            self._shapes[cell] = polyhedra.shape(self._framed(cell))
        return self._shapes[cell]

    def _neighbours(self, cell: Cell, shape: Shape) -> Iterator[Cell]:
        rows = self._framed(cell)
        for i, on_facet in shape.facets.items():
            if self._is_wall(rows[i]):
                continue
            vertices = shape.vertices[on_facet]
            plane = _Plane(rows[i], vertices)
            others = rows[[j for j in shape.facets if j != i]]
            rim = polyhedra.with_unit_normals(plane.section(others), tolerances.NEGLIGIBLE)
            yield from self._across(plane, _Patch(rim, plane.coordinates(vertices), {cell}))

    def _is_wall(self, row: Array) -> bool:
        distances = np.abs(np.array(self._walls) - row).max(axis=1)
        return bool((distances < SAME_BORDER * self._parametric.zero).any())

    def _across(self, plane: _Plane, facet: _Patch) -> Iterator[Cell]:
        """Yield the cells beyond a facet. With degenerate constraints there may be several."""
        patches = [facet]
        while patches:
            patch = patches.pop()
            crossing = self._cross(plane, patch)
            if crossing is not None:
                cell, point = crossing
                yield cell
                patches += _left_over(plane, patch, cell, point)
            elif self._is_wall(plane.row):
                return
            elif not _is_narrow(patch):
                raise SolverError(
                    "the region beyond a facet could not be found. The problem may be too "
                    "ill-conditioned: try a shorter horizon, a larger R or a smaller `within`"
                )

    def _cross(self, plane: _Plane, patch: _Patch) -> tuple[Cell, Array] | None:
        """Return a cell beyond the patch and where it was met. If nothing is, note a new wall."""
        wanted = partial(self._is_new, patch)
        for attempt in range(_CROSSINGS):
            point = plane.point(_among(patch.corners, self._rng))
            cell = _beside(self._parametric, point, plane.normal, wanted)
            if cell is not None:
                return cell, point
            # The solver's word is not taken for it that nothing lies beyond.
            if attempt == 0 and self._parametric.reach(plane.normal) <= plane.row[-1] + SLIVER:
                self._walls.append(plane.row)
                break
        return None

    def _is_new(self, patch: _Patch, cell: Cell) -> bool:
        return cell not in patch.ruled_out and self._shape(cell) is not None


def _frame(parametric: Parametric) -> Array:
    """Return a box that bounds every cell, and is clear of the feasible set where that ends."""
    axes = np.eye(parametric.n)
    lower = np.array([-parametric.reach(-axis) for axis in axes])
    upper = np.array([parametric.reach(axis) for axis in axes])
    return polyhedra.box(np.maximum(lower - 1, -EXPLORED), np.minimum(upper + 1, EXPLORED))


def _left_over(plane: _Plane, patch: _Patch, cell: Cell, point: Array) -> list[_Patch]:
    """Return the parts of a patch that `cell`, which was met at `point`, does not cover."""
    cover = plane.section(cell.rows)
    cover[:, -1] += outside(cell.rows, point) + tolerances.OVERLAP
    parts = polyhedra.difference(patch.rows, patch.corners, cover)
    return [_Patch(rows, corners, patch.ruled_out | {cell}) for rows, corners in parts]


def _beside(
    parametric: Parametric, point: Array, direction: Array, wanted: Callable[[Cell], bool]
) -> Cell | None:
    """Return the wanted cell that is met first on leaving `point` in `direction`."""
    nearest = None
    least_gap = SLIVER
    for step in tolerances.STEPS_ACROSS:
        ahead = point + step * direction
        for cell in parametric.guesses(ahead):
            gap = outside(cell.rows, point)
            lies_ahead = outside(cell.rows, ahead) <= tolerances.STEP_MISSED * step
            if gap < least_gap and lies_ahead and wanted(cell):
                if gap <= SAME_BORDER * parametric.zero:
                    return cell
                nearest = cell
                least_gap = gap
    return nearest


def _among(corners: Array, rng: np.random.Generator) -> Array:
    """Return a point well inside, off any line of symmetry along which cells may meet."""
    weights = rng.uniform(1, 2, len(corners))
    return np.asarray(np.average(corners, axis=0, weights=weights))


def _has_interior(cell: Cell) -> bool:
    return polyhedra.centre(cell.rows) is not None


def _is_narrow(patch: _Patch) -> bool:
    if patch.corners.shape[1] == 0:  # with one state a facet is a point, and all of it counts
        return False
    widths = np.linalg.svd(patch.corners - patch.corners.mean(axis=0), compute_uv=False)
    return bool(widths.min() <= tolerances.NARROW_FACET)
