"""The three controllers of the paper, problems (2), (13) and (14), and what all controllers share.

A controller checks the arguments of `solve`, makes a `Request` of them, and has a `Solver` answer.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import isfinite
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _names, _schedules
from .._checks import FLOAT, Array
from ..data.assess import has_free_inputs, predictor_for, requested_past
from ..data.predictors import LONGEST_WINDOW, METHODS, refitted
from ..data.records import Records, Source, reduced_hankel
from ..errors import DataError, InvalidInputError, warn
from ..paper import cost
from ..paper.constraints import Constraints, overridden
from ..paper.problem import Problem, all_constraints
from ..paper.response import SystemResponse
from ..paper.system import AffineSystem, Trajectory, require_steps
from ..qp.dynamics import Dynamics, PredictorDynamics, repeating
from ..qp.problem import (
    MAX_COEFFICIENTS,
    Limits,
    Program,
    Request,
    Solution,
    limits_for,
    refuse_if_too_large,
)
from ..qp.scaling import signal_weights
from ..qp.solve import Solver
from ..qp.sparse import Method, Scaled
from ..tolerances import LARGEST_SIZE
from . import features
from .plan import Plan
from .steady import SteadyStates

Backend = Literal["auto", "cvxpy"]
BACKENDS = ["auto", "cvxpy"]
Changes = dict[str, Any]  # the keywords of `solve` from `d` on, as the user gave them


class Controller:
    """What every controller has: a problem, `solve`, and a call that returns the first input.

    `accepts` names what it takes beyond problem (2); see `features`. A subclass sets `_solver`.
    """

    dead_time = 0
    _solver: Solver
    _record: Sequence[Trajectory] = ()  # the end of the data, if the plant was found from any

    def __init__(
        self, who: str, accepts: Collection[str], dynamics: Dynamics, problem: Problem
    ) -> None:
        self._plant = plant = dynamics.plant
        self._dynamics = dynamics
        self._problem = problem
        self._who = who
        self._features, self._accepts = features.checked(who, accepts, plant, problem)
        self._n, self._m = n, m = plant.n, plant.m
        self._u_init = None if problem.u_init is None else check.spread("u_init", problem.u_init, m)
        # How many of the latest samples [x, u] a solve uses.
        self._memory = max(dynamics.past, int("changes" in self._features))
        # Whether x0 and the reference are all that a request needs, unless the call adds more.
        self._plain = not self._memory and self._features <= {"norm", "soft", "preview"}
        limits = None
        if "varying limits" in self._features:
            limits = limits_for(all_constraints(problem), n, m, problem.horizon, 0)
        self._program = Program(dynamics, problem, limits)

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
        changes = {"d": d, "constraints": constraints, "x_price": x_price, "u_price": u_price}
        return self._plan(self._asked(x0, t, history, x_ref, u_ref, changes | {"plant": plant}))

    def __call__(
        self,
        x0: ArrayLike,
        *,
        t: int = 0,
        history: Trajectory | None = None,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        **others: Any,
    ) -> Array:
        """Return the first input of the plan; the arguments are those of `solve`.

        A controller that uses past samples or input changes must be given the `history`.
        """
        request = self._asked(x0, t, history, x_ref, u_ref, others)
        if history is None and request.past is not None:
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
        inputs = check.array("u", _names.by_name("u", u, plant.inputs, plant.dt))
        inputs = check.signal("u", inputs, plant.m)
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
        return Plan(request, self._solve(request), self._respond)

    @staticmethod
    def _respond(request: Request, solution: Solution, signals: Array) -> SystemResponse | None:
        """Return noiseless maps that give the plan, whose rows [x, u] are the `signals`."""
        program = solution.program
        dynamics, scale = request.dynamics or program.dynamics, program.scaling.scale
        return dynamics.response(request.t, request.past, signals, scale, solution.response())

    # ---- From the arguments to a request

    def _asked(
        self, x0: Any, t: int, history: Trajectory | None, x_ref: Any, u_ref: Any, changes: Changes
    ) -> Request:
        if type(t) is not int or t < 0:
            t = check.count("t", t, 0)
        if history is not None:
            check.instance("history", history, Trajectory)
        reference = self._reference(t, x_ref, u_ref)
        if self._plain and not (changes and any(value is not None for value in changes.values())):
            # Such a step takes microseconds, so a state that is plainly fine skips the checks.
            fine = type(x0) is np.ndarray and x0.shape == (self._n,) and x0.dtype is FLOAT
            return Request(x0 if fine else self._state("x0", x0), t, reference)
        state, samples, plant = self._state("x0", x0), None, changes.pop("plant", None)
        # New constraints may limit the input's changes, and then need the last input.
        if history is not None and (self._memory or changes.get("constraints") is not None):
            samples = self._samples(history, max(self._memory, 1), state)
        dynamics = None if plant is None else self._dynamics_of(plant)
        return self._request(Request(state, t, reference, dynamics=dynamics), samples, **changes)

    def _request(
        self,
        begun: Request,
        samples: Array | None,
        d: Any = None,
        constraints: Any = None,
        x_price: Any = None,
        u_price: Any = None,
    ) -> Request:
        """Complete a request that has its state, time, reference and dynamics."""
        x0, t, reference, new = begun.x0, begun.t, begun.reference, begun.dynamics
        limits, price = self._limits(t, constraints), self._price(t, x_price, u_price)
        dynamics, t = (self._dynamics, t) if new is None else (new, 0)  # its rows count from now
        forecast = self._forecast(d, dynamics.horizon)
        past = offsets = None
        if needed := max(self._memory, limits is not None and limits.changes):
            past, forecast = self._past(dynamics, x0, t, samples, forecast, needed, limits)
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
        return check.vector(name, _names.by_name(name, x, self._plant.states), self._n)

    def _reference(self, t: int, x_ref: Any, u_ref: Any) -> Array:
        """Return [x_ref, u_ref] for a plan from time `t`. What is not given comes from the cost."""
        own = self._program.reference
        if "preview" in self._features:
            own = cost.reference(self._problem.cost, self._n, self._m, t, self._problem.horizon)
        if x_ref is None and u_ref is None:
            return own
        n, plant = self._n, self._plant

        def rows(name: str, value: Any, signals: dict[str, str]) -> Array:
            value = check.array(name, _names.by_name(name, value, signals, plant.dt))
            return _schedules.read(name, value, len(signals), 0, self._problem.horizon)

        point = type(x_ref) is np.ndarray and x_ref.shape == (n,) and x_ref.dtype is FLOAT
        if point and own.ndim == 1 and u_ref is None and x_ref.dot(x_ref) < LARGEST_SIZE:
            reference = np.concatenate([x_ref, own[n:]])  # the commonest case, quickly
        else:
            for_x = own[..., :n] if x_ref is None else rows("x_ref", x_ref, plant.states)
            for_u = own[..., n:] if u_ref is None else rows("u_ref", u_ref, plant.inputs)
            reference = _schedules.side_by_side(for_x, for_u)
        if "new reference" not in self._accepts and (reference != own).any():
            self._require("new reference")
        return reference

    def _limits(self, t: int, constraints: Any) -> Limits | None:
        """What is given counts from now on, and the problem's own from `t` on."""
        own, sizes = all_constraints(self._problem), (self._n, self._m, self._problem.horizon)
        if constraints is None:
            return limits_for(own, *sizes, t) if self._program.moving else None
        self._require("new constraints")
        parts = constraints if isinstance(constraints, (list, tuple)) else (constraints,)
        for part in parts:
            features.require_labels(self._plant, check.instance("constraints", part, Constraints))
        try:
            return limits_for(
                overridden(own, parts, self._n, self._m, t) if own else tuple(parts), *sizes, 0
            )
        except InvalidInputError as error:
            raise InvalidInputError(f"in constraints, {error}") from None

    def _price(self, t: int, x_price: Any, u_price: Any) -> Array | None:
        """Likewise."""
        priced, plant = "prices" in self._features, self._plant
        if x_price is None and u_price is None and not priced:
            return None
        self._require("prices")
        table = np.zeros((self._problem.horizon + 1, self._n + self._m))
        for name, given, signals, rows in [
            ("x_price", x_price, plant.states, table[:, : self._n]),
            ("u_price", u_price, plant.inputs, table[:-1, self._n :]),
        ]:
            if given is not None:
                price = check.array(name, _names.by_name(name, given, signals, plant.dt))
                _schedules.fill_prices(rows, name, price, 0)
            elif priced:
                _schedules.fill_prices(rows, name, getattr(self._problem.cost, name), t)
        return table

    def _dynamics_of(self, plant: Any) -> Dynamics:
        self._require("new plant")
        T, own = self._problem.horizon, self._dynamics
        if self._record and isinstance(plant, Trajectory | list):
            records = Records(plant)
            self._require_alike("plant", records.described)
            for note in records.drop_outliers():
                warn(f"in plant: {note}")
            try:
                scale, free = self._program.scaling.scale, has_free_inputs(records, own.past)
                return repeating(refitted(own.one_step(0), records.stretches, scale, free), own)
            except DataError as error:
                raise DataError(f"the record given as plant will not do: {error}") from None
        self._require_alike("plant", check.instance("plant", plant, AffineSystem))
        require_steps(plant, T, f"horizon {T}")
        if self._n * (self._n + self._m) * T > MAX_COEFFICIENTS // 2:  # counting takes time
            refuse_if_too_large(plant, self._problem)
        return Dynamics(plant, T)

    def _require_alike(self, argument: str, given: _names.Described, with_d: bool = True) -> None:
        own = self._plant
        found = len(given.states), len(given.inputs), len(given.disturbances)
        needed = self._n, self._m, len(own.disturbances) if with_d else found[2]
        if found != needed:
            raise InvalidInputError(
                "{} has {} states, {} inputs and {} measured disturbances, ".format(
                    argument, *found
                )
                + "but the controller is for {}, {} and {}".format(*needed)
            )
        _names.require_alike(argument, given, own)

    def _require(self, feature: str) -> None:
        if feature not in self._accepts:
            raise features.refusal(self._who, feature, self._problem)

    # ---- The samples before the present one: a row [x, u, d] each

    def _samples(
        self, history: Trajectory, count: int, x0: Array | None, to_fit: bool = False
    ) -> Array:
        """Return up to `count` of those before the state `x0`, and none from before a break.

        A log may end with the present state, and an input that has not acted. That row is left out.
        """
        check.instance("history", history, Trajectory)
        q, end = len(self._plant.disturbances), len(history.u)
        reads_d = history.d is not None or (end and (to_fit or self._dynamics.past))
        self._require_alike("history", history, with_d=bool(q and reads_d))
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
        needed: int,
        limits: Limits | None = None,
    ) -> tuple[Array, Array | None]:
        """Return the `needed` past samples [x, u], and d from those that are used to the end."""
        n, m = self._n, self._m
        rows = np.zeros((0, n)) if samples is None else samples[-needed:]
        if len(rows) < needed:  # before its first sample, the plant rested
            now = np.concatenate([x0, np.zeros(m), [] if forecast is None else forecast[0]])
            first, u = rows[0].copy() if len(rows) else now, self._u_init
            if u is None:
                d = None if forecast is None else first[n + m :]
                u = self._steady.holding_input(dynamics.at_rest, first[:n], t, d, limits)
            first[n : n + m] = u
            rows = np.vstack([*[first] * (needed - len(rows)), *rows])
        if forecast is not None and dynamics.past:
            forecast = np.vstack([rows[:, n + m :], forecast])
        return rows[:, : n + m], forecast

    def _predicted(
        self, dynamics: Dynamics, x0: Array, u: Array, t: int, samples: Array | None, d: Any
    ) -> Array:
        past, forecast = None, self._forecast(d, len(u))
        if dynamics.past:
            past, forecast = self._past(dynamics, x0, t, samples, forecast, dynamics.past)
        return dynamics.predict(x0, u, t, past, forecast)

    @cached_property
    def _steady(self) -> SteadyStates:
        return SteadyStates(self._plant, self._problem)


class _PaperController(Controller):
    """With ``backend="cvxpy"``, it solves the `statement` of that name in `qp.literal`."""

    def __init__(
        self, dynamics: Dynamics, problem: Problem, backend: Backend, statement: str, *given: Any
    ) -> None:
        check.one_of("backend", backend, BACKENDS)
        super().__init__(type(self).__name__, features.ALL, dynamics, problem)
        self._solver = Solver(self._program)
        if backend == "cvxpy":
            self._solver = Solver(self._program, [partial(_literal, statement, given)], None)
            self._respond = _solved_response  # type: ignore[method-assign]
        self._solver.prepare()


def _literal(statement: str, given: Sequence[Any], scaled: Scaled) -> Method:
    from ..qp import literal  # cvxpy takes a second to import

    return literal.LiteralMethod(partial(getattr(literal, statement), *given), scaled)


def _solved_response(request: Request, solution: Solution, signals: Array) -> SystemResponse | None:
    """Return the maps that a literal program had as its variables. These are never made up."""
    assert solution.maps is not None
    return Controller._respond(request, solution, signals)


def model_dynamics(plant: AffineSystem, problem: Problem) -> Dynamics:
    """Return the dynamics of a plant over the horizon of a problem."""
    check.instance("plant", plant, AffineSystem)
    return Dynamics(plant, check.instance("problem", problem, Problem).horizon)


class TraditionalMPC(_PaperController):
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
        super().__init__(model_dynamics(plant, problem), problem, backend, "Problem2")

    def _plan(self, request: Request) -> Plan:
        return Plan(request, self._solve(request))


class ModelBasedSLS(_PaperController):
    """MPC over the system responses that satisfy (11): problem (13).

    The parameters are those of `TraditionalMPC`. Its plans have a `response`.
    """

    def __init__(self, plant: AffineSystem, problem: Problem, *, backend: Backend = "auto") -> None:
        super().__init__(model_dynamics(plant, problem), problem, backend, "Problem13")


class DataDrivenSLS(_PaperController):
    """MPC over the system responses of Theorem 2: problem (14). It needs data, and no model.

    Parameters
    ----------
    data : Trajectory or list of Trajectory
        Recorded trajectories of one time-invariant plant. Their signals are matched by name. If
        they have measured disturbances, each solve needs a forecast `d`.
    problem : Problem
    method : {"auto", "exact", "one-step", "multi-step", "projection", "unregularised"}
        On exact data all give the paper's controller. On other data, "exact" refuses; the next
        three are two least-squares predictors and (14) with the projection regulariser; and
        "unregularised" is (14) as it stands, which then accepts any trajectory. "auto" takes the
        predictor that better predicts parts of the data that it has not seen, and always
        "one-step" if it finds that the data were taken under feedback, which biases the others.
        "projection" predicts each state from later inputs too. Its reported errors are those of its
        plan without the penalised part of g.
    past : int or "auto", optional
        For plants with hidden states: how many earlier samples join the measurement as the state.
        "auto" takes the number that predicts best. By default that number is used if it makes the
        data exact or halves the error, and otherwise 0. Feedback biases a fit with too short a
        past, so where it is suspected, a gain of 2% is enough.
    regularisation : float, optional
        For "projection": what it costs, in the units of J, to depart from the least-squares
        prediction by one standard deviation of its error. By default it is ten times the largest
        weight of the normalised cost.
    backend : {"auto", "cvxpy"}
        As for `TraditionalMPC`. With exact data and no past samples, "cvxpy" solves (14). Otherwise
        it solves (13), with the fitted predictor in the model's place. The response to a forecast
        or an estimated offset always comes from the one-step predictor.

    Attributes
    ----------
    method : str
        The method in use; "exact" if the data are.
    past : int
        The number of past samples in use.
    dead_time : int
        For how many steps the inputs have under a tenth of their effect on each weighted state.
        A `Loop` needs a longer horizon.

    Raises
    ------
    DataError
        If the data fail the rank condition, or are not exact when they must be.

    Warns
    -----
    SLSWarning
        If the data are not exact. It says what was done, and how well that predicts, whether
        feedback was found, and which `past` would do better. The state constraints are then soft,
        unless the problem says ``soft=False``. It also names the rows that were left out as
        outliers.
    """

    def __init__(
        self,
        data: Trajectory | Sequence[Trajectory],
        problem: Problem,
        *,
        method: str = "auto",
        past: int | Literal["auto"] | None = None,
        regularisation: float | None = None,
        backend: Backend = "auto",
    ) -> None:
        check.one_of("method", method, ["auto", "exact", *METHODS, "unregularised"])
        asked = None if past is None else requested_past(past)
        regularisation = _checked_regularisation(regularisation, method)
        records = Records(data)
        T = check.instance("problem", problem, Problem).horizon

        statement: tuple[Any, ...]
        insists = method == "exact" and (asked == 0 or past is None)
        if insists or (asked in (0, None) and records.exact):
            # The paper's own case: exact data, and no past samples.
            records.require(T)
            self.method = "exact"
            model = records.recursion()
            dynamics = Dynamics(model, T, records.scaling.scale[: model.n + model.m])
            statement = "Problem14", partial(reduced_hankel, records, T)
        else:
            self.method, predictor, warning = predictor_for(records, T, method, past)
            if self.method != "exact" and problem.soft is None:
                problem = replace(problem, soft=True)
            if warning is not None:
                warn(warning + (". The state constraints are soft" if problem.soft else ""))
            parts = (
                predictor.offset,
                predictor.gain,
                predictor.free,
                regularisation or predictor.weight,
            )
            dynamics = PredictorDynamics.unscaled(records.recursion(), records.scaling, *parts)
            statement = ("Problem13",)  # with the predictor in the place of the model
        self.past = dynamics.past
        self._record = records.latest(LONGEST_WINDOW)
        super().__init__(dynamics, problem, backend, *statement)
        self.dead_time = _dead_time(self._program, records.scaling.scale)


def _dead_time(program: Program, scale: Array) -> int:
    """Return the first lag at which a weighted state gets a tenth of the inputs' largest effect."""
    n, inputs = program.n, slice(program.n, program.n + program.m)
    by_lag = program.dynamics.one_step(0)[:, 1:].reshape(n, -1, len(scale))[:, ::-1]
    effects = np.abs(by_lag[..., inputs] * scale[inputs]).max(axis=2)
    lags = np.argmax(effects > 0.1 * effects.max(axis=1, keepdims=True), axis=1)
    weighted = signal_weights(program.problem, n, program.m)[:n] > 0
    return int(lags[weighted | ~weighted.any()].min())


def _checked_regularisation(regularisation: float | None, method: str) -> float | None:
    if regularisation is None:
        return None
    weight = check.number("regularisation", regularisation)
    if weight <= 0 or method != "projection":
        raise InvalidInputError(
            'regularisation must be positive, and goes with method="projection"'
        )
    return weight
