"""The MPC law itself: affine maps, each with the polyhedron on which it is optimal (Lemma 1)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ... import _labels
from ..._checks import Array
from ...data.records import exact_plant
from ...data.weights import noiseless_response
from ...errors import InvalidInputError, SolverError
from ...mpc.controller import Controller
from ...mpc.controllers import TraditionalMPC
from ...mpc.plan import Context, Plan
from ...numerics.engine import Engine
from ...numerics.judge import Judge
from ...numerics.scaling import Scaling, for_feasible_set
from ...numerics.stacked import Program, Request
from ...paper.problem import Polytope, Problem, Rows
from ...paper.response import SystemResponse
from ...paper.system import AffineSystem, Trajectory, axis_labels
from . import partition, polyhedra
from .parametric import FAR, Cell, Parametric

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_STATES = 6  # for anything that needs vertices
MAX_SIGNALS = 2_000  # of (n + m)(T + 1): the algebra is dense
RESOLVED = 1e-3  # the least normalised request that is large beside the error of a border


@dataclass(frozen=True, eq=False)
class Region:
    """Maps that give an optimal plan from every x0 with ``H x0 <= h``.

    `local_law` and `explicit_law` make these.

    Attributes
    ----------
    H : (rows, n) ndarray
    h : (rows,) ndarray
        From `local_law`, some rows may be redundant.
    response : SystemResponse
        The noiseless maps.
    gain : (m, n) ndarray
    offset : (m,) ndarray
        Their first block row: the MPC law here is ``gain @ x0 + offset``.
    active : tuple of str
        The constraints that the plan meets with equality throughout the region.
    """

    H: Array = field(repr=False)
    h: Array = field(repr=False)
    response: SystemResponse = field(repr=False)
    gain: Array
    offset: Array
    active: tuple[str, ...]
    _rows: Array = field(repr=False)
    _scaling: Scaling = field(repr=False)

    def contains(self, x0: ArrayLike) -> bool:
        """Return whether `x0` lies in the region, up to rounding."""
        start = self._scaling.normalise(check.vector("x0", x0, self.H.shape[1]))
        return polyhedra.outside(self._rows, start) <= 1e-9 + 1e3 * self._scaling.rounding

    @cached_property
    def _corners(self) -> Array:
        n = self.H.shape[1]
        check.within_limit("for vertices, the number of states", n, MAX_STATES)
        frame = polyhedra.box(np.full(n, -2 * FAR), np.full(n, 2 * FAR))
        shape = polyhedra.shape(np.vstack([self._rows, frame]))
        if shape is None or max(shape.facets) >= len(self._rows):
            raise InvalidInputError(
                "the region is unbounded; bound the states, or give explicit_law a bounded `within`"
            )
        if n != 2:
            return shape.vertices
        x, y = (shape.vertices - shape.vertices.mean(axis=0)).T
        return shape.vertices[np.argsort(np.arctan2(y, x))]

    @property
    def vertices(self) -> Array:
        """The vertices of a bounded region, one a row; anticlockwise if there are two states."""
        return check.array("vertices", self._scaling.restore(self._corners))

    @property
    def volume(self) -> float:
        """The length, area or volume of a bounded region."""
        from scipy.spatial import ConvexHull  # slow to import

        n = self.H.shape[1]
        rounded, stretch = np.linalg.qr(self._corners - self._corners.mean(axis=0))
        size = np.ptp(rounded) if n == 1 else ConvexHull(rounded, qhull_options="Qt Q12").volume
        return float(size * abs(np.prod(stretch.diagonal() * self._scaling.scale[:n])))


class ExplicitLaw(Controller):
    """A controller that looks its plans up. `explicit_law` makes these.

    It has `solve` and `problem`, and can be called, like `TraditionalMPC`; but its references are
    fixed. The `response` of a plan is that of its region. A state in no region goes to the online
    solver, which names the constraint at fault, and allows the same tolerance at the edge of the
    feasible set as for any controller.

    Attributes
    ----------
    regions : tuple of Region
        Those with the fewest active constraints come first. Their interiors are disjoint.
    """

    def __init__(
        self,
        plant: AffineSystem,
        problem: Problem,
        within: Polytope | None,
        max_regions: int,
        progress: bool | None,
    ) -> None:
        from tqdm import tqdm

        self._begin(plant, problem)
        self._engine = Engine(plant, self._context, "auto", "ModelBased", None, None)
        self._context = self._engine.context
        domain = _rows_of(within, plant)
        scaling = for_feasible_set(plant, problem, domain)
        self._program = Program(plant, problem, other=scaling)
        self._domain = _normalised(domain, scaling, plant.n)
        parametric = Parametric(self._program, self._context.reference, self._domain)
        cells: list[Cell] = []
        inside: dict[Cell, Array] = {}  # a normalised state well within each cell
        quiet = None if progress is None else not progress
        with tqdm(desc="explicit law", unit=" regions", disable=quiet, leave=False) as bar:
            for cell, point in partition.Explorer(parametric).cells():
                if len(cells) == max_regions:
                    raise InvalidInputError(
                        f"the law has more than max_regions = {max_regions:,} regions. Raise that, "
                        "shorten the horizon, pass a smaller `within`, or use local_law"
                    )
                cells.append(cell)
                inside[cell] = point
                bar.update()
        cells.sort(key=lambda cell: (len(cell.active), cell.active))
        self.regions = tuple(_region(cell, scaling) for cell in cells)
        self._maps, self._zero = [cell.maps for cell in cells], parametric.zero
        true = np.eye(1, plant.n + 1, plant.n)  # so that no region is without a row
        self._rows = np.vstack([part for cell in cells for part in (true, cell.rows)])
        self._firsts = np.cumsum([0] + [1 + len(cell.rows) for cell in cells[:-1]])
        at_centre = Request(scaling.centre[: plant.n], 0, self._context.reference)
        self._least_size = self._program.instance(at_centre).size
        judge = Judge(self._program)
        for cell, region in zip(cells, self.regions, strict=True):
            x0 = scaling.restore(inside[cell])
            _confirm(region, x0, self._online(x0, 0, self._context), judge)

    def _plan(self, x0: Array, t: int, context: Context, past: Array | None) -> Plan:
        if (context.reference != self._context.reference).any():
            raise InvalidInputError(
                "an explicit law does not support a new x_ref or u_ref; put them in the cost"
            )
        scaling = self._program.scaling
        v = np.append(scaling.normalise(x0), 1)
        depth = np.minimum.reduceat(self._rows @ v, self._firsts)
        i = depth.argmax()
        size = max(self._least_size, *map(abs, v[:-1].tolist()))
        # Borders are known to a fixed accuracy, which is too coarse for a tiny request.
        margin = -self._zero if size >= RESOLVED else self._zero
        if depth[i] >= margin and size <= FAR:
            context = context._replace(maps=partial(_maps, self._maps[i], scaling))
            return Plan(self._program.restore(self._maps[i] @ v, x0), context)
        plan = self._online(x0, t, context)
        if polyhedra.outside(self._domain, v[:-1]) > partition.GAP:
            raise InvalidInputError(f"x0 = {x0} is outside `within`, for which the law was made")
        return plan

    def _online(self, x0: Array, t: int, context: Context) -> Plan:
        y = self._engine.fast.solve(x0, None) if self._engine.fast else None
        return self._engine.solve(x0, t, context, None) if y is None else Plan(y, context)

    def plot(self, input_index: int = 0) -> Figure:
        """Draw the regions, and one input of the law, for a plant with one or two states."""
        import matplotlib.pyplot as plt
        from matplotlib.ticker import MaxNLocator
        from matplotlib.tri import Triangulation

        plant, k = self._plant, check.count("input_index", input_index, 0)
        check.within_limit("for a plot, the number of states", plant.n, 2)
        check.within_limit("input_index", k, plant.m - 1)
        labels = [*axis_labels(plant.states), axis_labels(plant.inputs)[k]]
        corners = [region.vertices for region in self.regions]
        inputs = [x @ r.gain[k] + r.offset[k] for x, r in zip(corners, self.regions, strict=True)]
        figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
        axes.set(xlabel=labels[0], ylabel=labels[1])
        if plant.n == 1:
            for x, u in zip(corners, inputs, strict=True):
                axes.plot(x, u, "C0o-")
            return figure
        # Contours over a fan of triangles are exact for an affine law.
        firsts = np.cumsum([0, *map(len, corners[:-1])])
        fans = [
            (first, first + j - 1, first + j)
            for first, x in zip(firsts, corners, strict=True)
            for j in range(2, len(x))
        ]
        points, u = np.vstack(corners), np.hstack(inputs)
        pad = 1e-6 * (np.ptp(u) + 1e-3 * np.abs(u).max() or 1)  # a bound must not be a level
        mesh = Triangulation(points[:, 0], points[:, 1], fans)
        shading = axes.tricontourf(
            mesh, u, np.linspace(u.min() - pad, u.max() + pad, 42), cmap="coolwarm"
        )
        for x in corners:
            axes.fill(*x.T, fill=False, edgecolor="black", linewidth=0.5)
        figure.colorbar(shading, label=labels[2], ticks=MaxNLocator(6))
        return figure

    def __repr__(self) -> str:
        return f"ExplicitLaw(horizon={self.problem.horizon}, regions={len(self.regions)})"


def local_law(
    plant: AffineSystem | Trajectory | Sequence[Trajectory], problem: Problem, x0: ArrayLike | Plan
) -> Region:
    """Return the maps that are the MPC law around `x0`, with the polyhedron on which they are.

    Where several plans are optimal, as with ``R = 0``, it takes the one whose normalised states
    and inputs have the least sum of squares. On a border it returns one of the regions that meet.

    Parameters
    ----------
    plant : AffineSystem, Trajectory or list of Trajectory
        A time-invariant plant, or exact data from one.
    problem : Problem
        With a quadratic cost, constant references, hard constraints and no terms in the input's
        changes. ``(n + m)(T + 1)`` may be up to 2,000.
    x0 : (n,) array_like or Plan
        Of a plan, only the first state is used.

    Raises
    ------
    InfeasibleError
        If no plan from `x0` meets the constraints.

    Examples
    --------
    >>> from affine_sls.examples import swing_plant, swing_problem
    >>> region = local_law(swing_plant(), swing_problem(), [0.55, 0.05])
    >>> region.gain.round(6), region.offset.round(6), region.contains([0, 0])
    (array([[-4.84, -1.92]]), array([2.9]), False)
    """
    model = _checked("local_law", plant, problem)
    state = x0.x[0] if isinstance(x0, Plan) else _labels.by_name("x0", x0, model.states)
    start = check.vector("x0", state, model.n)
    plan = TraditionalMPC(model, problem).solve(start)
    program = Program(model, problem, other=for_feasible_set(model, problem))
    reference = problem.cost._reference(model.n, model.m, 0, 0)
    parametric = Parametric(program, reference, np.zeros((0, model.n + 1)))
    cell = partition.cell_at(parametric, program.scaling.normalise(start))
    region = _region(cell, program.scaling)
    _confirm(region, start, plan, Judge(program))
    return region


def explicit_law(
    plant: AffineSystem | Trajectory | Sequence[Trajectory],
    problem: Problem,
    *,
    within: Polytope | None = None,
    max_regions: int = 10_000,
    progress: bool | None = None,
) -> ExplicitLaw:
    """Return the MPC law as a table of all its regions, for a plant with up to 6 states.

    Parameters
    ----------
    plant, problem
        As for `local_law`.
    within : Polytope, optional
        The initial states of interest; by default all feasible ones. It does not constrain the
        plans. An unbounded set is explored to 10,000 normalised units from the reference, and
        states further out are solved for online.
    max_regions : int
        On finding more regions than this, it stops with an InvalidInputError.
    progress : bool, optional
        Whether to count the regions on stderr; by default only if that is a terminal.

    Raises
    ------
    InfeasibleError
        If no state is feasible.
    SolverError
        If rounding keeps it from completing the partition.

    Examples
    --------
    >>> from affine_sls import Constraints, QuadraticCost
    >>> problem = Problem(1, QuadraticCost(Q=1, R=1), Constraints.box(-3, 3, -1, 1))
    >>> law = explicit_law(AffineSystem(A=1, B=1), problem)
    >>> [region.vertices.ravel().round(6).tolist() for region in law.regions]
    [[-2.0, 2.0], [2.0, 3.0], [-3.0, -2.0]]
    >>> law(1).round(6), law(2.5).round(6)
    (array([-0.5]), array([-1.]))
    """
    max_regions = check.count("max_regions", max_regions)
    if progress is not None:
        check.instance("progress", progress, bool)
    model = _checked("explicit_law", plant, problem)
    check.within_limit("the number of states", model.n, MAX_STATES, "local_law takes more")
    return ExplicitLaw(model, problem, within, max_regions, progress)


def _checked(
    who: str, source: AffineSystem | Trajectory | Sequence[Trajectory], problem: Problem
) -> AffineSystem:
    T = check.instance("problem", problem, Problem).horizon
    if not isinstance(source, AffineSystem | Trajectory | list | tuple):
        raise InvalidInputError(
            f"plant must be an AffineSystem, or data from one; got {type(source).__name__}"
        )
    plant = exact_plant(source, T)
    check.within_limit("(n + m)(horizon + 1)", (plant.n + plant.m) * (T + 1), MAX_SIGNALS)
    problem._only_problem_2(who, plant.n, plant.m)
    return plant


def _rows_of(within: Polytope | None, plant: AffineSystem) -> Rows:
    """Return `within` as rows on [x; u]."""
    n, m = plant.n, plant.m
    if within is None or check.instance("within", within, Polytope).H is None:
        return Rows.join([], n + m)
    if within.H.shape[1] != n:
        raise InvalidInputError(f"within has {within.H.shape[1]} columns; the plant needs {n}")
    return Rows.join([within._rows(n, m)], n + m)


def _normalised(rows: Rows, scaling: Scaling, n: int) -> Array:
    """Return rows on the state as a polyhedron in the normalised state."""
    H, h = (rows.H.toarray() * scaling.scale)[:, :n], rows.h - rows.H @ scaling.centre
    return polyhedra.unit(np.column_stack([-H, h]), 0)


def _confirm(region: Region, x0: Array, online: Plan, judge: Judge) -> None:
    """Raise unless the region's plan from `x0` is feasible, and as cheap as the `online` one."""
    program, run = judge.program, region.response.trajectory(x0)
    instance = program.instance(Request(x0, 0, online._context.reference))
    typical = judge.typical(instance)
    y = program.scaling.normalise(np.hstack([run.x, run.u])).ravel()
    cost = judge.cost(instance, y)
    gap = cost - online.cost / program.unit
    feasible = judge.within_limits(instance, typical, y)
    if not feasible or gap > judge.allowed_gap(typical, cost):
        raise SolverError(
            f"the region found at x0 = {x0} does not give the optimal plan there. The problem may "
            "be too ill-conditioned: try a shorter horizon, a larger R or a smaller `within`"
        )


def _maps(maps: Array, scaling: Scaling, y: object = None) -> Array:
    """Return a cell's maps in the user's units. They are the same for every plan `y` in it."""
    return scaling.maps(maps.reshape(-1, len(scaling.scale), maps.shape[1]))


def _region(cell: Cell, scaling: Scaling) -> Region:
    n, maps = cell.maps.shape[1] - 1, check.array("maps", _maps(cell.maps, scaling))
    H = check.array("H", -cell.rows[:, :n] / scaling.scale[:n])
    h = check.array("h", cell.rows[:, n] + H @ scaling.centre[:n])
    law = maps[0, n:, :n], maps[0, n:, n]
    return Region(H, h, noiseless_response(maps), *law, cell.active, cell.rows, scaling)
