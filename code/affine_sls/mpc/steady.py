"""Steady states within the constraints, by lexicographic least squares with dense matrices.

A steady state solves ``(I - A) x - B u = s + E d``. `nearest` serves `equilibrium`, the input
before a run and the report. `move` gives the target of a loop with `offset_free`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space, pinv

from .._checks import Array, Mask, dense
from ..errors import SolverError
from ..paper import cost
from ..paper.constraints import left_sides
from ..paper.problem import Problem, stage_rows
from ..paper.system import AffineSystem
from ..qp.problem import Limits
from ..qp.scaling import for_problem
from ..tolerances import NEGLIGIBLE

INPUT_RANK = 1e-11  # an effect this small beside the largest is none
STEERABLE = 1e-7  # weighted signals that move less along the steady states cannot be placed there
MOST_CHANGES = 10  # of the active set, for each constraint
FLAT = 1e-9  # a weight this small beside the largest is none
ALL = slice(None)
Level = tuple[Any, Any]  # W and b


class SteadyStates:
    """Finds them for one problem, and for any plant with the sizes of `plant`.

    `scale` has a size for each entry of [x; u]. By default it is the problem's.
    """

    def __init__(self, plant: AffineSystem, problem: Problem, scale: Array | None = None) -> None:
        self._sizes = n, m = plant.n, plant.m
        self._scale = scale = for_problem(plant, problem).scale if scale is None else scale
        H, self._h, _ = stage_rows(problem, n, m)
        self._H = H.toarray()
        Q, R, P, _, p = cost.weights(problem.cost, n, m)
        on_states = (Q if Q.count_nonzero() else P).toarray()
        self._weights = [  # the levels that choose among steady states: Q, R, and the least move
            _root(on_states, scale[:n], p) @ np.eye(n, n + m),
            _root(R.toarray(), scale[n:], p) @ np.eye(m, n + m, n),
            np.eye(n + m),
        ]
        self._weighted = on_states.any(axis=0) | (not on_states.any())
        self._u_ref = cost.reference(problem.cost, n, m)[n:]
        self._kept_rows: tuple[object, Array] = None, self._H  # the last limits' key, and H
        self._kept: tuple[AffineSystem, Array] | None = None  # the last plant, and drift -> move

    def nearest(
        self,
        plant: AffineSystem,
        point: Array,
        free: Mask | slice = ALL,
        t: int = 0,
        d: ArrayLike | None = None,
        limits: Limits | None = None,
    ) -> Array:
        """Return the steady state [x; u] within the constraints nearest to `point` in Q, then R.

        Only the `free` entries of the point change, and only the constraints on those alone count.
        If there is no such steady state, it is the point that moves least in a step.
        """
        n, found, scale = plant.n, point.copy(), self._scale
        drift = (plant.step(point[:n], point[n:], t, d=d) - point[:n]) / scale[:n]
        levels = [(self._equations(plant, t), drift), *((W, 0) for W in self._weights)]
        H, h = self._rows(limits, steps=1)
        used = ~np.delete(H, free, axis=1).any(axis=1)
        G, slack = (H * scale)[used][:, free], (h - H @ point)[used]
        found[free] += scale[free] * prioritised([(W[:, free], b) for W, b in levels], 0, G, slack)
        return found

    def holding_input(self, plant: AffineSystem, x: Array, **when: Any) -> Array:
        """Return the input within its bounds under which `x` moves least, and then the cheapest."""
        inputs = slice(plant.n, None)
        return self.nearest(plant, np.append(x, self._u_ref), inputs, **when)[inputs]

    def move(
        self, plant: AffineSystem, t: int, point: Array, drift: Array, limits: Limits | None
    ) -> Array:
        """Return the [dx; du] from a `point` to a steady state, if it moves by `drift` in a step.

        This is the target calculation of offset-free control. Unlike `nearest`, it puts Q before
        the constraints, so an input that is too weak stays at its bound.

        It takes the least move in Q. Among those it meets the constraints, or comes closest to
        that, and then takes the least move in R. A state that no weighted one depends on, such as
        a motor's angle under speed control, rests only if that costs nothing in Q.

        P takes the place of Q if Q = 0. A bound that varies counts with its loosest value over the
        horizon.
        """
        n, scale = plant.n, self._scale

        def levels(drift: Array) -> list[Level]:
            M, (Q, R, others) = self._equations(plant, t), self._weights
            first = new = self._weighted
            while (new := M[new, :n].any(axis=0) & ~first).any():  # the states that they depend on
                first = first | new
            needed, optional = (M[first], drift[first]), (M[~first], drift[~first])
            return [needed, (Q, 0), optional, (R, 0), (others, 0)]

        # Most moves meet no constraint, and those are linear in the drift.
        if self._kept is None or self._kept[0] is not plant or plant.steps is not None:
            self._kept = plant, scale[:, None] * prioritised(levels(np.diag(1 / scale[:n])))
        move: Array = self._kept[1] @ drift
        H, h = self._rows(limits)
        if (H @ (point + move) <= h).all():
            return move
        return scale * prioritised(levels(drift / scale[:n]), 3, H * scale, h - H @ point)

    def _equations(self, plant: AffineSystem, t: int) -> Array:
        """Return ``[I - A, -B]``, normalised."""
        (A, B, _), n = map(dense, plant.at(t)), plant.n
        return np.asarray(np.hstack([np.eye(n) - A, -B]) * self._scale / self._scale[:n, None])

    def _rows(self, limits: Limits | None, steps: int | None = None) -> tuple[Array, Array]:
        """Return H and h. A limit that varies counts with its loosest value in so many `steps`."""
        if limits is None:
            return self._H, self._h
        if self._kept_rows[0] != limits.key:
            n, m = self._sizes
            self._kept_rows = limits.key, left_sides(limits.parts, n, m)[0][:, : n + m].toarray()
        H = self._kept_rows[1]
        h = limits.table[:steps].max(axis=0)
        used = H.any(axis=1) & np.isfinite(h)
        return H[used], h[used]


def prioritised(
    levels: Sequence[Level], before: int = 0, G: Array | None = None, h: Array | None = None
) -> Array:
    """Solve a lexicographic least-squares problem.

    A level (W, b) minimises ``|W y - b|`` among the minimisers of the levels before it. Just
    `before` that level, ``G y <= h`` is met, or missed by as little as possible. Without those
    constraints, b may have several columns.

    The first level has the steady-state equations, whose rank is judged beside their own size.
    Each later W has a size of about 1.
    """
    free: Array = np.eye(levels[0][0].shape[1])  # the moves that change no earlier level
    y: Array = np.zeros((len(free), *np.shape(levels[0][1])[1:]))
    for i, (W, b) in enumerate(levels):
        U, values, Vt = np.linalg.svd(W @ free)
        size = values.max(initial=0)
        rank = np.count_nonzero(values > (STEERABLE if i else INPUT_RANK * size))
        values, error = values[:rank] / size, U[:, :rank].T @ (b - W @ y) / size
        if G is None or h is None or i < before:
            y = y + free @ (Vt[:rank].T / values @ error)
        elif free.size:
            A, lengths = values[:, None] * Vt[:rank], np.linalg.norm(G, axis=1)
            C, slack = G @ free / lengths[:, None], (h - G @ y) / lengths
            z = _active_set(C, slack) if i == before else np.zeros(len(Vt))
            z += _active_set(C, np.maximum(slack - C @ z, 0), A, error - A @ z)
            y = y + free @ z
        free = free @ Vt[rank:].T
    return y


def _active_set(C: Array, slack: Array, A: Array | None = None, b: Any = 0) -> Array:
    """Minimise ``|A z - b|`` subject to ``C z <= slack``, from the feasible point z = 0.

    Without A, minimise the violation ``|max(C z - slack, 0)|``, from any point. This is the primal
    active-set method, and each step is the shortest that is optimal for its active rows. The
    entries of A and C are at most 1.
    """
    z, active = np.zeros(C.shape[1]), slack < 0
    for _ in range(MOST_CHANGES * (len(C) + 1)):
        if A is None:
            step = pinv(C[active], atol=INPUT_RANK) @ (slack - C @ z)[active]
            multipliers = (C @ (z + step) - slack)[active]
        else:
            N = null_space(C[active], INPUT_RANK)
            step = N @ pinv(A @ N, atol=INPUT_RANK) @ (b - A @ z)
            descent = A.T @ (b - A @ (z + step))
            multipliers = np.linalg.lstsq(C[active].T, descent, INPUT_RANK)[0]
        rates, rounding = C @ step, NEGLIGIBLE * np.linalg.norm(np.append(z + step, b))
        ahead = np.flatnonzero(~active & (rates > rounding))
        shares = np.maximum(slack - C @ z, 0)[ahead] / rates[ahead]
        z = z + shares.min(initial=1) * step
        if shares.min(initial=1) < 1:
            active[ahead[shares.argmin()]] = True
        elif multipliers.min(initial=0) < -rounding:
            active[np.flatnonzero(active)[multipliers.argmin()]] = False
        else:
            return np.asarray(z)
    raise SolverError("the search for a steady state within the constraints did not converge")


def _root(W: Array, scale: Array, p: float | None) -> Array:
    """Return L, of size 1, such that a normalised error e costs the more the longer L e is."""
    L = W * scale
    if p is None:
        values, vectors = np.linalg.eigh(L * scale[:, None])
        values[values < FLAT * values.max()] = 0
        L = (vectors * np.sqrt(values)).T
    return np.asarray(L / (np.abs(L).max() or 1.0))
