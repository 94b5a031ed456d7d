"""Localised maps as ADMM holds them, with the column step for all nodes at once.

Node i owns the columns that multiply ``[x0 of node i; 1]``. Only their product with that vector
enters the cost and the constraints, and ADMM changes nothing else, so what is kept is the
product: the node's *piece* of the plan. A *row* is a number with a weight and two limits, which
belongs to one node; its value is the sum over the pieces that reach it.
"""

from __future__ import annotations

import numpy as np

from ..._checks import Array, within_limit
from ...numerics.dynamics import MAX_MAP_ENTRIES, by_signal
from ...paper.response import SystemResponse
from .batches import batches
from .network import Indices, Network
from .weighted_rows import WeightedRows


class Pieces:
    """The layout of all pieces in one vector, and what ADMM does with such a vector."""

    def __init__(self, network: Network, hops: int) -> None:
        self.stacked = network.stacked
        self.rows = WeightedRows(network)
        self.batches, wirings = zip(*batches(network, self.rows, hops), strict=True)

        # For each entry of the vector.
        self.row: Indices = np.concatenate([wiring.row for wiring in wirings])
        self.node: Indices = np.concatenate([wiring.node for wiring in wirings])
        self.outward: Array = np.concatenate([wiring.outward for wiring in wirings])
        self.inward: Array = np.concatenate([wiring.inward for wiring in wirings])
        self.later = self._a_step_later()

        pairs = np.unique(self.node * network.size + self.rows.owner[self.row])
        self.links = len(pairs) - network.size  # from a piece to another node's rows
        self.stored = np.zeros(network.size, int)
        for batch in self.batches:
            self.stored[batch.nodes] = batch.stored

    def _a_step_later(self) -> Indices:
        """Return, for each entry, that of the same node for the same row a step later."""
        node_key = self.node * len(self.rows)
        key = node_key + self.row
        later_key = node_key + self.rows.later[self.row]
        order = np.argsort(key)
        return order[np.searchsorted(key[order], later_key)]

    def responses(self, x0: Array) -> Array:
        """Return each node's least piece: its maps times its own initial state and a 1."""
        pieces = [
            batch.maps[..., :-1] @ x0[batch.states][..., None] + batch.maps[..., -1:]
            for batch in self.batches
        ]
        return np.concatenate([piece.ravel() for piece in pieces])

    def total(self, pieces: Array) -> Array:
        """Return the value of each row. Here the nodes send their pieces to the rows' owners."""
        return np.asarray(np.bincount(self.row, pieces * self.outward), float)

    def spread(self, changes: Array) -> Array:
        """Share out a change of each row among the pieces. Here the owners answer."""
        return np.asarray(self.inward * changes[self.row])

    def project(self, pieces: Array) -> Array:
        """Project each piece on its node's local trajectories from rest and without offset."""
        result = np.empty_like(pieces)
        for batch in self.batches:
            basis = batch.basis
            by_basis = pieces[batch.place].reshape(len(basis), -1, basis.shape[1])
            result[batch.place] = (by_basis @ basis @ basis.mT).ravel()
        return result

    def response(self, signals: Array) -> SystemResponse:
        """Return localised maps through a plan, in the user's units like its `signals`."""
        stacked = self.stacked
        n = stacked.n
        within_limit("the size of the maps", stacked.trajectory_length * (n + 1), MAX_MAP_ENTRIES)
        Phi = self._maps_of_x0()
        y = stacked.scaling.normalise(signals).ravel()
        phi = y - Phi @ y[:n]
        by_step = np.column_stack([Phi, phi]).reshape(stacked.T + 1, -1, n + 1)
        return stacked.scaling.response(*by_signal(by_step, n), stacked.T)

    def _maps_of_x0(self) -> Array:
        """Return all nodes' normalised maps from x0 to the trajectory, as one dense matrix."""
        Phi = np.zeros((self.stacked.trajectory_length, self.stacked.n))
        for batch in self.batches:
            rows = self.row[batch.place].reshape(len(batch.nodes), -1)
            outward = self.outward[batch.place].reshape(rows.shape)
            member, entry = np.nonzero(
                rows < self.stacked.trajectory_length
            )  # the rows that are signals
            values = batch.maps[member, entry, :-1] * outward[member, entry, None]
            Phi[rows[member, entry, None], batch.states[member]] = values
        return Phi
