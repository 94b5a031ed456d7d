"""ADMM between the rows and the columns of localised maps (Boyd et al. 2011).

Node i owns the columns that multiply ``[x0 of node i; 1]``. Only their product with that vector
enters the cost and the constraints, and ADMM changes nothing else, so only the product is kept:
the node's *piece* of the plan. Its states are zero beyond `hops` from i, and its inputs beyond
``hops + 1``. A *row* is a number with a weight and two limits, which belongs to one node. Its value
is the sum over the pieces that reach it. Pieces and rows are normalised.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from .. import _checks as check
from .._checks import Array, Indices, Matrix, all_true
from ..errors import SolverError
from ..paper.response import SystemResponse
from ..qp.dynamics import MAX_MAP_ENTRIES, response_through
from ..qp.problem import NO_LIMITS, OUTWARD, QP, Request, Solution
from ..qp.sparse import Method, Scaled, Vectors, with_clarabel, with_piqp
from ..qp.verify import Check, Verifier
from ..tolerances import TINY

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


class Pieces:
    """The pieces of all nodes, end to end in one vector, and the linear maps on such a vector.

    Each entry is stretched, so that ADMM's penalty is Euclidean. A piece then obeys the dynamics if
    it is ``maps @ [1; its x0] + basis @ anything``, with an orthonormal basis.

    `owner` has the node of each signal. For each node, `entries` are those of y that it may move,
    and `trajectories` has its maps and a basis of its local trajectories on them.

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

    def __init__(
        self, scaled: Scaled, owner: Indices, entries: list[Indices], trajectories: Iterable[Any]
    ) -> None:
        self.scaled = scaled
        n, length, width = scaled.program.n, scaled.program.length, len(owner)
        self.M, self.weight = _weighted_rows(scaled)
        self.metric = self.weight + FLOOR  # the penalty on a row is in proportion to this

        by_column = self.M.tocsc()
        moves = [by_column[:, part] for part in entries]
        reached = [np.unique(part.indices) for part in moves]
        sizes = list(map(len, reached))
        self.row = row = np.concatenate(reached, dtype=np.intp)
        self.node = node = np.repeat(range(len(entries)), sizes)
        entry = np.arange(len(row))
        row_owner = owner[self.M.indices[self.M.indptr[row]] % width]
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
        for local, part, place in zip(trajectories, moves, places, strict=True):
            given, free = (part[row[place]] @ Y / self.outward[place, None] for Y in local)
            basis, users = alike.setdefault(hash(free.tobytes()), (np.linalg.qr(free).Q, []))
            users.append(place)
            maps.append(given - basis @ (basis.T @ given))
            self.stored.append(basis.size + given.size + len(place))
        self.offsets = np.concatenate([part[:, 0] for part in maps])
        column_of_state = owner[:n].argsort(kind="stable").argsort()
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
        n = solution.program.n
        check.within_limit("the size of the maps", signals.size * (n + 1), MAX_MAP_ENTRIES)
        return response_through(signals, self.Phi.toarray(), n)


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
