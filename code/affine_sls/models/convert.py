"""Plants from other forms, and their equilibria."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from .. import _checks as check
from .. import _labels, tolerances
from .._checks import Array
from .._labels import Names
from ..data.records import exact_plant
from ..errors import InvalidInputError
from ..numerics import scaling
from ..paper.system import AffineSystem, Trajectory
from .slopes import value_and_slopes


def discretise(
    A: ArrayLike,
    B: ArrayLike,
    s: ArrayLike | None = None,
    *,
    dt: float,
    states: Names | None = None,
    inputs: Names | None = None,
) -> AffineSystem:
    """Return ``dx/dt = A x + B u + s`` sampled exactly, with the input held for `dt`.

    Examples
    --------
    >>> falling = discretise(A=[[0, 1], [0, 0]], B=[0, 1], s=[0, -10], dt=2)
    >>> falling.s.round(9)
    array([-20., -20.])
    """
    rates = AffineSystem(A, B, s, dt=dt)
    if rates.steps is not None or rates.dt is None:
        raise InvalidInputError(
            "discretise needs a sample time dt, and A, B and s that are constant"
        )
    n, m = rates.n, rates.m
    # The offset is one more input, which is always 1.
    top = np.column_stack([check.dense(rates.A), check.dense(rates.B), rates.s])
    held = expm(rates.dt * np.vstack([top, np.zeros((m + 1, n + m + 1))]))[:n]
    return AffineSystem(
        held[:, :n], held[:, n:-1], held[:, -1], dt=dt, states=states, inputs=inputs
    )


def linearise(
    f: Callable[[Array, Array], ArrayLike],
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
    x, u : array_like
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
    state = np.atleast_1d(check.flat("x", x))
    held_input = np.atleast_1d(check.flat("u", u))
    n = len(state)
    point = np.concatenate([state, held_input])
    names = [f"x[{i}]" for i in range(n)] + [f"u[{i}]" for i in range(len(held_input))]

    def f_of_point(at: Array) -> ArrayLike:
        return f(at[:n].copy(), at[n:].copy())  # copies, in case f writes to its arguments

    value, jacobian = value_and_slopes(f_of_point, point, n, names)
    A = jacobian[:, :n]
    B = jacobian[:, n:]
    s = value - jacobian @ point
    if dt is None:
        return AffineSystem(A, B, s, states=states, inputs=inputs)
    return discretise(A, B, s, dt=dt, states=states, inputs=inputs)


def from_state_space(
    system: Any, s: ArrayLike | None = None, *, dt: float | None = None
) -> AffineSystem:
    """Return the plant of a state-space system of scipy.signal or python-control.

    Only its A and B are used: the controllers work on the state.

    Parameters
    ----------
    system : scipy.signal.StateSpace or control.StateSpace
    s : (n,) array_like, optional
        The offset, in the system's own time: a rate if it is continuous.
    dt : float, optional
        The sample time, which a continuous system needs.
    """
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InvalidInputError(f"system must be in state-space form; got {type(system).__name__}")
    names = {
        "states": getattr(system, "state_labels", None),
        "inputs": getattr(system, "input_labels", None),
    }
    if system.dt is None and hasattr(system, "isctime"):
        raise InvalidInputError("system has dt=None: say whether it is continuous (0) or discrete")
    if not system.dt:
        if dt is None:
            raise InvalidInputError("system is continuous; pass the sample time as dt")
        return discretise(system.A, system.B, s, dt=dt, **names)
    own: Any = dt if system.dt is True else system.dt
    if dt is not None and not np.isclose(own, dt, rtol=tolerances.SAME_DT, atol=0):
        raise InvalidInputError(f"dt is {dt}, but system is sampled at {own}")
    return AffineSystem(system.A, system.B, s, dt=own, **names)


def equilibrium(
    plant: AffineSystem | Trajectory | Sequence[Trajectory],
    x_ref: ArrayLike | Sequence[float | None],
) -> tuple[Array, Array]:
    """Return the state and the input with which the plant rests at `x_ref`.

    Parameters
    ----------
    plant : AffineSystem, or exact data from one
    x_ref : (n,) array_like
        An entry of None is left free. Of several answers, a small one is returned.

    Examples
    --------
    >>> from affine_sls.examples import swing_plant
    >>> x, u = equilibrium(swing_plant(), [0.6, None])
    >>> u.round(9)
    array([-0.004])
    """
    model = exact_plant(plant, 1)
    x_ref = _labels.by_name("x_ref", x_ref, model.states)
    n, m = model.n, model.m
    entries = np.ravel(np.array(x_ref, dtype=object))
    left_open = np.array([entry is None for entry in entries])
    point = np.append(check.vector("x_ref", np.where(left_open, 0, entries), n), np.zeros(m))
    free = np.append(left_open, np.ones(m, dtype=bool))

    # In a step, the normalised state moves by M @ point + s.
    scale = scaling.for_plant(model, np.ones(m)).scale
    M = np.hstack([check.dense(model.A) - np.eye(n), check.dense(model.B)]) / scale[:n, None]
    s = model.s / scale[:n]
    least = np.linalg.lstsq((M * scale)[:, free], -M @ point - s, rcond=tolerances.INPUT_RANK)[0]
    point[free] = scale[free] * least

    move = M @ point + s
    terms = np.abs(M) @ np.abs(point) + np.abs(s) + np.abs(point / scale).max()
    missed = np.abs(move) - tolerances.AT_EQUILIBRIUM * terms
    if missed.max() > 0:
        i = int(np.argmax(missed))
        raise InvalidInputError(
            f"no input holds the plant at x_ref: at best {_labels.titles(model)[i]} moves by "
            f"{move[i] * scale[i]:.3g} a step. Leave an entry free with None"
        )
    return point[:n], point[n:]
