"""Record data from a known plant."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _names, _schedules
from .._checks import Array
from ..errors import InvalidInputError
from ..paper.hankel import MAX_ROWS
from ..paper.system import AffineSystem, Trajectory
from ..qp.dynamics import lqr_gains
from ..qp.scaling import Scaling, for_plant
from .records import Records, exact_plant

MAX_VALUES = 200_000_000  # states and inputs in one run
_RICCATI_STEPS = 50  # beyond two for each state, for the gain to settle
_NOT_DECAYING = 1e-9  # feedback is added if a mode is closer than this to the unit circle


def record_data(
    plant: AffineSystem,
    horizon: int,
    *,
    samples: int | None = None,
    seed: int | np.random.Generator = 0,
    amplitude: ArrayLike = 0.5,
    x0: ArrayLike | None = None,
    d: ArrayLike | None = None,
) -> Trajectory:
    """Excite a time-invariant plant, and return noise-free data that suffice for `horizon`.

    The input is uniform noise. A plant that is not stable gets LQR feedback as well, so that
    its trajectory stays bounded. The experiment observes no constraints.

    Parameters
    ----------
    plant : AffineSystem
    horizon : int
    samples : int, optional
        By default twice the ``(m + 1)(n + horizon + 2) - 1`` that Theorem 2 asks for, where m
        counts the measured disturbances too. If `d` is given, as many as it has rows.
    seed : int or numpy.random.Generator
    amplitude : float or (m,) array_like
        The noise lies within plus and minus this.
    x0 : (n,) array_like, optional
        By default a random state near an equilibrium.
    d : (samples, q) array_like, optional
        The measured disturbances of a plant that has them. By default they are uniform in ±1.

    Raises
    ------
    DataError
        If the data fail the rank condition, for example because they are too short.

    Examples
    --------
    >>> record_data(AffineSystem(A=2, B=1, s=1), horizon=3, seed=1).x.shape
    (22, 1)
    """
    plant = exact_plant(check.instance("plant", plant, AffineSystem), horizon)  # time-invariant
    n, m, q = plant.n, plant.m, len(plant.disturbances)
    horizon = check.count("horizon", horizon)
    check.within_limit("the Hankel matrix's height", (n + m) * (horizon + 1), MAX_ROWS)
    enough = (m + q + 1) * (n + horizon + 2) - 1
    if samples is None and d is not None and check.array("d", d).size > q:  # it has rows
        samples = len(check.array("d", d))
    samples = 2 * enough if samples is None else check.count("samples", samples)
    check.within_limit("samples x (n + m)", samples * (n + m), MAX_VALUES)
    amplitudes = _names.magnitudes("amplitude", amplitude, plant.inputs)
    if not amplitudes.all():
        raise InvalidInputError(f"amplitude must be positive; got {amplitudes}")
    if not isinstance(seed, np.random.Generator):
        seed = check.count("seed", seed, 0)
    rng = np.random.default_rng(seed)

    units = for_plant(plant, amplitudes)
    x_rest, u_rest = np.split(units.centre, [n])
    K = _steadying_gain(plant, units)
    u = u_rest + amplitudes * rng.uniform(-1, 1, (samples, m))
    x = np.empty((samples + 1, n))
    start = units.restore(rng.uniform(-1, 1, n)) if x0 is None else x0
    x[0] = _names.vector("x0", start, plant.states)
    if q and d is None:
        d = rng.uniform(-1, 1, (samples, q))
    measured = _schedules.forecast(d, plant.disturbances, samples, plant.dt)
    effect = 0 if measured is None or plant.E is None else measured @ plant.E.T
    offsets = np.broadcast_to(plant.s + effect, (samples, n))
    for k in range(samples):
        u[k] += K @ (x[k] - x_rest)
        x[k + 1] = plant.A @ x[k] + plant.B @ u[k] + offsets[k]

    data = Trajectory(x[:-1], u, plant.dt, d=measured, **_names.names_of(plant))
    Records(data).require(horizon)
    return data


def _steadying_gain(plant: AffineSystem, units: Scaling) -> Array:
    """Return an LQR gain in the user's units, or zero for a plant that is stable already."""
    normalised = units.plant(plant)
    A, B = check.dense(normalised.A), check.dense(normalised.B)
    if np.abs(np.linalg.eigvals(A)).max() <= 1 - _NOT_DECAYING:
        return np.zeros((plant.m, plant.n))
    K = lqr_gains([np.hstack([A, B])] * (_RICCATI_STEPS + 2 * plant.n))[0]
    dx, du = np.split(units.scale, [plant.n])
    return K * du[:, None] / dx
