"""MPC over the full maps of Theorem 1, with constraints that hold for every disturbance in a box.

The maps are the affine disturbance feedback of Goulart, Kerrigan and Maciejowski (2006).

A *response* is a column of the maps past the first block: the trajectory that follows an impulse
on one state at one step. The worst case of a constraint row is its nominal value plus a *margin*,
the sum of its absolute values along the responses. The variables of the program are

    [the nominal y, the margins, the entries of the responses, positive and negative parts].

An entry that has a bound is itself held as its two parts, which spares the solver two rows.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _checks as check
from .. import _names
from .._checks import Array, Mask, dense
from ..data.records import Records, Source, exact_plant
from ..errors import InvalidInputError
from ..mpc.base import Controller
from ..mpc.controllers import BACKENDS, Backend
from ..mpc.features import made_for_another
from ..mpc.map_variables import MapVariables
from ..paper.problem import InvariantSet, Problem
from ..paper.response import MAX_STACKED, SystemResponse, response_of
from ..paper.system import AffineSystem
from ..qp.condensed import condense
from ..qp.dynamics import Dynamics, by_signal, stabilising_gains
from ..qp.problem import OUTWARD, QP, Program, Request, Solution, widened
from ..qp.scaling import is_bound
from ..qp.solve import Shortcut, Solver
from ..qp.sparse import Method, Scaled, Vectors
from ..tolerances import TINY

MAX_SIZE = 100_000  # entries of the responses, and constraint rows along them
LEAST_IMPULSE = 1e-3  # of a state's size; the response to a smaller one would drown in tolerances
LEAST_ROOM = 1e-3  # that a normalised row is taken to leave for a tube, when gains are compared
ROUNDS = 12  # of trying gains for a fixed tube
LEAST_NEED = 0.5  # a signal with room to spare loses at most this share of its weight, squared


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
        records = None if isinstance(plant, AffineSystem) else Records(plant)
        recorded = records.scaling.scale[: model.n + model.m] if records else None
        super().__init__("RobustSLS", ["new reference"], Dynamics(model, T, recorded), problem)
        w = check.disturbance_bound(_names.by_name("w_max", w_max, model.states), model.n)
        terminal = problem.terminal_set
        if isinstance(terminal, InvariantSet) and (w > terminal.w_max).any():
            raise made_for_another(f"w_max, {terminal.w_max}")
        h2 = check.number("h2", h2)
        if h2 < 0:
            raise InvalidInputError(f"h2 must not be negative; got {h2:g}")
        check.within_limit("(n + m)(horizon + 1)", (model.n + model.m) * (T + 1), MAX_STACKED)

        self._responses = responses = Responses(self._program, w, h2)
        self._respond = responses.full_maps  # type: ignore[method-assign]
        if backend == "auto":
            self._solver = Solver(responses.program(), shortcut=responses.fixed_tube)
        else:
            literal = partial(_literal, responses, records)
            self._solver = Solver(responses.program(), [literal], None)
        self._solver.prepare()

    def _solve(self, request: Request) -> Solution:
        solution = self._solver.solve(request)
        return solution._replace(penalty=self._responses.h2_term(solution.y))


class Responses:
    """The responses of a nominal program, end to end, as ``S z + given`` in the variables z."""

    def __init__(self, nominal: Program, w_max: Array, h2: float) -> None:
        n, T, constraints = nominal.n, nominal.T, nominal.constraints
        self.nominal = nominal
        self.w = w_max
        self.h2 = h2
        # The two-sided rows after the first step get a margin, which both their sides share.
        self._later = np.flatnonzero(constraints.step > 0)
        self._tight, first, self._margin_of = np.unique(
            constraints.row[self._later], return_index=True, return_inverse=True
        )
        self.tight, self._step = constraints.rows[self._tight], constraints.step[self._later][first]
        size = T * np.count_nonzero(w_max) * (nominal.length + len(self._tight)) // 2
        advice = "It grows with the square of the horizon, and with the disturbed states"
        check.within_limit("the size of the robust program", int(size), MAX_SIZE, advice)

        # For each response: the step and the state of its impulse, and w as a share of that.
        self.block, self.state = np.nonzero(np.outer(np.arange(T + 1), w_max))
        self.impulse = np.maximum(w_max, LEAST_IMPULSE * nominal.units[:n])[self.state]
        self.count, share = len(self.block), w_max[self.state] / self.impulse
        given = np.zeros((self.count, nominal.length))
        given[np.arange(self.count), self.block * (n + nominal.m) + self.state] = self.impulse
        self.given = given.ravel()
        # Unless a row ties an input to a state, feedback in u_T could only do harm.
        on_state = abs(self.tight) @ ~nominal.clipped > 0
        on_input = abs(self.tight) @ nominal.clipped > 0
        self.last_feedback = bool((on_state & on_input).any())
        # The tight rows along each response, and the sum over the responses that gives a margin.
        self.rows = sparse.kron(sparse.eye_array(self.count), self.tight, "csr")
        self.total = sparse.kron(share[None], sparse.eye_array(len(self._tight)), "csr")
        # A disturbance that is uniform on its interval has the variance w^2 / 3.
        self._spread = sparse.kron(sparse.diags_array(h2 * share**2 / 3), nominal.W.matrix, "csr")
        self._place_variables(self._free_entries())

    def _free_entries(self) -> Mask:
        """Return which entries are unknown: the states after the impulse, the inputs from it on."""
        n, m = self.nominal.n, self.nominal.m
        step, signal = np.divmod(np.arange(self.nominal.length), n + m)
        first_step = self.block[:, None] + np.where(signal < n, 1, 0)
        free = step >= first_step
        if not self.last_feedback:
            free[:, -m:] = False
        return np.asarray(free.ravel())

    def _place_variables(self, free: Mask) -> None:
        """Lay out z as the module's docstring says, and build S."""
        self.moved = np.flatnonzero(abs(self.rows) @ free)  # the rows that the unknowns can move
        self.on_one_entry = is_bound(self.rows[self.moved])
        split = self.rows[self.moved][self.on_one_entry].indices
        self.whole = np.setdiff1d(np.flatnonzero(free), split)

        sizes = self.nominal.length, *map(len, [self._tight, self.whole, self.moved, self.moved])
        self.width = sum(sizes)
        _, self.margins, *others = np.split(np.arange(self.width), np.cumsum(sizes[:-1]))
        self._pick = sparse.eye_array(self.width, format="csr")  # row i picks z[i]
        entries, self.plus, self.minus = (self._pick[variables] for variables in others)
        values = sparse.vstack([entries, (self.plus - self.minus)[self.on_one_entry]])
        self.S = sparse.eye_array(len(free), format="csr")[:, np.append(self.whole, split)] @ values

    def of(self, z: Array) -> Array:
        """Return the responses that the variables stand for."""
        return np.asarray(self.S @ z + self.given)

    def variables(self, y: Array, responses: Array) -> Array:
        """Return the variables that stand for a nominal trajectory and its responses."""
        values = self.rows @ responses
        margins = self.total @ np.abs(values)
        plus = np.maximum(values[self.moved], 0)
        minus = np.maximum(-values[self.moved], 0)
        return np.concatenate([y, margins, responses[self.whole], plus, minus])

    def h2_term(self, z: Array) -> float:
        """Return what the disturbances add to J on average, times `h2`."""
        if not self.h2:
            return 0.0
        responses = self.of(z)
        return float(responses @ (self._spread @ responses))

    def program(self) -> Program:
        """Return the nominal program, with a margin against each limit after the first step."""
        nominal, old, moved = self.nominal, self.nominal.constraints, self.moved
        places = self._later, self.margins[self._margin_of]
        margins = sparse.csr_array((1 / old.gain[self._later], places), (len(old.h), self.width))

        # Equation (10), a column at a time, from the step after its impulse.
        E = nominal.equations.matrix
        step = np.tile(np.arange(E.shape[0]) // nominal.n, self.count)
        later = np.flatnonzero(step > np.repeat(self.block, E.shape[0]))
        each_E = sparse.kron(sparse.eye_array(self.count), E, "csr")[later]
        equations = [(each_E @ self.S, -each_E @ self.given, step[later])]

        # The value of a row along a response is its positive part less its negative part.
        step, known = np.tile(self._step, self.count)[moved], self.rows @ self.given
        mixed = np.flatnonzero(~self.on_one_entry)  # for the others, S says so already
        values = self.rows[moved] @ self.S - self.plus + self.minus
        equations.append((values[mixed], -known[moved[mixed]], step[mixed]))

        # A margin is the sum of those parts, and of the rows that no unknown moves.
        known[moved] = 0
        sums = self._pick[self.margins] - self.total[:, moved] @ (self.plus + self.minus)
        equations.append((sums, self.total @ abs(known), self._step))
        rows = [(sign * G, sign * h, steps) for sign in (1, -1) for G, h, steps in equations]
        rows += [(-part, np.zeros(len(moved)), step) for part in (self.plus, self.minus)]
        G, h, steps = zip(*rows, strict=True)
        constraints = old.extended(
            widened(old.G, self.width) + margins,
            sparse.vstack(G),
            np.concatenate(h),
            np.concatenate(steps),
        )

        # A margin is of the size of its row; a response, of the signals that it consists of.
        of_signals = nominal.size_map.matrix
        of_entries = sparse.kron(np.ones((self.count, 1)), of_signals, "csr")
        of_parts = abs(self.rows[moved]) @ of_entries
        sizes = [abs(self.tight) @ of_signals, of_entries[self.whole], of_parts, of_parts]
        ridge = self.S.T @ self._spread @ self.S
        robust = nominal.extended(constraints, sparse.vstack(sizes), ridge)
        robust.caveat = "under the worst disturbance within w_max"
        return robust

    def full_maps(self, request: Request, solution: Solution, signals: Array) -> SystemResponse:
        """Return those of the literal program, or else the responses with the rest filled in."""
        if found := solution.response():
            return found
        # Only its product with x0 matters to the plan, so the first block column is a free choice.
        # Delayed, it also serves the states that no disturbance acts on.
        n, m, T = self.nominal.n, self.nominal.m, self.nominal.T
        first = self.nominal.dynamics.stabilised_maps(0, self.nominal.scaling.scale)
        Phi = np.zeros((T + 1, n + m, T + 1, n))
        for j in range(T + 1):
            Phi[j:, :, j] = first[: T + 1 - j]
        responses = self.of(solution.y).reshape(self.count, T + 1, n + m)
        Phi[:, :, self.block, self.state] = responses.transpose(1, 2, 0) / self.impulse
        maps = np.dstack([Phi.reshape(T + 1, n + m, -1), signals - first @ request.x0])
        return response_of(*by_signal(maps, n), T)

    def fixed_tube(self, program: Program) -> Shortcut | None:
        """Return the short cut: the nominal optimum, where a fixed tube fits around it.

        Without an H2 term no robust plan costs less than the nominal one. So if the responses of
        some gain keep that plan within the constraints, it is optimal.
        """
        nominal = condense(self.nominal) if self.rows.shape[0] and not self.h2 else None
        if nominal is None:
            return None
        length = self.nominal.length
        variables = self.variables(np.zeros(length), self._narrow_responses())
        lower, upper = self.nominal.limits[:, self._tight] - OUTWARD * variables[self.margins]

        def shortcut(request: Request) -> Solution | None:
            found = nominal(request)
            if found is None:
                return None
            values = self.tight @ found.y[:length]
            if not ((lower <= values) & (values <= upper)).all():
                return None
            return Solution(np.append(found.y[:length], variables[length:]), program)

        return shortcut

    def _narrow_responses(self) -> Array:
        """Try LQR gains, raising the weights of the signals that lack room, and keep the best."""
        nominal, scaled = self.nominal, Scaled(self.nominal, self.nominal.scaling)
        n, signals, tight = nominal.n, nominal.n + nominal.m, self._tight
        A, B = dense(nominal.dynamics.plant.A), dense(nominal.dynamics.plant.B)
        room = ((nominal.limits - scaled.row_centre) * OUTWARD).min(axis=0)
        room = np.maximum(room, LEAST_ROOM * scaled.row_scale)[tight]
        entries = scaled.rows[tight].tocoo()

        weight, tried = np.ones(signals), []
        for _ in range(ROUNDS):
            dx, du = np.split(weight / nominal.scaling.scale, [n])
            weighted_plant = A * dx[:, None] / dx, B * dx[:, None] / du
            K = stabilising_gains([weighted_plant] * nominal.T)[0] * dx / du[:, None]
            y = self.given.reshape(self.count, nominal.T + 1, -1).copy()
            for t in range(1, nominal.T + 1):
                y[:, t, :n] += y[:, t - 1] @ np.vstack([A.T, B.T])
                y[:, t, n:] = y[:, t, :n] @ K.T * (t < nominal.T or self.last_feedback)
            room_used = self.total @ np.abs(self.rows @ y.ravel()) / room
            tried.append((room_used.max(), y.ravel()))

            # A signal needs as much weight as the most crowded row that it is part of.
            crowding = room_used / max(room_used.max(), TINY)
            need = np.full(signals, LEAST_NEED)
            np.maximum.at(need, entries.col % signals, crowding[entries.row] * np.abs(entries.data))
            weight = weight * need**2 / np.max(weight * need**2)
        return min(tried, key=lambda pair: pair[0])[1]


def _literal(responses: Responses, records: Records | None, scaled: Scaled) -> Method:
    """Return the method that solves the problem in cvxpy, as the book states it:

        minimise    J(x, u) + h2 * (what the disturbances add to J, on average)
        subject to  [x; u] = Phi{0} x0 + phi,  and the maps are achievable
                    Hx x + Hu u + |Hx Phi_x + Hu Phi_u| w_max <= h,  over the later block columns

    The maps come from the `records` if there are any, and else from the problem's own plant.
    """
    import cvxpy as cp  # it takes a second to import

    from ..paper import programs
    from ..qp.literal import Statement

    plant, scaling, scale = scaled.program.dynamics.plant, scaled.scaling, scaled.scale
    n, m, length = plant.n, plant.m, scaled.program.length
    source: Any = scaling.plant(plant) if records is None else records.normalised(scaling)
    maps = MapVariables(source, scaled.program.T)
    # A request comes divided by its size, and so do the 1 of [x0; 1] and w_max.
    one, one_squared = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    columns = responses.block * n + responses.state  # those that w excites
    if responses.count:
        w_max = sparse.diags_array((responses.w / scaling.scale[:n])[responses.state])
        to_x, to_u = maps.Phi_x[:, columns] @ w_max, maps.Phi_u[:, columns] @ w_max

    class RobustStatement(Statement):
        @property
        def width(self) -> int:
            """The margins are variables here too. The maps take the place of the rest."""
            return length + len(responses.margins)

        def stated_rows(self) -> Mask:
            given = scaled.program.constraints
            return np.isin(np.arange(given.rows.shape[0]), given.row[given.labels != ""])

        def describe(self) -> programs.Trajectories:
            x = maps.Phi_x[:, :n] @ self.x0 + one * maps.phi_x
            u = maps.Phi_u[:, :n] @ self.x0 + one * maps.phi_u
            rules = list(maps.constraints)
            if responses.count and not responses.last_feedback:
                rules.append(maps.Phi_u[-m:, columns] == 0)  # as on the direct path
            if self.others is not None:
                worst: Any = 0
                if responses.count:
                    C = (responses.tight * scale[:length] / scale[responses.margins, None]).tocsr()
                    along = C[:, self.states] @ to_x + C[:, self.inputs] @ to_u
                    worst = cp.sum(cp.abs(along), axis=1)
                rules.append(one * worst <= self.others)
            return programs.Trajectories(x, u, rules, programs.Maps(None, None, []))

        def further_cost(self) -> Any:
            """The H2 term. A disturbance that is uniform in +-w has the variance w^2 / 3."""
            Q, R, P, _, p = self.weights
            priced = range(responses.count if responses.h2 else 0)
            each = [programs.cost(to_x[:, j], to_u[:, j], Q, R, P, p) for j in priced]
            return one_squared * responses.h2 / 3 * sum(each)

        def update(self, qp: QP, vectors: Vectors) -> None:
            one.value = 1 / vectors.size
            one_squared.value = 1 / vectors.size**2

        def solution(self, size: float) -> Solution:
            """The checks take the variables of the sparse program."""
            X = np.column_stack([maps.Phi_x.value, maps.phi_x.value])
            U = np.column_stack([maps.Phi_u.value, maps.phi_u.value])
            z, excited = np.zeros(len(scale)), np.empty((length, responses.count))
            z[self.states], z[self.inputs] = self.trajectories.x.value, self.trajectories.u.value
            excited[self.states], excited[self.inputs] = X[:, columns], U[:, columns]
            excited *= scale[:length, None] * responses.impulse / scaling.scale[responses.state]
            y = responses.variables(scaled.restored(z, size)[:length], excited.T.ravel())
            return Solution(y, scaled.program, maps=(scaling, X, U))

    return RobustStatement(scaled)
