"""Affine policies and their system responses: Definition 1, Theorem 1 and Corollary 1.

The disturbance is stacked behind the initial state: w = [x_0; w_0; ...; w_{T-1}].
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from .. import _checks as check
from .._checks import Array
from ..errors import InvalidInputError
from .system import AffineSystem, Trajectory, require_no_disturbances, require_steps

MAX_STACKED = 10_000  # of (n + m)(T + 1): full maps are dense, with about its square in entries


def stacked_dynamics(plant: AffineSystem, horizon: int, t: int = 0) -> tuple[Array, Array, Array]:
    """Return ``ZA, ZB, Zs``, with which (1) reads ``x = ZA x + ZB u + Zs + w`` from time `t` on.

    Examples
    --------
    >>> ZA, ZB, Zs = stacked_dynamics(AffineSystem(2, 3, 5), horizon=1)
    >>> ZA.tolist(), ZB.tolist(), Zs.tolist()
    ([[0.0, 0.0], [2.0, 0.0]], [[0.0, 0.0], [3.0, 0.0]], [0.0, 5.0])
    """
    require_no_disturbances(check.instance("plant", plant, AffineSystem), "the stacked form of (1)")
    n, m = plant.n, plant.m
    T = check.count("horizon", horizon)
    t = check.count("t", t, 0)
    require_steps(plant, t + T, f"horizon {T} from t = {t}")
    check.within_limit("(n + m)(horizon + 1)", (n + m) * (T + 1), MAX_STACKED)

    ZA = np.zeros((T + 1, n, T + 1, n))  # by block row, row, block column and column
    ZB = np.zeros((T + 1, n, T + 1, m))
    Zs = np.zeros((T + 1, n))
    for k in range(T):
        A, B, s = plant.at(t + k)
        ZA[k + 1, :, k] = check.dense(A)  # Z shifts each block down by one
        ZB[k + 1, :, k] = check.dense(B)
        Zs[k + 1] = s
    return ZA.reshape(Zs.size, -1), ZB.reshape(Zs.size, -1), Zs.ravel()


@dataclass(frozen=True, eq=False, init=False)
class AffinePolicy:
    """The policy (5), ``u_t = sum over k <= t of K_{t,k} x_k + u_t^s``, or (6): ``u = K x + u_s``.

    Parameters
    ----------
    K : (m(T+1), n(T+1)) array_like
        Block lower triangular: an input depends on no later state. Noise above the diagonal is
        cleared as in `SystemResponse`.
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
        blocks = check.blocks("K", K, T)
        gain = check.causal("K", blocks, check.noise_level(blocks))
        check.store(self, K=gain, u_s=check.vector("u_s", u_s, len(gain)), horizon=T)

    def input(self, states: ArrayLike) -> Array:
        """Return u_t, given the states x_0..x_t as rows."""
        steps = self.horizon + 1
        m, n = self.K.shape[0] // steps, self.K.shape[1] // steps
        x = check.array("states", states)
        if x.shape == (n,) or x.ndim == 0:  # x_0 alone
            x = x[None]
        x = check.signal("states", x, n)
        if not 1 <= len(x) <= steps:
            raise InvalidInputError(f"states has {len(x)} rows; it needs 1 to {steps}")
        t = len(x) - 1
        block_row = slice(m * t, m * (t + 1))
        return self.K[block_row, : x.size] @ x.ravel() + self.u_s[block_row]  # (5)


@dataclass(frozen=True, eq=False, init=False)
class SystemResponse:
    """The system response (9): ``x = Phi_x w + phi_x`` and ``u = Phi_u w + phi_u``.

    Parameters
    ----------
    Phi_x : (n(T+1), n(T+1)) or (n(T+1), n) array_like
        The full response, block lower triangular, or its first block column (Corollary 1).
    phi_x : (n(T+1),) array_like
    Phi_u : (m(T+1), n(T+1)) or (m(T+1), n) array_like
    phi_u : (m(T+1),) array_like
    horizon : int
        T.

    Notes
    -----
    Entries above the block diagonal are cleared if they are a solver's noise, up to 1e-5 of the
    entries below, and are refused otherwise.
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
        n = len(check.signal("Phi_x", Phi_x)) // (T + 1)
        X, U = check.blocks("Phi_x", Phi_x, T, n), check.blocks("Phi_u", Phi_u, T, n)
        if X.shape[2] != U.shape[2]:
            raise InvalidInputError("Phi_x and Phi_u must have the same number of columns")
        noise = check.noise_level(X, U)
        X, U = check.causal("Phi_x", X, noise[:n]), check.causal("Phi_u", U, noise[n:])
        check.store(self, _noise=noise[:n])
        check.store(self, Phi_x=X, phi_x=check.vector("phi_x", phi_x, len(X)), horizon=T)
        check.store(self, Phi_u=U, phi_u=check.vector("phi_u", phi_u, len(U)))

    @property
    def _n(self) -> int:
        return len(self.phi_x) // (self.horizon + 1)

    @property
    def _is_noiseless(self) -> bool:
        return bool(self.Phi_x.shape[1] == self._n)

    def policy(self) -> AffinePolicy:
        """Return the policy that achieves this response (Theorem 1, part 2).

        It has ``K = Phi_u Phi_x^-1`` and ``u_s = phi_u - K phi_x``.
        """
        if self._is_noiseless:
            raise InvalidInputError(
                "policy() needs the full maps: many policies share this first block column. "
                "open_loop_policy() returns one of them"
            )
        n = self._n
        diagonal = np.einsum("titj->tij", self.Phi_x.reshape(-1, n, self.horizon + 1, n))
        allowed = np.where(np.eye(n), check.SOLVER_NOISE, vars(self)["_noise"])
        if (np.triu(np.abs(diagonal - np.eye(n))) > allowed + check.NOISE_WITHOUT_UNITS).any():
            raise InvalidInputError("Phi_x needs identity blocks on its diagonal to satisfy (10)")
        # Phi_x is unit lower triangular, so K = Phi_u Phi_x^-1 is one substitution,
        # in Phi_x' K' = Phi_u'.
        K = solve_triangular(self.Phi_x.T, self.Phi_u.T, unit_diagonal=True).T
        u_s = self.phi_u - K @ self.phi_x
        return AffinePolicy(K, u_s, horizon=self.horizon)

    def open_loop_policy(self) -> AffinePolicy:
        """Return a policy that realises the first block column, and looks at x_0 alone."""
        K = np.zeros((len(self.phi_u), len(self.phi_x)))
        K[:, : self._n] = self.Phi_u[:, : self._n]
        return AffinePolicy(K, self.phi_u, horizon=self.horizon)

    def noiseless(self) -> SystemResponse:
        """Return the first block column with the affine column: as in Corollary 1."""
        Phi_x0 = self.Phi_x[:, : self._n]
        Phi_u0 = self.Phi_u[:, : self._n]
        return SystemResponse(Phi_x0, self.phi_x, Phi_u0, self.phi_u, self.horizon)

    def trajectory(self, x0: ArrayLike, w: ArrayLike | None = None) -> Trajectory:
        """Return x_0..x_T and u_0..u_T by (12), or by (9) with disturbances `w` of shape (T, n)."""
        n, T = self._n, self.horizon
        stacked_w = check.vector("x0", x0, n)
        if w is not None:
            if self._is_noiseless:
                raise InvalidInputError("w needs the full maps; this response is noiseless")
            stacked_w = np.append(stacked_w, check.signal("w", w, n, T))
        used = len(stacked_w)  # without disturbances, the first block column alone
        x = self.Phi_x[:, :used] @ stacked_w + self.phi_x
        u = self.Phi_u[:, :used] @ stacked_w + self.phi_u
        return Trajectory(x.reshape(T + 1, -1), u.reshape(T + 1, -1))

    def residual(self, plant: AffineSystem, t: int = 0) -> float:
        """Return the largest violation of (10), or of (11) if noiseless, starting at time `t`.

        Equation (10) is ``[I - ZA, -ZB] [Phi_x, phi_x; Phi_u, phi_u] = [I, Zs]``.
        """
        ZA, ZB, Zs = stacked_dynamics(plant, self.horizon, t)
        _same_size("the response", len(self.phi_x), len(self.phi_u), plant, self.horizon)
        X = np.column_stack([self.Phi_x, self.phi_x])
        U = np.column_stack([self.Phi_u, self.phi_u])
        given = np.column_stack([np.eye(*self.Phi_x.shape), Zs])
        return float(np.abs(X - ZA @ X - ZB @ U - given).max())


def closed_loop_response(plant: AffineSystem, policy: AffinePolicy) -> SystemResponse:
    """Return the system response (7) and (8) of `plant` under `policy` (Theorem 1, part 1).

    They are ``Phi_x = (I - ZA - ZB K)^-1`` and ``Phi_u = K Phi_x``, with the affine columns
    ``phi_x = Phi_x (ZB u_s + Zs)`` and ``phi_u = Phi_u (ZB u_s + Zs) + u_s``.

    Examples
    --------
    >>> policy = AffinePolicy([[-0.5, 0], [0, -0.5]], u_s=[1, 1], horizon=1)
    >>> response = closed_loop_response(AffineSystem(A=1, B=1, s=2), policy)
    >>> response.Phi_x.tolist(), response.phi_x.tolist()
    ([[1.0, 0.0], [0.5, 1.0]], [0.0, 3.0])
    """
    check.instance("policy", policy, AffinePolicy)
    K, u_s, T = policy.K, policy.u_s, policy.horizon
    ZA, ZB, Zs = stacked_dynamics(plant, T)
    _same_size("policy", K.shape[1], K.shape[0], plant, T)

    identity = np.eye(len(Zs))
    loop = identity - ZA - ZB @ K  # unit lower triangular, so it always has an inverse
    Phi_x = solve_triangular(loop, identity, lower=True, unit_diagonal=True)  # (7a)
    phi_x = Phi_x @ (ZB @ u_s + Zs)  # (7b)
    Phi_u = K @ Phi_x  # (8a)
    phi_u = Phi_u @ (ZB @ u_s + Zs) + u_s  # (8b)
    return SystemResponse(Phi_x, phi_x, Phi_u, phi_u, horizon=T)


def response_of(X: Array, U: Array, horizon: int) -> SystemResponse:
    """Return the noiseless response with ``X = [Phi_x, phi_x]`` and ``U = [Phi_u, phi_u]``."""
    return SystemResponse(X[:, :-1], X[:, -1], U[:, :-1], U[:, -1], horizon)


def _same_size(name: str, x_size: int, u_size: int, plant: AffineSystem, T: int) -> None:
    n, m = x_size // (T + 1), u_size // (T + 1)
    if (n, m) != (plant.n, plant.m):
        raise InvalidInputError(
            f"{name} is for {n} states and {m} inputs, but plant has {plant.n} and {plant.m}"
        )
