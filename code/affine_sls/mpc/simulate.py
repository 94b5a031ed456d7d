"""Run a plant in closed loop."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _names, _schedules
from .._checks import Array, Indices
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
    shown_names, dt = [states[i] for i in seen], real.dt or (model.dt if model else None)

    def by_step(name: str, value: Any, signals: Sequence[str]) -> Any:
        return None if value is None else _names.by_name(name, value, signals, dt)

    if isinstance(planner, Controller):
        real.require_fit(planner._plant, shown_names, measured)
        T, memory = planner.problem.horizon, planner._memory
        require_steps(
            planner._plant, start + steps - 1 + T, f"a run of {steps} steps with horizon {T}"
        )
        look_ahead = T - 1 if planner._plant.disturbances else 0
        x_refs = _set_points("x_ref", by_step("x_ref", x_ref, shown_names), len(seen), steps)
        u_refs = _set_points("u_ref", by_step("u_ref", u_ref, list(real.inputs)), m, steps)
    else:
        _require_other_law(controller, steps, x_ref, u_ref)
        look_ahead = 0
    forecast = _schedules.forecast(d, real.disturbances, steps + look_ahead, dt)
    told = forecast if model and model.disturbances else None
    process_noise = _noise("w", by_step("w", w, states), steps, len(states))
    sensor_noise = _noise("v", by_step("v", v, shown_names), steps, len(seen))

    x = np.empty((steps + 1, len(states)))
    u = np.empty((steps, m or 1))
    shown = np.empty((steps, len(seen)))  # what the controller sees of x
    x[0] = check.vector("x0", _names.by_name("x0", x0, states), len(states))

    def law(t: int) -> Any:
        if isinstance(controller, AffinePolicy):
            return controller.input(shown[: t + 1])
        if model is None:
            return controller(shown[t].copy())
        asked = {"x_ref": x_refs[t], "u_ref": u_refs[t]}
        if told is not None:
            asked["d"] = told[t : t + T]
        if isinstance(controller, Controller):  # a loop keeps the time and the history itself
            asked["t"], first = t, max(0, t - memory)
            if memory:
                acted = None if told is None else told[first:t]
                asked["history"] = Trajectory(shown[first : t + 1], u[first:t], d=acted)
        return controller(shown[t], **asked)

    def run_until(t: int) -> Trajectory:
        names: dict[str, Any] = {kind: getattr(real, kind) or None for kind in _names.KINDS}
        acted = None if forecast is None else forecast[:t]
        return Trajectory(x[: t + 1], u[:t], real.dt, d=acted, **names)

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


def _noise(name: str, value: ArrayLike | None, steps: int, size: int) -> Array:
    return (
        np.zeros((steps, size)) if value is None else check.disturbances(value, steps, size, name)
    )


def _set_points(name: str, value: ArrayLike | None, size: int, steps: int) -> Any:
    """Return the set point of each step, which is None if there are none."""
    if value is None:
        return [None] * steps
    rows = _schedules.read(name, check.array(name, value), size, 0, steps)
    return np.broadcast_to(rows, (steps + 1, size))


def _measured_states(measured: Sequence[int] | None, n: int) -> Indices:
    listed = range(n) if measured is None else measured if np.iterable(measured) else [measured]
    seen = [check.count("each of measured", i, 0) for i in listed]
    if not seen or max(seen) >= n:
        raise InvalidInputError(f"measured must name some of the {n} states; got {measured}")
    return np.array(seen)


def _require_other_law(controller: object, steps: int, x_ref: Any, u_ref: Any) -> None:
    if x_ref is not None or u_ref is not None:
        raise InvalidInputError("x_ref and u_ref are for the controllers of this package only")
    if isinstance(controller, AffinePolicy):
        if steps > (inputs := controller.horizon + 1):
            raise InvalidInputError(f"steps is {steps}, but the policy has only {inputs} inputs")
    elif not callable(controller):
        raise InvalidInputError(f"controller must be callable; got {type(controller).__name__}")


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

    def require_fit(self, model: AffineSystem, states: list[str], measured: object) -> None:
        """Compare a controller's `model` with the plant, of which it is shown `states`."""
        n, m, q = len(self.states), len(self.inputs), len(self.disturbances)
        sizes = f"controller is for {model.n} states and {model.m} inputs"
        if model.m != m or model.n > n:
            raise InvalidInputError(f"{sizes}, but plant has {n} and {m}")
        if model.n != len(states):
            found = (
                f"measured shows it {len(states)} of the states"
                if measured is not None
                else f"plant has {n} states"
            )
            raise InvalidInputError(f"{sizes}, but {found}. Name those that it sees in measured")
        if (needed := len(model.disturbances)) not in (0, q):
            raise InvalidInputError(f"controller is for {needed} measured disturbances, not {q}")
        shown: Any = copy(self)
        shown.states = {name: self.states[name] for name in states}
        _names.require_alike("plant", shown, model)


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
