"""What goes beyond problem (2) with a quadratic cost. A controller lists those that it accepts.

So a new feature, with its test in `require_accepted`, is refused by name until one supports it.
"""

from __future__ import annotations

from collections.abc import Collection
from enum import Enum

from ..errors import InvalidInputError
from ..paper import cost
from ..paper.problem import Problem, change_bounds
from ..paper.system import AffineSystem


class Feature(Enum):
    """Each value completes the sentence "... does not support"."""

    VARYING_PLANT = "a time-varying plant; it needs a time-invariant one"
    NORM_COST = "a NormCost"
    SOFT_CONSTRAINTS = "soft constraints"
    INPUT_CHANGES = "limits or a weight on input changes"
    PREVIEW = "a previewed reference"
    NEW_REFERENCE = "a new x_ref or u_ref; put them in the cost"


def require_accepted(
    who: str, accepted: Collection[Feature], plant: AffineSystem, problem: Problem
) -> None:
    """Refuse the first feature of the plant or the problem that `who` does not accept."""
    n, m = plant.n, plant.m
    present = {
        Feature.VARYING_PLANT: plant.steps is not None,
        Feature.NORM_COST: cost.weights(problem.cost, n, m).p is not None,
        Feature.SOFT_CONSTRAINTS: bool(problem.soft),
        Feature.INPUT_CHANGES: change_bounds(problem, m) is not None,
        Feature.PREVIEW: cost.reference(problem.cost, n, m).ndim == 2,
        Feature.NEW_REFERENCE: False,  # it comes with a request, and is refused then
    }
    for feature in Feature:
        if present[feature] and feature not in accepted:
            raise refusal(who, feature)


def refusal(who: str, feature: Feature) -> InvalidInputError:
    return InvalidInputError(f"{who} does not support {feature.value}")
