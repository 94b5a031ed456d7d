"""The cost J of problem (2): the sum of norms (3), or a quadratic cost.

The example's cost (17) is the quadratic one with Q = diag(1, 0), R = 0 and x_ref = [0.6, 0]. In (3)
there is no reference. The weight S on the input's changes and the prices are ours, and are zero by
default.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _names, _schedules
from .._checks import Array, Matrix
from ..errors import InvalidInputError
from .system import Trajectory


class Weights(NamedTuple):
    """The weights as sparse matrices, and the norm: 1, 2, inf, or None for a quadratic cost."""

    Q: Matrix
    R: Matrix
    P: Matrix
    S: Matrix
    p: float | None


@dataclass(frozen=True, eq=False)
class Cost:
    """What the two kinds of cost have in common."""

    Q: Matrix
    R: Matrix
    P: Matrix = None
    x_ref: Any = None
    u_ref: Any = None
    _: KW_ONLY
    S: Matrix = 0
    x_price: Any = None
    u_price: Any = None
    _default_P: Matrix = field(default=None, repr=False)  # lets `replace` keep P as not given
    _labelled: Any = field(default_factory=dict, repr=False)  # and the labels of pandas objects

    def __post_init__(self) -> None:
        given = dict(vars(self))
        default = self.P is None or self.P is self._default_P
        for name in "QRPS":
            weight = check.matrix(name, given["Q" if name == "P" and default else name])
            if isinstance(self, QuadraticCost):  # any matrix may stand inside a norm
                check.semidefinite(name, weight)
            check.store(self, **{name: weight})
        check.store(self, _default_P=self.P if default else None)
        for name in ("x_ref", "u_ref", "x_price", "u_price"):
            value = 0 if given[name] is None else given[name]
            check.store(self, **{name: check.array(name, value)})
        _names.remember(self, **given)

    def evaluate(self, x: ArrayLike, u: ArrayLike, u_init: ArrayLike = 0) -> float:
        """Return J for x_0..x_T and u_0..u_{T-1}; a u_T is ignored. `u_init` precedes u_0."""
        run = Trajectory(x, u)
        T, n, m = len(run.x) - 1, len(run.states), len(run.inputs)
        weights(self, n, m)  # for its check of the sizes
        before = check.spread("u_init", check.flat("u_init", u_init), m)
        references, prices = (table(self, kind, n, m, 0, T) for kind in ("ref", "price"))
        return total(self, run.x, run.u[:T], references, before, prices)


@dataclass(frozen=True, eq=False)
class QuadraticCost(Cost):
    """The cost ``x_T' P x_T + sum over t < T of (x_t' Q x_t + u_t' R u_t)``.

    Parameters
    ----------
    Q, R : array_like
        Symmetric positive semidefinite weights. A vector is a diagonal, a scalar a multiple
        of the identity. The paper asks for R > 0. Here ``R = 0`` is allowed, and the plan may then
        not be unique.
    P : array_like, optional
        The terminal weight; `Q` by default.
    x_ref, u_ref : array_like, optional
        States and inputs are measured from these; zero by default. One with a row for each time
        is previewed: a plan from time t uses the rows from t on, and the last row holds for ever.
    S : array_like, optional
        A weight on the changes ``u_t - u_{t-1}``, for t < T.
    x_price, u_price : array_like, optional
        They add ``x_price . x_t`` for t = 0..T and ``u_price . u_t`` for t < T, whatever the
        references. They are given once, or with a row for each time up to the end of every plan.

    Examples
    --------
    >>> QuadraticCost(Q=1, R=2, P=10).evaluate(x=[3, 1], u=[-2])
    27.0
    """


@dataclass(frozen=True, eq=False)
class NormCost(Cost):
    """The cost (3): ``|P x_T| + sum over t < T of (|Q x_t| + |R u_t|)``, norms not squared.

    Parameters
    ----------
    Q, R, P, x_ref, u_ref, S, x_price, u_price : array_like
        As for `QuadraticCost`, but a weight may be any matrix with the right number of columns.
        The paper asks for square ones, of full rank if p is 1 or inf.
    p : {1, 2, inf}
        The norm.

    Examples
    --------
    >>> NormCost(Q=0, R=1, P=1, p=2).evaluate(x=[[9, 9], [3, 4]], u=[-2])
    7.0
    """

    p: Any = 1

    def __post_init__(self) -> None:
        if not np.isscalar(self.p) or self.p is True or self.p not in (1, 2, np.inf, "inf"):
            raise InvalidInputError(f"p must be 1, 2 or inf; got {self.p!r}")
        super().__post_init__()
        check.store(self, p=float(str(self.p)))


def total(cost: Cost, x: Array, u: Array, reference: Array, u_before: Array, price: Array) -> float:
    """Return J for x_0..x_T and u_0..u_{T-1}. `reference` and `price` have rows for [x, u]."""
    n = x.shape[1]
    reference = np.broadcast_to(reference, (len(x), n + u.shape[1]))
    x_error = x - reference[:, :n]
    u_error = u - reference[:-1, n:]
    u_changes = np.diff(u, axis=0, prepend=u_before[None])

    p = getattr(cost, "p", None)

    def sum_over_time(W: Matrix, signal: Array) -> float:
        weighted = (W @ signal.T).T if W.ndim == 2 else W * signal  # W may be a diagonal
        if p is None:
            return float(np.sum(signal * weighted))
        return float(np.linalg.norm(weighted, p, axis=1).sum())

    terminal = sum_over_time(cost.P, x_error[-1:])
    stages = sum_over_time(cost.Q, x_error[:-1]) + sum_over_time(cost.R, u_error)
    J = terminal + stages  # (3)
    bill = np.sum(price[:, :n] * x) + np.sum(price[:-1, n:] * u)
    return J + sum_over_time(cost.S, u_changes) + float(bill)


def has_terminal_weight(cost: Cost) -> bool:
    """Whether P was given."""
    return cost._default_P is None


@lru_cache(maxsize=1)  # the set-up of a controller asks many times
def weights(cost: Cost, n: int, m: int) -> Weights:
    """Return the weights for a plant with n states and m inputs."""
    return Weights(
        Q=check.weight_matrix("Q", cost.Q, n, "states"),
        R=check.weight_matrix("R", cost.R, m, "inputs"),
        P=check.weight_matrix("P", cost.P, n, "states"),
        S=check.weight_matrix("S", cost.S, m, "inputs"),
        p=getattr(cost, "p", None),
    )


def table(
    cost: Cost, kind: str, n: int, m: int, t: int, horizon: int, given: Sequence[Any] = (None, None)
) -> Array:
    """Return the rows [x_ref, u_ref] or [x_price, u_price] of a plan from time `t`.

    `kind` is "ref" or "price". Values that are `given` replace the cost's, from their first row on.
    """
    rows, is_price = np.zeros((horizon + 1, n + m)), kind == "price"
    fill = _schedules.fill_prices if is_price else _schedules.fill
    on_x = "x_" + kind, rows[:, :n], given[0]
    on_u = "u_" + kind, rows[: horizon + 1 - is_price, n:], given[1]  # nothing is paid for u_T
    for name, part, value in on_x, on_u:
        if value is not None:
            fill(part, name, check.array(name, value), 0)
        elif (own := getattr(cost, name)).ndim or own:
            fill(part, name, own, t)
    return rows


def reference(cost: Cost, n: int, m: int, t: int = 0) -> Array:
    """Return [x_ref, u_ref] at time `t`."""
    return table(cost, "ref", n, m, t, 0).ravel()


def is_previewed(cost: Cost, n: int, m: int) -> bool:
    """Whether a reference has a row a step."""
    return _schedules.moves(cost.x_ref, n) or _schedules.moves(cost.u_ref, m)
