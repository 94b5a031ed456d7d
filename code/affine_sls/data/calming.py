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
    calm = np.empty_like(rule)
    for i, target in enumerate(targets.T):
        noise = np.linalg.norm(known @ rule[i] - target) / np.sqrt(rows)
        # We expect the plant to answer a weak pattern about as strongly as it does the others.
        expected = np.linalg.norm(patterns[~weak] * lengths @ rule[i, of_d])
        ridge = on_weak * noise / max(expected, noise, tolerances.TINY)
        wanted = np.append(target, np.zeros(len(ridge)))
        calm[i] = np.linalg.lstsq(np.vstack([known, ridge]), wanted, tolerances.PREDICTOR_RANK)[0]
    return calm
