"""The graph of a network, and the signals near one of its nodes."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...numerics.stacked import StackedProblem

Indices: TypeAlias = NDArray[np.intp]


class Neighbourhood(NamedTuple):
    """The signals near one node, as indices of [x; u]."""

    signals: Indices  # those that may move
    equations: Indices  # the states that they reach in a step


class Network:
    """`owner` gives the node of each entry of [x; u]. Nodes are adjacent if one acts on another."""

    def __init__(self, stacked: StackedProblem, owner: Indices) -> None:
        self.stacked = stacked
        self.owner = owner
        self.size = int(owner.max()) + 1

        # The normalised plant is x+ = step [x; u] + drift.
        A, B, self.drift = stacked.dynamics.plant.at(0)
        self.step = sparse.hstack([sparse.csr_array(A), sparse.csr_array(B)], "csc")
        self.step.eliminate_zeros()

        moved, mover = self.step.nonzero()
        edges = owner[moved], owner[mover]
        acts = sparse.csr_array((np.ones(len(moved), bool), edges), shape=(self.size, self.size))
        self._adjacent = acts + acts.T
        by_node = np.argsort(owner, kind="stable")
        self._signals = np.split(by_node, np.cumsum(np.bincount(owner)))

    def states(self, node: int) -> Indices:
        signals = self._signals[node]
        return signals[signals < self.stacked.n]

    def neighbourhood(self, node: int, hops: int) -> Neighbourhood:
        """Return the states within `hops` of the node, and the inputs within one more."""
        n = self.stacked.n
        rings = self._rings(node, hops + 1)
        states = np.concatenate([self.states(j) for ring in rings[: hops + 1] for j in ring])
        outer = np.concatenate([self._signals[j] for ring in rings for j in ring])
        signals = np.union1d(states, outer[outer >= n])
        reached = self.step[:, signals].indices
        return Neighbourhood(signals, np.union1d(states, reached))

    def _rings(self, node: int, hops: int) -> list[set[int]]:
        """Return the nodes at distance 0, 1, ..., `hops`, as far as there are any."""
        rings = [{node}]
        seen = {node}
        while len(rings) <= hops and rings[-1]:
            ring = {j for i in rings[-1] for j in self._neighbours(i)} - seen
            rings.append(ring)
            seen |= ring
        return rings

    def _neighbours(self, node: int) -> list[int]:
        first, last = self._adjacent.indptr[node : node + 2]
        neighbours: list[int] = self._adjacent.indices[first:last].tolist()
        return neighbours
