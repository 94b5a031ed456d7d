"""A short cut for the robust problem: the nominal optimum, where a fixed tube fits around it.

Without an H2 term no robust plan costs less than the nominal one. So if the responses of some gain
keep that plan within the constraints, it is optimal. A poor gain costs time and nothing else.
"""

from __future__ import annotations

import numpy as np

from ..._checks import Array, dense
from ...numerics.band import OUTWARD
from ...numerics.condensed import Condensed
from ...numerics.stacked import Solution
from ...paper.system import stabilising_gains
from .tubes import TubeProgram

_ROUNDS = 12


class FixedTube:
    """Solves `program` by way of `nominal`, the same problem without disturbances, where it can."""

    def __init__(self, program: TubeProgram, nominal: Condensed) -> None:
        self._program, self._nominal = program, nominal
        self._variables = program.variables(np.zeros(program.size), _narrow_responses(program))
        margins = self._variables[program.size :][: len(program.tight)]
        self._lower, self._upper = (program.tight.limits - np.outer(margins, OUTWARD)).T

    def solve(self, x0: Array, reference: Array) -> Solution | None:
        """Return an optimum, or None."""
        program, y = self._program, self._nominal.solve(x0, reference)
        if y is None:
            return None
        y = program.scaling.normalise(y[: program.size].reshape(program.T + 1, -1)).ravel()
        values = program.tight.C @ y
        if not ((self._lower <= values) & (values <= self._upper)).all():
            return None
        return Solution(np.concatenate([y, self._variables[program.size :]]))


def _narrow_responses(program: TubeProgram) -> Array:
    """Try LQR gains, raising the weights of the signals that lack room, and keep the best."""
    tight, n, width = program.tight, program.n, program.n + program.m
    A, B = map(dense, program.model.at(0)[:2])
    room, entries = np.maximum((tight.limits * OUTWARD).min(axis=1), 1e-3), tight.C.tocoo()
    weight, tried = np.ones(width), []
    for _ in range(_ROUNDS):
        dx, du = np.split(weight, [n])
        gain = stabilising_gains([(A * dx[:, None] / dx, B * dx[:, None] / du)] * program.T)[0]
        responses = _responses(program, A, B, gain * dx / du[:, None])
        used = program.total @ np.abs(program.rows @ responses) / room
        tried.append((used.max(), responses))
        need = np.full(width, 0.5)
        share = used[entries.row] * np.abs(entries.data) / max(used.max(), 1e-300)
        np.maximum.at(need, entries.col % width, share)
        weight = weight * need**2 / np.max(weight * need**2)
    return min(tried, key=lambda pair: pair[0])[1]


def _responses(program: TubeProgram, A: Array, B: Array, K: Array) -> Array:
    """Return the responses under ``u = K x``, end to end."""
    n = program.n
    y = program.given.reshape(-1, program.T + 1, n + program.m).copy()
    for t in range(1, program.T + 1):
        y[:, t, :n] += y[:, t - 1, :n] @ A.T + y[:, t - 1, n:] @ B.T
        if t < program.T or program.last_feedback:
            y[:, t, n:] = y[:, t, :n] @ K.T
    return y.ravel()
