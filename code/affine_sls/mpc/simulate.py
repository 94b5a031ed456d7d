"""Run a plant in closed loop."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _names, _schedules
from .._checks import Array
from ..data.experiment import MAX_VALUES
from ..errors import InfeasibleError, InvalidInputError
from ..paper.response import AffinePolicy
from ..paper.system import AffineSystem, Trajectory, require_steps
from .base import Controller
from .loop import Loop


def simulate(
    plant: AffineSystem | Callable[..., ArrayLike],
    controller: Controller | Loop | AffinePolicy | Callable[[Array], ArrayLike],
    x0: ArrayLike,
    steps: int,
    w: ArrayLike | None = None,
    v: ArrayLike | None = None,
    d: ArrayLike | None = None,
    *,
    x_ref: ArrayLike | None = None,
    u_ref: ArrayLike | None = None,
    measured: Sequence[int] | None = None,
) -> Trajectory:
    """Run the closed loop, and return its ``steps + 1`` true states and `steps` inputs.

    Parameters
    ----------
    plant : AffineSystem or callable
        A function ``step(x, u)`` gives the next state, and may be nonlinear. Further arguments
        that are called `t` and `d` get the time and the present disturbances. A third one of
        another name gets `d`, unless it has a default.
    controller : controller, Loop, AffinePolicy or callable
        A controller of this package is told the time and the history. A `Loop` goes on from its
        own time, and the plant with it. A policy sees all states so far. Any other callable is
        given the current state and returns the input.
    x0 : (n,) array_like
    steps : int
    w : (steps, n) array_like, optional
        The disturbances of (1), of which the controller is told nothing.
    v : array_like, optional
        Sensor noise, which is added to what the controller sees: a row for each step.
    d : array_like, optional
        The measured disturbances, once or with a row a step. A controller that has them gets the
        next T rows as its forecast, so it needs ``steps + T - 1``.
    x_ref, u_ref : array_like, optional
        Set points for a controller or a `Loop`, a row for each step. It learns of each when
        it is due; to let it see them coming, put them in the cost.
    measured : list of int, optional
        The states that the controller sees; by default all. The run still holds every state.

    Raises
    ------
    InfeasibleError
        If planning fails on the way. Its `run` holds the closed loop until then.

    Examples
    --------
    >>> simulate(AffineSystem(A=1, B=1, s=1), lambda x: -x / 2, x0=0, steps=3).x.ravel()
    array([0.  , 1.  , 1.5 , 1.75])
    >>> simulate(lambda x, u: x**2 + u, lambda x: 1, x0=0, steps=3).x.ravel()
    array([0., 1., 2., 5.])
    """
    steps = check.count("steps", steps, 0)
    planner = controller.controller if isinstance(controller, Loop) else controller
    model = planner._plant if isinstance(planner, Controller) else None
    start = controller.t if isinstance(controller, Loop) else 0
    real = SimulatedPlant(plant, model, x0, d, start, steps)
    states, m = list(real.states), len(real.inputs)
    check.within_limit("steps x (n + m)", steps * (len(states) + m), MAX_VALUES)
    seen = _measured_states(measured, len(states))
    sensors, dt = [states[i] for i in seen], real.dt or (model.dt if model else None)

    def noise(name: str, value: Any, signals: list[str]) -> Array:
        if value is None:
            return np.zeros((steps, len(signals)))
        return check.signal(name, _names.by_name(name, value, signals, dt), len(signals), steps)

    T = 1
    if isinstance(planner, Controller):
        real.require_fit(planner._plant, sensors)
        T, memory = planner.problem.horizon, planner._memory
        require_steps(planner._plant, start + steps - 1 + T, f"{steps} steps with horizon {T}")
    elif x_ref is not None or u_ref is not None:
        raise InvalidInputError("x_ref and u_ref are for the controllers of this package only")
    elif isinstance(controller, AffinePolicy):
        check.within_limit("for this policy, steps", steps, controller.horizon + 1)
    elif not callable(controller):
        raise InvalidInputError(f"controller must be callable; got {type(controller).__name__}")
    is_told = bool(model and model.disturbances)
    forecast = _schedules.forecast(d, real.disturbances, steps + (T - 1) * is_told, dt)
    set_points = {}
    for name, value, signals in ("x_ref", x_ref, sensors), ("u_ref", u_ref, list(real.inputs)):
        if value is not None:
            set_points[name] = rows = np.empty((steps, len(signals)))
            given = check.array(name, _names.by_name(name, value, signals, dt))
            _schedules.fill(rows, name, given, 0)
    process_noise, sensor_noise = noise("w", w, states), noise("v", v, sensors)

    x = np.empty((steps + 1, len(states)))
    u = np.empty((steps, m or 1))
    shown = np.empty((steps, len(seen)))  # what the controller sees of x
    x[0] = _names.vector("x0", x0, states)

    def disturbances(first: int, stop: int) -> Array | None:
        return None if forecast is None else forecast[first:stop]

    def law(t: int) -> Any:
        if isinstance(controller, AffinePolicy):
            return controller.input(shown[: t + 1])
        if model is None:
            return controller(shown[t].copy())
        asked: dict[str, Any] = {name: rows[t] for name, rows in set_points.items()}
        if is_told:
            asked["d"] = disturbances(t, t + T)
        if isinstance(controller, Controller):  # a loop keeps the time and the history itself
            asked["t"], first = t, max(0, t - memory)
            if memory:
                acted = disturbances(first, t)
                asked["history"] = Trajectory(shown[first : t + 1], u[first:t], d=acted)
        return controller(shown[t], **asked)

    def run_until(t: int) -> Trajectory:
        names: dict[str, Any] = {kind: getattr(real, kind) or None for kind in _names.KINDS}
        return Trajectory(x[: t + 1], u[:t], real.dt, d=disturbances(0, t), **names)

    for t in range(steps):
        shown[t] = x[t, seen] + sensor_noise[t]
        try:
            wanted = law(t)
        except InfeasibleError as error:
            error.args = (f"at time {t} of the run, with x = {x[t]}: {error}",)
            error.run = run_until(t)
            raise
        if t == 0 and m == 0:  # of two functions, only the first input tells how many there are
            u = np.empty((steps, np.size(wanted)))
        u[t] = check.vector(f"the controller's input at time {t}", wanted, u.shape[1])
        with np.errstate(over="ignore", invalid="ignore"):
            x[t + 1] = real.step(start + t, x[t], u[t], None if forecast is None else forecast[t])
            x[t + 1] += process_noise[t]
        if not np.isfinite(x[t + 1]).all():
            raise InvalidInputError(f"the closed loop diverges: x overflows at time {t + 1}")
    return run_until(steps)


def _measured_states(measured: Sequence[int] | None, n: int) -> list[int]:
    listed = range(n) if measured is None else measured if np.iterable(measured) else [measured]
    seen = [check.count("each of measured", i, 0) for i in listed]
    if not seen or max(seen) >= n:
        raise InvalidInputError(f"measured must name some of the {n} states; got {measured}")
    return seen


class SimulatedPlant:
    """The plant of a run, whether it was given as a model or as a function.

    Its signals have the names of the controller's `model` where it has none of its own. `inputs`
    is empty if nobody knows how many there are.
    """

    def __init__(
        self, plant: Any, model: AffineSystem | None, x0: ArrayLike, d: Any, start: int, steps: int
    ) -> None:
        self._plant = plant
        self.disturbances = model.disturbances if model else {}
        if isinstance(plant, AffineSystem):
            require_steps(plant, start + steps, f"a run of {steps} steps")
            self.dt, self.states, self.inputs = plant.dt, plant.states, plant.inputs
            self.disturbances = plant.disturbances or self.disturbances
            return
        if not callable(plant):
            found = type(plant).__name__
            raise InvalidInputError(f"plant must be an AffineSystem, or a function; got {found}")
        n = check.flat("x0", x0).size
        self.dt, self.inputs = (model.dt, model.inputs) if model else (None, {})
        self.states = model.states if model and model.n == n else _unnamed("x", n)
        self._by_name, self._by_position = _further_arguments(plant, has_d=d is not None)
        if (self._by_position or "d" in self._by_name) and not self.disturbances:
            shape = check.array("d", d).shape  # a vector that covers the run is a single signal
            single = shape == () or (len(shape) == 1 and shape[0] >= steps)
            self.disturbances = _unnamed("d", 1 if single else shape[-1])

    def step(self, t: int, x: Array, u: Array, d: Array | None) -> Array:
        """Return the next state."""
        plant = self._plant
        if isinstance(plant, AffineSystem):
            if d is not None and plant.E is not None:
                return plant.step(x, u, t, d=d)
            A, B, s = plant.at(t)  # the same, without the checks
            return np.asarray(A @ x + B @ u + s)  # (1)
        # Copies, in case it writes to them.
        arguments = map(np.array, [x, u, d] if self._by_position else [x, u])
        keywords = {name: t if name == "t" else np.array(d) for name in self._by_name}
        following = plant(*arguments, **keywords)
        return check.vector(f"the state that plant gave for time {t + 1}", following, len(x))

    def require_fit(self, model: AffineSystem, sensors: list[str]) -> None:
        """Compare a controller's `model` with the plant, of which it sees the states `sensors`."""
        if model.n != len(sensors):
            found = f"it sees {len(sensors)} of the plant's {len(self.states)}; see measured"
            raise InvalidInputError(f"controller is for {model.n} states, but {found}")
        shown: Any = copy(self)
        # Default names such as x[1] are numbered again, as the controller numbers its states.
        shown.states = {
            re.sub(r"^x\[\d+]$", f"x[{i}]", name): self.states[name]
            for i, name in enumerate(sensors)
        }
        kinds = [kind for kind in _names.KINDS if getattr(model, kind)]
        _names.require_alike("plant", shown, model, kinds)


def _further_arguments(step: Callable[..., Any], has_d: bool) -> tuple[list[str], bool]:
    """Return which of t and d the function takes by name, and whether it needs d by position."""
    try:
        signature = inspect.signature(step)
    except (TypeError, ValueError):  # a compiled function may not tell
        return [], False
    by_name = [
        name for name in list(signature.parameters)[2:] if name == "t" or (has_d and name == "d")
    ]
    for extra in ["", "d"] if has_d and "d" not in by_name else [""]:
        with suppress(TypeError):
            signature.bind("x", "u", *extra, **dict.fromkeys(by_name))
            return by_name, bool(extra)
    raise InvalidInputError(
        "plant must be a function step(x, u), or step(x, u, d) if d is given; "
        f"it has the arguments {list(signature.parameters)}"
    )


def _unnamed(letter: str, count: int) -> dict[str, str]:
    return {f"{letter}[{i}]": "" for i in range(count)}
