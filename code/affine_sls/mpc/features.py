"""Does a problem fit its plant, and does a controller support all that it asks for?

A feature is something beyond problem (2) with a quadratic cost. A controller lists those that it
accepts, and refuses the others by name.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from .. import _checks as check
from .. import _names
from .._checks import Array
from ..errors import InvalidInputError, warn
from ..paper import cost
from ..paper.problem import (
    InvariantSet,
    Problem,
    all_constraints,
    has_varying_limits,
    last_rows,
    stage_rows,
)
from ..paper.system import AffineSystem, require_steps
from ..qp.problem import titled
from ..qp.scaling import for_problem, largest_prices, signal_weights

CONFLICT = 1e-9  # a reference that misses a limit by less, relatively, is meant to lie on it
SAME = 1e-6  # a model and its exact record agree to this, in normalised coefficients
# Each value completes the sentence "... does not support".
ALL = {
    "varying plant": "a time-varying plant; it needs a time-invariant one",
    "norm": "a NormCost",
    "soft": "soft constraints",
    "changes": "limits or a weight on input changes",
    "preview": "a previewed reference",
    "disturbances": "measured disturbances d; for a constant d, add E d to s",
    "prices": "the prices x_price and u_price",
    "varying limits": "limits that vary with time",
    "new reference": "a new x_ref or u_ref; put them in the cost",
    "new constraints": "new constraints for one solve; put them in the problem",
    "new plant": "a new plant for one solve, or a window that refits one",
    "offset_free": "offset_free",
}


def present(who: str, accepts: Collection[str], plant: AffineSystem, problem: Problem) -> set[str]:
    """Return the features of the plant and the problem, or refuse one that `who` does not accept.

    The other features come with a request, and are refused then.
    """
    n, m, parts = plant.n, plant.m, all_constraints(problem)
    for part in [problem, problem.cost, *parts, problem.terminal_set]:
        _names.require_labels(part, plant)
    weights = cost.weights(problem.cost, n, m)
    tests = {
        "varying plant": plant.steps is not None,
        "norm": weights.p,
        "soft": problem.soft,
        "changes": weights.S.count_nonzero() or any(part.limits_changes for part in parts),
        "preview": cost.is_previewed(problem.cost, n, m),
        "disturbances": plant.disturbances,
        "prices": largest_prices(problem, n, m).any(),
        "varying limits": has_varying_limits(problem, n, m),
    }
    for feature, found in tests.items():
        if found and feature not in accepts:
            raise refusal(who, feature, problem)
    return {feature for feature, found in tests.items() if found}


def checked(
    who: str, accepts: Collection[str], plant: AffineSystem, problem: Problem
) -> tuple[set[str], Collection[str]]:
    """Check a problem against its plant. Return their features, and those that a solve may add.

    The guarantee of an `InvariantSet` holds for one design. With one, a problem may be soft and
    have no other feature, and a solve may add none.
    """
    guaranteed = isinstance(problem.terminal_set, InvariantSet)
    found = present(who, {"soft"} & set(accepts) if guaranteed else accepts, plant, problem)
    require_steps(plant, problem.horizon, f"horizon {problem.horizon}")
    if isinstance(problem.terminal_set, InvariantSet):
        _require_same_design(problem.terminal_set, plant, problem)
    if "varying limits" not in found:  # those may well keep it out of reach for a while
        _warn_of_a_reference_out_of_reach(plant, problem)
    return found, () if guaranteed else accepts


def refusal(who: str, feature: str, problem: Problem) -> InvalidInputError:
    if isinstance(problem.terminal_set, InvariantSet):
        return made_for_another(f"use: they do not support {ALL[feature].split(';')[0]}")
    return InvalidInputError(f"{who} does not support {ALL[feature]}")


def _warn_of_a_reference_out_of_reach(plant: AffineSystem, problem: Problem) -> None:
    n, m = plant.n, plant.m
    H, h, labels = last_rows(problem, n, m)
    # A previewed reference is judged by where it ends.
    end = len(np.atleast_2d(problem.cost.x_ref))
    reference = cost.reference(problem.cost, n, m, t=end)
    excess = H @ reference - h
    violated = excess > CONFLICT * (abs(H) @ np.abs(reference) + np.abs(h))

    # Only the weighted states are meant to reach their reference.
    aimless = signal_weights(problem, n, m) == 0
    aimless[n:] = True
    conflicts = np.flatnonzero(violated & (abs(H) @ aimless == 0))
    for i in conflicts[:1]:
        label = titled(H, labels, plant)[i]
        warn(f"x_ref violates {label} by {excess[i]:.4g}, so no plan can end at it")


def _require_same_design(made: InvariantSet, plant: AffineSystem, problem: Problem) -> None:
    """Raise unless the plant and the problem are those that the terminal set is made for."""
    n, m = plant.n, plant.m
    if (n, m) != (made.plant.n, made.plant.m):
        raise made_for_another("plant")
    scaling = for_problem(made.plant, made.problem)

    def design(plant: AffineSystem, problem: Problem) -> dict[str, Array]:
        Q, R = cost.weights(problem.cost, n, m)[:2]
        H, h, _ = stage_rows(problem, n, m)
        return {
            "plant": np.column_stack([*map(check.dense, scaling.plant(plant).at(0))]),
            "reference": scaling.normalise(cost.reference(problem.cost, n, m)),
            "cost": np.append(Q.toarray(), R.toarray()),
            "set of constraints": np.append(H.toarray(), h),
        }

    own = design(made.plant, made.problem)
    for what, found in design(plant, problem).items():
        rounding = SAME if what in ("plant", "reference") else 0
        if found.size != own[what].size or not np.allclose(found, own[what], SAME, rounding):
            raise made_for_another(what)


def made_for_another(what: str) -> InvalidInputError:
    return InvalidInputError(
        f"the terminal ingredients were made for another {what}. Compute them again with "
        "with_terminal_ingredients. To use the set without its guarantee, pass "
        "Polytope(terminal_set.H, terminal_set.h) in its place"
    )
