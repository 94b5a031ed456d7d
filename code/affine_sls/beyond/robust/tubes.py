"""The robust problem as one sparse program, which the usual planner solves, checks and diagnoses.

A *response* is a column of the maps past the first block: the trajectory that follows an impulse
on one state at one step. The worst case of a constraint row is its nominal value plus a *margin*,
the sum of its absolute values along the responses. The variables are

    [the nominal y, the margins, the entries of the responses, positive and negative parts].

An entry that has a bound is itself held as its two parts, which spares the solver two rows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._checks import Array, Matrix, within_limit
from ...numerics.band import OUTWARD, Band, widened
from ...numerics.scaling import Scaling
from ...numerics.stacked import Program
from ...paper.problem import Problem
from ...paper.system import AffineSystem

MAX_SIZE = 100_000  # entries of the responses, and constraint rows along them
LEAST_IMPULSE = 1e-3  # the response to a smaller one would drown in the solver's tolerance


class TubeProgram(Program):
    """Problem (2) with its constraints tightened by margins that are variables too."""

    def __init__(
        self,
        plant: AffineSystem,
        problem: Problem,
        w_max: Array,
        h2: float,
        other: Scaling | None = None,
    ) -> None:
        super().__init__(plant, problem, other=other)
        self.rescaled = partial(TubeProgram, plant, problem, w_max, h2)
        n, T, band = self.n, self.T, self.band
        within_limit(
            "the size of the robust program",
            T * int(np.count_nonzero(w_max)) * (self.size + len(band)) // 2,
            MAX_SIZE,
            "It grows with the square of the horizon, and with the disturbed states",
        )
        self.w = w_max / self.scaling.scale[:n]
        self.impulse = (
            np.maximum(w_max, LEAST_IMPULSE * self.signal_units[:n]) / self.scaling.scale[:n]
        )
        self.block, self.state = np.nonzero(np.outer(np.arange(T + 1), w_max))  # of each response
        self.share = (self.w / self.impulse)[self.state]
        self.tight, self.nominal_W = band[band.step > 0], self.W
        E, self._dynamics = self.dynamics(0), None
        self._parametrise()
        self._constrain(E)
        # A disturbance that is uniform on its interval has the variance w^2 / 3.
        self.spread = sparse.kron(sparse.diags_array(h2 * self.share**2 / 3), self.W, "csr")
        self.W = widened(self.W, self.width, self.width) + self.S.T @ self.spread @ self.S
        self.price, self.ridge = np.zeros((2, self.width))
        # A margin is of the size of its row; a response, of the signals that it consists of.
        responses = sparse.kron(np.ones((len(self.block), 1)), self.kin, "csr")
        parts = abs(self.rows[self.moved]) @ responses
        margins = abs(self.tight.C) @ self.kin
        self.kin = sparse.vstack([self.kin, margins, responses[self.whole], parts, parts], "csr")

    def _parametrise(self) -> None:
        """Set S and `given`, so that the responses, end to end, are ``S z + given``."""
        n, tight, count = self.n, self.tight, len(self.block)
        step, signal = np.divmod(np.arange(self.size), n + self.m)
        free = step >= self.block[:, None] + (signal < n)
        # Unless a row ties an input to a state, feedback in u_T could only do harm.
        self.last_feedback = bool((tight.on_state & tight.on_input).any())
        free[:, -self.m :] &= self.last_feedback
        given = np.zeros(free.shape)
        given[np.arange(count), self.block * (n + self.m) + self.state] = self.impulse[self.state]
        self.given = given.ravel()

        # The rows along each response that the variables can move; `bound` marks those on one.
        self.rows = sparse.kron(sparse.eye_array(count), tight.C, "csr")
        self.moved = np.flatnonzero(abs(self.rows) @ free.ravel())
        moved = self.rows[self.moved]
        self.bound = np.diff(moved.indptr) == 1
        split = moved[self.bound].indices
        self.whole = np.setdiff1d(np.flatnonzero(free), split)
        first = self.size + len(tight)
        self.plus = first + len(self.whole) + np.arange(len(self.moved))
        self.minus = self.plus + len(self.moved)
        self.width = first + len(self.whole) + 2 * len(self.moved)
        self.S = (
            self._ones(self.whole, first + np.arange(len(self.whole)), free.size)
            + self._ones(split, self.plus[self.bound], free.size)
            - self._ones(split, self.minus[self.bound], free.size)
        )

    def _constrain(self, E: Matrix) -> None:
        """Replace the band by the tightened rows, and the equations that define the margins."""
        tight, count, moved = self.tight, len(self.block), self.moved
        rows = np.arange(len(tight))
        margin = self._ones(rows, self.size + rows, len(rows))
        parts = [self.band[self.band.step == 0]]
        for side, sign in enumerate(OUTWARD):
            limits = np.where(np.arange(2) == side, tight.limits, np.inf * OUTWARD)
            half = replace(tight, C=widened(tight.C, self.width) + sign * margin, limits=limits)
            parts.append(half[np.isfinite(limits[:, side])])
        self.stated = sum(map(len, parts))  # the rows that stand for the user's constraints

        def equations(C: Matrix, values: Array, step: NDArray[np.intp]) -> None:
            parts.append(Band.plain(C, np.column_stack([values, values]), step))

        # Equation (10), a column at a time.
        step = np.tile(np.arange(E.shape[0]) // self.n, count)
        later = np.flatnonzero(step > np.repeat(self.block, E.shape[0]))
        dynamics = sparse.kron(sparse.eye_array(count), E, "csr")[later]
        equations(dynamics @ self.S, -dynamics @ self.given, step[later])

        index, step = np.arange(len(moved)), np.tile(tight.step, count)[moved]
        plus, minus = (self._ones(index, part, len(moved)) for part in (self.plus, self.minus))
        other, known = np.flatnonzero(~self.bound), self.rows @ self.given
        values = (self.rows[moved] @ self.S - plus + minus)[other]
        equations(values, -known[moved[other]], step[other])
        known[moved] = 0
        self.total = sparse.kron(self.share[None], sparse.eye_array(len(tight)), "csr")
        equations(
            margin - self.total[:, moved] @ (plus + minus), self.total @ abs(known), tight.step
        )
        positive = np.tile([0, np.inf], (len(moved), 1))
        parts += [Band.plain(part, positive, step) for part in (plus, minus)]
        self.band = Band.stack(parts, self.width)

    def _ones(self, rows: Matrix, columns: Matrix, height: int) -> Matrix:
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(height, self.width))

    def variables(self, y: Array, responses: Array) -> Array:
        """Return the variables that stand for a nominal trajectory and its responses."""
        values = self.rows @ responses
        parts = [np.maximum(sign * values[self.moved], 0) for sign in (1, -1)]
        return np.concatenate([y, self.total @ np.abs(values), responses[self.whole], *parts])

    def penalty(self, z: Array) -> float:
        """Return the H2 term, in the units of J."""
        responses = self.S @ z + self.given
        return self.unit * float(responses @ (self.spread @ responses))

    def maps(self, z: Array, first: Array) -> Array:
        """Return the full maps as (T+1, n+m, T+1, n), in the user's units.

        `first` is the first block column. Delayed, it also serves the states without disturbance.
        """
        n, T, scale = self.n, self.T, self.scaling.scale
        Phi = np.zeros((T + 1, n + self.m, T + 1, n))
        for j in range(T + 1):
            Phi[j:, :, j] = first[: T + 1 - j]
        responses = (self.S @ z + self.given).reshape(-1, T + 1, n + self.m) * scale
        impulses = (self.impulse * scale[:n])[self.state]
        Phi[:, :, self.block, self.state] = responses.transpose(1, 2, 0) / impulses
        return Phi
