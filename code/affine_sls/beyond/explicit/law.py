"""The MPC law itself: affine maps, each with the polyhedron on which it is optimal (Lemma 1)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ... import _labels
from ..._checks import Array
from ..._labels import axis_labels
from ...data.records import exact_plant
from ...errors import InvalidInputError, SolverError
from ...mpc.controller import Controller
from ...mpc.plan import Plan, noiseless_response
from ...mpc.setting import Setting, settle
from ...numerics.checked import CheckedSolver, quickest_solver
from ...numerics.dynamics import ModelDynamics, by_signal
from ...numerics.judge import Judge
from ...numerics.request import Answer, Normaliser, Request, Solution
from ...numerics.scaling import Scaling, for_feasible_set
from ...numerics.stacked import stack
from ...paper.constraints import Polytope, Rows, rows_of
from ...paper.problem import Problem
from ...paper.response import SystemResponse
from ...paper.system import AffineSystem, Trajectory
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
        setting: Setting,
        within: Polytope | None,
        max_regions: int,
        progress: bool | None,
    ) -> None:
        from tqdm import tqdm

        plant, problem, reference = setting.plant, setting.problem, setting.reference
        self._model = plant
        dynamics = ModelDynamics(plant, problem.horizon)
        online = quickest_solver(dynamics, problem, reference)
        domain = _rows_of(within, plant)
        scaling = for_feasible_set(plant, problem, domain)
        self._stacked = stack(dynamics, problem, scaling=scaling)
        self._domain = _normalised(domain, scaling, plant.n)
        parametric = Parametric(self._stacked, reference, self._domain)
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
        self._pairs = [_pair(cell, scaling) for cell in cells]
        true = np.eye(1, plant.n + 1, plant.n)  # so that no region is without a row
        self._rows = np.vstack([part for cell in cells for part in (true, cell.rows)])
        self._firsts = np.cumsum([0] + [1 + len(cell.rows) for cell in cells[:-1]])
        at_centre = Request(scaling.centre[: plant.n], 0, reference)
        self._least_size = Normaliser(self._stacked)(at_centre).size
        judge = Judge(self._stacked)
        for cell, region in zip(cells, self.regions, strict=True):
            request = Request(scaling.restore(inside[cell]), 0, reference)
            _confirm(region, request, online.solve(request), judge)
        self._solver: CheckedSolver = replace(online, shortcuts=[self._look_up, *online.shortcuts])
        super().__init__(setting, self._within, partial(Plan, respond=noiseless_response))

    def _look_up(self, request: Request) -> Answer | None:
        stacked = self._stacked
        v = np.append(stacked.scaling.normalise(request.x0), 1)
        size = max(self._least_size, *map(abs, v[:-1].tolist()))
        if not size <= FAR:
            return None
        depth = np.minimum.reduceat(self._rows @ v, self._firsts)
        i = depth.argmax()
        # Borders are known to a fixed accuracy, which is too coarse for a tiny request.
        margin = -self._zero if size >= RESOLVED else self._zero
        if not depth[i] >= margin:
            return None
        y = self._maps[i] @ v
        return Answer(stacked.restore(y, request.x0), stacked, Solution(y, self._pairs[i]))

    def _within(self, request: Request) -> Answer:
        answer = self._solver.solve(request)
        x0 = request.x0
        looked_up = answer.stacked is self._stacked
        if (
            not looked_up
            and polyhedra.outside(self._domain, self._stacked.scaling.normalise(x0)) > partition.GAP
        ):
            raise InvalidInputError(f"x0 = {x0} is outside `within`, for which the law was made")
        return answer

    def plot(self, input_index: int = 0) -> Figure:
        """Draw the regions, and one input of the law, for a plant with one or two states."""
        import matplotlib.pyplot as plt
        from matplotlib.ticker import MaxNLocator
        from matplotlib.tri import Triangulation

        plant, k = self._model, check.count("input_index", input_index, 0)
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
    setting = _checked("local_law", plant, problem)
    model = setting.plant
    state = x0.x[0] if isinstance(x0, Plan) else _labels.by_name("x0", x0, model.states)
    start = check.vector("x0", state, model.n)
    dynamics = ModelDynamics(model, problem.horizon)
    request = Request(start, 0, setting.reference)
    online = quickest_solver(dynamics, problem, setting.reference).solve(request)
    stacked = stack(dynamics, problem, scaling=for_feasible_set(model, problem))
    parametric = Parametric(stacked, setting.reference, np.zeros((0, model.n + 1)))
    cell = partition.cell_at(parametric, stacked.scaling.normalise(start))
    region = _region(cell, stacked.scaling)
    _confirm(region, request, online, Judge(stacked))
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
    setting = _checked("explicit_law", plant, problem)
    check.within_limit("the number of states", setting.plant.n, MAX_STATES, "local_law takes more")
    return ExplicitLaw(setting, within, max_regions, progress)


def _checked(
    who: str, source: AffineSystem | Trajectory | Sequence[Trajectory], problem: Problem
) -> Setting:
    T = check.instance("problem", problem, Problem).horizon
    if not isinstance(source, AffineSystem | Trajectory | list | tuple):
        raise InvalidInputError(
            f"plant must be an AffineSystem, or data from one; got {type(source).__name__}"
        )
    plant = exact_plant(source, T)
    check.within_limit("(n + m)(horizon + 1)", (plant.n + plant.m) * (T + 1), MAX_SIGNALS)
    return settle(who, (), plant, problem)


def _rows_of(within: Polytope | None, plant: AffineSystem) -> Rows:
    """Return `within` as rows on [x; u]."""
    n, m = plant.n, plant.m
    if within is None or check.instance("within", within, Polytope).H is None:
        return Rows.join([], n + m)
    if within.H.shape[1] != n:
        raise InvalidInputError(f"within has {within.H.shape[1]} columns; the plant needs {n}")
    return Rows.join([rows_of(within, n, m)], n + m)


def _normalised(rows: Rows, scaling: Scaling, n: int) -> Array:
    """Return rows on the state as a polyhedron in the normalised state."""
    H, h = (rows.H.toarray() * scaling.scale)[:, :n], rows.h - rows.H @ scaling.centre
    return polyhedra.unit(np.column_stack([-H, h]), 0)


def _confirm(region: Region, request: Request, online: Answer, judge: Judge) -> None:
    """Raise unless the region's plan is feasible, and as cheap as the `online` one."""
    stacked, x0 = judge.stacked, request.x0
    run = region.response.trajectory(x0)
    instance = Normaliser(stacked)(request)
    typical = judge.typical(instance)
    y = stacked.scaling.normalise(np.hstack([run.x, run.u])).ravel()
    best = stacked.scaling.normalise(online.y[: stacked.size].reshape(stacked.T + 1, -1)).ravel()
    cost = judge.cost(instance, y)
    gap = cost - judge.cost(instance, best)
    feasible = judge.within_limits(instance, typical, y)
    if not feasible or gap > judge.allowed_gap(typical, cost):
        raise SolverError(
            f"the region found at x0 = {x0} does not give the optimal plan there. The problem may "
            "be too ill-conditioned: try a shorter horizon, a larger R or a smaller `within`"
        )


def _pair(cell: Cell, scaling: Scaling) -> tuple[Array, Array]:
    """Return a cell's maps by signal. They are the same for every plan in it."""
    n = cell.maps.shape[1] - 1
    return by_signal(cell.maps.reshape(-1, len(scaling.scale), n + 1), n)


def _region(cell: Cell, scaling: Scaling) -> Region:
    n, signals = cell.maps.shape[1] - 1, len(scaling.scale)
    response = scaling.response(*_pair(cell, scaling), len(cell.maps) // signals - 1)
    H = check.array("H", -cell.rows[:, :n] / scaling.scale[:n])
    h = check.array("h", cell.rows[:, n] + H @ scaling.centre[:n])
    law = response.Phi_u[: signals - n], response.phi_u[: signals - n]
    return Region(H, h, response, *law, cell.active, cell.rows, scaling)
