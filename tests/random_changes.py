"""The random problems, with forecasts, limits, prices and plants that change between solves."""

from dataclasses import replace

import numpy as np

import affine_sls as sls
import random_problems
from known import controller
from random_problems import changed

NOW = 3  # the time of the solve; what is given beforehand has other rows until then


def draw(seed):
    """Return a problem as the outside solver takes it: E d is part of s, and rows start now."""
    c, rng = random_problems.draw(seed), np.random.default_rng([seed, 4])
    n, m, T = c.n, c.m, c.T

    def chance(probability):
        return rng.random() < probability

    q = int(rng.integers(1, 3)) if chance(0.5) else 0
    E, d = 0.1 * rng.normal(size=(n, q)), rng.normal(size=(T, q))
    c = changed(c, E=E, d=d, own_s=c.s, s=c.s + d @ E.T, new_plant=chance(0.35))
    if chance(0.25):
        c.rate = rng.uniform(0.2, 1, (T, m) if chance(0.5) else m)
    if chance(0.5):
        # Prices can reward a signal, so every input gets bounds.
        reach = np.where(np.isinf(c.upper) & (np.arange(n + m) >= n), 2, c.upper)
        c.lower, c.upper = -reach, reach
        c.price = rng.normal(size=(T + 1, n + m) if chance(0.7) else n + m) * rng.choice([0.1, 10])
        if chance(0.3):
            c.Q, c.R, c.P = 0 * c.Q, 0 * c.R, 0 * c.P
    if chance(0.6):
        c.lower, c.upper, c.h = (
            limit * rng.uniform(0.6, 1.4, (T + 1, len(limit))) for limit in (c.lower, c.upper, c.h)
        )
        c.h[rng.random(c.h.shape) < 0.2] = np.inf
        off = (rng.random(T + 1) < 0.2) & chance(0.3)  # hours at which the first input is off
        c.lower[off, n] = c.upper[off, n] = 0
    c.limits_now, c.prices_now = chance(0.5), chance(0.5)
    return c


def draw_priced(seed):
    """Return a problem with prices, beside which the weights are anything from 0 and 1e-16 to 1."""
    c, rng = draw(seed), np.random.default_rng([seed, 5])
    plain = random_problems.draw(seed)
    reach = np.where(np.isinf(c.upper) & (np.arange(c.n + c.m) >= c.n), 2, c.upper)
    least = np.where(np.isinf(c.lower) & (np.arange(c.n + c.m) >= c.n), -2, c.lower)
    # Few different prices make ties, and so optima that only the weights tell apart.
    shape = (c.T + 1, c.n + c.m)
    price = rng.choice([1.0, 2.0], shape) if rng.random() < 0.5 else rng.normal(size=shape)
    price[:, : c.n] *= rng.random() < 0.3
    on_x, on_u = 10.0 ** rng.uniform(-16, 0, 2) * (rng.random(2) < [0.5, 0.85])
    R = plain.R if plain.R.any() else np.eye(c.m)
    weights = {"Q": on_x * plain.Q, "P": on_x * plain.P, "R": on_u * R}
    return changed(c, **weights, price=price * rng.choice([1, 100]), lower=least, upper=reach)


def library(c, backend):
    """Return the optimal cost, or inf if the problem is infeasible."""
    n, units, offset = c.n, c.units, c.offset
    plain = changed(c, s=c.own_s, lower=-np.ones(n + c.m), upper=np.ones(n + c.m), h=0 * c.H[:, 0])
    plant, problem, x0 = random_problems.in_units(plain)
    asked = {"t": NOW}
    if c.d.size:
        plant = replace(plant, E=c.E * units[:n, None])
        asked["d"] = c.d

    price = np.split(c.price / units, [n], axis=-1)
    if c.prices_now:
        asked |= {"x_price": price[0], "u_price": price[1]}
    else:
        x_price, u_price = map(_from_the_start, price)
        problem = replace(problem, cost=replace(problem.cost, x_price=x_price, u_price=u_price))
    problem = replace(problem, u_init=units[n:] * offset[n:], constraints=None)
    if c.limits_now:
        asked["constraints"] = _constraints(c, lambda rows: rows)
    else:
        problem = replace(problem, constraints=_constraints(c, _from_the_start))

    own = sls.AffineSystem(c.A, c.B, c.own_s, E=c.E if c.d.size else None)
    if c.new_plant:
        asked["plant"] = plant
        other = changed(plain, A=0.8 * c.A, B=1.5 * c.B, s=-c.own_s)
        own = replace(own, A=other.A, B=other.B, s=other.s)
        plant = replace(random_problems.in_units(other)[0], E=plant.E)
    if plant.steps is not None:
        parts = [("A", plant.A, 2), ("B", plant.B, 2), ("s", plant.s, 1)]
        plant = replace(plant, **{name: _from_the_start(M, axes) for name, M, axes in parts})
    data = random_problems.recorded(c, own) if c.kind == "data" else None
    try:
        plan = controller(c.kind, plant, problem, backend, data).solve(
            x0, **asked, history=_rest(c)
        )
    except sls.InfeasibleError:
        return np.inf
    _require_trajectory(c, plan)
    # The prices act on the signals with their offsets, which adds a constant.
    paid = np.broadcast_to(c.price, (c.T + 1, n + c.m)) * offset
    return plan.cost - paid.sum() + paid[-1, n:].sum()


def _require_trajectory(c, plan):
    """The states follow from the inputs, and the signals keep their bounds, in plain units."""
    x = plan.x / c.units[: c.n] - c.offset[: c.n]
    u = plan.u / c.units[c.n :] - c.offset[c.n :]
    following = (c.A @ x[:-1, :, None] + c.B @ u[:, :, None])[..., 0] + c.s
    allowed = 1e-6 * max(1, np.abs(x).max())
    assert np.abs(x[1:] - following).max() <= allowed
    signals = np.hstack([x, np.vstack([u, np.nan * u[:1]])])
    assert not ((signals > c.upper + allowed) | (signals < c.lower - allowed)).any()


def _from_the_start(rows, axes_of_a_constant=1):
    """Put rows before the present ones. Were they read, the answer would be another."""
    if rows.ndim == axes_of_a_constant:
        return rows
    return np.concatenate([rows[-1:].repeat(NOW, axis=0), rows])


def _constraints(c, placed):
    n, units = c.n, c.units
    lower, upper = (placed(units * (c.offset + limit)) for limit in (c.lower, c.upper))
    rate = placed(units[n:] * c.rate)
    box = sls.Constraints.box(
        lower[..., :n], upper[..., :n], lower[..., n:], upper[..., n:], du_min=-rate, du_max=rate
    )
    Hx, Hu = np.split(c.H / units, [n], axis=1)
    return [box, sls.Constraints(Hx, Hu, placed(c.h + c.H @ c.offset))] if len(c.H) else box


def _rest(c):
    """A history whose last input is 0, in plain units."""
    x, u = np.split(c.units * c.offset, [c.n])
    return sls.Trajectory([x], [u])
