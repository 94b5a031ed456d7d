"""What every controller shares: checking a request, and handing it to a solver."""

from __future__ import annotations

import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays as check
from ._arrays import Array
from .cost import beside, stretch
from .errors import InvalidInputError, SLSWarning
from .plan import Context, Plan
from .predictors import Predictor
from .problem import Problem
from .records import Records
from .scaling import Scaling
from .solvers.engine import Engine
from .system import AffineSystem, Trajectory

Backend = Literal["auto", "cvxpy"]
_FLOAT = np.dtype(float)


class Controller:
    """What every controller has: a problem, `solve`, and a call that returns the first input."""

    _fast: Any = None  # the engine's shortcut, held here to save a call in each solve

    def _begin(self, plant: AffineSystem, problem: Problem, past: int = 0) -> None:
        """Check the problem against the plant, and note what `solve` needs of both."""
        check.instance("plant", plant, AffineSystem)
        check.instance("problem", problem, Problem)
        plant._require(problem.horizon, f"horizon {problem.horizon}")
        n, m, cost = plant.n, plant.m, problem.cost
        cost._weights(n, m)
        reference = cost._reference(n, m, 0, 1)
        self._plant, self._shape, self._previewed = plant, (n,), reference.ndim == 2
        self._memory = max(past, int(problem._changes(m) is not None))  # samples of history in use
        before = check.spread("u_init", problem.u_init, m)
        self._context = Context(problem, n, np.atleast_2d(reference)[0], before, None)
        for conflict in problem._conflicts(plant._titles, n, m):
            warnings.warn(conflict, SLSWarning, stacklevel=4)

    def _set_up(
        self,
        plant: AffineSystem,
        problem: Problem,
        backend: Backend,
        program: str,
        records: Records | None = None,
        predictor: tuple[Predictor, Scaling] | None = None,
    ) -> None:
        check.one_of("backend", backend, ["auto", "cvxpy"])
        self._begin(plant, problem, predictor[0].past if predictor else 0)
        self._engine = Engine(plant, self._context, backend, program, records, predictor)
        self._fast, self._context = self._engine.fast, self._engine.context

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
            The current time, from which a time-varying plant or a previewed reference is read.
        history : Trajectory, optional
            The run so far, for input changes and past samples; its last input is the one that
            led to `x0`. Before it began, the plant is taken to have rested under `u_init`.
        x_ref, u_ref : array_like, optional
            References for this solve, in place of the cost's: a vector, or a row for each step
            from now on. Changing them rebuilds nothing.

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
        if x_ref is not None or u_ref is not None or self._previewed:
            moved = self._reference(t, x_ref, u_ref)
            context = Context(context.problem, context.n, moved, context.before, context.maps)
        y = None if self._fast is None else self._fast.solve(start, moved)
        if y is not None:
            return Plan(y, context)
        start, T = check.array("x0", start), context.problem.horizon
        self._plant._require(t + T, f"horizon {T} from t = {t}")
        return self._plan(start, t, context, self._past(start, history) if self._memory else None)

    def _plan(self, x0: Array, t: int, context: Context, past: Array | None) -> Plan:
        """Solve for checked arguments. A controller with an engine of its own overrides this."""
        return self._engine.solve(x0, t, context, past)

    def _reference(self, t: int, x_ref: Any, u_ref: Any) -> Array:
        problem, n, reference = self._context[:3]
        if self._previewed:
            reference = problem.cost._reference(n, self._plant.m, t, problem.horizon)
        elif u_ref is None and _is_point(x_ref, n):
            return np.concatenate([x_ref, reference[n:]])  # a short cut for the commonest case
        parts = [reference[..., :n], reference[..., n:]]
        for i, (name, value) in enumerate([("x_ref", x_ref), ("u_ref", u_ref)]):
            if value is not None:
                parts[i] = stretch(
                    name, check.array(name, value), parts[i].shape[-1], 0, problem.horizon
                )
        return beside(*parts)

    def _past(self, x0: Array, history: Trajectory | None) -> Array:
        """Return the latest samples [x, u], as many as the controller uses."""
        x, u = x0[None], self._context.before[None][:0]
        if history is not None:
            if (history.x.shape[1], history.u.shape[1]) != (x.shape[1], u.shape[1]):
                raise InvalidInputError(
                    f"history must have {x.shape[1]} states and {u.shape[1]} inputs; "
                    f"it has {history.x.shape[1]} and {history.u.shape[1]}"
                )
            first = max(len(history.u) - self._memory, *history.breaks, 0)
            x, u = history.x[first:], history.u[first:]
        rest = np.tile(np.append(x[0], self._context.before), (self._memory - len(u), 1))
        return np.vstack([rest, np.hstack([x[: len(u)], u])])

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


def _is_point(value: Any, size: int) -> bool:
    """Whether `value` is plainly a vector of `size` finite numbers."""
    if type(value) is np.ndarray and value.shape == (size,):
        value = value.tolist()
    return (
        type(value) is list
        and len(value) == size
        and all(type(v) in (float, int) and abs(v) < 1e300 for v in value)
    )
