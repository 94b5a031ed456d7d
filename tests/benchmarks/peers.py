"""Other tools on the swing chain. Each function returns a callable from x0 to u0."""

import contextlib
import io
import warnings

import cvxpy as cp
import numpy as np


def cvxpy(work, solver):
    """Problem (2) as a careful user writes it: sparse, vectorised, compiled once, warm-started."""
    plant, cost, box, T = work.plant, work.problem.cost, work.problem.constraints, work.T
    x, u, x0 = cp.Variable((plant.n, T + 1)), cp.Variable((plant.m, T)), cp.Parameter(plant.n)
    rules = [x[:, 0] == x0, x[:, 1:] == plant.A @ x[:, :-1] + plant.B @ u + plant.s[:, None]]
    rules += [x[:, 1:] <= box.x_max[:, None], x[:, 1:] >= box.x_min[:, None]]
    rules += [u <= box.u_max, u >= box.u_min]
    terms = [(1.0, x[::2] - cost.x_ref[0])] + ([(float(cost.R), u)] if cost.R else [])
    if work.p is None:
        total = sum(weight * cp.sum_squares(v) for weight, v in terms)
    else:
        total = sum(weight * cp.sum(cp.norm(v, work.p, axis=0)) for weight, v in terms)
    problem = cp.Problem(cp.Minimize(total), rules)

    def law(state):
        x0.value = state
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver, warm_start=True)
        return u.value[:, 0]

    return law


def do_mpc(work):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import casadi
        import do_mpc

    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")

    plant, cost, box = work.plant, work.problem.cost, work.problem.constraints
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (plant.n, 1)), model.set_variable("_u", "u", (plant.m, 1))
    A, B = (casadi.sparsify(casadi.DM(M.toarray())) for M in (plant.A, plant.B))
    model.set_rhs("x", A @ x + B @ u + plant.s)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=work.T, t_step=1, store_full_solution=False, use_terminal_bounds=True)
    mpc.settings.supress_ipopt_output()
    angles = casadi.sumsqr(x[::2] - cost.x_ref[0])
    mpc.set_objective(mterm=angles, lterm=angles + float(cost.R) * casadi.sumsqr(u))
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_x", "x"], mpc.bounds["upper", "_x", "x"] = box.x_min, box.x_max
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = box.u_min, box.u_max
    mpc.setup()
    mpc.set_initial_guess()
    return lambda state: mpc.make_step(state[:, None]).ravel()


def deepctools(work):
    """DeePC is for linear plants, so it gets a constant 1 as a further output."""
    import deepctools

    n, m, T, box = work.plant.n, work.plant.m, work.T, work.problem.constraints
    cost, u = work.problem.cost, work.data.u[:-1]
    y = np.column_stack([work.data.x[1:], np.ones(len(u))])
    Q, R = np.diag(np.tile(np.append(cost.Q, 0), T)), float(cost.R) * np.eye(m * T)
    bounds = {"lbu": np.full(m, box.u_min), "ubu": np.full(m, box.u_max)}
    with contextlib.redirect_stdout(io.StringIO()):
        tool = deepctools.deepctools(
            *(m, n + 1, len(u), 1, T, u, y, Q, R),
            us=np.zeros((1, m)),
            ys=np.append(cost.x_ref, 1)[None],
            ineqconidx={"u": range(m), "y": range(n)},
            ineqconbd=bounds | {"lby": box.x_min, "uby": box.x_max},
        )
        tool.init_DeePCsolver("u", {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0})
    return lambda state: tool.solver_step(np.zeros((m, 1)), np.append(state, 1)[:, None])[
        0
    ].ravel()[:m]
