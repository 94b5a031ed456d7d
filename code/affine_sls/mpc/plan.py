"""What a controller returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._checks import Array
from ..paper import cost
from ..paper.response import SystemResponse
from ..qp.problem import Request, Solution

# Gives the maps of a solution. The last argument is its trajectory, a row [x, u] a step.
Respond = Callable[[Request, Solution, Array], SystemResponse | None]


class Plan:
    """The solution of one problem. Controllers make these.

    Attributes
    ----------
    x : (T+1, n) ndarray
        The planned states.
    u : (T, m) ndarray
        The planned inputs.
    cost : float
        J along them, with the prices on the signals and without penalties.
    violation : float
        The most by which they exceed a constraint: zero up to rounding, unless that is soft.
    penalty : float
        What the objective has in addition to J, for slacks and for departing from a prediction.
    response : SystemResponse or None
        From the SLS controllers, a noiseless system response that gives this plan at this x0. Many
        do, and they are not the MPC feedback law. With past samples they are over the extended
        state: the samples [x, u], oldest first, then the present x. With ``backend="cvxpy"`` it is
        the solver's own. Otherwise its first block column is that of a stabilising gain, and its
        affine column completes the plan.
    """

    def __init__(
        self, request: Request, solution: Solution, respond: Respond | None = None
    ) -> None:
        self._request = request
        self._solution = solution
        self._respond = respond
        program = solution.program
        self._signals = solution.y[: program.length].reshape(program.T + 1, -1)
        self._signals.setflags(write=False)

    @property
    def x(self) -> Array:
        return self._signals[:, : len(self._request.x0)]

    @property
    def u(self) -> Array:
        return self._signals[:-1, len(self._request.x0) :]

    @property
    def penalty(self) -> float:
        return max(0.0, self._solution.penalty)

    @property
    def cost(self) -> float:
        request, J = self._request, self._solution.program.problem.cost
        before = self.u[0] if request.past is None else request.past[-1, len(request.x0) :]
        price = np.zeros_like(self._signals) if request.price is None else request.price
        return cost.total(J, self.x, self.u, request.reference, before, price)

    @property
    def violation(self) -> float:
        program = self._solution.program
        constraints = program.constraints
        values = constraints.G[:, : program.length] @ self._signals.ravel()
        excess = values - program.right_side(self._request)
        return float(excess.max(initial=0, where=constraints.labels != ""))

    @cached_property
    def response(self) -> SystemResponse | None:
        return self._respond and self._respond(self._request, self._solution, self._signals)

    def __repr__(self) -> str:
        return f"Plan(horizon={len(self.u)}, cost={self.cost:.6g}, u[0]={self.u[0]})"
