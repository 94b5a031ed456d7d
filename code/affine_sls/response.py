"""Affine policies and their closed-loop maps: Definition 1, Theorem 1 and Corollary 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from . import _arrays as check
from ._arrays import Array
from .errors import InvalidInputError
from .system import AffineSystem, Trajectory

MAX_STACKED = 10_000  # of (n + m)(T + 1): full maps are dense, with about its square in entries


def stacked_dynamics(plant: AffineSystem, horizon: int, t: int = 0) -> tuple[Array, Array, Array]:
    """Return ``ZA, ZB, Zs``, with which (1) reads ``x = ZA x + ZB u + Zs + w`` from time `t` on.

    Examples
    --------
    >>> ZA, ZB, Zs = stacked_dynamics(AffineSystem(2, 3, 5), horizon=1)
    >>> ZA.tolist(), ZB.tolist(), Zs.tolist()
    ([[0.0, 0.0], [2.0, 0.0]], [[0.0, 0.0], [3.0, 0.0]], [0.0, 5.0])
    """
    check.instance("plant", plant, AffineSystem)
    n, m, T = plant.n, plant.m, check.count("horizon", horizon)
    plant._require(check.count("t", t, 0) + T, f"horizon {T} from t = {t}")
    check.within_limit("(n + m)(horizon + 1)", (n + m) * (T + 1), MAX_STACKED)
    ZA, ZB, Zs = (
        np.zeros((T + 1, n, T + 1, n)),
        np.zeros((T + 1, n, T + 1, m)),
        np.zeros((T + 1, n)),
    )
    for k in range(T):
        ZA[k + 1, :, k], ZB[k + 1, :, k], Zs[k + 1] = map(check.dense, plant.at(t + k))
    return ZA.reshape(Zs.size, -1), ZB.reshape(Zs.size, -1), Zs.ravel()


@dataclass(frozen=True, eq=False, init=False)
class AffinePolicy:
    """The policy (5), stacked as in (6): ``u = K x + u_s``.

    Parameters
    ----------
    K : (m(T+1), n(T+1)) array_like
        Block lower triangular: an input depends on no later state.
    u_s : (m(T+1),) array_like
    horizon : int
        T.

    Examples
    --------
    >>> policy = AffinePolicy([[-1, 0], [0.5, -1]], u_s=[2, 3], horizon=1)
    >>> policy.input([[4], [1]])
    array([4.])
    """

    K: Array
    u_s: Array
    horizon: int

    def __init__(self, K: ArrayLike, u_s: ArrayLike, horizon: int) -> None:
        T = check.count("horizon", horizon)
        gain = _causal("K", _stacked("K", K, T), T)
        check.store(self, K=gain, u_s=check.vector("u_s", u_s, len(gain)), horizon=T)

    def input(self, states: ArrayLike) -> Array:
        """Return u_t, given the states x_0..x_t as rows."""
        m, n = (size // (self.horizon + 1) for size in self.K.shape)
        x = check.array("states", states)
        x = check.signal("states", x[None] if x.shape == (n,) or x.ndim == 0 else x, n)
        if not 1 <= len(x) <= self.horizon + 1:
            raise InvalidInputError(f"states has {len(x)} rows; it needs 1 to {self.horizon + 1}")
        rows = slice(m * (len(x) - 1), m * len(x))
        return self.K[rows, : x.size] @ x.ravel() + self.u_s[rows]


@dataclass(frozen=True, eq=False, init=False)
class SystemResponse:
    """The maps of Definition 1: ``x = Phi_x w + phi_x`` and ``u = Phi_u w + phi_u``.

    Parameters
    ----------
    Phi_x : (n(T+1), n(T+1)) or (n(T+1), n) array_like
        The full map, block lower triangular, or its first block column (Corollary 1).
    phi_x : (n(T+1),) array_like
    Phi_u : (m(T+1), n(T+1)) or (m(T+1), n) array_like
    phi_u : (m(T+1),) array_like
    horizon : int
        T.
    """

    Phi_x: Array
    phi_x: Array
    Phi_u: Array
    phi_u: Array
    horizon: int

    def __init__(
        self, Phi_x: ArrayLike, phi_x: ArrayLike, Phi_u: ArrayLike, phi_u: ArrayLike, horizon: int
    ) -> None:
        T = check.count("horizon", horizon)
        X, U = _stacked("Phi_x", Phi_x, T), _stacked("Phi_u", Phi_u, T)
        n = len(X) // (T + 1)
        if X.shape[1] not in (n, len(X)) or U.shape[1] != X.shape[1]:
            raise InvalidInputError(
                f"Phi_x and Phi_u must both have {len(X)} columns, or both {n} if noiseless; "
                f"got shapes {X.shape} and {U.shape}"
            )
        if X.shape[1] > n:
            X, U = _causal("Phi_x", X, T), _causal("Phi_u", U, T)
        check.store(self, Phi_x=X, phi_x=check.vector("phi_x", phi_x, len(X)), horizon=T)
        check.store(self, Phi_u=U, phi_u=check.vector("phi_u", phi_u, len(U)))

    @property
    def _n(self) -> int:
        return len(self.phi_x) // (self.horizon + 1)

    def policy(self) -> AffinePolicy:
        """Return the policy that achieves this response (Theorem 1, part 2)."""
        if self.Phi_x.shape[1] == self._n:
            raise InvalidInputError(
                "policy() needs the full maps: many policies share this first block column. "
                "open_loop_policy() returns one of them"
            )
        if np.abs(np.triu(self.Phi_x) - np.eye(len(self.Phi_x))).max() > 1e-6:
            raise InvalidInputError("Phi_x needs identity blocks on its diagonal to satisfy (10)")
        # Phi_x is unit lower triangular, so K = Phi_u Phi_x^-1 is one substitution.
        K = solve_triangular(self.Phi_x.T, self.Phi_u.T, unit_diagonal=True).T
        return AffinePolicy(K, self.phi_u - K @ self.phi_x, horizon=self.horizon)

    def open_loop_policy(self) -> AffinePolicy:
        """Return a policy that realises the first block column, and looks at x_0 alone."""
        K = np.zeros((len(self.phi_u), len(self.phi_x)))
        K[:, : self._n] = self.Phi_u[:, : self._n]
        return AffinePolicy(K, self.phi_u, horizon=self.horizon)

    def noiseless(self) -> SystemResponse:
        """Return the first block column with the affine column: the maps of Corollary 1."""
        first = np.s_[:, : self._n]
        return SystemResponse(
            self.Phi_x[first], self.phi_x, self.Phi_u[first], self.phi_u, self.horizon
        )

    def trajectory(self, x0: ArrayLike, w: ArrayLike | None = None) -> Trajectory:
        """Return x_0..x_T and u_0..u_T by (12), or by (9) with disturbances `w` of shape (T, n)."""
        n, T = self._n, self.horizon
        drive = check.vector("x0", x0, n)
        if w is not None:
            if self.Phi_x.shape[1] == n:
                raise InvalidInputError("w needs the full maps; this response is noiseless")
            drive = np.concatenate([drive, disturbances(w, T, n).ravel()])
        x = self.Phi_x[:, : len(drive)] @ drive + self.phi_x
        u = self.Phi_u[:, : len(drive)] @ drive + self.phi_u
        return Trajectory(x.reshape(T + 1, -1), u.reshape(T + 1, -1))

    def residual(self, plant: AffineSystem, t: int = 0) -> float:
        """Return the largest violation of (10), or of (11) if noiseless, starting at time `t`."""
        ZA, ZB, Zs = stacked_dynamics(plant, self.horizon, t)
        _same_size("the response", (len(self.phi_x), len(self.phi_u)), plant, self.horizon)
        X = np.column_stack([self.Phi_x, self.phi_x])
        U = np.column_stack([self.Phi_u, self.phi_u])
        target = np.column_stack([np.eye(*self.Phi_x.shape), Zs])
        return float(np.abs(X - ZA @ X - ZB @ U - target).max())


def closed_loop_response(plant: AffineSystem, policy: AffinePolicy) -> SystemResponse:
    """Return the maps (7) and (8) of `plant` under `policy` (Theorem 1, part 1).

    Examples
    --------
    >>> policy = AffinePolicy([[-0.5, 0], [0, -0.5]], u_s=[1, 1], horizon=1)
    >>> response = closed_loop_response(AffineSystem(A=1, B=1, s=2), policy)
    >>> response.Phi_x.tolist(), response.phi_x.tolist()
    ([[1.0, 0.0], [0.5, 1.0]], [0.0, 3.0])
    """
    K, u_s, T = check.instance("policy", policy, AffinePolicy).K, policy.u_s, policy.horizon
    ZA, ZB, Zs = stacked_dynamics(plant, T)
    _same_size("policy", (K.shape[1], K.shape[0]), plant, T)
    identity = np.eye(len(Zs))
    Phi_x = solve_triangular(identity - ZA - ZB @ K, identity, lower=True, unit_diagonal=True)
    phi_x = Phi_x @ (ZB @ u_s + Zs)
    return SystemResponse(Phi_x, phi_x, K @ Phi_x, K @ phi_x + u_s, horizon=T)


def disturbances(w: ArrayLike, steps: int, n: int) -> Array:
    """Return `w`, checked to hold one disturbance a step."""
    result = check.signal("w", w, n)
    if len(result) != steps:
        raise InvalidInputError(f"w must have shape ({steps}, {n}); got {result.shape}")
    return result


def _stacked(name: str, value: ArrayLike, T: int) -> Array:
    result = check.array(name, value)
    if result.ndim != 2 or result.size == 0 or len(result) % (T + 1):
        raise InvalidInputError(
            f"{name} must be a matrix of horizon + 1 = {T + 1} block rows; got shape {result.shape}"
        )
    return result


def _causal(name: str, M: Array, T: int) -> Array:
    """Return M if it is block lower triangular, with rounding above the diagonal cleared."""
    if M.shape[1] % (T + 1):
        raise InvalidInputError(
            f"{name} must have horizon + 1 = {T + 1} block columns; got shape {M.shape}"
        )
    row, column = (np.arange(size) // (size // (T + 1)) for size in M.shape)
    future = row[:, None] < column
    found = np.argwhere(future & (np.abs(M) > 1e-9 * min(1.0, np.abs(M).max())))
    if found.size:
        i, j = found[0]
        raise InvalidInputError(
            f"{name} is not causal: step {row[i]} depends on step {column[j]} "
            f"({name}[{i}, {j}] = {M[i, j]:g}). It must be block lower triangular"
        )
    return check.array(name, np.where(future, 0.0, M))


def _same_size(name: str, stacked: tuple[int, int], plant: AffineSystem, T: int) -> None:
    n, m = (size // (T + 1) for size in stacked)
    if (n, m) != (plant.n, plant.m):
        raise InvalidInputError(
            f"{name} is for {n} states and {m} inputs, but plant has {plant.n} and {plant.m}"
        )
