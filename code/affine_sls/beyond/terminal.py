"""Terminal ingredients: a cost and a set with which MPC stays feasible, and converges.

The construction is that of Mayne et al. (2000), centred on an equilibrium of the affine plant.
"""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .. import _checks as check
from .. import _names
from .._checks import Array
from ..data.records import Source, exact_plant
from ..errors import InvalidInputError
from ..mpc.features import present
from ..mpc.steady import SteadyStates
from ..paper import cost
from ..paper.constraints import Rows
from ..paper.cost import QuadraticCost
from ..paper.problem import InvariantSet, Problem
from ..paper.system import AffineSystem
from ..qp.dynamics import Dynamics
from ..qp.problem import Program
from ..qp.scaling import for_problem
from ..tolerances import AT_EQUILIBRIUM, FEASIBILITY, OFFSET_IN_STATE
from .polyhedra import maximiser

MAX_STATES = 50
MAX_ROWS = 1_000  # of a terminal set
MAX_TERMS = 100_000  # of the series for the effect of all disturbances
# These are for normalised signals.
STABLE_RADIUS = 1 - 1e-7  # a mode this slow counts as one that does not decay
BLIND_ROW = 1e-14  # a row of Q or B' this small beside the largest is rounding, and sees no mode
HIDDEN = 1e-10  # a subspace that shows less than this, at once or a step later, is not seen
COSTLESS = 1e-15  # a diagonal entry of P this small beside its largest eigenvalue is zero
DIED_OUT = 1e-14  # a disturbance's effect that has shrunk to this share adds nothing to a sum
LIKE_DISTANCE = 1e6  # in one linear program, no row is taken to be nearer or further by more
REDUNDANT = 1e-9  # a row is redundant if the others keep it to within this, relatively
VANISHED = 1e-9  # a row that has shrunk to this share would bind too far out to matter


def lqr_gain(plant: Source, Q: ArrayLike, R: ArrayLike) -> Array:
    """Return the gain K of the infinite-horizon regulator, with the sign of ``u = K x``.

    Parameters
    ----------
    plant : AffineSystem, or exact data from one
    Q, R : array_like
        As for `QuadraticCost`.

    Examples
    --------
    >>> from affine_sls import AffineSystem
    >>> lqr_gain(AffineSystem(A=1, B=1), Q=1, R=2).round(6)
    array([[-0.5]])
    """
    regulator = _Regulator(plant, Problem(1, QuadraticCost(Q, R)))
    return check.array("K", regulator.optimal_gain() * regulator.du[:, None] / regulator.dx)


def with_terminal_ingredients(
    plant: Source, problem: Problem, *, gain: ArrayLike | None = None, w_max: ArrayLike = 0
) -> Problem:
    """Return `problem` with a terminal cost and a terminal set that keep MPC feasible.

    Both belong to the law ``u = u_ref + K (x - x_ref)``. P prices its whole future, and the set
    holds every state from which it meets the constraints for ever. A closed loop that starts
    feasible then stays so. If R is positive definite and nothing disturbs the plant, it also
    converges to `x_ref`. The set remembers what it is made for. A controller refuses it with
    another plant, reference, Q, R or limits, with `offset_free`, or with a larger `w_max`.

    The horizon may be changed afterwards. The steady state must lie inside each constraint by more
    than that constraint's tolerance.

    Parameters
    ----------
    plant : AffineSystem, or exact data from one
    problem : Problem
        It needs a `QuadraticCost`, whose `x_ref` is a steady state of the plant; see
        `equilibrium`. P is replaced, and `u_ref` by the nearest input that holds the plant there.
        If it has a terminal set already, the new one lies within that.
    gain : (m, n) array_like, optional
        K; by default the `lqr_gain` of the cost. A gentler one often has a larger set.
    w_max : float or (n,) array_like
        For `RobustSLS`: the set is invariant under every disturbance with ``|w_i| <= w_max``.

    Raises
    ------
    InvalidInputError
        If `x_ref` is not a steady state strictly inside the constraints, K does not stabilise
        it, Q overlooks a mode that does not decay, or the set is empty.

    Examples
    --------
    >>> import numpy as np
    >>> from affine_sls import AffineSystem, Constraints
    >>> problem = Problem(3, QuadraticCost(Q=1, R=2, x_ref=4), Constraints.box(u_min=-2, u_max=2))
    >>> safe = with_terminal_ingredients(AffineSystem(A=1, B=1, s=1), problem)
    >>> safe.cost.P.round(6), safe.cost.u_ref.round(6)
    (array([[2.]]), array([-1.]))
    >>> np.sort(safe.terminal_set.h / safe.terminal_set.H[:, 0]).round(6)  # its two ends
    array([-2.,  6.])
    """
    regulator = _Regulator(plant, check.instance("problem", problem, Problem))
    model, dx = regulator.plant, regulator.dx
    w = check.disturbance_bound(_names.by_name("w_max", w_max, model.states), model.n)
    x_ref, u_ref = regulator.steady_state()
    K = regulator.optimal_gain() if gain is None else regulator.given_gain(gain)
    P = regulator.terminal_weight(K)
    problem = replace(problem, cost=QuadraticCost(problem.cost.Q, problem.cost.R, P, x_ref, u_ref))

    # Under the law, e+ = closed_loop e + w, and the constraints are F e <= slack.
    H, slack, labels = _constraints_at_rest(model, problem, np.append(x_ref, u_ref))
    closed_loop = regulator.A + regulator.B @ K
    F = (H.toarray() * regulator.scaling.scale) @ np.vstack([np.eye(model.n), K])
    share = _disturbance_margins(closed_loop, F, w / dx) / slack
    if share.max(initial=0) >= 1 - FEASIBILITY:
        largest = np.asarray((w[0] if np.ptp(w) == 0 else w) / share.max())
        raise InvalidInputError(
            "the terminal set is empty: under this gain, disturbances can break "
            f"{labels[share.argmax()]} even from x_ref. Choose another gain, or a w_max below "
            f"{np.array2string(largest, precision=4)}"
        )
    facets = _maximal_invariant_set(closed_loop, F / slack[:, None], w / dx)
    sizes = np.abs(facets).max(axis=1)
    G = facets / sizes[:, None] / dx
    return replace(problem, terminal_set=InvariantSet(G, 1 / sizes + G @ x_ref, model, problem, w))


class _Regulator:
    """The problem in normalised errors from the reference.

    They obey ``e+ = A e + B v + drift`` with ``v = K e``, and a step costs ``e'Qe + v'Rv``.
    """

    def __init__(self, source: Source, problem: Problem) -> None:
        self.plant = plant = exact_plant(source, 1)
        n, m = plant.n, plant.m
        check.within_limit("the number of states", n, MAX_STATES)
        present("with_terminal_ingredients", (), plant, problem)
        self._cost = problem.cost
        self.scaling = replace(for_problem(plant, problem), centre=cost.reference(self._cost, n, m))
        self.dx, self.du = np.split(self.scaling.scale, [n])
        self.A, self.B, self._drift = map(check.dense, self.scaling.plant(plant).at(0))
        weights = cost.weights(problem.cost, n, m)
        Q = weights.Q.toarray() * np.outer(self.dx, self.dx)
        R = weights.R.toarray() * np.outer(self.du, self.du)
        self._unit = max(Q.max(), R.max()) or 1.0  # what a cost of 1 is in the user's units
        self.Q, self.R = ((W + W.T) / (2 * self._unit) for W in (Q, R))

    def steady_state(self) -> tuple[Array, Array]:
        """Return x_ref and the cheapest input that holds it, in the user's units.

        The bounds have no say: an input that they held back would not be strictly inside them.
        """
        x, u_ref = np.split(self.scaling.centre, [self.plant.n])
        u = SteadyStates(self.plant, Problem(1, self._cost)).holding_input(self.plant, x)
        movement = self.B @ ((u - u_ref) / self.du) + self._drift
        allowed = AT_EQUILIBRIUM * (1 + np.abs(self._drift).max())
        i = int(np.abs(movement).argmax())
        if abs(movement[i]) > allowed + OFFSET_IN_STATE * self.scaling.rounding:
            raise InvalidInputError(
                f"no input holds the plant at x_ref: at best {_names.titles(self.plant)[i]} moves "
                f"by {movement[i] * self.dx[i]:.3g} a step. equilibrium() finds a state where "
                "it rests"
            )
        return x, u

    def optimal_gain(self) -> Array:
        """Return ``K = -(R + B'PB)^-1 B'PA``, where P solves the algebraic Riccati equation."""
        A, B = self.A, self.B
        if _undetectable_mode(A.T, B.T) is not None:
            raise InvalidInputError(
                "plant is not stabilisable: no input reaches one of its modes that do not decay"
            )
        self._require_detectable()
        with suppress(np.linalg.LinAlgError, ValueError):
            P = linalg.solve_discrete_are(A, B, self.Q, self.R)
            K = -np.linalg.lstsq(self.R + B.T @ P @ B, B.T @ P @ A)[0]
            if self._spectral_radius(K) < STABLE_RADIUS:
                return np.asarray(K)
        raise InvalidInputError(
            "the Riccati equation for Q and R gave no stabilising gain. Make R positive "
            "definite, or bring the weights closer in size"
        )

    def given_gain(self, gain: ArrayLike) -> Array:
        """Check the user's gain, and normalise it."""
        K, shape = check.array("gain", gain), self.B.T.shape
        fits_as_vector = K.ndim < 2 and 1 in shape and K.size == self.B.size
        if K.shape != shape and not fits_as_vector:
            raise InvalidInputError(f"gain must have shape {shape}; got {K.shape}")
        K = K.reshape(shape) * self.dx / self.du[:, None]
        if (radius := self._spectral_radius(K)) >= STABLE_RADIUS:
            raise InvalidInputError(
                f"gain does not stabilise the plant: A + B K has spectral radius {radius:.4g}, "
                "and needs less than 1. The sign is that of u = K x"
            )
        self._require_detectable()
        return K

    def terminal_weight(self, K: Array) -> Array:
        """Solve the Lyapunov equation ``P = (A+BK)'P(A+BK) + Q + K'RK``, in the user's units."""
        P = linalg.solve_discrete_lyapunov((self.A + self.B @ K).T, self.Q + K.T @ self.R @ K)
        # Rounding must neither make P indefinite, nor weight a state that costs nothing.
        values, vectors = np.linalg.eigh((P + P.T) / 2)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root[P.diagonal() < COSTLESS * values.max()] = 0
        return np.asarray(self._unit * (root @ root.T) / np.outer(self.dx, self.dx))

    def _spectral_radius(self, K: Array) -> float:
        return float(np.abs(np.linalg.eigvals(self.A + self.B @ K)).max())

    def _require_detectable(self) -> None:
        if (mode := _undetectable_mode(self.A, self.Q)) is not None:
            title = _names.titles(self.plant)[int(np.abs(mode).argmax())]
            raise InvalidInputError(
                "Q overlooks a mode that does not decay, so a small cost would not mean a small "
                f"error: (A, Q) must be detectable. Give {title} a weight"
            )


def _undetectable_mode(A: Array, C: Array) -> Array | None:
    """Return a mode of A that does not decay and that C does not see, if there is one.

    The kernel of C is shrunk until A maps it into itself, which leaves the unobservable subspace.
    Unlike the Hautus test, this does not depend on the accuracy of a repeated eigenvalue.
    """
    sizes = np.abs(C).max(axis=1)
    seeing = sizes > BLIND_ROW * sizes.max()
    basis: Array = np.eye(len(A))
    leak = C[seeing] / sizes[seeing, None]  # what shows of each vector of the basis
    while np.abs(leak).max(initial=0) > HIDDEN:
        _, values, Vt = np.linalg.svd(leak)
        basis = basis @ Vt[np.count_nonzero(values > HIDDEN) :].T
        leak = A @ basis - basis @ (basis.T @ A @ basis)
    values, vectors = np.linalg.eig(basis.T @ A @ basis)
    lasting = np.flatnonzero(np.abs(values) >= STABLE_RADIUS)
    return basis @ vectors[:, lasting[0]] if lasting.size else None


def _constraints_at_rest(plant: AffineSystem, problem: Problem, point: Array) -> Rows:
    """Return the rows of the last step, on the distance from the steady state `point`.

    Refuse a point that is outside a limit, or within that limit's tolerance of it.
    """
    program = Program(Dynamics(plant, 1), replace(problem, horizon=1))
    given, last = program.constraints, np.flatnonzero(program.constraints.step == 1)
    allowance = (program.allowance(program.limits)[given.side, given.row] / given.gain)[last]
    H, labels = given.G[last][:, len(point) :], list(given.labels[last])
    slack = given.h[last] - H @ point
    if (slack <= allowance).any():
        i = int(np.argmax(slack <= allowance))
        violated = slack[i] < -allowance[i]
        fault = f"violates {labels[i]} by {-slack[i]:.4g}" if violated else f"lies on {labels[i]}"
        raise InvalidInputError(
            "x_ref cannot be held strictly inside the constraints: with the input "
            f"{point[plant.n :]} that holds it, it {fault}"
        )
    return Rows(H, slack, labels)


def _disturbance_margins(A: Array, F: Array, w: Array) -> Array:
    """Return the sum of ``|F A^k| w`` over k: how far disturbances can push ``F e`` from e = 0.

    It is the support function of the minimal robust invariant set of ``e+ = A e + w``.
    """
    total = np.zeros(len(F))
    negligible = DIED_OUT * np.abs(F).max(axis=1, keepdims=True)
    for _ in range(MAX_TERMS if w.any() else 0):
        total += np.abs(F) @ w
        F = F @ A
        if (np.abs(F) <= negligible).all():
            break
    return total


def _maximal_invariant_set(A: Array, rows: Array, w: Array) -> Array:
    """Return the facets ``G e <= 1`` of the largest set in ``rows e <= 1`` that e never leaves.

    Each row is carried a step further under ``e+ = A e + w``, until it is redundant (Gilbert and
    Tan, 1991; Kolmanovsky and Gilbert, 1998).
    """
    # Each row waits with the size under which it, or a row that it leads to, has vanished.
    waiting = deque((row, VANISHED * np.abs(row).max()) for row in rows)
    kept = np.zeros((0, len(A)))
    while waiting:
        row, floor = waiting.popleft()
        if np.abs(row).max() <= floor or _is_redundant(row, kept):
            continue
        slack = 1 - np.abs(row) @ w  # what the worst disturbance leaves of the bound
        if len(kept) == MAX_ROWS or slack <= 0:
            raise InvalidInputError(
                f"the terminal set was not complete after {len(kept):,} inequalities; the limit "
                f"is {MAX_ROWS:,}. Choose a gain that settles faster, or bound every state"
            )
        kept = np.vstack([kept, row])
        waiting.append((row @ A / slack, floor))
    for i in reversed(range(len(kept))):
        others = np.delete(kept, i, axis=0)
        if _is_redundant(kept[i], others):
            kept = others
    return kept


def _is_redundant(row: Array, rows: Array) -> bool:
    """Whether ``rows e <= 1`` implies ``row e <= 1``."""
    # The row itself, relaxed to a bound of 2, keeps the program bounded.
    relaxed = np.vstack([rows, row / 2])
    sizes = np.abs(relaxed).max(axis=1)
    G, h = relaxed / sizes[:, None], sizes[-1] / sizes  # the relaxed row is at a distance of 1
    # The solver cannot span all distances. Moving a row outward can only leave `row` standing.
    near = h <= LIKE_DISTANCE
    furthest = maximiser(G[-1], G[near], np.maximum(h[near], 1 / LIKE_DISTANCE))
    return bool(2 * G[-1] @ furthest <= 1 + REDUNDANT)
