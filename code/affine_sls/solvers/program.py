"""Problem (2) in normalised signals: what every way of solving it starts from.

The unknown trajectory is ``y = [x_0, u_0, x_1, u_1, ..., x_T, u_T]``. Further variables may
follow it: the departures from a predictor, the input's changes, and slacks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .. import scaling
from .._arrays import Array, Matrix, dense, within_limit
from ..cost import NormCost
from ..predictors import Predictor
from ..problem import Problem
from ..system import AffineSystem, stabilising_gains
from . import extras
from .band import Band, widened

MAX_COEFFICIENTS = 10_000_000
# Defaults, relative to the largest weight of the normalised cost.
PRICE = 1e3  # of a unit of slack
REGULARISATION = 10.0  # of a departure from the prediction by one standard deviation, squared


class Instance(NamedTuple):
    """What changes from one solve to the next."""

    t: int
    x0: Array
    drift: Array  # s for each of the T steps
    reference: Array  # a value for each entry of y
    limits: Array  # for the program's band
    size: float  # of whatever pushes the optimum away from y = 0; a method gets all divided by it


class Solution(NamedTuple):
    """A solver's answer."""

    y: Array
    maps: Array | None = None  # (T+1, n+m, n+1), where the solver has them as variables


class Method(Protocol):
    """A way to solve instances of one program."""

    def __call__(self, instance: Instance) -> Solution | None:
        """Return None if the solver finds no optimum, for whatever reason."""


Recipe = Callable[["Program"], Method]


class Program:
    """The cost, the constraints and the dynamics of a problem, stacked over the horizon."""

    def __init__(
        self,
        plant: AffineSystem,
        problem: Problem,
        predictor: tuple[Predictor, scaling.Scaling] | None = None,
        soft: bool | float = False,
    ) -> None:
        """A `predictor`, with the scaling of its data, takes the place of the plant's dynamics."""
        n, m, T = self.n, self.m, self.T = plant.n, plant.m, problem.horizon
        self.size = (n + m) * (T + 1)
        rows = [part.titled(plant._titles) for part in problem._rows(n, m)]
        self.coefficients = _coefficients(plant, problem, rows[1].H)
        within_limit(
            "the number of coefficients in the problem", self.coefficients, MAX_COEFFICIENTS
        )
        self.scaling = scaling.for_problem(plant, problem)
        self.model = self.scaling.plant(plant)
        self.predictor = predictor and predictor[0].rescaled(predictor[1], self.scaling)
        self.p = problem.cost.p if isinstance(problem.cost, NormCost) else None
        bounds = np.array(rows[0].bounds())
        self.box, self.input_bounds = self.scaling.normalise(bounds), bounds[:, n:]

        stage, last = (Band.of_step(part, self.scaling, n) for part in rows)
        band = Band.over_time(stage, last, T)
        # No decision moves a state row at t = 0: it is a test of x0, made before solving.
        given = (band.step == 0) & ~band.on_input
        self.start = replace(band[given], C=band[given].C[:, :n])
        free = self.predictor.free.shape[2] if self.predictor else 0
        band = Band.stack([band[~given]], self.size + free)
        changes, du = problem._changes(m), self.scaling.scale[n:]
        self.changes = changes is not None
        if changes is not None:
            band = extras.with_changes(band, n, T, changes / du[:, None], du, plant._titles[n:])
        units: Array = np.zeros(0)
        if soft:
            band, units = extras.with_slacks(band)
        self.band, self.width = band, int(band.C.shape[1])

        # The objective is J / unit + price . y + ridge . y^2.
        self._weigh(problem, free)
        self.price, self.ridge = np.zeros((2, self.width))
        price = PRICE * self.largest if soft is True else soft * units
        self.price[self.width - len(units) :] = price / self.unit
        weight = self.predictor.weight if self.predictor else None
        weight = REGULARISATION * self.largest if weight is None else weight
        self.ridge[self.size :][:free] = weight / self.unit
        self._dynamics: tuple[int, Matrix] | None = None
        self._last: tuple[object, tuple[Array, Array, Array], float] | None = None

    def _weigh(self, problem: Problem, free: int) -> None:
        """Set W, so that J / unit is e'We, or a sum of norms of groups of rows of We."""
        n, m, T = self.n, self.m, self.T
        dx, du = np.split(self.scaling.scale, [n])
        scales = [dx, du, dx, du]
        weights = [W * d for W, d in zip(problem.cost._weights(n, m), scales, strict=True)]
        if self.p is None:
            weights = [W * d[:, None] for W, d in zip(weights, scales, strict=True)]
            weights = [(W + W.T) / 2 for W in weights]
        sizes = [size[size > 0] for size in (abs(W).sum(axis=0) for W in weights)]
        self.largest = float(np.concatenate(sizes).max(initial=0)) or 1.0
        # Were the largest weight the unit, a huge P would push the stage cost under the solvers'
        # absolute tolerances. A tiny R beside Q may go under: it only breaks ties.
        least = next((size.min() for size in sizes if size.size), 1.0)
        self.unevenness = self.largest / float(least)
        self.unit = self.largest / min(max(1.0, self.unevenness / 1e3), 1e12)
        Q, R, P, S = (sparse.csr_array(W / self.unit) for W in weights)
        stages = sparse.kron(sparse.eye_array(T), sparse.block_diag([Q, R]), "csr")
        blocks = [stages, P, sparse.csr_array((m + free, m + free)), *[S] * (T * self.changes)]
        W = widened(sparse.block_diag(blocks), self.width, self.width if self.p is None else None)
        W.eliminate_zeros()
        self.weighted = (abs(W).sum(axis=0) > 0)[: self.size].reshape(T + 1, n + m)
        if self.p is not None:
            heights = [Q.shape[0], R.shape[0]] * T + [block.shape[0] for block in blocks[1:]]
            used = np.flatnonzero(np.diff(W.indptr))
            term = np.repeat(np.arange(len(heights)), heights)[used]
            W, self.term = W[used], np.unique(term, return_inverse=True)[1]
        self.W = W

    def instance(self, x0: Array, t: int, reference: Array, past: Array | None = None) -> Instance:
        """Normalise one request. `reference` is [x_ref, u_ref], once or for each step.

        `past` holds the latest samples [x, u], where a predictor or input changes need them.
        """
        key = t if self.model.s.ndim == 2 else 0, reference.tobytes()
        if past is not None or self._last is None or self._last[0] != key:
            target = self.scaling.normalise(reference) * self.weighted
            s, limits = self.model.s, self.band.limits.copy()
            drift = s[t : t + self.T] if s.ndim == 2 else np.tile(s, (self.T, 1))
            if self.predictor:
                drift = self.predictor.offset
            if past is not None:
                seen = self.scaling.normalise(past)
                limits[: self.m * self.changes] = seen[-1, self.n :, None][: self.m * self.changes]
                if self.predictor and self.predictor.past:
                    drift = drift + self.predictor.gain[..., : seen.size] @ seen.ravel()
            least = 1.0 if self.price.any() else 1e-9  # a price does not shrink with the state
            outside = (limits * [1, -1]).max(initial=least)
            size = max(outside, np.abs(drift).max(), np.abs(np.clip(target, *self.box)).max())
            padded = np.append(target, np.zeros(self.width - self.size))
            self._last = key, (drift, padded, limits), float(size)
        start = self.scaling.normalise(x0)
        return Instance(t, start, *self._last[1], max(self._last[2], float(np.abs(start).max())))

    def restore(self, y: Array, x0: Array) -> Array:
        """Return `y` in the user's units, a row a step, with x0 and the input bounds exact."""
        signals = self.scaling.restore(y[: self.size].reshape(self.T + 1, -1))
        signals[0, : self.n] = x0
        u, (lower, upper) = signals[:, self.n :], self.input_bounds
        np.minimum(np.maximum(u, lower), upper, out=u)
        return signals

    def stages(self, t: int) -> list[tuple[Matrix, Matrix]]:
        """Return (A, B) for each step of a plan that starts at time `t`."""
        return [self.model.at(t + k)[:2] for k in range(self.T)]

    def stabilised(self, t: int) -> list[tuple[Array, Array, Array]]:
        """Return dense (A, B) for each step, with a gain K that keeps the states small."""
        stages = [(dense(A), dense(B)) for A, B in self.stages(t)]
        return [(A, B, K) for (A, B), K in zip(stages, stabilising_gains(stages), strict=True)]

    @property
    def varying(self) -> bool:
        """Whether A or B changes with time."""
        return bool(self.model.A.ndim == 3 or self.model.B.ndim == 3)

    def dynamics(self, t: int) -> Matrix:
        """Return E, such that the trajectories are the y with ``E y = [x0; drift]``."""
        t = t if self.varying else 0
        if self._dynamics is None or self._dynamics[0] != t:
            n, width = self.n, self.n + self.m
            step = np.arange(self.T)[:, None]
            if self.predictor:
                gain = np.dstack([self.predictor.gain[..., -self.size :], self.predictor.free])
                step, row, column = np.nonzero(gain)
                values, column = gain[step, row, column], column - step * width
            elif self.varying:
                blocks = np.array([np.hstack([dense(A), dense(B)]) for A, B in self.stages(t)])
                step, row, column = np.nonzero(blocks)
                values = blocks[step, row, column]
            else:
                block = sparse.hstack([sparse.coo_array(M) for M in self.model.at(0)[:2]])
                row, column, values = block.row, block.col, np.tile(block.data, self.T)
            state = np.arange(n * (self.T + 1))
            rows = np.append(state, (step + 1) * n + row)
            columns = np.append(state // n * width + state % n, step * width + column)
            entries = np.append(np.ones(len(state)), -values), (rows, columns)
            self._dynamics = t, sparse.csr_array(entries, shape=(len(state), self.width))
        return self._dynamics[1]


def driven(instance: Instance) -> Array:
    """Return the right-hand side of ``E y = [x0; drift]``."""
    return np.concatenate([instance.x0, instance.drift.ravel()])


def _coefficients(plant: AffineSystem, problem: Problem, H: Matrix) -> int:
    """Count the nonzeros of the dynamics, the cost and the constraints over the horizon."""
    parts = [*plant.at(0)[:2], *problem.cost._weights(plant.n, plant.m)[:2], H]
    per_step = plant.n + plant.m + sum(int((part != 0).sum()) for part in parts)
    return per_step * (problem.horizon + 1)
