"""A controller with a memory: the time, the history, and what it has learned from them.

Offset-free control uses the disturbance model of Muske and Badgwell (2002) and of Pannocchia and
Rawlings (2003), in its simplest case: each equation of the measured state has an unknown constant.
"""

from __future__ import annotations

from array import array
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _names, _schedules
from .._checks import Array
from ..data.predictors import LONGEST_WINDOW, refitted, samples_needed
from ..data.records import false_readings
from ..errors import DataError, InvalidInputError, warn
from ..paper import cost
from ..paper.system import Trajectory
from ..qp.dynamics import Dynamics, PredictorDynamics, lqr_gains, products, repeating
from ..qp.problem import Program, Request
from ..tolerances import NEGLIGIBLE
from .base import Controller
from .plan import Plan

GAIN = 0.2  # the share of each prediction error that joins the estimate, unless the user says
JUDGED = 200  # further rows of a history, against which its readings are judged
MOST_STATES = 500  # for the test of stability, which takes dense matrices
ROUNDED_ROOT = 1e-4  # what rounding adds to the spectral radius of repeated integrators
FIT_ERROR = 0.01  # and what noise adds to that of a fitted one


class Loop:
    """Keeps the time and the history for a controller, so that a step is ``u = loop(x)``.

    It is meant for real plants. Unless the problem says otherwise with `soft`, limits on the state
    are soft, as with ``soft=True``, and the first violation gives a warning. They stay hard with
    terminal ingredients, and for `RobustSLS`.

    Parameters
    ----------
    controller : controller
        It is not changed, and may serve other loops too.
    offset_free : bool or float
        Adds integral action, which removes the steady-state error that an unknown load or a wrong
        model leaves. At each step, a share of the last prediction error joins an estimate that is
        added to s, and the references move to the plant's new steady state within the constraints.
        With True that share is 0.2. Give a number up to 1 to follow a load faster, or a smaller one
        if the sensors are noisy.
    window : int, optional
        Refits the plant at each step, by least squares on the latest so many samples, with a dead
        zone about the last fit. They are at first those of `history` and of the controller's own
        record. What the samples do not excite stays as it was.
    history : Trajectory, optional
        The run before the first call, as for `solve`. Without it, a controller that uses past
        samples or input changes assumes that the plant was in a steady state. A false reading in
        it, such as -999, is interpolated for a plan. A window leaves such readings out.

    Raises
    ------
    InvalidInputError
        If the problem has neither P nor a terminal set, and the controller without its constraints
        makes its own model diverge, by over 1% a step if that is a fitted predictor. The test
        covers quadratic costs, and time-invariant plants with up to 500 states.
        Also if the horizon ends within the `dead_time` of a fitted predictor.

    Attributes
    ----------
    plan : Plan or None
        That of the latest call. With `offset_free`, its cost is measured from the moved references.
    fitted_at : int or None
        With a window, the time of the last fit.

    Examples
    --------
    The model knows nothing of the 0.5 that the plant loses at each step.

    >>> from affine_sls import AffineSystem, Problem, QuadraticCost, TraditionalMPC
    >>> problem = Problem(horizon=5, cost=QuadraticCost(Q=1, R=1, x_ref=2))
    >>> loop = Loop(TraditionalMPC(AffineSystem(A=1, B=1), problem), offset_free=True)
    >>> x = 0
    >>> for _ in range(100):
    ...     x = x + loop(x) - 0.5
    >>> x.round(6), loop.offset.round(6)
    (array([2.]), array([-0.5]))
    """

    def __init__(
        self,
        controller: Controller,
        offset_free: bool | float = False,
        window: int | None = None,
        *,
        history: Trajectory | None = None,
    ) -> None:
        self._controller = check.instance("controller", controller, Controller)
        self._plant = plant = controller._plant
        self._width = plant.n + plant.m + len(plant.disturbances)
        gain = check.flag_or_positive("offset_free", offset_free, "gain")
        self._gain = GAIN if gain is True else gain or 0.0
        if self._gain > 1:
            raise InvalidInputError(
                f"offset_free must be True, False or a gain up to 1; got {gain}"
            )
        if self._gain:
            controller._require("offset_free")
            self._steady = controller._steady
        self._window = 0
        if window is not None:
            controller._require("new plant")
            least = samples_needed(plant.n, self._width - plant.n, controller._dynamics.past)
            self._window = check.count("for a fit of this plant, window", window, least)
            check.within_limit("window", self._window, LONGEST_WINDOW)
        self._needed = max(controller._memory, 1, self._window) + 1  # rows, for one step
        if history is not None:
            controller._samples(history, 0, None, to_fit=window is not None)  # for its checks
        if (T := controller.problem.horizon) <= (delay := controller.dead_time):
            raise InvalidInputError(
                f"the inputs have a dead time of {delay} steps, so they hardly act within horizon "
                f"{T}. Take a horizon of {2 * (delay + 1)} or more"
            )
        _require_stable_law(controller._program, controller._memory)

        self._t = 0
        self.plan: Plan | None = None
        self.fitted_at: int | None = None
        self._offset: Array = np.zeros(plant.n)
        self._last: Dynamics | None = None  # the last plan's, if they were given or fitted
        self._predicted = False  # whether a plan made the last step
        self._warned = False
        self._history = history
        # A row [x, u, d] a step, end to end: those of `history` that a solve may need, and then the
        # loop's own. Unlike numpy's, this array grows in constant time.
        self._rows = array("d")

    def __copy__(self) -> Loop:
        """Return a loop that goes its own way from here, as for a trial run."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _rows=self._rows[:])
        return other

    @property
    def controller(self) -> Controller:
        """The controller that plans. For another one, make another loop."""
        return self._controller

    @property
    def t(self) -> int:
        """The number of steps so far, which is the time of the next."""
        return self._t

    @property
    def trajectory(self) -> Trajectory | None:
        """The states, inputs and disturbances of each step so far; None before the first."""
        if self._t == 0:
            return None
        plant = self._plant
        x, u, d = np.split(self._latest(self._t), [plant.n, plant.n + plant.m], axis=1)
        return Trajectory(x, u, plant.dt, d=d if d.size else None, **_names.names_of(plant))

    @property
    def offset(self) -> Array:
        """The estimate that `offset_free` adds to the plant's offset s in the next plan."""
        return self._offset.copy()

    def __call__(self, x: ArrayLike, *, applied: ArrayLike | None = None, **changes: Any) -> Array:
        """Return the input for the state `x`, and note both.

        A call that raises changes nothing, so it can be made again. If the plant moves on in the
        meantime, tell the loop with `record`.

        Parameters
        ----------
        x : (n,) array_like
        applied : (m,) array_like, optional
            The input that led to `x`, if it was not the one that the last call returned.
        **changes
            Any of `x_ref`, `u_ref`, `d`, `constraints`, `x_price`, `u_price` and `plant`, as for
            the controller's `solve`. The first row of `d` is noted as the measured value.
        """
        controller = self._controller
        state, plant = controller._state("x", x), changes.pop("plant", None)
        if self._window and plant is not None:
            raise InvalidInputError("plant is given, but with a window the loop fits its own")
        samples = self._samples(state, applied)

        fit = self._refitted(samples, state) if self._window else None
        new = fit if plant is None else controller._dynamics_of(plant)
        request = controller._request(state, self._t, new, samples, changes)
        dynamics, offset = new or controller._dynamics, self._offset
        d = () if request.forecast is None else request.forecast[dynamics.past]
        if self._gain:
            # The newest error waits a step, or the noise on x would reach the input twice.
            request = self._with_offset(request, dynamics, d)
            if self._predicted:
                offset = offset + self._gain * (state - self._expected(samples) - offset)
        plan = controller._plan(request._replace(soft=controller._softens))
        if controller._softens and plan._solution.violated and not self._warned:
            warn(
                f"at time {self._t}, the loop cannot meet {plan._solution.violated}. From now on "
                "it violates limits on the state as little as it can, without a further warning: "
                "see loop.plan.violation. With soft=False in the problem, it raises instead"
            )
            self._warned = True

        # Nothing can fail from here on.
        if applied is not None:
            self._rows[-self._width :] = array("d", samples[-1])
        if self._window and fit is not self._last:
            self.fitted_at = self._t
        u: Array = plan.u[0].copy()
        self._append(state, u, d)
        self.plan = plan
        self._offset = offset
        self._last = new
        self._predicted = True
        return u

    def record(self, x: ArrayLike | None, u: ArrayLike, d: ArrayLike | None = None) -> None:
        """Note a step at which you chose the input `u` yourself, as after a call that failed.

        For a lost reading, give NaN in `x`, or None for all of it. The loop's own prediction
        takes its place.
        """
        plant = self._plant
        given = np.full(plant.n, np.nan) if x is None else _names.by_name("x", x, plant.states)
        reading = np.ravel(check.as_floats("x", given))
        lost = np.isnan(reading)
        state = check.vector("x", np.where(lost, 0, reading), plant.n)
        samples = self._samples(reading, None)
        if lost.any():
            if len(samples) == 0:
                raise InvalidInputError(
                    "x has NaN, and there is no earlier step to predict it from"
                )
            state = np.where(lost, self._expected(samples) + self._offset, state)
        measured = _schedules.forecast(d, plant.disturbances, steps=1)
        self._append(
            state, _names.vector("u", u, plant.inputs), () if measured is None else measured[0]
        )
        self._predicted = False

    def _with_offset(self, request: Request, dynamics: Dynamics, d: ArrayLike) -> Request:
        """Return the request with the estimate added to s, and with a reference that fits that.

        A predictor with a rule for each step gets an offset for each, so that all of them are
        steady at the target, under the present measured disturbances `d`.
        """
        reference, t = request.reference, request.t
        point = reference if reference.ndim == 1 else np.median(reference, axis=0)
        drift = _lasting_drift(request, dynamics) + self._offset
        target = reference + self._steady.move(dynamics.at_rest, t, point, drift, request.limits)

        offsets = self._controller._program.offsets if request.offsets is None else request.offsets
        errors = dynamics.rest_errors(np.append(np.atleast_2d(target)[0], d))
        return request._replace(reference=target, offsets=offsets + self._offset + errors)

    def _refitted(self, samples: Array, x: Array) -> Dynamics | None:
        """Fit the latest samples. The controller's own record fills what the loop cannot yet."""
        program, record = self._controller._program, self._controller._record
        table = np.vstack([samples, np.resize(x, self._width)])  # no fit reads its last input
        # The newest reading is kept even if it is far out, since a true step may begin there.
        table[[row for row, _ in false_readings(_run(samples, x)) if row < len(samples)]] = np.nan
        table = table[-self._window - 1 :]  # the row before served only to judge the oldest
        if record is not None and len(samples) < self._window:
            table = np.vstack([record[len(samples) - self._window - 2 :], table])
        with suppress(DataError):  # there are too few samples so far
            last = (self._last or program.dynamics).one_step(0)
            rule = refitted(last, table, program.scaling.scale)
            return repeating(rule, program.dynamics)
        return self._last

    def _samples(self, x: Array, applied: ArrayLike | None) -> Array:
        """Return the latest rows before the state `x`, with the `applied` input in the last.

        They are a copy. Until a first step succeeds, each call reads the `history` anew.
        """
        if self._t == 0 and self._history is not None:  # x tells whether its last row is past
            past = self._controller._samples(self._history, self._needed + JUDGED, x)
            past = _mended(past, x, self._controller._memory)
            self._rows = array("d", past.tobytes())
        samples = self._latest(self._needed)
        if applied is not None:
            if len(samples) == 0:
                raise InvalidInputError("applied is given, but the loop has had no step yet")
            n, m = self._plant.n, self._plant.m
            samples[-1, n : n + m] = _names.vector("applied", applied, self._plant.inputs)
        return samples

    def _expected(self, samples: Array) -> Array:
        """Return the state that follows the last of the `samples`, by the last plan's model."""
        controller, n, m = self._controller, self._plant.n, self._plant.m
        dynamics, t = self._last or controller._dynamics, 0 if self._last else max(self._t - 1, 0)
        x, u, d = samples[-1, :n], samples[-1:, n : n + m], samples[-1, n + m :]
        states = controller._predicted(dynamics, x, u, t, samples[:-1], d if len(d) else None)
        return np.asarray(states[1])

    def _latest(self, count: int) -> Array:
        """Return a copy of the latest `count` rows, or of all if there are fewer."""
        return np.frombuffer(self._rows[-count * self._width :]).reshape(-1, self._width)

    def _append(self, x: Array, u: Array, d: ArrayLike) -> None:
        self._rows.frombytes(np.concatenate([x, u, d]).tobytes())
        self._t += 1


def _mended(samples: Array, x: Array, last: int) -> Array:
    """Return the rows before the state `x`, with false readings interpolated in the `last` ones."""
    mended, rows = samples.copy(), np.arange(len(samples))
    false = false_readings(_run(samples, x)) if last and len(samples) else []
    for column in {column for row, column in false if len(samples) - last <= row < len(samples)}:
        true = np.setdiff1d(rows, [row for row, other in false if other == column])
        mended[-last:, column] = np.interp(rows[-last:], true, samples[true, column])
        warn(f"history has a false reading in its last {last} rows; it is interpolated")
    return mended


def _run(samples: Array, x: Array) -> Trajectory:
    """Return the rows and the state `x` that follows them, unless that was lost.

    Disturbances count as inputs. An input that no state follows cannot be judged, and is left out.
    """
    states, inputs = np.hsplit(samples, [len(x)])
    states = states if np.isnan(x).any() else np.vstack([states, x])
    return Trajectory(states, inputs[: len(states) - 1])


def _lasting_drift(request: Request, dynamics: Dynamics) -> Array:
    """Return by how much the plant leaves the reference in a step: the median over the horizon.

    What passes, such as a gust in the forecast or a step in the reference, is left to the
    cost. To cancel that too would take whatever input it needs, however large R is.
    """
    plant, T, t, forecast = dynamics.at_rest, dynamics.horizon, request.t, request.forecast
    reference = np.broadcast_to(request.reference, (T + 1, plant.n + plant.m))
    x, u = reference[:, : plant.n], reference[:-1, plant.n :]
    offsets = Dynamics(plant, T).offsets(t, None, None if forecast is None else forecast[-T:])
    drifts = products(plant.A, t, x[:-1]) + products(plant.B, t, u) + offsets - x[1:]
    if dynamics.past:
        # On a ramp, each past sample is lower than the present one that `at_rest` takes it for.
        tables = [reference] if forecast is None else [reference, forecast]
        slopes = np.hstack([np.median(np.diff(rows, axis=0), axis=0) for rows in tables])
        lower_by = np.outer(range(dynamics.past, -1, -1), slopes)
        drifts -= dynamics.one_step(t)[:, 1:] @ lower_by.ravel()
    return np.asarray(np.median(drifts, axis=0))


def _require_stable_law(program: Program, memory: int) -> None:
    """Raise if the horizon is too short for stability, and nothing was done about its end."""
    plant, problem = program.dynamics.plant, program.problem
    if cost.has_terminal_weight(problem.cost) or problem.terminal_set is not None:
        return
    states = plant.n + memory * (plant.n + plant.m)
    if not isinstance(problem.cost, cost.QuadraticCost) or plant.steps or states > MOST_STATES:
        return
    radius = _closed_loop_radius(program, memory)
    is_fitted = isinstance(program.dynamics, PredictorDynamics)
    if radius > 1 + (FIT_ERROR if is_fitted else ROUNDED_ROOT):
        raise InvalidInputError(
            f"with horizon {problem.horizon} and no terminal weight, this controller makes its own "
            f"model diverge: the closed loop has a spectral radius of {radius:.4g}. Give the cost "
            "a P, such as the solution of the Riccati equation, or use with_terminal_ingredients, "
            "a longer horizon, or a weight on each state. To run it as it is, give P=Q"
        )


def _closed_loop_radius(program: Program, memory: int) -> float:
    """Return the spectral radius of A + B K, with K from the Riccati recursion over the horizon.

    The state is the earlier samples [x, u], oldest first, and then x. All is normalised.
    """
    n, m, scale = program.n, program.m, program.scaling.scale
    size = (memory + 1) * (n + m)  # of the state with u
    by_sample = program.dynamics.one_step(0)[:, 1:].reshape(n, program.dynamics.past + 1, -1)
    rule = (by_sample[..., : n + m] * scale).reshape(n, -1) / scale[:n, None]
    step = np.eye(size - m, size, n + m)  # [A, B]
    step[-n:, -rule.shape[1] :] = rule

    Q, R, P, S = (W.toarray() for W in program.weights[:4])
    x = np.eye(n, size, size - n - m) * scale[:n, None]
    u = np.eye(m, size, size - m) * scale[n:, None]
    change = u - np.roll(u, -n - m, axis=1)
    stage = x.T @ Q @ x + u.T @ R @ u + change.T @ S @ change
    if not (R.any() or S.any()):  # of several optimal plans, the solver takes a short one
        stage += NEGLIGIBLE * (np.abs(stage).max() or 1) * np.eye(size)
    K = lqr_gains([step] * program.T, (stage, (x.T @ P @ x)[:-m, :-m]))[0]
    return float(np.abs(np.linalg.eigvals(step[:, :-m] + step[:, -m:] @ K)).max())
