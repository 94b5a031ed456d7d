"""Keep a one-step rule from overreacting to a change of weather that its record never saw.

Weather is smooth, so its successive samples are nearly equal. Least squares may then give them huge
coefficients that cancel on the record, but not on a forecast with a step in it. Inputs could have
the same fault, but there the cure is a better experiment.
"""

from __future__ import annotations

import numpy as np

from .. import tolerances
from .._checks import Array
from .excitation import WEAK
from .regression import Indices

_HARMLESS_LOSS = 0.04  # of the squared misfit; huge coefficients gain this by masking sensor noise
_LEAST_EFFECT = 0.1  # of a state's spread, that we expect a spread of d to move it in a step
_STRENGTHS = (1, 0.3, 0.1, 0.03, 0.01)  # of the ridge, tried in turn


def calmed(rule: Array, R: Array, rows: int, of_d: Indices) -> Array:
    """Return the rule with its answer to each weak pattern of d shrunk, by ridge regression.

    `R` is the factor of so many `rows` [1, regressors, targets], and `of_d` has the columns of d in
    it. The ridge is in proportion to the misfit, so an exact rule stays as it is.
    """
    if len(of_d) < 2:
        return rule
    known, targets = np.split(R, [rule.shape[1]], axis=1)
    centred = known[1:, of_d]  # what is left once the column of ones is taken out
    lengths = np.maximum(np.linalg.norm(centred, axis=0), tolerances.TINY)
    _, sizes, patterns = np.linalg.svd(centred / lengths)
    weak = np.append(sizes, np.zeros(len(of_d) - len(sizes))) < WEAK
    if not weak.any():
        return rule

    on_weak = np.zeros((weak.sum(), rule.shape[1]))
    on_weak[:, of_d] = patterns[weak] * lengths
    # Dropping a pattern that does nothing costs about one row's share of the squared misfit.
    allowed_loss = _HARMLESS_LOSS + 2 * weak.sum() / rows
    calm = rule.copy()
    for i, target in enumerate(targets.T):
        least_misfit = _squared_misfit(known, target, rule[i])
        noise = np.sqrt(least_misfit / rows)
        # We expect the plant to answer a weak pattern about as strongly as it does the others.
        on_strong = np.linalg.norm(patterns[~weak] * lengths @ rule[i, of_d])
        expected = max(on_strong, _LEAST_EFFECT * np.linalg.norm(target[1:]))
        ridge = on_weak * noise / max(expected, tolerances.TINY)
        # But the record overrules that, as where the plant answers a difference of two signals.
        for strength in _STRENGTHS:
            shrunk = _ridge_fit(known, target, strength * ridge)
            if _squared_misfit(known, target, shrunk) <= (1 + allowed_loss) * least_misfit:
                calm[i] = shrunk
                break
    return calm


def _ridge_fit(known: Array, target: Array, ridge: Array) -> Array:
    wanted = np.append(target, np.zeros(len(ridge)))
    stacked = np.vstack([known, ridge])
    return np.asarray(np.linalg.lstsq(stacked, wanted, tolerances.PREDICTOR_RANK)[0])


def _squared_misfit(known: Array, target: Array, coefficients: Array) -> float:
    return float(np.sum((known @ coefficients - target) ** 2))
