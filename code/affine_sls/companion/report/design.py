"""The control problem that the settings describe, and which parts of it were assumed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from ..._checks import Array
from ..._labels import Described
from ...paper.constraints import Constraints
from ...paper.cost import QuadraticCost
from ...paper.problem import Problem
from .settings import Settings, sized

Letter = Literal["x", "u"]
COST = ("Q", "R", "P", "x_ref", "u_ref")
BOUNDS = ("x_min", "x_max", "u_min", "u_max")


class Design:
    """Weights, references, bounds and start. It begins with those that were given.

    Attributes
    ----------
    values : dict of str to ndarray
        By the names of the settings, and "u_init" for the input before the run.
    reasons : dict of str to str
        For each value that was assumed, how.
    has_riccati_weight : bool
        Whether P was assumed to be the solution of the Riccati equation.
    """

    def __init__(self, settings: Settings, signals: Described) -> None:
        self.horizon = settings.horizon
        self.signals = signals
        self.n = len(signals.states)
        self.m = len(signals.inputs)
        self.values = settings.arrays(self.n, self.m)
        self.reasons: dict[str, str] = {}
        self.has_riccati_weight = False

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def assume(self, name: str, value: Any, reason: str) -> None:
        """Fill in a value, unless it has one."""
        if name not in self.values:
            self.values[name] = sized(name, value, self.n, self.m)
            self.reasons[name] = reason

    def weight(self, name: str) -> Array:
        """Return Q, R or P as a matrix."""
        return np.diag(self[name]) if self[name].ndim == 1 else self[name]

    def bounds(self, letter: Letter) -> tuple[Array, Array]:
        """Return the lower and upper bounds of the states ("x") or the inputs ("u")."""
        none = np.full(self.n if letter == "x" else self.m, np.inf)
        return self.values.get(f"{letter}_min", -none), self.values.get(f"{letter}_max", none)

    def within(self, letter: Letter, value: Any) -> Array:
        """Return states or inputs, moved within their bounds."""
        return np.asarray(np.clip(value, *self.bounds(letter)))

    def tracked(self) -> list[int]:
        """Return the states that are to reach their reference: those with a weight."""
        for name in ("Q", "P"):
            weighted: list[int] = np.flatnonzero(self.weight(name).any(axis=0)).tolist()
            if weighted:
                return weighted
        return list(range(self.n))

    def full_names(self, letter: Letter) -> list[str]:
        """Return "name (unit)" for each state or input."""
        return full_names(self.signals.states if letter == "x" else self.signals.inputs)

    def problem(self) -> Problem:
        cost = QuadraticCost(**{name: self[name] for name in COST if name in self.values})
        rate = self.values.get("du_max", np.inf)
        box = Constraints.box(*map(self.values.get, BOUNDS), du_min=-rate, du_max=rate)
        return Problem(self.horizon, cost, box, u_init=self["u_init"])


def full_names(signals: Mapping[str, str]) -> list[str]:
    """Return "name (unit)" as plain text. `_labels.axis_labels` would escape it for matplotlib."""
    return [f"{name} ({unit})" if unit else name for name, unit in signals.items()]
