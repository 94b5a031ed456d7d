"""The three controllers of the paper: problems (2), (13) and (14)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays as check
from ._arrays import Array
from .errors import InvalidInputError
from .hankel import noiseless_response
from .problem import Problem
from .records import Records
from .response import SystemResponse
from .solvers import direct
from .solvers.planner import Planner
from .solvers.program import Method, Program, Recipe
from .system import AffineSystem, Trajectory

Backend = Literal["auto", "cvxpy"]
_FLOAT = np.dtype(float)


class _Context(NamedTuple):
    """What a plan needs to know of the solve that made it."""

    problem: Problem
    n: int
    reference: Array
    maps: Callable[[Array], Array] | None  # from the plan's trajectory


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

    def __init__(self, y: Array, context: _Context) -> None:
        # Everything else is worked out when asked for: a closed loop wants u[0] alone.
        self._flat, self._context = y, context

    @property
    def _y(self) -> Array:
        shape = self._context.problem.horizon + 1, len(self._context.reference)
        y = self._flat[: shape[0] * shape[1]].reshape(shape)
        y.flags.writeable = False
        return y

    @property
    def x(self) -> Array:
        return self._y[:, : self._context.n]

    @property
    def u(self) -> Array:
        return self._y[:-1, self._context.n :]

    @property
    def cost(self) -> float:
        problem, n, reference, _ = self._context
        return problem.cost._total(self.x - reference[:n], self.u - reference[n:])

    @cached_property
    def response(self) -> SystemResponse | None:
        maps = self._context.maps
        return None if maps is None else noiseless_response(maps(self._y))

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
        reference = np.concatenate(problem.cost._references(plant.n, plant.m))
        program = Program(plant, problem)
        recipes: list[Recipe] = [partial(_literal, name, data)]
        self._fast = None
        if backend == "auto":
            self._fast, recipes = direct.choose(program, reference)
        self._plant, self._planner, self._shape = plant, Planner(program, recipes), (plant.n,)
        if self._fast is None:
            self._planner.method(0)
        maps = None if name == "Traditional" else partial(direct.maps, program, 0)
        self._context = _Context(problem, plant.n, reference, maps)

    @property
    def problem(self) -> Problem:
        """The problem that this controller solves."""
        return self._context.problem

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
        plain = type(x0) is np.ndarray and x0.shape == self._shape and x0.dtype == _FLOAT
        start: Any = x0 if plain else check.vector("x0", x0, self._shape[0])
        if type(t) is not int or t < 0:
            t = check.count("t", t, 0)
        if history is not None:
            check.instance("history", history, Trajectory)
        context, moved = self._context, None
        if x_ref is not None or u_ref is not None:
            moved = self._reference(x_ref, u_ref)
            context = _Context(context.problem, context.n, moved, context.maps)
        y = None if self._fast is None else self._fast.solve(start, moved)
        return self._solve_in_full(start, t, context) if y is None else Plan(y, context)

    def _reference(self, x_ref: ArrayLike | None, u_ref: ArrayLike | None) -> Array:
        reference, n = self._context.reference.copy(), self._context.n
        for name, value, part in [("x_ref", x_ref, reference[:n]), ("u_ref", u_ref, reference[n:])]:
            if value is not None:
                part[:] = check.spread(name, check.flat(name, value), len(part))
        return reference

    def _solve_in_full(self, x0: Array, t: int, context: _Context) -> Plan:
        program = self._planner.program
        x0 = check.array("x0", x0)
        self._plant._require(t + program.T, f"horizon {program.T} from t = {t}")
        solution = self._planner.solve(program.instance(x0, t, context.reference))
        if solution.maps is not None:
            context = context._replace(maps=partial(_given, program.scaling.maps(solution.maps)))
        elif context.maps is not None and program.varying:
            context = context._replace(maps=partial(direct.maps, program, t))
        return Plan(program.restore(solution.y, x0).ravel(), context)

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


def _given(maps: Array, y: Array) -> Array:
    return maps


def _one_of(name: str, value: object, choices: list[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InvalidInputError(f"{name} must be one of {choices}; got {value!r}")
