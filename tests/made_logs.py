"""Seeded logs with known causes, and a baseline that uses none of the library's code."""

import warnings

import numpy as np
from scipy.signal import lfilter

import affine_sls as sls
from known import STATED, SWING

SCALAR = sls.AffineSystem(A=0.9, B=0.5)
SCALAR_PROBLEM = sls.Problem(10, sls.QuadraticCost(Q=1, R=0.01, x_ref=1))


def under_feedback(plant, law, dither, noise, seed, samples=1000):
    """Return a log under u = law(states so far) + dither, with process noise."""
    rng = np.random.default_rng(seed)
    dithers = dither * rng.normal(size=(samples, plant.m))
    noises = noise * rng.normal(size=(samples, plant.n))
    x = np.zeros((samples + 1, plant.n))
    u = np.zeros((samples, plant.m))
    for t in range(samples):
        u[t] = law(x[: t + 1]) + dithers[t]
        x[t + 1] = plant.A @ x[t] + plant.B @ u[t] + plant.s + noises[t]
    return sls.Trajectory(x[:-1], u)


# Controllers for the scalar plant.
LAWS = {
    "proportional": lambda x: -x[-1],
    "PI": lambda x: -0.6 * x[-1] - 0.1 * x.sum(axis=0),
    "delayed by 3": lambda x: -0.4 * x[-4] if len(x) > 3 else 0,
    "delayed by 12": lambda x: -0.15 * x[-13] if len(x) > 12 else 0,
    "saturated": lambda x: np.clip(-2 * x[-1], -0.15, 0.15),
    "on-off": lambda x: -0.1 * np.sign(x[-1]),
}

# The plant, its problem, the controller of the log, its dither, and the process noise.
FEEDBACK_CASES = {
    "scalar, dither 0.3": (SCALAR, SCALAR_PROBLEM, LAWS["proportional"], 0.3, 0.1),
    "scalar, dither 0.1": (SCALAR, SCALAR_PROBLEM, LAWS["proportional"], 0.1, 0.1),
    "swing, dither 0.1": (SWING, STATED, lambda x: x[-1] @ [-1, -0.8], 0.1, 0.02),
}


def build(data, problem, **options):
    """Return the data-driven controller and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        controller = sls.DataDrivenSLS(data, problem, **options)
    return controller, " ".join(str(warning.message) for warning in caught)


def final_state(plant, controller):
    """Return the first state's value after 40 steps from the origin."""
    return sls.simulate(plant, controller, np.zeros(plant.n), 40).x[-1, 0]


def open_loop(seed):
    """Return the log of a random plant under random steps, and a horizon for it.

    Its states are hidden. Some plants have delays, resonances, a mild nonlinearity, coloured
    disturbances, drift or a coarse sensor, and all have measurement noise.
    """
    rng = np.random.default_rng(seed)
    samples = rng.choice([150, 300, 600, 1500])
    n, m = rng.integers(1, 3, size=2)
    hold = rng.choice([1, 3, 8, 15])
    u = np.repeat(rng.uniform(-1, 1, (samples, m)), hold, axis=0)[:samples]
    x = np.zeros((samples, n))
    for i, j in np.ndindex(n, m):
        poles = rng.uniform(0.4, 0.97, rng.integers(1, 4))
        if rng.random() < 0.25:
            poles = rng.uniform(0.8, 0.97) * np.exp(rng.uniform(0.1, 0.8) * np.array([1j, -1j]))
        denominator = np.poly(poles).real
        delay = rng.choice([0, 0, 0, 2, 5, 12])
        numerator = np.append(np.zeros(delay + 1), rng.uniform(0.3, 1) * denominator.sum())
        x[:, i] += lfilter(numerator, denominator, u[:, j])
    x /= x.std(axis=0)
    if rng.random() < 0.3:
        x += 0.1 * x**2
    if rng.random() < 0.4:
        x += rng.choice([0.03, 0.1]) * lfilter([1], [1, -0.9], rng.normal(size=x.shape), axis=0)
    if rng.random() < 0.3:
        x += 0.3 * np.cumsum(rng.normal(size=x.shape), axis=0) / np.sqrt(samples)
    x += rng.choice([0.003, 0.02, 0.1]) * rng.normal(size=x.shape)
    if rng.random() < 0.3:
        x = x.round(1)
    return sls.Trajectory(x, u), int(rng.choice([10, 20, 30]))


def arx_baseline(x, u, horizon):
    """Return the RMS error of least-squares ARX, `horizon` steps ahead, on the last 30%.

    The order, from 1 to 32, is the one that does best in the same test on the first 70%.
    """
    seen = int(0.7 * len(x))
    fitted = int(0.7 * seen)
    width = x.shape[1] + u.shape[1]
    orders = [order for order in range(1, 33) if fitted - order > 1 + order * width]
    best = min(orders, key=lambda order: _arx_error(x[:seen], u[:seen], order, fitted, horizon))
    return _arx_error(x, u, best, seen, horizon)


def _arx_error(x, u, order, split, horizon):
    def regressors(times):
        lags = [signal[times - lag] for lag in range(order) for signal in (x, u)]
        return np.column_stack([np.ones(len(times)), *lags])

    times = np.arange(order - 1, split - 1)
    rule = np.linalg.lstsq(regressors(times), x[times + 1])[0]
    times = np.arange(split, len(x) - horizon)
    known = regressors(times)
    for step in range(1, horizon + 1):
        predicted = known @ rule
        older = known[:, 1 : -(x.shape[1] + u.shape[1])]
        known = np.column_stack([known[:, 0], predicted, u[times + step], older])
    return np.sqrt(np.mean((predicted - x[times + horizon]) ** 2))
