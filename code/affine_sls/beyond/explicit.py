"""The MPC law itself: affine maps, each with the polyhedron on which it is optimal (Lemma 1).

`parametric` finds the critical regions in normalised signals. This file puts each in the user's
units, and checks it against the online solver.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from .. import _checks as check
from .. import _names
from .._checks import Array
from ..data.records import Source, exact_plant
from ..errors import InvalidInputError, SolverError
from ..mpc import features
from ..mpc.base import Controller
from ..mpc.plan import Plan
from ..paper.constraints import Polytope, Rows
from ..paper.problem import Problem
from ..paper.system import AffineSystem
from ..qp.dynamics import Dynamics, by_signal
from ..qp.problem import NO_LIMITS, Request, Solution
from ..qp.scaling import Scaling, for_feasible_set
from ..qp.solve import Solver
from ..tolerances import CONTAINED, OFFSET_IN_STATE, SLIVER
from .parametric import EXPLORED, ILL_CONDITIONED, CriticalRegion, ParametricQP
from .polyhedra import always_true, violation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Found = TypeVar("Found")
MAX_SIGNALS = 2_000  # of (n + m)(T + 1): the algebra is dense
MAX_STATES = 6  # for anything that needs vertices
CONTOUR_LEVELS = 42
CONTOUR_MARGIN = 1e-8  # of an input's size: a plot's levels reach past it, so no bound is a level


class Region:
    """A system response that gives an optimal plan from every x0 with ``H x0 <= h``.

    `local_law` and `explicit_law` make these.

    Attributes
    ----------
    H : (rows, n) ndarray
    h : (rows,) ndarray
        From `local_law`, some rows may be redundant.
    response : SystemResponse
        The noiseless system response.
    gain : (m, n) ndarray
    offset : (m,) ndarray
        Its first block row: the MPC law here is ``gain @ x0 + offset``.
    active : tuple of str
        The constraints that the plan meets with equality throughout the region.
    """

    def __init__(self, region: CriticalRegion, scaling: Scaling, plant: AffineSystem) -> None:
        self._n = n = plant.n
        self._critical, self._scaling, self._states = region, scaling, plant.states
        self._maps = region.maps.reshape(-1, n + plant.m, n + 1)
        self.H = check.array("H", -region.rows[:, :n] / scaling.scale[:n])
        self.h = check.array("h", region.rows[:, n] + self.H @ scaling.centre[:n])
        self._by_signal = by_signal(self._maps, n)
        self.response = scaling.response(*self._by_signal, len(self._maps) - 1)
        self.gain, self.offset = self.response.Phi_u[: plant.m], self.response.phi_u[: plant.m]
        self.active = region.active

    def __repr__(self) -> str:
        return f"Region(gain={self.gain!r}, offset={self.offset!r}, active={self.active})"

    def contains(self, x0: ArrayLike) -> bool:
        """Return whether `x0` lies in the region, up to rounding."""
        x0 = _names.vector("x0", x0, self._states)
        allowed = CONTAINED + OFFSET_IN_STATE * self._scaling.rounding
        return violation(self._critical.rows, self._scaling.normalise(x0)) <= allowed

    @cached_property
    def vertices(self) -> Array:
        """The vertices of a bounded region, one a row; anticlockwise if there are two states."""
        check.within_limit("for vertices, the number of states", self._n, MAX_STATES)
        found = self._critical.hull
        if not found or max(found.facets) >= len(self.h):  # it reaches the end of exploration
            raise InvalidInputError("a region is unbounded; bound the states, or give `within`")
        corners = found.vertices
        if self._n == 2:
            x, y = (corners - corners.mean(axis=0)).T
            corners = corners[np.arctan2(y, x).argsort()]
        return check.array("vertices", self._scaling.restore(corners))

    @property
    def volume(self) -> float:
        """The length, area or volume of a bounded region."""
        if self._n == 1:
            return float(np.ptp(self.vertices))
        # In these coordinates a sliver is round, which Qhull needs.
        rounded, stretch = np.linalg.qr(self.vertices - self.vertices.mean(axis=0))
        return float(
            ConvexHull(rounded, qhull_options="Qt Q12").volume * abs(np.linalg.det(stretch))
        )


class _OnlineLaw(Controller):
    """The online controller, against which each region is checked."""

    def __init__(self, who: str, source: Source, problem: Problem) -> None:
        T = check.instance("problem", problem, Problem).horizon
        plant = exact_plant(source, T)
        check.within_limit("(n + m)(horizon + 1)", (plant.n + plant.m) * (T + 1), MAX_SIGNALS)
        features.present(who, (), plant, problem)  # only a Loop may soften it
        super().__init__(who, ["soft"], Dynamics(plant, T), problem)
        self._solver = Solver(self._program)

    def _in_some_scaling(self, within: list[Rows], work: Callable[[ParametricQP], Found]) -> Found:
        """Work in scales that fit the near bounds or, if rounding defeats that, in the cost's."""
        program, domain = self._program, Rows.join(within, self._n + self._m)
        with suppress(SolverError):
            fitted = for_feasible_set(self._plant, self._problem, domain)
            return work(ParametricQP(program, domain, fitted))
        return work(ParametricQP(program, domain, program.scaling))

    def _checked(self, critical: CriticalRegion, scaling: Scaling, x0: Array) -> Region:
        """Return a region in the user's units, if its plan at `x0` is feasible and optimal."""
        region = Region(critical, scaling, self._plant)
        run, request = region.response.trajectory(x0), Request(x0, 0, self._program.reference)
        y, tests = np.hstack([run.x, run.u]).ravel(), self._solver.posed(request)[0]
        cost, least = tests.cost(y), tests.cost(self._solver.solve(request).y[: len(y)])
        if not tests.within_limits(y) or cost - least > tests.allowed_gap(cost):
            raise SolverError(
                f"the region at x0 = {x0} does not give the optimal plan there. {ILL_CONDITIONED}"
            )
        return region


class ExplicitLaw(_OnlineLaw):
    """A controller that looks its plans up. `explicit_law` makes these.

    It has `solve` and `problem`, and can be called, like `TraditionalMPC`; but its references are
    fixed. The `response` of a plan is that of its region. A state in no region goes to the online
    solver, which names the constraint at fault, and allows the same tolerance at the edge of the
    feasible set as for any controller. For a `Loop`, it makes the limits on the state soft.

    Attributes
    ----------
    regions : tuple of Region
        Those with the fewest active constraints come first. Their interiors are disjoint.
    """

    def __init__(
        self,
        plant: Source,
        problem: Problem,
        within: Polytope | None,
        most: int,
        quiet: bool | None,
    ) -> None:
        super().__init__("explicit_law", plant, problem)
        program, n = self._program, self._n
        check.within_limit("the number of states", n, MAX_STATES, "local_law takes more")
        domain = []
        if within is not None:
            check.block("within", check.instance("within", within, Polytope).H, 0, n)
            _names.require_labels(within, self._plant)
            domain.append(within.rows(n, self._m))
        self._bounds = np.where(program.clipped, program.limits[:, : program.width], NO_LIMITS)
        self._in_some_scaling(domain, lambda qp: self._tabulate(qp, most, quiet))

    def _tabulate(self, qp: ParametricQP, most: int, quiet: bool | None) -> None:
        """Find all regions, and prepare their look-up."""
        from tqdm import tqdm

        found: list[Region] = []
        bar = tqdm(qp.partition(), "explicit law", unit=" regions", disable=quiet, leave=False)
        for region, inside in bar:
            if len(found) == most:
                raise InvalidInputError(
                    f"the law has more than max_regions = {most:,} regions. Raise that, "
                    "shorten the horizon, pass a smaller `within`, or use local_law"
                )
            # Each region is checked once, here, so that a look-up need not be.
            found.append(self._checked(region, qp.scaling, qp.scaling.restore(inside)))
        self.regions = tuple(sorted(found, key=lambda region: (len(region.active), region.active)))

        # The rows of all regions in one matrix. `reduceat` needs at least one row of each.
        blocks = [np.vstack([always_true(qp.n), region._critical.rows]) for region in self.regions]
        self._rows, self._first_rows = np.vstack(blocks), np.cumsum([0, *map(len, blocks[:-1])])
        self._scaling, self._zero, self._domain = qp.scaling, qp.zero, qp.domain

    def _solve(self, request: Request) -> Solution:
        state = self._scaling.normalise(request.x0)
        size, v = np.abs(state).max(), np.append(state, 1)
        if size <= EXPLORED:
            depths = np.minimum.reduceat(self._rows @ v, self._first_rows)
            deepest = depths.argmax()
            # Borders are known to a fixed accuracy, which is too coarse for a tiny state.
            if depths[deepest] >= -self._zero * min(size, 1):
                region = self.regions[deepest]
                y = self._scaling.restore(region._maps @ v).ravel().clip(*self._bounds)
                y[: self._n] = request.x0
                return Solution(y, self._program, maps=(self._scaling, *region._by_signal))
        # Solve first: that a state is infeasible says more than that it is outside `within`.
        solution = self._solver.solve(request)
        if violation(self._domain, state) > SLIVER:
            raise InvalidInputError(f"x0 = {request.x0} is outside `within`, the law's domain")
        return solution

    def plot(self, input_index: int = 0) -> Figure:
        """Draw the regions, and one input of the law, for a plant with one or two states."""
        import matplotlib.pyplot as plt  # it is slow to import
        from matplotlib.ticker import MaxNLocator
        from matplotlib.tri import Triangulation

        i = check.count("input_index", input_index, 0)
        check.within_limit("for a plot, the number of states", self._n, 2)
        check.within_limit("input_index", i, self._m - 1)
        labels = _names.axis_labels(self._plant.states) + _names.axis_labels(self._plant.inputs)[i:]
        # The vertices of each region, with the input there.
        graphs = [np.c_[r.vertices, r.vertices @ r.gain[i] + r.offset[i]] for r in self.regions]
        figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
        axes.set(xlabel=labels[0], ylabel=labels[1])
        if self._n == 1:
            for graph in graphs:
                axes.plot(*graph.T, "C0o-")
            return figure

        # Each polygon is cut into a fan of triangles, over which contours are exact.
        fans = [graph[[0, j - 1, j]] for graph in graphs for j in range(2, len(graph))]
        x, y, u = np.vstack(fans).T
        margin = CONTOUR_MARGIN * np.abs(u).max() or 1
        levels = np.linspace(u.min() - margin, u.max() + margin, CONTOUR_LEVELS)
        triangles = Triangulation(x, y, np.arange(len(u)).reshape(-1, 3))
        shading = axes.tricontourf(triangles, u, levels, cmap="coolwarm")
        for region in self.regions:
            axes.fill(*region.vertices.T, fill=False, edgecolor="black", linewidth=0.5)
        figure.colorbar(shading, label=labels[2], ticks=MaxNLocator(6))
        return figure

    def __repr__(self) -> str:
        return f"ExplicitLaw(horizon={self.problem.horizon}, regions={len(self.regions)})"


def local_law(plant: Source, problem: Problem, x0: ArrayLike | Plan) -> Region:
    """Return the affine piece of the MPC law at `x0`, and the polyhedron on which it holds.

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
    online = _OnlineLaw("local_law", plant, problem)
    # The online solver comes first, as it names the constraint at fault if x0 is infeasible.
    state = online.solve(x0.x[0] if isinstance(x0, Plan) else x0).x[0]

    def region(qp: ParametricQP) -> Region:
        return online._checked(qp.region_at(qp.scaling.normalise(state)), qp.scaling, state)

    return online._in_some_scaling([], region)


def explicit_law(
    plant: Source,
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
    quiet = None if progress is None else not check.instance("progress", progress, bool)
    return ExplicitLaw(plant, problem, within, check.count("max_regions", max_regions), quiet)
