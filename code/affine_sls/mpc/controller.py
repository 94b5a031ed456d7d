"""What every controller shares: checking a request, and handing it to a solver."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _labels
from .._checks import Array
from ..data.predictors import Predictor
from ..data.records import Records
from ..errors import InvalidInputError, warn
from ..numerics.engine import Engine
from ..numerics.scaling import Scaling
from ..paper.cost import beside, stretch
from ..paper.problem import Problem
from ..paper.system import AffineSystem, Trajectory
from .plan import Context, Plan

Backend = Literal["auto", "cvxpy"]
_FLOAT = np.dtype(float)


class Controller:
    """What every controller has: a problem, `solve`, and a call that returns the first input."""

    _fast: Any = None  # the engine's shortcut, held here to save a call in each solve
    _last_start: Array | None = None  # x0 of the last solve, if that had no history
    _warned_of_history = False

    def _begin(self, plant: AffineSystem, problem: Problem, past: int = 0) -> None:
        """Check the problem against the plant, and note what `solve` needs of both."""
        check.instance("plant", plant, AffineSystem)
        check.instance("problem", problem, Problem)
        plant._require(problem.horizon, f"horizon {problem.horizon}")
        n, m, cost = plant.n, plant.m, problem.cost
        cost._weights(n, m)
        reference = cost._reference(n, m, 0, 1)
        self._plant, self._shape, self._previewed = plant, (n,), reference.ndim == 2
        self._varying = plant.steps is not None
        self._memory = max(past, int(problem._changes(m) is not None))  # samples of history in use
        before = check.spread("u_init", problem.u_init, m)
        self._context = Context(problem, n, np.atleast_2d(reference)[0], before, None)
        for conflict in problem._conflicts(plant._titles, n, m):
            warn(conflict)
        problem._warn_of_order(plant.states, plant.inputs)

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
            A pandas Series is matched to the plant's states by name.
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
        start: Any = x0
        if not plain:
            start = check.vector(
                "x0", _labels.by_name("x0", x0, self._plant.states), self._shape[0]
            )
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
        if not start.dot(start) < 1e300:
            check.array("x0", start)  # it names the entry that is not finite
        if self._varying:
            T = context.problem.horizon
            self._plant._require(t + T, f"horizon {T} from t = {t}")
        if not self._memory:
            return self._plan(start, t, context, None)
        self._watch_for_a_loop(start, t, history)
        return self._plan(start, t, context, self._past(start, history))

    def _watch_for_a_loop(self, x0: Array, t: int, history: Trajectory | None) -> None:
        """Warn, once, if a controller that needs the history seems to run without it."""
        last, self._last_start = self._last_start, x0.copy() if history is None else None
        under_way = t > 0 or (last is not None and not np.array_equal(last, x0))
        if history is None and under_way and not self._warned_of_history:
            self._warned_of_history = True
            warn(
                "this controller uses earlier samples (for input changes, or as part of the "
                "state), but is called without `history`. Each such solve takes the plant to have "
                "rested under u_init, so a closed loop goes wrong. Pass "
                "history=Trajectory(x, u) with the run so far, or use simulate()"
            )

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
        given = [("x_ref", x_ref, self._plant.states), ("u_ref", u_ref, self._plant.inputs)]
        for i, (name, value, signals) in enumerate(given):
            if value is not None:
                rows = check.array(name, _labels.by_name(name, value, signals))
                parts[i] = stretch(name, rows, len(signals), 0, problem.horizon)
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
            _labels.warn_of_order("history", history.states, self._plant.states)
            _labels.warn_of_order("history", history.inputs, self._plant.inputs)
            _labels.warn_of_sample_time("history", history.dt, self._plant.dt)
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
