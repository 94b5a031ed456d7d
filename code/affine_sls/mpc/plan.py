"""What a controller returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..data.weights import noiseless_response
from ..paper.problem import Problem
from ..paper.response import SystemResponse


class Context(NamedTuple):
    """What a plan needs to know of the solve that made it."""

    problem: Problem
    n: int
    reference: Array  # [x_ref, u_ref], once or for each step
    before: Array  # the previous input
    maps: Callable[[Array], Array] | None  # from the plan's trajectory
    penalty: float = 0.0


class Plan:
    """The solution of one problem. Controllers make these.

    Attributes
    ----------
    x : (T+1, n) ndarray
        The planned states.
    u : (T, m) ndarray
        The planned inputs.
    cost : float
        J along them, without penalties.
    violation : float
        The most by which they exceed a constraint: zero up to rounding, unless that is soft.
    penalty : float
        What the solver paid on top of J, for slacks and for departing from a prediction.
    response : SystemResponse or None
        From the SLS controllers, noiseless maps that give this plan at this x0. Many maps do;
        they are not the MPC feedback law. With past samples they are over the extended state:
        the samples [x, u], oldest first, then the present x.
    """

    def __init__(self, y: Array, context: Context) -> None:
        # Everything else is worked out when asked for: a closed loop wants u[0] alone.
        self._flat, self._context = y, context

    @property
    def _y(self) -> Array:
        shape = self._context.problem.horizon + 1, self._context.reference.shape[-1]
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
        context = self._context
        return context.problem.cost._total(self.x, self.u, context.reference, context.before)

    @property
    def violation(self) -> float:
        stage, last = self._context.problem._rows(self._context.n, self.u.shape[1])
        excess = np.append((stage.H @ self._y[:-1].T).T - stage.h, last.H @ self._y[-1] - last.h)
        return float(excess.max(initial=0))

    @property
    def penalty(self) -> float:
        return self._context.penalty

    @cached_property
    def response(self) -> SystemResponse | None:
        maps = self._context.maps
        return None if maps is None else noiseless_response(maps(self._y))

    def __repr__(self) -> str:
        return f"Plan(horizon={len(self.u)}, cost={self.cost:.6g}, u[0]={self.u[0]})"
