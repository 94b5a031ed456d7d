"""What changes from one solve to the next, and what comes back."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._checks import Array
from .band import OUTWARD
from .dynamics import MapPair
from .stacked import StackedProblem

FAR = 300.0  # a solver is not told of limits further off than this many times the request's size
_NO_LIMITS = np.inf * OUTWARD


class Request(NamedTuple):
    """What a controller is asked, in the user's units. All that may vary between solves is here."""

    x0: Array
    t: int
    reference: Array  # [x_ref, u_ref], once or for each step
    past: Array | None = None  # the latest samples [x, u], for a predictor or input changes


class Instance(NamedTuple):
    """A request in the normalised signals of one stacked problem."""

    t: int
    n: int
    right_side: Array  # [x0; offsets], the right-hand side of the dynamics
    reference: Array  # a value for each variable
    limits: Array  # for the band
    size: float  # of whatever pushes the optimum away from y = 0
    price_factor: float = 1.0  # on the objective's prices
    known_feasible: bool = False  # so a method that finds nothing should try harder

    @property
    def x0(self) -> Array:
        return self.right_side[: self.n]

    @property
    def offsets(self) -> Array:
        return self.right_side[self.n :].reshape(-1, self.n)

    def at_unit_size(self, size: float) -> Instance:
        """Return the instance divided by `size`. A solver's tolerances are then relative ones."""
        t, n, right_side, reference, limits, _, price_factor, known = self
        return Instance(
            t, n, right_side / size, reference / size, limits / size, size, price_factor, known
        )

    def at_true_size(self) -> Instance:
        """Undo `at_unit_size`."""
        return self.at_unit_size(1 / self.size)._replace(size=self.size)

    def near_limits(self) -> Array:
        """Return the limits of an instance of unit size, without those that are far off.

        These would cost a solver accuracy, and push it among equal plans. The judge knows them all.
        """
        return np.where(self.limits * OUTWARD > FAR, _NO_LIMITS, self.limits)


class Multipliers(NamedTuple):
    """A solver's evidence that its answer is optimal."""

    dynamics: Array  # for each equation
    limits: Array  # for each row of the band: positive at the upper limit, negative at the lower
    terms: Array  # for each row of W, if the cost is a sum of norms


class Solution(NamedTuple):
    """What a method found, in normalised signals."""

    y: Array
    maps: MapPair | None = None  # where the method has them as variables
    multipliers: Multipliers | None = None
    gap_closed: bool = False  # the method has multipliers of another kind, and has tested them
    iterations: int = 0


class Answer(NamedTuple):
    """A plan that passed the checks, with where it came from."""

    y: Array  # it begins with the trajectory, in the user's units
    stacked: StackedProblem
    solution: Solution | None = None
    price_factor: float = 1.0


class Method(Protocol):
    """A way to solve the instances of one stacked problem, each given at unit size."""

    def __call__(self, instance: Instance) -> Solution | None:
        """Return None if no optimum is found, for whatever reason."""


# Sets a method up, or returns None if its solver is not installed.
MethodMaker = Callable[[StackedProblem], Method | None]
# Answers a request quickly and with checks of its own, or returns None.
Shortcut = Callable[[Request], Answer | None]


class Normaliser:
    """Turns requests into instances of one stacked problem."""

    def __init__(self, stacked: StackedProblem) -> None:
        self._stacked = stacked
        self._box = stacked.scaling.normalise(stacked.bounds)
        # Most requests differ from the last in x0 alone, so the rest of the instance is kept.
        self._kept_for: tuple[Array, bytes] | None = None
        self._kept: tuple[Array, Array, float]

    def __call__(self, request: Request) -> Instance:
        stacked = self._stacked
        past = None if request.past is None else stacked.scaling.normalise(request.past)
        offsets = stacked.dynamics.offsets(request.t, past)
        kept_for, asked = self._kept_for, request.reference.tobytes()
        if past is not None or not (kept_for and kept_for[0] is offsets and kept_for[1] == asked):
            self._kept = self._apart_from_x0(offsets, request.reference, past)
            self._kept_for = (offsets, asked) if past is None else None
        reference, limits, size = self._kept

        x0 = stacked.scaling.normalise(request.x0)
        size = max(size, *map(abs, x0.tolist()))
        return Instance(
            request.t, stacked.n, np.concatenate([x0, offsets]), reference, limits, size
        )

    def _apart_from_x0(
        self, offsets: Array, reference: Array, past: Array | None
    ) -> tuple[Array, Array, float]:
        """Return the reference and the limits, and the size of the request if x0 were 0."""
        stacked = self._stacked
        target = stacked.scaling.normalise(reference) * stacked.weighted
        limits = stacked.band.limits.copy()
        if past is not None and stacked.first_change.stop:
            limits[stacked.first_change] = past[-1, stacked.n :, None]

        violation_at_zero = (-limits * OUTWARD).max(initial=0)
        pull = np.abs(np.clip(target, *self._box)).max()
        size = max(stacked.least_size, violation_at_zero, np.abs(offsets).max(), pull)
        padded = np.append(target, np.zeros(stacked.width - stacked.trajectory_length))
        return padded, limits, float(size)
