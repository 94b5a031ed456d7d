"""MPC over the full maps of Theorem 1, with constraints that hold for every disturbance in a box.

The maps are the affine disturbance feedback of Goulart, Kerrigan and Maciejowski (2006).
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._checks import Array
from ...data.records import Records, exact_plant
from ...errors import InfeasibleError, InvalidInputError
from ...mpc.controller import Backend, Controller
from ...mpc.plan import Context, Plan
from ...numerics import direct
from ...numerics.checked import Planner
from ...numerics.sparse_form import Clarabel, Piqp
from ...numerics.stacked import Method, Program, Recipe, Request, Solution
from ...paper.problem import Problem
from ...paper.response import MAX_STACKED, SystemResponse
from ...paper.system import AffineSystem
from ..terminal.ingredients import Source, disturbance_bound
from .fixed_tube import FixedTube
from .tubes import TubeProgram


class RobustSLS(Controller):
    """MPC that plans a feedback policy, so that no disturbance in a box breaks a constraint.

    A plan's `x`, `u` and `cost` are those of the undisturbed trajectory. Its `response` holds the
    full maps, and ``response.policy()`` is the policy that keeps the constraints over the horizon.
    For a closed loop that stays feasible, pass the problem through `with_terminal_ingredients`
    with the same `w_max`.

    Parameters
    ----------
    plant : AffineSystem, or exact data from one
        Time-invariant. Data must be recorded without disturbances.
    problem : Problem
        With a `QuadraticCost` and hard constraints, and nothing on input changes.
    w_max : float or (n,) array_like
        At every step, ``|w_i| <= w_max[i]``. An entry may be 0.
    h2 : float
        The weight of the H2 term: the mean of what independent disturbances, uniform in the box,
        add to J. With 1 the plan minimises the expected cost. With 0 many policies may be optimal.
        The weighted term is the plan's `penalty`.
    backend : {"auto", "cvxpy"}
        "cvxpy" solves the program as the book states it, in the maps or in weights on the data.
        "auto" hands a sparse form of it to PIQP, unless a fixed tube fits around the nominal plan.

    Raises
    ------
    DataError
        If the data fail the rank condition, or are not exact.

    Examples
    --------
    The plan stops short of the bound by one disturbance, and undoes each in the next step.

    >>> from affine_sls import Constraints, QuadraticCost
    >>> problem = Problem(2, QuadraticCost(Q=1, R=0, x_ref=1), Constraints.box(x_max=1))
    >>> plan = RobustSLS(AffineSystem(A=1, B=1), problem, w_max=0.1).solve(0)
    >>> plan.x.ravel().round(6), plan.response.policy().K[1, 1].round(6).item()
    (array([0. , 0.9, 0.9]), -1.0)
    """

    def __init__(
        self,
        plant: Source,
        problem: Problem,
        w_max: ArrayLike,
        *,
        h2: float = 0.0,
        backend: Backend = "auto",
    ) -> None:
        check.one_of("backend", backend, ["auto", "cvxpy"])
        T = check.instance("problem", problem, Problem).horizon
        model = exact_plant(plant, T)
        problem._only_problem_2("RobustSLS", model.n, model.m)
        w, h2 = disturbance_bound(w_max, model.n), float(check.vector("h2", h2, 1)[0])
        if h2 < 0:
            raise InvalidInputError(f"h2 must not be negative; got {h2:g}")
        check.within_limit("(n + m)(horizon + 1)", (model.n + model.m) * (T + 1), MAX_STACKED)
        self._begin(model, problem)
        self._program = TubeProgram(model, problem, w, h2)
        recipes: list[Recipe] = [Piqp, Clarabel]
        if backend == "cvxpy":
            records = None if isinstance(plant, AffineSystem) else Records(plant)
            recipes = [partial(_literal, records)]
        self._planner = Planner(self._program, recipes)
        self._planner.method()
        self._short_cut = None
        if backend == "auto" and h2 == 0 and w.any() and len(self._program.tight):
            nominal = direct.choose(Program(model, problem), self._context.reference)[0]
            self._short_cut = FixedTube(self._program, nominal) if nominal else None

    def _plan(self, x0: Array, t: int, context: Context, past: Array | None) -> Plan:
        request = Request(x0, t, context.reference)
        solution = self._short_cut.solve(x0, context.reference) if self._short_cut else None
        if solution is not None:
            return _RobustPlan(self._program, solution, x0, context)
        try:
            answer = self._planner.solve(request)
        except InfeasibleError as error:
            if error.step > 0:  # no disturbance has acted before that
                error.args = (f"{error} under the worst disturbance within w_max",)
            raise
        assert isinstance(answer.program, TubeProgram)
        return _RobustPlan(answer.program, answer.solution, x0, context)


class _RobustPlan(Plan):
    def __init__(
        self, program: TubeProgram, solution: Solution, x0: Array, context: Context
    ) -> None:
        super().__init__(program.restore(solution.y, x0), context)
        self._program, self._solution = program, solution

    @property
    def penalty(self) -> float:
        return self._program.penalty(self._solution.y)

    @cached_property
    def response(self) -> SystemResponse:
        program, (z, maps, _), n = self._program, self._solution, self._program.n
        maps = direct.maps(program, 0, self._y) if maps is None else program.scaling.maps(maps)
        # Only its product with x0 matters to the plan, so the first block column is a free choice.
        first = maps[..., :n]
        first[0, :n] = np.eye(n)
        Phi, phi = program.maps(z, first), self._y - first @ self.x[0]
        X, U = (part.reshape(-1, n * (program.T + 1)) for part in (Phi[:, :n], Phi[:, n:]))
        return SystemResponse(X, phi[:, :n].ravel(), U, phi[:, n:].ravel(), program.T)


def _literal(records: Records | None, program: Program) -> Method:
    from . import literal as literal_tubes

    if records is None:
        return literal_tubes.ModelBased(program)
    return literal_tubes.DataDriven(program, records)
