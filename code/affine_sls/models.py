"""Other forms of models: continuous, nonlinear, and those of scipy and python-control."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache, partial
from math import floor, isfinite, log2, ulp
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm, null_space, qr

from . import _checks as check
from . import _names
from ._checks import Array
from ._names import Names
from .data.records import exact_plant
from .errors import InfeasibleError, InvalidInputError, SolverError, warn
from .mpc.base import Controller
from .mpc.steady import SteadyStates
from .paper.cost import QuadraticCost
from .paper.problem import Problem
from .paper.system import AffineSystem, Trajectory, require_no_disturbances
from .qp import scaling
from .tolerances import AT_EQUILIBRIUM, EPS, ROUNDING, TINY

Function = Callable[[Array, Array], ArrayLike]

_SAME_DT = 1e-9  # two sample times that were both typed in agree to this, relatively
# Step k of the differences is 16^-k, down to below any physical unit. It is added exactly.
_STEPS = 26
_USUAL = 4  # the k near the cube root of EPS, where truncation and rounding balance
_OFFSETS = np.array([-1, -0.5, 0.5, 1])  # in steps from the point
# On the changes of f there: the central, the backward and the forward difference of second order.
_STENCILS = np.array([[-0.5, 0, 0, 0.5], [1, -4, 0, 0], [0, 0, 4, -1]])
_CLUSTER = np.array([37, 43, 50, 59, 64]) / 64  # uneven offsets on one side, to measure noise
_RESIDUALS = null_space(np.vander(_CLUSTER, 3).T).T  # of a parabola that is fitted there
_CONVERGED = 1e-8  # a derivative with this relative error needs no shorter step
_ABRUPT = 1000  # a smooth function's error falls 16² times from one step to the next, and no more
_LEVEL = 100  # a scatter that falls less from one step to the next is noise
_SPREAD = 20  # times the noise in f, over the step: how far noise can put the differences apart
_NOISY = 1e-6  # a slope that noise may make less accurate gives a warning


def discretise(
    A: ArrayLike,
    B: ArrayLike,
    s: ArrayLike | None = None,
    *,
    dt: float,
    E: ArrayLike | None = None,
    states: Names | None = None,
    inputs: Names | None = None,
    disturbances: Names | None = None,
) -> AffineSystem:
    """Return ``dx/dt = A x + B u + s + E d`` sampled exactly, with u and d held for `dt`.

    This is the zero-order hold. The sampled ``[A, B, s, E]`` are the first n rows of
    ``expm(dt M)``, where the square matrix M has the given ``[A, B, s, E]`` above rows of zeros.

    Examples
    --------
    >>> falling = discretise(A=[[0, 1], [0, 0]], B=[0, 1], s=[0, -10], dt=2)
    >>> falling.s.round(9)
    array([-20., -20.])
    """
    names: dict[str, Any] = {"states": states, "inputs": inputs, "disturbances": disturbances}
    rates = AffineSystem(A, B, s, E=E, dt=dt, **names)
    if rates.steps is not None or rates.dt is None:
        raise InvalidInputError("discretise needs a sample time dt, and a constant plant")
    n, m = rates.n, rates.m
    # The offset is one more input, which is always 1. The disturbances are inputs too.
    parts = [rates.A, rates.B, rates.s] + ([] if E is None else [rates.E])
    top = np.column_stack([check.dense(part) for part in parts])
    held = expm(rates.dt * np.vstack([top, np.zeros((top.shape[1] - n, top.shape[1]))]))[:n]
    A, B, s, effect = np.split(held, [n, n + m, n + m + 1], axis=1)
    return AffineSystem(A, B, s, E=None if E is None else effect, dt=dt, **names)


def from_state_space(
    system: Any,
    s: ArrayLike | None = None,
    *,
    dt: float | None = None,
    coordinates: Literal["outputs", "states"] | None = None,
) -> AffineSystem:
    """Return the plant of a state-space system of scipy.signal or python-control.

    References, weights and bounds are about the plant's states, and not about the outputs
    ``y = Cx + Du``. So unless each output is one of the states, `coordinates` must say which you
    mean. A continuous system is sampled by `discretise`.

    Parameters
    ----------
    system : scipy.signal.StateSpace or control.StateSpace
    s : (n,) array_like, optional
        The offset, in the system's own states and time: a rate if it is continuous.
    dt : float, optional
        The sample time, which a continuous system needs.
    coordinates : {"outputs", "states"}, optional
        With "outputs", the plant's first states are the outputs. Its other states are those of the
        system that complete a basis, under their own names. This needs D = 0, and independent rows
        in C. With "states", the plant has the system's states, and C and D are not used.

    Examples
    --------
    A unit input brings the output of 5 / (10s + 1) to 5.

    >>> from scipy.signal import lti
    >>> plant = from_state_space(lti([5], [10, 1]).to_ss(), dt=1, coordinates="outputs")
    >>> plant.step([5], [1]).round(9)
    array([5.])
    """
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InvalidInputError(f"system must be in state-space form; got {type(system).__name__}")
    plant, C = _sampled(system, s, dt), check.array("C", system.C)
    has_feedthrough = check.array("D", system.D).any()
    if coordinates is not None:
        check.one_of("coordinates", coordinates, ["outputs", "states"])
    elif has_feedthrough or not all(row.sum() == 1 == np.count_nonzero(row) for row in C):
        raise InvalidInputError(
            "the outputs y = Cx + Du of system are not among its states, so a reference for x is "
            'no reference for y. Pass coordinates="outputs" to make the outputs the first states, '
            'or coordinates="states" to keep the states and ignore C and D'
        )
    if coordinates != "outputs":
        return plant
    unit_rows = C / np.abs(C).max(axis=1, keepdims=True, initial=TINY)
    if has_feedthrough or np.linalg.matrix_rank(unit_rows) < len(C):
        raise InvalidInputError('coordinates="outputs" needs D = 0, and independent rows in C')
    # The outputs replace the states that they determine best.
    kept = np.sort(qr(unit_rows, mode="r", pivoting=True)[1][len(C) :])
    T = np.vstack([C, np.eye(plant.n)[kept]])
    outputs = getattr(system, "output_labels", [f"y[{i}]" for i in range(len(C))])
    states = dict.fromkeys([*outputs, *(list(plant.states)[i] for i in kept)], "")
    A = np.linalg.solve(T.T, (T @ plant.A).T).T
    return replace(plant, A=A, B=T @ plant.B, s=plant.s @ T.T, states=states)


def _sampled(system: Any, s: ArrayLike | None, dt: float | None) -> AffineSystem:
    """Return the discrete-time plant in the system's own states."""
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
    if dt is not None and not np.isclose(own, dt, rtol=_SAME_DT, atol=0):
        raise InvalidInputError(f"dt is {dt}, but system is sampled at {own}")
    return AffineSystem(system.A, system.B, s, dt=own, **names)


def equilibrium(
    plant: AffineSystem | Trajectory | Sequence[Trajectory],
    x_ref: ArrayLike | Sequence[float | None],
    *,
    d: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Return the state and the input of the plant's steady state at `x_ref`.

    They solve the steady-state equation ``(A - I) x + B u + s + E d = 0``, by least squares in
    the inputs and the free states.

    Parameters
    ----------
    plant : AffineSystem, or exact data from one
    x_ref : (n,) array_like
        An entry of None is left free. Of several answers, a small one is returned.
    d : (q,) array_like, optional
        The constant value of the measured disturbances, if the plant has any.

    Examples
    --------
    >>> from affine_sls.examples import swing_plant
    >>> x, u = equilibrium(swing_plant(), [0.6, None])
    >>> u.round(9)
    array([-0.004])
    """
    model = exact_plant(plant, 1)
    n, m = model.n, model.m
    entries = np.ravel(np.array(_names.by_name("x_ref", x_ref, model.states), dtype=object))
    free = np.array([entry is None for entry in entries] + [True] * m)
    point = np.append(check.vector("x_ref", np.where(free[:-m], 0, entries), n), np.zeros(m))
    scale = scaling.for_plant(model, np.ones(m)).scale
    steady = SteadyStates(model, Problem(1, QuadraticCost(Q=0, R=0)), scale)
    point = steady.nearest(model, point, free, d=d)
    x, u = point[:n], point[n:]
    move = model.step(x, u, d=d) - x
    i = np.abs(move / scale[:n]).argmax()
    if abs(move[i] / scale[i]) > AT_EQUILIBRIUM * np.abs(point / scale).max():
        raise InvalidInputError(
            f"no input holds the plant at x_ref: at best {_names.titles(model)[i]} moves by "
            f"{move[i]:.3g} a step. Leave an entry free with None"
        )
    return x, u


def linearise(
    f: Function,
    x: ArrayLike,
    u: ArrayLike,
    *,
    dt: float | None,
    states: Names | None = None,
    inputs: Names | None = None,
) -> AffineSystem:
    """Return the linearisation of `f` at `x`, `u`, as an affine plant in the same signals.

    This is the Jacobian linearisation: ``A = df/dx``, ``B = df/du`` and
    ``s = f(x, u) - A x - B u``. The point need not be an equilibrium.

    Parameters
    ----------
    f : callable
        ``f(x, u)``. Each slope is a central difference, over a step at which the forward and the
        backward difference agree with it. It is tried as far from the point as the size of each
        coordinate, or 1 if that is more, and further for a slope that is small beside the rounding
        of `f`. Outside its domain it may raise or return NaN.
        If the plant has a measured disturbance, give it its present value inside `f`.
    x, u : array_like
        A point, or a path with a row a step, such as a plan's `x` and `u`. A path gives a
        time-varying plant, with a step for each row of `u`; a last state after those is not used.
        A single column is a path only if `u` has a row for each of two or more steps.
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
        If `f` is noisy, as in single precision. The slope over a longer step is used.

    Examples
    --------
    >>> plant = linearise(lambda x, u: x**2 + u, x=3, u=0, dt=None)
    >>> plant.A.round(6), plant.s.round(6)
    (array([[6.]]), array([-9.]))
    """
    x = check.array("x", _names.by_name("x", x, states or ()))
    u = check.array("u", _names.by_name("u", u, inputs or ()))
    if _is_path(x, u):
        path = Trajectory(x, u)
        steps = [_tangent(f, *point, dt) for point in zip(path.x, path.u, strict=False)]
        A, B, s = map(np.array, zip(*steps, strict=True))
    else:
        A, B, s = _tangent(f, check.flat("x", x).ravel(), check.flat("u", u).ravel(), dt)
    return AffineSystem(A, B, s, dt=dt, states=states, inputs=inputs)


def _is_path(x: Array, u: Array) -> bool:
    """A table is a path. So is a single column, if u has a row for each of its several steps."""
    if x.ndim < 2 or len(x) == 1:
        return False
    steps = len(np.atleast_1d(u))
    return x.shape[1:] != (1,) or (steps > 1 and len(x) - steps in (0, 1))


def _tangent(f: Function, x: Array, u: Array, dt: float | None) -> tuple[Array, Array, Array]:
    """Return A, B and s at one point."""
    n, point = len(x), np.concatenate([x, u])
    value = check.vector("the value of f", f(x.copy(), u.copy()), n)  # f may write to them

    def changes(j: int, steps: Any) -> Array:
        """Return what each step in coordinate j adds to f; NaN outside its domain."""
        found = np.full((len(steps), n), np.nan, complex)
        for row, step in zip(found, steps, strict=True):
            z = point.copy()
            z[j] += step
            with suppress(Exception):  # f worked at the point itself
                row[:] = np.asarray(f(z[:n], z[n:]), complex).reshape(n)
        return np.where(found.imag == 0, found.real - value, np.nan)

    J = np.zeros((n, len(point)))
    with np.errstate(all="ignore"):  # outside its domain, f may divide by zero or overflow
        # A sum is rounded in proportion to its terms, even where they cancel.
        terms = np.vstack([changes(j, [z / 16**_USUAL]) for j, z in enumerate(point)]) * 16**_USUAL
        rounding = EPS * (abs(value) + np.nansum(abs(terms), axis=0))
        for j, z in enumerate(point):
            along = _Differences(partial(changes, j), z, f"x[{j}]" if j < n else f"u[{j - n}]")
            J[:, j] = [along.derivative(i, rounding[i]) for i in range(n)]
    A, B, s = J[:, :n], J[:, n:], value - J @ point
    return (A, B, s) if dt is None else discretise(A, B, s, dt=dt).at(0)


class _Differences:
    """The finite differences of f along the coordinate `z`. `changes` takes offsets from it."""

    def __init__(self, changes: Callable[[Array], Array], z: float, name: str) -> None:
        self._where = f"{name} = {z:g}"
        # A tiny coordinate may be in tiny units, or merely close to zero. The steps cover both.
        unit = 2.0 ** floor(log2(max(abs(z), 1)))
        self._step: Callable[[int], float] = lambda k: unit * 16.0**-k
        step = self._step
        self._end = next((k for k in range(_STEPS) if step(k) < 100 * ulp(z)), _STEPS)
        self._slopes = cache(lambda k: (_STENCILS @ changes(step(k) * _OFFSETS) / step(k)).T)
        self._sides = cache(lambda k: [changes(sign * step(k) * _CLUSTER).T for sign in (-1, 1)])

    def _over(self, k: int, i: int) -> tuple[float, float]:
        """Return the central difference of entry i, and how far the three differences lie apart."""
        slopes = self._slopes(k)[i].tolist()
        return slopes[0], max(slopes) - min(slopes) if isfinite(sum(slopes)) else np.nan

    def _noise(self, i: int, rounding: float) -> float:
        """Return the noise in entry i: its scatter about a parabola, on both sides of the point.

        As the step shrinks, the scatter of a smooth function falls 16³ times, down to `rounding`.
        That of noise stays level, until the step fits between two jumps of a coarse rounding.
        A corner or a jump near the point shows on one side at most.
        """
        before = last = np.inf
        for k in range(self._end):
            sides = (side[i] for side in self._sides(k))
            scatter = [np.linalg.norm(_RESIDUALS @ v) - ROUNDING * abs(v).max() for v in sides]
            if np.fmin(*scatter) > rounding:
                before, last = last, np.fmax(*scatter)
            elif k >= _USUAL and np.fmax(*scatter) <= rounding:
                break
        return max(before, last) if before < _LEVEL * last else rounding

    def derivative(self, i: int, rounding: float) -> float:
        """Return the slope of entry i, whose values have this `rounding` error at least.

        The step is shortened from the usual one until only noise is left of the error. Then it is
        lengthened for as long as that confirms the slope with less noise.
        """
        (slope, error), (longer, its_error) = self._over(_USUAL, i), self._over(_USUAL - 1, i)
        if not (slope or error or any(self._over(0, i))):  # the entry lacks this coordinate
            return 0.0
        # Coarsely rounded values may agree by chance, so the longer step must agree too.
        error = max(error, its_error / _ABRUPT, abs(longer - slope) / _ABRUPT)
        allowed = _CONVERGED * abs(slope) + _SPREAD * rounding / self._step(_USUAL)
        noise = rounding if slope and error <= allowed else self._noise(i, rounding)

        too_long = []
        for k in range(_USUAL, self._end):
            (slope, error), doubt = self._over(k, i), _SPREAD * noise / self._step(k)
            if error <= _CONVERGED * abs(slope) + doubt:
                break
            too_long += [(slope, error)] * isfinite(error)
        entry, where = f"entry {i} of f", self._where
        if not isfinite(error):
            raise InvalidInputError(
                f"f is not defined on both sides of {where}. Choose a point inside its domain"
            )
        # The error of a smooth entry has fallen. It stays level at a corner, and rises at a jump.
        if too_long and max(error, doubt) > 0.7 * too_long[-1][1]:
            error, before = self._over(k - 1, i)[1], self._over(k - 2, i)[1]
            if error > 1.5 * before:
                raise InvalidInputError(
                    f"{entry} has no slope at {where}: it jumps there, is infinitely steep, or is "
                    "noisy. Choose a point where it is smooth"
                )
            if error > 0.7 * before:
                warn(
                    f"{entry} has a corner at {where}. The mean of the slopes on its two sides is "
                    "used; to get one of them, move the point to that side"
                )
                return float(np.median(too_long, axis=0)[0])

        while doubt > _CONVERGED * abs(slope) and k > (-_STEPS if slope else 0):
            longer, error = self._over(k - 1, i)  # its noise is doubt / 16; it may bend as much
            if not (error <= doubt / 8 and abs(longer - slope) <= doubt):
                break
            slope, doubt, k = longer, doubt / 16, k - 1
        # A derivative of zero has no relative error, so the longest step gives a scale too.
        if noise > rounding and doubt > _NOISY * np.nanmax(np.abs([slope, *self._over(0, i)])):
            warn(f"{entry} is noisy near {where}. Its slope over a longer step is used")
        return slope


# ---- A controller as a block of python-control.
#
# To find the signals of an interconnection, python-control starts them at zero and evaluates
# every block's output again and again, until no signal changes in any bit. Only then does it
# update the blocks' states. So `output` meets states that the plant never had, and must repeat
# its answers exactly, whereas `update` meets true states only.

# More than the different states with which python-control tries a block in one time step.
REMEMBERED_ANSWERS = 64


def to_python_control(controller: Controller, dt: float | None = None, name: str = "mpc") -> Any:
    """Return the controller as a discrete-time system for `control.interconnect`.

    Its inputs are named after the plant's states and its outputs after the plant's inputs. A dot,
    which python-control forbids, becomes an underscore: ``TIC101.PV`` is ``TIC101_PV``. The block
    keeps the time, and the history that a rate limit or past samples need, in states of its own,
    which start at zero. `dt` is by default the plant's. This needs python-control.

    A simulation raises `InfeasibleError` or `SolverError` where the controller does. The block's
    ``output`` alone does not, since python-control also calls it with made-up states: where
    there is no plan, it returns zeros.
    """
    try:
        import control
    except ImportError:
        raise InvalidInputError("this needs python-control: pip install control") from None
    plant = check.instance("controller", controller, Controller)._plant
    require_no_disturbances(plant, "to_python_control")
    n, width, kept = plant.n, plant.n + plant.m, controller._memory

    # The block's own state, `memory`, is the time followed by the `kept` latest samples [x, u].
    @lru_cache(REMEMBERED_ANSWERS)  # a warm-started solver may differ in the last bits
    def answer(memory: tuple[float, ...], x: tuple[float, ...]) -> tuple[float, ...]:
        t = round(memory[0])
        # Early in a run, the oldest rows have not been filled yet.
        past = np.reshape(memory[1:], (kept, width))[max(kept - t, 0) :]
        history = Trajectory(np.vstack([past[:, :n], x]), past[:, n:])
        return tuple(controller.solve(x, t=t, history=history).u[0])

    def output(time: float, memory: Array, x: Array, parameters: Any) -> Array:
        with suppress(InfeasibleError, SolverError):
            return np.array(answer(tuple(memory), tuple(x)))
        return np.zeros(plant.m)  # if x is the true state, `update` is called next, and raises

    def update(time: float, memory: Array, x: Array, parameters: Any) -> Array:
        without_oldest = np.concatenate([memory[1:], x, answer(tuple(memory), tuple(x))])[width:]
        return np.append(memory[0] + 1, without_oldest)

    return control.nlsys(
        update,
        output,
        inputs=_without_dots(plant.states),
        outputs=_without_dots(plant.inputs),
        states=1 + kept * width,
        dt=dt or plant.dt or True,  # True is python-control's "discrete, at any rate"
        name=check.instance("name", name, str).replace(".", "_"),
    )


def _without_dots(names: Collection[str]) -> list[str]:
    labels = [name.replace(".", "_") for name in names]
    if len(set(labels)) < len(labels):
        raise InvalidInputError(f"python-control forbids dots, so two of {labels} are equal")
    return labels
