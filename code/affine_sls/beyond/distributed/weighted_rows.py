"""The cost and the constraints as rows: numbers that each have a weight, two limits and a node."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._checks import Array, Matrix
from ...numerics.rows import is_bound
from ...numerics.stacked import StackedProblem
from .network import Indices, Network

# The penalty on a row without cost, relative to the largest weight. It was chosen on networks of
# swing nodes, and changes the speed, not the optimum.
FLOOR = 0.01


class WeightedRows:
    """The rows ``M y``: every signal, then each constraint and cost term that mixes several."""

    def __init__(self, network: Network) -> None:
        stacked = network.stacked
        C = stacked.band.C
        mixed = ~is_bound(C)
        signal_weights, terms, term_weights = _diagonalised(stacked.objective.W)
        self.M: Matrix = sparse.vstack(
            [sparse.eye_array(stacked.trajectory_length), C[mixed], terms], "csr"
        )
        self.weight = np.concatenate([signal_weights, np.zeros(mixed.sum()), term_weights])
        self.metric = self.weight + FLOOR  # ADMM's penalty on a row is in proportion to this

        # For each row of the band, the row here that it limits.
        self.limited = _first_columns(C).astype(np.intp)
        self.limited[mixed] = stacked.trajectory_length + np.arange(mixed.sum())

        owner_of_entry = np.tile(network.owner, stacked.T + 1)
        self.owner = owner_of_entry[_first_columns(self.M)]
        self.later = _a_step_later(self.M, stacked)

    def __len__(self) -> int:
        return len(self.weight)


def _first_columns(M: Matrix) -> Indices:
    """Return the column of the first entry in each row."""
    return np.asarray(M.indices[M.indptr[:-1]])


def _diagonalised(W: Matrix) -> tuple[Array, Matrix, Array]:
    """Return the weights of single signals, then the rows and weights of the terms that mix them.

    In its eigenvectors, a full block of W is diagonal too.
    """
    _, block = connected_components(W, directed=False)
    coupled = np.bincount(block)[block] > 1
    signal_weights = np.where(coupled, 0, W.diagonal())
    if not coupled.any():
        return signal_weights, sparse.csr_array((0, len(block))), np.zeros(0)

    by_block = np.flatnonzero(coupled)[np.argsort(block[coupled], kind="stable")]
    blocks = W[by_block][:, by_block]
    directions, weights = [], []
    first = 0
    for count in np.unique_counts(block[by_block]).counts:
        within = slice(first, first + count)
        values, vectors = np.linalg.eigh(blocks[within, within].toarray())
        directions.append(vectors.T)
        weights.append(np.maximum(values, 0))
        first += count
    selection = sparse.eye_array(len(block), format="csr")[by_block]
    return signal_weights, sparse.block_diag(directions) @ selection, np.concatenate(weights)


def _a_step_later(M: Matrix, stacked: StackedProblem) -> Indices:
    """Return, for each row, the same row a step later, or itself if there is none."""
    width = stacked.n + stacked.m
    later = np.arange(M.shape[0])
    later[: stacked.trajectory_length - width] += width
    latest: dict[tuple[bytes, bytes], int] = {}  # of the mixed rows with the same coefficients
    for row in range(stacked.trajectory_length, M.shape[0]):
        entries = slice(M.indptr[row], M.indptr[row + 1])
        signals = M.indices[entries] % width
        coefficients = signals.tobytes(), M.data[entries].tobytes()
        if coefficients in latest:
            later[latest[coefficients]] = row
        latest[coefficients] = row
    return later
