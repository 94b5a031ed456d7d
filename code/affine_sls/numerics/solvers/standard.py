"""The form in which PIQP and Clarabel take a problem, and give their answer.

minimise    z'Pz / 2 + q'z
subject to  A z = b
            lower <= G z <= upper
            z_lower <= z <= z_upper
            k - K z in second-order cones
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..._checks import Array, Matrix


@dataclass(frozen=True, eq=False)
class Matrices:
    """A solver keeps its set-up for as long as it is given the same object."""

    P: Matrix
    A: Matrix
    G: Matrix  # each row needs a finite limit
    K: Matrix = None
    cones: tuple[int, ...] = ()  # their sizes


class Vectors(NamedTuple):
    q: Array
    b: Array
    lower: Array
    upper: Array
    z_lower: Array
    z_upper: Array
    k: Array | None = None


class Result(NamedTuple):
    """The minimiser and its multipliers, which are positive at an upper limit."""

    z: Array
    on_equations: Array
    on_rows: Array
    on_bounds: Array
    on_cones: Array | None = None


class Solver(Protocol):
    def solve(self, matrices: Matrices, vectors: Vectors) -> Result | None:
        """Return None if no optimum is found, for whatever reason."""
