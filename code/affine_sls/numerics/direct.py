"""What ``backend="auto"`` means: which solver takes which problem."""

from __future__ import annotations

import numpy as np

from .._checks import Array, within_limit
from .condensed import Condensed
from .sparse_form import Clarabel, Piqp
from .stacked import Program, Recipe

MAX_CONDENSED = 1_200_000  # entries of the dense matrix from the inputs to the trajectory
MAX_MAP_ENTRIES = 50_000_000


def choose(program: Program, reference: Array) -> tuple[Condensed | None, list[Recipe]]:
    """Return the fast route, if the program has one, and the solvers to try after it."""
    if program.p == 2:
        return None, [Clarabel]
    fast = None
    entries = program.size * (program.m * program.T + 2 * program.n)
    plain = program.width == program.size and not program.predictor and program.model.steps is None
    if program.p is None and plain and entries <= MAX_CONDENSED:
        fast = Condensed(program, reference)
    return fast if fast and fast.usable else None, [Piqp, Clarabel]


def maps(program: Program, t: int, y: Array) -> Array:
    """Return noiseless maps through the plan `y`, as (T+1, n+m, n+1) and in the user's units.

    The first block column is that of a stabilising feedback; the affine one makes up the rest.
    """
    n = program.n
    within_limit("the size of the maps", program.size * (n + 1), MAX_MAP_ENTRIES)
    result = np.zeros((program.T + 1, n + program.m, n + 1))
    X, U = result[:, :n, :n], result[:, n:, :n]
    X[0] = np.eye(n)
    for k, (A, B, K) in enumerate(program.stabilised(t)):
        U[k] = K @ X[k]
        X[k + 1] = A @ X[k] + B @ U[k]
    plan = program.scaling.normalise(y)
    result[..., n] = plan - result[..., :n] @ plan[0, :n]
    return program.scaling.maps(result)


def predicted_maps(program: Program, past: Array | None, y: Array) -> Array:
    """Return open-loop maps of the predictor through the plan `y`, over the extended state.

    That state is the past samples [x, u], oldest first, and then the present x.
    """
    assert program.predictor is not None
    n, width, k = program.n, program.n + program.m, program.predictor.past
    known, signals = k * width + n, np.vstack([y] if past is None or k == 0 else [past, y]).ravel()
    scale = np.resize(program.scaling.scale, len(signals))
    impulses = np.eye(known, len(signals)).reshape(known, -1, width)
    Phi = (
        program.predictor.predict(impulses, offset=0).reshape(known, -1).T
        * scale[:, None]
        / scale[:known]
    )
    columns = np.column_stack([Phi, signals - Phi @ signals[:known]])
    return np.array([columns[t * width : (t + k + 1) * width] for t in range(program.T + 1)])
