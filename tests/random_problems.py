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
        **{"Q": Q, "R": R, "P": P, "x_max": x_max, "u_max": u_max, "terminal": terminal},
        x_ref=0.3 * rng.normal(size=n),
        u_ref=0.1 * rng.normal(size=m),
        H=rng.normal(size=(mixed, n + m)),
        h=rng.uniform(0.5, 3, mixed),
        x0=rng.uniform(-1, 1, n) * rng.choice([0.3, 1.5]),
        kind=KINDS[rng.integers(2 if varying else 3)],
        units=units,
        offset=1e6 * rng.choice([-1, 0, 1], n + m) if shifted else np.zeros(n + m),
    )


def in_units(c):
    """Return plant, problem and x0 for the signals `units * (signal + offset)`."""
    (dx, du), (ox, ou) = np.split(c.units, [c.n]), np.split(c.offset, [c.n])
    s = dx * (c.s + ox - c.A @ ox - c.B @ ou)
    plant = sls.AffineSystem(c.A * dx[:, None] / dx, c.B * dx[:, None] / du, s)
    weights = [W / d / (1 if c.p else d[:, None]) for W, d in [(c.Q, dx), (c.R, du), (c.P, dx)]]
    references = dx * (c.x_ref + ox), du * (c.u_ref + ou)
    cost = sls.QuadraticCost(*weights, *references) if c.p is None else None
    bounds = dx * (ox - c.x_max), dx * (ox + c.x_max), du * (ou - c.u_max), du * (ou + c.u_max)
    mixed = sls.Constraints(*np.split(c.H / c.units, [c.n], axis=1), c.h + c.H @ c.offset)
    problem = sls.Problem(
        c.T,
        cost or sls.NormCost(*weights, *references, p=c.p),
        [sls.Constraints.box(*bounds), mixed],
        sls.Polytope.box(dx * (ox - c.terminal), dx * (ox + c.terminal)),
    )
    return plant, problem, dx * (c.x0 + ox)


def library(c, backend):
    """Return the optimal cost, or inf if the problem is infeasible."""
    plant, problem, x0 = in_units(c)
    data = None
    if c.kind == "data":
        plain = sls.record_data(sls.AffineSystem(c.A, c.B, c.s), c.T, seed=c.seed)
        signals = c.units * (np.hstack([plain.x, plain.u]) + c.offset)
        data = sls.Trajectory(*np.split(signals, [c.n], axis=1))
    try:
        return controller(c.kind, plant, problem, backend, data).solve(x0).cost
    except sls.InfeasibleError:
        return np.inf


def outside(c, widen=0.0):
    """Solve the sparse problem (2) in plain units, with none of the library's code."""
    x, u = cp.Variable((c.T + 1, c.n)), cp.Variable((c.T + 1, c.m))
    rules = [x[0] == c.x0]
    if c.A.ndim == 2:
        rules += [x[1:] == x[:-1] @ c.A.T + u[:-1] @ c.B.T + c.s[None]]
    else:
        rules += [x[k + 1] == c.A[k] @ x[k] + c.B[k] @ u[k] + c.s[k] for k in range(c.T)]
    for v, limits in [(x, c.x_max), (u, c.u_max), (x[-1:], np.full(c.n, c.terminal))]:
        for i in np.flatnonzero(np.isfinite(limits)):
            limit = limits[i] + widen
            rules += [v[:, i] <= limit, v[:, i] >= -limit] if limit > 0 else [v[:, i] == 0]
    if len(c.h):
        rules += [cp.hstack([x, u]) @ c.H.T <= c.h[None] + widen]
    cost = 0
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
    return np.nan if problem.value is None else problem.value


def gap(first, second):
    """Return the difference in cost, relative to max(1, cost); inf if the verdicts differ."""
    if np.isinf(first) or np.isinf(second):
        return 0.0 if first == second else np.inf
    return abs(first - second) / max(1, abs(second))


def on_the_edge(c):
    """Whether moving every limit by 1e-5 changes the verdict."""
    return np.isinf(outside(c, -1e-5)) != np.isinf(outside(c, 1e-5))
