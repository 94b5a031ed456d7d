"""Try the methods in turn, and let no answer out unchecked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from ..errors import SolverError
from . import diagnosis
from .band import OUTWARD, TOLERANCE
from .program import Instance, Method, Program, Recipe, Solution, driven

FAR = 1e4  # limits are drawn in to this multiple of the problem's size, and checked afterwards


class Planner:
    """Solves instances of `program`. A method is set up when it is first needed."""

    def __init__(self, program: Program, recipes: Sequence[Recipe]) -> None:
        self.program, self._recipes = program, recipes
        self._methods: dict[int, Method] = {}
        self._far = np.where(np.isfinite(program.band.limits), FAR, np.inf)
        self._rounding = 1e3 * program.scaling.rounding + 1e-12

    def __getstate__(self) -> dict[str, Any]:
        # Solver workspaces cannot be pickled; a copy sets up its own.
        return vars(self) | {"_methods": {}}

    def method(self, index: int) -> Method:
        if index not in self._methods:
            self._methods[index] = self._recipes[index](self.program)
        return self._methods[index]

    def first_try(self, instance: Instance) -> Solution | None:
        """Return a checked solution from the first method, or None without asking why."""
        return self._attempt(0, instance, instance.size)

    def solve(self, instance: Instance) -> Solution:
        """Return a checked solution, or raise InfeasibleError or SolverError."""
        program, size = self.program, instance.size
        solution = self.first_try(instance)
        if solution is not None:
            return solution
        amount = diagnosis.widening(program, instance)
        # The problem is feasible, though perhaps only just, or only by a far larger plan.
        outward = np.outer(~program.band.hard & ~program.band.equal, OUTWARD)
        for margin, growth in [(0, 1), (1e-9, 1), (1e-9, 1e3), (1e-9, 1e6)]:
            wider = instance._replace(limits=instance.limits + (amount + margin) * outward)
            for index in range(len(self._recipes)):
                solution = self._attempt(index, wider, max(size, 1e3 * margin) * growth)
                if solution is not None:
                    return solution
        raise SolverError(
            "the problem is feasible, but no solver reached an answer that passed the checks. "
            "It may be too ill-conditioned: try a shorter horizon, or weights closer in size"
        )

    def _attempt(self, index: int, instance: Instance, size: float) -> Solution | None:
        """Solve at unit size, so that the solver's tolerances are relative ones."""
        t, x0, drift, reference, limits, _ = instance
        near = np.minimum(limits / size * OUTWARD, self._far) * OUTWARD
        found = self.method(index)(
            Instance(t, x0 / size, drift / size, reference / size, near, size)
        )
        if found is None:
            return None
        y = found.y * size
        if not self._acceptable(instance, y, size):
            return None
        if found.maps is not None:
            found.maps[..., -1] *= size
        return Solution(y, found.maps)

    def _acceptable(self, instance: Instance, y: Array, size: float) -> bool:
        """Whether `y` obeys the dynamics and the limits, and rests on none that was drawn in."""
        band, largest = self.program.band, np.abs(y).max()
        if not largest < np.inf or np.count_nonzero(
            band.excess(y, instance.limits) > 1.1 * band.slack
        ):
            return False
        if largest > 1e-3 * FAR * size:
            drawn_in = np.isfinite(band.limits) & (band.limits * OUTWARD > FAR * size)
            if (np.outer(band.C @ y, OUTWARD)[drawn_in] > 0.99 * FAR * size).any():
                return False
        E = self.program.dynamics(instance.t)
        error, allowed = np.abs(E @ y - driven(instance)), TOLERANCE * size + self._rounding
        # Only the terms of an equation excuse its error, not a large entry somewhere else.
        return bool(error.max() <= allowed or (error <= allowed + 1e-9 * (abs(E) @ abs(y))).all())
