"""What problem (2) asks, apart from the plant:

    minimise    J(x, u)
    subject to  Hx x_t + Hu u_t <= h for t = 0..T,  and x_T in the terminal set.

`soft` and `u_init` are ours. Left alone, they give the paper's problem.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import lru_cache
from typing import Any

from .. import _checks as check
from .. import _names
from .._checks import Array
from ..errors import InvalidInputError
from .constraints import Constraints, Polytope, Rows, rows_at
from .cost import NormCost, QuadraticCost
from .system import AffineSystem


@dataclass(frozen=True, eq=False)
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
        exact: a plan violates them only if none can meet them. A number is the penalty on a unit of
        violation, in the units of J. By default they are hard in `solve`, unless the data are
        noisy, and soft in a `Loop`. With soft constraints, the initial state may lie anywhere.
    u_init : array_like, optional
        The input before the run, for input changes and past samples where there is no history.
        By default it is the input within the bounds that best holds the first state.
    """

    horizon: int
    cost: QuadraticCost | NormCost
    constraints: Constraints | Sequence[Constraints] | None = None
    terminal_set: Polytope | None = None
    _: KW_ONLY
    soft: bool | float | None = None
    u_init: Any = None
    _labelled: Any = field(default_factory=dict, repr=False)  # lets `replace` keep pandas's labels

    def __post_init__(self) -> None:
        if not isinstance(self.cost, QuadraticCost | NormCost):
            found = type(self.cost).__name__
            raise InvalidInputError(f"cost must be a QuadraticCost or a NormCost; got {found}")
        check.store(self, horizon=check.count("horizon", self.horizon))
        check.store(self, soft=check.flag_or_positive("soft", self.soft, "price"))
        if self.constraints is not None and not isinstance(self.constraints, Constraints):
            parts = check.several("constraints", self.constraints, Constraints)
            check.store(self, constraints=parts)
        if self.terminal_set is not None:
            check.instance("terminal_set", self.terminal_set, Polytope)
        if (given := self.u_init) is not None:
            check.store(self, u_init=check.flat("u_init", given))
        _names.remember(self, u_init=given)


class InvariantSet(Polytope):
    """A terminal set, with the plant, the problem and the disturbance bound that it is made for."""

    plant: AffineSystem
    problem: Problem
    w_max: Array

    def __init__(self, H: Array, h: Array, plant: AffineSystem, problem: Problem, w_max: Array):
        super().__init__(H, h)
        check.store(self, plant=plant, problem=problem, w_max=w_max)


def all_constraints(problem: Problem) -> tuple[Constraints, ...]:
    """Return the problem's constraints, however many were given."""
    given = problem.constraints or ()
    return (given,) if isinstance(given, Constraints) else tuple(given)


def has_varying_limits(problem: Problem, n: int, m: int) -> bool:
    """Whether some right side has a row a step."""
    return any(part.steps(n, m) > 1 for part in all_constraints(problem))


def stage_rows(problem: Problem, n: int, m: int, t: int = 0) -> Rows:
    """Return ``Hx x_t + Hu u_t <= h``, the rows of each step before T."""
    return rows_at(all_constraints(problem), n, m, t)


@lru_cache(maxsize=1)  # the set-up of a controller asks many times
def last_rows(problem: Problem, n: int, m: int, t: int = 0) -> Rows:
    """Return the rows of step T: those of every step, then those of the terminal set."""
    rows = stage_rows(problem, n, m, t)
    if problem.terminal_set is None:
        return rows
    return Rows.join([rows, problem.terminal_set.rows(n, m)], n + m)
