"""Problem (2) in normalised signals: what every way of solving it starts from.

The unknown trajectory is ``y = [x_0, u_0, x_1, u_1, ..., x_T, u_T]``. Further variables may
follow it: the departures from a predictor, the input's changes, and slacks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .._checks import Array, Matrix, dense, within_limit
from ..data.predictors import Predictor
from ..paper.cost import NormCost
from ..paper.problem import Problem
from ..paper.system import AffineSystem, stabilising_gains
from . import allowances as tolerances
from . import extras, scaling
from .band import OUTWARD, Band, widened

MAX_COEFFICIENTS = 10_000_000
# Defaults, relative to the largest weight of the normalised cost.
PRICE = 1e3  # of a slack as large as the request
REGULARISATION = 10.0  # of a departure from the prediction by one standard deviation, squared
AT_REST = 0.01  # a request counts as no smaller than this share of the reference and the offset


class Request(NamedTuple):
    """What a controller is asked, in the user's units."""

    x0: Array
    t: int
    reference: Array  # [x_ref, u_ref], once or for each step
    past: Array | None = None  # the latest samples [x, u], for a predictor or input changes


class Instance(NamedTuple):
    """A request in the normalised signals of one program."""

    t: int
    driven: Array  # [x0; s for each of the T steps], the right-hand side of the dynamics
    reference: Array  # a value for each entry of y
    limits: Array  # for the program's band
    size: float  # of whatever pushes the optimum away from y = 0; a method gets all divided by it
    n: int  # the number of states
    price_factor: float = 1.0  # on the program's prices

    @property
    def x0(self) -> Array:
        return self.driven[: self.n]

    @property
    def drift(self) -> Array:
        return self.driven[self.n :].reshape(-1, self.n)


class Multipliers(NamedTuple):
    """A solver's evidence that its answer is optimal."""

    dynamics: Array  # for each equation
    limits: Array  # for each row of the band: positive at the upper limit, negative at the lower
    terms: Array  # for each row of W, if the cost is a sum of norms


class Solution(NamedTuple):
    """A solver's answer."""

    y: Array
    maps: Array | None = None  # (T+1, n+m, n+1), where the solver has them as variables
    multipliers: Multipliers | None = None


class Method(Protocol):
    """A way to solve instances of one program."""

    def __call__(self, instance: Instance) -> Solution | None:
        """Return None if the solver finds no optimum, for whatever reason."""


Recipe = Callable[["Program"], Method]


class Program:
    """The cost, the constraints and the dynamics of a problem, stacked over the horizon.

    The objective is ``J / unit + price . y + ridge . y^2``. A `predictor`, with the scaling of its
    data, takes the place of the plant's dynamics. With an `other` scaling than the natural one, it
    is the same problem with the same tolerances, in other numbers. `rescaled(other)` makes that.
    `recorded` holds the sizes of the signals in the data, if the plant was found from any.
    """

    def __init__(
        self,
        plant: AffineSystem,
        problem: Problem,
        predictor: tuple[Predictor, scaling.Scaling] | None = None,
        soft: bool | float = False,
        other: scaling.Scaling | None = None,
        recorded: Array | None = None,
    ) -> None:
        self.n, self.m, self.T = plant.n, plant.m, problem.horizon
        self.size = (self.n + self.m) * (self.T + 1)
        coefficients = _coefficients(plant, problem)
        within_limit("the number of coefficients in the problem", coefficients, MAX_COEFFICIENTS)
        self.rescaled: Callable[[scaling.Scaling], Program] = partial(
            Program, plant, problem, predictor, soft, recorded=recorded
        )
        self.soft = soft
        self.p = problem.cost.p if isinstance(problem.cost, NormCost) else None

        natural = scaling.for_problem(plant, problem)
        self.scaling = other or natural
        self.natural_scale = natural.scale / self.scaling.scale  # in this program's signals
        stated = tolerances.stated_size(plant, problem, natural.scale, recorded)
        self.signal_units = tolerances.signal_units(plant, problem, natural.scale, stated)
        self.least_size = max(AT_REST * min(1.0, stated) * self.natural_scale.min(), 1e-30)
        self.model = self.scaling.plant(plant)
        self.predictor = predictor and predictor[0].rescaled(predictor[1], self.scaling)
        departures = self.predictor.free.shape[2] if self.predictor else 0

        softened, slack_units = self._limit(problem, plant._titles, departures)
        self._weigh(problem, departures)

        self.price = np.zeros(self.width)
        slacks = slice(self.width - len(slack_units), self.width)
        natural_sizes = abs(softened) @ np.resize(self.natural_scale, softened.shape[1])
        default_price = PRICE * _largest_weight(problem, natural.scale, self.n) / natural_sizes
        self.price[slacks] = (default_price if soft is True else soft * slack_units) / self.unit
        # What fraction of the prices the default ones would be, for a request of size 1.
        self.default_price_factor = np.min(
            default_price / self.unit / self.price[slacks], initial=np.inf
        )

        self.ridge = np.zeros(self.width)
        if predictor:
            weight = predictor[0].weight
            if weight is None:
                weight = REGULARISATION * _largest_weight(problem, predictor[1].scale, self.n)
            self.ridge[self.size : self.size + departures] = weight / self.unit
        self._dynamics: tuple[int, Matrix] | None = None
        self._last: tuple[object, tuple[Array, Array, Array], float] | None = None

    def _limit(self, problem: Problem, titles: list[str], departures: int) -> tuple[Matrix, Array]:
        """Set the band, and the variables that it needs. Return each slack's row and units."""
        n, m, T = self.n, self.m, self.T
        rows = [part.titled(titles) for part in problem._rows(n, m)]
        bounds = np.array(rows[0].bounds())
        self.box = self.scaling.normalise(bounds)
        self.input_bounds = bounds[:, n:]

        reference = problem.cost._reference(n, m, 0, 0).ravel()
        allowed = [tolerances.allowances(part, reference, self.signal_units) for part in rows]
        stage, last = (
            Band.of_step(*pair, self.scaling, n, bool(self.soft))
            for pair in zip(rows, allowed, strict=True)
        )
        band = Band.over_time(stage, last, T)
        # No decision moves a state row at t = 0: it is a test of x0, made before solving.
        given = (band.step == 0) & ~band.on_input
        self.start = replace(band[given], C=band[given].C[:, :n])
        band = Band.stack([band[~given]], self.size + departures)

        # Each variable is about as large as `kin` times the sizes of the signals [x; u].
        signals = sparse.eye_array(n + m, format="csr")
        kin = [sparse.kron(np.ones((T + 1, 1)), signals), sparse.csr_array((departures, n + m))]
        changes = problem._changes(m)
        self.changes = changes is not None
        if changes is not None:
            du = self.scaling.scale[n:]
            band = extras.with_changes(band, n, T, changes / du[:, None], du, titles[n:])
            kin.append(sparse.kron(np.ones((T, 1)), signals[n:]))
        self.kin = sparse.vstack(kin, "csr")

        softened = band.C[:0]
        slack_units: Array = np.zeros(0)
        if self.soft:
            band, softened, slack_units = extras.with_slacks(band)
            self.kin = sparse.vstack([self.kin, abs(softened) @ self.kin], "csr")
        self.band, self.width = band, int(band.C.shape[1])
        return softened, slack_units

    def _weigh(self, problem: Problem, free: int) -> None:
        """Set W, so that J / unit is e'We, or a sum of norms of groups of rows of We."""
        n, m, T = self.n, self.m, self.T
        weights = _scaled_weights(problem, self.scaling.scale, n)
        sizes = [size[size > 0] for size in (abs(W).sum(axis=0) for W in weights)]
        largest = _largest_weight(problem, self.scaling.scale, n)
        # Were the largest weight the unit, a huge P would push the stage cost under the solvers'
        # absolute tolerances. A tiny R beside Q may go under: it only breaks ties.
        least = next((size.min() for size in sizes if size.size), 1.0)
        self.unevenness = largest / float(least)
        self.unit = largest / min(max(1.0, self.unevenness / 1e3), 1e12)
        Q, R, P, S = (sparse.csr_array(W / self.unit) for W in weights)
        # The weight on each signal in the cost's main part: Q, unless that is zero.
        parts = [np.pad(abs(W).sum(axis=0), (0, m)) for W in (Q, P)]
        parts += [np.pad(abs(W).sum(axis=0), (n, 0)) for W in (R, S)]
        self.main_weights = next((part for part in parts if part.any()), parts[0])
        stages = sparse.kron(sparse.eye_array(T), sparse.block_diag([Q, R]), "csr")
        blocks = [stages, P, sparse.csr_array((m + free, m + free)), *[S] * (T * self.changes)]
        W = widened(sparse.block_diag(blocks), self.width, self.width if self.p is None else None)
        W.eliminate_zeros()
        self.weighted = (abs(W).sum(axis=0) > 0)[: self.size].reshape(T + 1, n + m)
        if self.p is not None:
            heights = [Q.shape[0], R.shape[0]] * T + [block.shape[0] for block in blocks[1:]]
            used = np.flatnonzero(np.diff(W.indptr))
            term = np.repeat(np.arange(len(heights)), heights)[used]
            # With p = 1 each row is a term of its own.
            self.term = np.unique(used if self.p == 1 else term, return_inverse=True)[1]
            W = W[used]
        self.W = W

    def instance(self, request: Request) -> Instance:
        """Normalise one request."""
        x0, t, reference, past = request
        key = t if self.model.s.ndim == 2 else 0, reference.tobytes()
        if past is not None or self._last is None or self._last[0] != key:
            target = self.scaling.normalise(reference) * self.weighted
            s, limits = self.model.s, self.band.limits.copy()
            drift = s[t : t + self.T] if s.ndim == 2 else np.tile(s, (self.T, 1))
            if self.predictor:
                drift = self.predictor.offset
            if past is not None:
                seen = self.scaling.normalise(past)
                if self.changes:
                    limits[: self.m] = seen[-1, self.n :, None]
                if self.predictor and self.predictor.past:
                    drift = drift + self.predictor.gain[..., : seen.size] @ seen.ravel()
            violation_at_zero = (-limits * OUTWARD).max(initial=self.least_size)
            pull = np.abs(np.clip(target, *self.box)).max()
            size = max(violation_at_zero, np.abs(drift).max(), pull)
            padded = np.append(target, np.zeros(self.width - self.size))
            self._last = key, (drift.ravel(), padded, limits), float(size)
        _, (drift, padded, limits), size = self._last
        start = self.scaling.normalise(x0)
        size = max(size, *map(abs, start.tolist()))
        return Instance(t, np.concatenate([start, drift]), padded, limits, size, self.n)

    def signals(self, y: Array) -> Array:
        """Return the rows [x, u] of `y`, without u_T: that has no cost, and may be anywhere."""
        rows = y[: self.size].reshape(self.T + 1, -1).copy()
        rows[-1, self.n :] = rows[-2, self.n :]
        return rows

    def restore(self, y: Array, x0: Array) -> Array:
        """Return the trajectory in `y` in the user's units, with x0 and the input bounds exact."""
        scale, centre, lower, upper = self._over_time
        signals = np.minimum(np.maximum(y[: self.size] * scale + centre, lower), upper)
        signals[: self.n] = x0
        return signals

    @cached_property
    def _over_time(self) -> tuple[Array, ...]:
        """The scale, the centre and the exact bounds of each entry of the trajectory."""
        no_bounds = np.outer(OUTWARD, np.full(self.n, np.inf))
        parts = self.scaling.scale, self.scaling.centre, *np.hstack([no_bounds, self.input_bounds])
        return tuple(np.tile(part, self.T + 1) for part in parts)

    def stages(self, t: int) -> list[tuple[Matrix, Matrix]]:
        """Return (A, B) for each step of a plan that starts at time `t`."""
        return [self.model.at(t + k)[:2] for k in range(self.T)]

    def stabilised(self, t: int) -> list[tuple[Array, Array, Array]]:
        """Return dense (A, B) for each step, with a gain K that keeps the states small."""
        stages = [(dense(A), dense(B)) for A, B in self.stages(t)]
        return [(A, B, K) for (A, B), K in zip(stages, stabilising_gains(stages), strict=True)]

    @cached_property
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


def _scaled_weights(problem: Problem, scale: Array, n: int) -> list[Matrix]:
    """Return Q, R, P and S for the signals divided by `scale`."""
    dx, du = np.split(scale, [n])
    pairs = list(zip(problem.cost._weights(n, len(du)), [dx, du, dx, du], strict=True))
    if isinstance(problem.cost, NormCost):
        return [W * d for W, d in pairs]
    weights = [W * d * d[:, None] for W, d in pairs]
    return [(W + W.T) / 2 for W in weights]


def _largest_weight(problem: Problem, scale: Array, n: int) -> float:
    """Return about the most that an error of `scale` in one signal costs at one step."""
    weights = _scaled_weights(problem, scale, n)
    return float(max(abs(W).sum(axis=0).max() for W in weights)) or 1.0


def _coefficients(plant: AffineSystem, problem: Problem) -> int:
    """Count the nonzeros of the dynamics, the cost and the constraints over the horizon."""
    n, m = plant.n, plant.m
    parts = [*plant.at(0)[:2], *problem.cost._weights(n, m)[:2], problem._rows(n, m)[1].H]
    per_step = n + m + sum(int((part != 0).sum()) for part in parts)
    return per_step * (problem.horizon + 1)
