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
from scipy.sparse.linalg import lsqr

from .._checks import Array
from ..paper.problem import Problem, Rows
from ..paper.system import AffineSystem
from . import balancing

EPS = float(np.finfo(float).eps)
NEAR = 30.0  # a bound further off than this many times its signal's scale may be a stand-in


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
        factor = balancing.power_of_two(np.maximum(np.abs(signals - middle).max(axis=0), least))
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
    scale = balancing.by_cost(plant, weight)

    lower, upper = problem._rows(n, m)[1].bounds()
    centre = np.clip(problem.cost._reference(n, m, 0, 0).ravel(), lower, upper)
    # The reference of a signal without weight means nothing: that one rests with the plant.
    unweighted = weight == 0
    if unweighted.any():
        at_rest = _rest(plant, Scaling(centre, scale), unweighted.astype(float))
        centre = np.clip(at_rest, lower, upper)
    return Scaling(centre, scale)


def for_feasible_set(plant: AffineSystem, problem: Problem, domain: Rows | None = None) -> Scaling:
    """Like `for_problem`, but fitted to those constraints that lie near.

    It serves methods that work on the shape of the feasible set, or of a `domain` within it.
    """
    n, m = plant.n, plant.m
    natural = for_problem(plant, problem)
    rows = problem._rows(n, m)[1]
    rows = rows if domain is None else Rows.join([rows, domain], n + m)
    if len(rows.h) == 0:
        return natural

    # A limit comes into play at its distance from the centre, or at once if the plant drifts.
    distance = np.abs(rows.h - rows.H @ natural.centre) / (abs(rows.H) @ natural.scale)
    reach = np.maximum(distance, np.abs(natural.plant(plant).s).max())
    reach[reach < 1e-12 + 1e3 * natural.rounding] = 1
    # Of these distances, the one that is most like the cost's own unit becomes the unit.
    scale = natural.scale * balancing.power_of_two(reach[np.abs(np.log(reach)).argmin()])

    bounds = np.array(rows.bounds())
    reference = np.clip(problem.cost._reference(n, m, 0, 0).ravel(), *bounds)
    boxed = bounds[1] - bounds[0] < 2 * NEAR * scale
    centre = np.where(boxed, reference, natural.centre)
    room = np.abs(bounds - centre)
    room[(room > NEAR * scale) | (room < 1e-9 * scale + 1e3 * EPS * np.abs(centre))] = 0
    sizes = room.max(axis=0)
    weighted_state = np.arange(n + m) < n
    weighted_state &= problem.cost._signal_weights(n, m) > 0
    sizes = np.where((sizes == 0) & weighted_state, scale, sizes)
    return Scaling(centre, balancing.by_sizes(plant, sizes) if sizes.any() else scale)


def for_plant(plant: AffineSystem, input_size: Array) -> Scaling:
    """Centre on an equilibrium with a small input; scale by the effect of inputs of that size."""
    n, m = plant.n, plant.m
    scale = balancing.by_sizes(plant, np.append(np.zeros(n), input_size))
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
    return Scaling(centre.copy(), balancing.power_of_two(scale))


def _rest(plant: AffineSystem, scaling: Scaling, freedom: Array) -> Array:
    """Move the centre towards an equilibrium, each entry as freely as `freedom` says."""
    A, B, drift = scaling.plant(plant).at(0)
    blocks = [sparse.csr_array(A) - sparse.eye_array(plant.n), sparse.csr_array(B)]
    move = lsqr(sparse.hstack(blocks) * freedom, -drift, damp=1e-6, atol=1e-14, btol=1e-14)[0]
    return scaling.restore(move * freedom)
