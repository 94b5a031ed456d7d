"""The fast route for a quadratic cost: eliminate the states, then DAQP.

With ``u = K x + v`` and stabilising gains, every trajectory is ``y = free response + N v``, and
no entry of N grows with the horizon. Measuring v from the unconstrained optimum, in coordinates
in which the cost is a sphere, leaves

    minimise |z|^2  subject to  lower(x0) <= M z <= upper(x0),

where only the limits depend on x0, and linearly. If z = 0 is feasible no solver is needed.
Whatever is unusual here returns None, and the sparse route takes over.
"""

from __future__ import annotations

from math import sqrt
from typing import Any

import daqp
import numpy as np

from .._checks import Array
from .allowances import OPTIMALITY
from .band import OUTWARD
from .scaling import EPS
from .stacked import Program, Request

_SETTINGS = {"primal_tol": 1e-11, "dual_tol": 1e-13, "eps_prox": 0.0, "iter_limit": 3000}
_OPEN = 1e30  # DAQP's infinity
_EQUALITY = 5  # DAQP's flag for a row that is always active
_PROXIMAL = 1e-6  # the weight on directions without cost, about a centre that is iterated
_SETTLED = 1e-20  # the squared length of a proximal step that counts as none
_MANY = 5_000  # entries of M, from which it pays to pick out the active rows
_CLIPPED = 0.01  # the share of its allowance by which an answer may miss a limit, and be clipped
_SPREAD = 1e6  # the rounding of a state this much larger than those in the cost would show in it


class Condensed:
    """Solves a time-invariant program from x0, in the user's units. See `usable`."""

    def __init__(self, program: Program, reference: Array) -> None:
        n, width = program.n, program.n + program.m
        self._n, self._size, self._reference = n, program.size, reference
        self._centre, self._scale = program.scaling.centre[:n], program.scaling.scale[:n]
        instance = program.instance(Request(self._centre, 0, reference))
        self._least_size = instance.size

        free, N = trajectories(program, instance.drift)
        N, self._flat, self.usable = whitened(program, N)
        weights = program.W.diagonal().reshape(-1, width)[:, :n].max(axis=0)
        self._visibility = np.sqrt(weights / max(program.W.max(), 1e-300))
        self._surely_even = (_SPREAD * self._scale.min()) ** 2
        self.usable &= self._even(instance.drift[0])
        # The columns stand for x0 - centre, and for 1.
        best, priced = free, N[:, self._flat :]
        target = np.outer(instance.reference, np.eye(1, n + 1, n))
        for _ in range(2):  # the second pass takes out the rounding of the first
            best -= priced @ (priced.T @ (program.W @ (best - target)))
        best /= np.append(self._scale, 1)
        # How far a change of the reference, previewed or constant, moves the unconstrained z.
        pull = (program.W @ N).T.reshape(-1, program.T + 1, width) / program.scaling.scale
        pull[: self._flat] = 0
        self._pulls = {2: pull.reshape(len(pull), -1), 1: pull.sum(axis=1)}

        self._set_limits(program, best, N)
        self._set_outputs(program, best, N)
        self._parameters = np.append(np.zeros(n), 1.0)
        self._state = self._parameters[:n]
        self._model: Any = None

    def _set_limits(self, program: Program, best: Array, N: Array) -> None:
        """Prepare the room that z = 0 leaves to each limit: upper, lower, then the fixed rows."""
        n, band, start = self._n, program.band, program.start
        M = band.C @ N
        length = np.linalg.norm(M, axis=1)
        # DAQP cannot take a row that no input moves. It is a test of x0, like those of step 0.
        self._moved = moved = length > 1e-11 * max(1.0, np.abs(N).max())
        rows: list[tuple[Array, Array, Any]] = [(band.C[moved] @ best, band.limits[moved], 0.0)]
        rows += [(band.C[~moved] @ best, band.limits[~moved], 0.9 * band.allowance[~moved])]
        rows += [(start.C @ best[:n], start.limits, 0.9 * start.allowance)]
        room = []
        for values, limits, slack in rows:
            widened = np.clip(limits * OUTWARD + slack, -_OPEN, _OPEN)
            for side, sign in [(1, -1), (0, 1)]:
                room.append(sign * values)
                room[-1][:, n] += widened[:, side]
        self._room = np.vstack([*room, np.eye(1, n + 1, n)])  # never empty
        self._M, self._rows = np.ascontiguousarray(M[moved]), int(moved.sum())
        fixed = np.zeros((len(self._room) - 2 * self._rows, N.shape[1]))
        self._taken = np.vstack([self._M, -self._M, fixed])  # of the room, by z
        self._sense = (_EQUALITY * band.equal[moved]).astype(np.intc)

    def _set_outputs(self, program: Program, best: Array, N: Array) -> None:
        """Prepare y in the user's units, followed by the rows that are not bounds on it."""
        band = program.band[self._moved]
        single = np.diff(band.C.indptr) == 1
        extra = band[~single]
        scale = np.append(np.tile(program.scaling.scale, program.T + 1), np.ones(len(extra)))
        centre = np.append(np.tile(program.scaling.centre, program.T + 1), np.zeros(len(extra)))
        outputs = np.vstack([best, extra.C @ best]) * scale[:, None]
        outputs[:, self._n] += centre
        self._output = outputs
        self._correction = np.vstack([N, extra.C @ N]) * scale[:, None]
        limits = np.vstack([np.tile([-np.inf, np.inf], (program.size, 1)), extra.limits])
        limits[band[single].C.indices] = band.limits[single]
        self._lower, self._upper = limits.T * scale + centre
        for side, exact in zip([self._lower, self._upper], program.input_bounds, strict=True):
            side[: program.size].reshape(program.T + 1, -1)[:, self._n :] = exact
        allowance = np.where(np.isfinite(band.limits), band.allowance, np.inf).min(axis=1)
        allowed = np.append(np.full(program.size, np.inf), allowance[~single])
        allowed[band[single].C.indices] = allowance[single]
        self._strictness = 1 / (_CLIPPED * allowed * scale + 10 * EPS * np.abs(centre))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._parameters = self._parameters.copy()
        self._state = self._parameters[: self._n]  # pickling does not keep a view a view

    def solve(self, x0: Array, reference: Array | None) -> Array | None:
        """Return the checked optimum y, flat and in the user's units, or None.

        Each numpy call here is a measurable part of a small solve, hence `dot` and `argmin`.
        """
        np.subtract(x0, self._centre, self._state)
        small = self._state.dot(self._state) < self._surely_even
        if not small and not self._even(self._state / self._scale):
            return None
        room = self._room.dot(self._parameters)
        y: Array = self._output.dot(self._parameters)
        if reference is not None:
            moved = self._pulls[reference.ndim].dot((reference - self._reference).ravel())
            room -= self._taken.dot(moved)
            y += self._correction.dot(moved)
        shortfall = -room.item(room.argmin())
        if shortfall > 0:
            z = self._nearest(room, shortfall)
            if z is None:
                return None
            y += self._correction.dot(z)
        if not shortfall < -1e-6:  # unless `room` has shown every limit to be well clear
            inside = np.minimum(np.maximum(y, self._lower), self._upper)
            y -= inside
            y *= self._strictness
            if not y.dot(y) <= 1:
                return None
            y = inside
        y[: self._n] = x0
        return y

    def _even(self, x: Array) -> bool:
        """Whether no entry of the normalised `x` dwarfs those that the cost sees."""
        largest = np.abs(x).max()
        return bool(
            largest < 1e50 and largest <= _SPREAD * np.abs(self._visibility * x).max(initial=1)
        )

    def _nearest(self, room: Array, shortfall: float) -> Array | None:
        """Return the least z that fits into `room`."""
        rows = self._rows
        fixed = room[2 * rows :]
        if fixed.item(fixed.argmin()) < 0:
            return None
        size = 1.0
        if not 1e-3 < shortfall < 1e2:  # DAQP's tolerances are absolute
            request = max(self._least_size, *map(abs, (self._state / self._scale).tolist()))
            size = max(shortfall, min(request, 1.0))
            room /= size
        upper, lower = room[:rows], -room[rows : 2 * rows]
        z = self._daqp(upper, lower)
        if z is not None and self._flat:
            step = z[: self._flat]
            if step.dot(step) >= _SETTLED:
                z = self._settle(z, upper, lower)
        return z if z is None or size == 1 else z * size

    def _settle(self, z: Array, upper: Array, lower: Array) -> Array | None:
        """Free the directions without cost of their small weight, by proximal steps.

        They always start from zero, so that the plan depends on x0 alone.
        """
        centre = np.zeros(self._flat)
        for _ in range(30):
            centre += z[: self._flat]
            shift = self._M[:, : self._flat].dot(centre)
            found = self._daqp(upper - shift, lower - shift)
            if found is None:
                return None
            z, step = found, found[: self._flat]
            if step.dot(step) < _SETTLED:
                step += centre
                return z
        return None

    def _daqp(self, upper: Array, lower: Array) -> Array | None:
        model = self._model
        if model is None:
            model, count = daqp.Model(), self._M.shape[1]
            sense = self._sense.copy()
            if model.setup(np.eye(count), np.zeros(count), self._M, upper, lower, sense)[0] < 0:
                return None
            model.settings = model.settings | _SETTINGS
        # After a failed update DAQP would report its last answer as a success.
        elif model.update(None, None, None, upper, lower) < 0:
            self._model = None
            return None
        z, _, flag, info = model.solve()
        solved = flag == 1 and self._optimal(z, info["lam"], upper, lower)
        self._model = model if solved else None
        return z if solved else None

    def _optimal(self, z: Array, multipliers: Array, upper: Array, lower: Array) -> bool:
        """Whether the duality gap is closed. In z the cost is a sphere, whatever the scaling."""
        pressed = np.where(np.signbit(multipliers), lower, upper)
        if self._M.size < _MANY:
            pull = multipliers.dot(self._M)
        else:
            (active,) = multipliers.nonzero()
            pull = multipliers.take(active).dot(self._M.take(active, axis=0))
        cost = float(z.dot(z))
        bound = -float(pull.dot(pull)) - 2 * float(multipliers.dot(pressed))
        return cost - bound <= OPTIMALITY * cost + _SETTLED


def trajectories(program: Program, drift: Array) -> tuple[Array, Array]:
    """Return the pre-stabilised responses to [x0; 1], and those to v."""
    n, m, T, band = program.n, program.m, program.T, program.band
    # Unless a row ties u_T to x_T, the last planned input will do for it.
    tied = (band.step == T) & band.on_input & (np.diff(band.C[:, :-m].indptr) > 0)
    count = m * (T + 1 if tied.any() else T)
    x = np.eye(n, n + 1 + count)
    y = np.zeros((T + 1, n + m, x.shape[1]))
    for k, (A, B, K) in enumerate(program.stabilised(0)):
        u = K @ x + np.eye(m, x.shape[1], n + 1 + k * m)
        y[k, :n], y[k, n:] = x, u
        x = A @ x + B @ u
        x[:, n] += drift[k]
    y[T, :n], y[T, n:] = x, np.eye(m, x.shape[1], n + 1 + T * m) if tied.any() else u
    columns = y.reshape(program.size, -1)
    return columns[:, : n + 1].copy(), columns[:, n + 1 :]


def whitened(program: Program, N: Array) -> tuple[Array, int, bool]:
    """Return a basis in which the cost is |z|^2, apart from some first columns that cost nothing.

    With it come the number of those, and whether the two kinds are clearly apart.
    """
    N = np.linalg.qr(N)[0]
    WN = program.W @ N
    values, vectors = np.linalg.eigh(N.T @ WN)
    largest = values[-1] if values[-1] > 1e-12 else 1.0
    flat = values < 1e-9 * largest
    clear = np.abs(WN @ vectors[:, flat]).max(initial=0) < 1e-13 * largest
    basis = N @ vectors / np.sqrt(np.where(flat, _PROXIMAL, values / largest))
    return basis / sqrt(largest), int(flat.sum()), bool(clear) and program.unevenness < 1e7
