"""Try the methods in turn, and let no answer out unchecked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..errors import SolverError
from . import diagnosis
from .band import OUTWARD
from .judge import Judge
from .sparse_form import Clarabel
from .stacked import Instance, Method, Program, Recipe, Request, Solution

FAR = 300.0  # a solver is not told of limits further off than this many times the request's size
MARGIN = 0.02  # of the tolerance: room for a solver where the problem is only just feasible
GROWTHS = (1, 1e3, 1e6, 1e9)  # how much larger than the request a plan may turn out
RESCALINGS = 3
_NO_LIMITS = np.inf * OUTWARD


class Answer(NamedTuple):
    """A solution that passed the checks, with the program in whose signals it is written."""

    program: Program
    solution: Solution
    price_factor: float
    violates: bool  # it breaks a soft constraint


class Attempt(NamedTuple):
    """What a method found, with the limits and the size that it was given."""

    solution: Solution
    limits: Array
    size: float


class Job(NamedTuple):
    """A request in the signals of one planner."""

    planner: Planner
    instance: Instance
    typical: Array  # the judge's measure, which stays the same in the user's units
    size: float  # that the plan is expected to have


class Planner:
    """Solves instances of `program`. A method is set up when it is first needed.

    With `any_start`, x0 need not meet the constraints itself.
    """

    def __init__(
        self, program: Program, recipes: Sequence[Recipe], any_start: bool = False
    ) -> None:
        self._any_start = any_start
        self.program, self.judge, self.recipes = program, Judge(program), recipes
        self._methods: dict[Recipe, Method] = {}
        self._rescaled: Planner | None = None  # the latest, which the next request may want too

    def __getstate__(self) -> dict[str, Any]:
        # Solver workspaces cannot be pickled; a copy sets up its own.
        return vars(self) | {"_methods": {}}

    def method(self, recipe: Recipe | None = None) -> Method:
        """Return the method that `recipe` makes; by default the first."""
        recipe = recipe or self.recipes[0]
        if recipe not in self._methods:
            self._methods[recipe] = recipe(self.program)
        return self._methods[recipe]

    def solve(self, request: Request) -> Answer:
        """Return a checked solution, or raise InfeasibleError or SolverError."""
        program, instance = self.program, self.program.instance(request)
        if not self._any_start:
            diagnosis.check_start(self.judge, instance)
        if not program.soft:
            return self._solve(request, instance)
        # A price that dwarfs the rest of the cost is more than a solver can resolve.
        moderate = program.default_price_factor * (instance.size if program.p is None else 1)
        if program.soft is True:
            return self._solve(request, instance._replace(price_factor=moderate))
        if moderate < 1:
            answer = self._solve(request, instance._replace(price_factor=moderate))
            if not answer.violates:  # then a higher price changes nothing
                return answer
        return self._solve(request, instance)

    def _solve(self, request: Request, instance: Instance) -> Answer:
        job = Job(self, instance, self.judge.typical(instance), instance.size)
        attempt = _attempt(job, self.recipes[0], instance.limits, instance.size)
        if attempt and (answer := _checked(job, attempt)):
            return answer

        try:
            amount = diagnosis.widening(self.judge, instance, job.typical)
        except SolverError:
            start = np.append(instance.x0, np.zeros(self.program.m))
            job = self._rescaled_job(request, job, start[None], least=job.typical)
            amount = diagnosis.widening(job.planner.judge, job.instance, job.typical)

        # The problem is feasible, though perhaps only just, or only by a far larger plan.
        for _ in range(1 + RESCALINGS):
            attempt = None
            for attempt in _retries(job, amount):
                if answer := _checked(job, attempt):
                    return answer
            if attempt is None:
                break
            # A plan that failed still shows how large each signal gets.
            signals = job.planner.program.signals(attempt.solution.y)
            job = self._rescaled_job(request, job, signals, least=0.01 * job.typical)
        raise SolverError(
            "the problem is feasible, but no solver reached an answer that passed the checks. "
            "It may be too ill-conditioned: try a shorter horizon, or weights closer in size"
        )

    def _rescaled_job(self, request: Request, job: Job, signals: Array, least: Array) -> Job:
        """Return the job in a scaling that fits `signals`, with no scale under `least`."""
        old = job.planner.program.scaling
        new = old.fitted(signals, least, movable=~self.program.weighted.any(axis=0))
        if self._rescaled is None or not self._rescaled.program.scaling.same_as(new):
            self._rescaled = Planner(self.program.rescaled(new), self.recipes)
        instance = self._rescaled.program.instance(request)
        instance = instance._replace(price_factor=job.instance.price_factor)
        typical = job.typical * old.scale / new.scale
        return Job(self._rescaled, instance, typical, max(1.0, instance.size))


def _retries(job: Job, amount: float) -> Iterator[Attempt]:
    """Yield what each method finds, at the least size at which any finds something."""
    band, tolerance = job.planner.program.band, job.planner.judge.tolerance(job.typical)
    outward = np.outer(~band.hard & ~band.equal, OUTWARD) * tolerance
    for growth in GROWTHS:
        answered = False
        for margin, recipe in product((0, MARGIN), job.planner.recipes):
            limits = job.instance.limits + (amount + margin) * outward
            if attempt := _attempt(job, recipe, limits, job.size * growth):
                answered = True
                yield attempt
        if answered:
            return


def _attempt(job: Job, recipe: Recipe, limits: Array, size: float) -> Attempt | None:
    """Solve at unit size, so that the solver's tolerances are relative ones."""
    near = limits / size
    near = np.where(near * OUTWARD > FAR, _NO_LIMITS, near)
    t, driven, reference, _, _, n, price_factor = job.instance
    small = Instance(t, driven / size, reference / size, near, size, n, price_factor)
    found = job.planner.method(recipe)(small)
    if found is None or not found.y.dot(found.y) < 1e200:
        return None
    if found.maps is not None:
        found.maps[..., -1] *= size
    return Attempt(Solution(found.y * size, found.maps, found.multipliers), limits, size)


def _checked(job: Job, attempt: Attempt) -> Answer | None:
    """Return the answer if it is feasible, and optimal within the limits that it was given."""
    (planner, instance, typical, _), y = job, attempt.solution.y
    judge = planner.judge
    if not (
        judge.within_limits(instance, typical, y) and judge.obeys_dynamics(instance, typical, y)
    ):
        return None
    # The paper's programs have multipliers for their own variables. Those of (2) judge them.
    witness: Attempt | None = attempt
    if attempt.solution.multipliers is None:
        witness = _attempt(job, Clarabel, attempt.limits, attempt.size)
    if witness is None or witness.solution.multipliers is None:
        return None
    if not judge.optimal(instance, typical, y, attempt.limits, witness.solution):
        return None
    violates = bool(planner.program.soft) and judge.violates(typical, y)
    return Answer(planner.program, attempt.solution, instance.price_factor, violates)
