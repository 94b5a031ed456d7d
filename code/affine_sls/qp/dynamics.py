"""Build E and b of ``E y = b``, from a model or from a fitted predictor.

The trajectory is ``y = [x_0, u_0, x_1, u_1, ..., x_T, u_T]``, and ``b = [x0; offsets]``. Block row
k of E is x_k, less what the dynamics make of the entries before it. All is in the user's units.
This E is the matrix of the equality constraints; ``plant.E`` is the effect of a disturbance.

With the method "projection", y ends with the *departures* gamma. They are the part of g that DeePC
with a projection regulariser penalises, and move the plan along the residuals of the fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import pinvh

from .. import _schedules
from .._checks import Array, Indices, Matrix, dense, within_limit
from .._names import Described
from ..paper.response import SystemResponse, response_of
from ..paper.system import AffineSystem, require_steps
from ..tolerances import EPS

MAX_MAP_ENTRIES = 50_000_000
LARGEST_COST = 1e12  # in a Riccati recursion, a mode that no input reaches would swamp the others
MapPair = tuple[Array, Array]  # [Phi_x, phi_x] and [Phi_u, phi_u]


class Dynamics:
    """The plant (1) over a horizon: ``x_{k+1} - A x_k - B u_k = s + E d_k``.

    `recorded` has the sizes of the signals in the data, if the plant was found from any.
    """

    past = 0  # how many samples before the present one the offsets depend on
    departures = 0  # variables after the trajectory, by which a plan may leave the prediction
    departure_weight: float | None = None  # on their squares, in the units of J, if it was given

    def __init__(self, plant: AffineSystem, horizon: int, recorded: Array | None = None) -> None:
        self.plant = plant
        self.horizon = horizon
        self.recorded = recorded
        self.varies = plant.A.ndim == 3 or plant.B.ndim == 3  # whether E depends on the time

    def equations(self, t: int) -> Matrix:
        """Return E for a plan from time `t`, as a sparse matrix."""
        n, m, T = self.plant.n, self.plant.m, self.horizon
        steps = range(t, t + T) if self.varies else [0]
        blocks = [sparse.hstack(list(map(sparse.coo_array, self.plant.at(k)[:2]))) for k in steps]
        repeats = sparse.eye_array(1 if self.varies else T)
        effects = sparse.kron(repeats, sparse.block_diag(blocks), "coo")
        later = sparse.block_array([[None, sparse.coo_array((n, n + m))], [effects, None]])
        return sparse.kron(sparse.eye_array(T + 1), sparse.eye_array(n, n + m), "csr") - later

    def dense_equations(self, t: int) -> Array:
        """Return E as an array, which is far quicker to make for a small plant."""
        n, m, T = self.plant.n, self.plant.m, self.horizon
        blank, places = _pattern(n, m, T)
        effects = np.empty((T, n, n + m))
        for part, M in ((effects[..., :n], self.plant.A), (effects[..., n:], self.plant.B)):
            part[...] = M[t : t + T] if M.ndim == 3 else dense(M)
        E = blank.copy()
        E.put(places, -effects)
        return E

    def offsets(self, t: int, past: Array | None, forecast: Array | None) -> Array:
        """Return the rows of b after x0, one for each step.

        `past` has the latest samples [x, u]. `forecast` has d for each past sample that is used,
        and then for each step.
        """
        plant, T = self.plant, self.horizon
        if plant.steps is not None:
            require_steps(plant, t + T, f"horizon {T} from t = {t}")
        offsets = np.empty((T, plant.n))
        offsets[:] = plant.s[t : t + T] if plant.s.ndim == 2 else plant.s
        if forecast is not None:
            offsets += products(plant.E, t, forecast)
        return offsets

    def predict(
        self, x0: Array, u: Array, t: int, past: Array | None, forecast: Array | None
    ) -> Array:
        """Return x0 and the states that follow it under the inputs `u`, however many they are."""
        require_steps(self.plant, t + len(u), f"u, with {len(u)} rows from t = {t},")
        x = np.zeros((len(u) + 1, len(x0)))
        x[0] = x0
        if forecast is not None:
            x[1:] = products(self.plant.E, t, forecast)
        for k, applied in enumerate(u):
            A, B, s = self.plant.at(t + k)
            x[k + 1] += A @ x[k] + B @ applied + s
        return x

    def one_step(self, t: int) -> Array:
        """Return the matrix that gives the next state from [1, samples [x, u, d], oldest first]."""
        A, B, s = self.plant.at(t)
        E: Matrix = np.zeros((len(s), 0)) if self.plant.E is None else self.plant.E
        return np.column_stack([s, dense(A), dense(B), dense(E[t] if E.ndim == 3 else E)])

    @property
    def at_rest(self) -> AffineSystem:
        """The plant that one step obeys, if the past samples are all like the present one."""
        return self.plant

    def rest_errors(self, signals: Array) -> Array | float:
        """Return the one-step prediction less each step's own, for constant [x, u, d]."""
        return 0.0

    def gains(self, t: int, scale: Array) -> list[Array]:
        """Return a stabilising gain K for each step from `t`, on the signals divided by `scale`."""
        steps = [np.hstack([*map(dense, self.plant.at(t + k)[:2])]) for k in range(self.horizon)]
        return lqr_gains([step * scale / scale[: len(step), None] for step in steps])

    def stabilised_maps(self, t: int, scale: Array) -> Array:
        """Return Phi{0} under those gains, with its rows in the order of y."""
        n, m, T = self.plant.n, self.plant.m, self.horizon
        within_limit("the size of the maps", (T + 1) * (n + m) * (n + 1), MAX_MAP_ENTRIES)
        inputs = np.zeros(((T + 1) * (n + m), n))
        gains = [K * scale[n:, None] / scale[:n] for K in self.gains(t, scale)]
        return simulated(self.equations(t), np.eye(n * (T + 1), n), inputs, n, m, gains)

    def response(
        self, t: int, past: Array | None, y: Array, scale: Array, found: SystemResponse | None
    ) -> SystemResponse:
        """Return noiseless maps that give the plan `y`: a solver's own, if it has `found` any."""
        return found or response_through(y, self.stabilised_maps(t, scale), self.plant.n)


class PredictorDynamics(Dynamics):
    """A fitted predictor: ``x_{k+1} = offset[k] + gain[k] . window + free[k] departures``.

    A window is the `past` samples [x, u, d] and then those of the plan. The axes of `gain` are the
    step, the predicted state, the sample and the signal. `plant` gives the sizes and the names,
    and is a guide to the scales.
    """

    def __init__(
        self,
        plant: AffineSystem,
        offset: Array,
        gain: Array,
        free: Array,
        recorded: Array | None = None,
        departure_weight: float | None = None,
    ) -> None:
        super().__init__(plant, len(offset), recorded)
        self.past = gain.shape[2] - self.horizon - 1
        self.departures = free.shape[2]
        self.departure_weight = departure_weight
        self._offset = offset
        self._gain = gain
        self._free = free
        self._on_signals, self._on_d = np.split(gain, [plant.n + plant.m], axis=3)

    def equations(self, t: int) -> Matrix:
        return sparse.csr_array(self.dense_equations(t))

    def dense_equations(self, t: int) -> Array:
        n, m, T = self.plant.n, self.plant.m, self.horizon
        on_plan = self._on_signals[:, :, self.past :].reshape(T, n, -1)
        E = np.zeros((n * (T + 1), on_plan.shape[2] + self.departures))
        E[n:] -= np.dstack([on_plan, self._free]).reshape(n * T, -1)
        E[np.arange(len(E)), signal_columns(n, m, T)[0]] += 1
        return E

    def offsets(self, t: int, past: Array | None, forecast: Array | None) -> Array:
        offsets = self._offset.copy()
        if past is not None and self.past:
            offsets += np.tensordot(self._on_signals[:, :, : self.past], past[-self.past :])
        if forecast is not None:
            offsets += np.tensordot(self._on_d[:, :, : len(forecast)], forecast)
        return offsets

    def predict(
        self, x0: Array, u: Array, t: int, past: Array | None, forecast: Array | None
    ) -> Array:
        n, m, k, T = self.plant.n, self.plant.m, self.past, self.horizon
        # A row [x, u, d] a sample. After the last input, that input and its d are held.
        samples: Array = np.zeros((k + len(u) + T, self._gain.shape[3]))
        if k and past is not None:
            samples[:k, : n + m] = past[-k:]
        samples[k, :n] = x0
        _schedules.fill(samples[k:, n : n + m], "u", u, 0)
        if forecast is not None:
            _schedules.fill(samples[:, n + m :], "d", forecast, 0)
        for i in range(len(u)):  # each horizon starts from the end of the last
            step = i % T
            window = samples[i - step : i - step + k + T + 1]
            samples[k + i + 1, :n] = self._offset[step] + np.tensordot(self._gain[step], window)
        return samples[k : k + 1 + len(u), :n]

    def one_step(self, t: int) -> Array:
        on_samples = self._gain[0, :, : self.past + 1].reshape(self.plant.n, -1)
        return np.column_stack([self._offset[0], on_samples])

    @cached_property
    def at_rest(self) -> AffineSystem:
        on_samples = self._gain[0].reshape(self.plant.n, -1)  # "projection" reads later ones too
        return plant_of(np.column_stack([self._offset[0], on_samples]), self.plant)

    def rest_errors(self, signals: Array) -> Array:
        states = self._offset + self._gain.sum(axis=2) @ signals
        return np.asarray(states[0] - states)

    def response(
        self, t: int, past: Array | None, y: Array, scale: Array, found: SystemResponse | None
    ) -> SystemResponse:
        """The maps are over the extended state: the past samples, oldest first, then the present x.

        Their inputs do not react to the past samples. Nor do they to x, unless a solver's do.
        """
        n, width, k, T = self.plant.n, y.shape[1], self.past, self.horizon
        extended = k * width + n
        window = (y if past is None or k == 0 else np.vstack([past[-k:], y])).ravel()

        # The response of a window to each entry of the extended state.
        Phi: Array = np.eye(len(window), extended).reshape(-1, width, extended)
        for step, gain in enumerate(self._on_signals):
            Phi[k + step + 1, :n] = np.tensordot(gain, Phi)
        if found is not None:
            Phi[k:, :n, -n:] = found.Phi_x.reshape(T + 1, -1, n)
            Phi[k:, n:, -n:] = found.Phi_u.reshape(T + 1, -1, n)

        Phi = Phi.reshape(-1, extended)
        both = np.column_stack([Phi, window - Phi @ window[:extended]])
        # The extended state of step j begins at sample j, and its input follows it.
        X = np.vstack([both[j * width :][:extended] for j in range(T + 1)])
        U = np.vstack([both[j * width :][extended : (k + 1) * width] for j in range(T + 1)])
        return response_of(X, U, T)


def repeating(rule: Array, like: Dynamics) -> Dynamics:
    """Return the dynamics that apply a `one_step` matrix at each step, in the sizes of `like`."""
    plant, T = plant_of(rule, like.plant), like.horizon
    if like.past == 0:
        return Dynamics(plant, T)
    return PredictorDynamics(plant, *unrolled(rule, T, like.past))


def unrolled(rule: Array, T: int, past: int) -> tuple[Array, Array, Array]:
    """Return the offset, the gain and the free part of a predictor that applies `rule` T times."""
    by_sample = rule[:, 1:].reshape(len(rule), past + 1, -1)
    gain = np.zeros((T, len(rule), past + T + 1, by_sample.shape[2]))
    for k in range(T):
        gain[k, :, k : k + past + 1] = by_sample
    return np.tile(rule[:, 0], (T, 1)), gain, np.zeros((T, len(rule), 0))


def plant_of(rule: Array, like: Described, **names: Any) -> AffineSystem:
    """Return the plant of a `one_step` matrix, if all the samples that it reads are alike."""
    n, m = len(like.states), len(like.inputs)
    effects = rule[:, 1:].reshape(n, -1, n + m + len(like.disturbances)).sum(axis=1)
    A, B, E = np.split(effects, [n, n + m], axis=1)
    return AffineSystem(A, B, rule[:, 0], E=E if E.size else None, **names)


def simulated(E: Matrix, b: Array, y: Array, n: int, m: int, gains: Sequence[Array] = ()) -> Array:
    """Return `y` with the states that solve ``E y = b``, by forward substitution.

    With `gains`, ``K_k x_k`` is added to each input. `b` and `y` may have several columns.
    """
    y = y.copy()
    for k in range(len(b) // n):
        x, rows = slice(k * (n + m), k * (n + m) + n), slice(k * n, (k + 1) * n)
        y[x] = 0
        y[x] = b[rows] - E[rows] @ y
        if k < len(gains):
            y[x.stop : x.stop + m] += gains[k] @ y[x]
    return y


def lqr_gains(steps: Sequence[Array], weights: tuple[Array, Array] | None = None) -> list[Array]:
    """Return the finite-horizon LQR gains, u = K x, given the matrix [A, B] of each step.

    The `weights` are on [x; u] at each step, and on the last x. By default they are identities,
    and the gains then stabilise. Unlike the algebraic Riccati equation, the recursion has an
    answer for every plant. An input whose cost is lost in rounding gets no gain.
    """
    n, size = steps[0].shape
    stage, P = weights or (np.eye(size), np.eye(n))
    gains = []
    for step in reversed(steps):
        joint = stage + step.T @ P @ step
        gains.append(-pinvh(joint[n:, n:], atol=EPS * np.abs(joint).max()) @ joint[n:, :n])
        signals = np.vstack([np.eye(n), gains[-1]])
        closed = step @ signals
        P = signals.T @ stage @ signals + closed.T @ P @ closed
        P /= max(1.0, np.abs(P).max() / (LARGEST_COST * np.abs(stage).max() or 1))
    return gains[::-1]


def products(M: Matrix, t: int, rows: Array) -> Array:
    """Return M times each of the `rows`, of which the first is for time `t`."""
    if M.ndim == 3:
        return np.asarray(np.einsum("kij,kj->ki", M[t : t + len(rows)], rows))
    return rows.dot(M.T) if isinstance(M, np.ndarray) else np.asarray(rows @ M.T)


def signal_columns(n: int, m: int, horizon: int) -> tuple[Indices, Indices]:
    """Return where the stacked states, and the stacked inputs, stand in the trajectory y."""
    places = np.arange((horizon + 1) * (n + m)).reshape(horizon + 1, n + m)
    return places[:, :n].ravel(), places[:, n:].ravel()


def by_signal(maps: Array, n: int) -> MapPair:
    """Split maps that are given as (T+1, n+m, columns) into those of the states and the inputs."""
    columns = maps.shape[-1]
    return maps[:, :n].reshape(-1, columns), maps[:, n:].reshape(-1, columns)


def response_through(y: Array, Phi: Array, n: int) -> SystemResponse:
    """Return the response with the linear part `Phi` whose affine column completes the plan `y`.

    `y` has a row [x, u] a step, and `Phi` has a row for each entry of y.
    """
    Phi = Phi.reshape(*y.shape, -1)
    return response_of(*by_signal(np.dstack([Phi, y - Phi[..., :n] @ y[0, :n]]), n), len(y) - 1)


@lru_cache(maxsize=8)
def _pattern(n: int, m: int, horizon: int) -> tuple[Array, Indices]:
    """Return E for A = B = 0, and the places in it of [A, B], step by step."""
    steps = horizon + 1
    E = np.kron(np.eye(steps), np.eye(n, n + m))
    return E, np.flatnonzero(np.kron(np.eye(steps, k=-1), np.ones((n, n + m))))
