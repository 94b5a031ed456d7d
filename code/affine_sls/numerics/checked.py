"""The one solve that serves every controller. No answer leaves it unchecked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from .. import _checks as check
from .._checks import Array
from ..errors import InfeasibleError, InvalidInputError, SolverError
from ..paper.problem import Problem
from ..tolerances import ACCURACY, LARGEST_SIZE
from . import attempts, condensed, diagnosis, sparse_form
from .attempts import Formulation
from .dynamics import Dynamics
from .request import Answer, MethodMaker, Request, Shortcut
from .stacked import Softening, stack


@dataclass(frozen=True, eq=False)
class CheckedSolver:
    """Solves a problem as it stands (`hard`), with slacks (`soft`), or both in that order."""

    hard: Formulation | None
    soft: Formulation | None = None
    shortcuts: Sequence[Shortcut] = ()

    def solve(self, request: Request) -> Answer:
        """Return a checked answer, or raise InfeasibleError or SolverError."""
        for shortcut in self.shortcuts:
            answer = shortcut(request)
            if answer is not None:
                return answer
        _require_computable(request.x0)

        if self.soft is None:
            assert self.hard is not None
            instance = self.hard.normalise(request)
            diagnosis.check_start(self.hard.judge, instance)
            return attempts.solve(self.hard, request, instance)
        if self.hard is None:
            return _at_the_given_price(self.soft, request)
        return _hard_if_possible(self.hard, self.soft, request)


def formulate(dynamics: Dynamics, problem: Problem, makers: Sequence[MethodMaker]) -> CheckedSolver:
    """Return the solver of `problem` that uses these methods, as yet without short cuts."""

    def formulation(softening: Softening | None) -> Formulation:
        restack = partial(stack, dynamics, problem, softening)
        return Formulation(restack(None), makers, restack)

    if not problem.soft:
        return CheckedSolver(hard=formulation(None))
    if problem.soft is True:
        return CheckedSolver(hard=formulation(None), soft=formulation(Softening(price=None)))
    return CheckedSolver(hard=None, soft=formulation(Softening(price=problem.soft)))


def quickest_solver(dynamics: Dynamics, problem: Problem, reference: Array) -> CheckedSolver:
    """Return what ``backend="auto"`` means: the condensed short cut, then PIQP, then Clarabel."""
    solver = formulate(dynamics, problem, sparse_form.METHODS)
    shortcut = solver.hard and condensed.shortcut(solver.hard.stacked, reference)
    return replace(solver, shortcuts=[shortcut.answer] if shortcut else [])


def _require_computable(x0: Array) -> None:
    if not all(abs(entry) < LARGEST_SIZE for entry in x0.tolist()):
        check.array("x0", x0)  # it names an entry that is not finite
        raise InvalidInputError(
            f"x0 has an entry of size {abs(x0).max():.3g}; the limit is {LARGEST_SIZE:g}. "
            "In a closed loop, that means that it diverges"
        )


def _hard_if_possible(hard: Formulation, soft: Formulation, request: Request) -> Answer:
    """No finite price is exact for every state, so the hard problem comes first."""
    try:
        return attempts.solve(hard, request, hard.normalise(request))
    except InfeasibleError:
        return _at_the_default_price(soft, request)[0]
    except SolverError:
        answer, violates = _at_the_default_price(soft, request)
        if violates:  # and nothing shows that it had to
            raise
        return answer


def _at_the_given_price(soft: Formulation, request: Request) -> Answer:
    """A solver cannot resolve a price that dwarfs the cost, so a lower one comes first."""
    instance = soft.normalise(request)
    if _default_price_factor(soft, instance.size) < 1:
        answer, violates = _at_the_default_price(soft, request)
        if not violates:  # then a higher price changes nothing
            return answer
    return attempts.solve(soft, request, instance)


def _at_the_default_price(soft: Formulation, request: Request) -> tuple[Answer, bool]:
    """Return the answer, and whether it makes use of a slack."""
    instance = soft.normalise(request)
    instance = instance._replace(price_factor=_default_price_factor(soft, instance.size))
    answer = attempts.solve(soft, request, instance)
    assert answer.solution is not None
    # The answer may come from another scaling.
    typical = (
        soft.judge.typical(instance) * soft.stacked.scaling.scale / answer.stacked.scaling.scale
    )
    slacks = answer.stacked.variables.slacks
    negligible = ACCURACY * (answer.stacked.size_map @ typical)[slacks]
    return answer, bool((answer.solution.y[slacks] > negligible).any())


def _default_price_factor(soft: Formulation, size: float) -> float:
    """The slope of a quadratic cost grows with the request, and the default price with it."""
    objective = soft.stacked.objective
    return objective.default_price_factor * (size if objective.p is None else 1)
