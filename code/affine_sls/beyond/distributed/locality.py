"""The graph of a network, and the trajectories that stay near one of its nodes.

A trajectory is local to node i if its states are zero beyond `hops` from i, and its inputs
beyond ``hops + 1``. All signals are normalised, and ordered as in `StackedProblem`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from ..._checks import Array, Matrix, within_limit
from ...errors import InvalidInputError
from ...numerics.stacked import StackedProblem

Indices: TypeAlias = NDArray[np.intp]

MAX_LOCAL = 2_000  # unknowns, or equations, in one node's dense problem
MAX_STORED = 100_000_000  # numbers in the bases of all nodes, by an upper bound
_ADVICE = "Use smaller subsystems, fewer hops or a shorter horizon"


class Region(NamedTuple):
    """The signals near one node, as indices of [x; u]."""

    signals: Indices  # those that may move
    equations: Indices  # the states that they reach in a step


class Local(NamedTuple):
    """The local trajectories of one node: ``maps @ [x0 of the node; 1] + free @ anything``."""

    entries: Indices  # of y
    maps: Array
    free: Array


class Network:
    """`owner` gives the node of each entry of [x; u]. Nodes are adjacent if one acts on another."""

    def __init__(self, program: StackedProblem, owner: Indices) -> None:
        self.program, self.owner, self.size = program, owner, int(owner.max()) + 1
        A, B, self.drift = program.dynamics.plant.at(0)
        self.step = sparse.hstack([sparse.csr_array(A), sparse.csr_array(B)], "csc")
        self.step.eliminate_zeros()
        row, column = self.step.nonzero()
        links = sparse.csr_array(
            (np.ones(len(row), bool), (owner[row], owner[column])), shape=(self.size, self.size)
        )
        self.graph = links + links.T + sparse.eye_array(self.size, dtype=bool, format="csr")
        self.members = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner)))

    def states(self, node: int) -> Indices:
        return self.members[node][self.members[node] < self.program.n]

    def rings(self, node: int, hops: int) -> list[set[int]]:
        """Return the nodes at distance 0, 1, ..., `hops`, as far as there are any."""
        rings, seen, (first, ends) = [{node}], {node}, (self.graph.indptr, self.graph.indices)
        while len(rings) <= hops and rings[-1]:
            rings.append({j for i in rings[-1] for j in ends[first[i] : first[i + 1]].tolist()})
            rings[-1] -= seen
            seen |= rings[-1]
        return rings

    def region(self, node: int, hops: int) -> Region:
        n, rings = self.program.n, self.rings(node, hops + 1)
        inner = [self.states(j) for ring in rings[: hops + 1] for j in ring]
        outer = np.concatenate([self.members[j] for ring in rings for j in ring])
        signals = np.union1d(np.concatenate(inner), outer[outer >= n])
        reached = self.step[:, signals].indices
        return Region(signals, np.union1d(signals[signals < n], reached))

    def _extent(self, region: Region) -> int:
        return max(map(len, region)) * (self.program.T + 1)

    def localise(self, hops: int) -> Iterator[Local]:
        """Yield each node's local trajectories, or raise with the least `hops` that has some."""
        regions, stored = [], 0
        for node in range(self.size):
            regions.append(region := self.region(node, hops))
            what = f"with hops = {hops}, the size of node {node}'s local problem"
            within_limit(what, self._extent(region), MAX_LOCAL, _ADVICE)
            inputs = int((region.signals >= self.program.n).sum())
            stored += len(region.signals) * inputs * (self.program.T + 1) ** 2
        within_limit("the size of the local maps", stored, MAX_STORED, _ADVICE)
        for node, region in enumerate(regions):
            local = self._solve(node, region)
            if local is None:
                raise InvalidInputError(
                    f"no localised map exists with hops = {hops}: the inputs near node {node} "
                    f"cannot keep its effects within that distance. {self._least(node, hops)}"
                )
            yield local

    def _least(self, first: int, hops: int) -> str:
        # What works for a node works with more hops too, so one pass is enough.
        for node in range(first, self.size):
            while self._extent(region := self.region(node, hops)) <= MAX_LOCAL:
                if self._solve(node, region) is not None:
                    break
                if np.array_equal(region.signals, self.region(node, self.size).signals):
                    return f"No hops works: node {node}'s response grows too fast for this horizon"
                hops += 1
            else:
                return f"It needs hops of at least {hops}, where the local problems are too large"
        return f"The smallest that works is hops = {hops}"

    def _solve(self, node: int, region: Region) -> Local | None:
        """Solve (11) for the node's columns, with all signals outside `region` held at zero."""
        n, T, (signals, equations) = self.program.n, self.program.T, region
        step: Matrix = self.step[:, signals][equations].toarray()
        same = equations[:, None] == signals
        E = np.kron(np.eye(T + 1), same) - np.kron(np.eye(T + 1, k=-1), step)
        own = equations[:, None] == self.states(node)
        # Locality is free only if the effect of each input can be contained as well. That
        # follows from the rest where inputs act on their own node, but not otherwise.
        pushes = step[:, (signals >= n) & (self.owner[signals] == node)]
        pushes = pushes / np.maximum(np.abs(pushes).max(axis=0), 1e-300)
        first = np.eye(T + 1, 1)
        shares = np.kron(1 - first, own)  # a unit of offset on each of the node's states
        wanted = np.hstack([np.kron(first, own), shares, np.kron(first, pushes)])
        used = E.any(axis=1)
        size = np.abs(E[used]).max(axis=1, keepdims=True)  # a weak link must be closed too
        if wanted[~used].any():
            return None
        E, wanted = E[used] / size, wanted[used] / size
        # An orthogonal factorisation, unlike a simulation, is safe for an unstable plant.
        Q, R, order = linalg.qr(E.T, pivoting=True, check_finite=False)
        rank = int((np.abs(R.diagonal()) > 1e-11).sum())
        maps = Q[:, :rank] @ linalg.solve_triangular(R[:rank, :rank], wanted[order[:rank]], "T")
        if not np.abs(E @ maps - wanted).max(initial=0) <= 1e-8:
            return None
        k = own.shape[1]
        offset = maps[:, k : 2 * k] @ self.drift[self.states(node)]
        entries = (np.arange(T + 1)[:, None] * len(self.owner) + signals).ravel()
        return Local(entries, np.column_stack([maps[:, :k], offset]), Q[:, rank:])
