"""The one solve that serves every controller: solve, verify, rescale."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..errors import InfeasibleError, InvalidInputError, SolverError, warn
from ..tolerances import LARGEST_SIZE
from .condensed import condense
from .problem import OUTWARD, QP, Limits, Program, Request, Solution
from .scaling import Scaling, power_of_two
from .sparse import METHODS, Method, MethodMaker, Scaled, Vectors, with_clarabel
from .verify import ACCURACY, Check, Verifier

ROUNDS = 3  # of rescaling
MARGIN = 0.02  # of the tolerance: room for a solver where the problem is only just feasible
LEAST_SCALE = 0.01  # of a signal's typical size: its new scale, if it did not move in the attempt
PENALTY = 1e3  # the first price of a slack as large as the request, beside the largest weight
PENALTY_STEP = 100.0
PENALTY_STEPS = 9
LESS_VIOLATION = 1e-6  # a higher price is worth it if the violation falls by this share
CACHE_SIZE = 24  # programs, scalings and solvers; a closed loop asks for the same again
UNDECIDED = "the solvers found no plan, and could not establish that there is none"
UNSOLVED = "the problem is feasible, but no solver reached an answer that passed the checks"
UNBOUNDED = "no least cost was found. It may be unbounded: limit what x_price or u_price rewards"
RUNAWAY = "This happens where the inputs cannot hold the plant, and its states grow without end"

Shortcut = Callable[[Request], Solution | None]  # it makes the same checks in its own coordinates
Kept = TypeVar("Kept")


@dataclass(eq=False)
class Solver:
    """Solves the requests of one program, with the `methods` in turn.

    The short cut is tried before them. Without `rescale`, they keep the program's scaling.
    No solution depends on the requests that came before it.
    """

    program: Program
    methods: Sequence[MethodMaker] = METHODS
    make_shortcut: Callable[[Program], Shortcut | None] | None = condense
    rescale: bool = True

    def __post_init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}
        soft = self.program.problem.soft
        self._price = None if isinstance(soft, bool) else soft

    def __reduce__(self) -> tuple[Any, ...]:
        # Solver workspaces cannot be pickled; a copy sets up its own.
        return Solver, (self.program, self.methods, self.make_shortcut, self.rescale)

    def prepare(self) -> None:
        """Set up what the first solve would. A program that is too large is refused now."""
        if self.shortcut is None:
            solver = self._with_slacks if self._price else self
            next(solver._methods(solver._natural))

    @cached_property
    def shortcut(self) -> Shortcut | None:
        if self.make_shortcut is None or self._price:
            return None
        return self.make_shortcut(self.program)

    def solve(self, request: Request) -> Solution:
        """Return a verified solution, or raise InfeasibleError or SolverError."""
        program, limits = self.program, request.limits
        if limits is not None and not (program.moving and limits.key == program.own_limits.key):
            return self._keep(limits.key, lambda: self._for_limits(limits)).solve(request)
        if self.shortcut and (solution := self.shortcut(request)):
            return solution
        if not all(abs(entry) < LARGEST_SIZE for entry in request.x0.tolist()):
            check.array("x0", request.x0)  # it names an entry that is not finite
            raise InvalidInputError(
                f"x0 has an entry of size {abs(request.x0).max():.3g}; the limit is "
                f"{LARGEST_SIZE:g}. In a closed loop, that means that it diverges"
            )
        tests, vectors = self.posed(request)
        if self._price:
            solution = self._with_slacks._penalised(request, self._price)
        elif request.soft or program.problem.soft:
            solution = self._as_hard_as_possible(tests, vectors)
        else:
            tests.require_start()
            solution = self._attempts(tests, vectors)
        return self._balanced(tests, solution) if self.rescale else solution

    def posed(self, request: Request, penalty: Array | None = None) -> tuple[Check, Vectors]:
        """Return the tests for a request, and its vectors in the program's own scaling."""
        qp = QP(self.program, request, penalty)
        vectors = self._natural.vectors(qp)
        return Check(self._verifier, qp, vectors.size), vectors

    # ---- The loop of attempts

    def _attempts(self, tests: Check, vectors: Vectors) -> Solution:
        """Try the first method. If its answer fails the check, go through up to three rounds.

        Each round tests feasibility, which raises InfeasibleError, widens the limits within their
        tolerance if needed, and tries every method. It first rescales to the last answer. If there
        was none, the first round keeps the scaling, and the second takes the request's sizes. The
        third lets the solvers see the limits that were left out as far off.
        """
        qp, scaled = tests.qp, self._natural
        found = next(self._methods(scaled))(qp, vectors)
        if found and (solution := self._verified(tests, qp, scaled, vectors, found)):
            return solution

        # The problem is infeasible, only just feasible, or badly scaled.
        min_size, widening = vectors.size, None
        for round_ in range(ROUNDS):
            widening = tests.least_widening(scaled, vectors.size)
            qp = _widened(tests, (widening or 0) + MARGIN)
            if self.rescale and (found or round_ == 1 or widening is None):
                scaled, min_size = self._fitted(tests, scaled, found), 1.0
            vectors, found = scaled.vectors(qp, min_size), None
            for method in self._methods(scaled):
                attempt = method(qp, vectors)
                if attempt and (solution := self._verified(tests, qp, scaled, vectors, attempt)):
                    return solution
                found = attempt if attempt and _is_finite(attempt.y) else found
            min_size = scaled.next_limit(qp, vectors) if round_ else vectors.size
        if tests.least_widening(scaled, vectors.size) is None and widening is None:
            raise SolverError(f"{UNDECIDED}. {RUNAWAY}")
        raise SolverError(f"{UNSOLVED}. {RUNAWAY}" if qp.price is None else UNBOUNDED)

    def _verified(
        self, tests: Check, asked: QP, scaled: Scaled, vectors: Vectors, found: Solution
    ) -> Solution | None:
        """Return the solution if it is feasible, and optimal within the `asked` limits."""
        y = tests.feasible_plan(found.y, bool(found.maps)) if _is_finite(found.y) else None
        if y is None:
            return None
        margin = 0.0
        if not (found.certified and np.array_equal(y, found.y)):  # a repair voids the certificate
            witness: Solution | None = found
            if found.multipliers is None:
                # The paper's programs have multipliers for their own variables, not for these.
                second = self._keep((scaled, with_clarabel), lambda: with_clarabel(scaled))
                witness = second(asked, vectors)
            if not (witness and witness.multipliers):
                return None
            margin = tests.margin(y, asked.limits, witness.y, witness.multipliers)
            if not margin >= 0:
                return None
        return found._replace(y=y, multipliers=None, penalty=tests.penalty(y), margin=margin)

    def _fitted(self, tests: Check, old: Scaled, found: Solution | None) -> Scaled:
        """Return the program in a scaling in which a failed attempt's signals are about 1."""
        program, n = self.program, self.program.n
        centre, sizes = old.scaling.centre, tests.typical
        if found and _is_finite(found.y):
            signals = found.y[: program.length].reshape(program.T + 1, -1).copy()
            signals[0, :n], signals[-1, n:] = tests.qp.request.x0, signals[-2, n:]
            # A signal without a weight has no reference to stay near. Its centre was a guess too.
            weighted = program.sensitivity[: program.length].reshape(signals.shape).any(axis=0)
            middle = np.where(weighted, centre, np.median(signals, axis=0))
            moved = np.abs(signals - middle).max(axis=0)
            # A signal that kept still may yet have to move, and a state by what acts on it.
            acting = tests.qp.E.abs.dot(program.size_map.dot(moved)).reshape(-1, n).max(axis=0)
            least = np.append(np.maximum(acting, LEAST_SCALE**2 * sizes[:n]), sizes[n:])
            sizes = power_of_two(np.maximum(moved, LEAST_SCALE * least))
            centre = centre + sizes * np.round((middle - centre) / sizes)
        scaling = Scaling(centre, power_of_two(sizes))
        key = centre.tobytes(), scaling.scale.tobytes()
        return self._keep(key, lambda: Scaled(program, scaling))

    def _balanced(self, tests: Check, first: Solution) -> Solution:
        """Solve again with weights closer in size, if one state's cost hides another's.

        That happens with Q = I on a pressure in pascals and a level in metres. Any inputs for the
        level then pass the check. The second plan is taken if it passes with the true weights too.
        """
        width = self.program.width
        factors = tests.balancing_factors(first.y[:width])
        if factors is None:
            return first

        def cost(solution: Solution) -> float:
            y, price = solution.y[:width], tests.qp.price
            slacks = solution.penalty - tests.penalty(y) if self._price else 0.0
            return tests.cost(y) + slacks + (0.0 if price is None else float(price.dot(y)))

        reweighted = self.program.reweighted
        solver = self._keep(factors.tobytes(), lambda: replace(self, program=reweighted(factors)))
        with suppress(InfeasibleError, SolverError):
            second = solver.solve(tests.qp.request)
            if cost(second) <= cost(first) + first.margin:
                return second
        warn(
            "one state costs too little beside another for the solver to resolve, and may not be "
            "steered. Weight each state by 1 over the square of an error that matters"
        )
        return first

    # ---- Soft constraints

    def _as_hard_as_possible(self, tests: Check, vectors: Vectors) -> Solution:
        """Keep the constraints if any plan can, and otherwise violate them as little as any can."""
        violated, request = "", tests.qp.request
        try:
            tests.require_start()
        except InfeasibleError as error:
            violated = error.constraint
        try:
            return self._attempts(tests, vectors)._replace(violated=violated)
        except InfeasibleError as error:
            with suppress(SolverError):
                solution = self._with_slacks._penalised(request, None)
                return solution._replace(violated=error.constraint)
            error.args = (f"{error}. With soft constraints, no plan was found either. {RUNAWAY}",)
            raise
        except SolverError:
            solution = self._with_slacks._penalised(request, None)
            if solution.violated:  # and nothing shows that it had to
                raise
            return solution._replace(violated=violated)

    def _penalised(self, request: Request, price: float | None) -> Solution:
        """Solve with slacks at the given `price`, or else with an exact penalty.

        A solver cannot resolve a cost beside a price that dwarfs it. So this starts from a moderate
        price, and raises it only while that lessens the violation.
        """
        program, scaled, slacks = self.program, self._natural, self.program.slacks
        tests, vectors = self.posed(request)
        weight = scaled.largest_weight if scaled.W.matrix.nnz else 0.0
        slope = weight * vectors.size ** (program.power - 1)
        if tests.qp.price is not None:
            slope = max(slope, np.abs(tests.qp.price * scaled.scale).max())
        moderate = np.zeros(program.width)
        moderate[slacks] = PENALTY * (slope or 1.0) / scaled.scale[slacks]
        negligible = ACCURACY * program.size_map.dot(tests.typical)

        def at(penalty: Array) -> tuple[Solution, float]:
            solution = self._attempts(*self.posed(request, penalty))
            violation = moderate.dot(solution.y * (solution.y > negligible))
            return solution._replace(violated="a soft constraint" if violation else ""), violation

        if price is not None:
            # A plan that violates nothing at a lower price is the optimum at the given one too.
            if moderate[slacks].min(initial=np.inf) < price:
                with suppress(SolverError):
                    solution, violation = at(np.minimum(moderate, price))
                    if not violation:
                        return solution
            return at(price * np.sign(moderate))[0]
        best, least = at(moderate)
        with suppress(SolverError):  # the price has passed what can be resolved
            for step in range(1, PENALTY_STEPS if least else 0):
                solution, violation = at(moderate * PENALTY_STEP**step)
                if violation >= (1 - LESS_VIOLATION) * least:
                    break
                best, least = solution, violation
        return best

    # ---- What is set up when it is first needed

    @cached_property
    def _natural(self) -> Scaled:
        return Scaled(self.program, self.program.scaling)

    @cached_property
    def _verifier(self) -> Verifier:
        return Verifier(self.program)

    @cached_property
    def _with_slacks(self) -> Solver:
        return replace(self, program=self.program.with_slacks())

    def _for_limits(self, limits: Limits) -> Solver:
        """Limits with other left sides need a program of their own."""
        program = Program(self.program.dynamics, self.program.problem, limits)
        program.reference = self.program.reference  # a request that keeps it brings this object
        return replace(self, program=program)

    def _methods(self, scaled: Scaled) -> Iterator[Method]:
        for maker in self.methods:
            if method := self._keep((scaled, maker), lambda: maker(scaled)):  # noqa: B023
                yield method

    def _keep(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Return what `make` returned for this key, if it is among those that were used last."""
        kept: Kept = self._kept.pop(key) if key in self._kept else make()
        self._kept[key] = kept
        if len(self._kept) > CACHE_SIZE:
            del self._kept[next(iter(self._kept))]
        return kept


def _widened(tests: Check, share: float) -> QP:
    """Return the program with each limit moved outward by this share of its tolerance."""
    qp, program = copy(tests.qp), tests.qp.program
    exact = program.constraints.limits(np.where(program.constraints.exact, qp.h, np.inf))
    wider = np.minimum(qp.limits * OUTWARD + share * tests.tolerance, exact * OUTWARD) * OUTWARD
    qp.limits, qp.feasible = np.where(program.equal, qp.limits, wider), True
    return qp


def _is_finite(y: Array) -> bool:
    return bool(y.dot(y) < LARGEST_SIZE**4)
