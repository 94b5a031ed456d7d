"""A controller with a memory: the time, the history, and what it has learned from them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _labels, _schedules
from .._checks import Array
from ..errors import InvalidInputError, warn
from ..numerics.request import Request
from ..paper.system import Trajectory
from . import offset as offsets
from .controller import Controller, plan_for, requests_of, setting_of
from .features import Feature, refusal
from .history import samples_of
from .plan import Plan, first_input
from .requests import Changes
from .window import Learned, Window, trajectory_of


class Loop:
    """Keeps the time and the history for a controller, so that a step is ``u = loop(x)``.

    Parameters
    ----------
    controller : controller
        It is not changed, and may serve other loops too.
    offset_free : bool or float
        Removes the lasting error that an unknown load or a wrong model leaves. At each step, a
        share of the last prediction error joins an estimate that is added to s, and the
        references move to where the plant can then rest. With True that share is 0.2. Give a
        number up to 1 to follow a load faster, or a smaller one if the sensors are noisy.
    window : int, optional
        Refits the plant at each step, by least squares on the latest so many samples. They are at
        first those of `history` and of the controller's own record. While they do not excite the
        plant, the last good fit stays in use, and a warning says so once.
    history : Trajectory, optional
        The run before the first call, as for `solve`. Without it, a controller that uses past
        samples or input changes takes the plant to have rested under the problem's `u_init`.

    Attributes
    ----------
    plan : Plan or None
        That of the latest call. With `offset_free`, its cost is measured from the moved references.
    fitted_at : int or None
        With a window, the time of the last good fit.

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
        self._setting = setting = setting_of(controller)
        self._requests = requests_of(controller)
        self._gain = _checked_gain(offset_free)
        for feature, wanted in [(Feature.OFFSET_FREE, self._gain), (Feature.NEW_PLANT, window)]:
            if wanted and feature not in setting.accepts:
                raise refusal(setting.who, feature)
        self._offsets = offsets.Offsets(setting) if self._gain else None
        self._window = None if window is None else Window(setting, window)
        self._needed = max(setting.memory, 1, window or 0)  # rows, for one step

        self._t = 0
        self.plan: Plan | None = None
        self.fitted_at: int | None = None
        self._offset: Array = np.zeros(setting.plant.n)
        self._learned = Learned()
        self._last_request: Request | None = None
        # A row [x, u, d] a step: those of `history` that a solve may need, and then the loop's own.
        width = setting.plant.n + setting.plant.m + len(setting.plant.disturbances)
        self._rows: Array = np.empty((0, width))
        if history is not None:
            self._rows = samples_of(history, setting, self._needed, to_fit=window is not None)
        self._before = len(self._rows)

    def __copy__(self) -> Loop:
        """Return a loop that goes its own way from here, as for a trial run."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _rows=self._rows.copy())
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
        return trajectory_of(self._rows[self._before : self._before + self._t], self._setting)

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
        state = self._requests.state("x", x)
        asked = self._checked_changes(changes)
        samples = self._samples(applied)

        learned, reason = self._learned, None
        if self._window:
            latest = samples[-self._window.length :]
            learned, reason = self._window.advanced(learned, latest, state, self._t)
        request = self._requests.make(state, self._t, samples, asked, learned.dynamics)
        offset = self._offset
        if self._offsets:
            # The newest error waits a step, or the noise on x would reach the input twice.
            request = self._offsets.put_into(request, offset)
            if self._last_request:
                error = state - self._expected(self._last_request, samples[-1]) - offset
                offset = offset + self._gain * error
        plan = plan_for(self._controller, request)
        if reason:
            warn(
                f"at time {self._t}, the samples in the window do not excite the plant: {reason}. "
                "The loop keeps its last good fit until they do. If an input is the cause, add a "
                "small random signal to it and pass the sum as `applied`. Or use offset_free, "
                "against the error that an old fit leaves"
            )

        # Nothing can fail from here on.
        if applied is not None:
            self._rows[self._before + self._t - 1] = samples[-1]
        if learned.dynamics is not self._learned.dynamics:
            self.fitted_at = self._t
        u = first_input(plan)
        used = (request.dynamics or self._setting.dynamics).samples_used
        self._append(state, u, None if request.forecast is None else request.forecast[used])
        self.plan = plan
        self._offset = offset
        self._learned = learned
        self._last_request = request
        return u

    def record(self, x: ArrayLike, u: ArrayLike, d: ArrayLike | None = None) -> None:
        """Note a step at which you chose the input `u` yourself, as after a call that failed."""
        state = self._requests.state("x", x)
        measured = _schedules.forecast(d, self._setting.plant.disturbances, steps=1)
        self._append(state, self._checked_input("u", u), None if measured is None else measured[0])
        self._last_request = None  # nothing was predicted for this step

    def _checked_changes(self, changes: dict[str, Any]) -> Changes:
        try:
            asked = Changes(**changes)
        except TypeError:
            unknown = next(name for name in changes if name not in Changes._fields)
            raise InvalidInputError(
                f"a Loop takes no {unknown}. It keeps t and history itself, and takes applied, "
                + ", ".join(Changes._fields)
            ) from None
        if self._window and asked.plant is not None:
            raise InvalidInputError("plant is given, but with a window the loop fits its own")
        return asked

    def _checked_input(self, name: str, u: ArrayLike) -> Array:
        plant = self._setting.plant
        return check.vector(name, _labels.by_name(name, u, plant.inputs), plant.m)

    def _samples(self, applied: ArrayLike | None) -> Array:
        """Return the latest rows that a step needs, with the `applied` input in the last."""
        count = self._before + self._t
        samples = self._rows[max(count - self._needed, 0) : count].copy()
        if applied is not None:
            if count == 0:
                raise InvalidInputError("applied is given, but the loop has had no step yet")
            n, m = self._setting.plant.n, self._setting.plant.m
            samples[-1, n : n + m] = self._checked_input("applied", applied)
        return samples

    def _expected(self, request: Request, sample: Array) -> Array:
        """Return the state that the last `request` expected after its `sample`, offset apart."""
        dynamics = request.dynamics or self._setting.dynamics
        n, m = dynamics.plant.n, dynamics.plant.m
        d = None if request.forecast is None else request.forecast[: dynamics.samples_used + 1]
        states = dynamics.predict(request.x0, sample[None, n : n + m], request.t, request.past, d)
        return np.asarray(states[1])

    def _append(self, x: Array, u: Array, d: Array | None) -> None:
        count = self._before + self._t
        if count == len(self._rows):  # double the room, so that a step takes constant time
            self._rows = np.vstack([self._rows, np.empty((count + 1, self._rows.shape[1]))])
        self._rows[count] = np.concatenate([x, u] if d is None else [x, u, d])
        self._t += 1


def _checked_gain(offset_free: bool | float) -> float:
    gain = check.flag_or_positive("offset_free", offset_free, "gain")
    if gain is True:
        return offsets.GAIN
    if gain and gain > 1:
        raise InvalidInputError(f"offset_free must be True, False or a gain up to 1; got {gain}")
    return gain or 0.0
