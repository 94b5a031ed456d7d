"""The local and the explicit law, against closed forms, the online solver and a publication."""

import pickle
import sys
from dataclasses import replace
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_lyapunov
from scipy.signal import cont2discrete

import affine_sls as sls
from affine_sls.beyond.parametric import ParametricQP
from affine_sls.examples import swing_chain, swing_plant, swing_problem
from known import in_units
from random_laws import draw, errors, feasible_volume

PLANT, BOX = swing_plant(), sls.Constraints.box
pytestmark = pytest.mark.filterwarnings("ignore:x_ref violates")


@cache
def swing_law(R, horizon=10):
    return sls.explicit_law(PLANT, swing_problem(horizon, R))


def compare(law, online, states):
    """Return the gaps in u_0 at the feasible states, each of which must be in just one region."""
    gaps = []
    H, h = np.vstack([r.H for r in law.regions]), np.hstack([r.h for r in law.regions])
    firsts = np.cumsum([0] + [len(r.h) for r in law.regions[:-1]])
    for x0 in states:
        holding = np.flatnonzero(np.logical_and.reduceat(H @ x0 <= h, firsts))
        if len(holding) == 0:
            with pytest.raises(sls.InfeasibleError):
                online(x0)
            continue
        (region,) = (law.regions[i] for i in holding)
        gaps.append(np.abs([law(x0), region.gain @ x0 + region.offset] - online(x0)).max())
    return np.array(gaps)


@pytest.mark.parametrize(
    ("R", "count", "middle"),
    [(0.01, 93, [-3.356063, -1.505550, 2.009660]), (0, 101, [-4.84, -1.92, 2.9])],
)
@pytest.mark.parametrize("source", [PLANT, sls.record_data(PLANT, 10, samples=27)])
def test_swing_plant(source, R, count, middle):
    law = sls.explicit_law(source, swing_problem(10, R))
    assert len(law.regions) == count
    first = [np.append(r.gain, r.offset) for r in law.regions]
    assert first[0] == pytest.approx(middle, abs=1e-6)
    assert len({tuple(row.round(6)) for row in first}) == 7
    area = feasible_volume(PLANT, law.problem)
    assert area == pytest.approx(3.7088787, abs=1e-7)
    assert sum(r.volume for r in law.regions) == pytest.approx(area, abs=1e-9)
    assert max(r.response.residual(PLANT) for r in law.regions) < 1e-10
    states = np.random.default_rng(0).uniform(-1, 1, (2120, 2)) * [1.2, 0.8]
    gaps = compare(law, sls.TraditionalMPC(PLANT, law.problem), states)
    assert len(gaps) >= 2000 and gaps.max() < 1e-8


def test_example_of_bemporad_et_al_2002():
    continuous = np.array([[-3.0, -1], [2, 0]]), np.array([[0.5**0.5], [0]]), np.eye(2), 0
    A, B, *_ = cont2discrete(continuous, 0.1)
    cost = sls.QuadraticCost(1, 0.01, solve_discrete_lyapunov(A, np.eye(2)))
    plant, problem = sls.AffineSystem(A, B), sls.Problem(2, cost, BOX(u_min=-2, u_max=2))
    law = sls.explicit_law(plant, problem, within=sls.Polytope.box([-1.5, -1.5], 1.5))
    assert law.regions[0].gain[0] == pytest.approx([-5.9220, -6.8883], abs=1e-4)
    assert len(law.regions) == 9 and sum(r.volume for r in law.regions) == pytest.approx(9)
    with pytest.raises(sls.InvalidInputError, match="outside `within`"):
        law([2, 0])
    whole = sls.explicit_law(plant, problem)
    states = np.random.default_rng(0).normal(size=(300, 2)) * np.logspace(-1, 5, 300)[:, None]
    assert compare(whole, sls.TraditionalMPC(plant, problem), states).max() < 1e-8
    with pytest.raises(sls.InvalidInputError, match="unbounded"):
        _ = whole.regions[-1].vertices


@pytest.mark.parametrize("seed", [3, 9, 17, 20, 21, 23, 25])
def test_random_problems(seed):
    plant, problem = draw(seed)
    assert max(errors(plant, problem, sls.explicit_law(plant, problem))) < 1e-8


@pytest.mark.parametrize("copies", [1, 3])
def test_dependent_active_constraints_make_one_region(copies):
    # Three rows meet at u = (1, 1), where the plan rests for every x0 <= (-1, -1).
    constraints = [BOX(-3, 3, u_max=1), sls.Constraints(None, [1, 1], 2)] * copies
    problem = sls.Problem(1, sls.QuadraticCost(1, 0), constraints)
    plant = sls.AffineSystem(np.eye(2), np.eye(2))
    law = sls.explicit_law(plant, problem)
    assert sorted(r.volume for r in law.regions) == pytest.approx([4, 8, 8, 16])
    corner = sls.local_law(plant, problem, [-2, -2])
    assert len(corner.active) == 3 * copies and corner.volume == pytest.approx(4)


def test_a_region_matches_a_series_by_name():
    region = swing_law(0).regions[0]
    assert region.contains(pd.Series({"ω": 0, "θ": 0.6})) and not region.contains([0, 0.6])


def test_ties_and_no_constraints():
    # Any inputs with u[0] + u[1] = -x0 are optimal, and the least share the work.
    law = sls.explicit_law(sls.AffineSystem(1, [1, 1]), sls.Problem(1, sls.QuadraticCost(1, 0)))
    assert len(law.regions) == 1 and law(4) == pytest.approx([-2, -2])


@pytest.mark.parametrize("R", [0.01, 0])
@pytest.mark.parametrize(("units", "shift"), [([1e-3, 1e3, 1e6], 0), ([1e3, 1e-3, 1], 1e5)])
def test_units_and_offsets(R, units, shift):
    units, d, du = np.array(units), np.array(units[:2]), units[2]
    law = sls.explicit_law(*in_units(PLANT, swing_problem(10, R), units, shift * units))
    assert len(law.regions) == len(swing_law(R).regions)
    assert sum(r.volume for r in law.regions) == pytest.approx(3.7088787 * d.prod())
    for x0 in (region.vertices.mean(axis=0) for region in swing_law(R).regions):
        assert law(d * (x0 + shift)) / du - shift == pytest.approx(swing_law(R)(x0), abs=1e-8)


@pytest.mark.parametrize("R", [0.01, 0])
def test_local_law_at_vertices_of_the_partition(R):
    problem = swing_problem(10, R)
    online = sls.TraditionalMPC(PLANT, problem)
    for x0 in np.vstack([r.vertices for r in swing_law(R).regions])[::25]:
        region = sls.local_law(PLANT, problem, online.solve(x0))
        assert region.contains(x0)
        for corner in region.vertices:
            planned = region.response.trajectory(corner).u[:9]
            assert planned == pytest.approx(online.solve(corner).u[:9], abs=1e-7)


def test_local_law_of_a_larger_plant_from_data():
    plant, problem = swing_chain(5), swing_problem(10, 0.01, 5)
    x0, nudge = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 10))
    region = sls.local_law(sls.record_data(plant, 10), problem, x0)
    online, rate = sls.TraditionalMPC(plant, problem), region.H @ nudge
    edge = ((region.h - region.H @ x0)[rate > 0] / rate[rate > 0]).min()
    for step, inside in [(0.99 * edge, True), (edge + 0.01, False)]:
        x = x0 + step * nudge
        gap = np.abs(region.response.trajectory(x).u[:-1] - online.solve(x).u).max()
        assert region.contains(x) == inside == (gap < 1e-8)


def test_as_a_controller():
    law = pickle.loads(pickle.dumps(swing_law(0)))
    online = sls.TraditionalMPC(PLANT, swing_problem())
    runs = [sls.simulate(PLANT, controller, [0, 0], 15) for controller in (law, online)]
    assert runs[0].u == pytest.approx(runs[1].u, abs=1e-8)
    assert law.solve([0, 0]).cost == pytest.approx(1.0790021)
    assert law([0, 0.8 + 1e-8]) == pytest.approx(online([0, 0.8]), abs=1e-6)
    with pytest.warns(sls.SLSWarning, match="cannot meet"):  # a Loop goes on past a limit
        assert sls.Loop(law)([1.2, 0.5]) == pytest.approx(sls.Loop(online)([1.2, 0.5]))
    for ask in (law, lambda x0: sls.local_law(PLANT, swing_problem(), x0)):
        with pytest.raises(sls.InfeasibleError, match=r"upper bound on x\[0\].* at step 1"):
            ask([1.2, 0.5])
        with pytest.raises(sls.InvalidInputError, match="x0 has NaN"):
            ask([np.nan, 0])
    with pytest.raises(sls.InvalidInputError, match="new x_ref"):
        law([0, 0], x_ref=[0.5, 0])


def test_a_plan_has_the_response_of_its_region_and_is_read_only():
    law = swing_law(0.01)
    for region in law.regions:
        plan = law.solve(region.vertices.mean(axis=0))
        for copy in (pickle.loads(pickle.dumps(plan)), plan):
            assert copy.response.Phi_u == pytest.approx(region.response.Phi_u, abs=1e-9)
            assert copy.response.phi_u == pytest.approx(region.response.phi_u, abs=1e-9)
        arrays = [plan.x, plan.u, region.H, region.h, region.gain, region.offset, region.vertices]
        assert not any(array.flags.writeable for array in arrays)


def test_without_daqp_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "daqp", None)
    with pytest.raises(sls.InvalidInputError, match="pip install daqp"):
        sls.explicit_law(PLANT, swing_problem())


@pytest.mark.parametrize("wrong", ["dearer", "infeasible"])
def test_regions_with_the_wrong_maps(wrong, monkeypatch):
    region_of, changed = ParametricQP._region, {}

    def with_wrong_maps(self, held):
        right = region_of(self, held)
        maps = right.maps + 0.01 * self._N[:, -1:] * np.eye(1, 3, 2)
        if wrong == "infeasible":  # the optimum without constraints, which is never dearer
            maps = self._best
        return changed.setdefault(right, replace(right, maps=maps))

    monkeypatch.setattr(ParametricQP, "_region", with_wrong_maps)
    problem = swing_problem(2, 0.01)
    with pytest.raises(sls.SolverError, match="does not give the optimal plan"):
        sls.local_law(PLANT, problem, [0.55, 0.05] if wrong == "dearer" else [0, 0])
    with pytest.raises(sls.SolverError, match="does not give the optimal plan"):
        sls.explicit_law(PLANT, problem)


def test_a_finely_sampled_plant_needs_the_second_scaling():
    plant = sls.discretise(np.eye(3, k=1), [0, 0, 1], dt=0.0077702919417560815)
    problem = sls.Problem(2, sls.QuadraticCost([1, 0, 0], 0.001), BOX(-1, 1, -1, 1))
    volume = sum(region.volume for region in sls.explicit_law(plant, problem).regions)
    assert volume == pytest.approx(feasible_volume(plant, problem), rel=1e-6)


def test_progress_is_shown_when_asked_for(capsys):
    for progress, shown in [(None, False), (True, True)]:
        sls.explicit_law(PLANT, swing_problem(1), progress=progress)
        assert ("regions" in capsys.readouterr().err) == shown


def test_plot():
    law = swing_law(0.01)
    axes = law.plot().axes[0]
    assert len(axes.patches) == 93 and axes.collections[0].zmax == pytest.approx(0.5)
    problem = sls.Problem(1, sls.QuadraticCost(1, 1), BOX(-3, 3, -1, 1))
    line = sls.explicit_law(sls.AffineSystem(1, 1), problem).plot().axes[0].lines[0]
    assert line.get_xydata() == pytest.approx(np.array([[-2, 1], [2, -1]]))
    with pytest.raises(sls.InvalidInputError, match="input_index"):
        law.plot(1)
    plt.close("all")


SHORT = swing_problem(1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_regions": 5, "problem": swing_problem()}, "more than max_regions = 5"),
        ({"max_regions": 0}, "max_regions must"),
        ({"progress": "yes"}, "progress must"),
        ({"within": [1, 2]}, "within must"),
        ({"within": sls.Polytope.box(0, 1)}, "within has 1 columns"),
        ({"plant": None}, "must be of type"),
        ({"plant": swing_chain(4), "problem": swing_problem(nodes=4)}, "limit is 6"),
        ({"problem": swing_problem(1000)}, "limit is 2,000"),
        ({"problem": replace(SHORT, terminal_set=sls.Polytope.box([0, 0], 0))}, "without interior"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(sls.InvalidInputError, match=message):
        sls.explicit_law(**{"plant": PLANT, "problem": SHORT} | change)


def test_no_feasible_state():
    with pytest.raises(sls.InfeasibleError, match="no state"):
        sls.explicit_law(PLANT, SHORT, within=sls.Polytope.box([5, 5], 6))


def test_a_law_in_units_that_need_the_presolve_of_highs():
    plant, du = sls.AffineSystem(1, [-10, -1e5], 6e6), np.array([1e3, 0.1])
    cost = sls.QuadraticCost(1e-14, [1e-18, 1e-10], x_ref=1e9 - 5e3, u_ref=300 * du)
    problem = sls.Problem(4, cost, BOX(1e9 - 2e4, 1e9 + 2e4, 299 * du, 301 * du))
    law, online = sls.explicit_law(plant, problem), sls.TraditionalMPC(plant, problem)
    for x in 1e9 + np.linspace(-2e4, 2e4, 5):
        assert law(x) / du == pytest.approx(online(x) / du, abs=1e-4)
