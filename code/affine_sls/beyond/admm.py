"""ADMM between the rows and the columns of localised maps (Boyd et al. 2011, section 3).

Node i owns the columns that multiply ``[x0 of node i; 1]``. Only their product with that vector
enters the cost and the constraints, and ADMM changes nothing else, so only the product is kept:
the node's *piece* of the plan. A *row* is a number with a weight and two limits, which belongs to
one node. Its value is the sum over the pieces that reach it. All signals are normalised.

The iteration is in the form of Douglas and Rachford, whose whole state is one vector: the pieces
plus their scaled multipliers. An iteration is local. Only the tests between iterations, for the
penalty and for stopping, take a sum or a maximum over the network.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from hashlib import sha256
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._checks import Array, Indices, Matrix, within_limit
from ..errors import SolverError
from ..paper.response import SystemResponse
from ..qp.dynamics import MAX_MAP_ENTRIES, by_signal
from ..qp.problem import NO_LIMITS, OUTWARD, QP, Request, Solution
from ..qp.sparse import Method, Scaled, Vectors, with_clarabel, with_piqp
from ..qp.verify import Check, Verifier
from ..tolerances import FEASIBILITY

RESIDUAL = 1e-6  # the default tolerance, at which the duality gap is that of other controllers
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
SEPARATED = 1e3  # it is examined at once if the primal residual is so many times the dual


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

    def method(self, scaled: Scaled) -> Method:
        """Return `solve`, which keeps its own scaling, or a central solver if there are slacks."""
        if scaled.program is self.pieces.scaled.program:
            return self.solve
        return with_piqp(scaled) or with_clarabel(scaled)

    def solve(self, qp: QP, vectors: Vectors) -> Solution | None:
        """Return the plan, or None to have `Solver` decide whether there is any.

        If there is none, the change of the multipliers tends to a hyperplane that separates the
        dynamics from the limits (OSQP's certificate): the dual residual
        vanishes, and the primal one does not. That is only the signal to pause. The proof is
        central and names a constraint, and if it fails, the next call goes on from here.
        """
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
            ratio = self._residual_ratio(gap) if k % TUNE_EVERY == 0 and k < PATIENCE else 1.0
            if (ratio > SEPARATED or k == min(PATIENCE, last)) and not qp.feasible:
                self._paused = state, penalty, k - 1
                return None
            state = state + RELAXATION * gap
            if ratio != 1:
                state, penalty = self._balance(state, data, ratio, penalty)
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

    def _residual_ratio(self, gap: Array) -> float:
        """Return the primal over the dual residual: the gap across the dynamics, and along them."""
        along = self.pieces.project(gap)
        primal, dual = np.linalg.norm(gap - along), np.linalg.norm(along)
        return float(primal / dual) if primal and dual else 1.0

    def _balance(
        self, state: Array, data: NodeData, ratio: float, old: float
    ) -> tuple[Array, float]:
        """Change the penalty so that the `ratio` of the residuals comes closer to 1."""
        new = float(np.clip(old * np.clip(np.sqrt(ratio), *PENALTY_CHANGE), *PENALTY_RANGE))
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
