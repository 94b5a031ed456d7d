"""Offset-free control: estimate what the plant's offset lacks, and aim where it can rest.

This is the disturbance model of Muske and Badgwell (2002) and of Pannocchia and Rawlings (2003),
in its simplest case: the state is measured, and each of its equations has an unknown constant.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from .. import tolerances
from .._checks import Array, dense, within_limit
from ..numerics.dynamics import Dynamics
from ..numerics.request import Request
from ..numerics.scaling import for_problem
from ..paper import cost
from ..paper.system import AffineSystem, require_steps
from .setting import Setting

GAIN = 0.2  # the share of each prediction error that joins the estimate, unless the user says
MAX_SIGNALS = 1_000  # the target is found with dense matrices


class Offsets:
    """Puts an estimate of the offset into the requests of one controller."""

    def __init__(self, setting: Setting) -> None:
        n, m = setting.plant.n, setting.plant.m
        within_limit("for offset_free, n + m", n + m, MAX_SIGNALS)
        self._setting = setting
        self._scale = for_problem(setting.plant, setting.problem).scale
        Q, R, P, _, p = cost.weights(setting.problem.cost, n, m)
        on_states = (Q if Q.count_nonzero() else P).toarray()
        # The target leaves the reference of the states as little as it can, then that of the
        # inputs. Last come the signals without a weight.
        self._priorities = [
            _root(on_states, self._scale[:n], p) @ np.eye(n, n + m),
            _root(R.toarray(), self._scale[n:], p) @ np.eye(m, n + m, n),
        ]
        self._kept: tuple[AffineSystem, Array] | None = None

    def put_into(self, request: Request, offset: Array) -> Request:
        """Return the request with `offset` added to s, and with a reference that fits that."""
        dynamics = request.dynamics or self._setting.dynamics
        require_steps(
            dynamics.at_rest(), request.t + dynamics.horizon, f"the plan from t = {request.t}"
        )
        target = request.reference + self._move(request, dynamics, offset)
        d = np.zeros(0) if request.forecast is None else request.forecast[dynamics.samples_used]
        push = offset + dynamics.rest_errors(np.append(np.atleast_2d(target)[0], d))
        if request.push is not None:
            push += request.push
        return request._replace(reference=target, push=push)

    def _move(self, request: Request, dynamics: Dynamics, offset: Array) -> Array:
        """Return the [dx; du] that lets the plant follow the reference, as far as its miss lasts.

        What passes, such as a gust in the forecast or a step in the reference, is left to the
        cost. To cancel that too would take whatever input it needs, however large R is.
        """
        plant, T, t = dynamics.at_rest(), dynamics.horizon, request.t
        n = plant.n
        reference = np.broadcast_to(request.reference, (T + 1, n + plant.m))
        x, u = reference[:, :n], reference[:-1, n:]
        s = plant.s[t : t + T] if plant.s.ndim == 2 else plant.s
        misses = _times(plant.A, t, x[:-1]) + _times(plant.B, t, u) + s + offset - x[1:]
        if request.forecast is not None:
            misses += _times(plant.E, t, request.forecast[-T:])
        if dynamics.samples_used:
            signals = [x, u] if request.forecast is None else [x, u, request.forecast]
            misses -= dynamics.ramp_error(np.concatenate([_slopes(rows) for rows in signals]))

        if self._kept is None or self._kept[0] is not plant or plant.steps is not None:
            self._kept = plant, self._correction(plant, t)
        return np.asarray(self._kept[1] @ np.median(misses, axis=0))

    def _correction(self, plant: AffineSystem, t: int) -> Array:
        """Return the matrix from a miss to the [dx; du] with ``(I - A) dx - B du = miss``."""
        A, B, _ = map(dense, plant.at(t))
        n, scale = plant.n, self._scale
        M = np.hstack([np.eye(n) - A, -B]) * scale / scale[:n, None]
        correction = np.linalg.pinv(M, rtol=tolerances.INPUT_RANK)
        free = null_space(M, rcond=tolerances.INPUT_RANK)  # the directions along the equilibria
        for weights in self._priorities:
            U, values, Vt = np.linalg.svd(weights @ free)
            seen = int(np.sum(values > tolerances.STEERABLE))
            inverse = Vt[:seen].T / values[:seen] @ U[:, :seen].T
            correction = correction - free @ inverse @ weights @ correction
            free = free @ Vt[seen:].T
        return np.asarray(correction * scale[:, None] / scale[:n])


def _root(W: Array, scale: Array, p: float | None) -> Array:
    """Return L, of size 1, such that a normalised error e costs the more the longer L e is."""
    L = W * scale
    if p is None:
        values, vectors = np.linalg.eigh(L * scale[:, None])
        values[values < tolerances.FLAT * values.max()] = 0
        L = (vectors * np.sqrt(values)).T
    return np.asarray(L / (np.abs(L).max() or 1.0))


def _slopes(rows: Array) -> Array:
    """Return the change a step that lasts, for each column."""
    if len(rows) < 2:
        return np.zeros(rows.shape[1])
    return np.asarray(np.median(np.diff(rows, axis=0), axis=0))


def _times(M: Array | None, t: int, rows: Array) -> Array:
    """Return M times each of the `rows`, the first of which is for time `t`."""
    assert M is not None
    if M.ndim == 3:
        return np.asarray(np.einsum("kij,kj->ki", M[t : t + len(rows)], rows))
    return np.asarray(rows @ M.T)
