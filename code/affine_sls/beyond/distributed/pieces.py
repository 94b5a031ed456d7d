"""Localised maps as ADMM holds them, with the column step for all nodes at once.

Node i owns the columns that multiply ``[x0 of node i; 1]``. Only their product with that vector
enters the cost and the constraints, and ADMM changes nothing else, so what is kept is the
product: the node's *piece* of the plan. A *row* is a number with a weight and two limits, which
belongs to one node; its value is the sum over the pieces that reach it.
"""

from __future__ import annotations

from collections import defaultdict
from hashlib import sha256
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._checks import Array, Matrix, within_limit
from ...numerics.dynamics import MAX_MAP_ENTRIES, by_signal
from ...numerics.stacked import StackedProblem
from ...paper.response import SystemResponse
from .locality import Indices, Network

# Both were chosen on networks of swing nodes. They change the speed, not the optimum.
FOREIGN = 0.03  # a node's share in correcting another's row, relative to the owner's
FLOOR = 0.01  # the penalty on a row without cost, relative to the largest weight
ALIKE = 16  # so many nodes with one and the same basis share a single copy of it


class Batch(NamedTuple):
    """Nodes whose local problems have one shape, stacked along the first axis."""

    place: slice  # in the vector of all pieces
    states: Indices
    maps: Array
    basis: Array  # orthonormal, and orthogonal to the maps; one for each node, or one for all


class _Node(NamedTuple):
    rows: Indices
    share: Array
    maps: Array
    free: Array


class Rows:
    """The rows ``M y``: every signal, then each constraint and cost term that mixes several."""

    def __init__(self, program: StackedProblem) -> None:
        size, C, W = program.size, program.band.C, program.objective.W
        single = np.diff(C.indptr) == 1
        part = connected_components(W, directed=False)[1]
        coupled = np.bincount(part)[part] > 1
        blocks, weights = [sparse.eye_array(size), C[~single]], [W.diagonal() * ~coupled]
        weights.append(np.zeros(blocks[1].shape[0]))
        # In its eigenvectors, a full weight is diagonal too.
        order = np.flatnonzero(coupled)[np.argsort(part[coupled], kind="stable")]
        if len(order):
            terms, ends = W[order][:, order], np.cumsum(np.unique_counts(part[order]).counts)
            pairs = [
                np.linalg.eigh(terms[a:b, a:b].toarray())
                for a, b in zip([0, *ends[:-1]], ends, strict=True)
            ]
            blocks.append(sparse.block_diag([v.T for _, v in pairs]) @ blocks[0].tocsr()[order])
            weights += [np.maximum(values, 0) for values, _ in pairs]
        self.M: Matrix = sparse.vstack(blocks, "csr")
        self.weight = np.concatenate(weights)
        self.limited = np.where(single, C.indices[C.indptr[:-1]], size + np.cumsum(~single) - 1)
        self.metric = self.weight + FLOOR
        self.later = self._later(program)

    def _later(self, program: StackedProblem) -> Indices:
        """Return, for each row, the same row a step later, or itself if there is none."""
        M, width = self.M, program.n + program.m
        later = np.arange(M.shape[0])
        later[: program.size - width] += width
        seen: dict[tuple[bytes, bytes], int] = {}
        for row in range(program.size, M.shape[0]):
            entries = slice(M.indptr[row], M.indptr[row + 1])
            key = (M.indices[entries] % width).tobytes(), M.data[entries].tobytes()
            later[seen.get(key, row)] = row
            seen[key] = row
        return later


class Pieces:
    """All pieces in one vector, each entry stretched so that the penalty on it is Euclidean."""

    def __init__(self, network: Network, hops: int) -> None:
        self.program, self.rows = network.program, Rows(network.program)
        M, owners = self.rows.M.tocsc(), np.tile(network.owner, self.program.T + 1)
        self.owner = owners[self.rows.M.indices[self.rows.M.indptr[:-1]]]  # of each row
        found, total = {}, np.zeros(M.shape[0])
        distinct: dict[tuple[tuple[int, ...], bytes], Array] = {}
        for node, local in enumerate(network.localise(hops)):
            near = M[:, local.entries]
            rows, index = np.unique(near.indices, return_inverse=True)
            near = sparse.csc_array((near.data, index, near.indptr))
            share = np.where(self.owner[rows] == node, 1, FOREIGN)
            total[rows] += share
            free = near @ local.free
            free = distinct.setdefault((free.shape, sha256(free.tobytes()).digest()), free)
            found[node] = _Node(rows.astype(np.intp), share, near @ local.maps, free)
        distinct.clear()

        self.batches, self.stored, parts, end = [], np.zeros(network.size, int), [], 0
        for nodes, alike in _groups(found, total, self.rows.metric):
            *fields, bases = zip(*map(found.pop, nodes), strict=True)
            rows, share, maps = map(np.array, fields)
            free, share = np.array(bases[:1] if alike else bases), share / total[rows]
            stretch = np.sqrt(self.rows.metric[rows] / share)
            maps *= stretch[..., None]
            for basis, factor in zip(free, stretch, strict=False):
                basis[:] = np.linalg.qr(basis * factor[:, None]).Q
            maps -= free @ (free.mT @ maps)
            states = np.array([network.states(i) for i in nodes])
            self.batches.append(Batch(slice(end, end := end + rows.size), states, maps, free))
            self.stored[nodes] = free[0].size + maps[0].size + rows.shape[1]
            parts.append((rows, np.repeat(nodes, rows.shape[1]), 1 / stretch, share * stretch))
        # For each entry: its row, its node, and the factors on its way to the row and back.
        self.row, self.node, self.outward, self.inward = (
            np.concatenate([a.ravel() for a in part]) for part in zip(*parts, strict=True)
        )
        pairs = np.unique(self.node * network.size + self.owner[self.row])
        self.links = len(pairs) - network.size  # from a piece to another node's rows
        key = self.node * M.shape[0] + self.row
        order = np.argsort(key)
        self.later = order[np.searchsorted(key[order], key - self.row + self.rows.later[self.row])]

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
        for place, _, _, basis in self.batches:
            along = pieces[place].reshape(len(basis), -1, basis.shape[1]) @ basis
            result[place] = (along @ basis.mT).ravel()
        return result

    def response(self, y: Array) -> SystemResponse:
        """Return localised maps through the plan `y`, in the user's units like `y`."""
        program, n = self.program, self.program.n
        within_limit("the size of the maps", program.size * (n + 1), MAX_MAP_ENTRIES)
        result = np.zeros((program.size, n + 1))
        for place, states, maps, _ in self.batches:
            rows, factors = (v[place].reshape(len(maps), -1) for v in (self.row, self.outward))
            node, entry = np.nonzero(rows < program.size)
            values = maps[node, entry, :-1] * factors[node, entry, None]
            result[rows[node, entry, None], states[node]] = values
        plan = program.scaling.normalise(y).ravel()
        result[:, n] = plan - result[:, :n] @ plan[:n]
        X, U = by_signal(result.reshape(program.T + 1, -1, n + 1), n)
        return program.scaling.response(X, U, program.T)


def _groups(found: dict[int, _Node], total: Array, metric: Array) -> list[tuple[list[int], bool]]:
    """Return the nodes of each batch, and whether they have the same basis.

    Reading a basis for each node from memory is most of the time of an iteration.
    """
    same: dict[object, list[int]] = defaultdict(list)
    shapes: dict[object, list[int]] = defaultdict(list)
    for node, (rows, share, maps, free) in found.items():
        penalty = (metric[rows] * total[rows] / share).round(12)  # sums in another order
        same[maps.shape, id(free), penalty.tobytes()].append(node)
    for nodes in same.values():
        if len(nodes) < ALIKE:
            shapes[found[nodes[0]].maps.shape, found[nodes[0]].free.shape] += nodes
    shared = [(nodes, True) for nodes in same.values() if len(nodes) >= ALIKE]
    return shared + [(nodes, False) for nodes in shapes.values()]
