"""A short cut for the robust problem: the nominal optimum, where a fixed tube fits around it.

Without an H2 term no robust plan costs less than the nominal one. So if the responses of some gain
keep that plan within the constraints, it is optimal. A poor gain costs time and nothing else.
"""

from __future__ import annotations

import numpy as np

from ... import tolerances
from ..._checks import Array, dense
from ...numerics import condensed
from ...numerics.band import OUTWARD
from ...numerics.gains import stabilising_gains
from ...numerics.request import Answer, Request, Shortcut, Solution
from .tubes import Responses, TubeProblem

_ROUNDS = 12  # of trying gains
_LEAST_NEED = 0.5  # a signal with room to spare loses at most this share of its weight, squared


def shortcuts(tubes: TubeProblem, reference: Array) -> list[Shortcut]:
    """Return the short cut, if it applies."""
    responses = tubes.responses
    if tubes.h2 > 0 or responses.count == 0 or len(responses.tight) == 0:
        return []
    nominal = condensed.shortcut(responses.nominal, reference)
    return [FixedTube(tubes, nominal.answer).answer] if nominal else []


class FixedTube:
    """Solves `tubes` by way of `nominal`, the same problem without disturbances, where it can."""

    def __init__(self, tubes: TubeProblem, nominal: Shortcut) -> None:
        self._tubes = tubes
        self._nominal = nominal
        responses = tubes.responses
        variables = responses.variables(
            np.zeros(tubes.trajectory_length), _narrow_responses(responses)
        )
        self._tube = variables[tubes.trajectory_length :]
        narrowed = responses.tight.limits - np.outer(variables[responses.margins], OUTWARD)
        self._lower, self._upper = narrowed.T

    def answer(self, request: Request) -> Answer | None:
        """Return an optimum, or None."""
        tubes, nominal = self._tubes, self._nominal(request)
        if nominal is None:
            return None
        y = tubes.scaling.normalise(
            nominal.y[: tubes.trajectory_length].reshape(tubes.T + 1, -1)
        ).ravel()
        values = tubes.responses.tight.C @ y
        if not ((self._lower <= values) & (values <= self._upper)).all():
            return None
        return Answer(nominal.y, tubes, Solution(np.concatenate([y, self._tube])))


def _narrow_responses(responses: Responses) -> Array:
    """Try LQR gains, raising the weights of the signals that lack room, and keep the best."""
    nominal, tight = responses.nominal, responses.tight
    n, signals = nominal.n, nominal.n + nominal.m
    A, B = dense(nominal.dynamics.plant.A), dense(nominal.dynamics.plant.B)
    room = np.maximum((tight.limits * OUTWARD).min(axis=1), tolerances.LEAST_ROOM)
    entries = tight.C.tocoo()

    weight = np.ones(signals)
    tried = []
    for _ in range(_ROUNDS):
        dx, du = np.split(weight, [n])
        weighted_plant = A * dx[:, None] / dx, B * dx[:, None] / du
        K = stabilising_gains([weighted_plant] * nominal.T)[0] * dx / du[:, None]
        found = _under_gain(responses, A, B, K)
        room_used = responses.total @ np.abs(responses.rows @ found) / room
        tried.append((room_used.max(), found))

        # A signal needs as much weight as the most crowded row that it is part of.
        crowding = room_used / max(room_used.max(), tolerances.TINY)
        need = np.full(signals, _LEAST_NEED)
        np.maximum.at(need, entries.col % signals, crowding[entries.row] * np.abs(entries.data))
        weight = weight * need**2 / np.max(weight * need**2)
    return min(tried, key=lambda pair: pair[0])[1]


def _under_gain(responses: Responses, A: Array, B: Array, K: Array) -> Array:
    """Return the responses under ``u = K x``, end to end."""
    n, T = len(A), responses.nominal.T
    y = responses.given.reshape(responses.count, T + 1, -1).copy()
    x, u = y[..., :n], y[..., n:]
    for t in range(1, T + 1):
        x[:, t] += x[:, t - 1] @ A.T + u[:, t - 1] @ B.T
        if t < T or responses.last_feedback:
            u[:, t] = x[:, t] @ K.T
    return y.ravel()
