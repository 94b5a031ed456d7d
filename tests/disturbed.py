"""Records under bounded disturbances, and robust loops on the plant that made them."""

from dataclasses import replace

import numpy as np

import affine_sls as sls

SWING, PROBLEM = sls.examples.swing_plant(), sls.examples.swing_problem(R=0.01)
LIMITS = np.array([1.2, 0.8, 0.5])
W_MAX = 0.05


def record(samples, seed, plant=SWING, w_max=W_MAX, gain=0):
    """The input is `gain` times the state, plus noise. That and w are uniform."""
    rng = np.random.default_rng(seed)
    w = w_max * rng.uniform(-1, 1, (samples, plant.n))
    K = np.broadcast_to(gain, (plant.m, plant.n))
    x0 = np.zeros(plant.n)
    return sls.simulate(plant, lambda x: K @ x + rng.uniform(-0.5, 0.5, plant.m), x0, samples, w)


def model_error(model, plant=SWING, limits=LIMITS):
    """Return the most by which one step of the two differs for |[x, u]| <= limits, by state."""
    slopes = np.hstack([model.A - plant.A, model.B - plant.B])
    return np.abs(slopes) @ limits + np.abs(model.s - plant.s)


def least_squares(data):
    z = np.column_stack([data.x[:-1], data.u, np.ones(len(data.u))])
    rule = np.linalg.lstsq(z, data.x[1:])[0].T
    return sls.AffineSystem(rule[:, :2], rule[:, 2], rule[:, 3])


def excess(run):
    """Return the most by which a run of the swing plant exceeds a bound."""
    return np.append(np.abs(run.x) - LIMITS[:2], np.abs(run.u) - LIMITS[2]).max()


def robust_controller(model, w):
    """The reference must be a place of rest of the model, which is not quite the plant's."""
    x_ref, _ = sls.equilibrium(model, [0.6, None])
    problem = replace(PROBLEM, cost=replace(PROBLEM.cost, x_ref=x_ref))
    gain = sls.lqr_gain(model, [1, 0], 0.3)  # a gentle one, whose terminal set is larger
    safe = sls.with_terminal_ingredients(model, problem, gain=gain, w_max=w)
    return sls.RobustSLS(model, safe, w)


def failures(controller, runs, seed, steps=20):
    """Count the runs of the true plant, under vertex disturbances, that break a bound or stop."""
    count = 0
    for w in W_MAX * np.random.default_rng(seed).choice([-1, 1], (runs, steps, 2)):
        try:
            count += excess(sls.simulate(SWING, controller, [0, 0], steps, w)) > 1e-6
        except sls.InfeasibleError:
            count += 1
    return count
