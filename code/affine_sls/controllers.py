"""The three controllers of the paper: problems (2), (13) and (14)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays as check
from ._arrays import Array
from .errors import InvalidInputError
from .hankel import noiseless_response
from .problem import Problem
from .records import Records
from .response import SystemResponse
from .solvers.planner import Planner
from .solvers.program import Method, Program
from .system import AffineSystem, Trajectory

Backend = Literal["auto", "cvxpy"]


class Plan:
    """The solution of one problem. Controllers make these.

    Attributes
    ----------
    x : (T+1, n) ndarray
        The planned states.
    u : (T, m) ndarray
        The planned inputs.
    cost : float
        J along them.
    response : SystemResponse or None
        From the SLS controllers, noiseless maps that give this plan at this x0. Many maps do;
        they are not the MPC feedback law.
    """

    def __init__(
        self, y: Array, problem: Problem, n: int, reference: Array, maps: Callable[[], Array] | None
    ) -> None:
        y.flags.writeable = False
        self._y, self._problem, self._n = y, problem, n
        self._reference, self._maps = reference, maps

    @property
    def x(self) -> Array:
        return self._y[:, : self._n]

    @property
    def u(self) -> Array:
        return self._y[:-1, self._n :]

    @property
    def cost(self) -> float:
        error = self._y - self._reference
        return self._problem.cost._total(error[:, : self._n], error[:-1, self._n :])

    @cached_property
    def response(self) -> SystemResponse | None:
        return None if self._maps is None else noiseless_response(self._maps())

    def __repr__(self) -> str:
        return f"Plan(horizon={len(self.u)}, cost={self.cost:.6g}, u[0]={self.u[0]})"


class Controller:
    """What the three controllers share: everything but the description of the trajectories."""

    def __init__(
        self, plant: AffineSystem, problem: Problem, backend: Backend, name: str, *data: Records
    ) -> None:
        check.instance("plant", plant, AffineSystem)
        check.instance("problem", problem, Problem)
        _one_of("backend", backend, ["auto", "cvxpy"])
        plant._require(problem.horizon, f"horizon {problem.horizon}")
        self._plant, self._problem = plant, problem
        self._reference = np.concatenate(problem.cost._references(plant.n, plant.m))
        self._planner = Planner(Program(plant, problem), [partial(_literal, name, data)])

    @property
    def problem(self) -> Problem:
        """The problem that this controller solves."""
        return self._problem

    def solve(
        self,
        x0: ArrayLike,
        *,
        t: int = 0,
        history: Trajectory | None = None,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
    ) -> Plan:
        """Return the optimal plan from the state `x0`.

        Parameters
        ----------
        x0 : (n,) array_like
        t : int
            The current time, from which a time-varying plant is planned.
        history : Trajectory, optional
            The run so far. Problem (2) has no memory, so its plan does not depend on it.
        x_ref, u_ref : (n,) and (m,) array_like, optional
            References for this solve, in place of the cost's.

        Raises
        ------
        InfeasibleError
            If no plan meets the constraints.
        SolverError
            If one exists, but the solvers did not find it.
        """
        program, T = self._planner.program, self._problem.horizon
        n, m = program.n, program.m
        start = check.vector("x0", x0, n)
        self._plant._require(check.count("t", t, 0) + T, f"horizon {T} from t = {t}")
        if history is not None:
            check.instance("history", history, Trajectory)
        reference = self._reference.copy()
        if x_ref is not None:
            reference[:n] = check.spread("x_ref", check.flat("x_ref", x_ref), n)
        if u_ref is not None:
            reference[n:] = check.spread("u_ref", check.flat("u_ref", u_ref), m)
        solution = self._planner.solve(program.instance(start, t, reference))
        y = program.restore(solution.y, start)
        maps = None if solution.maps is None else partial(program.scaling.maps, solution.maps)
        return Plan(y, self._problem, n, reference, maps)

    def __call__(
        self,
        x0: ArrayLike,
        *,
        t: int = 0,
        history: Trajectory | None = None,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
    ) -> Array:
        """Return the first input of the plan; the arguments are those of `solve`."""
        return np.array(self.solve(x0, t=t, history=history, x_ref=x_ref, u_ref=u_ref).u[0])


class TraditionalMPC(Controller):
    """MPC over states and inputs: problem (2).

    Parameters
    ----------
    plant : AffineSystem
    problem : Problem
    backend : {"auto", "cvxpy"}
        "cvxpy" solves the paper's program as written; "auto" takes the fastest exact route.

    Examples
    --------
    >>> from affine_sls import QuadraticCost
    >>> problem = Problem(horizon=1, cost=QuadraticCost(Q=1, R=1, P=4))
    >>> plan = TraditionalMPC(AffineSystem(A=2, B=0.5, s=1), problem).solve(1)
    >>> plan.u.round(6), round(plan.cost, 6)
    (array([[-3.]]), 19.0)
    """

    def __init__(self, plant: AffineSystem, problem: Problem, *, backend: Backend = "auto") -> None:
        super().__init__(plant, problem, backend, "Traditional")


class ModelBasedSLS(Controller):
    """MPC over the closed-loop maps that satisfy (11): problem (13).

    The parameters are those of `TraditionalMPC`. Its plans have a `response`.
    """

    def __init__(self, plant: AffineSystem, problem: Problem, *, backend: Backend = "auto") -> None:
        super().__init__(plant, problem, backend, "ModelBased")


class DataDrivenSLS(Controller):
    """MPC over the maps that Theorem 2 builds from data: problem (14). It never sees the plant.

    Parameters
    ----------
    data : Trajectory or list of Trajectory
        Records of one time-invariant plant, with every state measured.
    problem : Problem
    method : {"auto", "exact"}
        Both need noise-free data. "exact" promises always to refuse any other.
    backend : {"auto", "cvxpy"}
        As for `TraditionalMPC`.

    Raises
    ------
    DataError
        If the data fail the rank condition, or fit no noise-free affine plant.
    """

    def __init__(
        self,
        data: Trajectory | Sequence[Trajectory],
        problem: Problem,
        *,
        method: Literal["auto", "exact"] = "auto",
        backend: Backend = "auto",
    ) -> None:
        _one_of("method", method, ["auto", "exact"])
        records = Records(data)
        records.require(check.instance("problem", problem, Problem).horizon)
        super().__init__(records.recursion(), problem, backend, "DataDriven", records)


def _literal(name: str, data: tuple[Records, ...], program: Program) -> Method:
    from .solvers import literal  # cvxpy takes a second to import

    method: Method = getattr(literal, name)(program, *data)
    return method


def _one_of(name: str, value: object, choices: list[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InvalidInputError(f"{name} must be one of {choices}; got {value!r}")
