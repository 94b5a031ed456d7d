"""Terminal ingredients: a cost and a set with which MPC stays feasible, and converges.

The construction is that of Mayne et al. (2000), centred on an equilibrium of the affine plant.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ... import _checks as check
from ... import _labels, tolerances
from ..._checks import Array
from ...data.records import Source, exact_plant
from ...errors import InvalidInputError
from ...mpc.features import require_accepted
from ...numerics import allowances, scaling
from ...numerics.rows import titled
from ...paper.constraints import Polytope
from ...paper.cost import QuadraticCost, reference, weights
from ...paper.problem import Problem, last_rows
from . import invariant

MAX_STATES = 50
_STABLE = 1 - 1e-7  # a mode this slow counts as one that does not decay


def lqr_gain(plant: Source, Q: ArrayLike, R: ArrayLike) -> Array:
    """Return the gain K of the infinite-horizon regulator, with the sign of ``u = K x``.

    Parameters
    ----------
    plant : AffineSystem, or exact data from one
    Q, R : array_like
        As for `QuadraticCost`.

    Examples
    --------
    >>> lqr_gain(AffineSystem(A=1, B=1), Q=1, R=2).round(6)
    array([[-0.5]])
    """
    units = _Normalised(plant, Problem(1, QuadraticCost(Q, R)))
    return check.array("K", units.riccati_gain() * units.du[:, None] / units.dx)


def with_terminal_ingredients(
    plant: Source, problem: Problem, *, gain: ArrayLike | None = None, w_max: ArrayLike = 0
) -> Problem:
    """Return `problem` with a terminal cost and a terminal set that keep MPC feasible.

    Both belong to the law ``u = u_ref + K (x - x_ref)``. P prices its whole future, and the set
    holds every state from which it meets the constraints for ever. A closed loop that starts
    feasible then stays so. If R is positive definite and nothing disturbs the plant, it also
    converges to `x_ref`. Another reference, passed to `solve`, needs other ingredients.

    Parameters
    ----------
    plant : AffineSystem, or exact data from one
    problem : Problem
        It needs a `QuadraticCost`, whose `x_ref` is a state at which the plant can rest; see
        `equilibrium`. P is replaced, and `u_ref` by the nearest input that holds the plant there.
        If it has a terminal set already, the new one lies within that.
    gain : (m, n) array_like, optional
        K; by default the `lqr_gain` of the cost. A gentler one often has a larger set.
    w_max : float or (n,) array_like
        For `RobustSLS`: the set is invariant under every disturbance with ``|w_i| <= w_max``.

    Raises
    ------
    InvalidInputError
        If the plant cannot rest at `x_ref` strictly inside the constraints, K does not stabilise
        it, Q overlooks a mode that does not decay, or the set is empty.

    Examples
    --------
    >>> from affine_sls import Constraints
    >>> problem = Problem(3, QuadraticCost(Q=1, R=2, x_ref=4), Constraints.box(u_min=-2, u_max=2))
    >>> safe = with_terminal_ingredients(AffineSystem(A=1, B=1, s=1), problem)
    >>> safe.cost.P.round(6), safe.cost.u_ref.round(6)
    (array([[2.]]), array([-1.]))
    >>> np.sort(safe.terminal_set.h / safe.terminal_set.H[:, 0]).round(6)  # its two ends
    array([-2.,  6.])
    """
    units = _Normalised(plant, check.instance("problem", problem, Problem))
    n, m = len(units.dx), len(units.du)
    w = check.disturbance_bound(w_max, n)
    point = units.resting_point()
    K = units.riccati_gain() if gain is None else units.given_gain(gain)
    units.require_detectable()
    cost = problem.cost
    return replace(
        problem,
        cost=QuadraticCost(cost.Q, cost.R, units.terminal_weight(K), point[:n], point[-m:]),
        terminal_set=units.terminal_set(K, point, w),
    )


class _Normalised:
    """The plant and the weights in the units of `scaling`."""

    def __init__(self, source: Source, problem: Problem) -> None:
        self.plant, self.problem = exact_plant(source, 1), problem
        n, m = self.plant.n, self.plant.m
        check.within_limit("the number of states", n, MAX_STATES)
        require_accepted("with_terminal_ingredients", (), self.plant, problem)
        Q, R = (W.toarray() for W in weights(problem.cost, n, m)[:2])
        self.scale = scaling.for_problem(self.plant, problem).scale
        self.dx, self.du = np.split(self.scale, [n])
        self.origin = scaling.Scaling(reference(problem.cost, n, m), self.scale)
        self.A, self.B, self.drift = map(check.dense, self.origin.plant(self.plant).at(0))
        Q, R = Q * np.outer(self.dx, self.dx), R * np.outer(self.du, self.du)
        self.unit = max(Q.max(), R.max()) or 1.0
        self.Q, self.R = ((W + W.T) / (2 * self.unit) for W in (Q, R))

    def resting_point(self) -> Array:
        """Return x_ref with the input that holds it; of several, the cheapest from u_ref."""
        move = np.linalg.lstsq(self.B, -self.drift, rcond=1e-11)[0]
        idle = linalg.null_space(self.B, rcond=1e-11)
        move -= idle @ np.linalg.lstsq(idle.T @ self.R @ idle, idle.T @ self.R @ move)[0]
        missed = self.B @ move + self.drift
        i = int(np.argmax(np.abs(missed)))
        if abs(missed[i]) > 1e-9 * (1 + np.abs(self.drift).max()) + 1e3 * self.origin.rounding:
            title = _labels.titles(self.plant)[i]
            raise InvalidInputError(
                f"no input holds the plant at x_ref: at best {title} moves by "
                f"{missed[i] * self.dx[i]:.3g} a step. equilibrium() finds a state where it rests"
            )
        return self.origin.restore(np.append(np.zeros(len(self.dx)), move))

    def riccati_gain(self) -> Array:
        A, B = self.A, self.B
        if _hidden_mode(A.T, B.T) is not None:
            raise InvalidInputError(
                "plant is not stabilisable: no input reaches one of its modes that do not decay"
            )
        self.require_detectable()
        try:
            P = linalg.solve_discrete_are(A, B, self.Q, self.R)
            K = -np.linalg.lstsq(self.R + B.T @ P @ B, B.T @ P @ A)[0]
            if _radius(A + B @ K) < _STABLE:
                return np.asarray(K)
        except (np.linalg.LinAlgError, ValueError):
            pass
        raise InvalidInputError(
            "the Riccati equation for Q and R gave no stabilising gain. Make R positive "
            "definite, or bring the weights closer in size"
        )

    def given_gain(self, gain: ArrayLike) -> Array:
        K, shape = check.array("gain", gain), self.B.T.shape
        if K.shape != shape and not (K.ndim < 2 and 1 in shape and K.size == self.B.size):
            raise InvalidInputError(f"gain must have shape {shape}; got {K.shape}")
        K = K.reshape(shape) * self.dx / self.du[:, None]
        radius = _radius(self.A + self.B @ K)
        if radius >= _STABLE:
            raise InvalidInputError(
                f"gain does not stabilise the plant: A + B K has spectral radius {radius:.4g}, "
                "and needs less than 1. The sign is that of u = K x"
            )
        return K

    def require_detectable(self) -> None:
        mode = _hidden_mode(self.A, self.Q)
        if mode is not None:
            title = _labels.titles(self.plant)[int(np.argmax(np.abs(mode)))]
            raise InvalidInputError(
                "Q overlooks a mode that does not decay, so a small cost would not mean a small "
                f"error: (A, Q) must be detectable. Give {title} a weight"
            )

    def terminal_weight(self, K: Array) -> Array:
        """Return the P for which e'Pe is the cost of the law K, in the user's units."""
        P = linalg.solve_discrete_lyapunov((self.A + self.B @ K).T, self.Q + K.T @ self.R @ K)
        # Rounding must neither make P indefinite, nor weight a state that costs nothing.
        values, vectors = np.linalg.eigh((P + P.T) / 2)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root[P.diagonal() < 1e-15 * values.max()] = 0
        return np.asarray(self.unit * (root @ root.T) / np.outer(self.dx, self.dx))

    def terminal_set(self, K: Array, point: Array, w_max: Array) -> Polytope | None:
        n, m = self.B.shape
        rows = titled(last_rows(self.problem, n, m), _labels.titles(self.plant))
        H, room, labels = rows.H.toarray() * self.scale, rows.h - rows.H @ point, rows.labels
        stated = allowances.stated_size(self.plant, self.problem, self.scale)
        units = allowances.signal_units(self.plant, self.problem, self.scale, stated)
        least = allowances.of_rows(rows, point, units)
        for i in np.flatnonzero(room <= least)[:1]:
            how = f"violates {labels[i]} by {-room[i]:.4g}"
            raise InvalidInputError(
                f"x_ref cannot be held strictly inside the constraints: with the input "
                f"{point[n:]} that holds it, it "
                + (how if room[i] < -least[i] else f"lies on {labels[i]}")
            )
        closed, F, w = self.A + self.B @ K, H[:, :n] + H[:, n:] @ K, w_max / self.dx
        share = invariant.reach(closed, F, w) / room
        if share.max(initial=0) >= 1 - tolerances.FEASIBILITY:
            i = int(np.argmax(share))
            fits = w_max[0] if np.ptp(w_max) == 0 else w_max
            raise InvalidInputError(
                f"the terminal set is empty: under this gain, disturbances can break {labels[i]} "
                "even from x_ref. Choose another gain, or a w_max below "
                f"{np.array2string(np.asarray(fits / share[i]), precision=4)}"
            )
        G, g = invariant.maximal_set(closed, F, room, w)
        return Polytope(G / self.dx, g + G / self.dx @ point[:n]) if len(g) else None


def _radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def _hidden_mode(A: Array, C: Array) -> Array | None:
    """Return a mode of A that does not decay and that C does not see, if there is one."""
    sizes = np.abs(C).max(axis=1)
    seen = sizes > 1e-14 * sizes.max()
    # Shrink the kernel of C until A maps it into itself. Unlike the Hautus test, this does not
    # depend on the accuracy of a repeated eigenvalue.
    basis, leak = np.eye(len(A)), C[seen] / sizes[seen, None]
    while basis.size:
        _, values, Vt = np.linalg.svd(np.vstack([leak, np.zeros(basis.shape[1])]))
        basis = basis @ Vt[np.count_nonzero(values > 1e-10) :].T
        leak = A @ basis - basis @ (basis.T @ A @ basis)
        if np.abs(leak).max(initial=0) <= 1e-10:
            break
    values, vectors = np.linalg.eig(basis.T @ A @ basis)
    lasting = np.flatnonzero(np.abs(values) >= _STABLE)
    return basis @ vectors[:, lasting[0]] if lasting.size else None
