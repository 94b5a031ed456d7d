"""What problem (2) asks, apart from the plant:

    minimise    J(x, u)
    subject to  Hx x_t + Hu u_t <= h for t = 0..T,  and x_T in the terminal set.

`soft` and `u_init` are ours. Left alone, they give the paper's problem.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _labels
from .._checks import Array
from ..errors import InvalidInputError
from .constraints import Constraints, Polytope, Rows, change_bounds_of, rows_of
from .cost import NormCost, QuadraticCost


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """What a controller is asked to do: problem (2) without the plant.

    Parameters
    ----------
    horizon : int
        The number T of inputs that are planned.
    cost : QuadraticCost or NormCost
    constraints : Constraints or list of Constraints, optional
        They hold for t = 0..T. As in the paper, u_T is a free variable without cost.
    terminal_set : Polytope, optional
        Where x_T must lie.
    soft : bool or float, optional
        Softens every row that involves the state, the terminal set too. With True the penalty is
        exact: a plan violates them only if none can meet them. A number is the price of a unit of
        violation, in the units of J. By default they are hard, unless the data are noisy.
    u_init : array_like
        The input before the run, for input changes and past samples where `solve` has no history.
    """

    horizon: int
    cost: QuadraticCost | NormCost
    constraints: Constraints | tuple[Constraints, ...] | None
    terminal_set: Polytope | None
    soft: bool | float | None
    u_init: Array

    def __init__(
        self,
        horizon: int,
        cost: QuadraticCost | NormCost,
        constraints: Constraints | Sequence[Constraints] | None = None,
        terminal_set: Polytope | None = None,
        *,
        soft: bool | float | None = None,
        u_init: ArrayLike = 0,
    ) -> None:
        if not isinstance(cost, QuadraticCost | NormCost):
            raise InvalidInputError(
                f"cost must be a QuadraticCost or a NormCost; got {type(cost).__name__}"
            )
        if isinstance(constraints, list | tuple):
            constraints = tuple(check.instance("constraints", c, Constraints) for c in constraints)
        elif constraints is not None:
            check.instance("constraints", constraints, Constraints)
        if terminal_set is not None:
            check.instance("terminal_set", terminal_set, Polytope)
        check.store(self, horizon=check.count("horizon", horizon), cost=cost)
        check.store(self, constraints=constraints, terminal_set=terminal_set)
        check.store(self, soft=_flag_or_price(soft), u_init=check.flat("u_init", u_init))
        _labels.remember(self, u_init=u_init)


def all_constraints(problem: Problem) -> tuple[Constraints, ...]:
    """Return the problem's constraints, however many were given."""
    given = problem.constraints
    if given is None:
        return ()
    return given if isinstance(given, tuple) else (given,)


def stage_rows(problem: Problem, n: int, m: int) -> Rows:
    """Return ``Hx x_t + Hu u_t <= h``, the rows of each step before T."""
    parts = [rows_of(part, n, m) for part in all_constraints(problem)]
    if len(parts) > 1:
        parts = [
            part._replace(labels=[f"{label} (constraints[{i}])" for label in part.labels])
            for i, part in enumerate(parts)
        ]
    return Rows.join(parts, n + m)


def last_rows(problem: Problem, n: int, m: int) -> Rows:
    """Return the rows of step T: those of every step, then those of the terminal set."""
    rows = stage_rows(problem, n, m)
    if problem.terminal_set is None:
        return rows
    return Rows.join([rows, rows_of(problem.terminal_set, n, m)], n + m)


def change_bounds(problem: Problem, m: int) -> Array | None:
    """Return the bounds on ``u_t - u_{t-1}`` as (m, 2), or None if changes play no part."""
    lower, upper = np.full(m, -np.inf), np.full(m, np.inf)
    for part in all_constraints(problem):
        low, high = change_bounds_of(part, m)
        lower, upper = np.maximum(lower, low), np.minimum(upper, high)
    bounds = np.column_stack([lower, upper])
    weighted = abs(problem.cost.S).max() > 0
    return bounds if weighted or np.isfinite(bounds).any() else None


def _flag_or_price(soft: bool | float | None) -> bool | float | None:
    if isinstance(soft, np.generic | np.ndarray) and soft.size == 1:
        soft = soft.item()  # numpy's True is no bool, and would pass for a price of 1
    if soft is None or isinstance(soft, bool):
        return soft
    price = check.number("soft", soft)
    if price <= 0:
        raise InvalidInputError(f"soft must be True, False or a positive price; got {price}")
    return price
