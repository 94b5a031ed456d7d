"""Find the cells of a parametric program: the one at a state, or all, by crossing facets."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import null_space

from ..._checks import Array
from ...errors import SolverError
from . import polyhedra
from .parametric import FAR, Cell, Parametric
from .polyhedra import Shape, outside

GAP = 1e-6  # the widest sliver that may be stepped over, if rounding hides its cell
_STEPS = (1e-5, 1e-6, 1e-7, 1e-8, 1e-4, 1e-3, 1e-2)


def cell_at(program: Parametric, x0: Array) -> Cell:
    """Return a cell that has an interior and holds the feasible state `x0`."""

    def solid(cell: Cell) -> bool:
        return polyhedra.centre(cell.rows) is not None

    for cell in program.guesses(x0):
        if outside(cell.rows, x0) <= program.zero and solid(cell):
            return cell
    # x0 is on a border, perhaps that of the feasible set: approach it from the inside.
    corners, rng = program.interior(), np.random.default_rng(0)
    for _ in range(10):
        direction = _among(corners, rng) - x0
        found = _beside(program, x0, direction / np.linalg.norm(direction), solid)
        if found is not None:
            return found
    raise SolverError("no region could be found at x0; the problem may be too ill-conditioned")


class Explorer:
    """Finds every cell. A facet is finished when cells beyond it cover it, or nothing is beyond."""

    def __init__(self, program: Parametric) -> None:
        self._program, self._rng = program, np.random.default_rng(0)
        self._start = _among(program.interior(), self._rng)
        axes = np.eye(program.n)
        lower, upper = (s * np.array([program.reach(s * a) for a in axes]) for s in (-1, 1))
        self._frame = polyhedra.box(np.maximum(lower - 1, -FAR), np.minimum(upper + 1, FAR))
        self._walls = list(self._frame)  # rows known to hold for every state explored
        self._shapes: dict[Cell, Shape | None] = {}

    def cells(self) -> Iterator[tuple[Cell, Array]]:
        """Yield each cell once, without its redundant rows, and with a point inside."""
        queue = [cell_at(self._program, self._start)]
        seen = set(queue)
        for cell in queue:
            shape, rows = self._shape(cell), np.vstack([cell.rows, self._frame])
            if shape is None:
                raise SolverError("the first region found has no interior")
            facets = rows[[i for i in shape.facets if i < len(cell.rows)]]
            yield Cell(cell.active, cell.maps, facets), shape.vertices.mean(axis=0)
            for i, on_it in shape.facets.items():
                others = rows[[j for j in shape.facets if j != i]]
                for neighbour in self._across(cell, rows[i], others, shape.vertices[on_it]):
                    if neighbour not in seen:
                        seen.add(neighbour)
                        queue.append(neighbour)

    def _shape(self, cell: Cell) -> Shape | None:
        if cell not in self._shapes:
            self._shapes[cell] = polyhedra.shape(np.vstack([cell.rows, self._frame]))
        return self._shapes[cell]

    def _across(self, cell: Cell, facet: Array, others: Array, vertices: Array) -> Iterator[Cell]:
        """Yield the cells beyond a facet. With degenerate constraints there may be several."""
        if (np.abs(np.array(self._walls) - facet).max(axis=1) < 10 * self._program.zero).any():
            return
        normal, origin = -facet[:-1], vertices.mean(axis=0)
        basis = null_space(normal[None])

        def in_plane(rows: Array) -> Array:
            return np.column_stack([rows[:, :-1] @ basis, polyhedra.values(rows, origin)])

        pieces = [(polyhedra.unit(in_plane(others), 1e-12), (vertices - origin) @ basis, {cell})]
        while pieces:
            rows, corners, used = pieces.pop()

            def new(other: Cell, used: set[Cell] = used) -> bool:
                return other not in used and self._shape(other) is not None

            for attempt in range(5):
                point = origin + basis @ _among(corners, self._rng)
                found = _beside(self._program, point, normal, new)
                if found is not None:
                    break
                # The solver's word is not taken for it that nothing lies beyond.
                if attempt == 0 and self._program.reach(normal) <= facet[-1] + GAP:
                    self._walls.append(facet)
                    return
            if found is None:
                if len(normal) == 1 or _width(corners) > 10 * GAP:
                    raise SolverError(
                        "the region beyond a facet could not be found. The problem may be too "
                        "ill-conditioned: try a shorter horizon, a larger R or a smaller `within`"
                    )
                continue
            yield found
            cover = in_plane(found.rows)
            cover[:, -1] += outside(found.rows, point) + GAP / 10
            for piece in polyhedra.difference(rows, corners, cover):
                pieces.append((*piece, used | {found}))


def _beside(
    program: Parametric, point: Array, direction: Array, wanted: Callable[[Cell], bool]
) -> Cell | None:
    """Return the wanted cell that is met first on leaving `point` in `direction`."""
    best, least = None, GAP
    for step in _STEPS:
        for cell in program.guesses(point + step * direction):
            gap = outside(cell.rows, point)
            onward = outside(cell.rows, point + step * direction) <= step / 100
            if gap < least and onward and wanted(cell):
                if gap <= 10 * program.zero:
                    return cell
                best, least = cell, gap
    return best


def _among(corners: Array, rng: np.random.Generator) -> Array:
    """Return a point well inside, off any line of symmetry along which cells may meet."""
    return np.asarray(np.average(corners, axis=0, weights=rng.uniform(1, 2, len(corners))))


def _width(corners: Array) -> float:
    return float(np.linalg.svd(corners - corners.mean(axis=0), compute_uv=False).min())
