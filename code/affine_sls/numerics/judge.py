"""The test that a plan must pass: it is feasible, and no other plan costs less.

The test is the same in any scaling. It sets each error against the size of the very signals that
it concerns, and it bounds the cost from below by weak duality, which holds for any multipliers.
Poor multipliers can thus fail a good plan, but cannot pass a bad one.

The methods take `typical`, the sizes of the signals [x; u] that the request itself shows. They are
fixed before any solver runs, so a second attempt meets the same test as the first.
"""

from __future__ import annotations

import numpy as np
from numpy import count_nonzero
from scipy import sparse

from .._checks import Array, Matrix
from .allowances import ACCURACY, CANCELLATION, INFERRED, NEGLIGIBLE, OPTIMALITY
from .band import OUTWARD
from .scaling import EPS
from .stacked import Instance, Program, Solution

_DUAL_NORM = {1: np.inf, 2: 2, np.inf: 1}
_SMALL = 10_000  # up to so many entries, a product is faster with an array than a sparse matrix


class Judge:
    """Tests answers to the instances of one program."""

    def __init__(self, program: Program) -> None:
        self.program = program
        band, scaling, n = program.band, program.scaling, program.n
        self._units = program.signal_units / scaling.scale
        self._reliance = np.where(program.weighted.any(axis=0), 1, INFERRED)
        A, B, drift = program.model.at(0)
        centre = scaling.centre / scaling.scale
        self._offset, self._drift = centre[:n], np.abs(drift)
        self._s = np.abs(drift + centre[:n] - A @ centre[:n] - B @ centre[n:])  # as the user has it
        # What x0 says of the size of each state, now and a step later.
        coupling = abs(sparse.csr_array(A)) + sparse.eye_array(n)
        self._from_x0 = _compact(sparse.vstack([coupling, sparse.csr_array((program.m, n))]))
        self._rounding = self._from_x0 @ (10 * EPS * np.abs(self._offset)) / ACCURACY

        self._kin = _compact(program.kin)
        self._C, self._W = _compact(band.C), _compact(program.W)
        self._C_turned, self._W_turned = _compact(band.C.T), _compact(program.W.T)
        self._row_sizes = _compact(ACCURACY * abs(band.C) @ program.kin)
        self._own_rows = None
        if band.own.any():
            self._own_rows = _compact(CANCELLATION * abs(band.C) * band.own[:, None])
        self._start_C = _compact(program.start.C)
        self._dynamics: _Equations | None = None

        self._power = 2 if program.p is None else 1  # the cost grows with this power of an error
        if program.p is not None:
            self._term_starts = np.flatnonzero(np.diff(program.term, prepend=-1))
        self._weights = (
            abs(program.W.diagonal()) if program.p is None else abs(program.W).sum(axis=0)
        )
        # Where the optimum costs next to nothing, a gap passes that is small beside the cost of
        # typical signals, or that rounding in the most heavily weighted ones explains.
        rounding = ACCURACY**2 if program.p is None else NEGLIGIBLE
        self._small_gap = (
            0.1 * OPTIMALITY * program.main_weights + rounding * self._weights @ program.kin
        )
        self._widths = np.full(program.width, np.inf)
        bounds = band[np.diff(band.C.indptr) == 1]
        self._widths[bounds.C.indices] = np.ptp(bounds.limits, axis=1)
        self._kin_sums = np.maximum(1, program.kin.sum(axis=1))
        self._most_natural = program.natural_scale.max()

    def typical(self, instance: Instance) -> Array:
        """Return the size of each signal, from the request alone."""
        # The centre may be far off, and so may the user's zero. Neither is the signals' doing.
        from_centre = np.abs(instance.x0) + self._drift
        from_zero = np.abs(instance.x0 + self._offset) + self._s
        moving = np.minimum(self._from_x0.dot(from_centre), self._from_x0.dot(from_zero))
        # Even a signal at rest has the solver's noise on it.
        at_rest = np.minimum(self._units, instance.size) * self._reliance
        return np.asarray(moving + at_rest + self._rounding)

    def tolerance(self, typical: Array) -> Array:
        """Return by how much each limit of the band may be exceeded."""
        return np.asarray(self.program.band.allowance + self._row_sizes.dot(typical)[:, None])

    def start_violation(self, instance: Instance) -> tuple[int, int, float] | None:
        """Return the row, the side and the amount, if x0 itself is outside the constraints."""
        start = self.program.start
        excess = (self._start_C.dot(instance.x0)[:, None] - start.limits) * OUTWARD
        if not count_nonzero(excess > start.allowance):
            return None
        sizes = abs(self._start_C).dot(self.typical(instance)[: instance.n])
        beyond = excess - start.allowance - ACCURACY * sizes[:, None]
        row, side = divmod(int(beyond.argmax()), 2)
        return (row, side, excess[row, side]) if beyond[row, side] > 0 else None

    def within_limits(self, instance: Instance, typical: Array, y: Array) -> bool:
        """Whether `y` meets the constraints."""
        excess = (self._C.dot(y)[:, None] - instance.limits) * OUTWARD
        if not count_nonzero(excess > self.program.band.allowance):
            return True
        # A problem may be widened by the whole tolerance, and a solver then needs some more.
        allowed = 1.1 * self.tolerance(typical)
        if self._own_rows is not None:
            allowed += self._own_rows.dot(np.abs(y))[:, None]
        return not count_nonzero(excess > allowed)

    def obeys_dynamics(self, instance: Instance, typical: Array, y: Array) -> bool:
        """Only the terms of an equation excuse its error, not a large entry somewhere else."""
        equations = self._equations(instance.t)
        error = np.abs(equations.E.dot(y) - instance.driven)
        allowed = equations.sizes.dot(typical)
        if not count_nonzero(error > allowed):
            return True
        allowed += CANCELLATION * abs(equations.E).dot(np.abs(y))
        return not count_nonzero(error > allowed)

    def violates(self, typical: Array, y: Array) -> bool:
        """Whether `y` makes use of a slack."""
        return bool((y > ACCURACY * self._kin.dot(typical))[self.program.price > 0].any())

    def optimal(
        self, instance: Instance, typical: Array, y: Array, limits: Array, witness: Solution
    ) -> bool:
        """Whether no plan within `limits` costs less than `y`, by the multipliers of `witness`.

        The Lagrangian is convex, and nowhere above a feasible plan's cost. So its value at the
        witness, less its slope times the distance to a cheaper plan, is a lower bound on the cost.
        """
        cost = self.cost(instance, y)
        allowed = self.allowed_gap(typical, cost)
        if cost <= allowed:  # no cost is negative
            return True
        value, slope = self._lagrangian(instance, limits, witness)
        gap, slope = cost - value, np.abs(slope)
        # One generous distance for all variables is quick, and usually settles it.
        worth = self._worth(cost) * self._most_natural
        furthest = max(_largest(np.abs(witness.y)), _largest(typical), worth)
        if gap + slope.dot(self._kin_sums) * furthest <= allowed:
            return True
        return bool(gap + slope.dot(self.reach(instance, typical, witness.y, cost)) <= allowed)

    def allowed_gap(self, typical: Array, cost: float) -> float:
        """Return by how much a plan of this `cost` may exceed a lower bound."""
        return float(OPTIMALITY * cost + self._small_gap.dot(typical**self._power))

    def reach(self, instance: Instance, typical: Array, y: Array, cost: float) -> Array:
        """Return how far from `y`, along each variable, a plan under `cost` is looked for."""
        program = self.program
        in_plan = np.abs(program.signals(y)).max(axis=0)
        signals = np.max([in_plan, typical, self._worth(cost) * program.natural_scale], axis=0)
        reach = np.maximum(self._kin.dot(signals), np.abs(y))
        # No such plan crosses a box, or spends more than `cost` on one variable.
        with np.errstate(divide="ignore"):
            by_weight = (cost / self._weights) ** (1 / self._power)
            by_ridge = np.sqrt(cost / program.ridge)
            by_price = cost / (instance.price_factor * program.price)
        return np.asarray(np.min([reach, self._widths, by_weight, by_ridge, by_price], axis=0))

    def _worth(self, cost: float) -> float:
        """Return the error, in multiples of a signal's natural scale, that has about this cost."""
        return float((cost * self.program.unit) ** (1 / self._power))

    def cost(self, instance: Instance, y: Array) -> float:
        """Return the objective."""
        program, error = self.program, y - instance.reference
        weighted = self._W.dot(error)
        cost = error.dot(weighted) if program.p is None else self._norms(weighted, program.p).sum()
        if program.width > program.size:
            cost += y.dot(instance.price_factor * program.price + program.ridge * y)
        return float(cost)

    def _lagrangian(
        self, instance: Instance, limits: Array, witness: Solution
    ) -> tuple[float, Array]:
        """Return the Lagrangian's value and gradient at the witness."""
        assert witness.multipliers is not None
        program, y = self.program, witness.y
        on_dynamics, on_limits, on_terms = witness.multipliers
        error = y - instance.reference
        if program.p is None:
            slope = 2 * self._W.dot(error)
            value = error.dot(slope) / 2
        else:
            # With dual norms of at most 1, Hölder's inequality puts this below the sum of norms.
            longest = _largest(self._norms(on_terms, _DUAL_NORM[program.p]))
            slope = self._W_turned.dot(on_terms / longest if longest > 1 else on_terms)
            value = error.dot(slope)
        if program.width > program.size:
            price = instance.price_factor * program.price
            value += y.dot(price + program.ridge * y)
            slope += price + 2 * program.ridge * y

        # Each row adds its multiplier times (row . y - limit).
        pressed = np.where(on_limits > 0, limits[:, 1], limits[:, 0])
        absent = np.isinf(pressed)
        if count_nonzero(absent):
            on_limits, pressed = np.where(absent, 0, on_limits), np.where(absent, 0, pressed)
        rows = self._equations(instance.t).turned.dot(on_dynamics) + self._C_turned.dot(on_limits)
        value += rows.dot(y) - on_dynamics.dot(instance.driven) - on_limits.dot(pressed)
        return float(value), slope + rows

    def _norms(self, values: Array, p: float) -> Array:
        """Return the norm of each term's share of `values`, which has an entry a row of W."""
        sizes, starts = np.abs(values), self._term_starts
        if len(starts) == len(sizes):  # every term is a single number
            return sizes
        if p == np.inf:
            return np.maximum.reduceat(sizes, starts)
        return np.asarray(np.add.reduceat(sizes**p, starts) ** (1 / p))

    def _equations(self, t: int) -> _Equations:
        E = self.program.dynamics(t)
        if self._dynamics is None or self._dynamics.source is not E:
            self._dynamics = _Equations(E, self.program.kin)
        return self._dynamics


class _Equations:
    """The dynamics E in the forms that the test uses."""

    def __init__(self, E: Matrix, kin: Matrix) -> None:
        self.source = E
        self.E, self.turned = _compact(E), _compact(E.T)
        self.sizes = _compact(ACCURACY * abs(E) @ kin)


def _compact(M: Matrix) -> Matrix:
    return M.toarray() if M.shape[0] * M.shape[1] <= _SMALL else sparse.csr_array(M)


def _largest(values: Array) -> float:
    """Return the maximum, or 0 of nothing. On a short array this is thrice as fast as `max`."""
    return float(values[values.argmax()]) if values.size else 0.0
