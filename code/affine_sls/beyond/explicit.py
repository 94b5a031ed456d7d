"""The MPC law itself: affine maps, each with the polyhedron on which it is optimal (Lemma 1).

The second half of this file finds the critical regions in normalised signals. The first half puts
each in the user's units, and checks it against the online solver.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.linalg import null_space, svdvals
from scipy.spatial import ConvexHull

from .. import _checks as check
from .. import _names
from .._checks import Array, Mask, Matrix
from ..data.records import Source, exact_plant
from ..errors import InfeasibleError, InvalidInputError, SolverError
from ..mpc import features
from ..mpc.controllers import Controller
from ..mpc.plan import Plan
from ..paper.constraints import Polytope, Rows, rows_of
from ..paper.problem import Problem
from ..paper.response import SystemResponse
from ..paper.system import AffineSystem, Trajectory
from ..qp.condensed import Elimination, moved_rows
from ..qp.dynamics import Dynamics, MapPair, by_signal
from ..qp.problem import NO_LIMITS, OUTWARD, QP, Program, Request, Solution
from ..qp.scaling import Scaling, for_feasible_set
from ..qp.solve import Solver
from ..qp.sparse import installed
from ..tolerances import CONTAINED, NEGLIGIBLE, OFFSET_IN_STATE, SLIVER
from . import polyhedra
from .polyhedra import ROW_RANK, slacks, violation, with_unit_normals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEAST_RANGE = 1e-3  # of an input's size is added to its range in a plot, in case it is constant
MAX_SIGNALS = 2_000  # of (n + m)(T + 1): the algebra is dense
MAX_STATES = 6  # for anything that needs vertices
RESOLVED = 1e-3  # the least normalised request that is large beside the error of a border
CONTOUR_LEVELS = 42
CONTOUR_MARGIN = 1e-6  # of an input's range: a plot's levels reach past it, so no bound is a level
Found = TypeVar("Found")


@dataclass(frozen=True, eq=False)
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

    H: Array = field(repr=False)
    h: Array = field(repr=False)
    response: SystemResponse = field(repr=False)
    gain: Array
    offset: Array
    active: tuple[str, ...]
    _rows: Array = field(repr=False)  # the same polyhedron, normalised
    _scaling: Scaling = field(repr=False)
    _states: dict[str, str] = field(repr=False)

    def contains(self, x0: ArrayLike) -> bool:
        """Return whether `x0` lies in the region, up to rounding."""
        x0 = check.vector("x0", _names.by_name("x0", x0, self._states), self.H.shape[1])
        state = self._scaling.normalise(x0)
        allowed = CONTAINED + OFFSET_IN_STATE * self._scaling.rounding
        return polyhedra.violation(self._rows, state) <= allowed

    @cached_property
    def _corners(self) -> Array:
        """The normalised vertices."""
        n = self.H.shape[1]
        check.within_limit("for vertices, the number of states", n, MAX_STATES)
        far = np.full(n, 2 * EXPLORED)
        hull = polyhedra.hull(np.vstack([self._rows, polyhedra.box(-far, far)]))
        if hull is None or max(hull.facets) >= len(self._rows):  # it touches that box
            raise InvalidInputError(
                "the region is unbounded; bound the states, or give explicit_law a bounded `within`"
            )
        if n != 2:
            return hull.vertices
        x, y = (hull.vertices - hull.vertices.mean(axis=0)).T
        return hull.vertices[np.argsort(np.arctan2(y, x))]

    @property
    def vertices(self) -> Array:
        """The vertices of a bounded region, one a row; anticlockwise if there are two states."""
        return check.array("vertices", self._scaling.restore(self._corners))

    @property
    def volume(self) -> float:
        """The length, area or volume of a bounded region."""
        n = self.H.shape[1]
        # In these coordinates a sliver is round, which Qhull needs.
        rounded, stretch = np.linalg.qr(self._corners - self._corners.mean(axis=0))
        volume = np.ptp(rounded) if n == 1 else ConvexHull(rounded, qhull_options="Qt Q12").volume
        return float(volume * abs(np.prod(stretch.diagonal() * self._scaling.scale[:n])))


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
        self, dynamics: Dynamics, problem: Problem, within: Rows, most: int, quiet: bool | None
    ) -> None:
        from tqdm import tqdm

        super().__init__("explicit_law", (), dynamics, problem)
        program, n = self._program, self._n
        self._solver = Solver(program)

        def partition(qp: ParametricQP) -> tuple[ParametricQP, dict[CriticalRegion, Region]]:
            found: dict[CriticalRegion, Region] = {}
            scaling = qp.scaled.scaling
            bar = tqdm(Partition(qp), "explicit law", unit=" regions", disable=quiet, leave=False)
            for region, inside in bar:
                if len(found) == most:
                    raise InvalidInputError(
                        f"the law has more than max_regions = {most:,} regions. Raise that, "
                        "shorten the horizon, pass a smaller `within`, or use local_law"
                    )
                # Each region is checked once, here, so that a look-up need not be.
                found[region] = _checked(region, scaling, self._solver, scaling.restore(inside))
            return qp, found

        qp, found = _parametric(partition, program, within)
        critical = sorted(found, key=lambda region: (len(region.active), region.active))
        self.regions = tuple(found[region] for region in critical)

        # The rows of all regions in one matrix. `reduceat` needs at least one row of each.
        blocks = [np.vstack([polyhedra.always_true(n), region.rows]) for region in critical]
        self._rows, self._first_rows = np.vstack(blocks), np.cumsum([0, *map(len, blocks[:-1])])
        self._maps = [(region.maps, _by_signal(region, program)) for region in critical]
        self._scaled, self._zero, self._domain = qp.scaled, qp.zero, qp.domain
        limits = program.limits[:, : program.width]
        self._bounds = np.where(program.clipped, limits, NO_LIMITS)  # on the inputs
        at_centre = Request(qp.scaled.centre[:n], 0, program.reference)
        self._least_size = qp.scaled.vectors(QP(program, at_centre)).size

    def _solve(self, request: Request) -> Solution:
        state = self._scaled.scaling.normalise(request.x0)
        size = max(self._least_size, *map(abs, state.tolist()))
        if size <= EXPLORED:
            v = np.append(state, 1)
            depths = np.minimum.reduceat(self._rows @ v, self._first_rows)
            deepest = depths.argmax()
            # Borders are known to a fixed accuracy, which is too coarse for a tiny request.
            if depths[deepest] >= (-self._zero if size >= RESOLVED else self._zero):
                maps, (X, U) = self._maps[deepest]
                y = self._scaled.restored(maps @ v, 1.0).clip(*self._bounds)
                y[: self._n] = request.x0
                return Solution(y, self._program, maps=(self._scaled.scaling, X, U))
        # Solve first: that a state is infeasible says more than that it is outside `within`.
        solution = self._solver.solve(request)
        if polyhedra.violation(self._domain, state) > SLIVER:
            raise InvalidInputError(
                f"x0 = {request.x0} is outside `within`, for which the law was made"
            )
        return solution

    def plot(self, input_index: int = 0) -> Figure:
        """Draw the regions, and one input of the law, for a plant with one or two states."""
        import matplotlib.pyplot as plt  # it is slow to import
        from matplotlib.ticker import MaxNLocator
        from matplotlib.tri import Triangulation

        i = check.count("input_index", input_index, 0)
        check.within_limit("for a plot, the number of states", self._n, 2)
        check.within_limit("input_index", i, self._m - 1)
        labels = _names.axis_labels(self._plant.states)
        labels.append(_names.axis_labels(self._plant.inputs)[i])
        corners = [region.vertices for region in self.regions]
        inputs = [region.vertices @ region.gain[i] + region.offset[i] for region in self.regions]
        figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
        axes.set(xlabel=labels[0], ylabel=labels[1])
        if self._n == 1:
            for x, u in zip(corners, inputs, strict=True):
                axes.plot(x, u, "C0o-")
            return figure

        # Each polygon is cut into a fan of triangles, over which contours are exact.
        triangles, first, u = [], 0, np.hstack(inputs)
        for x in corners:
            triangles += [(first, first + j - 1, first + j) for j in range(2, len(x))]
            first += len(x)
        margin = CONTOUR_MARGIN * (np.ptp(u) + LEAST_RANGE * np.abs(u).max() or 1)
        levels = np.linspace(u.min() - margin, u.max() + margin, CONTOUR_LEVELS)
        x, y = np.vstack(corners).T
        shading = axes.tricontourf(Triangulation(x, y, triangles), u, levels, cmap="coolwarm")
        for x in corners:
            axes.fill(*x.T, fill=False, edgecolor="black", linewidth=0.5)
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
    dynamics = _exact_dynamics(plant, problem)
    model = dynamics.plant
    features.checked("local_law", (), model, problem)
    given = x0.x[0] if isinstance(x0, Plan) else _names.by_name("x0", x0, model.states)
    state = check.vector("x0", given, model.n)
    solver = Solver(Program(dynamics, problem))
    # The online solver comes first, as it names the constraint at fault if x0 is infeasible.
    solver.solve(Request(state, 0, solver.program.reference))

    def region(qp: ParametricQP) -> Region:
        scaling = qp.scaled.scaling
        return _checked(qp.region_at(scaling.normalise(state)), scaling, solver, state)

    return _parametric(region, solver.program, Rows.join([], model.n + model.m))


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
    max_regions = check.count("max_regions", max_regions)
    quiet = None if progress is None else not check.instance("progress", progress, bool)
    dynamics = _exact_dynamics(plant, problem)
    n, m = dynamics.plant.n, dynamics.plant.m
    check.within_limit("the number of states", n, MAX_STATES, "local_law takes more")
    rows = []
    if within is not None and check.instance("within", within, Polytope).H is not None:
        if within.H.shape[1] != n:
            raise InvalidInputError(f"within has {within.H.shape[1]} columns; the plant needs {n}")
        rows.append(rows_of(within, n, m))
    return ExplicitLaw(dynamics, problem, Rows.join(rows, n + m), max_regions, quiet)


def _exact_dynamics(source: Source, problem: Problem) -> Dynamics:
    T = check.instance("problem", problem, Problem).horizon
    if not isinstance(source, AffineSystem | Trajectory | list | tuple):
        raise InvalidInputError(
            f"plant must be an AffineSystem, or data from one; got {type(source).__name__}"
        )
    plant = exact_plant(source, T)
    check.within_limit("(n + m)(horizon + 1)", (plant.n + plant.m) * (T + 1), MAX_SIGNALS)
    return Dynamics(plant, T)


def _parametric(work: Callable[[ParametricQP], Found], program: Program, within: Rows) -> Found:
    """Do the work in scales that fit the near bounds or, if rounding defeats that, the cost."""
    fitted = for_feasible_set(program.dynamics.plant, program.problem, within)
    try:
        return work(ParametricQP(program, fitted, within))
    except SolverError:
        return work(ParametricQP(program, program.scaling, within))


def _by_signal(region: CriticalRegion, program: Program) -> MapPair:
    return by_signal(region.maps.reshape(program.T + 1, -1, program.n + 1), program.n)


def _checked(region: CriticalRegion, scaling: Scaling, solver: Solver, x0: Array) -> Region:
    """Return a region in the user's units, if its plan at `x0` is feasible and optimal."""
    program, n, m = solver.program, solver.program.n, solver.program.m
    response = scaling.response(*_by_signal(region, program), program.T)
    run, request = response.trajectory(x0), Request(x0, 0, program.reference)
    y, tests = np.hstack([run.x, run.u]).ravel(), solver.posed(request)[0]
    cost, least = tests.cost(y), tests.cost(solver.solve(request).y[: len(y)])
    if not tests.within_limits(y) or cost - least > tests.allowed_gap(cost):
        raise SolverError(
            f"the region found at x0 = {x0} does not give the optimal plan there. {ILL_CONDITIONED}"
        )
    H = check.array("H", -region.rows[:, :n] / scaling.scale[:n])
    h = check.array("h", region.rows[:, n] + H @ scaling.centre[:n])
    gain, offset = response.Phi_u[:m], response.phi_u[:m]
    states = program.dynamics.plant.states
    return Region(H, h, response, gain, offset, region.active, region.rows, scaling, states)


# ---- The multiparametric quadratic program: its critical regions, and the search for all of them.
#
# All signals are normalised. With v = [x0; 1], every trajectory is ``y = best v + N z``. The first
# entries of z are flat: they cost nothing. The cost is the others' squared length. The plan is
#
#     the z with G z <= S v that costs least and, among those, whose flat part is shortest.
#
# It is unique, and among plans of equal cost it has the shortest y. A critical region is the set of
# x0 at which it has one active set (Bemporad, Morari, Dua and Pistikopoulos, 2002).

EXPLORED = 1e4  # how far from the reference an unbounded set is explored
BORDER = 1e-10  # how well the border of a region is known, where signals have no offset
OFFSET_IN_BORDER = 100  # times an offset's rounding is added to that
SAME_BORDER = 10  # two borders within so many times their accuracy are one
THIN_FEASIBLE_SET = 100 * polyhedra.THIN  # it must be thicker, to hold a region that is not thin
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
        G, S = C @ self._N, limits[:, None] * polyhedra.always_true(self.n) - C @ self._best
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
        noise += polyhedra.SOLVE_ROUNDING * np.abs(Z).max()
        # The active set has all the rows that are tight throughout, whichever the solver held.
        active = np.abs(slack).max(axis=1) <= noise
        if (held & ~active).any():  # rows that cannot be held together: an empty region
            return CriticalRegion((), self._best, -polyhedra.always_true(self.n))
        if active.tobytes() not in self._regions:
            flat, priced = np.split(Z, [self._flat])
            feasible = with_unit_normals(slack[~active], noise[~active])
            cheapest = polyhedra.in_cone(self._G[active], -np.vstack([0 * flat, priced]), self.zero)
            shortest = polyhedra.in_cone(self._G[active, : self._flat], -flat, self.zero)
            rows = np.vstack([feasible, cheapest, shortest, self._on_x0])
            region = CriticalRegion(tuple(self._labels[active]), self._best + self._N @ Z, rows)
            self._regions[active.tobytes()] = region
        return self._regions[active.tobytes()]

    def _feasible_pairs(self) -> tuple[Array, Array, Array]:
        """Return X, G and b, such that the feasible pairs are those with ``X x0 + G z <= b``."""
        far = np.full(self.n, EXPLORED)
        S = np.vstack([self._S, self._on_x0, polyhedra.box(-far, far)])
        return -S[:, :-1], np.pad(self._G, [(0, len(S) - len(self._G)), (0, 0)]), S[:, -1]

    def support(self, direction: Array) -> float:
        """Return the support function of the feasible set: the largest ``direction . x0``."""
        X, G, b = self._feasible_pairs()
        gain = np.pad(direction, (0, G.shape[1]))
        return float(gain @ polyhedra.maximiser(gain, np.hstack([X, G]), b))

    def feasible_simplex(self) -> Array:
        """Return the corners of a simplex of feasible states."""
        # The unknowns are the simplex's size, its centre, and a z for each corner.
        X, G, b = self._feasible_pairs()
        corners = np.vstack([np.eye(self.n), -np.ones(self.n)])
        on_simplex = np.vstack([np.column_stack([X @ corner, X]) for corner in corners])
        A = sparse.hstack([sparse.csr_array(on_simplex), sparse.block_diag([G] * len(corners))])
        bounds = [(0, 1)] + [polyhedra.FREE] * (A.shape[1] - 1)
        try:
            found = polyhedra.maximiser(np.eye(1, A.shape[1])[0], A, np.tile(b, self.n + 1), bounds)
        except polyhedra.EmptyPolyhedronError:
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
        self._frame = polyhedra.box(*OUTWARD * np.minimum(np.add(extent, 1), EXPLORED))
        self._boundary = self._frame  # rows known to hold for every state explored
        # A region's vertices and facets within that box, or None if it has no interior.
        self._hull = cache(lambda region: polyhedra.hull(np.vstack([region.rows, self._frame])))

    def __iter__(self) -> Iterator[tuple[CriticalRegion, Array]]:
        """Yield each region once, without its redundant rows, and with a point inside."""
        queue = [self._qp.region_at(self._start)]
        seen = set(queue)
        for region in queue:
            hull, rows = self._hull(region), np.vstack([region.rows, self._frame])
            if hull is None:
                raise SolverError("the first region found has no interior")
            own = rows[[i for i in hull.facets if i < len(region.rows)]]  # not the frame's
            yield CriticalRegion(region.active, region.maps, own), hull.vertices.mean(axis=0)
            for i, on_facet in hull.facets.items():
                others = rows[[j for j in hull.facets if j != i]]
                for neighbour in self._beyond(region, rows[i], others, hull.vertices[on_facet]):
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
                parts += [(*p, met | {region}) for p in polyhedra.difference(rim, corners, cover)]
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
    return polyhedra.chebyshev_centre(region.rows) is not None
