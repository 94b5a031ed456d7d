"""Affine SLS on a network: maps that are local to each node, found by ADMM (Boyd et al. 2011).

Node i owns the columns that multiply ``[x0 of node i; 1]``. Only their product with that vector
enters the cost and the constraints, and ADMM changes nothing else, so only the product is kept:
the node's *piece* of the plan. Its states are zero beyond `hops` from i, and its inputs beyond
``hops + 1``. A *row* is a number with a weight and two limits, which belongs to one node. Its value
is the sum over the pieces that reach it. Pieces and rows are normalised.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from .. import _checks as check
from .._checks import Array, Indices, Matrix, all_true
from ..errors import InvalidInputError, SolverError
from ..mpc import features
from ..mpc.base import Controller
from ..mpc.controllers import model_dynamics
from ..mpc.plan import Plan
from ..paper.problem import Problem
from ..paper.response import SystemResponse, response_of
from ..paper.system import AffineSystem
from ..qp.dynamics import MAX_MAP_ENTRIES, by_signal
from ..qp.problem import NO_LIMITS, OUTWARD, QP, Request, Solution
from ..qp.scaling import for_feasible_set
from ..qp.solve import Solver
from ..qp.sparse import Method, Scaled, Vectors, with_clarabel, with_piqp
from ..qp.verify import Check, Verifier
from ..tolerances import TINY

MAX_LOCAL = 2_000  # unknowns, or equations, in one node's dense problem
MAX_STORED = 100_000_000  # numbers in the bases of all nodes, by an upper bound
LOCAL_RANK = 1e-11  # a pivot under this shows that a node's equations depend on each other
LOCALISED = 1e-8  # maps that miss those equations by more do not keep a node's effects near it
RESIDUAL = 1e-6  # the default tolerance, at which the duality gap is that of other controllers
EXCESS = 0.25  # of the tolerance on limits: well inside, so that the next x0 is accepted
SLOPE = 0.01  # slope times reach far overstates what a step could gain; this share counts
WARM_START_RATIO = 1e3  # the rounding of a plan this much larger would drown the next one
# These change the speed, not the optimum. They were chosen on networks of swing nodes.
FLOOR = 0.01  # the penalty on a row without cost, relative to the largest weight
FOREIGN = 0.03  # a node's share in correcting another's row, relative to the owner's
ALIKE = 16  # so many nodes with one and the same basis share a single copy of it
RELAXATION = 1.7
FIRST_PENALTY = 0.3
PENALTY_RANGE = (0.01, 10_000)
TEST_EVERY = 5
TUNE_EVERY = 20
PATIENCE = 2_000  # iterations after which the penalty is fixed and feasibility is examined
SEPARATED = 1e3  # it is examined at once if the primal residual is so many times the dual


class DistributedPlan(Plan):
    """A plan, with the work that it took."""

    iterations: int
    messages: int


class DistributedSLS(Controller):
    """Problem (13) with the affine column split by node, and a localised system response.

    Two nodes are adjacent if a state or an input of one enters the dynamics of the other. The
    optimum is that of problem (2), as Li and Amo Alonso (2023) showed for linear plants. It is
    found by ADMM with local steps, after Amo Alonso and Matni (2020). Everything runs in one
    process, vectorised over the nodes: the message pattern is simulated, and nothing is sent.

    Its plans have two more attributes. ``plan.iterations`` counts the ADMM iterations, and
    ``plan.messages`` the vectors that they pass from one node to another. Each solve starts from
    the last, so both depend on it, as the plan does within the tolerance. ``plan.response`` is
    dense, and is built only when asked for.

    Scaling, tuning the penalty, choosing the warm start and stopping are global, and are not
    counted in ``plan.messages``. So is the proof that a problem is infeasible. Where ADMM finds no
    plan for a `Loop`, a central solver gives the one that violates the limits on the state least,
    and ``plan.iterations`` is 0.

    Parameters
    ----------
    plant : AffineSystem
        Time-invariant. A and B may be sparse.
    problem : Problem
        With a quadratic cost and hard constraints. No weight, constraint or row of the terminal
        set may involve two nodes. Input changes and previewed references are not supported.
    subsystems : list of (list of int, list of int)
        The states and the inputs of each node. Each belongs to exactly one node.
    hops : int
        A node's response moves the states within this distance, and the inputs within one more.
    tolerance : float
        On the residuals, in normalised units and relative to the size of the problem. The duality
        gap that passes is in proportion. Whatever it is, a plan meets the constraints as
        closely as those of the other controllers.
    max_iterations : int
        `solve` raises `SolverError` if this many are not enough.

    Attributes
    ----------
    stored : (nodes,) ndarray of int
        How many numbers each node keeps: its response, a basis of its local trajectories, and its
        part of the iteration's state. In this process, many identical nodes share one basis.

    Raises
    ------
    InvalidInputError
        If the problem does not separate by node, or if no localised response contains the effect of
        each state and each input. The message then gives the smallest `hops` that works.

    Examples
    --------
    >>> from affine_sls import examples
    >>> plant, problem, subsystems = examples.swing_grid(1, 6, every=2)
    >>> plan = DistributedSLS(plant, problem, subsystems, hops=1).solve([0] * 12)
    >>> plan.u[0].round(3), plan.messages // plan.iterations
    (array([0.5, 0.5, 0.5]), 28)
    """

    def __init__(
        self,
        plant: AffineSystem,
        problem: Problem,
        subsystems: Sequence[tuple[Sequence[int], Sequence[int]]],
        hops: int = 1,
        *,
        tolerance: float = RESIDUAL,
        max_iterations: int = 20_000,
    ) -> None:
        dynamics = model_dynamics(plant, problem)
        features.present("DistributedSLS", (), plant, problem)  # only a Loop may soften the limits
        super().__init__("DistributedSLS", ["new reference", "soft"], dynamics, problem)
        check.count("hops", hops, 0)
        check.count("max_iterations", max_iterations)
        tolerance = check.number("tolerance", tolerance)
        if not 0 < tolerance < 1:
            raise InvalidInputError(f"tolerance must lie between 0 and 1; got {tolerance:g}")
        owner = _owners(subsystems, plant.n, plant.m)

        # ADMM is far quicker if the signals are scaled to the bounds that they meet.
        scaled = Scaled(self._program, for_feasible_set(plant, problem))
        _require_separable(scaled, owner)
        network = Network(scaled.scaling.plant(plant), problem.horizon, owner)
        self._pieces = Pieces(scaled, network, hops)
        self.stored = np.array(self._pieces.stored)
        self.stored.flags.writeable = False
        self._admm = Admm(self._pieces, tolerance, max_iterations)
        self._solver = Solver(self._program, [self._admm.method], None, rescale=False)

    def _plan(self, request: Request) -> Plan:
        solution = self._solve(request)
        plan = DistributedPlan(request, solution, self._pieces.response)
        plan.iterations = solution.iterations
        plan.messages = 2 * self._pieces.links * plan.iterations  # to a row's owner, and back
        return plan


def _owners(subsystems: Any, n: int, m: int) -> Indices:
    """Return the node of each entry of [x; u], if `subsystems` is a partition."""
    with suppress(TypeError, ValueError):
        named = []
        for node, (states, inputs) in enumerate(subsystems):
            named += [(0, i, node) for i in states] + [(1, i, node) for i in inputs]
        _, indices, owner = zip(*sorted(named), strict=True)
        if indices == (*range(n), *range(m)) and len(set(owner)) > node:
            return np.array(owner)
    raise InvalidInputError(
        "subsystems must be a list of pairs (states, inputs), such as [([0, 1], [0]), ([2], [])], "
        f"that names each of the {n} states and {m} inputs once and has no empty node; "
        f"got {subsystems!r:.60}"
    )


def _require_separable(scaled: Scaled, owner: Indices) -> None:
    """Refuse a row of the weights or of the constraints that involves two nodes."""
    row, signal = sparse.vstack([scaled.W.matrix, scaled.rows], "csr").nonzero()
    node = owner[signal % len(owner)]
    for i in np.flatnonzero((np.diff(row) == 0) & (np.diff(node) != 0)):
        raise InvalidInputError(
            f"a weight or a constraint couples nodes {node[i]} and {node[i + 1]}; DistributedSLS "
            "needs costs and constraints that separate by node"
        )


class Network:
    """The graph of a normalised plant, and the trajectories that are local to each node."""

    def __init__(self, plant: AffineSystem, horizon: int, owner: Indices) -> None:
        self.owner = owner
        self.size = owner.max() + 1
        self._n, self._steps = plant.n, horizon + 1
        # The plant is x+ = step [x; u] + drift.
        A, B, self._drift = plant.at(0)
        self._step = sparse.hstack([sparse.csr_array(A), B], "csc")
        self._step.eliminate_zeros()
        members = sparse.eye_array(self.size, format="csr")[owner]
        acts = members[: plant.n].T @ abs(self._step) @ members
        self._adjacent = sparse.csr_matrix(acts + acts.T)

    def near(self, node: int, hops: int) -> tuple[Indices, Indices]:
        """Return the signals that a node may move, and the states that these reach in a step."""
        distance = dijkstra(self._adjacent, indices=node, unweighted=True, limit=hops + 1)
        of_signals = distance[self.owner]
        of_signals[self._n :] -= 1
        signals = np.flatnonzero(of_signals <= hops)
        reached = np.union1d(signals[signals < self._n], self._step[:, signals].indices)
        what = f"at {hops} hops, the size of node {node}'s local problem"
        advice = "It grows with the subsystems, the horizon and the hops that localised maps need"
        check.within_limit(what, max(len(signals), len(reached)) * self._steps, MAX_LOCAL, advice)
        return signals, reached

    def entries(self, hops: int) -> list[Indices]:
        """Return the entries of y that each node may move. What is too large is refused."""
        near = [self.near(node, hops)[0] for node in range(self.size)]
        stored = self._steps**2 * sum(len(part) * sum(part >= self._n) for part in near)
        check.within_limit("the size of the local maps", stored, MAX_STORED, "Use fewer hops")
        step_starts = len(self.owner) * np.arange(self._steps)[:, None]
        return [(step_starts + signals).ravel() for signals in near]

    def localise(self, hops: int) -> Iterator[tuple[Array, Array]]:
        """Yield each node's local trajectories, or raise with the least `hops` that has some."""
        least = hops
        for node in range(self.size):
            # What works for a node works with more hops too, so one pass is enough.
            while not (local := self._local_trajectories(node, least)):
                least += 1
            if least == hops:
                yield local
        if least > hops:
            raise InvalidInputError(
                f"no localised map exists with hops = {hops}: the inputs cannot keep each node's "
                f"effects within that distance. The smallest that works is hops = {least}"
            )

    def _local_trajectories(self, node: int, hops: int) -> tuple[Array, Array] | None:
        """Solve (11) for the node's columns, with all signals that are not near held at zero.

        Return the least maps from ``[1; x0 of the node]`` and a basis of the kernel, or None if
        the equations have no solution.
        """
        signals, reached = self.near(node, hops)
        steps, step = self._steps, self._step[:, signals][reached].toarray()
        E = np.kron(np.eye(steps), reached[:, None] == signals) - np.kron(np.eye(steps, k=-1), step)
        own, is_input = self.owner[signals] == node, signals >= self._n
        units = reached[:, None] == signals[own & ~is_input]
        # Locality is free only if the effect of each input can be contained as well. That
        # follows from the rest where inputs act on their own node, but not otherwise.
        pushes = step[:, own & is_input]
        pushes /= abs(pushes).max(axis=0, initial=TINY)
        # The right sides: the node's offset, a unit of x0 on each of its states, and those pushes.
        offset, at_first = self._drift[reached] * units.any(axis=1), np.eye(steps, 1)
        parts = np.kron(1 - at_first, offset[:, None]), np.kron(at_first, np.c_[units, pushes])
        row_sizes = abs(E).max(axis=1, keepdims=True, initial=TINY)  # a weak link counts too
        E, wanted = E / row_sizes, np.hstack(parts) / row_sizes

        # An orthogonal factorisation, unlike a simulation, is safe for an unstable plant.
        Q, R, order = linalg.qr(E.T, pivoting=True)
        rank = np.count_nonzero(abs(R.diagonal()) > LOCAL_RANK)
        Y = Q[:, :rank] @ linalg.solve_triangular(R[:rank, :rank], wanted[order[:rank]], "T")
        if not abs(E @ Y - wanted)[:, 1:].max(initial=0) <= LOCALISED:
            if set(reached) <= set(signals):  # nothing leaves, so more hops would not help
                raise InvalidInputError(f"node {node}'s response grows too fast for this horizon")
            return None
        return Y[:, : 1 + units.shape[1]], Q[:, rank:]


class Pieces:
    """The pieces of all nodes, end to end in one vector, and the linear maps on such a vector.

    Each entry is stretched, so that ADMM's penalty is Euclidean. A piece then obeys the dynamics if
    it is ``maps @ [1; its x0] + basis @ anything``, with an orthonormal basis.

    Attributes
    ----------
    M, weight
        The rows are ``M y``: the two-sided constraints, then the cost terms that mix signals.
    node, row
        Each entry of the vector is the part of one node in one row.
    outward, inward
        The factor on an entry's way to its row, and that on a change of the row on the way back.
    Phi
        The localised Phi{0}, sparse and in the user's units.
    """

    def __init__(self, scaled: Scaled, network: Network, hops: int) -> None:
        self.scaled = scaled
        n, length, width = scaled.program.n, scaled.program.length, len(network.owner)
        self.M, self.weight = _weighted_rows(scaled)
        self.metric = self.weight + FLOOR  # the penalty on a row is in proportion to this

        by_column = self.M.tocsc()
        moves = [by_column[:, entries] for entries in network.entries(hops)]
        reached = [np.unique(part.indices) for part in moves]
        sizes = list(map(len, reached))
        self.row = row = np.concatenate(reached, dtype=np.intp)
        self.node = node = np.repeat(range(network.size), sizes)
        entry = np.arange(len(row))
        row_owner = network.owner[self.M.indices[self.M.indptr[row]] % width]
        share = np.where(row_owner == node, 1, FOREIGN)
        share /= np.bincount(row, share)[row]
        self.outward = np.sqrt(share / self.metric[row])
        self.inward = share / self.outward
        key = node * len(self.weight)
        self.links = len(set(key + row_owner)) - len(sizes)  # to another node's rows
        # The entry for the same signal a step later, if there is one.
        self.later = np.searchsorted(key + row, key + row + width * (row < length - width))

        alike: dict[int, tuple[Array, list[Indices]]] = {}  # a basis, and the pieces that have it
        maps, self.stored = [], []
        places = np.split(entry, np.cumsum(sizes[:-1]))
        for local, part, place in zip(network.localise(hops), moves, places, strict=True):
            given, free = (part[row[place]] @ Y / self.outward[place, None] for Y in local)
            basis, users = alike.setdefault(hash(free.tobytes()), (np.linalg.qr(free).Q, []))
            users.append(place)
            maps.append(given - basis @ (basis.T @ given))
            self.stored.append(basis.size + given.size + len(place))
        self.offsets = np.concatenate([part[:, 0] for part in maps])
        column_of_state = network.owner[:n].argsort(kind="stable").argsort()
        on_x0 = sparse.csc_array(sparse.block_diag([part[:, 1:] for part in maps]))
        self.maps = on_x0[:, column_of_state]

        Phi = sparse.csr_array((self.outward, (row, entry)))[:length] @ self.maps
        self.Phi = Phi * scaled.scale[:, None] / scaled.scale[:n]

        # Reading a basis for each node from memory would be most of the time of an iteration. So
        # pieces are batched by their basis where many have the same, and otherwise by its shape.
        groups: dict[Hashable, list[Any]] = defaultdict(list)
        for basis, users in alike.values():
            if len(users) >= ALIKE:
                groups[id(basis)].append((users, basis))
            else:
                groups[basis.shape] += [([place], basis) for place in users]
        self._batches = [[*map(np.array, zip(*group, strict=True))] for group in groups.values()]

    def total(self, pieces: Array) -> Array:
        """Return the value of each row. Here the nodes send their pieces to the rows' owners."""
        return np.asarray(np.bincount(self.row, pieces * self.outward), float)

    def project(self, pieces: Array) -> Array:
        """Project each piece on its node's local trajectories from rest and without offset."""
        result = np.empty_like(pieces)
        for place, bases in self._batches:
            result[place] = pieces.take(place) @ bases @ bases.mT
        return result

    def response(self, request: Request, solution: Solution, signals: Array) -> SystemResponse:
        """Return localised maps through the plan whose rows [x, u] are the `signals`."""
        n, T = solution.program.n, solution.program.T
        check.within_limit("the size of the maps", signals.size * (n + 1), MAX_MAP_ENTRIES)
        Phi = self.Phi.toarray().reshape(T + 1, -1, n)
        return response_of(*by_signal(np.dstack([Phi, signals - Phi @ request.x0]), n), T)


def _weighted_rows(scaled: Scaled) -> tuple[Matrix, Array]:
    """Return M and weights with which ``e'We`` is a weighted sum of the squares of ``M e``.

    Below the two-sided constraints, M has the eigenvectors of each full block of W.
    """
    W = scaled.W.matrix
    block = connected_components(W)[1]
    coupled = np.bincount(block)[block] > 1
    rows = [scaled.rows]
    weights = [np.pad(W.diagonal() * ~coupled, (0, scaled.rows.shape[0] - len(block)))]
    for label in np.unique(block[coupled]):
        within = np.flatnonzero(block == label)
        values, vectors = np.linalg.eigh(W[within][:, within].toarray())
        rows.append(sparse.csr_array(vectors.T) @ scaled.rows[within])
        weights.append(values.clip(0))
    return sparse.vstack(rows, "csr"), np.concatenate(weights)


class NodeData(NamedTuple):
    """One request, as the nodes see it."""

    responses: Array  # each node's least piece
    targets: Array  # for each row, like the limits
    limits: Array


class Admm:
    """A method for `Solver`. It starts each solve from the last one, shifted by a step.

    The iteration is in the form of Douglas and Rachford, whose whole state is one vector: the
    pieces plus their scaled multipliers. An iteration is local. Only the tests between iterations,
    for the penalty and for stopping, take a sum or a maximum over the network.
    """

    def __init__(self, pieces: Pieces, tolerance: float, max_iterations: int) -> None:
        self.pieces = pieces
        self._tolerance = tolerance
        self._max_iterations = max_iterations
        self._verifier = Verifier(pieces.scaled.program)
        self._warm: tuple[Array, float, float] | None = None  # a state, a penalty and their size

    def method(self, scaled: Scaled) -> Method:
        """Return `solve`, which keeps its own scaling, or a central solver if there are slacks."""
        if scaled.program is self.pieces.scaled.program:
            return self.solve
        return with_piqp(scaled) or with_clarabel(scaled)

    def solve(self, qp: QP, vectors: Vectors) -> Solution | None:
        """Return the plan, or None to have `Solver` decide whether there is any.

        If there is none, the dual residual vanishes and the primal one does not. That is only the
        signal to stop. The proof is central, and if it fails, `Solver` asks again.
        """
        pieces, last = self.pieces, self._max_iterations
        tests, size = Check(self._verifier, qp, vectors.size), pieces.scaled.vectors(qp).size
        data = self.node_data(qp)
        state, penalty = data.responses, FIRST_PENALTY
        if self._warm and self._warm[2] < WARM_START_RATIO * size:
            state, penalty, _ = self._warm
        self._warm = None  # nothing of a failed solve reaches the next

        for k in range(1, last + 1):
            columns, gap, wished = self.iterate(state, data, penalty)
            if k % TEST_EVERY == 0 and abs(gap).max() * max(1, penalty) < self._tolerance * size:
                y = self._verified(tests, data, columns, wished, penalty)
                if y is not None:
                    self._warm = state[pieces.later], penalty, size
                    return Solution(y, qp.program, certified=True, iterations=k)
            state, ratio = state + RELAXATION * gap, 1.0
            if k % TUNE_EVERY == 0 and k < PATIENCE:
                # Residual balancing. The gap is primal across the dynamics, and dual along them.
                along = pieces.project(gap)
                ratio = linalg.norm(gap - along) / (linalg.norm(along) + TINY)
                new = np.clip(penalty * np.clip(ratio**0.5, 0.5, 2), *PENALTY_RANGE)
                columns += RELAXATION * along
                state, penalty = columns + (state - columns) * penalty / new, new
            if (ratio > SEPARATED or k == min(PATIENCE, last)) and not qp.feasible:
                return None
        raise SolverError(
            f"the problem is feasible, but ADMM did not converge in {last:,} iterations. Raise "
            "max_iterations, or use weights closer in size"
        )

    def node_data(self, qp: QP) -> NodeData:
        """Hand out a request to the nodes."""
        pieces, scaled = self.pieces, self.pieces.scaled
        responses = pieces.maps @ scaled.scaling.normalise(qp.request.x0) + pieces.offsets
        targets = pieces.M @ ((qp.target - scaled.centre) / scaled.scale)
        limits = np.tile(NO_LIMITS, len(targets))
        limits[:, : len(scaled.row_scale)] = (qp.limits - scaled.row_centre) / scaled.row_scale
        return NodeData(responses, targets, limits)

    def iterate(self, state: Array, data: NodeData, penalty: float) -> tuple[Array, Array, Array]:
        """Return the pieces, how far the row step moves from them, and its rows without limits.

        The column step projects on the dynamics. The row step starts from the reflection of
        `state` in that projection, and minimises, for each row r within its limits,

            weight (r - target)^2 + penalty metric (r - asked)^2.
        """
        pieces = self.pieces
        columns = data.responses + pieces.project(state)
        step = columns - state
        asked = pieces.total(columns + step)
        pull = pieces.weight / (pieces.weight + penalty * pieces.metric)
        wished = asked + pull * (data.targets - asked)
        answer = wished.clip(*data.limits) - asked
        return columns, step + pieces.inward * answer.take(pieces.row), wished

    def _verified(
        self, tests: Check, data: NodeData, columns: Array, wished: Array, penalty: float
    ) -> Array | None:
        """Return the plan in the user's units, if it is feasible and closes the duality gap.

        Small residuals alone prove nothing, since they depend on the scaling and the penalty.
        """
        pieces, scaled, qp = self.pieces, self.pieces.scaled, tests.qp
        values, granted = pieces.total(columns), wished.clip(*data.limits)
        y = scaled.restored(values[: qp.program.length], 1.0)
        if not _well_within_limits(tests, y):
            return None

        # The bound is that of `Check.margin`, taken along the local trajectories. A limit's
        # multiplier is the force with which it holds its row back in the row step.
        J = tests.cost(y)
        multipliers = 2 * (pieces.weight + penalty * pieces.metric) * (wished - granted)
        slope = 2 * pieces.weight * (values - data.targets) + multipliers
        local_slope = pieces.project(slope[pieces.row] * pieces.outward)
        reach = (abs(pieces.M) @ (tests.reach(y, J) / scaled.scale))[pieces.row] * pieces.inward
        gap = abs(multipliers) @ abs(granted - values) + SLOPE * abs(local_slope) @ reach
        most = max(J - scaled.unit * gap, 0) + tests.allowed_gap(J) * self._tolerance / RESIDUAL
        if most < J:
            return None

        # The rounding on a large piece may be much for a node at rest that it reaches. The maps
        # answer it as a disturbance, which, unlike a simulation, is safe for an unstable plant.
        residuals = (qp.E.dot(y) - qp.b).reshape(-1, qp.program.n)
        for k, response in enumerate((pieces.Phi @ residuals.T).T):
            first = k * len(y) // len(residuals)
            y[first:] -= response[: len(y) - first]
        plan = tests.feasible_plan(y)  # clipping the inputs moves the states
        passes = plan is not None and _well_within_limits(tests, plan) and tests.cost(plan) <= most
        return plan if passes else None


def _well_within_limits(tests: Check, y: Array) -> bool:
    excess = OUTWARD * (tests.qp.program.constraints.rows @ y - tests.qp.limits)
    return all_true(excess <= EXCESS * tests.tolerance)
