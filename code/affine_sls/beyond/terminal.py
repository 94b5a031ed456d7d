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
from scipy.optimize import nnls

from .. import _checks as check
from .. import _names
from .._checks import Array
from ..data.records import Source, exact_plant
from ..errors import InvalidInputError
from ..mpc.features import present
from ..mpc.steady import SteadyStates
from ..paper import cost
from ..paper.cost import QuadraticCost
from ..paper.problem import InvariantSet, Problem, last_rows
from ..paper.system import AffineSystem
from ..qp.problem import scaled_weights, titled
from ..qp.scaling import Scaling, for_problem
from ..tolerances import AT_EQUILIBRIUM, FEASIBILITY, NEGLIGIBLE, OFFSET_IN_STATE
from .polyhedra import polyhedron

MAX_STATES = 50
MAX_ROWS = 1_000  # of a terminal set
# These are for normalised signals.
STABLE_RADIUS = 1 - 1e-7  # a mode this slow counts as one that does not decay
FAINT = 1e-4  # in the test of detectability, a row of Q above this counts in full
COSTLESS = 1e-15  # a diagonal entry of P this small beside its largest eigenvalue is zero
REDUNDANT = 1e-11  # a row is redundant if the others combine to it within this, relatively
VANISHED = 1e-9  # a row that has shrunk to this share would bind too far out to matter
NO_GAIN = (
    "the Riccati equation gave no stabilising gain. Either the plant is not stabilisable, or R is "
    "singular, or the weights are too far apart in size"
)
UNDETECTABLE = (
    "Q overlooks a mode that does not decay, so a small cost would not mean a small error: (A, Q) "
    "must be detectable. Give more states a weight"
)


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
    model, problem = _checked_plant(plant), Problem(1, QuadraticCost(Q, R))
    _names.require_labels(problem.cost, model)
    scaling = for_problem(model, problem)
    dx, du = np.split(scaling.scale, [model.n])
    K = _riccati_gain(*_normalised(model, problem, scaling), NO_GAIN)
    return check.array("K", K * du[:, None] / dx)


def with_terminal_ingredients(
    plant: Source, problem: Problem, *, gain: ArrayLike | None = None, w_max: ArrayLike = 0
) -> Problem:
    """Return `problem` with a terminal cost and a terminal set that keep MPC feasible.

    Both belong to the law ``u = u_ref + K (x - x_ref)``. P prices its whole future, and the set
    holds every state from which it meets the constraints for ever. A closed loop that starts
    feasible then stays so. If R is positive definite and nothing disturbs the plant, it also
    converges to `x_ref`. The set remembers what it is made for. A controller refuses it with
    another plant, reference, Q, R or limits, with `offset_free`, or with a larger `w_max`.

    The horizon may be changed afterwards.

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
    model = _checked_plant(plant)
    present("with_terminal_ingredients", (), model, check.instance("problem", problem, Problem))
    n, m, given = model.n, model.m, problem.cost
    w = _names.magnitudes("w_max", w_max, model.states)
    # The bounds have no say in u_ref: an input that they held back would not be strictly inside.
    x_ref = cost.reference(given, n, m)[:n]
    u_ref = SteadyStates(model, Problem(1, given)).holding_input(model, x_ref)
    scaling = Scaling(np.append(x_ref, u_ref), for_problem(model, problem).scale)
    H, labels = _constraints_at_rest(model, problem, scaling)

    A, B, Q, R = _normalised(model, problem, scaling)
    dx, du = np.split(scaling.scale, [n])
    K = lqr_gain(model, given.Q, given.R) if gain is None else check.array("gain", gain)
    if K.squeeze().shape != B.T.squeeze().shape:
        raise InvalidInputError(f"gain must have shape {m, n}; got {K.shape}")
    K = K.reshape(m, n) * dx / du[:, None]
    closed_loop = A + B @ K
    if not _is_stable(closed_loop):
        raise InvalidInputError("gain does not stabilise the plant. The sign is that of u = K x")
    P = _terminal_weight(closed_loop, Q + K.T @ R @ K) / np.outer(dx, dx)
    problem = replace(problem, cost=QuadraticCost(given.Q, given.R, P, x_ref, u_ref))

    # Under the law, the error obeys e+ = closed_loop e + w, and the constraints are F e <= 1.
    F = H @ np.vstack([np.eye(n), K])
    facets = _maximal_invariant_set(closed_loop, F, labels, w / dx)
    sizes = abs(facets).max(axis=1)
    G = facets / sizes[:, None] / dx
    return replace(problem, terminal_set=InvariantSet(G, 1 / sizes + G @ x_ref, model, problem, w))


def _checked_plant(source: Source) -> AffineSystem:
    plant = exact_plant(source, 1)
    check.within_limit("the number of states", plant.n, MAX_STATES)
    return plant


def _normalised(
    plant: AffineSystem, problem: Problem, scaling: Scaling
) -> tuple[Array, Array, Array, Array]:
    """Return A, B, Q and R for the normalised signals, if (A, Q) is detectable.

    By duality, it is if some gain stabilises the pair (A', Q).
    """
    weights = scaled_weights(cost.weights(problem.cost, plant.n, plant.m), scaling.scale)
    A, B, Q, R = map(check.dense, [*scaling.plant(plant).at(0)[:2], *weights[:2]])
    identity = np.eye(plant.n)
    _riccati_gain(A.T, Q / (abs(Q).max(axis=0) + FAINT), identity, identity, UNDETECTABLE)
    return A, B, Q, R


def _riccati_gain(A: Array, B: Array, Q: Array, R: Array, failure: str) -> Array:
    """Return ``K = -(R + B'PB)^-1 B'PA``, if the Riccati equation has a stabilising solution P."""
    unit = max(Q.max(), R.max()) or 1  # the solver is more accurate with weights up to 1
    with suppress(ValueError):  # which includes LinAlgError
        P = unit * linalg.solve_discrete_are(A, B, Q / unit, R / unit)
        K: Array = -np.linalg.lstsq(R + B.T @ P @ B, B.T @ P @ A)[0]
        if _is_stable(A + B @ K):
            return K
    raise InvalidInputError(failure)


def _is_stable(A: Array) -> bool:
    return bool(abs(np.linalg.eigvals(A)).max() < STABLE_RADIUS)


def _terminal_weight(A: Array, Q: Array) -> Array:
    """Solve the Lyapunov equation ``P = A'PA + Q``."""
    P = linalg.solve_discrete_lyapunov(A.T, Q)
    # Rounding must neither make P indefinite, nor weight a state that costs nothing.
    values, vectors = np.linalg.eigh(P)
    root = vectors * np.sqrt(values.clip(0))
    root[P.diagonal() < COSTLESS * values.max()] = 0
    return np.asarray(root @ root.T)


def _constraints_at_rest(
    plant: AffineSystem, problem: Problem, scaling: Scaling
) -> tuple[Array, list[str]]:
    """Return the rows ``H [x; u] <= 1`` of the last step, for normalised signals, and their labels.

    The centre of the `scaling` must be a steady state, inside them by far more than its error.
    """
    titles, movement = _names.titles(plant), abs(scaling.plant(plant).s)
    if movement.max() > AT_EQUILIBRIUM + OFFSET_IN_STATE * scaling.rounding:
        raise InvalidInputError(
            f"no input holds the plant at x_ref: {titles[movement.argmax()]} moves. "
            "equilibrium() finds a state where it rests"
        )
    H, h, labels = last_rows(problem, plant.n, plant.m)
    rows, labels = polyhedron(H, h, scaling), titled(H, labels, plant).tolist()
    least = NEGLIGIBLE + OFFSET_IN_STATE * (scaling.rounding + movement.max())
    for i in np.flatnonzero(rows[:, -1] <= least):
        raise InvalidInputError(
            "x_ref cannot be held strictly inside the constraints: with the input "
            f"{scaling.centre[plant.n :]} that holds it, it lies on or beyond {labels[i]}"
        )
    return -rows[:, :-1] / rows[:, -1:], labels


def _maximal_invariant_set(A: Array, rows: Array, labels: list[str], w: Array) -> Array:
    """Return the facets ``G e <= 1`` of the largest set in ``rows e <= 1`` that e never leaves.

    Each row is carried a step further under ``e+ = A e + w``, until it is redundant (Gilbert and
    Tan, 1991; Kolmanovsky and Gilbert, 1998).
    """
    # Each row waits with the size under which it, or a row that it leads to, has vanished.
    waiting = deque(zip(rows, labels, VANISHED * abs(rows).max(axis=1), strict=True))
    kept = rows[:0]
    while waiting:
        row, label, floor = waiting.popleft()
        if abs(row).max() <= floor or _is_redundant(row, kept):
            continue
        slack = 1 - abs(row) @ w  # what the worst disturbance leaves of the bound
        if slack <= FEASIBILITY:
            raise InvalidInputError(
                f"the terminal set is empty: under this gain, disturbances can break {label} even "
                "from x_ref. Choose another gain, or a smaller w_max"
            )
        kept = np.vstack([kept, row])
        advice = "Choose a gain that settles faster, or bound every state"
        check.within_limit("the number of rows in the terminal set", len(kept), MAX_ROWS, advice)
        waiting.append((row @ A / slack, label, floor))
    for i in reversed(range(len(kept))):
        others = np.delete(kept, i, axis=0)
        if _is_redundant(kept[i], others):
            kept = others
    return kept


def _is_redundant(row: Array, rows: Array) -> bool:
    """Whether ``rows e <= 1`` implies ``row e <= 1``.

    By Farkas's lemma, it does if the row lies in the convex hull of the others and zero.
    """
    size = abs(row).max()
    points = np.insert(np.vstack([0 * row, rows]) / size, 0, 1, axis=1).T
    return bool(nnls(points / abs(points).max(axis=0), np.append(1, row / size))[1] <= REDUNDANT)
