"""The controller of a report: its settings, the defaults that complete them, and its script."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from pathlib import Path
from pprint import pformat
from textwrap import indent
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from ... import _checks as check
from ... import tolerances
from ..._checks import Array, Mask, dense
from ..._names import KINDS, Described, full_names
from ...data.assess import Assessment, assess
from ...data.records import false_readings
from ...errors import InvalidInputError, SLSWarning, warn
from ...models import equilibrium
from ...mpc.controllers import DataDrivenSLS
from ...mpc.steady import SteadyStates
from ...paper.constraints import Constraints
from ...paper.cost import QuadraticCost, reference
from ...paper.problem import Problem, stage_rows
from ...paper.system import AffineSystem, Trajectory
from ...qp import scaling
from .. import NEAR

_COST = ("Q", "R", "P", "x_ref", "u_ref")
BOUNDS = ("x_min", "x_max", "u_min", "u_max", "du_max")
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
    with Q. An integrator without a weight or an effect on other states may drift, but not
    towards a bound.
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
        if self.log and self.given("A", "B", "s", "continuous", "x0"):
            raise InvalidInputError("A, B, s, continuous and x0 do not go with a log")
        if self.log and not (self.states and self.inputs):
            raise InvalidInputError("name the log's states and inputs")
        if self.disturbances and not self.log:
            raise InvalidInputError("disturbances are columns of a log; otherwise add E d to s")
        if self.given("A", "B", "s", "continuous") and len(self.given("A", "B")) < 2:
            raise InvalidInputError("give both A and B")
        if self.continuous and not self.dt:
            raise InvalidInputError("a continuous plant needs the sample time dt")
        check.count("steps", self.steps)
        check.store(self, past=_number_or_text(self.past))

    @classmethod
    def among(cls, variables: Mapping[str, Any]) -> Settings:
        """Return the settings among a notebook's variables, as in ``Settings.among(globals())``."""
        return cls(**{field.name: variables[field.name] for field in fields(cls)})

    @property
    def has_plant(self) -> bool:
        """Whether matrices or a log are given."""
        return bool(self.given("log", "A"))

    def given(self, *names: str) -> dict[str, Any]:
        """Return those of the named settings that are given."""
        return {name: value for name in names if not _is_empty(value := getattr(self, name))}

    def names(self) -> dict[str, Any]:
        """Return those of `states` and `inputs` that are given, with "x (cm)" as {"x": "cm"}."""
        return {kind: _with_units(names) for kind, names in self.given("states", "inputs").items()}

    def arrays(self, n: int, m: int) -> dict[str, Array]:
        """Return the weights, references, bounds and start that are given."""
        given = self.given(*_COST, *BOUNDS, "x0")
        return {name: _sized(name, value, n, m) for name, value in given.items()}


def log_arguments(settings: Settings) -> dict[str, Any]:
    """Return the arguments of `read_log`."""
    arguments = {"path": str(Path(settings.log).absolute())} | settings.given("decimal")
    for kind, columns in settings.given(*KINDS).items():
        arguments[kind] = [_number_or_text(column) for column in np.ravel(columns)]
    if time := str(settings.time):  # the messages of `read_log` name both False and none
        arguments["time"] = time.lower() not in ("none", "false") and _number_or_text(time)
    return arguments


def _is_empty(value: Any) -> bool:
    return isinstance(value, list | tuple | str | bool | None) and not value


def _number_or_text(text: str | int) -> Any:
    """Return "2" as 2. Parameters that may be either arrive as text."""
    return int(text) if str(text).isdecimal() else str(text)


def _with_units(given: Any) -> Any:
    """Return the unit of each name, or the whole names if only their units tell them apart."""
    names = [str(name) for name in np.ravel(given)]
    units = dict(re.findall(r"(?s)\A(.*?)(?: \(([^()]+)\))?\Z", name)[0] for name in names)
    return units if len(units) == len(names) else names


def _sized(name: str, value: Any, n: int, m: int) -> Array:
    """Return a setting with an entry for each of its signals; one number stands for them all."""
    size = n if name[0] in "xQP" else m
    array = check.array(name, value, infinite=name in BOUNDS)
    if array.size == 1:
        return np.full(size, array.item())
    if array.shape != (size,) and (name not in "QRP" or array.shape != (size, size)):
        raise InvalidInputError(f"{name} has shape {array.shape}, but is for {size} signals")
    return array


class Design(dict[str, Array]):
    """The weights, references, bounds and start for one plant, by the names of the settings.

    It also has "u_init", the input before the run, and "d" if there are measured disturbances.

    Attributes
    ----------
    names : list of str
        "name (unit)" for each state, and then for each input.
    history : Trajectory
        The steps before the run, which end at x0.
    steady : (n + m,) ndarray or None
        The steady state [x, u] within the bounds that is nearest to the references, if any.
    is_steady : bool
        Whether that agrees with x_ref in the tracked states.
    drifting : (n,) ndarray of bool
        The states that need not come to rest.
    resolution : (n,) ndarray
        Errors below this count as none. For a log it is the RMS error of a one-step prediction.
    logged : pair of (n,) ndarray
        For a log, the least and the largest reading of each state.
    """

    history: Trajectory
    logged: tuple[Array, Array]
    steady: Array | None = None
    is_steady = False

    def __init__(self, settings: Settings, signals: Described) -> None:
        self.settings, self.signals = settings, signals
        self.n, self.m = len(signals.states), len(signals.inputs)
        states, inputs = full_names(signals.states), full_names(signals.inputs)
        self.names = states + [f"{name}, input" if name in states else name for name in inputs]
        self.drifting = np.zeros(self.n, bool)
        self.resolution: Array = np.zeros(self.n)
        self.update(settings.arrays(self.n, self.m))

    def assume(self, **values: Any) -> None:
        """Fill in the values that are missing."""
        for name, value in values.items():
            self.setdefault(name, _sized(name, value, self.n, self.m))

    def weight(self, name: str) -> Array:
        """Return Q, R or P as a matrix."""
        return np.diag(self[name]) if self[name].ndim == 1 else self[name]

    def clip(self, letter: str, value: Any) -> Any:
        """Return states ("x") or inputs ("u"), moved within their bounds."""
        return np.clip(value, self.get(f"{letter}_min", -np.inf), self.get(f"{letter}_max", np.inf))

    def bounds(self) -> Array:
        """Return the lower and the upper bounds of [x; u], as two rows."""
        return np.array(scaling.bounds(stage_rows(self.problem(), self.n, self.m)))

    @property
    def tracked(self) -> Any:
        """The mask of the states that are to reach their reference: those with a weight."""
        weighted = self.weight("Q" if self["Q"].any() else "P").any(axis=0)
        return weighted | ~weighted.any()

    def cost(self) -> dict[str, Array]:
        """Return the arguments of `QuadraticCost`, as far as they are known."""
        return {name: self[name] for name in _COST if name in self}

    def box(self) -> dict[str, Array]:
        """Return the arguments of `Constraints.box`."""
        bounds = {name: self[name] for name in BOUNDS if name in self}
        return bounds | {"du_min": -self["du_max"]} if "du_max" in self else bounds

    def problem(self, soft: bool = False) -> Problem:
        """Return the MPC problem."""
        cost, box = QuadraticCost(**self.cost()), Constraints.box(**self.box())
        return Problem(self.settings.horizon, cost, box, soft=soft)


def from_matrices(plant: AffineSystem, settings: Settings, usual: Mapping[str, Any]) -> Design:
    """Return the design for a plant whose matrices are known."""
    if plant.steps:
        raise InvalidInputError("A, B and s must be constant: two matrices and a vector")
    design = Design(settings, plant)
    design.assume(**{"Q": 1, "R": 1, **usual})
    is_riccati = _assume_terminal_weight(design, plant)
    design.drifting = _integrators(design, plant, noise=0)
    static = _frozen(plant, design.drifting)

    resting: Array = np.zeros(plant.n + plant.m)
    with suppress(InvalidInputError):  # a plant need not have an equilibrium
        resting = _rounded(np.hstack(equilibrium(plant, [None] * plant.n)))
    rest, u = np.split(resting, [plant.n])
    steady = SteadyStates(static, design.problem())
    if (x_ref := design.get("x_ref")) is not None:
        u = steady.holding_input(static, x_ref)
        u *= np.allclose(static.step(x_ref, u), x_ref, _TYPED)  # only if it holds all of x_ref
    _assume_references(design, static, rest, u, is_riccati)

    x0 = design.clip("x", rest)
    if np.allclose(x0, design["x_ref"]):  # there would be nothing to see
        x0 = design.clip("x", x0 + 1)
    design.assume(x0=x0)
    design.assume(u_init=_rounded(steady.holding_input(static, design["x0"])))
    design.history = Trajectory([design["x0"]] * 2, [design["u_init"]])
    return design


def from_log(data: Trajectory, found: Assessment, settings: Settings) -> Design:
    """Return the design for a log and the predictor that was `found`."""
    design = Design(settings, data)
    false = [row for row, _ in false_readings(data)]
    x = np.delete(data.x, false, 0)
    u = data.u[np.setdiff1d(np.arange(len(data.x) - 1), false)]  # the last input has not acted
    design.logged = x.min(axis=0), x.max(axis=0)
    u_min, u_max = design.clip("u", [u.min(axis=0), u.max(axis=0)])
    design.assume(Q=1 / x.var(axis=0), R=0.01 / u.var(axis=0), u_min=u_min, u_max=u_max)
    design.history = recent = _latest_steps(data, found.past or 1, false)
    design.assume(x0=recent.x[-1], u_init=recent.u[-1])
    if recent.d is not None:
        design["d"] = recent.d[-1]

    with warnings.catch_warnings(action="ignore", category=SLSWarning):  # the controller warns
        if errors := assess(data, 1, found.past or 0).by_signal:
            design.resolution = np.array([state["prediction_rmse"] for state in errors.values()])
        # The Riccati equation needs x to be the whole state. It is taken to be, unless past
        # samples halve the error. Without them, the step after a rest is the whole predictor.
        plain, model = assess(data, settings.horizon, 0), None
        if not found.past or (plain.prediction_rmse or np.inf) <= 2 * (found.prediction_rmse or 0):
            model = _predictor_at_rest(design, data, plain)
        is_riccati = _assume_terminal_weight(design, model)
        static = _predictor_at_rest(design, data, found)
        # An effect is negligible if a usual change of its cause moves a state by less than noise.
        design.drifting = _integrators(design, static, design.resolution[:, None] / x.std(axis=0))
        if design.drifting.any():
            static = _predictor_at_rest(design, data, found)
    _assume_references(design, static, x.mean(axis=0), u.mean(axis=0), is_riccati)
    return design


def _latest_steps(data: Trajectory, count: int, false: list[int]) -> Trajectory:
    """Return the log's last `count` steps that have no gap and none of the `false` rows."""
    edges = sorted({0, *data.breaks, *false, *(row + 1 for row in false), len(data.x)})
    end = max(stop for first, stop in pairwise(edges) if stop - first > count)
    if end < len(data.x):
        warn(f"the log has a late gap or false reading, so the loop starts at sample {end}")
    steps = np.arange(end - count - 1, end - 1)
    d = None if data.d is None else data.d[steps]
    return Trajectory(data.x[steps[0] : end], data.u[steps], d=d)


def fitted(data: Trajectory, found: Assessment, problem: Problem) -> DataDrivenSLS:
    """Return the controller with the predictor that was `found`."""
    return DataDrivenSLS(data, problem, method=found.method or "auto", past=found.past or 0)


def _predictor_at_rest(design: Design, data: Trajectory, found: Assessment) -> AffineSystem:
    """Return the predictor's step after a rest at (x, u), which has the same steady states.

    It is fitted without the states that drift, which are frozen.
    """
    log = replace(data, x=data.x[:, ~design.drifting], states=None)  # type: ignore[arg-type]
    problem = Problem(design.settings.horizon, QuadraticCost(Q=1, R=1))
    plant = fitted(log, found, problem)._dynamics.at_rest
    s = plant.step(np.zeros(plant.n), np.zeros(plant.m), d=design.get("d"))
    kept = np.eye(design.n)[:, ~design.drifting]
    return _frozen(AffineSystem(kept @ plant.A @ kept.T, kept @ plant.B, kept @ s), design.drifting)


def _frozen(plant: AffineSystem, drifting: Mask) -> AffineSystem:
    """Return the plant in which the drifting states stand still, and act on no other."""
    kept = np.diag(~drifting)
    A = kept @ dense(plant.A) @ kept + np.diag(drifting)
    return AffineSystem(A, kept @ dense(plant.B), kept @ plant.s)


def _integrators(design: Design, plant: AffineSystem, noise: Any) -> Any:
    """Return which states may drift, as the angle of a motor does that holds its speed.

    These have no weight, and their column of A - I is zero but for `noise`. In the steady state of
    the others, they move towards no bound.
    """
    acts = abs(dense(plant.A) - np.eye(plant.n)) > noise + tolerances.NEGLIGIBLE
    free = ~np.any([*acts, design.tracked], axis=0)
    has_lower, has_upper = np.isfinite(design.bounds()[:, : plant.n])
    if not np.any(free & (has_lower | has_upper)):
        return free
    static, problem = _frozen(plant, free), design.problem()
    wanted = reference(problem.cost, plant.n, plant.m)
    x, u = np.split(SteadyStates(static, problem).nearest(static, wanted), [plant.n])
    return free & ~np.where(plant.step(x, u) > x, has_upper, has_lower)


def _assume_terminal_weight(design: Design, plant: AffineSystem | None) -> bool:
    """Take ``P = Q + A'PA - A'PB (R + B'PB)⁻¹ B'PA``, or else Q. Say whether it is the first."""
    if plant and "P" not in design:
        with suppress(ValueError):  # there may be no solution
            design["P"] = solve_discrete_are(plant.A, plant.B, *map(design.weight, "QR"))
            return True
    design.assume(P=design["Q"])
    return False


def _assume_references(
    design: Design, plant: AffineSystem, x: Array, u: Array, is_riccati: bool
) -> None:
    """Find the steady state nearest to the references, and take from it those that are missing.

    `x` and `u` stand in for them in the search.
    """
    wanted = np.append(design.get("x_ref", x), design.get("u_ref", u))
    x, u = np.split(SteadyStates(plant, design.problem()).nearest(plant, wanted), [plant.n])
    x = _rounded(np.append(x, wanted[: plant.n]))[: plant.n]  # it may be zero throughout
    x, u = design.clip("x", x), design.clip("u", _rounded(u))
    design.assume(x_ref=x, u_ref=u)
    rounding = ROUNDING * np.abs([x, design["x_ref"]]).max()
    terms = abs(plant.B) @ abs(u) + abs(plant.s) + abs(x)
    if (abs(plant.step(x, u) - x) <= NEAR * terms + rounding).all():
        design.steady = np.append(x, u)
        agrees = np.isclose(design["x_ref"], x, _TYPED, design.resolution + rounding)
        design.is_steady = agrees[design.tracked].all()
        if is_riccati:  # it weights every state, and would pull some from their steady values
            design["x_ref"] = np.where(design.tracked | agrees, design["x_ref"], x)


def _rounded(values: Array) -> Array:
    """Return values without the rounding errors of the largest, so that 0 is written as 0."""
    return np.round(values, 12 - int(np.log10(abs(values).max() or 1))) + 0.0


# ---- The design as a short program. The user's text enters it only through `repr`.

_SCRIPT = '''\
"""The controller of the report. Run this file to simulate it.

On the real plant, import `loop`. Once every sample time, measure x and apply u = loop(x{with_d}).
"""

from math import inf

import affine_sls as sls

{source}
{cost}
{limits}
problem = sls.Problem({settings.horizon}, cost, limits)
mpc = {controller}

# offset_free removes the error that a wrong model or an unknown load would leave.
loop = sls.Loop(mpc, offset_free={offset_free})

if __name__ == "__main__":
    # The controller's own model stands in for the plant, and carries on from these steps.
{recent}
    loop = sls.Loop(mpc, offset_free={offset_free}, history=recent)
    x = recent.x[-1]{set_d}
    for _ in range({settings.steps}):
        u = loop(x{with_d})
        x = mpc.predict(x, [u], history=recent{with_d})[1]
        recent = sls.Trajectory([*recent.x[1:], x], [*recent.u[1:], u]{later_d})
    print("x after {settings.steps} steps:", x)
'''
_FOR_DISTURBANCES = {
    "with_d": ", d=d",
    "set_d": "\n    d = recent.d[-1]  # the measured disturbances, once or with a row a step",
    "later_d": ", d=[*recent.d[1:], d]",
}


def script(design: Design, source: str, controller: str) -> str:
    """Return the program that builds `controller` from the plant or the data of `source`."""
    # Neither soft nor u_init is set: a Loop's own defaults suit a real plant, wherever it starts.
    recent = {name: getattr(design.history, name) for name in ("xud" if "d" in design else "xu")}
    return _SCRIPT.format(
        settings=design.settings,
        source=source,
        cost=call("cost = sls.QuadraticCost", design.cost()),
        limits=call("limits = sls.Constraints.box", design.box()),
        controller=controller,
        offset_free=not (design.settings.log and design.drifting.any()),
        recent=indent(call("recent = sls.Trajectory", recent), "    "),
        **_FOR_DISTURBANCES if "d" in design else dict.fromkeys(_FOR_DISTURBANCES, ""),
    )


def call(head: str, arguments: Mapping[str, Any]) -> str:
    """Return a call with a line for each argument, or for each row of a large matrix."""
    lines = ""
    for name, value in arguments.items():
        plain = value.tolist() if isinstance(value, np.ndarray) else value
        lines += f"{name}={pformat(plain, compact=True, sort_dicts=False)},\n"
    return f"{head}(\n{indent(lines, '    ')})"
