"""The three controllers of the paper: problems (2), (13) and (14)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..data.assess import predictor_for, requested_past
from ..data.predictors import LONGEST_WINDOW, METHODS, Regression
from ..data.records import Records, reduced_hankel
from ..errors import InvalidInputError, warn
from ..paper.problem import Problem
from ..paper.system import AffineSystem, Trajectory
from ..qp.dynamics import Dynamics
from ..qp.problem import (
    Program,
    Request,
)
from ..qp.scaling import signal_weights
from ..qp.solve import Solver
from ..qp.sparse import Scaled
from . import features
from .base import Controller
from .plan import Plan

Backend = Literal["auto", "cvxpy"]
BACKENDS = ["auto", "cvxpy"]
NOTICEABLE = 0.1  # the share of an input's largest effect at which its dead time ends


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
            self._needs_maps = True  # the book compares (13) and (14) with (2)
        self._solver.prepare()


def _literal(statement: str, given: Sequence[Any], scaled: Scaled) -> Any:
    from ..qp import literal  # cvxpy takes a second to import

    return getattr(literal, statement)(*given, scaled)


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
        if regularisation is not None:
            regularisation = check.number("regularisation", regularisation)
            if regularisation <= 0 or method != "projection":
                raise InvalidInputError('regularisation must be positive, with method="projection"')
        records, T = Records(data), check.instance("problem", problem, Problem).horizon
        softens = problem.soft is None
        insists = method == "exact" and (asked == 0 or past is None)
        if insists or (asked in (0, None) and records.exact):
            # The paper's own case: exact data, and no past samples.
            records.require(T)
            self.method, self.past = "exact", 0
            model = records.recursion()
            dynamics = Dynamics(model, T, records.scaling.scale[: model.n + model.m])
            statement: tuple[Any, ...] = "Problem14", partial(reduced_hankel, records, T)
        else:
            (self.method, self.past, ridge, _), notes = predictor_for(records, T, method, past)
            if self.method != "exact" and softens:
                problem = replace(problem, soft=True)
            if notes:
                warn(". ".join(notes + ["The state constraints are soft"] * bool(problem.soft)))
            regression = Regression(records, self.method, self.past, T)
            dynamics = regression.dynamics(ridge, regularisation)
            statement = ("Problem13",)  # with the predictor in the place of the model
        self._record = records.latest(LONGEST_WINDOW)
        super().__init__(dynamics, problem, backend, *statement)
        self._softens |= softens and self.method != "exact"  # so that a Loop warns of a violation
        self.dead_time = _dead_time(self._program, records.scaling.scale)


def _dead_time(program: Program, scale: Array) -> int:
    """Return the first lag at which a weighted state gets a tenth of the inputs' largest effect.

    The effect is the sum of an input's coefficients up to that lag, in which their noise cancels.
    """
    n, inputs = program.n, slice(program.n, program.n + program.m)
    by_lag = program.dynamics.one_step(0)[:, 1:].reshape(n, -1, len(scale))[:, ::-1]
    effects = np.abs(by_lag[..., inputs].cumsum(axis=1) * scale[inputs]).max(axis=2)
    lags = np.argmax(effects > NOTICEABLE * effects.max(axis=1, keepdims=True), axis=1)
    weighted = signal_weights(program.problem, n, program.m)[:n] > 0
    return int(lags[weighted | ~weighted.any()].min())
