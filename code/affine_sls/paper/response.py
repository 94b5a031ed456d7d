"""Affine policies and their closed-loop maps: Definition 1, Theorem 1 and Corollary 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from .. import _checks as check
from .._checks import Array
from ..errors import InvalidInputError
from .system import AffineSystem, Trajectory

MAX_STACKED = 10_000  # of (n + m)(T + 1): full maps are dense, with about its square in entries
# An entry that should be zero may be this large, relative to the size expected of it. It is the
# accuracy that cvxpy asks of SCS, the least accurate of its usual solvers.
SOLVER_NOISE = 1e-5
# Where a whole row should be zero, nothing tells its units. Then only this much is let pass,
# relative to the largest entry of the matrix or to 1, whichever is less.
ROUNDING = 1e-9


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
        gain = _stacked("K", K, T)
        if gain.shape[1] % (T + 1):
            raise InvalidInputError(
                f"K must have horizon + 1 = {T + 1} block columns; got shape {gain.shape}"
            )
        gain = _causal("K", gain, T, _expected_sizes(_strongest_effects(gain, T)))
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

    Notes
    -----
    A solver leaves noise above the block diagonal. An entry there is set to zero if it is within
    1e-5 of the size that the entries below have for the same two signals, so the test follows
    their units. A larger one is refused. For an input that responds to nothing, the limit is 1e-9.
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
            sizes_x, sizes_u = _sizes_in_maps(X, U, T)
            X = _causal("Phi_x", X, T, sizes_x)
            U = _causal("Phi_u", U, T, sizes_u)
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
        blocks = self.horizon + 1
        sizes, _ = _sizes_in_maps(self.Phi_x, self.Phi_u, self.horizon)
        np.fill_diagonal(sizes, 1.0)  # the effect of a state on itself has no unit
        diagonal_blocks = np.einsum("titj->tij", self.Phi_x.reshape(blocks, self._n, blocks, -1))
        allowed = np.maximum(SOLVER_NOISE * sizes, ROUNDING)
        if (np.triu(np.abs(diagonal_blocks - np.eye(self._n))) > allowed).any():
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


def _strongest_effects(M: Array, T: int) -> Array:
    """Return, for each pair of signals, the largest entry on or below the block diagonal."""
    blocks = M.reshape(T + 1, len(M) // (T + 1), T + 1, -1)
    by_step = [np.abs(blocks[t, :, : t + 1]).max(axis=1) for t in range(T + 1)]
    return np.asarray(np.max(by_step, axis=0))


def _expected_sizes(effects: Array) -> Array:
    """Return the size that an effect of each signal on each other would have, in their units.

    An entry has the unit of its row over that of its column. So a size for each row, times one
    for each column, also covers the pairs of signals that happen not to affect each other.
    """
    row_sizes = effects.max(axis=1, keepdims=True)
    within_rows = effects / np.where(row_sizes > 0, row_sizes, 1.0)
    column_sizes = within_rows.max(axis=0)
    return np.asarray(row_sizes * column_sizes)


def _sizes_in_maps(Phi_x: Array, Phi_u: Array, T: int) -> tuple[Array, Array]:
    """Return the expected sizes for both maps, which share the units of their columns."""
    on_states = _strongest_effects(Phi_x, T)
    on_inputs = _strongest_effects(Phi_u, T)
    sizes = _expected_sizes(np.vstack([on_states, on_inputs]))
    # A response that grows with time must not hide an acausal entry at its start.
    growth = max(1.0, on_states.diagonal().max())
    n = len(on_states)
    return sizes[:n] / growth, sizes[n:] / growth


def _causal(name: str, M: Array, T: int, sizes: Array) -> Array:
    """Return M if it is block lower triangular, with noise above the diagonal cleared."""
    rounding = ROUNDING * min(1.0, np.abs(M).max())
    allowed = np.maximum(SOLVER_NOISE * sizes, rounding)
    height, width = allowed.shape
    result = M.copy()
    for t in range(T):
        first_row = t * height
        first_column = (t + 1) * width
        future = result[first_row : first_row + height, first_column:]
        limits = np.tile(allowed, T - t)
        too_large = np.argwhere(np.abs(future) > limits)
        if too_large.size:
            i, j = too_large[0]
            raise InvalidInputError(
                f"{name} is not causal: step {t} depends on step {t + 1 + j // width} "
                f"({name}[{first_row + i}, {first_column + j}] = {future[i, j]:g}, where up to "
                f"{limits[i, j]:.1g} would pass as noise). It must be block lower triangular"
            )
        future[:] = 0.0
    return check.array(name, result)


def _same_size(name: str, stacked: tuple[int, int], plant: AffineSystem, T: int) -> None:
    n, m = (size // (T + 1) for size in stacked)
    if (n, m) != (plant.n, plant.m):
        raise InvalidInputError(
            f"{name} is for {n} states and {m} inputs, but plant has {plant.n} and {plant.m}"
        )
