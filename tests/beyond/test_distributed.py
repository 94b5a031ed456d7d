"""The distributed controller against the central ones, and the locality of its iteration."""

import pickle
import tracemalloc
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scipy.linalg import block_diag

import affine_sls as sls
from affine_sls.beyond.distributed import Admm
from affine_sls.examples import swing_grid
from affine_sls.qp.problem import QP, Request
from known import in_units


def start(nodes, seed=0):
    return np.random.default_rng(seed).uniform([0.1, -0.2], [1, 0.2], (nodes, 2)).ravel()


def assert_optimal(plan, plant, problem):
    """Return the central plan from the same state."""
    central = sls.TraditionalMPC(plant, problem).solve(plan.x[0])
    assert plan.cost == pytest.approx(central.cost, rel=1e-4) and plan.violation < 1e-7
    # An equation may be missed by 1e-8 of each of its terms, which add up to about 4.
    assert np.abs(plan.x[:-1] @ plant.A.T + plan.u @ plant.B.T + plant.s - plan.x[1:]).max() < 4e-8
    return central


def agree(plant, problem, subsystems, x0, hops=1):
    plan = sls.DistributedSLS(plant, problem, subsystems, hops).solve(x0)
    return plan, assert_optimal(plan, plant, problem)


@pytest.mark.parametrize("R", [0, 0.01])
@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.parametrize("shape", [(1, 12), (3, 4)])
def test_central_optimum(shape, every, R):
    plant, problem, nodes = swing_grid(*shape, every=every, loads=np.linspace(0.05, 0.11, 12), R=R)
    controller = sls.DistributedSLS(plant, problem, nodes)
    for x0 in [np.zeros(24), start(12)]:
        assert_optimal(controller.solve(x0), plant, problem)


def test_a_few_nodes_that_differ_from_many_identical_ones():
    plant, problem, nodes = swing_grid(1, 50, loads=np.linspace(0, 0.1, 50), horizon=4, R=0.01)
    A, Q = plant.A.toarray(), problem.cost.Q.copy()
    A[21, 21], Q[60] = 0.8, 0.7
    problem = replace(problem, cost=sls.QuadraticCost(Q, 0.01, x_ref=problem.cost.x_ref))
    plant = sls.AffineSystem(A, plant.B, plant.s)
    plan, central = agree(plant, problem, nodes, start(50))
    assert plan.u == pytest.approx(central.u, abs=1e-3)


@pytest.mark.filterwarnings("ignore:at time")
@pytest.mark.parametrize(
    ("noise", "angle"),
    [(0, 1.2), (0.001, 1.2), (0.001, 0.6)],
    ids=["exact", "noise puts x0 beyond a bound", "and x1 too, whatever the input"],
)
def test_a_closed_loop_that_rides_its_bounds(noise, angle):
    plant, problem, nodes = swing_grid(1, 5, R=0.01)
    problem = replace(problem, constraints=sls.Constraints.box(-2, [angle, 0.8] * 5, -0.5, 0.5))
    x0 = np.column_stack([np.linspace(-1.1, 0, 5), np.zeros(5)]).ravel()
    v = noise * np.random.default_rng(0).normal(size=(15, 10))
    laws = sls.DistributedSLS(plant, problem, nodes), sls.TraditionalMPC(plant, problem)
    loops = [sls.Loop(law) if noise else law for law in laws]
    ours, central = (sls.simulate(plant, loop, x0, 15, v=v) for loop in loops)
    assert np.isclose(ours.x[:, 1], 0.8, atol=3 * noise).sum() > 3
    assert np.abs(ours.u - central.u).max() < 1e-3
    if noise:  # only a step without a feasible plan is solved centrally
        assert (loops[0].plan.iterations == 0) == (angle == 0.6)


def test_the_response_is_localised_and_gives_the_plan():
    plant, problem, nodes = swing_grid(1, 9, every=2, horizon=6)
    plan = sls.DistributedSLS(plant, problem, nodes).solve(reused := start(9))
    reused[:] = 0
    response, node = plan.response, np.arange(18) // 2
    assert response.residual(plant) < 1e-7
    assert response.trajectory(start(9)).x == pytest.approx(plan.x)
    for Phi, rows, reach in [(response.Phi_x, node, 1), (response.Phi_u, np.arange(0, 9, 2), 2)]:
        used = Phi.reshape(7, len(rows), 18).any(axis=0)
        assert np.abs(rows[:, None] - node)[used].max() == reach


@pytest.mark.parametrize("changed", ["state", "x0", "load", "reference"])
def test_an_iteration_depends_on_the_neighbourhood_alone(changed):
    def update(change):
        at_node = (np.arange(15) == 7) * change
        loads = 0.1 + 0.01 * at_node * (changed == "load")
        controller = sls.DistributedSLS(*swing_grid(1, 15, loads=loads, horizon=4), hops=1)
        admm, on_states = controller._admm, 0.1 * np.repeat(at_node, 2)
        pieces, reference = admm.pieces, controller._program.reference.copy()
        reference[:30] += on_states * (changed == "reference")
        request = Request(start(15) + on_states * (changed == "x0"), 0, reference)
        data = admm.node_data(QP(controller._program, request))
        state = 0.01 * np.random.default_rng(0).normal(size=len(pieces.node))
        state += at_node[pieces.node] * (changed == "state")
        return pieces.node, np.array(admm.iterate(state, data, 1.0)[:2])

    (node, before), (_, after) = update(0), update(1)
    columns, gaps = (set(node[moved]) for moved in before != after)
    assert columns <= {7}
    # A piece reaches rows two hops away, and their owners answer pieces two hops further.
    assert {6, 7, 8} <= gaps <= set(range(3, 12))


@pytest.mark.parametrize(("every", "least"), [(2, 1), (3, 2)])
def test_the_smallest_hops_is_reported(every, least):
    network = swing_grid(1, 10, every=every)
    for hops in range(least):
        with pytest.raises(sls.InvalidInputError, match=f"no localised map.*is hops = {least}$"):
            sls.DistributedSLS(*network, hops=hops)
    agree(*network, start(10), hops=least)


def test_an_input_that_acts_on_another_node():
    # Maps exist with hops = 0, but none of them could use the input of node 0.
    plant = sls.AffineSystem(0.9 * np.eye(3), [1, 1, 1], [1, 0, 0])
    problem, nodes = sls.Problem(3, sls.QuadraticCost(1, 1)), [([0], [0]), ([1], []), ([2], [])]
    with pytest.raises(sls.InvalidInputError, match=r"is hops = 1$"):
        sls.DistributedSLS(plant, problem, nodes, hops=0)
    agree(plant, problem, nodes, [1, 2, 3])
    agree(plant, problem, [([0], []), ([1], []), ([2], []), ([], [0])], [1, 2, 3])


@pytest.mark.filterwarnings("ignore:x_ref violates")
def test_full_weights_polytopes_and_a_terminal_set_within_nodes():
    plant, _, nodes = swing_grid(1, 4)
    cost = sls.QuadraticCost(block_diag(*[[[2, 0.5], [0.5, 0.3]]] * 4), 0.1, x_ref=[0.6, 0] * 4)
    mixed = sls.Constraints(np.kron(np.eye(4), [0.2, 1]), np.eye(4), [0.3] * 4)
    terminal = sls.Polytope(np.kron(np.eye(4), [1, 1]), [0.4] * 4)
    plan, central = agree(plant, sls.Problem(8, cost, mixed, terminal), nodes, np.zeros(8))
    assert plan.u == pytest.approx(central.u, abs=1e-4)
    assert plan.u[0] == pytest.approx(0.3) and plan.x[-1].reshape(4, 2).sum(1) == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("x0", "offset", "R"),
    [
        ([0.9] * 5, 0.1, 1),
        ([0.95, 1, 0, 0], 0, 0),  # at the nodes that rest, rounding is large beside the signals
        ([1.06, 0.87, 1.17, 0.75, 1.03, 1.11, 1.05], 0.05, 0),  # inputs are clipped to their bounds
    ],
)
def test_an_unstable_plant_at_a_long_horizon(x0, offset, R):
    n = len(x0)
    A = 1.3 * np.eye(n) + 0.2 * (np.eye(n, k=1) + np.eye(n, k=-1))
    plant = sls.AffineSystem(A, np.eye(n), np.full(n, offset))
    problem = sls.Problem(60, sls.QuadraticCost(1, R), sls.Constraints.box(u_min=-1, u_max=1))
    agree(plant, problem, [([i], [i]) for i in range(n)], x0)


def test_units_and_offsets():
    plant, problem, nodes = swing_grid(1, 6, every=2, R=0.01)
    dx, du, c = np.tile([1e3, 1e-3], 6), 1e3, np.tile([1e5, 0], 6)
    other = in_units(plant, problem, np.append(dx, [du] * 3), np.append(c, [0] * 3))
    plan = sls.DistributedSLS(*other, nodes).solve(start(6) * dx + c)
    central = sls.TraditionalMPC(plant, problem).solve(start(6))
    assert plan.cost == pytest.approx(central.cost, rel=1e-4)
    assert plan.u / du == pytest.approx(central.u, abs=1e-3)


def test_warm_starts_references_and_pickling():
    plant, problem, nodes = swing_grid(1, 6, R=0.01)
    controller = sls.DistributedSLS(plant, problem, nodes)
    x1 = controller.solve(np.zeros(12)).x[1]
    copy = pickle.loads(pickle.dumps(controller))
    warm, cold = copy.solve(x1), sls.DistributedSLS(plant, problem, nodes).solve(x1)
    assert warm.iterations < cold.iterations and warm.u == pytest.approx(cold.u, abs=1e-3)
    moved = sls.TraditionalMPC(plant, problem)(x1, x_ref=[0.1, 0] * 6)
    assert controller(x1, x_ref=[0.1, 0] * 6) == pytest.approx(moved, abs=1e-3)
    restored = pickle.loads(pickle.dumps(warm))
    assert (restored.iterations, restored.messages) == (warm.iterations, warm.messages)
    assert np.array_equal(restored.response.Phi_u, warm.response.Phi_u)
    assert not any(array.flags.writeable for array in (cold.x, cold.u, controller.stored))


def test_failures_raise_soon_and_leave_no_trace():
    controller = sls.DistributedSLS(*swing_grid(1, 3))
    first = controller.solve(np.zeros(6))
    with pytest.raises(sls.InfeasibleError, match="x0 itself"):
        controller([0, 0, 1.3, 0, 0, 0])
    with (
        mock.patch.object(Admm, "iterate", autospec=True, side_effect=Admm.iterate) as iterate,
        pytest.raises(sls.InfeasibleError, match=r"upper bound on x\[2\] at step 1") as error,
    ):
        controller([0, 0, 1.15, 0.5, 0, 0])
    assert error.value.violation == pytest.approx(0.05) and iterate.call_count <= 200
    assert np.array_equal(controller.solve(np.zeros(6)).u, first.u)


def test_small_residuals_alone_do_not_stop_it(monkeypatch):
    plant, problem, nodes = swing_grid(1, 2, R=0.01)
    free, iterate = replace(problem, constraints=None), Admm.iterate

    def stalled(*given):
        columns, gap, wished = iterate(*given)
        return columns, 0 * gap, wished

    monkeypatch.setattr(Admm, "iterate", stalled)
    with pytest.raises(sls.SolverError, match="did not converge in 50 iterations"):
        sls.DistributedSLS(plant, free, nodes, max_iterations=50).solve(np.zeros(4))


@pytest.mark.parametrize(("step", "weight"), [(0.01, 1), (1, 1e4)])
def test_neither_fast_sampling_nor_a_large_cost_slows_the_iteration(step, weight):
    plant, problem, nodes = swing_grid(1, 8)
    A = np.eye(16) + step * (plant.A - np.eye(16))
    sampled = sls.AffineSystem(A, step * plant.B, step * plant.s)
    cost = replace(problem.cost, Q=weight * problem.cost.Q, R=0.01 * weight)
    controller = sls.DistributedSLS(sampled, replace(problem, cost=cost), nodes)
    assert controller.solve(start(8)).iterations < 200


def test_a_thousand_nodes_need_no_dense_square_matrix():
    network = swing_grid(1, 1000, horizon=2, R=0.01)
    tracemalloc.start()
    plan = sls.DistributedSLS(*network, hops=0).solve(np.zeros(2000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000**2 / 2
    # Equal nodes move together, so the lines carry nothing.
    alone = sls.TraditionalMPC(*swing_grid(1, 1, horizon=2, R=0.01)[:2]).solve([0, 0])
    assert plan.cost == pytest.approx(1000 * alone.cost, rel=1e-4)


PLANT, PROBLEM, NODES = swing_grid(1, 2)


def changed(**parts):
    return {"problem": replace(PROBLEM, **parts)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (changed(cost=sls.QuadraticCost(np.ones((4, 4)), 1)), "couples nodes 0 and 1"),
        (changed(cost=sls.QuadraticCost(1, np.ones((2, 2)))), "couples nodes 0 and 1"),
        (changed(constraints=sls.Constraints(None, [1, 1], 1)), "couples nodes 0 and 1"),
        (changed(terminal_set=sls.Polytope([1, 0, 1, 0], 9)), "couples nodes 0 and 1"),
        ({"hops": -1}, "hops must"),
        ({"tolerance": 0}, "tolerance must"),
        ({"max_iterations": 0}, "max_iterations must"),
        (changed(horizon=400), "local problem is 2,406; the limit"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(sls.InvalidInputError, match=message):
        sls.DistributedSLS(**{"plant": PLANT, "problem": PROBLEM, "subsystems": NODES} | arguments)


@pytest.mark.parametrize(
    "last", [0, ([2], [1]), ([2, 3], [0, 1]), ([2, 3, 4], []), ([2, 2.5], [1])]
)
def test_subsystems_that_are_no_partition(last):
    for subsystems in [NODES[0], last], [*NODES, ([], [])]:
        with pytest.raises(sls.InvalidInputError, match="each of the 4 states and 2 inputs once"):
            sls.DistributedSLS(PLANT, PROBLEM, subsystems)
