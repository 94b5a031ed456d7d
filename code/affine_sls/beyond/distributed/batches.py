"""The local trajectories of all nodes, in terms of the rows, stacked so that numpy does the loops.

Each entry of a node's piece is stretched, so that ADMM's penalty on the piece is Euclidean.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from hashlib import sha256
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._checks import Array
from ...tolerances import PENALTY_DIGITS
from .locality import localise
from .network import Indices, Network
from .weighted_rows import WeightedRows

# A node's say in correcting another's row, relative to the owner's. It was chosen on networks of
# swing nodes, and changes the speed, not the optimum.
FOREIGN = 0.03
ALIKE = 16  # so many nodes with one and the same basis share a single copy of it


class Batch(NamedTuple):
    """Nodes whose local problems have one shape, stacked along the first axis."""

    place: slice  # in the vector of all pieces
    nodes: list[int]
    states: Indices
    maps: Array
    basis: Array  # orthonormal, and orthogonal to the maps; one for each node, or one for all

    @property
    def stored(self) -> int:
        """How many numbers each node keeps: its basis, its maps and its piece."""
        return int(self.basis[0].size + self.maps[0].size + self.maps.shape[1])


class Wiring(NamedTuple):
    """For each entry of a batch's pieces, how it is tied to a row."""

    row: Indices
    node: Indices
    outward: Array  # the factor on its way to the row
    inward: Array  # and that on a change of the row, on the way back


class _Node(NamedTuple):
    """A node's local trajectories, as values of the rows that they reach."""

    rows: Indices
    say: Array  # in correcting each of them
    maps: Array
    free: Array


class _Group(NamedTuple):
    nodes: list[int]
    share_a_basis: bool


def batches(network: Network, rows: WeightedRows, hops: int) -> Iterator[tuple[Batch, Wiring]]:
    """Yield batches that hold each node once, in the order of their places."""
    waiting = dict(enumerate(_nodes(network, rows, hops)))
    total_say = np.zeros(len(rows))
    for node in waiting.values():
        total_say[node.rows] += node.say

    first = 0
    for group in _groups(waiting, total_say, rows.metric):
        members = [waiting.pop(i) for i in group.nodes]  # so that no basis is held twice for long
        reached = np.array([member.rows for member in members])
        share = np.array([member.say for member in members]) / total_say[reached]
        stretch = np.sqrt(rows.metric[reached] / share)
        maps, basis = _stretched(members, stretch, group.share_a_basis)

        place = slice(first, first + reached.size)
        states = np.array([network.states(i) for i in group.nodes])
        wiring = Wiring(
            row=reached.ravel(),
            node=np.repeat(group.nodes, reached.shape[1]),
            outward=(1 / stretch).ravel(),
            inward=(share * stretch).ravel(),
        )
        yield Batch(place, group.nodes, states, maps, basis), wiring
        first = place.stop


def _nodes(network: Network, rows: WeightedRows, hops: int) -> Iterator[_Node]:
    """Yield each node. Those whose bases are equal get the very same array."""
    M = rows.M.tocsc()
    bases: dict[tuple[tuple[int, ...], bytes], Array] = {}
    for node, local in enumerate(localise(network, hops)):
        columns = M[:, local.entries]
        reached, renumbered = np.unique(columns.indices, return_inverse=True)
        to_rows = sparse.csc_array((columns.data, renumbered, columns.indptr))
        say = np.where(rows.owner[reached] == node, 1, FOREIGN)
        free = to_rows @ local.free
        fingerprint = free.shape, sha256(free.tobytes()).digest()
        free = bases.setdefault(fingerprint, free)
        yield _Node(reached.astype(np.intp), say, to_rows @ local.maps, free)


def _groups(nodes: dict[int, _Node], total_say: Array, metric: Array) -> list[_Group]:
    """Group the nodes by their basis where many have the same, and otherwise by their shape.

    Reading a basis for each node from memory is most of the time of an iteration.
    """
    by_basis: dict[object, list[int]] = defaultdict(list)
    for i, node in nodes.items():
        penalty = (metric[node.rows] * total_say[node.rows] / node.say).round(PENALTY_DIGITS)
        by_basis[node.maps.shape, id(node.free), penalty.tobytes()].append(i)

    sharing = []
    by_shape: dict[object, list[int]] = defaultdict(list)
    for alike in by_basis.values():
        if len(alike) >= ALIKE:
            sharing.append(_Group(alike, share_a_basis=True))
        else:
            node = nodes[alike[0]]
            by_shape[node.maps.shape, node.free.shape] += alike
    return sharing + [_Group(group, share_a_basis=False) for group in by_shape.values()]


def _stretched(members: list[_Node], stretch: Array, share_a_basis: bool) -> tuple[Array, Array]:
    """Return the maps and the bases of a batch."""
    with_a_basis = members[:1] if share_a_basis else members
    basis = np.array([member.free for member in with_a_basis])
    for i in range(len(basis)):  # one at a time, which takes less memory
        basis[i] = np.linalg.qr(basis[i] * stretch[i, :, None]).Q
    maps = np.array([member.maps for member in members]) * stretch[..., None]
    maps -= basis @ (basis.mT @ maps)
    return maps, basis
