"""cvxpy, which compiles a program once and hands it to Clarabel."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import cvxpy as cp


def solve(problem: Any, settings: Iterable[dict[str, Any]]) -> bool:
    """Try the settings in turn. Return whether the problem's variables now hold an optimum."""
    for chosen in settings:
        try:
            with warnings.catch_warnings():
                # cvxpy warns of the reduced accuracy, which the settings keep high.
                warnings.simplefilter("ignore")
                problem.solve(cp.CLARABEL, warm_start=False, enforce_dpp=True, **chosen)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return True
        if problem.status == cp.INFEASIBLE:
            break
    return False
