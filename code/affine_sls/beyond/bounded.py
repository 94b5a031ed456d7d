"""One model, and one bound on its error, for all the plants that are consistent with a record.

This is set-membership identification (Milanese and Vicino, 1991). A row theta of [A B s] is
consistent if ``|next state - theta . z| <= bound`` at each sample z = [x, u, 1]. Those rows form a
polytope, the feasible parameter set, and linear programs give its extent.

Each linear program starts from a few samples and adds those that its answer violates, so its time
hardly grows with the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular, svdvals

from .. import _checks as check
from .. import _names, tolerances
from .._checks import Array
from ..data.records import Records, row_normalised
from ..errors import DataError, InvalidInputError
from ..paper.constraints import Constraints, Rows
from ..paper.system import AffineSystem, Trajectory, require_no_disturbances
from ..qp.problem import OUTWARD
from ..qp.scaling import bounds, is_bound
from .polyhedra import THIN, EmptyPolyhedronError, maximiser

FIRST_SAMPLES = 12  # for each coefficient: those that least squares fits worst
ADDED_SAMPLES = 3  # for each coefficient, in one round
# These three are in units of the bound on the disturbance.
BOUND_SLACK = 1e-7  # is added to it, since disturbances on the bound leave a single plant
CONSISTENT = 1e-9  # a sample that is missed by less does not join the linear program
RANGE_MARGIN = 1e-7  # widens what a linear program found, by far more than its own error
MOST_SIGNALS_BY_VERTICES = 6  # a box has 2^(n + m) vertices, and each takes 2n linear programs
MAX_SIGNALS = 30
MAX_ENTRIES = 20_000_000  # samples times signals
USELESS = 100  # a model's error of this many times the room in the box says nothing at all
WHAT_TO_RECORD = (
    "Drive each input with its own random signal; under feedback, add that signal to the "
    "controller's, as dither. Add records from other initial states if the inputs cannot reach "
    "every state"
)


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
    n, m, dx = records.n, records.m, records.scaling.scale[: records.n]
    check.within_limit("for bounded_model, n + m", n + m, MAX_SIGNALS)
    check.within_limit("samples x (n + m)", records.samples * (n + m), MAX_ENTRIES)
    bound = check.disturbance_bound(_names.by_name("w_max", w_max, records.described.states), n)
    box = _bounding_box(within, records)

    # From here on the signals are normalised, and a regressor is z = [x, u, 1].
    z, following = _transitions(records)
    _require_determined(records, z)
    rounding = records.noise_threshold * np.abs(np.hstack([z, following])).max(axis=1)
    allowed = (1 + BOUND_SLACK) * bound / dx + rounding[:, None]
    consistent = [_ParameterSet(z, following[:, i], allowed[:, i]) for i in range(n)]
    if any(rows.least_factor() > 1 for rows in consistent):
        raise _too_small(records, bound, z, following)

    centred = _at_the_vertices if n + m <= MOST_SIGNALS_BY_VERTICES else _by_coefficient
    theta, error = map(np.array, zip(*(centred(rows, box) for rows in consistent), strict=True))
    _require_of_some_use(records, error, np.ptp(box, axis=0).max() + bound / dx)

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
        self._G = Q * np.sqrt(samples)
        self._R = R / np.sqrt(samples)
        fitted = Q.T @ (following / bounds)
        self.least_squares: Array = solve_triangular(R, fitted)
        self._errors = (following - regressors @ self.least_squares) / bounds
        self._used = np.zeros(samples, dtype=bool)
        self._used[np.argsort(-np.abs(self._errors))[: FIRST_SAMPLES * self._size]] = True

    def least_factor(self) -> float:
        """Return the least factor on the bounds with which some row is consistent."""
        worst = float(np.abs(self._errors).max())
        if worst == 0:
            return 0.0
        # The unknowns are phi and the factor, in units of the worst error of least squares.
        found = self._solve(-np.eye(self._size + 1)[-1], self._errors / worst, lowest_factor=0.0)
        return float(found[-1]) * worst

    def range_at(self, z: Array) -> tuple[float, float]:
        """Return the least and the largest ``(theta - least_squares) . z``."""
        direction = solve_triangular(self._R, z, trans="T")
        length = float(np.linalg.norm(direction))
        unit = np.append(direction / length, 0)
        least, largest = (unit @ self._solve(sign * unit, self._errors, 1.0) for sign in (-1, 1))
        return length * (least - RANGE_MARGIN), length * (largest + RANGE_MARGIN)

    def _solve(self, c: Array, errors: Array, lowest_factor: float) -> Array:
        """Maximise ``c . [phi; factor]`` subject to ``|errors - G phi| <= factor <= 1``."""
        limits = [(-1.0, 1.0)] * self._size + [(lowest_factor, 1.0)]
        while True:
            G, e = self._G[self._used], errors[self._used]
            A = np.column_stack([np.vstack([G, -G]), np.full(2 * len(G), -1)])
            found = maximiser(c, A, np.concatenate([e, -e]), limits)
            excess = np.abs(errors - self._G @ found[:-1]) - found[-1]
            (violated,) = np.nonzero((excess > CONSISTENT) & ~self._used)
            if len(violated) == 0:
                return found
            worst_first = violated[np.argsort(-excess[violated])]
            self._used[worst_first[: ADDED_SAMPLES * self._size]] = True


def _bounding_box(within: Constraints | Sequence[Constraints], records: Records) -> Array:
    """Return the least normalised box around all [x; u] that `within` ever allows."""
    n, m, scaling = records.n, records.m, records.scaling
    given, parts = check.several("within", within, Constraints), []
    try:
        for part in given if isinstance(given, tuple) else (given,):
            loosest = part.right_side(n, m, 0, part.steps(n, m)).max(axis=0)
            H, labels = part.left_side(n, m)
            parts.append(Rows(H[:, : n + m], loosest, labels))
    except InvalidInputError as error:
        raise InvalidInputError(f"in within, {error}") from None
    rows = Rows.join(parts, n + m)
    box = scaling.normalise(np.array(bounds(rows)))
    if not is_bound(rows.H).all() and (box[0] <= box[1]).all():
        box = _extent(rows.H.toarray() * scaling.scale, rows.h - rows.H @ scaling.centre)
    if (box[0] > box[1]).any():
        raise InvalidInputError("within is empty: no state and input meet all its constraints")
    if np.isinf(box).any():
        signal, side = np.argwhere(np.isinf(box.T))[0]
        title = _names.titles(records.described)[signal]
        raise InvalidInputError(
            f"within puts no {('lower', 'upper')[side]} bound on {title}. A model's error grows "
            "with the signals, so each state and input needs both bounds"
        )
    return box


def _extent(H: Array, h: Array) -> Array:
    """Return the least and the largest value of each variable under ``H v <= h``."""
    lengths, axes = np.linalg.norm(H, axis=1), np.eye(H.shape[1])
    H, h = H / lengths[:, None], h / lengths

    def support(direction: Array) -> float:
        unbounded = direction @ maximiser(direction, H, 0 * h, (-1, 1)) > THIN  # along some ray
        return np.inf if unbounded else float(direction @ maximiser(direction, H, h))

    try:
        maximiser(0 * axes[0], H, h)
    except EmptyPolyhedronError:
        return np.asarray(-np.inf * OUTWARD)  # the least is then above the largest
    extent: Array = OUTWARD * [[support(sign * axis) for axis in axes] for sign in (-1, 1)]
    return np.sort(extent, axis=0)  # rounding may cross the two, where they are equal


def _at_the_vertices(rows: _ParameterSet, box: Array) -> tuple[Array, float]:
    """Return the Chebyshev centre, the row whose worst error on the box is least, and that error.

    The difference of two rows is affine in z, so it is largest at a vertex.
    """
    corners = np.unique(np.array(list(product(*box.T))), axis=0)
    z = np.column_stack([corners, np.ones(len(corners))])
    least, largest = np.transpose([rows.range_at(corner) for corner in z])

    # Minimise e subject to largest - e <= z . shift <= least + e, with all of them near 1.
    unit, columns = (largest - least).max(), np.maximum(np.abs(z).max(axis=0), 1)
    A = np.column_stack([np.vstack([z, -z]) / columns, np.full(2 * len(z), -1)])
    found = maximiser(-np.eye(A.shape[1])[-1], A, np.append(least, -largest) / unit)
    shift = found[:-1] * unit / columns
    # The error is measured again, so that it holds for this row however well that was solved.
    error = np.maximum(largest - z @ shift, z @ shift - least).max()
    return rows.least_squares + shift, float(error)


def _by_coefficient(rows: _ParameterSet, box: Array) -> tuple[Array, float]:
    """Bound each slope, and the value at the box's centre, apart. Their errors add up at worst."""
    centre, half_widths = box.mean(axis=0), np.ptp(box, axis=0) / 2
    directions = np.eye(len(centre) + 1)
    directions[-1, :-1] = centre
    least, largest = np.transpose([rows.range_at(direction) for direction in directions])
    shift = np.linalg.solve(directions, (least + largest) / 2)
    error = np.append(half_widths, 1) @ (largest - least) / 2
    return rows.least_squares + shift, float(error)


def _transitions(records: Records) -> tuple[Array, Array]:
    """Return the normalised rows [x, u, 1], and the states that follow them."""
    windows = np.concatenate([*records.windows(2, to_the_end=True)] or [records.around(0, 1)])
    return np.column_stack([windows[:, 0], np.ones(len(windows))]), windows[:, 1, : records.n]


def _require_determined(records: Records, z: Array) -> None:
    """The consistent rows are a bounded set only if the regressors have full rank."""
    needed = z.shape[1]
    values = svdvals(row_normalised(z[:, :-1])) if len(z) else np.zeros(1)
    floor = max(tolerances.RANK, tolerances.OFFSET_IN_DATA * records.scaling.rounding)
    rank = int(np.sum(values > floor * values.max()))
    if rank == needed:
        return
    advice = WHAT_TO_RECORD
    if len(z) < needed:
        advice = f"Record more: that takes at least {needed} steps, and the data have {len(z)}"
    elif (still := np.ptp(z[:, :-1], axis=0) < tolerances.NEGLIGIBLE).any():
        titles = np.array(_names.titles(records.described))[still]
        advice = f"Constant throughout: {', '.join(titles)}. {advice}"
    raise DataError(
        f"data leave the plant undetermined: the samples [x; u; 1] have rank {rank} and need rank "
        f"{needed}. {advice}",
        rank=rank,
        rank_needed=needed,
        samples_needed=needed,
    )


def _require_of_some_use(records: Records, error: Array, room: Array) -> None:
    """Rounding alone can give full rank to a record that was taken under pure feedback."""
    i = int(np.argmax(error / room))
    if error[i] > USELESS * room[i]:
        raise DataError(
            f"data leave the plant all but undetermined: plants that fit them differ by "
            f"{2 * error[i] * records.scaling.scale[i]:.2g} in the next "
            f"{_names.titles(records.described)[i]}. {WHAT_TO_RECORD}"
        )


def _too_small(records: Records, bound: Array, z: Array, following: Array) -> DataError:
    factors = [_ParameterSet(z, state, np.ones(len(z))).least_factor() for state in following.T]
    least = np.array(factors) * records.scaling.scale[: records.n]
    # Rounded up, so that the numbers as printed will do.
    rounded = [float(Context(4, ROUND_CEILING).create_decimal(value)) for value in least]
    at_fault = _names.titles(records.described)[int(np.argmax(least - bound))]
    error = DataError(
        f"w_max is too small: no affine plant reproduces {at_fault} with disturbances so small. "
        f"The smallest consistent bound is {max(rounded):g}, or {rounded} state by state. The "
        "true bound is at least that, so take one that you know to hold"
    )
    error.least_bound = least
    return error
