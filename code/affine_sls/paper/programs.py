"""Problems (2), (13) and (14) in cvxpy.

All three minimise the same cost under the same inequalities, which `mpc` states. They differ in
how they describe a trajectory: by the dynamics, by maps that obey (11), or by a mix of the data.

Signals are stacked over t = 0..T. An argument may be an array, or a cvxpy expression such as a
parameter, so that a program is compiled once and then solved for many states.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from .hankel import map_weights


class Maps(NamedTuple):
    """The maps ``[Phi_x, phi_x]`` and ``[Phi_u, phi_u]``, and what makes them achievable."""

    x: Any
    u: Any
    constraints: list[Any]


class Trajectories(NamedTuple):
    """The stacked states and inputs, and what makes them a trajectory of the plant from x0."""

    x: Any
    u: Any
    constraints: list[Any]
    maps: Maps | None = None


# ---- What the three problems share


def mpc(trajectories: Trajectories, J: Any, Hx: Any, Hu: Any, h: Any) -> Any:
    """Minimise J over the trajectories with ``Hx x + Hu u <= h``.

    Hx and Hu are block diagonal. Their last block also holds the rows of the terminal set.
    """
    x, u, constraints, _ = trajectories
    admissible = [Hx @ x + Hu @ u <= h] if h.size else []
    return cp.Problem(cp.Minimize(J), constraints + admissible)


def cost(x: Any, u: Any, Q: Any, R: Any, P: Any, p: float | None) -> Any:
    """The cost (3): ``J = |P x_T| + sum over t < T of (|Q x_t| + |R u_t|)``, in the p-norm.

    With ``p=None`` each term is a quadratic form instead, such as ``x_t' Q x_t``.
    """
    n, m = Q.shape[1], R.shape[1]
    return sum_over_time(P, x[-n:], p) + sum_over_time(Q, x[:-n], p) + sum_over_time(R, u[:-m], p)


def sum_over_time(W: Any, signal: Any, p: float | None) -> Any:
    """The sum of ``|W v_t|`` over the steps v_t of a stacked signal, or that of ``v_t' W v_t``."""
    if W.nnz == 0:
        return 0
    steps = signal.size // W.shape[1]
    if p is None:
        return cp.quad_form(signal, cp.psd_wrap(sparse.kron(sparse.eye_array(steps), W, "csc")))
    W = W[abs(W).sum(axis=1) > 0]  # rows of zeros add nothing to a norm
    by_step = cp.reshape(signal, (steps, W.shape[1]), order="C")
    return cp.sum(cp.norm(by_step @ W.T, p, axis=1))


# ---- Problem (2)


def over_trajectories(A: Sequence[Any], B: Sequence[Any], s: Any, x0: Any) -> Trajectories:
    """Problem (2): the unknowns are the states and inputs. A, B and s have an entry a step."""
    T, (n, m) = len(B), B[0].shape
    x = cp.Variable((T + 1, n), name="x")
    u = cp.Variable((T + 1, m), name="u")
    dynamics = [x[t + 1] == A[t] @ x[t] + B[t] @ u[t] + s[t] for t in range(T)]  # (1)
    return Trajectories(cp.vec(x, order="C"), cp.vec(u, order="C"), [x[0] == x0, *dynamics])


# ---- Theorem 1, Corollary 1 and problem (13)


def full_maps(ZA: Any, ZB: Any, Zs: Any, n: int) -> Maps:
    """The causal maps that obey (10): ``[I - ZA, -ZB] [Phi_x, phi_x; Phi_u, phi_u] = [I, Zs]``."""
    steps = ZA.shape[0] // n
    m = ZB.shape[1] // steps
    Phi_x = cp.hstack([_causal(steps, n, n, "Phi_x"), cp.Variable((steps * n, 1), name="phi_x")])
    Phi_u = cp.hstack([_causal(steps, m, n, "Phi_u"), cp.Variable((steps * m, 1), name="phi_u")])
    given = np.column_stack([np.eye(steps * n), Zs])
    residual = Phi_x - ZA @ Phi_x - ZB @ Phi_u - given  # (10)
    # Above the block diagonal, (10) says 0 = 0.
    stated = np.column_stack([_on_or_below(steps, n, n), np.ones(steps * n, dtype=bool)])
    return Maps(Phi_x, Phi_u, [residual[stated] == 0])


def noiseless_maps(ZA: Any, ZB: Any, Zs: Any, n: int) -> Maps:
    """The maps [Phi{0}, phi] that obey (11). They are the first n columns of (10), and the last."""
    Phi_x = cp.Variable((ZA.shape[1], n + 1), name="Phi_x")
    Phi_u = cp.Variable((ZB.shape[1], n + 1), name="Phi_u")
    given = cp.hstack([np.eye(ZA.shape[0], n), cp.reshape(Zs, (-1, 1), order="C")])
    achievable = Phi_x - ZA @ Phi_x - ZB @ Phi_u == given  # (11)
    return Maps(Phi_x, Phi_u, [achievable])


def over_maps(ZA: Any, ZB: Any, Zs: Any, x0: Any) -> Trajectories:
    """Problem (13): the unknowns are the maps, which give the trajectory by (12)."""
    maps = noiseless_maps(ZA, ZB, Zs, x0.size)
    start = cp.hstack([x0, 1])
    return Trajectories(maps.x @ start, maps.u @ start, maps.constraints, maps)  # (12)


# ---- Theorem 2 and problem (14)


def data_weights(Hx: Any, ones: Any, n: int) -> tuple[Any, list[Any]]:
    """The weights ``[G - g_hat 1', g_hat]`` of Theorem 2, with G in Gamma and g_hat in Lambda."""
    H1, columns = Hx[:n], Hx.shape[1]
    G = cp.Variable((columns, n), name="G")
    g_hat = cp.Variable((columns, 1), name="g_hat")
    Gamma = [np.eye(n) == H1 @ G, ones @ G == 1]
    Lambda = [H1 @ g_hat == 0, ones @ g_hat == 1]
    return map_weights(G, g_hat), Gamma + Lambda


def over_data(Hx: Any, Hu: Any, ones: Any, x0: Any) -> Trajectories:
    """Problem (14): the unknowns are G and g_hat.

    The data enter as ``[Hx; Hu; ones]``: the Hankel matrices and the row of ones of Lemma 2.
    Column operations on the three together change nothing, so a caller may have made some.
    """
    weights, constraints = data_weights(Hx, ones, x0.size)
    maps = Maps(Hx @ weights, Hu @ weights, constraints)  # Theorem 2
    g = cp.Variable(Hx.shape[1], name="g")  # the mix of the data that Lemma 2 speaks of
    from_x0 = g == weights @ cp.hstack([x0, 1])
    return Trajectories(Hx @ g, Hu @ g, [*constraints, from_x0], maps)


def _on_or_below(steps: int, height: int, width: int) -> Any:
    """Mark the entries of a block lower triangular matrix."""
    return np.kron(np.tri(steps), np.ones((height, width))) > 0


def _causal(steps: int, height: int, width: int, name: str) -> Any:
    """A block lower triangular unknown. The entries above the diagonal are no variables."""
    pattern = _on_or_below(steps, height, width)
    entries = cp.Variable(pattern.sum(), name=name)
    places = sparse.eye_array(pattern.size, format="csc")[:, np.flatnonzero(pattern)]
    return cp.reshape(places @ entries, pattern.shape, order="C")
