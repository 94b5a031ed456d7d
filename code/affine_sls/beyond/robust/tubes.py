"""The robust problem as one stacked problem, which the checked solve takes like any other.

A *response* is a column of the maps past the first block: the trajectory that follows an impulse
on one state at one step. The worst case of a constraint row is its nominal value plus a *margin*,
the sum of its absolute values along the responses. The variables are

    [the nominal y, the margins, the entries of the responses, positive and negative parts].

An entry that has a bound is itself held as its two parts, which spares the solver two rows.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._checks import Array, Matrix, within_limit
from ...numerics.band import OUTWARD, Band, widened
from ...numerics.dynamics import Dynamics
from ...numerics.rows import is_bound
from ...numerics.scaling import Scaling
from ...numerics.stacked import StackedProblem, stack
from ...paper.problem import Problem
from ...tolerances import LEAST_IMPULSE

MAX_SIZE = 100_000  # entries of the responses, and constraint rows along them
Indices = NDArray[np.intp]


class Responses:
    """The responses of a nominal problem, end to end, as ``S z + given`` in the variables z."""

    def __init__(self, nominal: StackedProblem, w_max: Array) -> None:
        n, T = nominal.n, nominal.T
        self.nominal = nominal
        self.w = w_max / nominal.scaling.scale[:n]
        self.impulse = np.maximum(self.w, LEAST_IMPULSE * nominal.signal_units[:n])
        # For each response: the step and the state of its impulse, and w as a share of that.
        self.block, self.state = np.nonzero(np.outer(np.arange(T + 1), w_max))
        self.share = (self.w / self.impulse)[self.state]
        self.count = len(self.block)
        self.tight = nominal.band[nominal.band.step > 0]  # the rows that get a margin
        # Unless a row ties an input to a state, feedback in u_T could only do harm.
        self.last_feedback = bool((self.tight.on_state & self.tight.on_input).any())

        given = np.zeros((self.count, nominal.trajectory_length))
        impulse_at = self.block * (n + nominal.m) + self.state
        given[np.arange(self.count), impulse_at] = self.impulse[self.state]
        self.given = given.ravel()
        # The tight rows along each response, and the sum over the responses that gives a margin.
        self.rows = sparse.kron(sparse.eye_array(self.count), self.tight.C, "csr")
        self.total = sparse.kron(self.share[None], sparse.eye_array(len(self.tight)), "csr")
        self._place_variables(self._free_entries())

    def _free_entries(self) -> NDArray[np.bool_]:
        """Return which entries are unknown: the states after the impulse, the inputs from it on."""
        n, m = self.nominal.n, self.nominal.m
        step, signal = np.divmod(np.arange(self.nominal.trajectory_length), n + m)
        first_step = self.block[:, None] + np.where(signal < n, 1, 0)
        free = step >= first_step
        if not self.last_feedback:
            free[:, -m:] = False
        return np.asarray(free.ravel())

    def _place_variables(self, free: NDArray[np.bool_]) -> None:
        self.moved = np.flatnonzero(abs(self.rows) @ free)  # the rows that the unknowns can move
        self.on_one_entry = is_bound(self.rows[self.moved])
        split = self.rows[self.moved][self.on_one_entry].indices
        self.whole = np.setdiff1d(np.flatnonzero(free), split)

        self.margins = self.nominal.trajectory_length + np.arange(len(self.tight))
        first_entry = self.nominal.trajectory_length + len(self.tight)
        entries = first_entry + np.arange(len(self.whole))
        self.plus = first_entry + len(self.whole) + np.arange(len(self.moved))
        self.minus = self.plus + len(self.moved)
        self.width = first_entry + len(self.whole) + 2 * len(self.moved)

        def placed(rows: Indices, variables: Indices) -> Matrix:
            ones = np.ones(len(rows))
            return sparse.csr_array((ones, (rows, variables)), shape=(len(free), self.width))

        positive = placed(split, self.plus[self.on_one_entry])
        negative = placed(split, self.minus[self.on_one_entry])
        self.S = placed(self.whole, entries) + positive - negative

    def pick(self, variables: Indices) -> Matrix:
        """Return the matrix that picks these variables out of z."""
        return sparse.eye_array(self.width, format="csr")[variables]

    def of(self, z: Array) -> Array:
        """Return the responses that the variables stand for."""
        return np.asarray(self.S @ z + self.given)

    def variables(self, y: Array, responses: Array) -> Array:
        """Return the variables that stand for a nominal trajectory and its responses."""
        values = self.rows @ responses
        margins = self.total @ np.abs(values)
        plus = np.maximum(values[self.moved], 0)
        minus = np.maximum(-values[self.moved], 0)
        return np.concatenate([y, margins, responses[self.whole], plus, minus])


@dataclass(frozen=True, eq=False)
class TubeProblem(StackedProblem):
    """Problem (2) with its constraints tightened by margins that are variables too."""

    responses: Responses = field(kw_only=True)
    h2: float = field(kw_only=True)
    spread: Matrix = field(kw_only=True)  # the H2 term is this quadratic form of the responses
    stated: int = field(kw_only=True)  # so many first rows of the band are the user's constraints

    def penalty(self, y: Array, price_factor: float) -> float:
        """Return the H2 term, in the units of J."""
        responses = self.responses.of(y)
        return self.objective.unit * float(responses @ (self.spread @ responses))


def stack_tubes(
    dynamics: Dynamics, problem: Problem, w_max: Array, h2: float, scaling: Scaling | None = None
) -> TubeProblem:
    """Stack the nominal problem, and build the robust one from it."""
    nominal = stack(dynamics, problem, scaling=scaling)
    size = (
        nominal.T
        * int(np.count_nonzero(w_max))
        * (nominal.trajectory_length + len(nominal.band))
        // 2
    )
    advice = "It grows with the square of the horizon, and with the disturbed states"
    within_limit("the size of the robust program", size, MAX_SIZE, advice)
    responses = Responses(nominal, w_max)
    width, S = responses.width, responses.S

    # A disturbance that is uniform on its interval has the variance w^2 / 3.
    variances = sparse.diags_array(h2 * responses.share**2 / 3)
    spread = sparse.kron(variances, nominal.objective.W, "csr")
    W = widened(nominal.objective.W, width, width) + S.T @ spread @ S
    stated = _tightened_rows(responses)
    own = {
        "objective": replace(nominal.objective, W=W, price=np.zeros(width), ridge=np.zeros(width)),
        "band": Band.stack([stated, *_definitions(responses)], width),
        "size_map": _size_map(responses),
        "caveat": "under the worst disturbance within w_max",
    }
    kept = {part.name: getattr(nominal, part.name) for part in fields(nominal)}
    return TubeProblem(**kept | own, responses=responses, h2=h2, spread=spread, stated=len(stated))


def _tightened_rows(responses: Responses) -> Band:
    """Return the user's rows, each limit after the first step with a margin against it."""
    band, tight = responses.nominal.band, responses.tight
    parts = [band[band.step == 0]]
    for side, sign in enumerate(OUTWARD):
        limits = np.where(np.arange(2) == side, tight.limits, np.inf * OUTWARD)
        C = widened(tight.C, responses.width) + sign * responses.pick(responses.margins)
        parts.append(replace(tight, C=C, limits=limits)[np.isfinite(limits[:, side])])
    return Band.stack(parts)


def _definitions(responses: Responses) -> list[Band]:
    """Return the rows that make the responses obey (10), and the margins their sums."""
    nominal, tight, moved = responses.nominal, responses.tight, responses.moved

    def equations(C: Matrix, values: Array, step: Indices) -> Band:
        return Band.plain(C, np.column_stack([values, values]), step)

    # Equation (10), a column at a time, from the step after its impulse.
    E = nominal.dynamics.equations(0)
    step = np.tile(np.arange(E.shape[0]) // nominal.n, responses.count)
    later = np.flatnonzero(step > np.repeat(responses.block, E.shape[0]))
    each_E = sparse.kron(sparse.eye_array(responses.count), E, "csr")[later]
    dynamics = equations(each_E @ responses.S, -each_E @ responses.given, step[later])

    # The value of a row along a response is its positive part less its negative part.
    step = np.tile(tight.step, responses.count)[moved]
    plus, minus = responses.pick(responses.plus), responses.pick(responses.minus)
    known = responses.rows @ responses.given
    mixed = np.flatnonzero(~responses.on_one_entry)  # for the others, S says so already
    values = responses.rows[moved] @ responses.S - plus + minus
    parts = equations(values[mixed], -known[moved[mixed]], step[mixed])
    at_least_zero = np.tile([0, np.inf], (len(moved), 1))
    signs = [Band.plain(part, at_least_zero, step) for part in (plus, minus)]

    # A margin is the sum of those parts, and of the rows that no unknown moves.
    known[moved] = 0
    sums = responses.pick(responses.margins) - responses.total[:, moved] @ (plus + minus)
    margins = equations(sums, responses.total @ abs(known), tight.step)
    return [dynamics, parts, margins, *signs]


def _size_map(responses: Responses) -> Matrix:
    """A margin is of the size of its row; a response, of the signals that it consists of."""
    of_y = responses.nominal.size_map
    of_entries = sparse.kron(np.ones((responses.count, 1)), of_y, "csr")
    of_margins = abs(responses.tight.C) @ of_y
    of_parts = abs(responses.rows[responses.moved]) @ of_entries
    return sparse.vstack([of_y, of_margins, of_entries[responses.whole], of_parts, of_parts], "csr")
