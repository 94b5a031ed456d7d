"""From a checked request to a plan: which programs a controller has, and in what order."""

from __future__ import annotations

from functools import partial

from .._checks import Array
from ..data.predictors import Predictor
from ..data.records import Records
from ..errors import InfeasibleError, SolverError
from ..mpc.plan import Context, Plan
from ..paper.system import AffineSystem
from . import direct
from .checked import Answer, Planner
from .scaling import Scaling
from .stacked import Method, Program, Recipe, Request


class Engine:
    """`name` is that of the literal program; on the direct path it only says if there are maps."""

    def __init__(
        self,
        plant: AffineSystem,
        context: Context,
        backend: str,
        name: str,
        records: Records | None,
        predictor: tuple[Predictor, Scaling] | None,
    ) -> None:
        soft = context.problem.soft or False
        data = predictor[1] if predictor else records and records.scaling
        recorded = data.scale if data else None
        # No finite price is exact for every state. So soft=True tries the hard problem first.
        self.planners, self.fast = [], None
        for price in [False, True] if soft is True else [soft]:
            program = Program(plant, context.problem, predictor, price, recorded=recorded)
            recipes: list[Recipe] = [partial(_literal, name, records)]
            if backend == "auto":
                fast, recipes = direct.choose(program, context.reference)
                self.fast = self.fast or fast
            self.planners.append(Planner(program, recipes, any_start=bool(soft)))
        if self.fast is None:
            self.planners[0].method()
        maps = None if name == "Traditional" else partial(direct.maps, self.planners[0].program, 0)
        self.context = context._replace(maps=maps)

    def solve(self, x0: Array, t: int, context: Context, past: Array | None) -> Plan:
        program, solution, price_factor, _ = self._answer(Request(x0, t, context.reference, past))
        y, maps = solution.y, context.maps
        if solution.maps is not None:
            maps = partial(_given, program.scaling.maps(solution.maps))
        elif program.predictor:
            maps = partial(direct.predicted_maps, program, past)
        elif maps is not None and program.varying:
            maps = partial(direct.maps, program, t)
        penalty = 0.0
        if program.width > program.size:
            per_unit = price_factor * program.price + program.ridge * y
            penalty = max(0.0, program.unit * float(y @ per_unit))
        before = context.before if past is None else past[-1, program.n :]
        context = Context(context.problem, context.n, context.reference, before, maps, penalty)
        return Plan(program.restore(y, x0), context)

    def _answer(self, request: Request) -> Answer:
        first, last = self.planners[0], self.planners[-1]
        if first is last:
            return first.solve(request)
        try:
            return first.solve(request)
        except InfeasibleError:
            return last.solve(request)
        except SolverError:
            answer = last.solve(request)
            if answer.violates:  # nothing shows that it had to
                raise
            return answer


def _literal(name: str, records: Records | None, program: Program) -> Method:
    from . import literal

    method: Method = getattr(literal, name)(program, *([records] if records else []))
    return method


def _given(maps: Array, y: Array) -> Array:
    return maps
