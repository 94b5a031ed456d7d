"""A model and a bound from a record that was made under disturbances."""

import json
import re
from dataclasses import replace
from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import affine_sls as sls
from affine_sls.beyond import bounded
from disturbed import LIMITS, W_MAX, model_error, record, robust_controller
from known import PROBLEM, SWING

BOX = PROBLEM.constraints
DATA = record(300, 0)
Z = np.column_stack([DATA.x[:-1], DATA.u, np.ones(300)])


def growth(data, within=BOX):
    """Return the bound over W_MAX, having checked that it covers the true plant."""
    model, w = sls.bounded_model(data, W_MAX, within)
    assert (model_error(model) <= w - W_MAX).all()
    return w.max() / W_MAX


def test_the_true_plant_is_covered():
    assert max(growth(record(300, seed)) for seed in range(50)) <= 1.25


def test_the_bound_is_the_least_by_cvxpy_on_all_samples():
    corners = np.array(list(product([-1.2, 1.2], [-0.8, 0.8], [-0.5, 0.5], [1])))
    theta, corner, error = cp.Variable(4), cp.Parameter(4), cp.Variable()
    fits = cp.abs(DATA.x[1:, 1] - Z @ theta) <= W_MAX
    consistent = cp.Problem(cp.Maximize(corner @ theta), [fits])
    rules = []
    for corner.value in [*corners, *-corners]:
        rules.append(consistent.solve(cp.CLARABEL) - corner.value @ theta <= error)
    least = cp.Problem(cp.Minimize(error), rules).solve(cp.CLARABEL)
    assert sls.bounded_model(DATA, W_MAX, BOX)[1][1] == pytest.approx(W_MAX + least, abs=1e-6)


@pytest.mark.parametrize("by_vertices", [6, 0])
def test_three_samples_by_hand(by_vertices, monkeypatch):
    """The next state is known to 0.1 at (0, 0), (1, 0) and (0, 1); at (1, 1), to three times that.

    Taken apart, each slope is known to 0.2, and the value at (0.5, 0.5) to 0.1.
    """
    monkeypatch.setattr(bounded, "MOST_SIGNALS_BY_VERTICES", by_vertices)
    data = [sls.Trajectory([x, 0.5 * x + 2 * u + 1], [u]) for x, u in [(0, 0), (1, 0), (0, 1)]]
    model, w = sls.bounded_model(data, 0.1, sls.Constraints.box(0, 1, 0, 1))
    assert w == pytest.approx(0.1 + 0.3, abs=1e-6)
    assert model.step(1, 1) == pytest.approx(3.5, abs=1e-6)


def test_a_chain_is_covered_on_its_whole_box():
    plant, problem = sls.examples.swing_chain(3), sls.examples.swing_problem(nodes=3)
    model, w = sls.bounded_model(record(1500, 0, plant), W_MAX, problem.constraints)
    assert (model_error(model, plant, [1.2, 0.8] * 3 + [0.5] * 3) <= w - W_MAX).all()
    assert w.max() < 1.5 * W_MAX


def test_units_and_offsets_change_nothing():
    units, offset = np.array([1e-6, 1e5, 1e3]), np.array([1e4, -300, 0])
    data = sls.Trajectory(units[:2] * (DATA.x + offset[:2]), units[2] * DATA.u)
    lower, upper = units * (offset - LIMITS), units * (offset + LIMITS)
    box = sls.Constraints.box(lower[:2], upper[:2], lower[2], upper[2])
    _, w = sls.bounded_model(data, W_MAX * units[:2], box)
    assert w / units[:2] == pytest.approx(sls.bounded_model(DATA, W_MAX, BOX)[1], rel=1e-5)


def test_a_state_without_disturbances_and_disturbances_on_their_bound():
    rng = np.random.default_rng(0)
    w = rng.choice([-1, 1], (100, 2)) * [0, W_MAX]
    data = sls.simulate(SWING, lambda x: rng.uniform(-0.5, 0.5), [0, 0], 100, w)
    model, w = sls.bounded_model(data, [0, W_MAX], BOX)
    assert w == pytest.approx([0, W_MAX], abs=1e-7)
    assert (model.states, model.dt) == (SWING.states, SWING.dt)
    assert robust_controller(model, w)([0, 0]) == pytest.approx(0.5)


def test_a_record_that_diverges():
    plant = sls.AffineSystem(1.5, 1, 0.3)
    model, w = sls.bounded_model(record(80, 0, plant), W_MAX, sls.Constraints.box(-1, 1, -1, 1))
    assert model_error(model, plant, [1, 1]) <= w - W_MAX < 0.1


def test_other_constraints_count_by_the_box_around_them():
    diamond = sls.Constraints([[1, 1.5], [1, -1.5], [-1, 1.5], [-1, -1.5]], None, [1.2] * 4)
    inputs = sls.Constraints.box(u_min=[[-0.5], [0]], u_max=[[0.1], [0.5], [0.2]])
    assert growth(DATA, within=[diamond, inputs]) == pytest.approx(growth(DATA))


def test_a_bound_that_is_too_small_is_refused_with_the_least_that_fits():
    with pytest.raises(sls.DataError, match="w_max is too small") as refusal:
        sls.bounded_model(DATA, [W_MAX, 0.02], BOX)
    worst = cp.norm_inf(DATA.x[1:, 1] - Z @ cp.Variable(4))
    least = cp.Problem(cp.Minimize(worst)).solve(cp.CLARABEL)
    assert refusal.value.least_bound[1] == pytest.approx(least, rel=1e-6)
    printed = json.loads(re.search(r"consistent bound is (\[.*\])", str(refusal.value))[1])
    for bound in (printed, refusal.value.least_bound):
        sls.bounded_model(DATA, bound, BOX)
    with pytest.raises(sls.DataError):
        sls.bounded_model(DATA, 0.999 * refusal.value.least_bound, BOX)


def pure_feedback(decimals):
    w = np.random.default_rng(0).uniform(-0.04, 0.04, (100, 2))
    run = sls.simulate(SWING, lambda x: -0.37 * x.sum(), [0, 0], 100, w)
    return replace(run, x=run.x.round(decimals), u=run.u.round(decimals))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (sls.Trajectory(DATA.x[:4], DATA.u[:3]), "at least 4 samples.*the data have 3"),
        (sls.Trajectory(DATA.x[:9], np.eye(9)[-1]), "rank 3"),  # no state follows the last input
        (sls.Trajectory(DATA.x[:1], DATA.u[:1]), "data hold no inputs"),
        (replace(DATA, u=0 * DATA.u), r"Constant throughout: u\[0\]"),
        (pure_feedback(15), "rank 3 and needs rank 4.*dither"),
        (pure_feedback(6), "all but undetermined.*dither"),
    ],
)
def test_a_record_that_leaves_the_plant_open_says_what_to_record(data, message):
    with pytest.raises(sls.DataError, match=message):
        sls.bounded_model(data, W_MAX, BOX)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"within": sls.Constraints.box(-1, 1, u_min=0)}, r"must bound u\[0\]"),
        (
            {"within": [sls.Constraints([1, 1], None, 1), sls.Constraints.box(x_max=1)]},
            "both sides",
        ),
        ({"within": [BOX, sls.Constraints.box(x_min=2)]}, "within is empty"),
        ({"within": [BOX, sls.Constraints([[1, 1]], None, -9)]}, "within is empty"),
        ({"within": []}, "both sides"),
        ({"within": None}, "within must be of type Constraints"),
        ({"within": sls.Constraints.box([1, 2, 3])}, "x_min must have shape"),
        ({"w_max": -1}, "w_max must not be negative"),
        ({"data": replace(DATA, d=DATA.u)}, "does not support measured disturbances"),
        ({"data": sls.Trajectory(np.eye(40), np.ones(40))}, "n \\+ m is 41; the limit is 30"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    with pytest.raises(sls.InvalidInputError, match=message):
        sls.bounded_model(**{"data": DATA, "w_max": W_MAX, "within": BOX} | changes)


def test_the_extensions_point_here():
    for use in (sls.with_terminal_ingredients, sls.explicit_law, partial(sls.RobustSLS, w_max=1)):
        with pytest.raises(sls.DataError, match=r"noise-free.*bounded_model"):
            use(DATA, PROBLEM)
