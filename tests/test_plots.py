"""What the closed-loop figures say about the problem."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import affine_sls as sls
from affine_sls import plots

RUN = sls.Trajectory([[0, 0], [0.5, 0.7], [0.6, 0]], [0.5, -0.5])


@pytest.fixture(autouse=True)
def style():
    with plt.rc_context():
        plots.use_style()
        yield
    plt.close("all")


def bounds(axes):
    """Return where each shaded band begins."""
    return [band.get_y() for band in axes.patches if band.get_label() == "out of bounds"]


def references(axes):
    return [list(line.get_ydata()) for line in axes.lines if line.get_label() == "reference"]


def test_the_papers_bounds_and_reference_are_drawn():
    panels = plots.trajectories({"run": RUN}, problem=sls.examples.swing_problem()).axes
    assert [bounds(axes) for axes in panels] == [[-1.2, 1.2], [-0.8, 0.8], [-0.5, 0.5]]
    assert [references(axes) for axes in panels] == [[[0.6, 0.6]], [], []]


def test_rows_on_one_signal_are_bounds_and_a_reference_may_move():
    cost = sls.QuadraticCost([1, 0], 1, x_ref=[[0, 0], [1, 0]])
    rows = sls.Constraints([[-2, 0], [1, 1]], None, [1, 1])
    angle, frequency, _ = plots.trajectories({"run": RUN}, problem=sls.Problem(2, cost, rows)).axes
    assert (bounds(angle), bounds(frequency)) == ([-0.5], [])
    assert references(angle) == [[0, 1, 1]]


def test_a_far_bound_does_not_flatten_the_curve():
    _, axes = plt.subplots()
    axes.plot([0, 1])
    plots.guides(axes, lower=-1e6, upper=2)
    assert bounds(axes) == [2]
    assert np.ptp(axes.get_ylim()) < 3


def test_bounds_that_vary_are_shaded_step_by_step():
    box = sls.Constraints.box(x_max=[[3], [2], [1]], u_max=[[1], [2]])
    run = sls.Trajectory([0, 1, 0], [0, 1])
    problem = sls.Problem(1, sls.QuadraticCost(0, 1), box)
    states, inputs = plots.trajectories({"run": run}, problem=problem).axes
    assert states.collections[0].get_paths()[0].contains_point((0.5, 2.6))  # joined by lines
    assert not states.collections[0].get_paths()[0].contains_point((0.5, 2.4))
    assert inputs.collections[0].get_paths()[0].contains_point((0.9, 1.1))  # held for a step
    assert not inputs.collections[0].get_paths()[0].contains_point((1.1, 1.9))


def test_names_reach_the_plots():
    plant = sls.AffineSystem(1, 1, states={"$cost$": "€"}, inputs=["spend"])
    figure = plots.trajectories({"run": sls.simulate(plant, lambda x: 1, 0, 2)})
    assert [axes.get_ylabel() for axes in figure.axes] == [r"\$cost\$ (€)", "spend"]
