"""The settings of a report, and the defaults that complete them, for matrices or for a log."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from itertools import compress
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are

from ... import _checks as check
from ... import tolerances
from ..._checks import Array, dense
from ..._names import KINDS, Described
from ...data.assess import Assessment, assess
from ...data.records import false_readings, usual_range
from ...errors import InvalidInputError, SLSWarning
from ...logs.table import split_unit
from ...models import equilibrium
from ...mpc.controllers import DataDrivenSLS
from ...mpc.steady import SteadyStates
from ...paper.constraints import Constraints
from ...paper.cost import QuadraticCost
from ...paper.problem import Problem
from ...paper.system import AffineSystem, Trajectory
from .. import NEAR

WEIGHTS = ("Q", "R", "P")
BOUNDS = ("x_min", "x_max", "u_min", "u_max", "du_max")
VECTORS = ("x_ref", "u_ref", *BOUNDS, "x0")
_OF_THE_STATES = ("Q", "P", "x_ref", "x_min", "x_max", "x0")  # the others are of the inputs
RICCATI = "the solution of the Riccati equation"
ROUNDING = 1e-9  # of the largest state: the error that solvers leave in a state that should be 0
_TYPED = 1e-5  # the relative error of a number that was typed with six digits


@dataclass(frozen=True, eq=False)
class Settings:
    """A plant, as matrices or as a log, and what is wanted of it. Empty means "not given".

    The fields are the parameters of ``affine-sls reproduce your-plant``.

    Without matrices or a log, the settings act on the chapter's tanks: on their three closed loops,
    and `horizon`, `past` and `seed` on their log. A default P solves the Riccati equation. It is Q
    if that has no solution, or if past samples halve the error of a log's predictor. With the
    Riccati P, the entries of `x_ref` without a weight are set to the nearest steady state, measured
    with Q. An integrator without a weight, a bound or an effect on other states may drift.
    """

    A: Any = ()
    B: Any = ()
    s: Any = ()
    dt: float = 0.0
    continuous: bool = False
    log: str = ""
    states: Sequence[str | int] = ()
    inputs: Sequence[str | int] = ()
    disturbances: Sequence[str | int] = ()
    time: str | int = ""
    decimal: str = ""
    past: Any = "auto"
    Q: Any = ()
    R: Any = ()
    P: Any = ()
    x_ref: Any = ()
    u_ref: Any = ()
    x_min: Any = ()
    x_max: Any = ()
    u_min: Any = ()
    u_max: Any = ()
    du_max: Any = ()
    x0: Any = ()
    horizon: int = 10
    steps: int = 30
    seed: int = 0

    def __post_init__(self) -> None:
        has_A, has_B, has_s = map(is_given, (self.A, self.B, self.s))
        if self.log and (has_A or has_B or has_s):
            raise InvalidInputError("give the matrices or a log, not both")
        if self.log and is_given(self.x0):
            raise InvalidInputError("x0 goes with matrices; a plan starts where the log ends")
        if self.log and not (self.states and self.inputs):
            raise InvalidInputError("name the log's states and inputs")
        if self.disturbances and not self.log:
            raise InvalidInputError(
                "disturbances are columns of a log; with matrices, add E d to s"
            )
        if has_A != has_B:
            raise InvalidInputError("give both A and B")
        if not has_A and (has_s or self.continuous):
            raise InvalidInputError("s and continuous go with A and B")
        if self.continuous and not self.dt:
            raise InvalidInputError("a continuous plant needs the sample time dt")
        check.count("steps", self.steps)
        check.store(self, past=_number_or_text(self.past))
        for kind in KINDS:
            if isinstance(names := vars(self)[kind], str):  # or it would be read letter by letter
                check.store(self, **{kind: [names] if names else []})

    @classmethod
    def among(cls, variables: Mapping[str, Any]) -> Settings:
        """Return the settings among a notebook's variables, as in ``Settings.among(globals())``."""
        return cls(**{field.name: variables[field.name] for field in fields(cls)})

    @property
    def has_plant(self) -> bool:
        """Whether matrices or a log are given."""
        return bool(self.log) or is_given(self.A)

    def names(self) -> dict[str, Any]:
        """Return those of `states` and `inputs` that are given, with "x (cm)" as {"x": "cm"}."""
        listed = {"states": self.states, "inputs": self.inputs}
        return {kind: _with_units(kind, names) for kind, names in listed.items() if names}

    def arrays(self, n: int, m: int) -> dict[str, Array]:
        """Return the weights, references, bounds and start that are given."""
        given = {name: vars(self)[name] for name in WEIGHTS + VECTORS}
        found = {key: _sized(key, value, n, m) for key, value in given.items() if is_given(value)}
        for name, values in found.items():  # now, or a value assumed from it would get the blame
            check.array(name, values, infinite=name in BOUNDS)
        return found


def log_arguments(settings: Settings) -> dict[str, Any]:
    """Return the keyword arguments of `read_log`."""
    listed = {kind: getattr(settings, kind) for kind in KINDS}
    chosen: dict[str, Any] = {k: [*map(_number_or_text, v)] for k, v in listed.items() if v}
    if settings.time != "":
        chosen["time"] = False if settings.time == "none" else _number_or_text(settings.time)
    if settings.decimal:
        chosen["decimal"] = settings.decimal
    return chosen


def is_given(value: Any) -> bool:
    return not (value is None or (isinstance(value, list | tuple) and not value))


def _sized(name: str, value: Any, n: int, m: int) -> Array:
    """Return a setting with an entry for each of its signals; one number stands for them all."""
    size = n if name in _OF_THE_STATES else m
    shapes = [(size,), (size, size)] if name in WEIGHTS else [(size,)]
    try:
        array = np.array(value, float)
    except ValueError:
        raise InvalidInputError(f"{name} has uneven rows") from None
    if array.size == 1:
        return np.full(size, array.item())
    if array.shape not in shapes:
        raise InvalidInputError(
            f"{name} must be one number or have shape {' or '.join(map(str, shapes))}; "
            f"got {array.shape}"
        )
    return array


def _number_or_text(text: str | int) -> Any:
    """Return "2" as 2. Parameters that may be either arrive as text."""
    return int(text) if str(text).isdecimal() else text


def _with_units(kind: str, names: Sequence[str | int]) -> dict[str, str]:
    """Split off the units, where that keeps the names apart and lets them be shown as typed."""
    whole = [str(name) for name in names]
    split = [split_unit(name) for name in whole]
    times_used = Counter(bare for bare, _ in split)
    units: dict[str, str] = {}
    for name, (bare, unit) in zip(whole, split, strict=True):
        if whole.count(name) > 1:
            raise InvalidInputError(f"{kind} has the name {name!r} more than once")
        # Measures and columns are called "name (unit)", and programs find them by what was typed.
        is_as_typed = name.split() == f"{bare} ({unit})".split()
        units |= {bare: unit} if is_as_typed and times_used[bare] == 1 else {name: ""}
    return units


class Design:
    """The weights, references, bounds and start for one plant. It begins with the given ones.

    Attributes
    ----------
    values : dict of str to ndarray
        By the names of the settings, with "u_init" for the input before the run, and "d" for
        the measured disturbances if there are any.
    reasons : dict of str to str
        For each value that was assumed, how.
    names : list of str
        "name (unit)" for each state, and then for each input.
    steady : (n + m,) ndarray or None
        The steady state [x, u] within the bounds that is nearest to the references, if any.
    is_steady : bool
        Whether that agrees with x_ref in the states with a weight.
    drifting : (n,) ndarray of bool
        The states that need not come to rest.
    resolution : (n,) ndarray
        Errors below this count as none. For a log it is the RMS error of a one-step prediction.
    """

    def __init__(self, settings: Settings, signals: Described) -> None:
        self.horizon = settings.horizon
        self.signals = signals
        self.n, self.m = len(signals.states), len(signals.inputs)
        self.names = full_names(signals.states) + full_names(signals.inputs)
        self.values = settings.arrays(self.n, self.m)
        self.reasons: dict[str, str] = {}
        self.steady: Array | None = None
        self.is_steady = False
        self.drifting = np.zeros(self.n, bool)
        self.resolution: Array = np.zeros(self.n)

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def assume(self, name: str, value: Any, reason: str) -> None:
        """Fill in a value, unless it has one."""
        if name not in self.values:
            self.values[name] = _sized(name, value, self.n, self.m)
            self.reasons[name] = reason

    def weight(self, name: str) -> Array:
        """Return Q, R or P as a matrix."""
        return np.diag(self[name]) if self[name].ndim == 1 else self[name]

    def bounds(self, letter: Literal["x", "u"]) -> tuple[Array, Array]:
        """Return the lower and upper bounds of the states or the inputs."""
        none = np.full(self.n if letter == "x" else self.m, np.inf)
        return self.values.get(f"{letter}_min", -none), self.values.get(f"{letter}_max", none)

    def clip(self, letter: Literal["x", "u"], value: Any) -> Array:
        """Return states or inputs, moved within their bounds."""
        return np.asarray(np.clip(value, *self.bounds(letter)))

    def tracked(self) -> list[int]:
        """Return the states that are to reach their reference: those with a weight."""
        for name in ("Q", "P"):
            if name in self.values and self[name].any():
                return np.flatnonzero(self.weight(name).any(axis=0)).tolist()
        return list(range(self.n))

    def problem(self, soft: bool = False) -> Problem:
        """Return the MPC problem, as far as the values are known."""
        of_cost = {*WEIGHTS, "x_ref", "u_ref"} & self.values.keys()
        cost = QuadraticCost(**{name: self[name] for name in of_cost})
        rate = self.values.get("du_max", np.inf)
        box = Constraints.box(*self.bounds("x"), *self.bounds("u"), du_min=-rate, du_max=rate)
        return Problem(self.horizon, cost, box, soft=soft, u_init=self.values.get("u_init", 0))


def full_names(signals: Mapping[str, str]) -> list[str]:
    """Return "name (unit)" for each signal, as plain text."""
    return [f"{name} ({unit})" if unit else name for name, unit in signals.items()]


def from_matrices(plant: AffineSystem, settings: Settings, usual: Mapping[str, Any]) -> Design:
    """Return the design for a plant whose matrices are known."""
    design = Design(settings, plant)
    for name, value in usual.items():
        design.assume(name, value, "usual for this plant")
    design.assume("Q", 1, "the same weight on every state")
    design.assume("R", 1, "the same weight on every input")
    _assume_riccati_weight(design, plant)
    design.assume("P", design["Q"], "Q, since the Riccati equation has no solution")

    rest: Array = np.zeros(plant.n)
    u_rest: Array = np.zeros(plant.m)
    with suppress(InvalidInputError):  # a plant need not have an equilibrium
        rest, u_rest = map(_rounded, equilibrium(plant, [None] * plant.n))
    design.drifting = _integrators(design, plant, negligible=0)
    static = _frozen(plant, design.drifting)
    steady = SteadyStates(static, design.problem())
    if "x_ref" in design.values:  # an input that holds all of it is preferred to a smaller one
        u = steady.holding_input(static, design["x_ref"])
        holds = np.allclose(static.step(design["x_ref"], u), design["x_ref"], rtol=_TYPED)
        u_rest = u if holds else np.zeros(plant.m)
    _assume_references(design, static, rest, u_rest)

    if "x0" not in design.values and np.allclose(design["x_ref"], design.clip("x", rest)):
        # From x_ref itself there would be nothing to see.
        design.assume(
            "x0", design.clip("x", design["x_ref"] + 1), "x_ref plus 1, within the bounds"
        )
    design.assume("x0", design.clip("x", rest), "a state of rest, within the bounds")
    u_init = _rounded(steady.holding_input(static, design["x0"]))
    design.assume("u_init", u_init, "the input that best holds x0, within its bounds")
    return design


def from_log(data: Trajectory, found: Assessment, start: int, settings: Settings) -> Design:
    """Return the design for a log, with a loop that starts at its row `start`."""
    x, u = true_readings(data)
    design = Design(settings, data)
    design.assume("Q", 1 / x.var(axis=0), "1 over each state's variance in the log")
    design.assume("R", 0.01 / u.var(axis=0), "0.01 over each input's variance in the log")
    lowest, highest = design.clip("u", [u.min(axis=0), u.max(axis=0)])
    design.assume("u_min", lowest, "the least input in the log")
    design.assume("u_max", highest, "the largest input in the log")
    where = "" if start == len(data.x) - 1 else " before the gap near its end"
    design.assume("x0", data.x[start], f"the log's last sample{where}")
    design.assume("u_init", data.u[start - 1], "the input that led to it")
    if data.d is not None:
        # No state follows the last row, so only its size can show that a reading there is false.
        last, (low, _, high) = data.d[: start + 1][-1], np.transpose([*map(usual_range, data.d.T)])
        design.values["d"] = np.where((low <= last) & (last <= high), last, data.d[start - 1])
        design.reasons["d"] = "they keep their last value in the log"

    # The controller gives its own warnings.
    with warnings.catch_warnings(action="ignore", category=SLSWarning):
        errors = assess(data, 1, found.past or 0).by_signal
        if errors:
            design.resolution = np.array([state["prediction_rmse"] for state in errors.values()])
        # The Riccati equation needs x to be the whole state. It is taken to be, unless past
        # samples halve the error. Without them, the step after a rest is the whole predictor.
        first_order = assess(data, design.horizon, 0)
        error, least = first_order.prediction_rmse or np.inf, found.prediction_rmse or 0
        if not found.past or error <= 2 * least:
            _assume_riccati_weight(design, _predictor_at_rest(data, first_order, design))
        design.assume("P", design["Q"], "Q")
        static = _predictor_at_rest(data, found, design)
        # An effect is negligible if a usual change of its cause moves a state by less than noise.
        negligible = np.outer(design.resolution, 1 / np.maximum(x.std(axis=0), 1e-300))
        design.drifting = _integrators(design, static, negligible)
        if design.drifting.any():
            static = _predictor_at_rest(data, found, design)
    _assume_references(design, static, x.mean(axis=0), u.mean(axis=0))
    return design


def horizon_for(data: Trajectory, found: Assessment, settings: Settings) -> int:
    """Return the horizon. The default one is made longer if it ends within the dead time."""
    if settings.horizon != Settings.horizon or not found.past:
        return settings.horizon
    with warnings.catch_warnings(action="ignore", category=SLSWarning):
        delay = _fitted(data, found, settings.horizon).dead_time
    return settings.horizon if delay < settings.horizon else 2 * (delay + 1)


def _fitted(data: Trajectory, found: Assessment, horizon: int) -> DataDrivenSLS:
    """Return a controller with the predictor that was `found`, and any cost."""
    problem = Problem(horizon, QuadraticCost(Q=1, R=1))
    return DataDrivenSLS(data, problem, method=found.method or "auto", past=found.past or 0)


def true_readings(data: Trajectory) -> tuple[Array, Array]:
    """Return the states, and the inputs that have acted, without the rows that are false."""
    true = ~np.isin(range(len(data.x)), [row for row, _ in false_readings(data)])
    return data.x[true], data.u[: len(true) - 1][true[:-1]]


def _assume_riccati_weight(design: Design, plant: AffineSystem) -> None:
    """Take the LQR cost-to-go for P: ``P = Q + A'PA - A'PB (R + B'PB)⁻¹ B'PA``."""
    if "P" not in design.values:
        with suppress(ValueError, np.linalg.LinAlgError):  # there may be no solution
            P = solve_discrete_are(plant.A, plant.B, design.weight("Q"), design.weight("R"))
            design.assume("P", P, RICCATI)


def _assume_references(design: Design, plant: AffineSystem, x: Array, u: Array) -> None:
    """Find the steady state nearest to x_ref, and take from it the references that are missing.

    `x` and `u` stand in for those in the search.
    """
    steady, tracked = SteadyStates(plant, design.problem()), design.tracked()
    x, u = design.values.get("x_ref", x), design.values.get("u_ref", u)
    x_steady, u_steady = map(_rounded, np.split(steady.nearest(plant, np.append(x, u)), [plant.n]))
    x_steady, u_steady = design.clip("x", x_steady), design.clip("u", u_steady)
    rounding = ROUNDING * abs(x_steady).max()
    terms = abs(dense(plant.B)) @ abs(u_steady) + abs(plant.s) + abs(x_steady)
    if (abs(plant.step(x_steady, u_steady) - x_steady) > NEAR * terms + rounding).any():
        design.assume("x_ref", x, "a guess, as no steady state lies within the bounds")
        design.assume("u_ref", steady.holding_input(plant, x), "the input that best holds x_ref")
        return
    design.assume("x_ref", x_steady, "a steady state within the bounds")
    design.assume("u_ref", u_steady, "the input of the steady state")
    design.steady = np.concatenate([x_steady, u_steady])

    allowed = design.resolution + _TYPED * abs(x_steady) + rounding
    differs = abs(design["x_ref"] - x_steady) > allowed
    design.is_steady = not differs[tracked].any()
    differs[tracked] = False
    if differs.any() and design.reasons.get("P") == RICCATI:
        # That P weights every state, and would pull these away from their steady values.
        design.values["x_ref"] = np.where(differs, x_steady, design["x_ref"])
        design.reasons["x_ref"] = "the steady state for states without a weight; the rest as given"


def _integrators(design: Design, plant: AffineSystem, negligible: Any) -> NDArray[np.bool_]:
    """Return which states may drift, as the angle of a motor does that holds its speed.

    These are the integrators that have no weight, no bound, and no effect on the other states.
    """
    acts_on = abs(dense(plant.A) - np.eye(plant.n)) > negligible + tolerances.NEGLIGIBLE
    drifting = ~np.isfinite(design.bounds("x")).any(axis=0) & ~acts_on.diagonal()
    drifting[design.tracked()] = False
    while (acting := drifting & acts_on[~drifting].any(axis=0)).any():
        drifting &= ~acting
    return np.asarray(drifting)


def _frozen(plant: AffineSystem, drifting: NDArray[np.bool_]) -> AffineSystem:
    """Return the plant with the `drifting` states frozen, so that they need not come to rest."""
    A = np.where(drifting[:, None], np.eye(plant.n), dense(plant.A))
    return AffineSystem(A, dense(plant.B) * ~drifting[:, None], plant.s * ~drifting)


def _predictor_at_rest(data: Trajectory, found: Assessment, design: Design) -> AffineSystem:
    """Return the predictor's step after a rest at (x, u), which has the same steady states.

    The predictor is fitted without the states that drift, which are frozen.
    """
    kept = ~design.drifting
    log = replace(data, x=data.x[:, kept], states=dict(compress(data.states.items(), kept)))
    fitted = _fitted(log, found, design.horizon)._dynamics.at_rest
    A, B, s = np.eye(design.n), np.zeros((design.n, design.m)), np.zeros(design.n)
    A[np.ix_(kept, kept)], B[kept] = fitted.A, fitted.B
    s[kept] = fitted.step(np.zeros(fitted.n), np.zeros(fitted.m), d=design.values.get("d"))
    return AffineSystem(A, B, s)


def _rounded(values: Array) -> Array:
    """Return values without the rounding errors of the largest, so that 0 is written as 0."""
    return np.round(values, 12 - int(np.log10(abs(values).max() or 1))) + 0.0
