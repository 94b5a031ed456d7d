"""One model, and one bound on its error, for all the plants that are consistent with a record.

This is set-membership identification (Milanese and Vicino, 1991). A row theta of [A B s] is
consistent if ``|next state - theta . z| <= bound`` at each sample z = [x, u, 1]. Those rows form a
polytope, the feasible parameter set, and linear programs give its extent.

Each linear program starts from a few samples and adds those that its answer violates, so its time
hardly grows with the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from .. import _checks as check
from .. import _names
from .._checks import Array
from ..data.records import Records
from ..errors import DataError, InvalidInputError
from ..paper.constraints import Constraints, Rows
from ..paper.system import AffineSystem, Trajectory, require_no_disturbances
from ..qp.problem import OUTWARD
from ..tolerances import TINY
from .polyhedra import EmptyPolyhedronError, maximiser, polyhedron

FIRST_SAMPLES = 12  # for each coefficient: those that least squares fits worst
ADDED_SAMPLES = 3  # for each coefficient, in one round
# These three are in units of the bound on the disturbance.
BOUND_SLACK = 1e-7  # is added to it, since disturbances on the bound leave a single plant
CONSISTENT = 1e-9  # a sample that is missed by less does not join the linear program
RANGE_MARGIN = 1e-7  # widens what a linear program found, by far more than its own error
MOST_SIGNALS_BY_VERTICES = 6  # a box has 2^(n + m) vertices, and each takes 2n linear programs
MAX_SIGNALS = 30
MAX_ENTRIES = 20_000_000  # samples times signals
UNBOUNDED = 1e8  # a normalised signal that can go half this far has no bound
USELESS = 100  # a model's error of this many times the room in the box says nothing at all
ROUNDED_UP = 1.0005  # so that a bound will do as it is printed, with four digits


def bounded_model(
    data: Trajectory | Sequence[Trajectory],
    w_max: ArrayLike,
    within: Constraints | Sequence[Constraints],
) -> tuple[AffineSystem, Array]:
    """Return a model, and a bound that covers both the disturbances and the model's error.

    Take any affine plant that can have produced the data under disturbances up to `w_max`. Inside
    the constraints `within`, each of its steps is a step of the model under a disturbance up to the
    returned bound. So `RobustSLS` and `with_terminal_ingredients`, given the two, keep those
    constraints for the true plant. Their problem must have the same constraints or tighter ones,
    and an `x_ref` that is a steady state of the model; `equilibrium` finds one.

    That holds only if the plant is affine and time-invariant, the states were measured exactly,
    and `w_max` is a true bound. Data can refute these, but never confirm them.

    Parameters
    ----------
    data : Trajectory or list of Trajectory
        They may have been taken under feedback, and outside `within`.
    w_max : float or (n,) array_like
        At every step, in the data and afterwards, ``|w_i| <= w_max[i]``. An entry may be 0.
    within : Constraints or list of Constraints
        They must bound every state and input on both sides. The least box around them is used.
        Bounds on the input's changes are ignored.

    Returns
    -------
    model : AffineSystem
        Other models may achieve the same bound.
    w : (n,) ndarray
        Up to ``n + m = 6`` it is the least that any model achieves on that box. Beyond that, each
        coefficient is bounded apart, which needs no vertices and is looser. Rounding is counted
        against the model, so a `w_max` of 0 comes back as about 1e-9 of its state's spread.

    Raises
    ------
    DataError
        If `w_max` is too small for the data, or if they leave the plant undetermined. In the first
        case, its `least_bound` is the least `w_max` that fits.

    Examples
    --------
    Twice the same sample, with next states 0.2 apart, pins the plant down there: w was ±0.1.

    >>> x, u = [0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 1, 1]
    >>> following = [0.1, -0.1, 0.6, 0.4, 2.1, 1.9]
    >>> data = [Trajectory([a, b], [v]) for a, v, b in zip(x, u, following)]
    >>> model, w = bounded_model(data, 0.1, within=Constraints.box(-1, 1, -1, 1))
    >>> model.A.round(4), model.B.round(4), w.round(4)
    (array([[0.5]]), array([[2.]]), array([0.1]))
    """
    records = Records(data)
    require_no_disturbances(records.described, "bounded_model")
    n, m = records.n, records.m
    dx = records.scaling.scale[:n]
    check.within_limit("for bounded_model, n + m", n + m, MAX_SIGNALS)
    check.within_limit("samples x (n + m)", records.samples * (n + m), MAX_ENTRIES)
    bound = _names.magnitudes("w_max", w_max, records.described.states)
    box = _bounding_box(within, records)

    # The consistent plants are a bounded set only if the samples [x, u, 1] have full rank.
    records.with_next_states().require_rank(0)
    # From here on the signals are normalised.
    windows = np.vstack(list(records.windows(2, to_the_end=True)))
    z, following = np.insert(windows[:, 0], n + m, 1, axis=1), windows[:, 1, :n]
    rounding = records.noise_threshold * abs(windows).max(axis=(1, 2), initial=1)
    allowed = (1 + BOUND_SLACK) * bound / dx + rounding[:, None]
    consistent = [_ParameterSet(z, following[:, i], allowed[:, i]) for i in range(n)]
    if any(rows.least_factor() > 1 for rows in consistent):
        least = dx * [_ParameterSet(z, state, z[:, -1]).least_factor() for state in following.T]
        printed = ", ".join(f"{ROUNDED_UP * value:.4g}" for value in least)
        raise DataError(
            "w_max is too small: no affine plant reproduces the data with disturbances so small. "
            f"The smallest consistent bound is [{printed}]. Take one that you know to hold",
            least_bound=least,
        )

    centred = _at_the_vertices if n + m <= MOST_SIGNALS_BY_VERTICES else _by_coefficient
    theta, error = map(np.array, zip(*(centred(rows, box) for rows in consistent), strict=True))
    # Rounding alone can give full rank to a record that was taken under pure feedback.
    if (error > USELESS * (np.ptp(box, axis=0).max() + bound / dx)).any():
        raise DataError("data leave the plant all but undetermined. Add dither to each input")
    model = records.recursion(np.roll(theta, 1, axis=1))  # it takes s first
    return model, check.array("w", bound + error * dx)


class _ParameterSet:
    """The consistent rows for one state, given its `following` values and their `bounds`.

    The polytope has two faces a sample, of which few matter. So each linear program starts from the
    samples that have mattered so far, and adds those that its answer violates. Samples that are
    left out can only make a range too wide, never too narrow.

    Inside, ``theta = least_squares + R^-1 phi``, and the samples are divided by their bounds. The
    regressors of phi are then orthogonal, and every consistent phi has a length of at most 1.
    """

    def __init__(self, regressors: Array, following: Array, bounds: Array) -> None:
        Q, R = np.linalg.qr(regressors / bounds[:, None])
        samples, self._size = Q.shape
        self._G, self._R = Q * samples**0.5, R / samples**0.5
        self.least_squares = solve_triangular(R, Q.T @ (following / bounds))
        self._errors = (following - regressors @ self.least_squares) / bounds
        self._used = np.argsort(-abs(self._errors))[: FIRST_SAMPLES * self._size]

    def least_factor(self) -> float:
        """Return the least factor on the bounds with which some row is consistent."""
        # The unknowns are phi and the factor, in units of the worst error of least squares.
        worst = abs(self._errors).max() + TINY
        return float(worst * self._solve(-np.eye(self._size + 1)[-1], self._errors / worst, 0)[-1])

    def ranges(self, z: Array) -> Array:
        """Return the least and the largest ``(theta - least_squares) . z``, for each row z."""
        directions = solve_triangular(self._R, z.T, trans="T").T
        lengths = np.linalg.norm(directions, axis=1)
        units = np.insert(directions / lengths[:, None], self._size, 0, axis=1)
        support = [[c @ self._solve(c, self._errors, 1) for c in side] for side in (-units, units)]
        return np.asarray(OUTWARD * lengths * np.add(support, RANGE_MARGIN))

    def _solve(self, c: Array, errors: Array, lowest_factor: float) -> Array:
        """Maximise ``c . [phi; factor]`` subject to ``|errors - G phi| <= factor <= 1``."""
        limits = [(-1, 1)] * self._size + [(lowest_factor, 1)]
        while True:
            e = errors[self._used]
            found = maximiser(c, _between(self._G[self._used], e, e), limits)
            excess = abs(errors - self._G @ found[:-1]) - found[-1]
            excess[self._used] = 0
            violated = np.flatnonzero(excess > CONSISTENT)
            if not violated.size:
                return found
            worst_first = violated[np.argsort(-excess[violated])]
            self._used = np.append(self._used, worst_first[: ADDED_SAMPLES * self._size])


def _between(G: Array, lower: Array, upper: Array) -> Array:
    """Return the polyhedron of [v; e] with ``lower - e <= G v <= upper + e``."""
    return np.column_stack([np.vstack([-G, G]), np.ones(2 * len(G)), np.append(upper, -lower)])


def _bounding_box(within: Constraints | Sequence[Constraints], records: Records) -> Array:
    """Return the least normalised box around all [x; u] that `within` ever allows."""
    n, m = records.n, records.m
    parts = []
    for part in check.several("within", within, Constraints):
        _names.require_labels(part, records.described)
        H, labels = part.left_side(n, m)
        loosest = part.right_side(n, m, 0, part.steps(n, m)).max(axis=0)
        parts.append(Rows(H[:, : n + m], loosest, labels))
    rows = polyhedron(*Rows.join(parts, n + m)[:2], records.scaling)

    box, far = np.zeros((2, n + m)), (-UNBOUNDED, UNBOUNDED)
    for i, axis in enumerate(np.eye(n + m)):
        try:
            box[:, i] = sorted(maximiser(sign * axis, rows, far)[i] for sign in (-1, 1))
        except EmptyPolyhedronError:
            raise InvalidInputError("within is empty: nothing meets all its constraints") from None
        if abs(box).max() > UNBOUNDED / 2:
            raise InvalidInputError(
                f"within must bound {_names.titles(records.described)[i]} on both sides: a model's "
                "error grows with the signals"
            )
    return box


def _at_the_vertices(rows: _ParameterSet, box: Array) -> tuple[Array, float]:
    """Return the Chebyshev centre, the row whose worst error on the box is least, and that error.

    The difference of two rows is affine in z, so it is largest at a vertex.
    """
    z = np.array(list(product(*box.T, [1])))
    least, largest = rows.ranges(z)

    # Minimise e subject to largest - e <= z . shift <= least + e, with all of them near 1.
    unit, columns = (largest - least).max(), abs(z).max(axis=0, initial=1)
    near_both = _between(z / columns, largest / unit, least / unit)
    shift = maximiser(-np.eye(len(columns) + 1)[-1], near_both)[:-1] * unit / columns
    # The error is measured again, so that it holds for this row however well that was solved.
    return rows.least_squares + shift, np.maximum(largest - z @ shift, z @ shift - least).max()


def _by_coefficient(rows: _ParameterSet, box: Array) -> tuple[Array, float]:
    """Bound each slope, and the value at the box's centre, apart. Their errors add up at worst."""
    directions = np.eye(box.shape[1] + 1)
    directions[-1, :-1] = box.mean(axis=0)
    least, largest = rows.ranges(directions)
    shift = np.linalg.solve(directions, (least + largest) / 2)
    return rows.least_squares + shift, np.append(np.ptp(box, axis=0) / 2, 1) @ (largest - least) / 2
