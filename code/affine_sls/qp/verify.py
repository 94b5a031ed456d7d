"""The check of a solution, and the proof that there is none. No solver's word is taken.

A plan is checked as it will be returned, in the user's units. Each error is measured against the
signals that it concerns, so the verdict is the same in any units and after any rescaling.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy import count_nonzero
from scipy import sparse

from .._checks import Array, all_true
from ..errors import InfeasibleError
from ..tolerances import FEASIBILITY, NEGLIGIBLE, OPTIMALITY, ROUNDING
from .dynamics import simulated
from .problem import NO_LIMITS, OUTWARD, QP, Multipliers, Operator, Program, widened
from .scaling import largest_weights, power_of_two
from .sparse import AT_REST, Clarabel, Scaled, StandardForm

ACCURACY = 1e-8  # how far a limit may be exceeded, relative to the signals of the request
DYNAMICS = 1e-8  # how far an equation may be missed, relative to the signals in it
WIDENED = 1.1  # a problem may be widened by its whole tolerance, and a solver then needs some more
USUAL = 0.1  # a cost under this share of that of typical signals counts as that much
UNRESOLVED = 1e-5  # a state's cost over the dearest's, under which a solver no longer steers it
RESOLVED = 1e-3  # such a ratio that every solver resolves
WORTH_STEERING = 1e-4  # a state whose errors cost less than this in all has arrived
FURTHER = 100.0  # a cheaper plan is looked for up to this many times the size of each state
EARLIER_STEPS = 1e-3  # of the tolerance: room for the steps before one that is infeasible
FAR = 1e3  # a limit further off than this many times the request would set a solver's accuracy
# A norm folds the magnitudes of the entries with one operation.
NORM = {1: np.add, 2: np.hypot, np.inf: np.maximum}
DUAL_NORM = {1: np.maximum, 2: np.hypot, np.inf: np.add}


class Verifier:
    """Checks solutions of one program. This holds what all requests have in common."""

    def __init__(self, program: Program) -> None:
        self.rows = Operator(program.constraints.rows)
        self.start = np.flatnonzero(program.on_x0[program.constraints.row])  # the rows on x0
        self.on_start = Operator(program.constraints.G[self.start][:, : program.n])
        self.ridge = Operator(program.ridge) if program.ridge.count_nonzero() else None
        self.term_starts = np.flatnonzero(np.diff(program.term, prepend=-1))
        self.allowance = program.allowance(program.limits)
        # Where the optimum costs next to nothing, a gap passes that is small beside the cost of
        # typical signals, or that noise on the most heavily weighted ones explains.
        weights = largest_weights(program.weights)
        main = next((part for part in weights if part.any()), weights[0])
        noise = ACCURACY**2 if program.power == 2 else NEGLIGIBLE
        self.small_gap = USUAL * OPTIMALITY * main + noise * program.T * weights.sum(axis=0)


class Check:
    """The tests for one request, whose `size` is in multiples of the program's own scaling.

    The tolerances are fixed before any solver runs, so every attempt meets the same ones.
    """

    def __init__(self, verifier: Verifier, qp: QP, size: float) -> None:
        self.qp = qp
        self._verifier = verifier
        self._program = qp.program
        program, limits = qp.program, qp.given_limits
        # The size that x0 and the offsets give each signal [x; u]. The centre may be far off, and
        # so may the user's zero, so the nearer of the two counts.
        sizes = np.minimum(np.abs(qp.b), np.abs(qp.b - qp.E.dot(program.centre)))
        self.given = np.zeros(program.n + program.m)
        np.maximum.reduce(sizes.reshape(-1, program.n), out=self.given[: program.n])
        # The same, with a modest size for a signal that the request leaves at rest.
        units = program.units_within(limits)
        self.typical: Array = self.given + np.minimum(units, size * program.scaling.scale)

    @cached_property
    def tolerance(self) -> Array:
        """By how much each lower and upper limit may be exceeded."""
        program, limits = self._program, self.qp.given_limits
        own = self._verifier.allowance if limits is program.limits else program.allowance(limits)
        return np.asarray(own + ACCURACY * program.row_sizes.dot(self.given))

    def extents(self, y: Array) -> Array:
        """Return the size of each signal in the plan `y`, without u_T, which is free."""
        program = self._program
        sizes = np.minimum(np.abs(y), np.abs(y - program.centre))[: program.length]
        sizes[-program.m :] = 0
        return np.asarray(np.maximum.reduce(sizes.reshape(program.T + 1, -1)))

    def feasible_plan(self, found: Array, has_maps: bool = False) -> Array | None:
        """Return the y that was `found`, with exact x0 and input bounds, if it is then feasible.

        Where a solver's states miss the dynamics, those that follow from its inputs are tried.
        """
        qp, program = self.qp, self._program
        lower, upper = qp.limits[:, : program.width]
        y = np.where(program.clipped, np.minimum(np.maximum(found, lower), upper), found)
        y[: program.n] = qp.request.x0
        if not self.obeys_dynamics(y):
            with np.errstate(over="ignore", invalid="ignore"):
                y = simulated(qp.E.quick, qp.b, y, program.n, program.m)
            if has_maps and not self._is_noise(y - found, self.cost(found)):
                return None  # its maps would give another plan
        return y if self.within_limits(y) else None

    def _is_noise(self, change: Array, cost: float) -> bool:
        """Whether each entry is negligible beside its signal or, if weighted, beside `cost`."""
        program, change = self._program, np.abs(change) / FEASIBILITY
        costs = program.padded(program.sensitivity[: program.length]) * change**program.power
        small = change <= program.size_map.dot(self.typical)
        return all_true(small | (costs > 0) & (costs < cost))

    def obeys_dynamics(self, y: Array) -> bool:
        """Only the signals in an equation excuse its error, not a large one somewhere else."""
        qp, n = self.qp, self._program.n
        errors, sizes = np.abs(qp.E.dot(y) - qp.b), self.given + AT_REST * self.typical
        if not count_nonzero(errors.reshape(-1, n) > DYNAMICS * sizes[:n]):
            return True  # each equation has at least its own state in it
        sizes = self._program.size_map.dot(sizes + self.extents(y))
        return not count_nonzero(errors > qp.E.abs.dot(DYNAMICS * sizes + ROUNDING * np.abs(y)))

    def within_limits(self, y: Array) -> bool:
        """Whether `y` meets the inequalities."""
        excess = (self._verifier.rows.dot(y) - self.qp.limits) * OUTWARD
        return all_true(excess <= 0) or all_true(excess <= WIDENED * self.tolerance)

    def cost(self, y: Array) -> float:
        """Return the objective, without the prices on the signals."""
        program = self._program
        error = program.F.dot(y) - self.qp.target
        weighted, p = program.W.dot(error), program.weights.p
        J = error.dot(weighted) if p is None else self._norms(weighted, NORM[p]).sum()
        return float(J) + self.penalty(y)

    def penalty(self, y: Array) -> float:
        """Return what `y` pays for its further variables."""
        ridge, prices = self._verifier.ridge, self.qp.penalty
        quadratic = y.dot(ridge.dot(y)) if ridge else 0
        return float(quadratic + (0 if prices is None else prices.dot(y)))

    def allowed_gap(self, cost: float) -> float:
        """Return by how much a plan of this `cost` may exceed a lower bound."""
        small = self._verifier.small_gap.dot(self.typical**self._program.power)
        return float(OPTIMALITY * cost + small)

    def margin(self, y: Array, limits: Array, at: Array, multipliers: Multipliers) -> float:
        """Return the allowed duality gap less that of `y`. It is optimal if that is not negative.

        The Lagrangian L is convex, and nowhere above the cost of a feasible plan. So
        ``L(at) - |grad L(at)| . reach`` is a lower bound on the cost of all plans within
        `limits` and ``at +- reach``, for any multipliers. Poor ones can only fail a good plan.

        With prices, the gap is relative to a cost in which earnings count as costs.
        """
        program, price, cost = self._program, self.qp.price, self.cost(y)
        allowed = self.allowed_gap(cost)
        if not allowed < np.inf:  # the signals overflow, and then any plan would pass
            return -np.inf
        if price is None and cost <= allowed:  # without prices, no cost is negative
            return allowed - cost
        value, slope = self._lagrangian(limits, at, multipliers)
        gap = cost - value
        if price is not None:
            gap, slope = gap + price.dot(y - at), slope + price
            # Earnings may cancel costs, so each counts with its size.
            typical = program.size_map.dot(self.typical)
            amounts = np.minimum(np.abs(y), np.abs(at - program.centre)) + USUAL * typical
            allowed += np.abs(price).dot(OPTIMALITY * amounts + ROUNDING * np.abs(y))
        return float(allowed - gap - np.abs(slope).dot(self.reach(at, cost)))

    def reach(self, y: Array, cost: float) -> Array:
        """Return how far from `y`, along each variable, a plan under `cost` is looked for."""
        program, cost = self._program, max(cost, 0)
        shown = np.maximum(self.extents(y), self.typical)
        worthwhile = cost ** (1 / program.power) * program.scaling.scale
        # A state goes only where the inputs take it, however small its weight is.
        worthwhile[: program.n] = np.minimum(worthwhile, FURTHER * shown)[: program.n]
        signals = np.maximum(shown, worthwhile)
        reach = np.maximum(self._program.size_map.dot(signals), np.abs(y - program.centre))
        # No such plan crosses a box. Nor does it spend more than `cost` on one variable, unless
        # it can earn that back.
        lower, upper = self.qp.limits[:, : program.width]
        reach = np.minimum(reach, np.abs(upper - lower))
        if self.qp.price is None:
            weights = program.padded(program.sensitivity[: program.length]) ** (1 / program.power)
            inverse = weights / (cost ** (1 / program.power) or np.inf)
            if self.qp.penalty is not None:
                inverse += self.qp.penalty / (cost or np.inf)
            reach /= np.maximum(1, reach * inverse)
        return np.asarray(reach)

    def _lagrangian(self, limits: Array, y: Array, multipliers: Multipliers) -> tuple[float, Array]:
        """Return its value and its gradient, without the prices."""
        qp, program, verifier = self.qp, self._program, self._verifier
        on_dynamics, on_limits, on_norms = multipliers
        error = program.F.dot(y) - qp.target
        if program.weights.p is None:
            pull = 2 * program.W.dot(error)
        else:
            # With dual norms of at most 1, Hölder's inequality puts this below the sum of norms.
            lengths = self._norms(on_norms, DUAL_NORM[program.weights.p]).take(program.term)
            pull = program.W.T.dot(on_norms / np.maximum(lengths, 1))
        value, slope = error.dot(pull) / program.power + self.penalty(y), program.F.T.dot(pull)
        if verifier.ridge:
            slope += 2 * verifier.ridge.dot(y)
        if qp.penalty is not None:
            slope += qp.penalty

        # Each row adds its multiplier times (row . y - limit), if it has that limit.
        pressed = np.where(on_limits > 0, limits[1], limits[0])
        absent = np.isinf(pressed)
        on_limits[absent], pressed[absent] = 0, 0
        value += on_dynamics.dot(qp.E.dot(y) - qp.b) + on_limits.dot(verifier.rows.dot(y) - pressed)
        return float(value), slope + qp.E.T.dot(on_dynamics) + verifier.rows.T.dot(on_limits)

    def _norms(self, values: Array, fold: np.ufunc) -> Array:
        """Return the norm of each term's share of `values`, which has an entry a row of W."""
        return fold.reduceat(np.abs(values), self._verifier.term_starts)

    def balancing_factors(self, y: Array) -> Array | None:
        """Return a factor for each signal's error, if a state costs too little to be steered.

        The signals are sorted by what they cost in the plan `y`. Those above the widest gap get a
        factor that narrows it to `RESOLVED`, at which they still come first.
        """
        program, length = self._program, self._program.length
        by_step = program.sensitivity[:length].reshape(program.T + 1, -1)
        if count_nonzero((by_step[0] + by_step[-1])[: program.n]) < 2:  # weighted by Q or by P
            return None
        costs = program.sensitivity * np.abs(program.F.dot(y) - self.qp.target) ** program.power
        shares = costs[:length].reshape(program.T + 1, -1)[1:].sum(axis=0)
        of_states = shares[: program.n].tolist()
        most = UNRESOLVED * max(of_states)
        if not any(WORTH_STEERING < share < most for share in of_states):
            return None
        rising = np.sort(shares[shares > WORTH_STEERING])
        ratios = rising[:-1] / rising[1:]
        factor = power_of_two((ratios.min() / RESOLVED) ** (1 / program.power))
        return np.where(shares > rising[ratios.argmin()], factor, 1.0) if factor < 1 else None

    # ---- Infeasibility

    def require_start(self) -> None:
        """Raise if x0 itself is outside the constraints."""
        qp, rows = self.qp, self._verifier.start
        excess = self._verifier.on_start.dot(qp.request.x0) - qp.h.take(rows)
        if count_nonzero(excess > 0):
            tolerance = self._by_inequality[rows]
            worst = int(np.argmax(excess - tolerance))
            if excess[worst] > tolerance[worst]:
                raise self._infeasible(rows[worst], excess[worst], "x0 itself violates")

    @property
    def _by_inequality(self) -> Array:
        """The `tolerance` of each row of ``G y <= h``."""
        constraints = self._program.constraints
        return np.asarray(self.tolerance[constraints.side, constraints.row] / constraints.gain)

    def least_widening(self, scaled: Scaled, size: float) -> float | None:
        """Return the least share of their tolerances by which the limits must be widened.

        If that is more than 1, raise InfeasibleError for the first step at which it is. Return None
        if the solver cannot tell.
        """
        T = self._program.T
        # The problem is feasible up to step `good`, by widening it `share`, and not up to `bad`.
        good, bad, share = -1, T + 1, 0.0
        while bad - good > 1:
            # Short horizons first: past a violation, an unstable plant's states outgrow any solver.
            step = min(2 * good + 3, T) if bad > T else (good + bad) // 2
            found = self._phase_one(scaled, size, step)[0]
            if found is None:
                return None
            good, bad, share = (step, bad, found) if found <= 1 else (good, step, share)
        if good == T:
            return share
        found, i = self._phase_one(scaled, size, bad, earlier=share + EARLIER_STEPS)
        if found is None:
            return None
        violation = found * self._by_inequality[i]
        raise self._infeasible(i, violation, "no admissible inputs meet", self._program.caveat)

    def _phase_one(
        self, scaled: Scaled, size: float, last: int, earlier: float | None = None
    ) -> tuple[float | None, int]:
        """Return the least widening up to step `last`, and the inequality that is most to blame.

        That is a linear program which always has a solution. With `earlier`, the inequalities
        before `last` are widened by just that much.
        """
        qp, program, constraints = self.qp, self._program, self._program.constraints
        lower, upper = constraints.limits(np.where(constraints.exact, qp.h, np.inf))
        exact = constraints.exact & (lower <= upper)[constraints.row]
        reached = (constraints.step <= last) & ~program.on_x0[constraints.row]
        chosen = np.flatnonzero(reached & np.isfinite(qp.h))
        if exact[chosen].all():
            return 0.0, 0
        G = constraints.G[chosen]
        unit = (scaled.row_scale[constraints.row] / constraints.gain)[chosen]

        # Each inequality is C z <= h + give * widening.
        C = sparse.csr_array(G * scaled.scale / unit[:, None])
        h = (qp.h[chosen] - G @ scaled.centre) / (size * unit)
        give = (self._by_inequality * ~exact)[chosen] / (size * unit)
        if earlier is not None:
            before = constraints.step[chosen] < last
            h, give = h + earlier * give * before, give * ~before
        equations = slice(program.n * (last + 1))
        E, at_centre = scaled.equations(qp.E)
        b = ((qp.b - at_centre) / (size * scaled.equation_scale))[equations]
        used = np.union1d(E[equations].indices, C.indices)

        # The last variable is the widening times FEASIBILITY.
        give, shrink = give / FEASIBILITY, np.maximum(1, h / FAR)
        G = sparse.hstack([C[:, used], sparse.csr_array(-give[:, None])]) / shrink[:, None]
        count, h = len(used) + 1, h / shrink
        A = widened(E[equations][:, used], count)
        q, limits = np.eye(1, count, count - 1)[0], np.tile(NO_LIMITS, count + len(h))
        limits[0, count - 1], limits[1, count:] = 0, h
        form = StandardForm(sparse.csc_array((count, count)), A, G)
        found = Clarabel().solve(form, q, b, limits)
        if found is not None:
            z, on_equations, on_limits = found
            least, on_rows = max(0.0, z[-1]), on_limits[count:]
            # "Infeasible" takes a proof: the multipliers must bound the widening from below.
            slope = q + A.T @ on_equations + G.T @ on_rows + on_limits[:count]
            bound = -b @ on_equations - h @ on_rows - np.abs(slope) @ np.maximum(1, np.abs(z))
            if least <= FEASIBILITY or bound >= least / 2:
                return least / FEASIBILITY, int(chosen[np.argmax(on_rows * give / shrink)])
        return None, 0

    def _infeasible(self, i: int, violation: float, what: str, caveat: str = "") -> InfeasibleError:
        label, step = self._program.constraints.labels[i], int(self._program.constraints.step[i])
        found = f"{what} {label} at step {step}; the least violation is {violation:.4g}"
        message = f"infeasible: {found} {caveat}".strip()
        return InfeasibleError(message, constraint=label, step=step, violation=float(violation))
