"""The cost J of problem (2): quadratic, or the sum of norms (3)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from .. import _checks as check
from .. import _labels
from .._checks import Array, Matrix
from ..errors import InvalidInputError


@dataclass(frozen=True, eq=False, init=False)
class _Cost:
    Q: Matrix
    R: Matrix
    P: Matrix
    x_ref: Array
    u_ref: Array
    S: Matrix

    def __init__(
        self,
        Q: ArrayLike,
        R: ArrayLike,
        P: ArrayLike | None = None,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        *,
        S: ArrayLike = 0,
    ) -> None:
        for name, value in [("Q", Q), ("R", R), ("P", Q if P is None else P), ("S", S)]:
            weight = check.matrix(name, value)
            if weight.ndim > 2 or 0 in weight.shape:
                raise InvalidInputError(
                    f"{name} must be a scalar, a vector or a matrix; got shape {weight.shape}"
                )
            self._validate(name, weight)
            check.store(self, **{name: weight})
        for name, given in [("x_ref", x_ref), ("u_ref", u_ref)]:
            check.store(self, **{name: check.array(name, 0 if given is None else given)})
        check.store(self, _labels=_labels.labels_of(Q=Q, R=R, P=P, S=S, x_ref=x_ref, u_ref=u_ref))

    def evaluate(self, x: ArrayLike, u: ArrayLike, u_init: ArrayLike = 0) -> float:
        """Return J for x_0..x_T and u_0..u_{T-1}; a u_T is ignored. `u_init` precedes u_0."""
        states, inputs = check.signal("x", x), check.signal("u", u)
        if len(states) == 0 or len(states) - len(inputs) not in (0, 1):
            raise InvalidInputError(
                f"u needs as many rows as x or one fewer; x has {len(states)}, u has {len(inputs)}"
            )
        n, m, T = states.shape[1], inputs.shape[1], len(states) - 1
        self._weights(n, m)
        before = check.spread("u_init", check.flat("u_init", u_init), m)
        return self._total(states, inputs[:T], self._reference(n, m, 0, T), before)

    def _total(self, x: Array, u: Array, reference: Array, before: Array) -> float:
        """Return J, for a reference of one row [x_ref, u_ref] or of one a step."""
        n, reference = x.shape[1], np.broadcast_to(reference, (len(x), x.shape[1] + u.shape[1]))
        dx, du = x - reference[:, :n], u - reference[:-1, n:]
        changes = np.diff(u, axis=0, prepend=before[None])
        terms = [(self.Q, dx[:-1]), (self.R, du), (self.P, dx[-1:]), (self.S, changes)]
        return sum(self._terms(v, (W @ v.T).T if W.ndim == 2 else W * v) for W, v in terms)

    def _reference(self, n: int, m: int, t: int, horizon: int) -> Array:
        """Return [x_ref, u_ref] for a plan from time `t`: one row, or one a step if they move."""
        x, u = (
            stretch("x_ref", self.x_ref, n, t, horizon),
            stretch("u_ref", self.u_ref, m, t, horizon),
        )
        return beside(x, u)

    def _weights(self, n: int, m: int) -> list[Matrix]:
        """Return Q, R, P and S as sparse matrices for n states and m inputs."""
        weights = []
        for name, size, what in [
            ("Q", n, "states"),
            ("R", m, "inputs"),
            ("P", n, "states"),
            ("S", m, "inputs"),
        ]:
            W = getattr(self, name)
            if W.ndim and W.shape[-1] != size:
                raise InvalidInputError(f"{name} has shape {W.shape}, but there are {size} {what}")
            weights.append(sparse.csr_array(W if W.ndim == 2 else _diagonal(W, size)))
        return weights

    def _signal_weights(self, n: int, m: int) -> Array:
        """Return, for each entry of [x; u], 1 over the error in it that costs about 1."""
        Q, R, P, _ = self._weights(n, m)
        return np.concatenate([abs(Q).sum(axis=0) + abs(P).sum(axis=0), abs(R).sum(axis=0)])

    def _validate(self, name: str, weight: Matrix) -> None:
        """Any matrix may stand inside a norm."""

    def _terms(self, v: Array, weighted: Array) -> float:
        raise NotImplementedError


@dataclass(frozen=True, eq=False, init=False)
class QuadraticCost(_Cost):
    """The cost ``x_T' P x_T + sum over t < T of (x_t' Q x_t + u_t' R u_t)``.

    Parameters
    ----------
    Q, R : array_like
        Symmetric positive semidefinite weights. A vector is a diagonal, a scalar a multiple
        of the identity. ``R = 0`` is allowed; the plan may then not be unique.
    P : array_like, optional
        The terminal weight; `Q` by default.
    x_ref, u_ref : array_like, optional
        States and inputs are measured from these; zero by default. One with a row for each time
        is previewed: a plan from time t uses the rows from t on, and the last row holds for ever.
    S : array_like, optional
        A weight on the changes ``u_t - u_{t-1}``, for t < T.

    Examples
    --------
    >>> QuadraticCost(Q=1, R=2, P=10).evaluate(x=[3, 1], u=[-2])
    27.0
    """

    def _validate(self, name: str, weight: Matrix) -> None:
        if weight.ndim == 2 and weight.shape[0] != weight.shape[1]:
            raise InvalidInputError(f"{name} must be square; got shape {weight.shape}")
        W = sparse.csc_array(weight if weight.ndim == 2 else _diagonal(weight, weight.size))
        # A unit diagonal makes both tests independent of the signals' units.
        size = np.sqrt(np.abs(W.diagonal()))
        unit = sparse.diags_array(1 / np.where(size > 0, size, size.max() or 1.0))
        W = unit @ W @ unit
        if abs(W - W.T).max() > 1e-8:
            raise InvalidInputError(f"{name} must be symmetric; it differs from its transpose")
        if not _positive_definite(W + 1e-9 * sparse.eye_array(W.shape[0])):
            raise InvalidInputError(
                f"{name} must be positive semidefinite; it has a negative eigenvalue"
            )

    def _signal_weights(self, n: int, m: int) -> Array:
        Q, R, P, _ = self._weights(n, m)
        diagonal: Array = np.concatenate([(Q + P).diagonal(), R.diagonal()])
        return np.sqrt(np.abs(diagonal))

    def _terms(self, v: Array, weighted: Array) -> float:
        return float(np.sum(v * weighted))


@dataclass(frozen=True, eq=False, init=False)
class NormCost(_Cost):
    """The cost (3): ``|P x_T| + sum over t < T of (|Q x_t| + |R u_t|)``, norms not squared.

    Parameters
    ----------
    Q, R, P, x_ref, u_ref, S : array_like
        As for `QuadraticCost`, but a weight may be any matrix with the right number of columns.
    p : {1, 2, inf}
        The norm.

    Examples
    --------
    >>> NormCost(Q=0, R=1, P=1, p=2).evaluate(x=[[9, 9], [3, 4]], u=[-2])
    7.0
    """

    p: float

    def __init__(
        self,
        Q: ArrayLike,
        R: ArrayLike,
        P: ArrayLike | None = None,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        p: float | str = 1,
        *,
        S: ArrayLike = 0,
    ) -> None:
        if not np.isscalar(p) or isinstance(p, bool) or p not in (1, 2, np.inf, "inf"):
            raise InvalidInputError(f"p must be 1, 2 or inf; got {p!r}")
        super().__init__(Q, R, P, x_ref, u_ref, S=S)
        order: Any = p
        check.store(self, p=float(order))

    def _terms(self, v: Array, weighted: Array) -> float:
        return float(np.linalg.norm(weighted, self.p, axis=1).sum())


def stretch(name: str, reference: Array, size: int, t: int, horizon: int) -> Array:
    """Return a constant reference as a vector, and a moving one as its rows t to t + horizon."""
    if reference.ndim < 2 or reference.shape in [(1, size), (size, 1)]:
        return check.spread(name, reference.ravel() if reference.ndim else reference, size)
    if reference.shape[1:] != (size,) or len(reference) == 0:
        raise InvalidInputError(
            f"{name} must have shape ({size},) or (times, {size}); got {reference.shape}"
        )
    return reference[np.minimum(np.arange(t, t + horizon + 1), len(reference) - 1)]


def beside(x: Array, u: Array) -> Array:
    """Join two references, repeating a constant one if the other moves."""
    if x.ndim != u.ndim:
        rows = len(x if x.ndim == 2 else u)
        x, u = (np.broadcast_to(part, (rows, part.shape[-1])) for part in (x, u))
    return np.concatenate([x, u], axis=-1)


def _diagonal(weight: Array, size: int) -> Matrix:
    return sparse.diags_array(np.full(size, weight))


def _positive_definite(W: Matrix) -> bool:
    """Eliminate without pivoting and look at the pivots: a Cholesky test that stays sparse."""
    try:
        lu = splu(sparse.csc_array(W), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:
        return False
    return bool(np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all())
