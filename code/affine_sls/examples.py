"""The plant and the problem of the paper's Section V, and networks of such plants."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ._checks import count, flat, spread
from .paper.constraints import Constraints
from .paper.cost import QuadraticCost
from .paper.problem import Problem
from .paper.system import AffineSystem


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
    return swing_grid(1, count("nodes", nodes))[0]


def swing_problem(horizon: int = 10, R: float = 0.0, nodes: int = 1) -> Problem:
    """Return the cost (17) and the constraints (18) for each node; `R` weights the inputs."""
    Q, x_ref, x_max = np.tile([[1, 0], [0.6, 0], [1.2, 0.8]], count("nodes", nodes))
    return Problem(
        horizon, QuadraticCost(Q, R, x_ref=x_ref), Constraints.box(-x_max, x_max, -0.5, 0.5)
    )


def swing_grid(
    rows: int,
    columns: int,
    *,
    every: int = 1,
    loads: ArrayLike = 0.1,
    horizon: int = 10,
    R: float = 0.0,
) -> tuple[AffineSystem, Problem, list[tuple[list[int], list[int]]]]:
    """Return a meshed grid of swing nodes, its problem, and the states and inputs of each node.

    The nodes are numbered row by row, and coupled as in `swing_chain`; one row is a chain.

    Parameters
    ----------
    rows, columns : int
    every : int
        A node has an input if its row and column add up to a multiple of this.
    loads : float or (rows * columns,) array_like
        The constant torque on each node: its entry of the offset s.
    horizon, R
        As for `swing_problem`.

    Examples
    --------
    >>> plant, problem, subsystems = swing_grid(1, 3, every=2)
    >>> subsystems
    [([0, 1], [0]), ([2, 3], []), ([4, 5], [1])]
    """
    node, nodes = swing_plant(), count("rows", rows) * count("columns", columns)
    identity, place = sparse.eye_array(nodes, format="csr"), np.arange(nodes).reshape(rows, columns)
    lines = sparse.vstack(
        [identity[p[1:].ravel()] - identity[p[:-1].ravel()] for p in (place, place.T)]
    )
    coupling = sparse.kron(lines.T @ lines, [[0, 0], [0.3 * node.A[1, 0], 0]], "csr")
    driven = (np.indices(place.shape).sum(axis=0) % count("every", every) == 0).ravel()
    plant = AffineSystem(
        sparse.kron(identity, node.A, "csr") + coupling,
        sparse.kron(identity[:, driven], node.B, "csr"),
        np.kron(spread("loads", flat("loads", loads), nodes), [0, 1]),
    )
    inputs = np.split(np.arange(plant.m), np.cumsum(driven)[:-1])
    subsystems = [([2 * i, 2 * i + 1], inputs[i].tolist()) for i in range(nodes)]
    return plant, swing_problem(horizon, R, nodes), subsystems
