"""Was a record taken under feedback, and what do its inputs then reveal of the noise?

In open loop, the noise that moves a state has nothing to do with later inputs, however these
were made. Under feedback they answer it. So we fit the next state to the samples before it, add
the later inputs, and ask whether the fit improves. This is the test of Sims (1972), with
the states' own past among the regressors.

Later inputs also answer later measured disturbances, which would drown what they say of the noise.
So those disturbances are among the regressors too, on both sides of the comparison.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..tolerances import SIGNIFICANCE
from . import excitation, predictors
from .excitation import LEAST_STRENGTH, Effect
from .regression import Indices, NestedFits
from .sample import Sample, regressors

_LEAST_LOOK_AHEAD = 32  # steps, so that a short horizon does not hide a slow controller
_LEAST_DITHER = 0.01  # of the input's spread; rounding a log can leave nearly this much
_MOSTLY_EXPLAINED = 0.5  # of the spread is left when 3/4 of the variance is explained
_CONTROLLER_ORDER = 4  # how many samples a controller may remember; a filtered PID needs fewer
_MOST_LATER_INPUTS = 300  # columns, which bounds the test's time
_SPARE_ROWS = 10  # beyond the number of coefficients; with fewer, the noise is barely known


@dataclass(frozen=True)
class Feedback:
    """What the test found, if it found anything."""

    # False if only the input in a state's own row goes with that state. Feedback does that, but
    # so does an input that acts within its row, and the record cannot tell which it was.
    certain: bool
    dither: float  # the share of an input's spread that nothing before it explains; the least
    starved: list[int]  # the inputs whose dither does not suffice


class LaterInputs:
    """The fits of the next state to `past + 1` samples and to ever more of the later inputs.

    Attributes
    ----------
    past : int
    reach : int
        How many later inputs there are, counting the one in the row of the fitted state.
    """

    def __init__(self, sample: Sample, past: int, reach: int) -> None:
        self._sample = sample
        self.past = past
        self.reach = reach
        self._earlier = 1 + (past + 1) * (sample.n + sample.m)  # columns, before any later signal
        windows = sample.windows(sample.having(past, reach), past, reach)
        self._fits = NestedFits(self._regressors(windows), windows[:, past + 1, : sample.n])
        self._kept_rules: dict[int, tuple[Array, Array]] = {}

    def find_feedback(self, longest_past: int) -> Feedback | None:
        """Return what the later inputs show, or None if they show nothing."""
        # Most controllers answer at once and some late, so try 2, 4, 8, ... later inputs.
        spans = {min(2**k, self.reach) for k in range(1, self.reach.bit_length() + 1)}
        own_row = self._columns(1)
        least = min(self._fits.p_value(own_row, self._columns(span)) for span in spans)
        in_later_rows = least * len(spans) < SIGNIFICANCE
        in_own_row = self._fits.p_value(self._columns(0), own_row) < SIGNIFICANCE
        if not (in_later_rows or in_own_row):
            return None

        # A plant has dynamics, so an input that mirrors the present state alone is a controller's.
        mirrors_state = _unexplained(self._sample, past=0).min() < _LEAST_DITHER

        # A controller's own memory looks like dither, unless older samples are there to explain it.
        older = min(_CONTROLLER_ORDER, longest_past - self.past)
        dither = _unexplained(self._sample, self.past + older)
        effects = excitation.effects(self._sample, self.past, older)[: self._sample.controls]
        starved = [
            i
            for i, effect in enumerate(effects)
            if dither[i] < _LEAST_DITHER or effect.strength < LEAST_STRENGTH
        ]
        return Feedback(bool(in_later_rows or mirrors_state), float(dither.min()), starved)

    def revealed(self, moments: Indices, horizon: int) -> Array:
        """Return the part of the next states that is noise which later inputs reveal.

        The shape is (moments, horizon, n). No plan can know that part, since a plan's inputs
        answer no noise. Akaike's criterion says how many later inputs reveal any: it asks for
        far less evidence than `find_feedback`, so feedback too faint to report still counts.
        """
        sample, past = self._sample, self.past
        criteria = [self._fits.criterion(self._columns(k)) for k in range(self.reach + 1)]
        telling = int(np.argmin(criteria))
        noise = np.zeros((len(moments), horizon, sample.n))
        if telling == 0 or len(moments) == 0:
            return noise

        windows = sample.windows(moments, past, horizon)
        for step in range(horizon):
            later = min(telling, horizon - step)  # no predictor sees beyond its window
            blind, informed = self._rules(later)
            known = self._regressors(windows[:, step : step + past + 1 + later])
            noise[:, step] = known @ informed - known[:, : len(blind)] @ blind

        # The noise of each step lives on in the states after it.
        transitions = sample.windows(sample.having(past, 1), past, 1)
        plant = predictors.fit("one-step", [transitions], sample, past, horizon)
        with np.errstate(over="ignore", invalid="ignore"):  # the fit may be unstable
            response = plant.predict(np.zeros_like(windows), offset=0, noise=noise)
        return response[:, past + 1 :, : sample.n]

    def _rules(self, later: int) -> tuple[Array, Array]:
        """Return the coefficients without and with the inputs, if `later` steps are in view."""
        if later not in self._kept_rules:
            blind = self._earlier + later * self._sample.q
            fits = self._fits.dropping(blind, self._columns(0))
            informed = blind + later * self._sample.controls
            self._kept_rules[later] = fits.coefficients(blind), fits.coefficients(informed)
        return self._kept_rules[later]

    def _regressors(self, windows: Array) -> Array:
        """Return the rows [1, earlier samples, later disturbances, later inputs]."""
        earlier = regressors(windows[:, : self.past + 1])
        later = windows[:, self.past + 1 :, self._sample.n :]
        u, d = np.split(later, [self._sample.controls], axis=2)
        return np.hstack([earlier, d.reshape(len(d), -1), u.reshape(len(u), -1)])

    def _columns(self, later_inputs: int) -> int:
        return self._earlier + self.reach * self._sample.q + later_inputs * self._sample.controls


def masked_inputs(sample: Sample, effects: list[Effect]) -> list[int]:
    """Return the inputs that mostly follow other signals, and whose own effect barely shows.

    This catches feedback that leaves no trace in the noise, as when only the log is noisy.
    """
    unexplained = _unexplained(sample, past=0)
    return [
        i
        for i, effect in enumerate(effects)
        if unexplained[i] < _MOSTLY_EXPLAINED and effect.strength < LEAST_STRENGTH
    ]


def look_ahead(m: int, horizon: int) -> int:
    """Return how many steps of later inputs are worth testing, for a plant with m inputs."""
    wanted = max(horizon, _LEAST_LOOK_AHEAD)
    allowed = max(_MOST_LATER_INPUTS // m, 2)
    return min(wanted, allowed)


def later_inputs(sample: Sample, past: int, horizon: int) -> LaterInputs | None:
    """Return the fits with as many later inputs as the record affords; None if it is too short."""
    coefficients = predictors.unknowns("one-step", sample.n, sample.m, past, horizon)
    for reach in range(look_ahead(sample.m, horizon), 1, -1):
        tested = reach * sample.controls
        spare = len(sample.having(past, reach)) - coefficients - reach * sample.m
        # With few rows to spare, the longest test would blunt all the shorter ones.
        if spare >= max(_SPARE_ROWS, 3 * tested):
            return LaterInputs(sample, past, reach)
    return None


def _unexplained(sample: Sample, past: int) -> Array:
    """Return the share of each input's spread that x, d and `past` samples do not explain."""
    windows = sample.windows(sample.having(past, 0), past, 0)
    x, u, d = np.split(windows[:, -1], [sample.n, sample.n + sample.controls], axis=1)
    fits = NestedFits(np.hstack([regressors(windows[:, :-1]), x, d]), u)
    spread = np.maximum(fits.squared_error(1), np.finfo(float).tiny)  # about the mean
    return np.sqrt(fits.squared_error(fits.columns) / spread)
