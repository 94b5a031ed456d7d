"""Ordinary slips in asking for a plan are mended, or named."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import affine_sls as sls
from known import PROBLEM, SWING, every_backend

box = sls.Constraints.box
NAMED = replace(SWING, states=["th", "om"], inputs=["torque"])
SLOW = replace(PROBLEM, constraints=box(du_min=-0.1, du_max=0.1))
BACKWARDS = pd.Series({"om": 0.5, "th": 0.1})
TURNED = box(-BACKWARDS, 1, -1, 1)
pytestmark = pytest.mark.filterwarnings("error::affine_sls.SLSWarning")


@pytest.mark.parametrize("flag", [np.True_, np.False_, np.array(True), np.array([True])])
def test_numpys_truth_values_are_no_prices(flag):
    assert replace(PROBLEM, soft=flag).soft is bool(flag)


@every_backend
@pytest.mark.parametrize("as_terminal_set", [False, True])
def test_each_of_two_parallel_soft_rows_is_priced(as_terminal_set, backend):
    """The objective is u^2 + (5 + u - 1) + (5 + u - 2), which is least at u = -1."""
    limits = [sls.Constraints([[1, 0], [1, 0]], None, [1, 2]), None]
    if as_terminal_set:
        limits = [box(x_max=[1, np.inf]), sls.Polytope([[2, 0]], [4])]
    problem = sls.Problem(1, sls.QuadraticCost(0, 1), *limits, soft=1.0)
    plan = sls.TraditionalMPC(sls.AffineSystem(np.eye(2), [1, 0]), problem, backend=backend).solve(
        [5, 0]
    )
    # The terminal row is written with a factor of 2, so a unit of x costs twice as much there.
    assert plan.u[0] == pytest.approx(-1.5 if as_terminal_set else -1)


@every_backend
@pytest.mark.parametrize("price", [1e-3, 1e3, 1e9])
def test_a_price_does_not_drown_a_small_request(price, backend):
    problem = sls.Problem(1, sls.QuadraticCost(1, 1), box(-1, 1), soft=price)
    mpc = sls.TraditionalMPC(sls.AffineSystem(1, 1), problem, backend=backend)
    assert mpc(1e-9) == pytest.approx(-5e-10, rel=1e-6, abs=0)
    # From 10, u^2 + (10 + u)^2 + price (9 + u) is least at -5 - price / 4, or at the bound.
    assert mpc(10) == pytest.approx(max(-9, -5 - price / 4))


INPUTS = np.random.default_rng(0).normal(size=60)
DELAYED = sls.Trajectory(np.append([0, 0], INPUTS[:-2]), INPUTS)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sls.TraditionalMPC(SWING, SLOW),
        lambda: sls.TraditionalMPC(SWING, replace(PROBLEM, cost=replace(PROBLEM.cost, S=1))),
        lambda: sls.DataDrivenSLS(DELAYED, sls.Problem(3, sls.QuadraticCost(1, 1)), past=1),
    ],
)
def test_a_call_without_the_history_that_it_needs_is_refused(make):
    mpc = make()
    x0 = np.zeros(1 if isinstance(mpc, sls.DataDrivenSLS) else 2)
    with pytest.raises(sls.InvalidInputError, match=r"Call Loop\(controller\)"):
        mpc(x0)
    assert sls.Loop(mpc)(x0) == pytest.approx(mpc.solve(x0).u[0])


def test_labelled_values_are_matched_by_name():
    mpc = sls.TraditionalMPC(NAMED, PROBLEM)
    assert mpc.solve(BACKWARDS).x[0] == pytest.approx([0.1, 0.5])
    assert mpc.solve(pd.Series({"time": 9, **BACKWARDS})).x[0] == pytest.approx([0.1, 0.5])
    table = pd.DataFrame({"om": [0, 0, 0], "th": [0.2] * 3})
    for x_ref in (table, table.iloc[0]):
        assert mpc.solve([0, 0], x_ref=x_ref).x[-1, 0] == pytest.approx(0.2, abs=1e-2)
    run = sls.simulate(NAMED, mpc, BACKWARDS, 3, w=table / 10, x_ref=table)
    plain = sls.simulate(NAMED, mpc, [0.1, 0.5], 3, w=[[0.02, 0]] * 3, x_ref=[0.2, 0])
    assert run.x == pytest.approx(plain.x)
    assert sls.record_data(NAMED, 2, x0=BACKWARDS).x[0] == pytest.approx([0.1, 0.5])
    assert NAMED.step(BACKWARDS, 0) == pytest.approx(NAMED.step([0.1, 0.5], 0))
    assert sls.equilibrium(NAMED, table.iloc[0])[0] == pytest.approx([0.2, 0])
    assert sls.local_law(NAMED, PROBLEM, BACKWARDS).contains([0.1, 0.5])


def test_a_tables_columns_are_matched_to_the_names_given():
    record = sls.record_data(NAMED, 10)
    table = pd.DataFrame(np.hstack([record.x, record.u]), columns=["th", "om", "torque"])
    named = sls.Trajectory(table[["om", "th"]], table["torque"], states=["th", "om"])
    assert (named.x == record.x).all()
    renamed = sls.Trajectory(table[["om", "th"]], table["torque"], states=["speed", "angle"])
    assert (renamed.x == record.x[:, ::-1]).all()


def test_values_without_names_are_read_by_position():
    unnamed = sls.AffineSystem(SWING.A, SWING.B, SWING.s)
    assert sls.TraditionalMPC(unnamed, PROBLEM).solve(BACKWARDS).x[0] == pytest.approx([0.5, 0.1])
    plan = sls.TraditionalMPC(NAMED, PROBLEM).solve(pd.Series([0.5, 0.1]))
    assert plan.x[0] == pytest.approx([0.5, 0.1])


SWAPPED = replace(NAMED, states=["om", "th"])
IN_KW = replace(NAMED, inputs={"torque": "kW"})
HOURLY = pd.Series(0.01, pd.date_range("2027-01-01", periods=24, freq="h"))
FROM_HEAT = replace(SLOW, u_init=pd.Series({"heat": 0}))
IN_W = replace(NAMED, inputs={"torque": "W"})
FAST, WINDY = replace(NAMED, dt=0.1), replace(NAMED, E=[0, 1], dt=900)


def mpc_for(plant=NAMED, **changes):
    return sls.TraditionalMPC(plant, replace(SLOW, **changes))


def solved(plant=NAMED, /, **arguments):
    return mpc_for(plant).solve([0, 0], **arguments)


def past(**description):
    return sls.Trajectory([[0, 0]], [0], **description)


CONFLICTS = {
    r"x0 has the signals .'a', 'b'., where .'th', 'om'.": lambda: mpc_for()(pd.Series(0, [*"ab"])),
    r"history has the signals .'om', 'th'.": lambda: solved(history=past(states=["om", "th"])),
    "history has the sample time dt = 2": lambda: solved(history=past(dt=2)),
    "plant has the signals": lambda: sls.simulate(SWAPPED, mpc_for(), [0, 0], 1),
    "dt = 0.1, where 0.2 is expected": lambda: sls.simulate(FAST, mpc_for(), [0, 0], 1),
    "x_ref has the signals": lambda: mpc_for(cost=sls.QuadraticCost(1, 1, x_ref=BACKWARDS)),
    "x_max has the signals": lambda: mpc_for(constraints=box(x_max=BACKWARDS + 1)),
    "u_price has rows": lambda: mpc_for(cost=replace(sls.QuadraticCost(1, 1, u_price=HOURLY), R=2)),
    "u_init has the signals": lambda: sls.TraditionalMPC(NAMED, replace(FROM_HEAT, horizon=2)),
    "Q has the signals": lambda: sls.lqr_gain(NAMED, BACKWARDS, 1),
    "x_min has the signals": lambda: sls.bounded_model(sls.record_data(NAMED, 1), 0, TURNED),
    "x_min has": lambda: sls.with_terminal_ingredients(NAMED, replace(PROBLEM, constraints=TURNED)),
    "upper has": lambda: sls.explicit_law(NAMED, PROBLEM, within=sls.Polytope.box(0, BACKWARDS)),
    "plant has the sample time dt = 0.1": lambda: solved(plant=FAST),
    "plant has torque in W, where kW": lambda: solved(IN_KW, plant=IN_W),
    "history has torque in W": lambda: sls.Loop(mpc_for(IN_KW), history=past(inputs=IN_W.inputs)),
    "d has rows that are 3600 s apart, but dt is 900": lambda: solved(WINDY, d=HOURLY),
    "u_price has rows that are 3600 s apart": lambda: solved(u_price=HOURLY),
    "u_max has rows that are 3600 s": lambda: mpc_for(constraints=box(u_max=HOURLY.to_frame())),
    "x has rows that are 3600 s apart": lambda: sls.Trajectory(HOURLY, HOURLY, dt=900),
}


@pytest.mark.parametrize("message", CONFLICTS)
def test_a_conflict_of_names_units_or_sample_times_is_refused(message):
    with pytest.raises(sls.InvalidInputError, match=message):
        CONFLICTS[message]()


def test_a_controller_with_names_may_see_part_of_a_plant_without():
    problem = sls.Problem(1, sls.QuadraticCost(1, 0))
    deadbeat = sls.TraditionalMPC(sls.AffineSystem(0.8, 1, states=["level"]), problem)
    run = sls.simulate(lambda x, u: 0.8 * x + u, deadbeat, [2, 1], 1, measured=[1])
    assert run.x[1] == pytest.approx([0.8, 0])


def test_numbers_without_names_replace_a_labelled_reference():
    cost = replace(sls.QuadraticCost(1, 1, x_ref=BACKWARDS), x_ref=BACKWARDS.to_numpy())
    assert np.array_equal(mpc_for(cost=cost).problem.cost.x_ref, [0.5, 0.1])


@pytest.mark.parametrize("dt", [3600, 60, 1, 1 / 24])
def test_an_index_may_match_dt_in_any_unit_of_time(dt):
    mpc = sls.TraditionalMPC(replace(NAMED, E=[0, 1], dt=dt), PROBLEM)
    assert mpc([0.6, 0], d=HOURLY) == pytest.approx(mpc([0.6, 0], d=0.01))
    with pytest.raises(sls.InvalidInputError, match="7200 s apart"):
        mpc([0.6, 0], d=HOURLY.drop(HOURLY.index[5]))


def test_too_long_a_horizon_is_refused_before_any_recording(monkeypatch):
    monkeypatch.delattr(np.random, "default_rng")
    with pytest.raises(sls.InvalidInputError, match="the limit is 6,000"):
        sls.record_data(SWING, 10**5)
