"""The short cut for a quadratic cost: eliminate the states, then solve with DAQP.

Every trajectory is ``y = best + N z``, where `best` is the optimum without constraints and prices,
and the cost above it is ``|z|^2``. That leaves the least-distance problem

    minimise |z - pull|^2  subject to  lower <= M z <= upper,

where `pull` is the optimum with prices. If z = 0 is the answer, no solver runs. This file does not
call `verify`, but makes its three checks in z: the dynamics hold by construction, the limits are
tested, and the duality gap is closed. A new check belongs in both files. Whatever fails them, or is
unusual, returns None and goes to the general methods.

Each numpy call is a measurable part of a small solve. Hence `dot`, `take` and work in place.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import isfinite, sqrt
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dtrtri, dtrtrs

from .._checks import Array, Indices, Mask, all_true
from ..tolerances import LARGEST_SIZE, NEGLIGIBLE, OPTIMALITY, ROUNDING, TINY
from .dynamics import signal_columns, simulated
from .problem import Program, Request, Solution
from .scaling import Scaling
from .sparse import Scaled, installed

MAX_ENTRIES = 1_200_000  # of a dense matrix from the inputs, or the offsets, to the trajectory
MAX_NEW_ENTRIES = 150_000  # of E, if it is new at each solve
MOST_GROWTH = 1e4  # of a normalised state in answer to an input, if no gain holds it back
MOST_UNEVEN = 1e7  # with weights further apart, a small cost cannot be told from none
SPREAD = 1e6  # the rounding of a state this much larger than those in the cost would show in it
FLAT = 1e-9  # a direction with less curvature, beside the largest, is taken to cost nothing
TRULY_FLAT = 1e-13  # but only if the cost's slope along it is under this
PROXIMAL = 1e-6  # the weight that such a direction gets, about a centre that is iterated
PROXIMAL_STEPS = 30
SLIDE = 1e3  # the length of a proximal step of a linear program, beside the size of the request
SETTLED = 1e-20  # the squared length of a proximal step that counts as none
UNMOVED = 1e-11  # a constraint row this short is one that no input moves
CLIPPED = 0.1  # the share of its allowance by which a limit may be missed
SURELY_ALLOWED = 1e-11  # of a signal's size; a smaller excess spares working out the allowance
OPEN = 1e100  # stands for no limit
ORDINARY = 1e-3, 1e2  # the sizes of a problem at which DAQP's absolute tolerances will do
DAQP_SETTINGS = {"primal_tol": 1e-11, "dual_tol": 1e-13, "eps_prox": 0.0, "iter_limit": 3000}

# The unconstrained values, and what gives N. That is needed only if a limit or a price acts.
Unconstrained = tuple[Array, Callable[[], Array]]


def condense(program: Program) -> Condensed | None:
    """Return the short cut, if the cost is quadratic and there are no further variables."""
    plain = program.power == 2 and program.width == program.length
    small = program.length * (program.m * program.T + 2 * program.n) <= MAX_ENTRIES
    return Condensed(program) if plain and small and installed("daqp") else None


class Elimination:
    """The trajectories of constant dynamics, as ``best [x0; 1] + N z`` in normalised signals.

    The inputs are ``u = K x + v`` with stabilising gains, so that no entry of N grows with the
    horizon. The first `flat` entries of z cost nothing. `usable` is False if some direction has a
    cost that is too small to resolve, yet not zero. `best` is for the program's own `target`, and
    `from_target` takes a normalised change of that to the change of the best z.
    """

    def __init__(self, program: Program, scaling: Scaling) -> None:
        self.scaled = scaled = Scaled(program, scaling)
        n, m, dynamics = program.n, program.m, program.dynamics
        self._E, at_centre = scaled.equations(program.equations)
        self._gains = gains = [] if dynamics.past else dynamics.gains(0, scaling.scale)
        # u_T has no cost. Unless a row ties it to other signals, it repeats u_{T-1}.
        self.tied = _ties_last_input(program)
        inputs = signal_columns(n, m, program.T)[1][: None if self.tied else -m]
        v = np.zeros((program.length, len(inputs)))
        v[inputs, np.arange(len(inputs))] = 1
        N = self._trajectories(np.zeros((len(at_centre), len(inputs))), v)
        is_bounded = bool(gains) or np.abs(N).max() < MOST_GROWTH
        self.usable = is_bounded and scaled.unevenness < MOST_UNEVEN

        # Turn and stretch N, so that the cost is a sphere. Only its columns are combined, so that
        # a small signal keeps its accuracy beside a large one.
        N = solve_triangular(np.linalg.qr(N, mode="r"), N.T, trans="T", check_finite=False).T
        weigh = program.F.T.matrix @ scaled.W.matrix
        HN = weigh @ program.F.dot(N)
        curvatures, directions = np.linalg.eigh(np.nan_to_num(N.T @ HN))
        largest = curvatures[-1] if curvatures[-1] > NEGLIGIBLE else 1.0
        flat = curvatures < FLAT * largest
        self.usable &= np.abs(HN @ directions[:, flat]).max(initial=0) < TRULY_FLAT * largest
        self.N = N @ (directions / np.sqrt(np.where(flat, PROXIMAL * largest, curvatures)))
        self.flat = int(flat.sum())
        self.from_target = (weigh.T @ (self.N * ~flat)).T

        b = np.eye(len(at_centre), n + 1)
        b[n:, n] = (program.offsets.ravel() - at_centre[n:]) / scaled.equation_scale[n:]
        self.target = program.target(Request(np.zeros(n), 0, program.reference))
        target = (self.target - scaled.error_centre) / scaled.error_scale
        self.best = self.optimum(b, np.outer(target, np.eye(1, n + 1, n)))

    def optimum(self, b: Array, target: Array | float = 0.0) -> Array:
        """Return the unconstrained optimum for each column of `b`."""
        program = self.scaled.program
        y = self._trajectories(b, np.zeros((program.length, b.shape[1])))
        for _ in range(2):  # the second pass takes out the rounding of the first
            y += self.N @ (self.from_target @ (target - program.F.dot(y)))
        return y

    def _trajectories(self, b: Array, v: Array) -> Array:
        n, m = self.scaled.program.n, self.scaled.program.m
        y = simulated(self._E, b, v, n, m, self._gains)
        if not self.tied:
            y[-m:] = y[-2 * m - n : -m - n]
        return y


def _ties_last_input(program: Program) -> bool:
    return bool(program.constraints.mixed[:, -program.m :].nnz)


def moved_rows(M: Array, N: Array) -> Mask:
    """Return which rows of ``M = C N`` some input moves."""
    return np.asarray(np.linalg.norm(M, axis=1) > UNMOVED * max(1.0, np.abs(N).max()))


class Condensed:
    """Answers requests in the user's units. It works on the *values* ``constraints.rows @ y``.

    For any z they are ``values + N z``, where the first term is the unconstrained optimum.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        n, m, constraints = program.n, program.m, program.constraints
        self._centre, self._scale = program.scaling.centre[:n], program.scaling.scale[:n]
        own = None if program.dynamics.varies else Elimination(program, program.scaling)
        self._scaled = scaled = own.scaled if own else Scaled(program, program.scaling)
        self._mixed = constraints.mixed.toarray()
        self._limits = constraints.limits(constraints.h, OPEN)
        self._lower, self._upper = self._limits
        self._fixed = not program.own_limits.changes and all_true(self._lower <= self._upper)

        # Unless it is tied, u_T is only clipped to its bounds.
        self._clipped = np.pad(program.clipped, (0, len(self._mixed)))
        self._free = np.zeros_like(self._clipped)
        self._free[program.length - m : program.length] = not _ties_last_input(program)
        self._limited = np.setdiff1d(constraints.row, np.flatnonzero(self._free))
        # An excess under 1 / strictness passes without a look at the allowance.
        sizes = program.row_sizes.dot(program.units_within(program.limits))
        rounding = SURELY_ALLOWED * sizes + ROUNDING * np.abs(scaled.row_centre)
        self._strictness = ~self._free / (rounding + TINY)
        # For `_is_even`: how much the cost sees of each state, and a |x0 - centre|^2 that passes.
        weights = (program.sensitivity * scaled.error_scale**2)[: program.length].reshape(-1, n + m)
        self._visibility = np.sqrt(weights[:, :n].max(axis=0) / scaled.largest_weight)
        self._surely_even = (SPREAD * self._scale.min()) ** 2

        self._own: Any = own
        if own and own.usable:
            best, self._N = self._values(own.best), self._values(own.N)
            self._from_x0 = best[:, :n] / self._scale
            self._at_centre = best[:, n] + scaled.row_centre
            self._own_solver = self._least_distance(self._N, own.flat)
            self._from_target = own.from_target / scaled.error_scale

    def __call__(self, request: Request) -> Solution | None:
        program, state = self._program, request.x0 - self._centre
        if not state.dot(state) < self._surely_even and not self._is_even(state / self._scale):
            return None
        is_new = request.dynamics is not None or self._own is None
        found = self._eliminated_anew(request) if is_new else self._prepared(request, state)
        if found is None:
            return None
        values, directions = found

        limits, lower, upper = self._limits, self._lower, self._upper
        if request.limits is not None or not self._fixed:
            limits = program.constraints.limits(program.right_side(request), OPEN)
            lower, upper = limits[0], limits[1]  # quicker than unpacking
            if not all_true(lower <= upper):
                return None
        if request.price is not None or _clip(values, lower, upper).tobytes() != values.tobytes():
            N, pull = directions(), None
            if request.price is not None:
                pull = request.price.ravel().dot(N[: program.length]) / (-2 * self._scaled.unit)
            solver = self._least_distance(N, 0) if is_new else self._own_solver
            z = solver.solve(limits - values, pull, state / self._scale)
            if z is None:
                return None
            values += N.dot(z)
            inside = _clip(values, lower, upper)
            excess = (values - inside) * self._strictness
            if not excess.dot(excess) <= 1 and not self._tolerable(values, inside, limits):
                return None
            np.putmask(values, self._clipped, inside)
        values[: len(state)] = request.x0
        return Solution(values, program)

    def _tolerable(self, values: Array, inside: Array, limits: Array) -> bool:
        """Whether each value is within its allowance of the nearest one `inside` the limits."""
        allowed = self._program.allowance(limits, only=inside)
        return all_true(self._free | (np.abs(values - inside) <= CLIPPED * allowed))

    def _is_even(self, x: Array) -> bool:
        """Whether no entry of the normalised state `x` dwarfs those that the cost sees."""
        seen = np.abs(self._visibility * np.nan_to_num(x)).max(initial=1)
        return bool(np.abs(x).max() <= min(SPREAD * seen, LARGEST_SIZE))

    def _values(self, z: Array) -> Array:
        """Return the values of the rows, less those at the centre, for normalised trajectories."""
        return self._with_mixed(z * self._scaled.scale[:, None])

    def _with_mixed(self, y: Array) -> Array:
        return np.vstack([y, self._mixed.dot(y)]) if len(self._mixed) else y

    def _least_distance(self, N: Array, flat: int) -> LeastDistanceQP:
        """Rows that no input moves are left out. The test of the limits still covers them."""
        normalised, rows = N / self._scaled.row_scale[:, None], self._limited
        rows = rows[moved_rows(normalised.take(rows, axis=0), normalised)]
        return LeastDistanceQP(N, rows, self._program.equal.take(rows), flat)

    # ---- The program's own dynamics

    def _prepared(self, request: Request, state: Array) -> Unconstrained | None:
        """The unconstrained values are linear in all that a request brings."""
        program = self._program
        if not self._own.usable:
            return None
        values = self._from_x0.dot(state)
        values += self._at_centre
        if request.offsets is not None:
            if program.length * program.offsets.size > MAX_ENTRIES:
                return None
            values += self._from_offsets.dot((request.offsets - program.offsets).ravel())
            if not isfinite(values.dot(values)):
                return None
        if request.reference is not program.reference or request.past is not None:
            z = self._from_target.dot(program.target(request) - self._own.target)
            values += self._N.dot(z)
        return values, lambda: self._N

    @cached_property
    def _from_offsets(self) -> Array:
        b = np.diag(1 / self._scaled.equation_scale)[:, self._program.n :]
        return self._values(self._own.optimum(b))

    # ---- Dynamics that are new at each solve

    @cached_property
    def _for_new_dynamics(self) -> tuple[Any, ...] | None:
        """What `_eliminated_anew` can prepare, or None if it does not apply."""
        program, scaled, m = self._program, self._scaled, self._program.m
        entries = program.length * len(scaled.equation_scale)
        if entries > MAX_NEW_ENTRIES or _ties_last_input(program):
            return None
        states, inputs = signal_columns(program.n, m, program.T)
        # The columns are the trajectory under the central inputs, and the response to each input.
        Y, impulses = np.zeros((program.length, 1 + m * program.T)), np.eye(m * program.T)
        Y[inputs, 1:] = np.vstack([impulses, impulses[-m:]]) * scaled.scale[inputs, None]
        seen = np.flatnonzero(program.sensitivity)  # only these take part in the large products
        W = program.W.matrix[seen][:, seen].toarray() / scaled.unit
        columns = np.append(0, inputs[:-m])  # of E, one for each of Y. The first is overwritten.
        return states, columns, Y, seen, W, MOST_GROWTH * scaled.equation_scale[:, None]

    def _eliminated_anew(self, request: Request) -> Unconstrained | None:
        """Eliminate the states by one triangular solve, and make the cost a sphere by Cholesky.

        Nothing can be prepared, so there are no gains. That is accurate only while the plant does
        not grow much over the horizon.
        """
        if self._for_new_dynamics is None:
            return None
        program, scaled = self._program, self._scaled
        states, columns, Y, seen, W, largest = self._for_new_dynamics
        E = (request.dynamics or program.dynamics).dense_equations(request.t)
        offsets = program.offsets if request.offsets is None else request.offsets
        Y, right = Y.copy(), E.take(columns, axis=1) * scaled.scale.take(columns)
        right[:, 0] = E.dot(scaled.centre) - np.concatenate([request.x0, offsets.ravel()])
        # LAPACK reads a matrix by columns, so this is the transpose as it wants it.
        responses = dtrtrs(E.take(states, axis=1).T, right, trans=1, unitdiag=1)[0]
        if not all_true(np.abs(responses[:, 1:]) < largest):
            return None
        Y[states] = -responses

        errors = Y if len(program.sensitivity) == program.length else program.F.dot(Y)
        errors = errors.take(seen, axis=0)
        errors[:, 0] += (scaled.error_centre - program.target(request)).take(seen)
        H = errors.T.dot(W.dot(errors))
        U, failed = dpotrf(H[1:, 1:])
        inverse = dtrtri(U)[0]
        condition = np.vdot(U, U) * np.vdot(inverse, inverse) / len(U)
        if failed or not FLAT * condition < 1 or not isfinite(H[0, 0]):
            return None
        Y = self._with_mixed(Y)
        best = Y[:, 0] - Y[:, 1:].dot(inverse.dot(H[0, 1:].dot(inverse)))
        return scaled.row_centre + best, lambda: Y[:, 1:].dot(inverse)


class LeastDistanceQP:
    """Finds the z nearest to a point with ``lower <= N z <= upper`` in some `rows`, by DAQP.

    The rows that are `equal` have one limit. The first `flat` entries of z cost nothing in the true
    problem.
    """

    def __init__(self, N: Array, rows: Indices, equal: Mask, flat: int) -> None:
        self._places = np.array([rows, len(N) + rows])  # in a flattened pair of limits
        M = N.take(rows, axis=0)
        gain = 1 / np.sqrt(np.einsum("ij,ij->i", M, M))
        self._gain, self._M = np.array([gain, gain]), M * gain[:, None]
        self._on_flat = np.ascontiguousarray(self._M[:, :flat])
        self._sense = np.where(equal, 5, 0).astype(np.intc)  # 5 is DAQP's flag for an equation
        self._flat = flat
        self.workspace: Any = None  # each solve starts from the last active set

    def solve(self, bounds: Array, pull: Array | None, x: Array) -> Array | None:
        """Return z, if it closes the duality gap.

        `bounds` has the limits of all rows of N. The normalised state `x` shows the request's size.

        The flat entries are the null space of the Hessian. For them this is the proximal-point
        method: each step minimises ``|z - pull - centre|^2`` within the limits, and moves the
        centre to the flat entries of its answer. A linear program has flat entries only.
        """
        flat, limits = self._flat, bounds.take(self._places)
        limits *= self._gain
        if pull is not None:
            if flat == len(pull):  # a linear program, whose prices can be scaled at will
                unit = sqrt(PROXIMAL)  # of z, which moves the normalised signals by 1
                reach = max(unit * _largest(np.abs(x)), _violation(limits)) or unit
                pull *= SLIDE * reach / (sqrt(pull.dot(pull)) or 1.0)
            limits -= self._M.dot(pull)
        size = _violation(limits)
        if size <= 0 and (pull is None or not flat):
            return np.zeros(self._M.shape[1]) if pull is None else pull
        if ORDINARY[0] < size < ORDINARY[1]:
            size = 1.0
        else:
            size = max(size, min(_largest(np.abs(x)), 1.0)) or 1.0
            limits /= size
            pull = None if pull is None else pull / size

        # A flat direction has a small weight about a centre, which follows z until it rests. The
        # centre always starts from zero, so that the plan depends on the request alone.
        centre: Any = 0.0
        shifted = limits
        for _ in range(PROXIMAL_STEPS):
            found = self._least(shifted[0], shifted[1])
            if found is None:
                return None
            z, cost, gap = found
            if pull is not None:
                # Under a tiny weight, the pull and its correction are huge and nearly cancel. They
                # are added here, so that the plan is a trajectory whatever that leaves.
                z += pull
            if not flat:
                break
            step = z[:flat]
            settled = step.dot(step) < SETTLED + NEGLIGIBLE**2 * cost
            step += centre
            if settled:
                break
            centre = step
            shifted = limits - self._on_flat.dot(centre)
        else:
            return None
        if pull is not None:  # the gap is then measured against the size of the priced term
            gap += ROUNDING * cost
            cost = min(cost, 2 * sqrt(pull.dot(pull) * z.dot(z)))
        if not gap <= OPTIMALITY * cost + SETTLED:
            self.workspace = None  # its warm start is not to be trusted either
            return None
        return z if size == 1 else z * size

    def _least(self, lower: Array, upper: Array) -> tuple[Array, float, float] | None:
        """Return the least z within the limits, its squared length, and the duality gap.

        For the multipliers v, that gap is ``|z|^2 + |M'v|^2 + 2 v . (the active limits)``.
        """
        workspace, self.workspace = self.workspace, None  # nothing of a failure reaches the next
        if workspace is None:
            import daqp

            workspace, count = daqp.Model(), self._M.shape[1]
            problem = np.eye(count), np.zeros(count), self._M, upper, lower, self._sense.copy()
            if not len(upper) or workspace.setup(*problem)[0] < 0:
                return None
            workspace.settings = workspace.settings | DAQP_SETTINGS
        elif workspace.update(None, None, None, upper, lower) < 0:
            return None  # it would go on to report its last answer as a success
        z, _, flag, info = workspace.solve()
        if flag != 1:
            return None
        self.workspace, multipliers = workspace, info["lam"]
        if self._M.size < 5_000:
            force = multipliers.dot(self._M)
        else:
            (active,) = multipliers.nonzero()
            force = multipliers.take(active).dot(self._M.take(active, axis=0))
        pressed, cost = np.where(np.signbit(multipliers), lower, upper), float(z.dot(z))
        return z, cost, cost + float(force.dot(force)) + 2 * float(multipliers.dot(pressed))


def _clip(values: Array, lower: Array, upper: Array) -> Any:
    """Like numpy's, in a third of the time."""
    return np.minimum(np.maximum(values, lower), upper)


def _violation(limits: Array) -> float:
    """Return by how much zero misses the limits."""
    return _largest(np.maximum(limits[0], -limits[1]))


def _largest(values: Array) -> float:
    """Return the maximum, or 0 of nothing. On a short array this is thrice as fast as `max`."""
    return float(values.item(values.argmax())) if values.size else 0.0
