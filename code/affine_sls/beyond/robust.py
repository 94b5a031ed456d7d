"""MPC over the full maps of Theorem 1, with constraints that hold for every disturbance in a box.

The maps are the affine disturbance feedback of Goulart, Kerrigan and Maciejowski (2006).

A *response* is a column of the maps past the first block: the trajectory that follows an impulse
on one state at one step. The worst case of a constraint row is its nominal value plus a *margin*,
the sum of its absolute values along the responses. The variables of the program are

    [the nominal y, the margins, the values of the rows along the responses].

Those rows are the two-sided ones of `LinearConstraints`, which begin with the signals themselves.
The value of a row that has a limit is held as a positive and a negative part.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _checks as check
from .. import _names
from .._checks import Array, Mask
from ..data.records import Records, Source, exact_plant
from ..errors import InvalidInputError, SLSError
from ..mpc.base import Controller
from ..mpc.controllers import BACKENDS, Backend
from ..mpc.features import made_for_another
from ..mpc.map_variables import MapVariables
from ..paper.problem import InvariantSet, Problem
from ..paper.response import MAX_STACKED, SystemResponse
from ..paper.system import AffineSystem
from ..qp.condensed import condense
from ..qp.dynamics import Dynamics, response_through, signal_columns
from ..qp.problem import OUTWARD, QP, Program, Request, Solution, widened
from ..qp.solve import Shortcut, Solver
from ..qp.sparse import Method, Scaled, Vectors

MAX_SIZE = 100_000  # entries of the responses, and constraint rows along them
LEAST_IMPULSE = 1e-3  # of a state's size; the response to a smaller one would drown in tolerances


class RobustSLS(Controller):
    """MPC that plans a feedback policy, so that no disturbance in a box breaks a constraint.

    A plan's `x`, `u` and `cost` are those of the undisturbed trajectory. Its `response` holds the
    full system response, and ``response.policy()`` is the policy that keeps the constraints over
    the horizon. For a closed loop that stays feasible, pass the problem through
    `with_terminal_ingredients` with the same `w_max`.

    Parameters
    ----------
    plant : AffineSystem, or exact data from one
        Time-invariant. For data that were recorded under disturbances, see `bounded_model`.
    problem : Problem
        With a `QuadraticCost` and hard constraints, and nothing on input changes.
    w_max : float or (n,) array_like
        At every step, ``|w_i| <= w_max[i]``. An entry may be 0. It must cover sensor noise v too,
        which adds ``v_{t+1} - A v_t`` to w: the constraints stay hard in a `Loop`.
    h2 : float
        The weight of the H2 term: the mean of what independent disturbances, uniform in the box,
        add to J. With 1 the plan minimises the expected cost. With 0 many policies may be optimal.
        The weighted term is the plan's `penalty`.
    backend : {"auto", "cvxpy"}
        "cvxpy" solves the program as the book states it, in the system response or in weights on
        the data. "auto" hands a sparse form of it to PIQP, unless a fixed tube fits around the
        nominal plan.

    Raises
    ------
    DataError
        If the data fail the rank condition, or are not exact.

    Examples
    --------
    The plan stops short of the bound by one disturbance, and undoes each in the next step.

    >>> from affine_sls import Constraints, QuadraticCost
    >>> problem = Problem(2, QuadraticCost(Q=1, R=0, x_ref=1), Constraints.box(x_max=1))
    >>> plan = RobustSLS(AffineSystem(A=1, B=1), problem, w_max=0.1).solve(0)
    >>> plan.x.ravel().round(6), plan.response.policy().K[1, 1].round(6).item()
    (array([0. , 0.9, 0.9]), -1.0)
    """

    def __init__(
        self,
        plant: Source,
        problem: Problem,
        w_max: ArrayLike,
        *,
        h2: float = 0.0,
        backend: Backend = "auto",
    ) -> None:
        check.one_of("backend", backend, BACKENDS)
        T = check.instance("problem", problem, Problem).horizon
        model = exact_plant(plant, T)
        super().__init__("RobustSLS", ["new reference"], Dynamics(model, T), problem)
        w = _names.magnitudes("w_max", w_max, model.states)
        terminal = problem.terminal_set
        if isinstance(terminal, InvariantSet) and (w > terminal.w_max).any():
            raise made_for_another(f"w_max, {terminal.w_max}")
        h2 = check.number("h2", h2)
        if h2 < 0:
            raise InvalidInputError(f"h2 must not be negative; got {h2:g}")
        check.within_limit("(n + m)(horizon + 1)", self._program.length, MAX_STACKED)

        responses = Responses(self._program, w, h2)
        self._respond = responses.full_maps  # type: ignore[method-assign]
        self._solver = Solver(responses.program(), make_shortcut=responses.fixed_tube)
        if backend == "cvxpy":
            self._solver = Solver(self._solver.program, [partial(_literal, responses, plant)], None)
        self._solver.prepare()


class Responses:
    """The responses of a nominal program, and the robust program that has them as variables.

    The last variables are the *parts* p. ``S p`` has the values of all rows along each response.
    """

    def __init__(self, nominal: Program, w_max: Array, h2: float) -> None:
        n, m = nominal.n, nominal.m
        given, length = nominal.constraints, nominal.length
        self.nominal = nominal
        self.h2 = h2
        # These rows get a margin, which their two sides share.
        self.tight = np.unique(given.row[given.step > 0])
        self._rows, self.tight_rows = given.rows, given.rows[self.tight]

        # For each response: its column of the maps, the step and the state of its impulse, and w
        # as a share of that impulse.
        self.columns = np.flatnonzero(np.outer(range(nominal.T + 1), w_max))
        block, state = np.divmod(self.columns, n)
        unit = np.minimum(nominal.units, nominal.scaling.scale)  # without a state's offset
        self.impulse = np.maximum(w_max, LEAST_IMPULSE * unit[:n])[state]
        self.share = w_max[state] / self.impulse
        size = len(block) * (length + len(self.tight)) // 2
        advice = "It grows with the square of the horizon, and with the disturbed states"
        check.within_limit("the size of the robust program", size, MAX_SIZE, advice)

        # Its unknowns are the later states, the inputs from the impulse on, and the impulse itself.
        rows = np.arange(self._rows.shape[0])
        step = rows // (n + m)
        step[given.row] = given.step
        step[:length] -= ~nominal.clipped
        if not given.mixed[:, -m:].nnz:  # feedback in u_T could then only do harm
            step[length - m : length] = 0
        free = step >= block[:, None]
        split = free & np.isin(rows, self.tight)
        free[range(len(block)), block * (n + m) + state] = True
        parts = np.dstack([free, split])  # for each response and row: a positive and a negative one
        self.S = sparse.kron(sparse.eye_array(free.size), [[1, -1]], "csr")[:, parts.ravel()]
        response, row, _ = parts.nonzero()
        self.signed = split[response, row]  # the parts that must not be negative
        self._row = np.append(self.tight, row)  # of each variable after y
        self._step = np.pad(step[self._row], (length, 0))
        self.first_part = length + len(self.tight)
        # The margins are this times the parts.
        self._pick_tight = sparse.eye_array(len(rows), format="csr")[self.tight]
        self.total = sparse.kron(self.share[None], self._pick_tight) @ abs(self.S)

    def of(self, z: Array) -> Array:
        """Return the responses that the variables stand for, one a column."""
        values = (self.S @ z[self.first_part :]).reshape(-1, self._rows.shape[0])
        return np.transpose(values)[: self.nominal.length]

    def variables(self, responses: Array) -> Array:
        """Return the least margins and parts that stand for the responses."""
        parts = self.S.T @ (self._rows @ responses).T.ravel()
        parts[self.signed & (parts < 0)] = 0
        return np.append(self.total @ parts, parts)

    def program(self) -> Program:
        """Return the nominal program, with a margin against each limit after the first step."""
        nominal, old = self.nominal, self.nominal.constraints
        (height, length), count = old.rows.shape, len(self.columns)
        pick = sparse.eye_array(self.first_part + self.S.shape[1], format="csr")
        margins, parts = pick[length : self.first_part], pick[self.first_part :]
        values = self.S @ parts

        # Each response obeys (10), and gives the rows that mix signals their values.
        mixing = sparse.hstack([old.mixed, -sparse.eye_array(height - length)])
        E = sparse.vstack([widened(nominal.equations.matrix, height), mixing])
        impulses = np.zeros((count, E.shape[0]))
        impulses[range(count), self.columns] = self.impulse
        A = sparse.kron(sparse.eye_array(count), E, "csr") @ values
        stated = np.diff(A.indptr) > 0  # the others say 0 = 0
        A, b = A[stated], impulses.flat[stated]
        G = sparse.vstack([A, -A, self.total @ parts - margins, -parts[self.signed]])
        h = np.pad(np.append(b, -b), (0, G.shape[0] - 2 * len(b)))

        margin_of_row = self._pick_tight[:, old.row].T @ margins
        tightened = widened(old.G, G.shape[1]) + margin_of_row / old.gain[:, None]
        # The diagnosis of infeasibility takes in a row from the step of its latest variable on.
        steps = (G.astype(bool) * self._step).max(axis=1).toarray()
        constraints = old.extended(tightened, G, h, steps)

        # The H2 term. A disturbance that is uniform on its interval has the variance w^2 / 3.
        variances = sparse.diags_array(self.h2 * self.share**2 / 3)
        W = widened(nominal.W.matrix, height, height)
        ridge = values.T @ sparse.kron(variances, W) @ values
        # Each variable is of the size of its row.
        robust = nominal.extended(constraints, nominal.row_sizes.matrix[self._row], ridge)
        robust.caveat = "under the worst disturbance within w_max"
        return robust

    def full_maps(self, request: Request, solution: Solution, signals: Array) -> SystemResponse:
        """Return those of the literal program, or else the responses with the rest filled in."""
        if found := solution.response():
            return found
        # Only its product with x0 matters to the plan, so the first block column is a free choice.
        # Delayed, it also serves the states that no disturbance acts on.
        first = self.nominal.dynamics.stabilised_maps(0, self.nominal.scaling.scale)
        delays = range(0, signals.size, signals.shape[1])
        Phi = np.hstack([np.vstack([0 * first[:j], first[: len(first) - j]]) for j in delays])
        Phi[:, self.columns] = self.of(solution.y) / self.impulse
        return response_through(signals, Phi, self.nominal.n)

    def fixed_tube(self, program: Program) -> Shortcut | None:
        """Return the short cut: the nominal optimum, if the reference's tube fits around it.

        Without an H2 term no robust plan costs less than the nominal one. So if some responses
        keep that plan within the constraints, it is optimal.
        """
        nominal = None if self.h2 else condense(self.nominal)
        if nominal is None:
            return None
        at_reference = Request(program.centre[: program.n], 0, program.reference)
        try:
            tube = self.variables(self.of(Solver(program).solve(at_reference).y))
        except SLSError:
            return None
        room = OUTWARD * self.nominal.limits[:, self.tight] - tube[: len(self.tight)]

        def shortcut(request: Request) -> Solution | None:
            if found := nominal(request):
                y = found.y[: program.length]
                if (OUTWARD * (self.tight_rows @ y) <= room).all():
                    return Solution(np.append(y, tube), program)
            return None

        return shortcut


def _literal(responses: Responses, plant: Source, scaled: Scaled) -> Method:
    """Return the method that solves the problem in cvxpy, as the book states it:

        minimise    J(x, u) + h2 * (what the disturbances add to J, on average)
        subject to  [x; u] = Phi{0} x0 + phi,  and the maps are achievable
                    Hx x + Hu u + |Hx Phi_x + Hu Phi_u| w_max <= h,  over the later block columns

    The maps are those of the `plant`, or of its data.
    """
    import cvxpy as cp  # it takes a second to import

    from ..paper import programs
    from ..qp.literal import Statement

    program, scaling, scale = scaled.program, scaled.scaling, scaled.scale
    n, length = program.n, program.length
    columns, first_part = responses.columns, responses.first_part
    if isinstance(plant, AffineSystem):
        source: Any = scaling.plant(plant)
    else:
        source = Records(plant).normalised(scaling)
    maps = MapVariables(source, program.T)
    # [Phi, phi], with its rows in the order of y.
    states, inputs = signal_columns(n, program.m, program.T)
    stacked = cp.bmat([[maps.Phi_x, maps.phi_x[:, None]], [maps.Phi_u, maps.phi_u[:, None]]])
    Phi = stacked[np.argsort(np.append(states, inputs))]
    impulses = responses.impulse / scale[columns % n]
    w_max = responses.share * impulses
    # A request comes divided by its size, and so do the 1 of [x0; 1] and w_max.
    one, one_squared = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)

    class RobustStatement(Statement):
        width = first_part  # the margins are variables here too; the maps replace the parts

        def stated_rows(self) -> Mask:
            given = program.constraints
            return np.isin(range(given.rows.shape[0]), given.row[given.labels != ""])

        def describe(self) -> programs.Trajectories:
            y, rules = Phi[:, :n] @ self.x0 + one * Phi[:, -1], maps.constraints
            if self.others is not None:
                C = responses.tight_rows * scale[:length] / scale[length:first_part, None]
                worst = cp.abs(C @ Phi[:, columns]) @ w_max if len(columns) else 0
                rules.append(one * worst <= self.others)
            return programs.Trajectories(y[states], y[inputs], rules, programs.Maps(None, None, []))

        def further_cost(self) -> Any:
            W = cp.psd_wrap(scaled.W.matrix)
            priced = zip(columns, w_max, strict=True) if responses.h2 else []
            costs = (w**2 / 3 * cp.quad_form(Phi[:, j], W) for j, w in priced)
            return one_squared * responses.h2 * sum(costs)

        def update(self, qp: QP, vectors: Vectors) -> None:
            one.value = 1 / vectors.size
            one_squared.value = one.value**2

        def solution(self, size: float) -> Solution:
            """The checks take the variables of the sparse program."""
            found = scale[:length, None] * Phi.value
            y = scaled.centre[:length] + size * found[:, :n] @ self.x0.value + found[:, -1]
            z = np.append(y, responses.variables(found[:, columns] * impulses))
            return Solution(z, program, maps=(scaling, Phi.value[states], Phi.value[inputs]))

    return RobustStatement(scaled)
