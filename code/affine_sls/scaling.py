"""Units and offsets, normalised in one place.

Every rank test and every solve works on ``(signal - centre) / scale``. The change of variables
is exact, so it alters no answer; it only keeps a state in microradians, or a level measured from
the seabed, from drowning the others in rounding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import lsqr, spsolve

from ._arrays import Array, Matrix
from .problem import Problem
from .system import AffineSystem

EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Scaling:
    """A centre and a scale for each entry of [x; u]."""

    centre: Array
    scale: Array

    def normalise(self, signals: Array) -> Array:
        """Normalise [x; u] along the last axis, or x alone."""
        size = signals.shape[-1]
        return (signals - self.centre[:size]) / self.scale[:size]

    def restore(self, signals: Array) -> Array:
        """Undo `normalise`."""
        size = signals.shape[-1]
        return signals * self.scale[:size] + self.centre[:size]

    def inverse(self) -> Scaling:
        return Scaling(-self.centre / self.scale, 1 / self.scale)

    def fitted(self, signals: Array, least: Array, movable: NDArray[np.bool_]) -> Scaling:
        """Return a scaling in which the rows `signals`, normalised by this one, are of size 1.

        No scale falls under `least` times this one's, and only the `movable` centres move.
        """
        middle = np.where(movable, np.median(signals, axis=0), 0)
        factor = _power_of_two(np.maximum(np.abs(signals - middle).max(axis=0), least))
        return Scaling(self.restore(factor * np.round(middle / factor)), factor * self.scale)

    def same_as(self, other: Scaling) -> bool:
        return np.array_equal(self.centre, other.centre) and np.array_equal(self.scale, other.scale)

    def plant(self, plant: AffineSystem) -> AffineSystem:
        """Return the plant that the normalised signals obey."""
        (x, u), (dx, du) = np.split(self.centre, [plant.n]), np.split(self.scale, [plant.n])
        A, B = plant.A * dx / dx[:, None], plant.B * du / dx[:, None]
        return AffineSystem(A, B, (plant.A @ x - x + plant.B @ u + plant.s) / dx)

    def maps(self, maps: Array) -> Array:
        """Restore noiseless maps [Phi, phi], given as (T+1, n+m, n+1), to the user's units."""
        n = maps.shape[-1] - 1
        Phi = maps[..., :n] * self.scale[:, None] / self.scale[:n]
        phi = self.restore(maps[..., n]) - Phi @ self.centre[:n]
        return np.concatenate([Phi, phi[..., None]], axis=-1)

    @property
    def rounding(self) -> float:
        """The rounding error that the offsets alone put on a normalised signal."""
        return EPS * float(np.max(np.abs(self.centre) / self.scale))


def for_problem(plant: AffineSystem, problem: Problem) -> Scaling:
    """Centre on the reference, and make the dynamics and the weights of like size.

    No constraint has a say in the scale. A bound may be a stand-in such as 9999999, and then
    tells nothing of how large its signal is.
    """
    n, m = plant.n, plant.m
    weight = problem.cost._signal_weights(n, m)
    # The cost is one more link between the signals. Its known size is 1.
    known_sizes = np.append(np.zeros(n + m), 1.0)
    scale = _balance(plant, sparse.csr_array(weight[None]), known_sizes)

    lower, upper = problem._rows(n, m)[1].bounds()
    centre = np.clip(problem.cost._reference(n, m, 0, 0).ravel(), lower, upper)
    # The reference of a signal without weight means nothing: that one rests with the plant.
    unweighted = weight == 0
    if unweighted.any():
        at_rest = _rest(plant, Scaling(centre, scale), unweighted.astype(float))
        centre = np.clip(at_rest, lower, upper)
    return Scaling(centre, scale)


def for_plant(plant: AffineSystem, input_size: Array) -> Scaling:
    """Centre on an equilibrium with a small input; scale by the effect of inputs of that size."""
    n, m = plant.n, plant.m
    scale = _balance(plant, sparse.csr_array((0, n + m)), np.concatenate([np.zeros(n), input_size]))
    freedom = np.concatenate([np.ones(n), np.full(m, 1e-3)])
    return Scaling(_rest(plant, Scaling(np.zeros(n + m), scale), freedom), scale)


def for_data(samples: Array, n: int) -> Scaling:
    """Centre on the calmest of the rows [x, u], and scale by how far the signals stray from it.

    A mean and a variance would be set by the last few samples of a record that diverges, and
    would wipe out the early ones, which alone show the input and the offset.
    """
    moves = np.abs(np.diff(samples[:, :n], axis=0, append=samples[:1, :n]))
    centre = samples[np.argmin((moves / np.maximum(moves.max(axis=0), 1e-300)).max(axis=1))]
    away = np.abs(samples - centre)
    away[away < 1e3 * EPS * np.abs(centre)] = 0

    def typical(rows: Array) -> Array:
        return np.array([np.median(v[v > 0]) if v.any() else 0.0 for v in rows.T])

    scale = typical(away)
    moving = scale > 0
    scale[~moving] = np.where(centre != 0, np.abs(centre), 1.0)[~moving]
    while moving.all() and len(away) >= 4 * (len(centre) + 1):
        away = away[np.argsort((away / scale)[:, :n].max(axis=1))[: len(away) // 2]]
        shrink = typical(away) / scale
        if not shrink.all() or shrink[:n].min() > 0.02 * shrink[n:].min():
            break
        scale = scale * shrink
    return Scaling(centre.copy(), _power_of_two(scale))


def _power_of_two(sizes: Array) -> Array:
    """Return the nearest powers of two, which scale without rounding."""
    return np.exp2(np.round(np.log2(sizes)))


def _rest(plant: AffineSystem, scaling: Scaling, freedom: Array) -> Array:
    """Move the centre towards an equilibrium, each entry as freely as `freedom` says."""
    A, B, drift = scaling.plant(plant).at(0)
    blocks = [sparse.csr_array(A) - sparse.eye_array(plant.n), sparse.csr_array(B)]
    move = lsqr(sparse.hstack(blocks) * freedom, -drift, damp=1e-6, atol=1e-14, btol=1e-14)[0]
    return scaling.restore(move * freedom)


def _balance(plant: AffineSystem, links: Matrix, extent: Array) -> Array:
    """Return the scales of [x; u] that bring the coefficients closest to 1, in logarithms.

    The coefficients are those of A and B, and of `links`, whose rows get scales of their own.
    `extent` is the known size of each signal, then of each link, or 0. This is the scaling of
    Curtis and Reid (1972), reweighted so that a negligible coefficient has little say.
    """
    n, size = plant.n, plant.n + plant.m
    A, B = (abs(M).max(axis=0) if M.ndim == 3 else M for M in (plant.A, plant.B))
    dynamics = sparse.hstack([sparse.csr_array(A), sparse.csr_array(B)])
    graph = sparse.vstack([dynamics, sparse.csr_array((size - n, size)), links]).tocoo()
    edge = (graph.row != graph.col) & (graph.data != 0)
    known = np.flatnonzero(extent)
    node = sparse.eye_array(len(extent), format="csr")
    D = sparse.vstack([node[graph.col[edge]] - node[graph.row[edge]], node[known]]).tocsr()
    logs = np.concatenate([np.log2(np.abs(graph.data[edge])), -np.log2(extent[known])])
    # What is known of a signal itself comes first. A weak coupling says little about its size.
    direct = np.append(graph.row[edge] >= size, np.ones(len(known), dtype=bool))
    trust = np.where(direct, 4.0, 1.0)
    weight, level = np.where(direct, 4.0, 1e-3), np.zeros(len(extent))
    for iteration in range(30):
        weighted = D.T * weight
        previous, level = level, spsolve((weighted @ D + 1e-9 * node).tocsc(), -weighted @ logs)
        if iteration and np.abs(level - previous).max() < 0.05:
            break
        weight = trust / (1 + np.minimum(logs + D @ level, 0) ** 2 / 4)
    return np.exp2(np.round(level[:size]))  # powers of two scale without rounding
