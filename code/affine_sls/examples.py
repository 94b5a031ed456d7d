"""The plant and the problem of the paper's Section V, ready to use."""

from __future__ import annotations

from .cost import QuadraticCost
from .problem import Constraints, Problem
from .system import AffineSystem


def swing_plant(
    inverse_inertia: float = 0.8, damping: float = 0.5, torque: float = 0.1, dt: float = 0.2
) -> AffineSystem:
    """Return the swing dynamics (15) and (16); the states are the angle and the frequency.

    Examples
    --------
    >>> swing_plant().A.round(2).tolist()
    [[1.0, 0.2], [-0.16, 0.92]]
    """
    A = [[1, dt], [-dt * inverse_inertia, 1 - damping * dt * inverse_inertia]]
    return AffineSystem(A, B=[0, 1], s=[0, torque])


def swing_problem(horizon: int = 10, R: float = 0.0) -> Problem:
    """Return the cost (17) and the constraints (18); `R` adds a weight on the input."""
    return Problem(
        horizon,
        QuadraticCost(Q=[1, 0], R=R, x_ref=[0.6, 0]),
        Constraints.box(x_min=[-1.2, -0.8], x_max=[1.2, 0.8], u_min=-0.5, u_max=0.5),
    )
