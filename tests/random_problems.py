"""Seeded random problems in awkward units, and a verdict on each from outside the library."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import affine_sls as sls
from known import KINDS, controller


def draw(seed):
    """Return a problem in plain units, with the units and offsets in which the library gets it."""
    rng = np.random.default_rng(seed)

    def chance(probability):
        return rng.random() < probability

    n, m = int(rng.integers(1, 6)), int(rng.integers(1, 4))
    T = int(rng.choice([1, 2, 3, 5, 10, 20, 50, 100], p=[0.1, 0.1, 0.1, 0.2, 0.2, 0.1, 0.1, 0.1]))
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A *= rng.choice([0.5, 0.9, 1.0, 1.2, 1.5]) / np.abs(np.linalg.eigvals(A)).max()
    s, varying = 0.1 * rng.normal(size=n), chance(0.2)
    if varying:
        A, B, s = (M + 0.05 * rng.normal(size=(T, *M.shape)) for M in (A, B, s))

    p = rng.choice([None, None, None, 1, 2, np.inf])

    def weight(size):
        W = rng.normal(size=(size, size)) * (rng.random((size, 1)) < 0.8)
        return W if p else W.T @ W

    Q, R, P = weight(n), weight(m) * rng.choice([0, 0.01, 1]), weight(n)
    # Without state bounds, an unstable plant may have an optimum too large for floating point.
    bounded = T > 10 or chance(0.7)
    x_max = rng.uniform(1, 4, n) if bounded else np.full(n, np.inf)
    u_max = np.where(rng.random(m) < 0.8, rng.uniform(0.3, 2, m), np.inf)
    mixed = int(rng.integers(1, 4)) if chance(0.35) else 0
    terminal = rng.choice([np.inf, 0.3, 0.0], p=[0.6, 0.2, 0.2])
    far, shifted = chance(0.4), chance(0.3)
    units = 10.0 ** rng.uniform(-6, 6, n + m) if far else np.ones(n + m)
    if far:
        units[rng.permutation(n + m)[:2]] = 1e-6, 1e6
    return SimpleNamespace(
        **{"seed": seed, "n": n, "m": m, "T": T, "A": A, "B": B, "s": s, "p": p},
        **{"Q": Q, "R": R, "P": P, "terminal": terminal},
        lower=-np.append(x_max, u_max),
        upper=np.append(x_max, u_max),
        x_ref=0.3 * rng.normal(size=n),
        u_ref=0.1 * rng.normal(size=m),
        H=rng.normal(size=(mixed, n + m)),
        h=rng.uniform(0.5, 3, mixed),
        x0=rng.uniform(-1, 1, n) * rng.choice([0.3, 1.5]),
        kind=KINDS[rng.integers(2 if varying else 3)],
        units=units,
        offset=1e6 * rng.choice([-1, 0, 1], n + m) if shifted else np.zeros(n + m),
        price=np.zeros(n + m),
        rate=np.full(m, np.inf),  # on the input's changes, from an input of 0
    )


def changed(c, **changes):
    return SimpleNamespace(**vars(c) | changes)


def in_plain_units(c):
    return changed(c, units=np.ones(c.n + c.m), offset=np.zeros(c.n + c.m))


def in_other_units(c):
    """Return the problem with a new unit for each signal, up to 1e12 apart."""
    units = 10.0 ** np.random.default_rng([c.seed, 1]).uniform(-6, 6, c.n + c.m)
    return changed(c, units=units)


def with_far_bounds(c, signals):
    """Move some of the bounds that the optimal `signals` keep clear of, to 1e3 or up to 1e15.

    Without an optimum, only the bounds that are missing are moved in.
    """
    rng = np.random.default_rng([c.seed, 2])
    limits = np.array([-c.lower, c.upper])
    reached = np.zeros_like(limits) if signals is None else np.max([-signals, signals], axis=1)
    clear = np.isinf(limits) if signals is None else reached < limits - 1e-2
    far = 10.0 ** rng.uniform(3, 15, limits.shape if rng.random() < 0.5 else None)
    sides = [[[1], [1]], [[1], [0]], [[0], [1]]][rng.integers(3)]
    states_or_inputs = np.repeat([[1, 1], [1, 0], [0, 1]][rng.integers(3)], [c.n, c.m])
    moved = clear & (far > 10 * reached) & (sides * states_or_inputs > 0)
    limits = np.where(moved, far, limits)
    # One more row, which mixes all signals.
    row, limit = rng.normal(size=c.n + c.m), 10 ** rng.uniform(3, 15) * max(1, reached.max())
    H, h = np.vstack([c.H, row]), np.append(c.h, limit)
    return changed(c, lower=-limits[0], upper=limits[1], H=H, h=h)


def draw_stiff(seed):
    """Return a problem whose modes, couplings and inputs act on scales many decades apart."""
    c, rng = draw(seed), np.random.default_rng([seed, 3])
    n, m = c.n, c.m
    decay = 10.0 ** rng.uniform(-6, 0, n)
    coupling = rng.normal(size=(n, n)) * 10.0 ** rng.uniform(-12, -1, (n, n) if seed % 2 else None)
    B = rng.normal(size=(n, m)) * decay[:, None] * 10.0 ** rng.uniform(-4, 0, (n, 1))
    Q, P = (np.diag(10.0 ** rng.uniform(-2, 2, (1, n))[0] * (rng.random(n) < 0.7)) for _ in "QP")
    return changed(
        c,
        A=np.diag(1 - decay) + coupling,
        B=B,
        s=0.02 * rng.normal(size=n),
        Q=Q,
        P=P,
        T=min(c.T, 20),
        terminal=np.inf,
        kind=KINDS[seed % 2],
        offset=np.zeros(n + m),
        R=np.diag(10.0 ** rng.uniform(-3, 1, m)),
    )


def in_units(c):
    """Return plant, problem and x0 for the signals `units * (signal + offset)`."""
    (dx, du), (ox, ou) = np.split(c.units, [c.n]), np.split(c.offset, [c.n])
    s = dx * (c.s + ox - c.A @ ox - c.B @ ou)
    plant = sls.AffineSystem(c.A * dx[:, None] / dx, c.B * dx[:, None] / du, s)
    weights = [W / d / (1 if c.p else d[:, None]) for W, d in [(c.Q, dx), (c.R, du), (c.P, dx)]]
    references = dx * (c.x_ref + ox), du * (c.u_ref + ou)
    cost = sls.QuadraticCost(*weights, *references) if c.p is None else None
    lower, upper = c.units * (c.offset + c.lower), c.units * (c.offset + c.upper)
    bounds = lower[: c.n], upper[: c.n], lower[c.n :], upper[c.n :]
    mixed = sls.Constraints(*np.split(c.H / c.units, [c.n], axis=1), c.h + c.H @ c.offset)
    problem = sls.Problem(
        c.T,
        cost or sls.NormCost(*weights, *references, p=c.p),
        [sls.Constraints.box(*bounds), mixed],
        sls.Polytope.box(dx * (ox - c.terminal), dx * (ox + c.terminal)),
    )
    return plant, problem, dx * (c.x0 + ox)


def recorded(c, plain):
    """Return a record of a plant in plain units, in the units in which the library gets it."""
    record = sls.record_data(plain, c.T, seed=c.seed)
    signals = c.units * (np.hstack([record.x, record.u]) + c.offset)
    return sls.Trajectory(*np.split(signals, [c.n], axis=1), d=record.d)


def library(c, backend):
    """Return the optimal cost, or inf if the problem is infeasible."""
    plant, problem, x0 = in_units(c)
    data = recorded(c, sls.AffineSystem(c.A, c.B, c.s)) if c.kind == "data" else None
    try:
        return controller(c.kind, plant, problem, backend, data).solve(x0).cost
    except sls.InfeasibleError:
        return np.inf


def outside(c, widen=0.0):
    """Return the optimal cost by `solved_outside`."""
    return solved_outside(c, widen)[0]


def solved_outside(c, widen=0.0):
    """Solve the sparse problem (2) in plain units, with none of the library's code.

    Return the cost, and the rows [x, u] if there are any.
    """
    x, u = cp.Variable((c.T + 1, c.n)), cp.Variable((c.T + 1, c.m))
    rules = [x[0] == c.x0]
    s = np.broadcast_to(c.s, (c.T, c.n))
    if c.A.ndim == 2:
        rules += [x[1:] == x[:-1] @ c.A.T + u[:-1] @ c.B.T + s]
    else:
        rules += [x[k + 1] == c.A[k] @ x[k] + c.B[k] @ u[k] + s[k] for k in range(c.T)]
    signals, changes = cp.hstack([x, u]), cp.vstack([u[:1], u[1:] - u[:-1]])[:-1]
    between = [(signals, c.lower, c.upper), (x[-1:], -c.terminal, c.terminal)]
    between += [(changes, -c.rate, c.rate)]
    between += [(signals @ c.H.T, -np.inf, c.h)] if len(c.H) else []
    for v, *limits in between:
        lower, upper = (np.broadcast_to(limit, v.shape) for limit in limits)
        fixed = (lower == upper) & (widen <= 0)
        rules += [v[fixed] == upper[fixed]] if fixed.any() else []
        for sign, limit in [(-1, lower), (1, upper)]:
            chosen = np.isfinite(limit) & ~fixed
            rules += [sign * (v[chosen] - limit[chosen]) <= widen] if chosen.any() else []
    price = np.broadcast_to(c.price, signals.shape)
    cost = cp.sum(cp.multiply(price[:, : c.n], x)) + cp.sum(cp.multiply(price[:-1, c.n :], u[:-1]))
    for W, v, ref in [(c.Q, x[:-1], c.x_ref), (c.R, u[:-1], c.u_ref), (c.P, x[-1:], c.x_ref)]:
        if c.p is None:
            values, vectors = np.linalg.eigh(W)
            cost += cp.sum_squares((v - ref[None]) @ (vectors * np.sqrt(values.clip(0))))
        else:
            cost += cp.sum(cp.norm((v - ref[None]) @ W.T, c.p, axis=1))
    problem = cp.Problem(cp.Minimize(cost), rules)
    for accuracy in (1e-11, 1e-9):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                options = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy)
                problem.solve(cp.CLARABEL, **options)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
            break
    if x.value is None:
        return np.nan if problem.value is None else problem.value, None
    return problem.value, np.hstack([x.value, u.value])


def gap(first, second):
    """Return the difference in cost, relative to max(1, cost); inf if the verdicts differ."""
    if np.isinf(first) or np.isinf(second):
        return 0.0 if first == second else np.inf
    return abs(first - second) / max(1, abs(second))


def on_the_edge(c):
    """Whether moving every limit by 1e-5 changes the verdict."""
    return np.isinf(outside(c, -1e-5)) != np.isinf(outside(c, 1e-5))
