"""The robust problem in cvxpy as the book states it, over the full maps of `MapVariables`.

minimise    J(x, u) + h2 * (what the disturbances add to J, on average)
subject to  [x; u] = Phi{0} x0 + phi,  and the maps are achievable
            Hx x + Hu u + |Hx Phi_x + Hu Phi_u| w_max <= h,  over the later block columns
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...data.records import Records
from ...mpc.map_variables import MapVariables
from ...numerics.dynamics import signal_columns
from ...numerics.literal import Limits, Tracking, interleaved
from ...numerics.request import Instance, Solution
from ...numerics.solvers import clarabel_, cvxpy_
from ...paper import programs
from .tubes import TubeProblem


class LiteralTubes:
    """The maps come from the `records` if there are any, and else from the problem's own plant."""

    def __init__(self, tubes: TubeProblem, records: Records | None) -> None:
        n, responses = tubes.n, tubes.responses
        self._tubes = tubes
        source: Any = tubes.dynamics.plant if records is None else records.normalised(tubes.scaling)
        self._maps = maps = MapVariables(source, tubes.T)
        self._columns = responses.block * n + responses.state  # those that a disturbance excites

        # An instance comes divided by its size, and so do the 1 of [x0; 1] and w_max.
        self._x0 = cp.Parameter(n)
        self._one = cp.Parameter(nonneg=True)
        self._one_squared = cp.Parameter(nonneg=True)
        self._x = maps.Phi_x[:, :n] @ self._x0 + self._one * maps.phi_x
        self._u = maps.Phi_u[:, :n] @ self._x0 + self._one * maps.phi_u
        self._tracking = Tracking(tubes, self._x, self._u)
        J = self._tracking.J
        constraints = [*maps.constraints, *self._tracking.constraints]

        margins = None
        if responses.count:
            margins, spread, rules = self._disturbed()
            J += spread
            constraints += rules
        stated = np.arange(len(tubes.band)) < tubes.stated
        self._limits = Limits(tubes, stated, self._x, self._u, margins)
        constraints += self._limits.equalities
        trajectories = programs.Trajectories(self._x, self._u, constraints)
        self.problem = programs.mpc(trajectories, J, *self._limits.inequalities)

    def _disturbed(self) -> tuple[Any, Any, list[Any]]:
        """Return the margins, the H2 term, and the constraints that go with them."""
        tubes, responses = self._tubes, self._tubes.responses
        states, inputs = signal_columns(tubes.n, tubes.m, tubes.T)
        w_max = sparse.diags_array(responses.w[responses.state])
        to_x = self._maps.Phi_x[:, self._columns] @ w_max
        to_u = self._maps.Phi_u[:, self._columns] @ w_max

        rules = []
        if not responses.last_feedback:
            rules.append(self._maps.Phi_u[-tubes.m :, self._columns] == 0)  # as on the direct path
        margins = None
        if len(responses.tight):
            C = responses.tight.C
            margins = cp.Variable(len(responses.tight), name="margins")
            worst = cp.sum(cp.abs(C[:, states] @ to_x + C[:, inputs] @ to_u), axis=1)
            rules.append(self._one * worst <= margins)

        spread: Any = 0
        if tubes.h2 > 0:
            Q, R, P, _, p = tubes.objective.weights
            each = [
                programs.cost(to_x[:, j], to_u[:, j], Q, R, P, p) for j in range(responses.count)
            ]
            # A disturbance that is uniform on its interval has the variance w^2 / 3.
            spread = self._one_squared * tubes.h2 / 3 * sum(each)
        return margins, spread, rules

    def __call__(self, instance: Instance) -> Solution | None:
        one = 1 / instance.size
        self._x0.value = instance.x0
        self._one.value = one
        self._one_squared.value = one**2
        self._tracking.update(instance)
        self._limits.update(instance)
        if not cvxpy_.solve(self.problem, clarabel_.SETTINGS_FOR_MAPS):
            return None

        tubes, responses, maps = self._tubes, self._tubes.responses, self._maps
        X = np.column_stack([maps.Phi_x.value, one * maps.phi_x.value])
        U = np.column_stack([maps.Phi_u.value, one * maps.phi_u.value])
        # The judge takes the variables of the stacked problem.
        y = interleaved(tubes, self._x.value, self._u.value)
        excited = interleaved(tubes, X, U)[:, self._columns]
        after_impulses = one * excited * responses.impulse[responses.state]
        return Solution(responses.variables(y, after_impulses.T.ravel()), (X, U))
