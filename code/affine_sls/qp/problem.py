"""The one statement of the program that every controller solves, in the user's units.

    minimise    J(F y - target) + y' ridge y + (price + penalty)' y
    subject to  E y = b,   G y <= h

The unknown y is the trajectory ``[x_0, u_0, ..., x_T, u_T]``, followed by any further variables.
F picks the signals, and forms the changes of the input if they have a weight. J is ``e'We``, or a
sum of p-norms of parts of ``We``. The ridge and the penalty act on the further variables only.

A `Program` has the matrices, and is built once. A `Request` has what changes between solves, and
a `QP` is the two together.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .. import _names
from .._checks import Array, Indices, Mask, Matrix, dense, within_limit
from ..paper import cost
from ..paper.constraints import Constraints, Rows, left_sides
from ..paper.problem import Problem, all_constraints, has_varying_limits, last_rows
from ..paper.response import SystemResponse
from ..paper.system import AffineSystem
from ..tolerances import FEASIBILITY, LARGEST_SIZE, NEGLIGIBLE, ROUNDING
from .dynamics import Dynamics
from .scaling import (
    Scaling,
    for_problem,
    is_bound,
    largest_prices,
    largest_weights,
    sensitivity,
    signal_weights,
)

MAX_COEFFICIENTS = 10_000_000
REGULARISATION = 10.0  # of a departure by one standard deviation, beside the largest weight
FIXED = 1e-6  # of its unit: the size of an input with equal bounds, which must excuse no error
OUTWARD = np.array([[-1.0], [1.0]])  # the way out through a lower and an upper limit
NO_LIMITS = np.inf * OUTWARD
SMALL = 20_000  # up to so many entries, a product is faster with an array than a sparse matrix


class Limits(NamedTuple):
    """The constraints of one request.

    The `key` has their left sides, and says which right sides are ever finite. So limits with the
    same key differ only in their `table`, and can share one `Program`.
    """

    key: Hashable
    parts: Sequence[Constraints]
    table: Array  # (T + 1, rows): the h of each part, side by side
    changes: bool  # whether some of them are on the input's changes


class Request(NamedTuple):
    """All that may change between solves. None stands for what the `Program` was built with."""

    x0: Array
    t: int  # the step of a time-varying plant at which the plan begins
    reference: Array  # [x_ref, u_ref], once or for each step
    past: Array | None = None  # the latest samples [x, u], for a predictor or input changes
    offsets: Array | None = None  # the rows of b after x0, one for each step
    price: Array | None = None  # [x_price, u_price] for each step
    limits: Limits | None = None
    dynamics: Dynamics | None = None
    forecast: Array | None = None  # the rows of d that are in the offsets
    soft: bool = False  # whether limits on the state give way if they cannot be met


class Multipliers(NamedTuple):
    """The Lagrange multipliers of a solution."""

    dynamics: Array
    limits: Array  # of `LinearConstraints.rows`: positive at an upper limit, negative at a lower
    norms: Array  # for each row of W, if the cost is a sum of norms


class Solution(NamedTuple):
    """What a method found."""

    y: Array
    program: Program
    multipliers: Multipliers | None = None
    maps: tuple[Scaling, Array, Array] | None = None  # normalised, if they were its variables
    certified: bool = False  # the method has closed the duality gap itself
    iterations: int = 0
    penalty: float = 0.0  # what it pays on top of J
    margin: float = 0.0  # by how much its cost could rise, and still pass the check
    violated: str = ""  # the label of a soft constraint that could not be met

    def response(self) -> SystemResponse | None:
        """Return the maps in the user's units."""
        return self.maps and self.maps[0].response(*self.maps[1:], self.program.T)


class LinearConstraints:
    """The inequalities ``G y <= h``, each with a label for messages and the step that it is for.

    An `exact` row bounds a single input or further variable, and is met by clipping.

    Solvers take the inequalities two-sided, as ``lower <= rows @ y <= upper``. Those `rows` are the
    identity and then `mixed`, and parallel inequalities share one:
    ``G[i] = rows[row[i]] / gain[i]`` if ``side[i]`` is 1, and its negative if that is 0.
    Throughout `qp`, an array called `limits` is ``[lower, upper]``, of shape (2, number of rows).
    """

    def __init__(
        self, G: Matrix, h: Array, labels: NDArray[Any], step: Indices, exact: Mask
    ) -> None:
        self.G = G = sparse.csr_array(G).sorted_indices()
        self.h = h
        self.labels = labels
        self.step = step
        self.exact = exact

        # Each inequality is its first coefficient times one of the `rows`.
        first, several = G.indptr[:-1], np.flatnonzero(~is_bound(G))
        directions = G[several]
        directions.data /= np.repeat(G.data[first[several]], np.diff(directions.indptr))
        self.mixed, numbers = _distinct_rows(directions)
        self.rows = sparse.vstack([sparse.eye_array(G.shape[1]), self.mixed], "csr")
        self.row = G.indices[first].astype(np.intp)
        self.row[several] = G.shape[1] + numbers
        self.side = (G.data[first] > 0).astype(np.intp)  # 0 for a lower limit, 1 for an upper
        self.gain = 1 / np.abs(G.data[first])
        self._signs: Array = np.repeat(OUTWARD, self.rows.shape[0])
        self._place = self.side * self.rows.shape[0] + self.row

    def limits(self, h: Array, absent: float = np.inf) -> Array:
        """Return the lower and the upper limits of the `rows`, for this right side."""
        outward = np.empty(len(self._signs))
        outward.fill(absent)
        np.minimum.at(outward, self._place, h * self.gain)
        outward *= self._signs
        return outward.reshape(2, -1)

    def extended(self, G: Matrix, more: Matrix, h: Array, step: Indices) -> LinearConstraints:
        """Return these inequalities with the left side `G`, and then the exact ``more y <= h``."""
        return LinearConstraints(
            sparse.vstack([widened(G, more.shape[1]), more]),
            np.append(self.h, h),
            np.append(self.labels, np.full(len(h), "")),
            np.append(self.step, step),
            np.append(self.exact, np.ones(len(h), dtype=bool)),
        )


def _distinct_rows(M: Matrix) -> tuple[Matrix, Indices]:
    """Return the rows of M without repeats, and the place of each row of M among them."""
    seen: dict[Hashable, int] = {}
    keys = ((M.indices[i:j].tobytes(), M.data[i:j].tobytes()) for i, j in pairwise(M.indptr))
    places = np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=np.intp)
    return M[np.unique(places, return_index=True)[1]], places


class Operator:
    """A sparse matrix, with the forms in which products with it are quickest."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csr_array(matrix)
        small = matrix.shape[0] * matrix.shape[1] <= SMALL
        self.quick = self.matrix.toarray() if small else self.matrix
        self.dot = self.quick.dot

    @cached_property
    def T(self) -> Operator:
        return Operator(self.matrix.T)

    @cached_property
    def abs(self) -> Operator:
        return Operator(abs(self.matrix))


class Program:
    """All that stays the same from one solve to the next.

    With `limits`, it is for requests that bring limits with the same key.

    Attributes
    ----------
    length, width : int
        The number of entries of the trajectory, and of all variables.
    F, W, equations : Operator
        The last is E for the program's own dynamics, from t = 0.
    term : ndarray
        The norm that each row of W belongs to. With p = 1, each row has its own.
    power : int
        The cost grows with this power of an error.
    sensitivity : ndarray
        What a unit of error in each entry of ``F y`` costs, if it is the only one.
    scaling : Scaling
        The first guess at one, which is centred on the reference.
    size_map, row_sizes : Operator
        From the sizes of the signals [x; u] to those of the variables, and of the two-sided rows.
    stated, units : ndarray
        The size that the problem gives each signal, or else 0; and a modest size, which stands in
        where a number has none, as in x >= 0.
    limits, equal, on_x0 : ndarray
        The program's own limits on the two-sided rows, which of those rows are equations in every
        request, and which involve x_0 alone.
    clipped : ndarray
        Which variables are clipped to their bounds: all but the states.
    """

    slacks = slice(0)  # where those of soft constraints stand in y
    caveat = ""  # what a message on infeasibility must add

    def __init__(self, dynamics: Dynamics, problem: Problem, limits: Limits | None = None) -> None:
        plant = dynamics.plant
        refuse_if_too_large(plant, problem)
        self.dynamics = dynamics
        self.problem = problem
        self.n, self.m, self.T = n, m, T = plant.n, plant.m, problem.horizon
        self.length = (n + m) * (T + 1)
        self.offsets = dynamics.offsets(0, None, None)
        self.reference = cost.reference(problem.cost, n, m)
        self.scaling = for_problem(plant, problem)

        self._set_weights(cost.weights(problem.cost, n, m))

        self.stated = _stated_sizes(dynamics, self.reference, self.scaling.scale)
        sizes = np.where(self.stated, self.stated, 1)  # but no more than the error that costs 1
        self.units = sizes / np.maximum(1, sizes * signal_weights(problem, n, m))
        self._last_units = b"", self.units
        # Roughly how far the inputs can move each state. It only caps a tolerance, so three
        # couplings will do.
        A, B = (abs(sparse.csr_array(M)) for M in plant.at(0)[:2])
        self._input_reach = Operator(T * (B + A @ (B + A @ B)))

        # Whether each request brings its own right side.
        self.moving = limits is not None or has_varying_limits(problem, n, m)
        self.own_limits = limits or limits_for(problem, (), n, m, 0)
        width = self.length + dynamics.departures
        constraints = self._stacked_constraints(width)
        signals = sparse.kron(np.ones((T + 1, 1)), sparse.eye_array(n + m))
        ridge = np.append(np.zeros(self.length), [self._departure_weight()] * dynamics.departures)
        self._set_variables(constraints, widened(signals, n + m, width), sparse.diags_array(ridge))

    def _set_weights(self, weights: cost.Weights) -> None:
        self.weights = weights
        self.power = 2 if weights.p is None else 1
        self._F, W, self.term = _stacked_cost(weights, self.T)
        self.W = Operator(W)
        self.sensitivity = sensitivity(W, weights.p)

    def _stacked_constraints(self, width: int) -> LinearConstraints:
        """Return the inequalities of every step, and then those of the terminal set.

        Inequality i has the right side ``table.flat[_source[i]]`` of some `Limits`, unless it is
        terminal. The `step` of a row must be the last one whose signals it reads, since the
        diagnosis of infeasibility drops the dynamics after it.
        """
        n, m, T, table = self.n, self.m, self.T, self.own_limits.table
        H, labels = left_sides(self.own_limits.parts, n, m)
        on_changes = sparse.kron(sparse.eye_array(T + 1, T), H[:, n + m :], "csr")
        G = sparse.kron(sparse.eye_array(T + 1), H[:, : n + m], "csr")
        G += on_changes @ _changes(n, m, T)
        G.eliminate_zeros()
        ever_finite = np.tile(np.isfinite(table.min(axis=0)), T + 1)
        self._source = np.flatnonzero(ever_finite & (np.diff(G.indptr) > 0))
        self._on_last_input = Operator(on_changes[self._source][:, :m])
        step, column = np.divmod(self._source, max(len(labels), 1))
        bounds_an_input = is_bound(H) & is_bound(H[:, n : n + m])

        terminal, plant = self.problem.terminal_set, self.dynamics.plant
        last = Rows.join([terminal.rows(n, m)] if terminal else [], n + m)
        at_the_end = sparse.hstack([sparse.csr_array((len(last.h), T * (n + m))), last.H])
        return LinearConstraints(
            widened(sparse.vstack([G[self._source], at_the_end]), width),
            np.append(table.take(self._source), last.h),
            np.append(titled(H, labels, plant)[column], titled(last.H, last.labels, plant)),
            np.append(step, np.full(len(last.h), T)),
            np.pad(bounds_an_input[column], (0, len(last.h))),
        )

    def _set_variables(
        self, constraints: LinearConstraints, size_map: Matrix, ridge: Matrix
    ) -> None:
        """Set all that depends on the variables after the trajectory."""
        n, rows = self.n, constraints.rows
        self.constraints = constraints
        self.width = width = int(size_map.shape[0])
        self.F = Operator(widened(self._F, width))
        self.equations = Operator(widened(self.dynamics.equations(0), width))
        self.ridge = widened(ridge, width, width)
        self.size_map = Operator(size_map)
        self.row_sizes = Operator(abs(rows) @ size_map)
        self.centre = self.padded(np.tile(self.scaling.centre, self.T + 1))
        self.clipped = self.padded(np.tile(np.arange(n + self.m) < n, self.T + 1)) == 0
        self.on_x0 = np.diff(rows[:, n:].indptr) == 0
        self.limits = constraints.limits(constraints.h)

        # A row whose right side can change is never treated as an equation.
        h = constraints.h.copy()
        if self.moving or self.own_limits.changes:
            h[: len(self._source)] = np.inf
        lower, upper = constraints.limits(h)
        self.equal = np.isfinite(upper) & (np.abs(upper - lower) <= ROUNDING * np.abs(upper))

        y = self.padded(np.tile(self.reference, self.T + 1))
        self._at_reference = rows @ y
        self._rounding = ROUNDING * (abs(rows) @ np.maximum(np.abs(y), np.abs(self.centre)))

    def _departure_weight(self) -> float:
        weight, sizes = self.dynamics.departure_weight, self.dynamics.recorded
        if weight is not None or sizes is None:
            return weight or 0.0
        prices = largest_prices(self.problem, self.n, self.m) * sizes
        largest = max(largest_weights(self.weights, sizes).max(), prices.max())
        return REGULARISATION * float(largest or 1.0)

    def extended(
        self, constraints: LinearConstraints, sizes: Matrix, ridge: Matrix = None
    ) -> Program:
        """Return the program with further variables, whose sizes are `sizes` times the signals'."""
        other, size_map = copy(self), sparse.vstack([self.size_map.matrix, sizes])
        other._set_variables(constraints, size_map, self.ridge if ridge is None else ridge)
        return other

    def reweighted(self, factors: Array) -> Program:
        """Return the program in which the error of each signal is multiplied by its factor."""
        other = copy(self)
        other._set_weights(scaled_weights(self.weights, factors))
        other.scaling = Scaling(self.scaling.centre, self.scaling.scale / factors)
        return other

    def with_slacks(self) -> Program:
        """Return the program in which each inequality on a later state has a slack."""
        old = self.constraints
        on_state = abs(old.G) @ ~self.clipped > 0
        rows = np.flatnonzero(on_state & ~self.on_x0[old.row])
        count, width = len(rows), self.width
        G = sparse.hstack([old.G, -sparse.eye_array(len(old.h), format="csc")[:, rows]])
        at_least_zero = -sparse.eye_array(count, width + count, k=width)
        constraints = old.extended(G, at_least_zero, np.zeros(count), old.step[rows])
        soft = self.extended(constraints, abs(old.G[rows]) @ self.size_map.matrix)
        soft.slacks = slice(width, width + count)
        return soft

    def target(self, request: Request) -> Array:
        """Return the value that ``F y`` should have."""
        target = np.zeros(len(self.sensitivity))
        target[: self.length].reshape(self.T + 1, -1)[:] = request.reference
        if len(target) > self.length and request.past is not None:
            target[self.length : self.length + self.m] = request.past[-1, self.n :]
        return target

    def right_side(self, request: Request) -> Array:
        """Return h. The limit on the first change of the input counts from the last one applied."""
        h = self.constraints.h
        if request.limits is not None:
            given = request.limits.table.take(self._source)
            h = given if len(given) == len(h) else np.append(given, h[len(given) :])
        if self.own_limits.changes and request.past is not None:
            h = h.copy()
            h[: len(self._source)] += self._on_last_input.dot(request.past[-1, self.n :])
        return h

    def units_within(self, limits: Array) -> Array:
        """Return `units`, but no more than a signal's bounds, or those of the inputs, allow."""
        first = limits[:, self.n : 2 * self.n + self.m]  # u_0 and x_1
        if first.tobytes() != self._last_units[0]:  # in a loop, these seldom change
            widths = np.minimum(np.abs(first[1] - first[0]), LARGEST_SIZE)
            of_u, of_x = widths[: self.m], widths[self.m :]
            reach = self._input_reach.dot(of_u)
            of_u = np.where(of_u, of_u, FIXED * self.units[self.n :])
            widths = np.concatenate([np.where(reach, np.minimum(of_x, reach), of_x), of_u])
            units = np.where(widths, np.minimum(self.units, widths), self.units)
            self._last_units = first.tobytes(), units
        return self._last_units[1]

    def allowance(self, limits: Array, only: Array | None = None) -> Array:
        """Return by how much each limit may be exceeded, whatever the rest of the request is.

        That is ``FEASIBILITY * size``, plus rounding. With d the limit's distance from the
        reference, ``size = min(|limit|, d + min(unit, 10 d))``: for x <= 1,000,002 about a
        reference of 1,000,000, and a unit of 1, it is 3. The 10 d keeps a narrow band narrow. Where
        the limit or d is 0, the row's `unit` stands in for it. `verify.Check.tolerance` adds a
        share of the request's own signals.

        Some excess must pass, because a closed loop runs along its bounds, and rounding can put a
        state just outside. The unit comes from the reference and the offset, or else is 1. It is
        never more than the error that costs 1, or than the bounds allow.

        `only` has one limit for each row, if the other one is of no interest.
        """
        unit = self.row_sizes.dot(self.units_within(limits))
        limits = limits if only is None else only
        magnitude = np.abs(limits)
        distance = np.abs(limits - self._at_reference)
        size = distance + np.where(distance > self._rounding, np.minimum(unit, 10 * distance), unit)
        size = np.where(limits, np.minimum(magnitude, size), unit)
        return np.asarray(FEASIBILITY * size + (NEGLIGIBLE * magnitude + self._rounding))

    def padded(self, values: NDArray[Any]) -> Array:
        """Return a value for each variable, from those for the trajectory."""
        padded = np.zeros(self.width)
        padded[: values.size] = values.ravel()
        return padded


class QP:
    """A program with the vectors of one request. `penalty` is the price of each slack.

    A method sees the `limits`. They are the `given_limits` without those on x_0 alone, which no
    plan can change, and which `Check.require_start` tests.
    """

    def __init__(self, program: Program, request: Request, penalty: Array | None = None) -> None:
        self.program = program
        self.request = request
        self.E, dynamics = program.equations, request.dynamics or program.dynamics
        if request.dynamics is not None or (dynamics.varies and request.t):
            self.E = Operator(widened(dynamics.equations(request.t), program.width))
        offsets = program.offsets if request.offsets is None else request.offsets
        self.b = np.concatenate([request.x0, offsets.ravel()])
        self.target = program.target(request)
        price = request.price
        self.price = program.padded(price) if price is not None and price.any() else None
        self.penalty = penalty
        self.h = program.right_side(request)
        own = self.h is program.constraints.h
        self.given_limits = program.limits if own else program.constraints.limits(self.h)
        self.limits = np.where(program.on_x0, NO_LIMITS, self.given_limits)
        self.feasible = False  # whether that is known, so that a method should try harder


def limits_for(problem: Problem, new: Sequence[Constraints], n: int, m: int, t: int) -> Limits:
    """Return a problem's own limits from time `t` on, with `new` ones from their first row on.

    A new box replaces the bounds that it names, and new general rows replace general rows.
    """
    own, T = all_constraints(problem), problem.horizon
    tables = [part.right_side(n, m, 0, T + 1) for part in new]
    for part in own:
        lifted = [name for other in new for name in other.given]
        tables.append(part.right_side(n, m, t, T + 1, lifted))
    table = tables[0] if len(tables) == 1 else np.hstack([np.zeros((T + 1, 0)), *tables])
    parts, changes = [*new, *own], False
    key: list[Hashable] = [np.isfinite(np.minimum.reduce(table)).tobytes()]
    for part in parts:
        key.append(part.key)
        changes |= part.limits_changes
    return Limits((changes, *key), parts, table, changes)


def _stacked_cost(weights: cost.Weights, T: int) -> tuple[Matrix, Matrix, Indices]:
    """Return F, W, and the norm that each row of W belongs to."""
    Q, R, P, S, p = weights
    n, m, changes = Q.shape[1], R.shape[1], T if S.count_nonzero() else 0
    F = sparse.vstack([sparse.eye_array((n + m) * (T + 1)), _changes(n, m, T)[: m * changes]])
    blocks = [P, sparse.csr_array((m, m)), *[S] * changes]  # u_T has no weight
    stages = sparse.kron(sparse.eye_array(T), sparse.block_diag([Q, R]), "csr")
    W = sparse.csr_array(sparse.block_diag([stages, *blocks]))
    W.eliminate_zeros()
    if p is None:
        return F, (W + W.T) / 2, np.zeros(0, dtype=np.intp)
    used = np.flatnonzero(np.diff(W.indptr))
    heights = [Q.shape[0], R.shape[0]] * T + [block.shape[0] for block in blocks]
    block = np.repeat(np.arange(len(heights)), heights)[used]
    return F, W[used], np.unique(used if p == 1 else block, return_inverse=True)[1]


def _stated_sizes(dynamics: Dynamics, reference: Array, scale: Array) -> Array:
    """Return the size that the reference, the offset and the data give each signal, or else 0."""
    (A, B, s), n, sizes = map(abs, dynamics.plant.at(0)), dynamics.plant.n, np.abs(reference)
    for _ in range(2):
        sizes[:n] = np.maximum(sizes[:n], A @ sizes[:n] + B @ sizes[n:] + s)
    # An input has the size at which it moves some state by that state's size.
    effect = np.ravel(dense((B / np.where(sizes[:n], sizes[:n], np.inf)[:, None]).max(axis=0)))
    sizes[n:] = np.maximum(sizes[n:], 1 / np.where(effect, effect, np.inf))
    sizes = np.maximum(sizes, 0 if dynamics.recorded is None else dynamics.recorded)
    return np.where(sizes > NEGLIGIBLE * np.minimum(scale, 1), sizes, 0)


def _changes(n: int, m: int, T: int) -> Matrix:
    """Return the matrix from the trajectory to u_0, u_1 - u_0, ..., u_{T-1} - u_{T-2}."""
    differences = sparse.eye_array(T, T + 1) - sparse.eye_array(T, T + 1, k=-1)
    return sparse.kron(differences, sparse.eye_array(m, n + m, k=n), "csr")


def titled(H: Matrix, labels: list[str], plant: AffineSystem) -> NDArray[Any]:
    """Return the labels of the rows H, with the signal's title in each that is a bound."""
    titles, found = _names.titles(plant, ["states", "inputs", "inputs"]), np.array(labels, object)
    for i in np.flatnonzero(is_bound(H)):
        title = titles[H.indices[H.indptr[i]]]
        symbol = title.partition(" ")[0]  # x[0] of "x[0] (level, m)"
        if symbol not in found[i]:
            side = "upper" if H.data[H.indptr[i]] > 0 else "lower"
            found[i] = f"the {side} bound on {symbol} in {found[i]}"
        found[i] = found[i].replace(symbol, title)
    return found


def scaled_weights(weights: cost.Weights, scale: Array, unit: float = 1.0) -> cost.Weights:
    """Return the weights on the signals divided by `scale`, for a cost divided by `unit`."""
    dx, du = np.split(scale, [weights.Q.shape[1]])

    def scaled(W: Matrix, d: Array) -> Matrix:
        W = W * d / unit if weights.p else (W + W.T) / 2 * d * d[:, None] / unit
        return sparse.csr_array(W)

    Q, R, P, S, p = weights
    return cost.Weights(scaled(Q, dx), scaled(R, du), scaled(P, dx), scaled(S, du), p)


def widened(M: Matrix, width: int, height: int | None = None) -> Matrix:
    """Return a sparse copy of M, with zeros added on the right and below."""
    M = sparse.csr_array(M, copy=True)
    M.resize((M.shape[0] if height is None else height, width))
    return M


def refuse_if_too_large(plant: AffineSystem, problem: Problem) -> None:
    """Count the nonzeros of the dynamics, the cost and the constraints over the horizon."""
    n, m = plant.n, plant.m
    parts = [*plant.at(0)[:2], *cost.weights(problem.cost, n, m)[:2], last_rows(problem, n, m).H]
    per_step = n + m + sum(int((part != 0).sum()) for part in parts)
    total = per_step * (problem.horizon + 1)
    within_limit("the number of coefficients in the problem", total, MAX_COEFFICIENTS)
