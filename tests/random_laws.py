"""Seeded problems with degenerate constraints and ties, and checks on their explicit laws."""

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

import affine_sls as sls


def draw(seed):
    """Half have small whole numbers for entries, which makes constraints coincide."""
    rng = np.random.default_rng(seed)
    n, m, T = int(rng.integers(1, 4)), int(rng.integers(1, 3)), int(rng.integers(1, 5))

    def entries(*shape):
        return rng.integers(-1, 2, shape) * 1.0 if seed % 2 else rng.normal(size=shape)

    plant = sls.AffineSystem(np.eye(n) + entries(n, n) / 2, entries(n, m), entries(n) / 10)
    Q, R = np.append(1, rng.integers(0, 2, n - 1)), rng.choice([0, 0.01, 1])
    cost = sls.QuadraticCost(Q, R, x_ref=entries(n).clip(-2, 2))
    constraints = [sls.Constraints.box(-2, 2, rng.choice([-1, -1, 0]), 1)]
    if rng.random() < 0.4:
        constraints.append(sls.Constraints(entries(2, n), entries(2, m), [2, 1]))
    end = rng.choice([np.inf, np.inf, 0.5, 0])
    return plant, sls.Problem(T, cost, constraints, sls.Polytope.box([-end] * n, [end] * n))


def feasible_pairs(plant, problem):
    """Return A and b, such that the feasible [x0; u_0; ...; u_T] are those with A v <= b."""
    n, m, T = plant.n, plant.m, problem.horizon
    parts = problem.constraints
    parts = [c.matrices(n, m) for c in (parts if isinstance(parts, tuple) else [parts])]
    width = n + m * (T + 1)
    x = np.eye(n, width)  # the state is x v + c
    c = np.zeros(n)
    A, b = [], []
    for t in range(T + 1):
        u = np.eye(m, width, n + m * t)
        A += [Hx @ x + Hu @ u for Hx, Hu, _ in parts]
        b += [h - Hx @ c for Hx, _, h in parts]
        if t < T:
            x = plant.A @ x + plant.B @ u
            c = plant.A @ c + plant.s
    if problem.terminal_set is not None:
        A.append(problem.terminal_set.H @ x)
        b.append(problem.terminal_set.h - problem.terminal_set.H @ c)
    A, b = np.vstack(A), np.hstack(b)
    return A[b < np.inf], b[b < np.inf]


def feasible_corners(plant, problem):
    """Project the feasible (x0, u) on x0 by linear programs, with no use of the regions."""
    n = plant.n
    A, b = feasible_pairs(plant, problem)

    def furthest(direction):
        gain = np.pad(direction, (0, A.shape[1] - n))
        return linprog(-gain, A, b, bounds=(None, None)).x[:n]

    points = [furthest(np.ones(n))]
    settled = set()
    for _ in range(n):  # each pair of points adds a dimension
        thinnest = np.linalg.svd(points - points[0])[2][-1]
        points += [furthest(sign * thinnest) for sign in (1, -1)]
    count = 0
    while n > 1 and len(points) > count:
        count = len(points)
        for row in ConvexHull(points).equations:
            if tuple(row.round(10)) not in settled:
                settled.add(tuple(row.round(10)))
                point = furthest(row[:n])
                if row @ [*point, 1] > 1e-9:
                    points.append(point)
    return points


def feasible_volume(plant, problem):
    corners = feasible_corners(plant, problem)
    return ConvexHull(corners).volume if plant.n > 1 else np.ptp(corners)


def errors(plant, problem, law):
    """Return the relative error in the volume, and the worst in a region's cost or constraints."""
    volume = sum(region.volume for region in law.regions) / feasible_volume(plant, problem)
    online = sls.TraditionalMPC(plant, problem)
    rng = np.random.default_rng(0)
    worst = 0
    for region in law.regions:
        x0 = rng.dirichlet(np.ones(len(region.vertices))) @ region.vertices
        run = region.response.trajectory(x0)
        best = online.solve(x0).cost
        gap = abs(problem.cost.evaluate(run.x, run.u) - best) / (1 + best)
        worst = max(worst, gap, law.solve(x0).violation, np.abs(law.solve(x0).x - run.x).max())
    return abs(volume - 1), worst
