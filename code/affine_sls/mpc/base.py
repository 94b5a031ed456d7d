"""What all controllers share.

A controller checks the arguments of `solve`, makes a `Request` of them, and has a `Solver` answer.

A `Loop` makes its requests itself, since it keeps samples and not a `Trajectory`, and changes the
request before the solve. It calls `_state`, `_samples`, `_dynamics_of`, `_request`, `_plan` and
`_predicted`. The extensions replace `_solver`, and may override `_solve`, `_plan` and `_respond`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _names, _schedules
from .._checks import FLOAT, Array
from ..data.assess import has_free_inputs
from ..data.predictors import refitted
from ..data.records import Records, Source
from ..errors import InvalidInputError, warn
from ..paper import cost
from ..paper.constraints import Constraints
from ..paper.problem import Problem
from ..paper.response import SystemResponse
from ..paper.system import AffineSystem, Trajectory, require_steps
from ..qp.dynamics import Dynamics, repeating
from ..qp.problem import (
    MAX_COEFFICIENTS,
    Limits,
    Program,
    Request,
    Solution,
    limits_for,
    refuse_if_too_large,
)
from ..qp.solve import Solver
from . import features
from .plan import Plan
from .steady import SteadyStates

CHANGES = "x_ref", "u_ref", "x_price", "u_price", "d", "constraints"
MAX_SIGNALS = 1_000  # for a steady state, which a step may have to find with dense matrices


class Controller:
    """What every controller has: a problem, `solve`, and a call that returns the first input.

    `accepts` names what it takes beyond problem (2); see `features`. A subclass sets `_solver`.
    """

    dead_time = 0  # only a fitted predictor can show one
    _solver: Solver
    _needs_maps = False  # whether the solver must have found the response itself
    _record: Array | None = None  # the end of the data, as `Records.latest` gives it

    def __init__(
        self, who: str, accepts: Collection[str], dynamics: Dynamics, problem: Problem
    ) -> None:
        self._plant = plant = dynamics.plant
        self._dynamics = dynamics
        self._problem = problem
        self._who = who
        self._features, self._accepts = features.checked(who, accepts, plant, problem)
        self._n, self._m, u = plant.n, plant.m, problem.u_init
        self._u_init = None if u is None else check.spread("u_init", u, plant.m)
        # How many of the latest samples [x, u] a solve uses.
        self._memory = max(dynamics.past, int("changes" in self._features))
        # Whether x0 is all that a request needs, unless the call adds more.
        self._plain = not self._memory and self._features <= {"norm", "soft"}
        self._program = Program(dynamics, problem)
        self._softens = problem.soft is None and "soft" in self._accepts  # in a Loop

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
        d: ArrayLike | None = None,
        constraints: Constraints | Sequence[Constraints] | None = None,
        x_price: ArrayLike | None = None,
        u_price: ArrayLike | None = None,
        plant: Source | None = None,
    ) -> Plan:
        """Return the optimal plan from the state `x0`.

        The arguments from `x_ref` on hold for this solve alone, and their rows count from now on.

        Where the optimum is not unique, the plan does not depend on earlier solves.

        Parameters
        ----------
        x0 : (n,) array_like
            A pandas Series is matched to the plant's states by name.
        t : int
            The current time, from which the plant, the references, the limits and the prices
            are read, if they vary and were given beforehand.
        history : Trajectory, optional
            The run so far, for input changes and past samples. If its last row is `x0` with an
            input, that input has not acted yet. Before the run, the plant is assumed to have been
            in a steady state.
        x_ref, u_ref : array_like, optional
            References in place of the cost's: a vector, or a row a step. The last row holds.
        d : (q,) or (steps, q) array_like
            The forecast, which a plant with measured disturbances needs: a vector that holds
            throughout, or at least T rows.
        constraints : Constraints or list of Constraints, optional
            A box replaces the bounds that it names, and inf lifts one. General rows replace the
            problem's general rows. All else stays.
        x_price, u_price : array_like, optional
            Prices in place of the cost's: a vector, or a row for each step of the plan.
        plant : AffineSystem, optional
            In place of the controller's, with the same sizes. It may vary over the horizon.
            `DataDrivenSLS` also takes data, and refits its one-step predictor to them. What they
            do not excite stays as it was.

        Raises
        ------
        InfeasibleError
            If no plan meets the constraints.
        SolverError
            If one exists, but the solvers did not find it.
        """
        changes: dict[str, Any] = dict(x_ref=x_ref, u_ref=u_ref, x_price=x_price, u_price=u_price)
        changes.update(d=d, constraints=constraints)
        given = {name: value for name, value in changes.items() if value is not None}
        return self._plan(self._asked(x0, t, history, plant, **given))

    def __call__(self, x0: ArrayLike, **arguments: Any) -> Array:
        """Return the first input of the plan; the arguments are those of `solve`.

        A controller that uses past samples or input changes must be given the `history`.
        """
        request = self._asked(x0, **arguments)
        if request.past is not None and arguments.get("history") is None:
            raise InvalidInputError(
                "this controller uses earlier samples, for input changes or as part of the state. "
                "Call Loop(controller) in its place, which keeps them, or pass history. For one "
                "plan from rest, use solve"
            )
        return self._solve(request).y[self._n : self._n + self._m].copy()

    def predict(
        self,
        x0: ArrayLike,
        u: ArrayLike,
        history: Trajectory | None = None,
        d: ArrayLike | None = None,
        *,
        t: int = 0,
    ) -> Array:
        """Return `x0` and the states that the controller expects under the inputs `u`.

        Compare them with a log that it has not seen, to learn how far it can be trusted.

        Parameters
        ----------
        x0, history, t
            As for `solve`, but a controller that uses past samples needs the `history`.
        u : (steps, m) array_like
            Any number of inputs. Past its horizon, a predictor goes on from its own predictions.
        d : (q,) or (steps, q) array_like
            For a plant with measured disturbances.

        Examples
        --------
        >>> from affine_sls import AffineSystem, QuadraticCost, TraditionalMPC
        >>> mpc = TraditionalMPC(AffineSystem(A=2, B=1, s=1), Problem(1, QuadraticCost(1, 1)))
        >>> mpc.predict(x0=0, u=[1, 0, -5]).ravel()
        array([0., 2., 5., 6.])
        """
        plant, used = self._plant, self._dynamics.past
        state, t = self._state("x0", x0), check.count("t", t, 0)
        inputs = check.signal("u", _names.by_name("u", u, plant.inputs, plant.dt), plant.m)
        if len(inputs) == 0:
            raise InvalidInputError("u is empty; it needs a row for each step")
        if used and history is None:
            raise InvalidInputError(
                f"this controller predicts from {used} past samples, so it needs the history. For "
                f"a plant in a steady state, pass Trajectory([x0], np.empty((0, {plant.m})))"
            )
        samples = None if history is None else self._samples(history, used, state)
        return self._predicted(self._dynamics, state, inputs, t, samples, d)

    # ---- From a request to a plan

    def _solve(self, request: Request) -> Solution:
        return self._solver.solve(request)

    def _plan(self, request: Request) -> Plan:
        solution = self._solve(request)
        assert solution.maps or not self._needs_maps
        return Plan(request, solution, self._respond)

    @staticmethod
    def _respond(request: Request, solution: Solution, signals: Array) -> SystemResponse | None:
        """Return noiseless maps that give the plan, whose rows [x, u] are the `signals`."""
        program = solution.program
        dynamics, scale = request.dynamics or program.dynamics, program.scaling.scale
        return dynamics.response(request.t, request.past, signals, scale, solution.response())

    # ---- From the arguments to a request

    def _asked(
        self, x0: Any, t: int = 0, history: Any = None, plant: Any = None, **changes: Any
    ) -> Request:
        """Return the request for the arguments of `solve`."""
        if type(t) is not int or t < 0:
            t = check.count("t", t, 0)
        if history is not None:
            check.instance("history", history, Trajectory)
        if self._plain and plant is None and not changes:
            # Such a step takes microseconds, so a state that is plainly fine skips the checks.
            fine = type(x0) is np.ndarray and x0.shape == (self._n,) and x0.dtype is FLOAT
            return Request(x0 if fine else self._state("x0", x0), t, self._program.reference)
        state, samples = self._state("x0", x0), None
        # New constraints may limit the input's changes, and then need the last input.
        if history is not None and (self._memory or changes.get("constraints") is not None):
            samples = self._samples(history, max(self._memory, 1), state)
        dynamics = None if plant is None else self._dynamics_of(plant)
        return self._request(state, t, dynamics, samples, changes)

    def _request(
        self, x0: Array, t: int, new: Dynamics | None, samples: Array | None, given: dict[str, Any]
    ) -> Request:
        """Return the request at time `t`, for the controller's own dynamics or for `new` ones.

        `given` has those of the `CHANGES` that the call names.
        """
        for name in given.keys() - CHANGES:
            known = f"{', '.join(CHANGES)} and plant; a controller t and history; a Loop applied"
            raise InvalidInputError(f"{name} is no argument of this call. Each call takes {known}")
        x_ref, u_ref, x_price, u_price, d, constraints = map(given.get, CHANGES)
        reference = own = self._program.reference
        price = None
        if x_ref is not None or u_ref is not None or "preview" in self._features:
            reference = self._table("ref", t, x_ref, u_ref)
            if "new reference" not in self._accepts and (reference != own).any():
                self._require("new reference")
        if x_price is not None or u_price is not None or "prices" in self._features:
            self._require("prices")
            price = self._table("price", t, x_price, u_price)
        limits = self._limits(t, constraints)
        dynamics, t = (self._dynamics, t) if new is None else (new, 0)  # its rows count from now
        forecast = self._forecast(d, dynamics.horizon)
        past = offsets = None
        if self._memory or (limits is not None and limits.changes):
            past, forecast = self._past(dynamics, x0, t, samples, forecast, limits)
        if forecast is not None or new is not None or dynamics.past or dynamics.plant.steps:
            offsets = dynamics.offsets(t, past, forecast)
        return Request(x0, t, reference, past, offsets, price, limits, new, forecast)

    def _forecast(self, d: Any, steps: int) -> Array | None:
        if d is not None:
            self._require("disturbances")
        return _schedules.forecast(d, self._plant.disturbances, steps, self._plant.dt)

    def _state(self, name: str, x: Any) -> Array:
        """Return a checked copy of the state `x`."""
        plain = type(x) is np.ndarray and x.shape == (self._n,) and x.dtype is FLOAT
        if plain and isfinite(sum(x.tolist())):
            copied: Array = x.copy()
            return copied
        return _names.vector(name, x, self._plant.states)

    def _table(self, kind: str, t: int, for_x: Any, for_u: Any) -> Array:
        """Return the references or the prices of a plan. What is not given comes from the cost."""
        plant, problem = self._plant, self._problem
        if hasattr(for_x, "iloc") or hasattr(for_u, "iloc"):
            for_x = _names.by_name(f"x_{kind}", for_x, plant.states, plant.dt)
            for_u = _names.by_name(f"u_{kind}", for_u, plant.inputs, plant.dt)
        return cost.table(problem.cost, kind, self._n, self._m, t, problem.horizon, (for_x, for_u))

    def _limits(self, t: int, constraints: Any) -> Limits | None:
        """What is given counts from now on, and the problem's own from `t` on."""
        new: Sequence[Constraints] = ()
        if constraints is not None:
            self._require("new constraints")
            new = check.several("constraints", constraints, Constraints)
        elif not self._program.moving:
            return None
        for part in new:
            _names.require_labels(part, self._plant)
        return limits_for(self._problem, new, self._n, self._m, t)

    def _dynamics_of(self, plant: Any) -> Dynamics:
        """Return the dynamics of a call's `plant`: a model, or data to refit the predictor to."""
        self._require("new plant")
        T, own = self._problem.horizon, self._dynamics
        if self._record is not None and isinstance(plant, Trajectory | list | tuple):
            records = Records(plant)
            _names.require_alike("plant", records.described, self._plant)
            for note in records.drop_outliers():
                warn(f"in plant: {note}")
            table, scale = records.latest(records.rows), self._program.scaling.scale
            rule = refitted(own.one_step(0), table, scale, has_free_inputs(records, own.past))
            return repeating(rule, own)
        _names.require_alike("plant", check.instance("plant", plant, AffineSystem), self._plant)
        require_steps(plant, T, f"horizon {T}")
        if self._n * (self._n + self._m) * T > MAX_COEFFICIENTS // 2:  # counting takes time
            refuse_if_too_large(plant, self._problem)
        return Dynamics(plant, T)

    def _require(self, feature: str) -> None:
        if feature not in self._accepts:
            raise features.refusal(self._who, feature, self._problem)

    # ---- The samples before the present one: a row [x, u, d] each

    def _samples(
        self, history: Trajectory, count: int, x0: Array | None, to_fit: bool = False
    ) -> Array:
        """Return up to `count` of those before the state `x0`, and none from before a break.

        A log may end with the present state, and an input that has not acted. That row is left out.
        The history must have the measured disturbances only if a predictor reads past ones, or the
        rows are `to_fit` one.
        """
        check.instance("history", history, Trajectory)
        q, end = len(self._plant.disturbances), len(history.u)
        reads_d = history.d is not None or (end and (to_fit or self._dynamics.past))
        kinds = list(_names.KINDS)[: 3 if q and reads_d else 2]
        _names.require_alike("history", history, self._plant, kinds)
        if 1 < end == len(history.x) and x0 is not None and np.array_equal(history.x[-1], x0):
            end -= 1
        rows = slice(max(end - count, *history.breaks, 0), end)
        d = history.d if q and history.d is not None else np.zeros((end, q))  # no solve reads zeros
        return np.hstack([history.x[rows], history.u[rows], d[rows]])

    def _past(
        self,
        dynamics: Dynamics,
        x0: Array,
        t: int,
        samples: Array | None,
        forecast: Array | None,
        limits: Limits | None = None,
    ) -> tuple[Array, Array | None]:
        """Return the past samples [x, u], at least one, and the forecast with their d before it.

        That d is added only if the dynamics read past samples.
        """
        n, m, needed = self._n, self._m, max(dynamics.past, 1)
        rows = np.zeros((0, n)) if samples is None else samples[-needed:]
        if len(rows) < needed:  # before its first sample, the plant rested
            now = np.concatenate([x0, np.zeros(m), [] if forecast is None else forecast[0]])
            first, u = rows[0].copy() if len(rows) else now, self._u_init
            if u is None:
                d = None if forecast is None else first[n + m :]
                u = self._steady.holding_input(dynamics.at_rest, first[:n], t=t, d=d, limits=limits)
            first[n : n + m] = u
            rows = np.vstack([*[first] * (needed - len(rows)), *rows])
        if forecast is not None and dynamics.past:
            forecast = np.vstack([rows[:, n + m :], forecast])
        return rows[:, : n + m], forecast

    def _predicted(
        self, dynamics: Dynamics, x0: Array, u: Array, t: int, samples: Array | None, d: Any
    ) -> Array:
        """Return `x0` and the states that the `dynamics` give after the `samples`, under `u`."""
        past, forecast = None, self._forecast(d, len(u))
        if dynamics.past:
            past, forecast = self._past(dynamics, x0, t, samples, forecast)
        return dynamics.predict(x0, u, t, past, forecast)

    @cached_property
    def _steady(self) -> SteadyStates:
        advice = "offset_free needs one, and so does a start without u_init or a history"
        check.within_limit("for a steady state, n + m", self._n + self._m, MAX_SIGNALS, advice)
        return SteadyStates(self._plant, self._problem)
