"""The three controllers of the paper: problems (2), (13) and (14)."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from .. import _checks as check
from ..data import advice, choice, memory
from ..data.predictors import METHODS
from ..data.records import Records
from ..errors import InvalidInputError, SLSWarning
from ..paper.problem import Problem
from ..paper.system import AffineSystem, Trajectory
from .controller import Backend, Controller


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
        self._set_up(plant, problem, backend, "Traditional")


class ModelBasedSLS(Controller):
    """MPC over the closed-loop maps that satisfy (11): problem (13).

    The parameters are those of `TraditionalMPC`. Its plans have a `response`.
    """

    def __init__(self, plant: AffineSystem, problem: Problem, *, backend: Backend = "auto") -> None:
        self._set_up(plant, problem, backend, "ModelBased")


class DataDrivenSLS(Controller):
    """MPC over the maps that Theorem 2 builds from data: problem (14). It never sees the plant.

    Parameters
    ----------
    data : Trajectory or list of Trajectory
        Records of one time-invariant plant. Their signals are matched by name.
    problem : Problem
    method : {"auto", "exact", "one-step", "multi-step", "projection", "unregularised"}
        On exact data all give the paper's controller. On other data, "exact" refuses; the next
        three are two least-squares predictors and (14) with the projection regulariser; and
        "unregularised" is (14) as it stands, which then accepts any trajectory. "auto" takes the
        predictor that better predicts parts of the record that it has not seen, and always
        "one-step" if it finds that the record was taken under feedback, which biases the others.
    past : int or "auto"
        For plants with hidden states: how many earlier samples join the measurement as the state.
    regularisation : float, optional
        For "projection": what it costs, in the units of J, to depart from the least-squares
        prediction by one standard deviation of its error. By default it is ten times the largest
        weight of the normalised cost.
    backend : {"auto", "cvxpy"}
        As for `TraditionalMPC`.

    Attributes
    ----------
    method : str
        The method in use; "exact" if the data are.
    past : int
        The number of past samples in use.

    Raises
    ------
    DataError
        If the data fail the rank condition, or are not exact when they must be.

    Warns
    -----
    SLSWarning
        If the data are not exact. It says what was done, and how well that predicts, whether
        feedback was found, and which `past` would do better. The state constraints are then soft,
        unless the problem says ``soft=False``.
    """

    def __init__(
        self,
        data: Trajectory | Sequence[Trajectory],
        problem: Problem,
        *,
        method: str = "auto",
        past: int | Literal["auto"] = 0,
        regularisation: float | None = None,
        backend: Backend = "auto",
    ) -> None:
        check.one_of("method", method, ["auto", "exact", *METHODS, "unregularised"])
        asked = memory.requested(past)
        if regularisation is not None:
            regularisation = float(check.vector("regularisation", regularisation, 1)[0])
            if regularisation <= 0 or method != "projection":
                raise InvalidInputError(
                    'regularisation must be positive, and goes with method="projection"'
                )
        records = Records(data)
        T = check.instance("problem", problem, Problem).horizon
        self.method = "exact"
        self.past = 0
        # The paper's own case: exact data, and no past samples.
        insists = method == "exact" and asked == 0
        if insists or (asked in (0, None) and records.exact):
            records.require(T)
            self._set_up(records.recursion(), problem, backend, "DataDriven", records)
            return

        findings = choice.examine(records, T, method, asked)
        chosen = choice.choose(findings, method)
        self.method = chosen.method
        self.past = chosen.predictor.past
        predictor = chosen.predictor
        if regularisation is not None:
            predictor = replace(predictor, weight=regularisation)
        if not findings.exact:
            if problem.soft is None:
                problem = replace(problem, soft=True)
            message = advice.warning(findings, chosen, soft=bool(problem.soft))
            warnings.warn(message, SLSWarning, stacklevel=2)
        plant = records.recursion()
        self._set_up(plant, problem, backend, "Predicted", predictor=(predictor, records.scaling))
