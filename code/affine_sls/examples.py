"""The plant and the problem of the paper's Section V, and a chain of such plants."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ._arrays import count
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
    return AffineSystem(
        A, B=[0, 1], s=[0, torque], dt=dt, states={"θ": "rad", "ω": "rad/s"}, inputs={"u": "rad/s"}
    )


def swing_chain(nodes: int) -> AffineSystem:
    """Return the paper's plant `nodes` times over, each angle pulling on its neighbours'.

    The states are ordered by node. A is ``I (x) A_swing + 0.3 L (x) [[0, 0], [-0.16, 0]]``, with
    L the Laplacian of the path. A and B are sparse.
    """
    node, identity = swing_plant(), sparse.eye_array(count("nodes", nodes))
    lines = identity.tocsr()[1:] - identity.tocsr()[:-1]
    coupling = sparse.kron(lines.T @ lines, [[0, 0], [0.3 * node.A[1, 0], 0]], "csr")
    A, B = (sparse.kron(identity, M, "csr") for M in (node.A, node.B))
    return AffineSystem(A + coupling, B, np.tile(node.s, nodes))


def swing_problem(horizon: int = 10, R: float = 0.0, nodes: int = 1) -> Problem:
    """Return the cost (17) and the constraints (18) for each node; `R` weights the inputs."""
    Q, x_ref, x_max = np.tile([[1, 0], [0.6, 0], [1.2, 0.8]], count("nodes", nodes))
    return Problem(
        horizon, QuadraticCost(Q, R, x_ref=x_ref), Constraints.box(-x_max, x_max, -0.5, 0.5)
    )
