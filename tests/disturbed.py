"""Records under bounded disturbances, and robust loops on the plant that made them."""

from dataclasses import replace

import numpy as np

import affine_sls as sls
from known import PROBLEM, SWING

LIMITS = np.array([1.2, 0.8, 0.5])
W_MAX = 0.05


def record(samples, seed, plant=SWING):
    """The input and the disturbance are uniform."""
    rng = np.random.default_rng(seed)
    w, x0 = W_MAX * rng.uniform(-1, 1, (samples, plant.n)), np.zeros(plant.n)
    return sls.simulate(plant, lambda x: rng.uniform(-0.5, 0.5, plant.m), x0, samples, w)


def model_error(model, plant=SWING, limits=LIMITS):
    """Return the most by which one step of the two differs for |[x, u]| <= limits, by state."""
    slopes = np.hstack([model.A - plant.A, model.B - plant.B])
    return np.abs(slopes) @ limits + np.abs(model.s - plant.s)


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
