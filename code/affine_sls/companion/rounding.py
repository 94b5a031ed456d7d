"""Numbers as text that comes out the same on every run, since nbval compares it."""

from __future__ import annotations

import numpy as np

from .._checks import Array

# As a share of the last digit. It keeps round numbers, give or take solver noise, away from a
# rounding boundary.
_NUDGE = 0.0317
_NO_DECIMALS_FROM = 1000


def listed(values: Array, digits: int) -> str:
    """Return the values, rounded to `digits` decimals, with commas between them."""
    nudged = np.ravel(values) + _NUDGE * 10.0**-digits
    rounded = np.round(nudged, digits) + 0.0  # adding zero turns -0.0 into 0.0
    texts = []
    for value in rounded:
        decimals = digits if abs(value) < _NO_DECIMALS_FROM else 0
        texts.append(f"{value:.{decimals}f}")
    return ", ".join(texts)
