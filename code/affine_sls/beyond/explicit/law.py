"""The MPC law itself: affine maps, each with the polyhedron on which it is optimal (Lemma 1)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ... import _labels, tolerances
from ..._checks import Array
from ...data.records import exact_plant
from ...errors import InvalidInputError, SolverError
from ...mpc.controller import Controller
from ...mpc.plan import Plan, noiseless_response
from ...mpc.setting import Setting, settle
from ...numerics.checked import quickest_solver
from ...numerics.dynamics import ModelDynamics
from ...numerics.judge import Judge
from ...numerics.request import Answer, Request
from ...numerics.scaling import Scaling, for_feasible_set
from ...numerics.stacked import StackedProblem, stack
from ...paper.constraints import Polytope, Rows, rows_of
from ...paper.problem import Problem
from ...paper.system import AffineSystem, Trajectory
from . import partition, polyhedra
from .parametric import Cell, Parametric
from .region import MAX_STATES, Region, confirm, region_of
from .table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SIGNALS = 2_000  # of (n + m)(T + 1): the algebra is dense
Found = TypeVar("Found")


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
        plant, problem, reference = setting.plant, setting.problem, setting.reference
        dynamics = ModelDynamics(plant, problem.horizon)
        online = quickest_solver(dynamics, problem, reference)
        within_rows = _rows_of(within, plant)

        def partition_in(stacked: StackedProblem) -> tuple[list[Cell], Parametric]:
            domain = _normalised(within_rows, stacked.scaling, plant.n)
            parametric = Parametric(stacked, reference, domain)
            inside = _explore(parametric, max_regions, progress)
            # Each region is checked once, here, so that a look-up need not be.
            judge = Judge(stacked)
            for cell, point in inside.items():
                request = Request(stacked.scaling.restore(point), 0, reference)
                confirm(region_of(cell, stacked), request, online.solve(request), judge)
            return sorted(inside, key=lambda cell: (len(cell.active), cell.active)), parametric

        stacked, (cells, parametric) = _in_some_scaling(partition_in, setting, within_rows)
        self.regions = tuple(region_of(cell, stacked) for cell in cells)
        table = Table(stacked, reference, cells, parametric.zero)
        self._plant = plant
        self._stacked = stacked
        self._domain = _normalised(within_rows, stacked.scaling, plant.n)
        self._solver = replace(online, shortcuts=[table.look_up, *online.shortcuts])
        super().__init__(setting, self._answer_within, partial(Plan, respond=noiseless_response))

    def _answer_within(self, request: Request) -> Answer:
        """Solve first: that a state is infeasible says more than that it is outside `within`."""
        answer = self._solver.solve(request)
        if answer.stacked is self._stacked:  # it was looked up
            return answer
        state = self._stacked.scaling.normalise(request.x0)
        if polyhedra.outside(self._domain, state) > tolerances.SLIVER:
            raise InvalidInputError(
                f"x0 = {request.x0} is outside `within`, for which the law was made"
            )
        return answer

    def plot(self, input_index: int = 0) -> Figure:
        """Draw the regions, and one input of the law, for a plant with one or two states."""
        from .plot import draw  # matplotlib is slow to import

        input_index = check.count("input_index", input_index, 0)
        check.within_limit("for a plot, the number of states", self._plant.n, 2)
        check.within_limit("input_index", input_index, self._plant.m - 1)
        return draw(self._plant, self.regions, input_index)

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
    setting = _settled("local_law", plant, problem)
    model = setting.plant
    state = x0.x[0] if isinstance(x0, Plan) else _labels.by_name("x0", x0, model.states)
    request = Request(check.vector("x0", state, model.n), 0, setting.reference)

    # The online solver comes first, as it names the constraint at fault if x0 is infeasible.
    dynamics = ModelDynamics(model, problem.horizon)
    online = quickest_solver(dynamics, problem, setting.reference).solve(request)

    def region_in(stacked: StackedProblem) -> Region:
        everywhere = np.zeros((0, model.n + 1))
        parametric = Parametric(stacked, setting.reference, everywhere)
        cell = partition.cell_at(parametric, stacked.scaling.normalise(request.x0))
        region = region_of(cell, stacked)
        confirm(region, request, online, Judge(stacked))
        return region

    return _in_some_scaling(region_in, setting)[1]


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
    setting = _settled("explicit_law", plant, problem)
    check.within_limit("the number of states", setting.plant.n, MAX_STATES, "local_law takes more")
    return ExplicitLaw(setting, within, max_regions, progress)


def _settled(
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
    H = (rows.H.toarray() * scaling.scale)[:, :n]
    h = rows.h - rows.H @ scaling.centre
    return polyhedra.with_unit_normals(np.column_stack([-H, h]), 0)


def _explore(parametric: Parametric, max_regions: int, progress: bool | None) -> dict[Cell, Array]:
    """Return every cell, with a normalised state well inside it."""
    from tqdm import tqdm

    inside: dict[Cell, Array] = {}
    quiet = None if progress is None else not progress
    with tqdm(desc="explicit law", unit=" regions", disable=quiet, leave=False) as bar:
        for cell, point in partition.Explorer(parametric).cells():
            if len(inside) == max_regions:
                raise InvalidInputError(
                    f"the law has more than max_regions = {max_regions:,} regions. Raise that, "
                    "shorten the horizon, pass a smaller `within`, or use local_law"
                )
            inside[cell] = point
            bar.update()
    return inside


def _in_some_scaling(
    work: Callable[[StackedProblem], Found], setting: Setting, within: Rows | None = None
) -> tuple[StackedProblem, Found]:
    """Do the work in scales that fit the near bounds or, if rounding defeats that, the cost."""
    plant, problem = setting.plant, setting.problem
    dynamics = ModelDynamics(plant, problem.horizon)
    stacked = stack(dynamics, problem, scaling=for_feasible_set(plant, problem, within))
    try:
        return stacked, work(stacked)
    except SolverError:
        stacked = stack(dynamics, problem)
        return stacked, work(stacked)
