"""The study of a plant that is given by its matrices: the paper's three controllers on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import solve_discrete_are

from ... import tolerances
from ..._checks import Array, dense
from ...data.experiment import record_data
from ...errors import DataError, InvalidInputError, warn
from ...models.convert import discretise, equilibrium
from ...mpc.controller import Backend, Controller
from ...mpc.controllers import DataDrivenSLS, ModelBasedSLS, TraditionalMPC
from ...mpc.loop import Loop
from ...paper.system import AffineSystem, Trajectory
from ..claims import claim, measure
from .causes import explained
from .design import Design
from .drawing import draw
from .holding import Drift, Holding, without_rounding
from .loops import Advance, close_loop, each_signal
from .outcome import judge
from .settings import Settings, is_given
from .study import Study, steps_further

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_AS_WRITTEN = 12  # states and inputs; a larger plant gets the fast backend


@dataclass(frozen=True, eq=False)
class Comparison(Study):
    """The closed loops of the three controllers on one plant."""

    controllers: dict[str, Controller]
    runs: dict[str, Trajectory]

    def figure(self) -> Figure:
        """Draw the runs, with their references and bounds."""
        return draw(self.runs, self.design)

    def check(self) -> None:
        """Record the measures, and claim that the controllers agree and that the loop works."""
        if self.is_complete:
            self.measure_the_loop()
            for name, values in each_signal(self.run).items():
                measure(name, values)
            self._claim_agreement()
        self.conclude()

    def _claim_agreement(self) -> None:
        design = self.design
        costs = [controller.solve(design["x0"]).cost for controller in self.controllers.values()]
        spread = np.ptp(costs) / max(1, *costs)
        claim(f"the {len(costs)} optimal costs agree", spread, below=tolerances.NEAR)

        steps = min(len(run.u) for run in self.runs.values())
        x = np.array([run.x[: steps + 1] for run in self.runs.values()])
        u = np.array([run.u[:steps] for run in self.runs.values()])
        size = max(1, abs(x).max(), abs(u).max())
        gap = max(np.ptp(x, axis=0).max(), np.ptp(u, axis=0).max()) / size
        is_unique = np.linalg.eigvalsh(design.weight("R")).min() > 0
        claim("the closed loops agree", gap, below=100 * tolerances.NEAR, only_if=is_unique)
        excess = max(abs(x - design.within("x", x)).max(), abs(u - design.within("u", u)).max())
        claim("the bounds are kept", excess / size, below=tolerances.NEAR)


def plant_of(settings: Settings) -> AffineSystem:
    s = settings.s if is_given(settings.s) else None
    if settings.continuous:
        return discretise(settings.A, settings.B, s, dt=settings.dt, **settings.names())
    plant = AffineSystem(settings.A, settings.B, s, dt=settings.dt or None, **settings.names())
    if plant.steps is not None:
        raise InvalidInputError("A, B and s must be constant: two matrices and a vector")
    return plant


def compare_controllers(
    plant: AffineSystem, settings: Settings, usual: Mapping[str, Any] | None = None
) -> Comparison:
    """Run problems (2), (13) and (14) on `plant`, each in closed loop.

    Parameters
    ----------
    plant : AffineSystem
    settings : Settings
        Its own plant, if it has one, plays no part.
    usual : mapping, optional
        Values for the settings that are not given, in place of the general defaults.
    """
    design, holding = _design(plant, settings, usual or {})
    problem = design.problem()
    backend: Backend = "cvxpy" if plant.n + plant.m <= MOST_AS_WRITTEN else "auto"
    controllers: dict[str, Controller] = {
        "traditional (2)": TraditionalMPC(plant, problem, backend=backend),
        "model-based (13)": ModelBasedSLS(plant, problem, backend=backend),
    }
    try:
        record = record_data(plant, settings.horizon, seed=settings.seed)
        controllers["data-driven (14)"] = DataDrivenSLS(record, problem, backend=backend)
    except DataError as error:
        warn(f"there is no data-driven controller, as {error}")

    steps = settings.steps
    runs = {
        name: close_loop(_advance(plant, controller), design, steps)
        for name, controller in controllers.items()
    }
    # A run that ended early has told its story. Any other goes on, with the script's controller.
    first = judged = next(iter(runs.values()))
    if first.infeasible is None and not first.ran_away:
        fast = ModelBasedSLS(plant, problem)
        judged = close_loop(_advance(plant, fast), design, steps, steps_further(design))
    matrices = dense(plant.A), dense(plant.B)
    outcome = explained(judge(judged, design, steps), judged, design, holding, matrices)
    trajectories = {name: run.trajectory for name, run in runs.items()}
    return Comparison(
        design, first.trajectory, outcome, first.infeasible, controllers, trajectories
    )


def _advance(plant: AffineSystem, controller: Controller) -> Advance:
    loop = Loop(controller)

    def advance(x: Array) -> tuple[Array, Array]:
        u = loop(x)
        return u, plant.step(x, u)

    return advance


def _design(
    plant: AffineSystem, settings: Settings, usual: Mapping[str, Any]
) -> tuple[Design, Holding]:
    """Fill in what is not given. Also return what it takes to hold x_ref."""
    design = Design(settings, plant)
    for name, value in usual.items():
        design.assume(name, value, "usual for this plant")

    design.assume("Q", 1, "the same weight on every state")
    design.assume("R", 1, "the same weight on every input")
    if "P" not in design.values:
        _assume_terminal_weight(plant, design)

    x_rest, u_rest = _a_rest(plant)
    drift = _drift(plant)
    design.assume("x_ref", x_rest, "a state at which the plant can rest, if it has one")
    holding = _holding_x_ref(drift, design)
    design.assume("u_ref", holding.u, "the input that best holds x_ref")

    if "x0" not in design.values and np.allclose(design["x_ref"], x_rest):
        # There would be nothing to see, so the plant is knocked out of its rest.
        design.assume("x0", design.within("x", x_rest + 1), "x_ref plus 1, within the bounds")
        design.assume("u_init", design.within("u", u_rest), "the input at rest, within its bounds")
    design.assume("x0", design.within("x", x_rest), "a state of rest, within the bounds")
    u_init = _holding_x0(drift, design).u
    design.assume("u_init", u_init, "the input that best holds x0, within its bounds")
    return design, holding


def _assume_terminal_weight(plant: AffineSystem, design: Design) -> None:
    try:
        P = solve_discrete_are(plant.A, plant.B, design.weight("Q"), design.weight("R"))
    except (ValueError, np.linalg.LinAlgError):
        design.assume("P", design["Q"], "Q, since the Riccati equation has no solution")
    else:
        design.assume("P", P, "the solution of the Riccati equation")
        design.has_riccati_weight = True


def _a_rest(plant: AffineSystem) -> tuple[Array, Array]:
    """Return a state and an input at which the plant rests, or zeros if it rests nowhere."""
    try:
        point = np.concatenate(equilibrium(plant, [None] * plant.n))
    except InvalidInputError:
        point = np.zeros(plant.n + plant.m)
    point = without_rounding(point)
    return point[: plant.n], point[plant.n :]


def _drift(plant: AffineSystem) -> Drift:
    slopes = np.hstack([dense(plant.A) - np.eye(plant.n), dense(plant.B)])
    return Drift(slopes, plant.s, scales=np.ones(plant.n + plant.m), faint=tolerances.NEGLIGIBLE)


def _holding_x_ref(drift: Drift, design: Design) -> Holding:
    """Hold all of x_ref if an input can, and otherwise the states with a weight."""
    x_ref = design["x_ref"]
    u_ref = design.values.get("u_ref", np.zeros(design.m))
    whole = drift.hold(x_ref, u_ref, resting=list(range(design.n)), free=[])
    return whole if whole.holds else drift.hold_only(design.tracked(), x_ref, u_ref)


def _holding_x0(drift: Drift, design: Design) -> Holding:
    """Hold all of x0 if an input can, and otherwise the states that may not drift."""
    x0 = design["x0"]
    bounds = design.bounds("u")
    whole = drift.hold_within(x0, list(range(design.n)), *bounds)
    if whole.holds:
        return whole
    return drift.hold_within(x0, drift.resting_with(design.tracked()), *bounds)
