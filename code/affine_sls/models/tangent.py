"""The affine plant that is tangent to a nonlinear one, at a point or along a path."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _labels
from .._checks import Array
from .._labels import Names
from ..errors import InvalidInputError, warn
from ..paper.system import AffineSystem
from .convert import discretise
from .slopes import value_and_slopes

Function = Callable[[Array, Array], ArrayLike]


def linearise(
    f: Function,
    x: ArrayLike,
    u: ArrayLike,
    *,
    dt: float | None,
    states: Names | None = None,
    inputs: Names | None = None,
) -> AffineSystem:
    """Return the affine plant that is tangent to `f` at `x`, `u`, in the same absolute signals.

    The point need not be an equilibrium: what `f` does there goes into the offset.

    Parameters
    ----------
    f : callable
        ``f(x, u)``. It is differentiated by central differences, with a step chosen for each
        slope. It is tried as far from the point as the size of each coordinate, or 1 if that is
        more, and further where a slope is faint. Outside its domain it may raise or return NaN.
        If the plant has a measured disturbance, give it its present value inside `f`.
    x, u : array_like
        A point, or a path with a row a step, such as a plan's `x` and `u`. A path gives a
        time-varying plant, with a step for each row of `u`; a last state after those is not used.
        A pandas Series or DataFrame is matched to `states` and `inputs` by name.
    dt : float or None
        With a sample time, `f` gives dx/dt. With None, it gives the next state.

    Raises
    ------
    InvalidInputError
        If `f` jumps at the point, is infinitely steep there, or is defined on one side only.

    Warns
    -----
    SLSWarning
        If `f` has a corner at the point. The mean of the two slopes is used.

    Examples
    --------
    >>> plant = linearise(lambda x, u: x**2 + u, x=3, u=0, dt=None)
    >>> plant.A.round(6), plant.s.round(6)
    (array([[6.]]), array([-9.]))
    """
    x = _labels.by_name("x", x, states or ())
    u = _labels.by_name("u", u, inputs or ())
    path_x, path_u = check.array("x", x), check.array("u", u)
    if not _is_path(f, path_x, path_u):
        point = (np.atleast_1d(check.flat(name, value)) for name, value in [("x", x), ("u", u)])
        return AffineSystem(*_tangent(f, *point, dt=dt).at(0), dt=dt, states=states, inputs=inputs)

    path_u = check.signal("u", path_u)
    if path_x.ndim != 2 or len(path_x) - len(path_u) not in (0, 1) or len(path_u) == 0:
        raise InvalidInputError(
            "along a path, x and u need a row a step, and x may have one more; "
            f"x has shape {path_x.shape} and u has shape {path_u.shape}"
        )
    steps = [_tangent(f, *point, dt=dt) for point in zip(path_x, path_u, strict=False)]
    A, B, s = (np.array(part) for part in zip(*(step.at(0) for step in steps), strict=True))
    return AffineSystem(A, B, s, dt=dt, states=states, inputs=inputs)


def _is_path(f: Function, x: Array, u: Array) -> bool:
    """A single row is a point, and a table is a path. A single column may be either."""
    if x.ndim < 2 or len(x) == 1:
        return False
    if x.shape[1:] != (1,):
        return True

    # The column is a point with many states, or the path of one. See which of them `f` takes.
    rows_of_u = u if u.ndim == 2 else u.reshape(-1, 1)
    spare_states = len(x) - len(rows_of_u)
    takes_a_path = spare_states in (0, 1) and _gives_a_state(f, x[0], rows_of_u[0])
    takes_a_point = 1 in rows_of_u.shape and _gives_a_state(f, x.ravel(), u.ravel())
    if not (takes_a_path and takes_a_point):
        return takes_a_path
    if spare_states == 1 and len(rows_of_u) > 1:  # the shapes of a plan
        return True
    warn(
        f"x is read as a point with {len(x)} states. For the path of a single state, write f in "
        "terms of x[0]; for a point, give x as a flat vector"
    )
    return False


def _gives_a_state(f: Function, x: Array, u: Array) -> bool:
    try:
        return np.size(f(x.copy(), u.copy())) == x.size
    except (IndexError, TypeError, ValueError):
        return False


def _tangent(f: Function, state: Array, held_input: Array, *, dt: float | None) -> AffineSystem:
    n = len(state)
    point = np.concatenate([state, held_input])
    names = [f"x[{i}]" for i in range(n)] + [f"u[{i}]" for i in range(len(held_input))]

    def f_of_point(at: Array) -> ArrayLike:
        return f(at[:n].copy(), at[n:].copy())  # copies, in case f writes to its arguments

    value, jacobian = value_and_slopes(f_of_point, point, n, names)
    A = jacobian[:, :n]
    B = jacobian[:, n:]
    s = value - jacobian @ point
    return AffineSystem(A, B, s) if dt is None else discretise(A, B, s, dt=dt)
