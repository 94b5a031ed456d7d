"""Affine SLS on a network: maps that are local to each node, found by ADMM.

A trajectory is local to node i if its states are zero beyond `hops` from i, and its inputs beyond
``hops + 1``. The first half of this file finds those trajectories, and `Admm` finds the best sum.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from .. import _checks as check
from .._checks import Array, Indices, Matrix, within_limit
from ..errors import InvalidInputError, SolverError
from ..mpc.controllers import Controller, model_dynamics
from ..mpc.plan import Plan
from ..paper import cost
from ..paper.problem import Problem, last_rows
from ..paper.response import SystemResponse
from ..paper.system import AffineSystem
from ..qp.dynamics import MAX_MAP_ENTRIES, by_signal
from ..qp.problem import NO_LIMITS, OUTWARD, QP, Request, Solution
from ..qp.scaling import for_feasible_set
from ..qp.solve import Solver
from ..qp.sparse import Method, Scaled, Vectors
from ..qp.verify import Check, Verifier
from ..tolerances import FEASIBILITY, TINY

RESIDUAL = 1e-6  # the default tolerance, at which the duality gap is that of other controllers
MAX_LOCAL = 2_000  # unknowns, or equations, in one node's dense problem
MAX_STORED = 100_000_000  # numbers in the bases of all nodes, by an upper bound
LOCAL_RANK = 1e-11  # a pivot under this shows that a node's equations depend on each other
LOCALISED = 1e-8  # maps that miss those equations by more do not keep a node's effects near it
NOBODY = -1
Neighbourhood = tuple[Indices, Indices]  # the signals that may move, and the states that they reach


class DistributedPlan(Plan):
    """A plan, with the work that it took."""

    def __init__(self, request: Request, solution: Solution, pieces: Pieces) -> None:
        super().__init__(request, solution, pieces.response)
        self.iterations = solution.iterations
        self.messages = 2 * pieces.links * self.iterations  # to a row's owner, and back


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
    counted in ``plan.messages``.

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
        super().__init__("DistributedSLS", ["new reference"], dynamics, problem)
        hops = check.count("hops", hops, 0)
        max_iterations = check.count("max_iterations", max_iterations)
        tolerance = check.number("tolerance", tolerance)
        if not 0 < tolerance < 1:
            raise InvalidInputError(f"tolerance must lie between 0 and 1; got {tolerance:g}")
        owner = _owners(subsystems, plant.n, plant.m)
        _require_separable(problem, owner, plant.n, plant.m)

        # ADMM is far quicker if the signals are scaled to the bounds that they meet.
        scaled = Scaled(self._program, for_feasible_set(plant, problem))
        network = _Network(scaled.scaling.plant(plant), problem.horizon, owner)
        near = network.neighbourhoods(hops)
        step_starts = len(owner) * np.arange(problem.horizon + 1)[:, None]
        entries = [(step_starts + signals).ravel() for signals, _ in near]
        pieces = Pieces(scaled, owner, entries, network.localise(near, hops))
        self.stored: NDArray[np.int_] = pieces.stored
        self.stored.flags.writeable = False
        self._admm = Admm(pieces, tolerance, max_iterations)
        self._solver = Solver(self._program, [self._admm.method], None, rescale=False)

    def _plan(self, request: Request) -> Plan:
        return DistributedPlan(request, self._solve(request), self._admm.pieces)


def _owners(subsystems: Any, n: int, m: int) -> Indices:
    """Return the node of each entry of [x; u], if `subsystems` is a partition."""
    try:
        pairs = [(list(states), list(inputs)) for states, inputs in subsystems]
    except (TypeError, ValueError):
        raise InvalidInputError(
            "subsystems must be a list of pairs (state indices, input indices), such as "
            f"[([0, 1], [0]), ([2, 3], [])]; got {subsystems!r:.60}"
        ) from None
    for node, (states, inputs) in enumerate(pairs):
        if not states and not inputs:
            raise InvalidInputError(f"subsystems[{node}] is empty; it needs a state or an input")
    of_states = _owners_of("state", n, [states for states, _ in pairs])
    return np.append(of_states, _owners_of("input", m, [inputs for _, inputs in pairs]))


def _owners_of(kind: str, count: int, indices_by_node: list[list[Any]]) -> Indices:
    """Return the node of each of the `count` states, or inputs."""
    owner, need = np.full(count, NOBODY), "it needs exactly one node"
    for node, indices in enumerate(indices_by_node):
        here = f"subsystems[{node}]"
        for given in indices:
            i = check.count(f"each {kind} index in {here}", given, 0)
            if i >= count:
                raise InvalidInputError(f"{here} names {kind} {i}, but the last is {count - 1}")
            if owner[i] != NOBODY:
                raise InvalidInputError(
                    f"{kind} {i} is in subsystems[{owner[i]}] and again in {here}; {need}"
                )
            owner[i] = node
    if NOBODY in owner:
        raise InvalidInputError(f"subsystems leaves out {kind} {owner.argmin()}; {need}")
    return owner


def _require_separable(problem: Problem, owner: Indices, n: int, m: int) -> None:
    """Refuse a weight or a constraint that involves two nodes."""
    need = "DistributedSLS needs costs and constraints that separate by node"
    Q, R, P, *_ = cost.weights(problem.cost, n, m)
    for name, weight, node in [("Q", Q, owner[:n]), ("R", R, owner[n:]), ("P", P, owner[:n])]:
        for i, j in zip(*weight.nonzero(), strict=True):
            if node[i] != node[j]:
                coupling = f"{name}[{i}, {j}] couples nodes {node[i]} and {node[j]}"
                raise InvalidInputError(f"{coupling}; {need}")
    H, _, labels = last_rows(problem, n, m)
    for i, j in zip(*H.nonzero(), strict=True):
        if (first := owner[H.indices[H.indptr[i]]]) != owner[j]:
            raise InvalidInputError(f"{labels[i]} couples nodes {first} and {owner[j]}; {need}")


class _Network:
    """The graph of a normalised plant. Two nodes are adjacent if one acts on the other."""

    def __init__(self, plant: AffineSystem, horizon: int, owner: Indices) -> None:
        self._n, self._steps, self._owner = plant.n, horizon + 1, owner
        self._size = int(owner.max()) + 1
        # The plant is x+ = step [x; u] + drift.
        A, B, self._drift = plant.at(0)
        self._step = sparse.hstack([sparse.csr_array(A), sparse.csr_array(B)], "csc")
        self._step.eliminate_zeros()
        edges = owner[np.array(self._step.nonzero())].astype(np.int32)
        acts = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (self._size, self._size))
        self._adjacent = acts + acts.T

    def neighbourhoods(self, hops: int) -> list[Neighbourhood]:
        """Return that of each node. What is too large is refused before anything is solved."""
        advice = "Use smaller subsystems, fewer hops or a shorter horizon"
        neighbourhoods, stored = [], 0
        for node in range(self._size):
            signals, _ = near = self._neighbourhood(node, hops)
            what = f"with hops = {hops}, the size of node {node}'s local problem"
            check.within_limit(what, max(map(len, near)) * self._steps, MAX_LOCAL, advice)
            stored += len(signals) * int((signals >= self._n).sum()) * self._steps**2
            neighbourhoods.append(near)
        check.within_limit("the size of the local maps", stored, MAX_STORED, advice)
        return neighbourhoods

    def localise(self, near: list[Neighbourhood], hops: int) -> Iterator[tuple[Array, Array]]:
        """Yield each node's local trajectories, or raise with the least `hops` that has some."""
        for node, neighbourhood in enumerate(near):
            local = self._local_trajectories(node, *neighbourhood)
            if local is None:
                raise InvalidInputError(
                    f"no localised map exists with hops = {hops}: the inputs near node {node} "
                    f"cannot keep its effects within that distance. {self._advice(node, hops)}"
                )
            yield local

    def _neighbourhood(self, node: int, hops: int) -> Neighbourhood:
        """Take the states within `hops` of the node, and the inputs within one more."""
        distance = dijkstra(self._adjacent, indices=node, unweighted=True, limit=hops + 1)
        of_signals = distance[self._owner]
        of_signals[self._n :] -= 1
        signals = np.flatnonzero(of_signals <= hops)
        return signals, np.union1d(signals[signals < self._n], self._step[:, signals].indices)

    def _advice(self, node: int, hops: int) -> str:
        """Say which `hops` works, given that these do for the nodes before `node`."""
        # What works for a node works with more hops too, so one pass is enough.
        while node < self._size:
            near = self._neighbourhood(node, hops)
            if max(map(len, near)) * self._steps > MAX_LOCAL:
                return f"It needs hops of at least {hops}, where the local problems are too large"
            if self._local_trajectories(node, *near):
                node += 1
            elif np.array_equal(near[0], self._neighbourhood(node, self._size)[0]):
                return f"No hops works: node {node}'s response grows too fast for this horizon"
            else:
                hops += 1
        return f"The smallest that works is hops = {hops}"

    def _local_trajectories(
        self, node: int, signals: Indices, reached: Indices
    ) -> tuple[Array, Array] | None:
        """Solve (11) for the node's columns, with all other than these `signals` held at zero.

        Return the least maps from ``[x0 of the node; 1]`` and a basis of the kernel, or None if
        the equations have no solution.
        """
        steps, step = self._steps, self._step[:, signals][reached].toarray()
        E = np.kron(np.eye(steps), reached[:, None] == signals) - np.kron(np.eye(steps, k=-1), step)
        own = signals[self._owner[signals] == node]
        states, at_first = own[own < self._n], np.eye(steps, 1)
        # Locality is free only if the effect of each input can be contained as well. That
        # follows from the rest where inputs act on their own node, but not otherwise.
        pushes = step[:, np.searchsorted(signals, own[own >= self._n])]
        pushes = pushes / np.maximum(np.abs(pushes).max(axis=0, initial=0), TINY)
        # The right sides: a unit of x0 on each state, a unit of offset on each, and those pushes.
        units = reached[:, None] == states
        parts = np.kron(at_first, units), np.kron(1 - at_first, units), np.kron(at_first, pushes)
        row_sizes = np.abs(E).max(axis=1, keepdims=True, initial=TINY)  # a weak link counts too
        E, wanted = E / row_sizes, np.hstack(parts) / row_sizes

        # An orthogonal factorisation, unlike a simulation, is safe for an unstable plant.
        Q, R, order = linalg.qr(E.T, pivoting=True, check_finite=False)
        rank = int((np.abs(R.diagonal()) > LOCAL_RANK).sum())
        Y = Q[:, :rank] @ linalg.solve_triangular(R[:rank, :rank], wanted[order[:rank]], "T")
        if not np.abs(E @ Y - wanted).max(initial=0) <= LOCALISED:
            return None
        to_x0, to_offsets, _ = np.hsplit(Y, [len(states), 2 * len(states)])
        return np.column_stack([to_x0, to_offsets @ self._drift[states]]), Q[:, rank:]


# ---- ADMM between the rows and the columns of localised maps (Boyd et al. 2011, section 3).
#
# Node i owns the columns that multiply ``[x0 of node i; 1]``. Only their product with that vector
# enters the cost and the constraints, and ADMM changes nothing else, so only the product is kept:
# the node's *piece* of the plan. A *row* is a number with a weight and two limits, which belongs to
# one node. Its value is the sum over the pieces that reach it. All signals are normalised.
#
# The iteration is in the form of Douglas and Rachford, whose whole state is one vector: the pieces
# plus their scaled multipliers. An iteration is local. Only the tests between iterations, for the
# penalty and for stopping, take a sum or a maximum over the network.

EXCESS = 0.25  # of the tolerance on limits: well inside, so that the next x0 is accepted
EXCESS_WIDENED = 0.1  # the same for limits that were widened, which has used up part of it
SLOPE = 0.01  # slope times reach far overstates what a step could gain; this share counts
WARM_START_RATIO = 1e3  # the rounding of a plan this much larger would drown the next one
# These change the speed, not the optimum. They were chosen on networks of swing nodes.
FLOOR = 0.01  # the penalty on a row without cost, relative to the largest weight
FOREIGN = 0.03  # a node's share in correcting another's row, relative to the owner's
ALIKE = 16  # so many nodes with one and the same basis share a single copy of it
RELAXATION = 1.7
FIRST_PENALTY = 0.3
PENALTY_RANGE = (0.01, 10_000)
PENALTY_CHANGE = (0.5, 2)  # the least and the greatest factor in one tuning
TEST_EVERY = 5
TUNE_EVERY = 20
PATIENCE = 2_000  # iterations after which the penalty is fixed and feasibility is examined


class _Piece(NamedTuple):
    """A node's local trajectories, ``maps @ [its x0; 1] + basis @ anything``, on the rows reached.

    Each entry is stretched, so that ADMM's penalty on the piece is Euclidean.
    """

    node: int
    rows: Indices
    outward: Array  # the factor on an entry's way to its row
    inward: Array  # and that on a change of the row, on the way back
    maps: Array
    basis: Array  # orthonormal, and orthogonal to the maps


class Pieces:
    """All pieces in one vector, and the steps on such a vector.

    `owner` has the node of each signal. For each node, `entries` are those of y that it may move,
    and `local` has the maps and a basis of its trajectories on them.
    """

    def __init__(
        self,
        scaled: Scaled,
        owner: Indices,
        entries: Sequence[Indices],
        local: Iterable[tuple[Array, Array]],
    ) -> None:
        self.scaled = scaled
        # The rows M y are the constraints' two-sided rows, then the cost terms that mix signals.
        on_signals, terms, on_terms = _diagonalised(scaled.W.matrix)
        self.M = M = sparse.vstack([scaled.rows, terms], "csr").sorted_indices()
        on_mixed_limits = np.zeros(scaled.rows.shape[0] - len(on_signals))
        self.weight = np.concatenate([on_signals, on_mixed_limits, on_terms])
        self.metric = self.weight + FLOOR  # the penalty on a row is in proportion to this
        row_owner = owner[M.indices[M.indptr[:-1]] % len(owner)]

        # Reading a basis for each node from memory is most of the time of an iteration. So nodes
        # are grouped by their basis where many have the same, and otherwise by its shape.
        pieces = list(self._pieces(row_owner, entries, local))
        self.stored = np.array([p.basis.size + p.maps.size + len(p.rows) for p in pieces])
        uses, groups = Counter(id(piece.basis) for piece in pieces), defaultdict(list)
        for piece in pieces:
            shared = id(piece.basis) if uses[id(piece.basis)] >= ALIKE else None
            groups[shared, piece.basis.shape].append(piece)
        pieces, self._batches, first = [], [], 0
        for shared, shape in list(groups):
            group = groups.pop((shared, shape))  # so that no basis is held twice for long
            bases = np.array([piece.basis for piece in (group[:1] if shared else group)])
            self._batches.append((slice(first, first := first + len(group) * shape[0]), bases))
            pieces += [piece._replace(basis=bases) for piece in group]

        # For each entry of the vector.
        self.node = np.concatenate([np.full(len(piece.rows), piece.node) for piece in pieces])
        self.row = np.concatenate([piece.rows for piece in pieces])
        self.outward = np.concatenate([piece.outward for piece in pieces])
        self._inward = np.concatenate([piece.inward for piece in pieces])
        self._offsets = np.concatenate([piece.maps[:, -1] for piece in pieces])
        states = [np.flatnonzero(owner[: scaled.program.n] == piece.node) for piece in pieces]
        maps = sparse.csc_array(sparse.block_diag([piece.maps[:, :-1] for piece in pieces]))
        self._maps = maps[:, np.argsort(np.concatenate(states))]
        # The entry of the same node for the same row a step later.
        key, later = self.node * M.shape[0], _a_step_later(M, len(owner))[self.row]
        order = np.argsort(key + self.row)
        self.later = order[np.searchsorted(key + self.row, key + later, sorter=order)]
        # From a piece to another node's rows.
        self.links = len(np.unique(key + row_owner[self.row])) - len(pieces)

    def _pieces(
        self, owner: Indices, entries: Sequence[Indices], local: Iterable[tuple[Array, Array]]
    ) -> Iterator[_Piece]:
        """Yield the piece of each node. Those whose bases are equal get the very same array."""
        M, bases = self.M.tocsc(), {}
        reached = [np.unique(M[:, columns].indices).astype(np.intp) for columns in entries]
        total = 1 + FOREIGN * (np.bincount(np.concatenate(reached)) - 1)
        for node, (rows, (maps, free)) in enumerate(zip(reached, local, strict=True)):
            share = np.where(owner[rows] == node, 1, FOREIGN) / total[rows]
            stretch, C = np.sqrt(self.metric[rows] / share), M[:, entries[node]]
            place = np.searchsorted(rows, C.indices)
            to_rows = sparse.csc_array((C.data * stretch[place], place, C.indptr))
            maps, free = to_rows @ maps, to_rows @ free
            if (key := (free.shape, sha256(free.tobytes()).digest())) not in bases:
                bases[key] = np.linalg.qr(free).Q
            basis = bases[key]
            maps -= basis @ (basis.T @ maps)
            yield _Piece(node, rows, 1 / stretch, share * stretch, maps, basis)

    @cached_property
    def _Phi(self) -> Matrix:
        """The sparse maps from x0 to the trajectory."""
        to_rows = sparse.csr_array((self.outward, (self.row, np.arange(len(self.row)))))
        return to_rows[: self.M.shape[1]] @ self._maps

    def responses(self, x0: Array) -> Array:
        """Return each node's least piece: its maps times its own initial state and a 1."""
        return np.asarray(self._maps @ x0 + self._offsets)

    def total(self, pieces: Array) -> Array:
        """Return the value of each row. Here the nodes send their pieces to the rows' owners."""
        return np.asarray(np.bincount(self.row, pieces * self.outward), float)

    def spread(self, changes: Array) -> Array:
        """Share out a change of each row among the pieces. Here the owners answer."""
        return np.asarray(self._inward * changes[self.row])

    def project(self, pieces: Array) -> Array:
        """Project each piece on its node's local trajectories from rest and without offset."""
        result = np.empty_like(pieces)
        for place, bases in self._batches:
            by_basis = pieces[place].reshape(len(bases), -1, bases.shape[1])
            result[place] = (by_basis @ bases @ bases.mT).ravel()
        return result

    def refined(self, qp: QP, y: Array) -> Array:
        """Take the residual of ``E y = b`` out of `y`, as a disturbance that the maps answer.

        The rounding on a large piece may be much for a node at rest that it reaches. Unlike a
        simulation, this correction does not grow along an unstable plant.
        """
        residuals = (qp.E.dot(y) - qp.b) / self.scaled.equation_scale
        by_step = (self._Phi @ residuals.reshape(-1, qp.program.n).T).T * self.scaled.scale
        y, width = y.copy(), len(self.scaled.scaling.scale)
        for k, response in enumerate(by_step):
            y[k * width :] -= response[: len(y) - k * width]
        return y

    def response(self, request: Request, solution: Solution, signals: Array) -> SystemResponse:
        """Return localised maps through a plan, in the user's units like its `signals`."""
        scaling, n, T = self.scaled.scaling, solution.program.n, solution.program.T
        within_limit("the size of the maps", signals.size * (n + 1), MAX_MAP_ENTRIES)
        Phi, y = self._Phi.toarray(), scaling.normalise(signals).ravel()
        by_step = np.column_stack([Phi, y - Phi @ y[:n]]).reshape(T + 1, -1, n + 1)
        return scaling.response(*by_signal(by_step, n), T)


def _diagonalised(W: Matrix) -> tuple[Array, Matrix, Array]:
    """Write ``e'We`` as a weighted sum of squares, by the eigenvectors of each full block of W.

    Return the weights of single signals, then the rows and weights of the terms that mix them.
    """
    block = connected_components(W, directed=False)[1]
    coupled = np.bincount(block)[block] > 1
    by_block = np.flatnonzero(coupled)[np.argsort(block[coupled], kind="stable")]
    blocks, first = W[by_block][:, by_block], 0
    directions, weights = [np.zeros((0, 0))], [np.zeros(0)]
    for count in np.unique_counts(block[by_block]).counts:
        within = slice(first, first := first + count)
        values, vectors = np.linalg.eigh(blocks[within, within].toarray())
        directions.append(vectors.T)
        weights.append(np.maximum(values, 0))
    terms = sparse.block_diag(directions) @ sparse.eye_array(len(block), format="csr")[by_block]
    return np.where(coupled, 0, W.diagonal()), terms, np.concatenate(weights)


def _a_step_later(M: Matrix, width: int) -> Indices:
    """Return, for each row, the same row a step later, or itself. A step has `width` signals."""
    later, length = np.arange(M.shape[0]), M.shape[1]
    later[: length - width] += width
    earlier: dict[tuple[bytes, bytes], int] = {}  # the last mixed row with the same coefficients
    for row in length + np.argsort(M.indices[M.indptr[length:-1]], kind="stable"):
        entries = slice(M.indptr[row], M.indptr[row + 1])
        coefficients = (M.indices[entries] % width).tobytes(), M.data[entries].tobytes()
        later[earlier.get(coefficients, row)] = row
        earlier[coefficients] = row
    return later


class NodeData(NamedTuple):
    """One request, as the nodes see it."""

    responses: Array  # for each entry of the pieces
    targets: Array  # for each row, like the limits
    limits: Array


class Admm:
    """A method for `Solver`. It starts each solve from where the last one ended."""

    def __init__(self, pieces: Pieces, tolerance: float, max_iterations: int) -> None:
        self.pieces = pieces
        self._tolerance = tolerance
        self._max_iterations = max_iterations
        self._verifier = Verifier(pieces.scaled.program)
        self._magnitudes = abs(pieces.M)
        # The last state and penalty, with the first two states and the size of that plan.
        self._warm: tuple[Array, float, Array, float] | None = None
        self._paused: tuple[Array, float, int] | None = None  # and the iterations so far

    def method(self, _: Scaled) -> Method:
        """Return the method, which keeps the scaling that its pieces are made for."""
        return self.solve

    def solve(self, qp: QP, vectors: Vectors) -> Solution | None:
        """Return None if it takes long, until the problem is known to be feasible. Then go on."""
        scaled, program = self.pieces.scaled, qp.program
        tests, size = Check(self._verifier, qp, vectors.size), scaled.vectors(qp).size
        data, last = self.node_data(qp), self._max_iterations
        state, penalty, done = self._start(qp, data, size)
        self._warm = self._paused = None  # nothing of a failed solve reaches the next

        for k in range(done + 1, last + 1):
            columns, gap = self.iterate(state, data, penalty)
            if k % TEST_EVERY == 0 or k == last:
                residual = np.abs(gap).max() * max(1.0, penalty) / size
                small = residual <= self._tolerance
                if small and (y := self._plan(tests, data, state, columns, penalty)) is not None:
                    x = scaled.scaling.normalise(y.reshape(program.T + 1, -1)[:2, : program.n])
                    self._warm = state, penalty, x, size
                    return Solution(y, program, certified=True, iterations=k)
            if k == min(PATIENCE, last) and not qp.feasible:
                # ADMM cannot name a constraint at fault. The central diagnosis can.
                self._paused = state, penalty, k - 1
                return None
            state = state + RELAXATION * gap
            if k % TUNE_EVERY == 0 and k < PATIENCE:
                state, penalty = self._balance(state, data, gap, penalty)
        raise SolverError(
            f"the problem is feasible, but ADMM did not converge in {last:,} iterations: its "
            f"residual is {residual:.1e}, the tolerance is {self._tolerance:g}, and the "
            f"constraints must hold to {FEASIBILITY:g}. Raise max_iterations, or use "
            "weights closer in size"
        )

    def node_data(self, qp: QP) -> NodeData:
        """Hand out a request to the nodes."""
        pieces, scaled = self.pieces, self.pieces.scaled
        limits = np.tile(NO_LIMITS, len(pieces.weight))
        limits[:, : len(scaled.row_scale)] = (qp.limits - scaled.row_centre) / scaled.row_scale
        targets = pieces.M @ ((qp.target - scaled.centre) / scaled.scale)
        return NodeData(pieces.responses(scaled.scaling.normalise(qp.request.x0)), targets, limits)

    def iterate(self, state: Array, data: NodeData, penalty: float) -> tuple[Array, Array]:
        """Return the pieces after the column step, and how far the row step moves from them.

        The column step projects on the dynamics. The row step is the proximal map of the cost
        within the limits, at the reflection of `state` in that projection.
        """
        columns = data.responses + self.pieces.project(state)
        asked = self.pieces.total(2 * columns - state)
        granted = np.clip(self._unconstrained(asked, data, penalty), *data.limits)
        return columns, columns - state + self.pieces.spread(granted - asked)

    def _unconstrained(self, asked: Array, data: NodeData, penalty: float) -> Array:
        """Minimise ``weight (r - target)^2 + penalty metric (r - asked)^2`` for each row r."""
        weight, metric = self.pieces.weight, self.pieces.metric
        return np.asarray(asked + weight / (weight + penalty * metric) * (data.targets - asked))

    def _balance(self, state: Array, data: NodeData, gap: Array, old: float) -> tuple[Array, float]:
        """Change the penalty so that the primal and the dual residual come closer in size.

        They are the parts of the gap across the dynamics and along them.
        """
        along = self.pieces.project(gap)
        primal, dual = np.linalg.norm(gap - along), np.linalg.norm(along)
        if primal == 0 or dual == 0:
            return state, old
        new = float(np.clip(old * np.clip(np.sqrt(primal / dual), *PENALTY_CHANGE), *PENALTY_RANGE))
        columns = data.responses + self.pieces.project(state)
        return columns + (state - columns) * old / new, new

    def _start(self, qp: QP, data: NodeData, size: float) -> tuple[Array, float, int]:
        if self._paused and qp.feasible:
            return self._paused
        if self._warm is None or self._warm[3] > WARM_START_RATIO * size:
            return data.responses, FIRST_PENALTY, 0
        state, penalty, x, _ = self._warm
        x0 = self.pieces.scaled.scaling.normalise(qp.request.x0)
        from_first, from_second = np.linalg.norm(x - x0, axis=1)
        # If the plant has taken a step of the last plan, that plan is shifted.
        return state[self.pieces.later] if from_second < from_first else state, penalty, 0

    def _plan(
        self, tests: Check, data: NodeData, state: Array, columns: Array, penalty: float
    ) -> Array | None:
        """Return the plan in the user's units, if it is feasible and closes the duality gap.

        Small residuals alone prove nothing, since they depend on the scaling and the penalty.
        """
        pieces, scaled, qp = self.pieces, self.pieces.scaled, tests.qp
        values = pieces.total(columns)
        y = scaled.restored(values[: qp.program.length], 1.0)
        if not _well_within_limits(tests, y):
            return None
        cost = tests.cost(y)
        allowed_gap, bound = tests.allowed_gap(cost) * self._tolerance / RESIDUAL, 0.0
        if cost > allowed_gap:  # or else 0 will do as a lower bound
            # A limit's multiplier is the force with which it holds its row back in the row step.
            wished = self._unconstrained(pieces.total(2 * columns - state), data, penalty)
            granted = np.clip(wished, *data.limits)
            multipliers = 2 * (pieces.weight + penalty * pieces.metric) * (wished - granted)
            # This is the measure of `Check.optimal`, taken along the local trajectories.
            slope = 2 * pieces.weight * (values - data.targets) + multipliers
            local_slope = pieces.project(slope[pieces.row] * pieces.outward)
            reach = pieces.spread(self._magnitudes @ (tests.reach(y, cost) / scaled.scale))
            complementarity = np.abs(multipliers) @ np.abs(granted - values)
            bound = cost - scaled.unit * (complementarity + SLOPE * np.abs(local_slope) @ reach)
        if not cost - bound <= allowed_gap:
            return None
        y = y if tests.obeys_dynamics(y) else pieces.refined(qp, y)
        # Clipping the inputs moves the states, and far if the plant is unstable.
        plan, most = tests.feasible_plan(y), bound + allowed_gap
        if plan is not None and _well_within_limits(tests, plan) and tests.cost(plan) <= most:
            return plan
        if not tests.obeys_dynamics(y):
            raise SolverError(
                "the localised maps are too ill-conditioned: the plan misses the dynamics. "
                "Try more hops or a shorter horizon"
            )
        return None


def _well_within_limits(tests: Check, y: Array) -> bool:
    qp = tests.qp
    excess = OUTWARD * (qp.program.constraints.rows @ y - qp.limits)
    return bool((excess <= (EXCESS_WIDENED if qp.feasible else EXCESS) * tests.tolerance).all())
