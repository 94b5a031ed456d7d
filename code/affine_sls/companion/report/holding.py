"""The constant input that holds a plant at a state, from its matrices or from a predictor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ... import tolerances
from ..._checks import Array

_TYPED = 10 * tolerances.NEAR  # the error, relatively, of a state that was typed with six digits


class Holding(NamedTuple):
    """The constant input that comes nearest to holding a state, and whether it does."""

    u: Array
    holds: bool
    others: dict[int, float]  # where the states that were left free then rest


@dataclass(frozen=True, eq=False)
class Drift:
    """After a rest at x under u, a step moves the state by ``slopes @ [x, u] + offset``.

    Attributes
    ----------
    scales : (n + m,) ndarray
        A usual change of each state and input.
    faint : float
        An effect on a state counts as none if it is under this share of the strongest.
    """

    slopes: Array
    offset: Array
    scales: Array
    faint: float

    def resting_with(self, tracked: list[int]) -> list[int]:
        """Return the states that must rest if `tracked` are to: those too that act on them.

        Any other may drift, as does the angle of a motor that holds its speed.
        """
        n = len(self.offset)
        effects = self._effects()
        acts_on = effects[:, :n] > self.faint * effects.max(axis=1, keepdims=True)
        resting = np.isin(np.arange(n), tracked)
        for _ in range(n):  # a state may act through a chain of others
            resting |= acts_on[resting].any(axis=0)
        return np.flatnonzero(resting).tolist()

    def hold(self, x: Array, u: Array, resting: list[int], free: list[int]) -> Holding:
        """Change `u` and the `free` entries of `x` least, so that the `resting` states rest."""
        n = len(x)
        point = np.concatenate([x, u])
        unknown = [*free, *range(n, len(point))]
        slopes, moves = self._equations(point, resting, unknown)
        point[unknown] += self.scales[unknown] * np.linalg.lstsq(slopes, -moves)[0]
        point[unknown] = without_rounding(point)[unknown]
        others = {i: float(point[i]) for i in free}
        return Holding(point[n:], self._rests(point, resting), others)

    def hold_only(self, tracked: list[int], x: Array, u: Array) -> Holding:
        """Hold the `tracked` entries of `x`, and let the other states go where they must."""
        resting = self.resting_with(tracked)
        return self.hold(x, u, resting, free=[i for i in resting if i not in tracked])

    def hold_within(self, x: Array, resting: list[int], lower: Array, upper: Array) -> Holding:
        """Return the input within its bounds under which the `resting` states move least."""
        n = len(x)
        point = np.concatenate([x, np.clip(0, lower, upper)])
        has_room = lower < upper  # SciPy refuses bounds that are equal
        if has_room.any():
            unknown = (n + np.flatnonzero(has_room)).tolist()
            slopes, moves = self._equations(point, resting, unknown)
            scales = self.scales[unknown]
            room = [(bound[has_room] - point[unknown]) / scales for bound in (lower, upper)]
            point[unknown] += scales * lsq_linear(slopes, -moves, room, method="bvls").x
        return Holding(point[n:], self._rests(point, resting), {})

    def _equations(self, point: Array, rows: list[int], unknown: list[int]) -> tuple[Array, Array]:
        """Return the slopes in the unknowns, and the moves at `point`, in units of the scales."""
        slopes = self.slopes[np.ix_(rows, unknown)] * self.scales[unknown]
        return slopes / self.scales[rows, None], self._moves(point)[rows] / self.scales[rows]

    def _moves(self, point: Array) -> Array:
        return np.asarray(self.slopes @ point + self.offset)

    def _rests(self, point: Array, states: list[int]) -> bool:
        """Whether the states move far less than the inputs can move them, or by rounding."""
        n = len(self.offset)
        strongest = (self._effects()[:, n:] / self.scales[:n, None]).max()
        terms = abs(self.slopes) @ abs(point)
        allowed = self.faint * strongest * self.scales[:n] + _TYPED * terms
        return bool((abs(self._moves(point)) <= allowed)[states].all())

    def _effects(self) -> Array:
        """Return how far a usual change of each signal moves each state."""
        return np.asarray(abs(self.slopes) * self.scales)


def without_rounding(point: Array) -> Array:
    """Return a point with exact zeros for the entries that are only rounding."""
    return np.where(abs(point) < tolerances.NEGLIGIBLE * abs(point).max(), 0, point)
