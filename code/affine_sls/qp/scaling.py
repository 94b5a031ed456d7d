"""Units and offsets, normalised in one place.

Every rank test and every solver works on ``(signal - centre) / scale``. The change of variables
is exact, so it alters no answer; it only keeps a state in microradians, or a level measured from
the seabed, from drowning the others in rounding.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import lsqr, spsolve

from .. import _schedules
from .._checks import Array, Matrix
from ..paper import cost
from ..paper.constraints import Rows
from ..paper.problem import Problem, last_rows
from ..paper.response import SystemResponse
from ..paper.system import AffineSystem
from ..tolerances import EPS, NEGLIGIBLE, TINY

DIVERGING = 0.02  # a record diverges if half of it has states this small, beside its inputs
NEAR = 30.0  # a bound further off than this many times its signal's scale may be a placeholder
OFFSET_NOISE = 1e3 * EPS  # a distance this small beside an offset is the offset's rounding
KNOWN_WEIGHT = 4.0  # what is known of a signal itself counts as much as four of its couplings
FIRST_WEIGHT = 1e-3  # of a coupling, beside the weights, in the first round of balancing
DAMPING = 1e-9  # keeps the scale of a signal at 1 if nothing is known of it
REST_DAMPING = 1e-6  # keeps an integrator from sending its equilibrium to infinity
INPUT_FREEDOM = 1e-3  # an experiment is centred by moving its states, and hardly its inputs


@dataclass(frozen=True, eq=False)
class Scaling:
    """A centre and a scale for each entry of [x; u]."""

    centre: Array
    scale: Array

    def normalise(self, signals: Array) -> Array:
        """Normalise [x; u] along the last axis, or x alone."""
        size = signals.shape[-1]
        return (signals - self.centre[:size]) / self.scale[:size]

    def restore(self, signals: Array) -> Array:
        """Undo `normalise`."""
        size = signals.shape[-1]
        return signals * self.scale[:size] + self.centre[:size]

    def plant(self, plant: AffineSystem) -> AffineSystem:
        """Return the plant that the normalised signals obey, at d = 0."""
        n = plant.n
        x, u, dx, du = self.centre[:n], self.centre[n:], self.scale[:n], self.scale[n:]
        by_row = dx[:, None]
        A = plant.A * dx / by_row
        B = plant.B * du / by_row
        drift = plant.A @ x - x + plant.B @ u + plant.s  # of a plant that stands at the centre
        return AffineSystem(A, B, drift / dx)

    def maps(self, X: Any, U: Any, horizon: int) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """Return (Phi_x, phi_x) and (Phi_u, phi_u) in the user's units.

        X = [Phi_x, phi_x] and U = [Phi_u, phi_u] are normalised: arrays, or cvxpy expressions.
        """
        n, columns = X.shape[0] // (horizon + 1), X.shape[1] - 1
        per_unit_of_w = sparse.diags_array(1 / np.resize(self.scale[:n], columns))
        restored = []
        for maps, signals in [(X, slice(None, n)), (U, slice(n, None))]:
            scale = sparse.diags_array(np.tile(self.scale[signals], horizon + 1))
            centre = np.tile(self.centre[signals], horizon + 1)
            Phi = scale @ maps[:, :columns] @ per_unit_of_w
            # The normalised maps act on x0 less its centre.
            phi = centre + scale @ maps[:, columns] - Phi[:, :n] @ self.centre[:n]
            restored.append((Phi, phi))
        return restored[0], restored[1]

    def response(self, X: Array, U: Array, horizon: int) -> SystemResponse:
        """Return the normalised maps X and U as a response in the user's units."""
        of_states, of_inputs = self.maps(X, U, horizon)
        return SystemResponse(*of_states, *of_inputs, horizon)

    @property
    def rounding(self) -> float:
        """The rounding error that the offsets alone put on a normalised signal."""
        return EPS * float(np.max(np.abs(self.centre) / self.scale))


def sensitivity(W: Matrix, p: float | None) -> Array:
    """Return what a unit of error in each entry costs under the weight W, if it is the only one."""
    return np.asarray(abs(W).sum(axis=0) if p else abs(W.diagonal()))


def largest_weights(weights: cost.Weights, scale: Array | float = 1.0) -> Array:
    """Return what an error of its `scale` costs in each signal: a row for each of Q, P, R and S."""
    Q, R, P, S = (sensitivity(W, weights.p) for W in weights[:4])
    return np.asarray(block_diag([Q, P], [R, S]) * scale ** (1 if weights.p else 2))


def signal_weights(problem: Problem, n: int, m: int) -> Array:
    """Return, for each entry of [x; u], 1 over the error in it that costs about 1."""
    weights = cost.weights(problem.cost, n, m)
    costs: Array = largest_weights(weights)[:3].sum(axis=0)
    return costs if weights.p else np.sqrt(costs)


def largest_prices(problem: Problem, n: int, m: int) -> Array:
    """Return the most that a unit of each entry of [x; u] ever costs or earns."""
    largest = []
    for name, size in [("x_price", n), ("u_price", m)]:
        price = getattr(problem.cost, name)
        by_step = _schedules.moves(price, size) or size == price.ndim == 1
        rows = np.empty((max(len(price), 1) if by_step else 1, size))
        _schedules.fill_prices(rows, name, price, 0)
        largest.append(np.abs(rows).max(axis=0))
    return np.concatenate(largest)


def for_problem(plant: AffineSystem, problem: Problem) -> Scaling:
    """Centre on the reference, and make the dynamics and the weights of like size.

    No constraint affects the scale. A bound may be a placeholder such as 9999999, and then
    tells nothing of how large its signal is.
    """
    n, m = plant.n, plant.m
    weight = signal_weights(problem, n, m)
    scale = by_cost(plant, np.maximum(weight, largest_prices(problem, n, m)))

    lower, upper = bounds(last_rows(problem, n, m))
    centre = np.clip(cost.reference(problem.cost, n, m), lower, upper)
    # The reference of a signal without weight means nothing: that one rests with the plant.
    unweighted = weight == 0
    if unweighted.any():
        at_rest = _rest(plant, Scaling(centre, scale), unweighted.astype(float))
        centre = np.clip(at_rest, lower, upper)
    return Scaling(centre, scale)


def for_feasible_set(plant: AffineSystem, problem: Problem, domain: Rows | None = None) -> Scaling:
    """Like `for_problem`, but fitted to those constraints that lie near.

    It serves methods that work on the shape of the feasible set, or of a `domain` within it.
    """
    n, m = plant.n, plant.m
    natural = for_problem(plant, problem)
    rows = last_rows(problem, n, m)
    rows = rows if domain is None else Rows.join([rows, domain], n + m)
    if len(rows.h) == 0:
        return natural

    # A limit comes into play at its distance from the centre, or at once if the plant drifts.
    distance = np.abs(rows.h - rows.H @ natural.centre) / (abs(rows.H) @ natural.scale)
    reach = np.maximum(distance, np.abs(natural.plant(plant).s).max())
    offset_noise = OFFSET_NOISE * np.abs(natural.centre / natural.scale).max()
    reach[reach < NEGLIGIBLE + offset_noise] = 1
    # Of these distances, the one that is most like the cost's own unit becomes the unit.
    scale = natural.scale * power_of_two(reach[np.abs(np.log(reach)).argmin()])

    box = np.array(bounds(rows))
    reference = np.clip(cost.reference(problem.cost, n, m), *box)
    boxed = box[1] - box[0] < 2 * NEAR * scale
    centre = np.where(boxed, reference, natural.centre)
    room = np.abs(box - centre)
    on_the_bound = room < 1e-9 * scale + OFFSET_NOISE * np.abs(centre)
    room[on_the_bound | (room > NEAR * scale)] = 0
    sizes = room.max(axis=0)
    # A state that has a weight, but no bound near, keeps the scale that the cost gives it.
    weighted_state = (np.arange(n + m) < n) & (signal_weights(problem, n, m) > 0)
    sizes = np.where((sizes == 0) & weighted_state, scale, sizes)
    return Scaling(centre, by_sizes(plant, sizes) if sizes.any() else scale)


def for_plant(plant: AffineSystem, input_size: Array) -> Scaling:
    """Centre on an equilibrium with a small input; scale by the effect of inputs of that size."""
    n, m = plant.n, plant.m
    scale = by_sizes(plant, np.append(np.zeros(n), input_size))
    freedom = np.concatenate([np.ones(n), np.full(m, INPUT_FREEDOM)])
    return Scaling(_rest(plant, Scaling(np.zeros(n + m), scale), freedom), scale)


def for_data(samples: Array, n: int) -> Scaling:
    """Centre on the calmest of the rows [x, u], and scale by how far the signals stray from it.

    A mean and a variance would be set by the last few samples of a record that diverges, and
    would wipe out the early ones, which alone show the input and the offset.
    """
    moves = np.abs(np.diff(samples[:, :n], axis=0, append=samples[:1, :n]))
    relative_moves = moves / np.maximum(moves.max(axis=0), TINY)
    centre = samples[np.argmin(relative_moves.max(axis=1))]
    away = np.abs(samples - centre)
    away[away < OFFSET_NOISE * np.abs(centre)] = 0

    scale = _median_distance(away)
    moving = scale > 0
    scale[~moving] = np.where(centre != 0, np.abs(centre), 1.0)[~moving]
    # While the states of the calmer half are far smaller and its inputs are not, keep that half.
    while moving.all() and len(away) >= 4 * (len(centre) + 1):
        by_distance = np.argsort((away / scale)[:, :n].max(axis=1))
        away = away[by_distance[: len(away) // 2]]
        shrink = _median_distance(away) / scale
        if not shrink.all() or shrink[:n].min() > DIVERGING * shrink[n:].min():
            break
        scale = scale * shrink
    return Scaling(centre.copy(), power_of_two(scale))


def _median_distance(away: Array) -> Array:
    """Return the median of each column's entries that are not zero, or 0 of none."""
    return np.array([np.median(column[column > 0]) if column.any() else 0.0 for column in away.T])


def _rest(plant: AffineSystem, scaling: Scaling, freedom: Array) -> Array:
    """Move the centre towards an equilibrium, each entry as freely as `freedom` says."""
    A, B, drift = scaling.plant(plant).at(0)
    effect = sparse.hstack([sparse.csr_array(A) - sparse.eye_array(plant.n), sparse.csr_array(B)])
    move = lsqr(effect * freedom, -drift, REST_DAMPING, atol=1e-14, btol=1e-14)[0]
    return scaling.restore(move * freedom)


def is_bound(H: Matrix) -> NDArray[np.bool_]:
    """Return which rows of a sparse matrix have one entry, and so bound a single variable."""
    return np.asarray(np.diff(H.indptr) == 1)


def bounds(rows: Rows) -> tuple[Array, Array]:
    """Return the lower and upper bounds that the rows put on [x; u]."""
    single = is_bound(rows.H)
    entries = rows.H[single].tocoo()
    outward, side = np.full((2, rows.H.shape[1]), np.inf), (entries.data > 0).astype(np.intp)
    np.minimum.at(outward, (side, entries.col), rows.h[single] / np.abs(entries.data))
    return -outward[0], outward[1]


def by_sizes(plant: AffineSystem, sizes: Array) -> Array:
    """Balance the dynamics, with the signals near their `sizes`. A size of 0 is unknown."""
    known = np.flatnonzero(sizes)
    fit_weights = np.full(len(known), KNOWN_WEIGHT)
    return _balance(plant, known, 1 / sizes[known], fit_weights, first_weight=1.0)


def by_cost(plant: AffineSystem, weight: Array) -> Array:
    """Balance the dynamics, such that a unit of error in a signal with a `weight` costs about 1."""
    n, weighted = plant.n, np.flatnonzero(weight)
    # Inputs are often made cheap on purpose, so their weights count only as a coupling does.
    fit_weights = np.where(weighted < n, KNOWN_WEIGHT, 1)
    # Start from the weights. Weak couplings, if they came first, could outweigh them.
    scale = _balance(plant, weighted, weight[weighted], fit_weights, first_weight=FIRST_WEIGHT)

    # Between two weak couplings any scale balances, and the fit runs to one end or the other.
    middle = _between_couplings(plant, scale[:n])
    weakly_coupled = np.flatnonzero((weight[:n] == 0) & (middle > 2 * scale[:n]))
    if weakly_coupled.size:
        signals = np.append(weighted, weakly_coupled)
        coefficients = np.append(weight[weighted], 1 / middle[weakly_coupled])
        fit_weights = np.append(fit_weights, np.full(len(weakly_coupled), KNOWN_WEIGHT))
        scale = _balance(plant, signals, coefficients, fit_weights, first_weight=FIRST_WEIGHT)

    # Nothing drives an input, so it can always shrink until it moves no state by more than 1.
    effect = (sparse.csr_array(_magnitudes(plant.B)) / scale[:n, None]).max(axis=0).toarray()
    scale[n:] /= power_of_two(np.maximum(1, effect.ravel() * scale[n:]))
    return scale


def power_of_two(sizes: Array) -> Array:
    """Return the nearest powers of two, which scale without rounding."""
    return np.exp2(np.round(np.log2(sizes)))


def _balance(
    plant: AffineSystem,
    signals: Matrix,
    coefficients: Array,
    fit_weights: Array,
    first_weight: float,
) -> Array:
    """Return scales that bring the entries of A and B, and the signals' `coefficients`, near 1.

    This is the scaling of Curtis and Reid (1972): weighted least squares on the logarithms. The
    coefficients have the `fit_weights`, and an entry of A or B has the weight 1, or `first_weight`
    in the first round. The fit is iteratively reweighted, so that negligible entries drop out.
    """
    dynamics = sparse.hstack([sparse.csr_array(_magnitudes(M)) for M in (plant.A, plant.B)]).tocoo()
    coupled = (dynamics.row != dynamics.col) & (dynamics.data != 0)
    logs = np.log2(np.append(dynamics.data[coupled], coefficients))
    # Scaling adds D @ log(scale) to these logarithms.
    pick = sparse.eye_array(plant.n + plant.m, format="csr")
    couplings = pick[dynamics.col[coupled]] - pick[dynamics.row[coupled]]
    D = sparse.vstack([couplings, pick[signals]], "csr")

    def fitted(weights: Array) -> Array:
        weighted = D.T * weights
        return np.asarray(spsolve((weighted @ D + DAMPING * pick).tocsc(), -(weighted @ logs)))

    once = np.ones(coupled.sum())
    level = fitted(np.append(first_weight * once, fit_weights))
    for _ in range(30):
        shortfall = np.minimum(logs + D @ level, 0)
        previous, level = level, fitted(np.append(once, fit_weights) / (1 + shortfall**2 / 4))
        if np.abs(level - previous).max() < 0.05:
            break
    return np.exp2(np.round(level))


def _between_couplings(plant: AffineSystem, scale: Array) -> Array:
    """Return the scale at which each state's strongest couplings in and out are equal, or 0."""
    A = sparse.csr_array(_magnitudes(plant.A))
    couplings = (A - sparse.diags_array(A.diagonal())) * scale / scale[:, None]
    inward = couplings.max(axis=1).toarray().ravel()
    outward = couplings.max(axis=0).toarray().ravel()
    ratio = np.divide(inward, outward, out=np.zeros(len(scale)), where=outward > 0)
    return np.asarray(scale * np.sqrt(ratio))


def _magnitudes(M: Matrix) -> Matrix:
    """Return the largest magnitude that each entry of A or B ever has."""
    return abs(M).max(axis=0) if M.ndim == 3 else abs(M)
