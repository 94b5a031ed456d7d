"""The errors and warnings of the package."""

from __future__ import annotations

import sys
import warnings
from typing import Any


class SLSError(Exception):
    """Base of every error that the package raises."""

    def __init__(self, *message: str, **attributes: object) -> None:
        super().__init__(*message)
        vars(self).update(attributes)


class InvalidInputError(SLSError, ValueError):
    """An argument is malformed, or does not fit another one."""


class InfeasibleError(SLSError):
    """No input sequence meets the constraints.

    Attributes
    ----------
    constraint : str
        Label of the constraint that cannot be met.
    step : int
        The first step of the plan at which the constraints cannot be met.
    violation : float
        The least amount by which it is missed, in the constraint's own units.
    run : Trajectory or None
        From `simulate`, the closed loop up to the state at which planning failed.
    """

    constraint = ""
    step = 0
    violation = 0.0
    run: Any = None


class DataError(SLSError):
    """The data do not determine the plant's trajectories, or fit no affine plant.

    Attributes
    ----------
    rank : int or None
        The rank found. Like the next two, it is set where the rank condition fails.
    rank_needed : int or None
    samples_needed : int or None
        The least length of a single trajectory that can meet the condition.
    least_bound : ndarray or None
        From `bounded_model`, if `w_max` is too small: the least one that fits, for each state.
    """

    rank: int | None = None
    rank_needed: int | None = None
    samples_needed: int | None = None
    least_bound: Any = None


class SolverError(SLSError):
    """The solvers gave no answer that passed the checks."""


class SLSWarning(UserWarning):
    """Base of every warning that the package issues."""


def warn(message: str) -> None:
    """Issue an SLSWarning that points at the user's line, however deep in the package it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SLSWarning, stacklevel=level)
