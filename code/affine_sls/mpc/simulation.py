"""Run a plant: in closed loop with a controller, or under excitation to record data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _labels, tolerances
from .._checks import Array
from ..data.records import Records
from ..errors import InfeasibleError, InvalidInputError
from ..numerics import scaling
from ..numerics.gains import stabilising_gains
from ..paper.hankel import MAX_ROWS
from ..paper.response import AffinePolicy
from ..paper.system import AffineSystem, Trajectory, require_steps
from .controller import Controller, setting_of

MAX_VALUES = 200_000_000  # states and inputs in one run


def simulate(
    plant: AffineSystem,
    controller: Controller | AffinePolicy | Callable[[Array], ArrayLike],
    x0: ArrayLike,
    steps: int,
    w: ArrayLike | None = None,
    *,
    x_ref: ArrayLike | None = None,
    u_ref: ArrayLike | None = None,
    measured: Sequence[int] | None = None,
) -> Trajectory:
    """Run the closed loop, and return its ``steps + 1`` states and `steps` inputs.

    Parameters
    ----------
    plant : AffineSystem
    controller : controller, AffinePolicy or callable
        A controller of this package is told the time and the history, and a policy sees all
        states so far. Any other callable is given the current state and returns the input.
    x0 : (n,) array_like
    steps : int
    w : (steps, n) array_like, optional
        The disturbances of (1).
    x_ref, u_ref : array_like, optional
        Set points for a controller of this package, a row for each step. It learns of each when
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
    """
    n, m = check.instance("plant", plant, AffineSystem).n, plant.m
    steps = check.count("steps", steps, 0)
    check.within_limit("steps x (n + m)", steps * (n + m), MAX_VALUES)
    require_steps(plant, steps, f"a run of {steps} steps")
    seen = (
        np.arange(n)
        if measured is None
        else [check.count("each of measured", i, 0) for i in measured]
    )
    if not len(seen) or max(seen) >= n:
        raise InvalidInputError(
            f"measured must name some of the plant's {n} states; got {measured}"
        )
    states = [list(plant.states)[i] for i in seen]
    if isinstance(controller, Controller):
        _check_fit(setting_of(controller).plant, plant, states, measured)
    references = {
        "x_ref": _labels.by_name("x_ref", x_ref, states),
        "u_ref": _labels.by_name("u_ref", u_ref, plant.inputs),
    }
    law = _law(controller, (len(seen), m), steps, references)
    described: dict[str, Any] = {"dt": plant.dt, "states": plant.states, "inputs": plant.inputs}
    shown = np.empty((steps, len(seen)))
    w = _labels.by_name("w", w, plant.states)
    noise = np.zeros((steps, n)) if w is None else check.disturbances(w, steps, n)
    x, u = np.empty((steps + 1, n)), np.empty((steps, m))
    x[0] = check.vector("x0", _labels.by_name("x0", x0, plant.states), n)
    for t in range(steps):
        shown[t] = x[t, seen]
        try:
            u[t] = check.vector(
                f"the controller's input at time {t}", law(shown[: t + 1], u[:t]), m
            )
        except InfeasibleError as error:
            error.args = (f"at time {t} of the run, with x = {x[t]}: {error}",)
            error.run = Trajectory(x[: t + 1], u[:t], **described)
            raise
        A, B, s = plant.at(t)
        with np.errstate(over="ignore", invalid="ignore"):
            x[t + 1] = A @ x[t] + B @ u[t] + s + noise[t]
        if not np.isfinite(x[t + 1]).all():
            raise InvalidInputError(
                f"the closed loop diverges: the state overflows at time {t + 1}"
            )
    return Trajectory(x, u, **described)


def _check_fit(
    model: AffineSystem, plant: AffineSystem, states: list[str], measured: Sequence[int] | None
) -> None:
    """Compare a controller's `model` with the plant, of which it is shown `states`."""
    sizes = f"controller is for {model.n} states and {model.m} inputs"
    if model.m != plant.m or model.n > plant.n:
        raise InvalidInputError(f"{sizes}, but plant has {plant.n} and {plant.m}")
    if model.n != len(states) and measured is None:
        raise InvalidInputError(
            f"{sizes}, but plant has {plant.n} states. If it sees only some, name them in measured"
        )
    if model.n != len(states):
        raise InvalidInputError(
            f"{sizes}, but measured shows it {len(states)} of the states. Show it {model.n}, or "
            "build the controller from a record of the measured states alone"
        )
    _labels.warn_of_order("plant", states, model.states)
    _labels.warn_of_order("plant", plant.inputs, model.inputs)
    _labels.warn_of_sample_time("plant", plant.dt, model.dt)


def _law(
    controller: object, sizes: tuple[int, int], steps: int, references: dict[str, Any]
) -> Callable[[Array, Array], ArrayLike]:
    """Return the input as a function of the states and inputs so far."""
    schedules = {
        name: np.broadcast_to(
            check.schedule(name, check.array(name, value), size, 0, steps), (steps + 1, size)
        )
        for (name, value), size in zip(references.items(), sizes, strict=True)
        if value is not None
    }
    if isinstance(controller, Controller):
        setting = setting_of(controller)
        model, T, kept = setting.plant, setting.problem.horizon, setting.memory
        require_steps(model, steps - 1 + T, f"a run of {steps} steps with horizon {T}")

        def law(x: Array, u: Array) -> Array:
            t, first = len(u), max(0, len(u) - kept)
            history = Trajectory(x[first:], u[first:]) if kept else None
            return controller(x[t], t=t, history=history, **{k: v[t] for k, v in schedules.items()})

        return law
    if schedules:
        raise InvalidInputError("x_ref and u_ref are for the controllers of this package only")
    if isinstance(controller, AffinePolicy):
        if steps > controller.horizon + 1:
            raise InvalidInputError(
                f"steps is {steps}, but the policy has only {controller.horizon + 1} inputs"
            )
        return lambda x, u: controller.input(x)
    if not callable(controller):
        raise InvalidInputError(f"controller must be callable; got {type(controller).__name__}")
    return lambda x, u: controller(x[-1].copy())


def record_data(
    plant: AffineSystem,
    horizon: int,
    *,
    samples: int | None = None,
    seed: int | np.random.Generator = 0,
    amplitude: ArrayLike = 0.5,
    x0: ArrayLike | None = None,
) -> Trajectory:
    """Excite a time-invariant plant, and return noise-free data that suffice for `horizon`.

    The input is uniform noise. A plant that is not stable gets LQR feedback as well, so that
    its record stays bounded. The experiment observes no constraints.

    Parameters
    ----------
    plant : AffineSystem
    horizon : int
    samples : int, optional
        By default twice the ``(m + 1)(n + horizon + 2) - 1`` that Theorem 2 asks for.
    seed : int or numpy.random.Generator
    amplitude : float or (m,) array_like
        The noise lies within plus and minus this.
    x0 : (n,) array_like, optional
        By default a random state near an equilibrium.

    Raises
    ------
    DataError
        If the record fails the rank condition, as one that is too short must.

    Examples
    --------
    >>> record_data(AffineSystem(A=2, B=1, s=1), horizon=3, seed=1).x.shape
    (22, 1)
    """
    n, m = check.instance("plant", plant, AffineSystem).n, plant.m
    if plant.steps is not None:
        raise InvalidInputError("plant is time-varying; Theorem 2 needs a time-invariant one")
    horizon = check.count("horizon", horizon)
    check.within_limit("the Hankel matrix's height", (n + m) * (horizon + 1), MAX_ROWS)
    default = 2 * ((m + 1) * (n + horizon + 2) - 1)
    samples = default if samples is None else check.count("samples", samples)
    check.within_limit("samples x (n + m)", samples * (n + m), MAX_VALUES)
    amplitude = _labels.by_name("amplitude", amplitude, plant.inputs)
    size = check.spread("amplitude", check.flat("amplitude", amplitude), m)
    if (size <= 0).any():
        raise InvalidInputError(f"amplitude must be positive; got {size}")
    rng = np.random.default_rng(
        seed if isinstance(seed, np.random.Generator) else check.count("seed", seed, 0)
    )
    units = scaling.for_plant(plant, size)
    A, B, _ = map(check.dense, units.plant(plant).at(0))
    K = np.zeros((m, n))
    if np.abs(np.linalg.eigvals(A)).max() > 1 - tolerances.NOT_DECAYING:
        K = stabilising_gains([(A, B)] * (50 + 2 * n))[0] * units.scale[n:, None] / units.scale[:n]
    u = units.centre[n:] + size * rng.uniform(-1, 1, (samples, m))
    x = np.empty((samples + 1, n))
    x0 = _labels.by_name("x0", x0, plant.states)
    x[0] = units.restore(rng.uniform(-1, 1, n)) if x0 is None else check.vector("x0", x0, n)
    for k in range(samples):
        u[k] += K @ (x[k] - units.centre[:n])
        x[k + 1] = plant.A @ x[k] + plant.B @ u[k] + plant.s
    data = Trajectory(x[:-1], u, plant.dt, states=plant.states, inputs=plant.inputs)
    Records(data).require(horizon)
    return data
