"""Linearisations at a point and along a path, against derivatives in closed form."""

import math

import numpy as np
import pandas as pd
import pytest

import affine_sls as sls

pytestmark = pytest.mark.filterwarnings("error")


def slope(g, at):
    return sls.linearise(lambda x, u: g(x[0]) + u, x=at, u=0, dt=None).A.item()


SLOPES = {
    "close to zero": (lambda x: np.exp(x) - 1, 1e-12, 1),
    "one term lost in rounding": (lambda x: np.exp(x) - 1 + x, 1e-17, 2),
    "large terms that cancel": (lambda x: (x + 1e7) - 1e7 + x, 1e-9, 2),
    "root near its edge": (np.sqrt, 1e-6, 500),
    "root that raises": (math.sqrt, 1e-6, 500),
    "root that turns complex": (lambda x: float(x) ** 0.5, 1e-6, 500),
    "root that hides its edge": (lambda x: np.sqrt(max(x, 0)), 1e-12, 5e5),
    "edge away from zero": (lambda x: np.sqrt(x - 1), 1 + 2**-20, 512),
    "logarithm": (np.log, 1e-20, 1e20),
    "pole nearby": (lambda x: 1 / x, 1e-8, -1e16),
    "overflow nearby": (lambda x: np.exp(1e9 * x), 0, 1e9),
    "fast oscillation": (lambda x: np.sin(1e9 * x), 0, 1e9),
    "narrow feature": (lambda x: x + 1e-9 * np.tanh(1e9 * x), 0, 2),
    "many turns": (np.sin, 1e6, np.cos(1e6)),
    "ripple after many turns": (lambda x: x + 0.01 * np.sin(x), 1e6, 1 + 0.01 * np.cos(1e6)),
    "corner nearby": (abs, -1e-9, -1),
    "saturated": (lambda x: np.clip(x, -1, 1), 1 + 1e-7, 0),
    "dead zone": (lambda x: 1 + x - np.clip(x, -1e-3, 1e-3), 0, 0),
    "quadratic drag at rest": (lambda x: x * abs(x), 0, 0),
    "flat by cancellation": (lambda x: np.exp(x) - 1 - x, 0, 0),
    "inflection": (lambda x: x**3, 0, 0),
    "maximum": (np.cos, 0, 0),
    "nearly flat by cancellation": (lambda x: 1 - np.cos(x), 1e-3, np.sin(1e-3)),
}


@pytest.mark.parametrize("case", SLOPES)
def test_slopes(case):
    g, at, expected = SLOPES[case]
    assert slope(g, at) == pytest.approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("g", "share", "error"),
    [
        (lambda x: x + 0.1 * float(np.float32(np.sin(x))), 0.1, 1e-3),
        (lambda x: x + 0.1 * np.round(np.sin(x), 7), 0.1, 1e-3),
        (lambda x: x + np.round(np.sin(x), 8), 1, 5e-5),  # its differences may agree by chance
    ],
)
def test_a_term_that_is_coarsely_rounded(g, share, error):
    points = np.linspace(0.1, 3, 60)
    with pytest.warns(sls.SLSWarning, match="is noisy"):
        found = [slope(g, at) for at in points]
    assert found == pytest.approx(1 + share * np.cos(points), abs=error)


@pytest.mark.parametrize("unit", [1e-7, 1e4, 4e7])
def test_a_coarsely_rounded_function_in_other_units(unit):
    points = np.linspace(0.1, 1.4, 20)
    with pytest.warns(sls.SLSWarning, match="is noisy"):
        found = [slope(lambda x: np.round(np.sin(unit * x), 8), at / unit) for at in points]
    assert found == pytest.approx(unit * np.cos(points), rel=1e-4)


def test_a_small_coordinate_beside_a_large_one():
    pressure = sls.linearise(lambda x, u: x + 1e-4 * u, x=101325, u=1e-6, dt=None)
    assert pressure.B.item() == pytest.approx(1e-4, rel=1e-7)
    gauge = sls.linearise(lambda x, u: x + 1e-11 * u - 101325, x=101325, u=0, dt=None)
    assert gauge.B.item() / 1e-11 == pytest.approx(1, rel=1e-7)
    limited = sls.linearise(lambda x, u: x + 1e-5 * np.clip(u, -9, 9), x=101325, u=0, dt=None)
    assert limited.B.item() == pytest.approx(1e-5, rel=1e-5)
    moving = sls.linearise(lambda x, u: [x[0] + 0.1 * x[1], x[1] + u[0]], [4e5, 1e-4], 0, dt=None)
    assert moving.A.ravel() == pytest.approx([1, 0.1, 0, 1], rel=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_slopes_follow_a_change_of_units(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-9, 9, 3)
    a, b, c = point = rng.uniform(0.1, 1.4, 3)

    def f(x, u):
        a, b, c = np.append(x, u) * units
        return np.array([np.sqrt(a) * b + np.exp(c), np.sin(a) - np.log(b) * c]) / units[:2]

    plant = sls.linearise(f, (point / units)[:2], (point / units)[2], dt=None)
    found = np.hstack([plant.A, plant.B]) * units[:2, None] / units
    expected = [[b / (2 * np.sqrt(a)), np.sqrt(a), np.exp(c)], [np.cos(a), -c / b, -np.log(b)]]
    assert found == pytest.approx(np.array(expected), rel=1e-6)


@pytest.mark.parametrize("at", [0, 3])
def test_a_corner_gives_the_mean_slope_and_a_warning(at):
    with pytest.warns(sls.SLSWarning, match=rf"corner at x\[0\] = {at}") as caught:
        assert slope(lambda x: 1 + max(x, at), at) == pytest.approx(0.5, abs=1e-5)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (np.sqrt, "not defined on both sides"),
        (math.sqrt, "not defined on both sides"),
        (np.sign, "no slope"),
        (lambda x: 1 + np.cbrt(x), "no slope"),
        (lambda x: np.sqrt(max(x, 0)), "no slope"),
    ],
)
def test_a_point_without_a_slope_is_refused(g, message):
    with pytest.raises(sls.InvalidInputError, match=message + r".* x\[0\] = 0"):
        slope(g, 0)


def product(x, u):
    return [x[0] * x[1], u[0] ** 2]


@pytest.mark.parametrize("last_state", [[], [[9, 9]]])
def test_a_path_gives_a_tangent_for_each_input(last_state):
    plant = sls.linearise(product, [[1, 2], [3, 4], *last_state], [5, 6], dt=None)
    assert plant.steps == 2
    assert plant.A[:, 0] == pytest.approx(np.array([[2, 1], [4, 3]]))
    assert plant.B[:, 1, 0] == pytest.approx([10, 12])
    assert plant.s == pytest.approx(np.array([[-2, -25], [-12, -36]]))


@pytest.mark.parametrize(
    ("f", "x"),
    [
        (lambda x, u: u - x**2, [[1], [2], [3]]),
        (lambda x, u: [u[0] - x[0] ** 2], [[1], [2]]),  # f takes no point with two states
        (lambda x, u: u[0] - x**2, [[1], [2], [3]]),  # f takes any, but these are a plan's shapes
    ],
)
def test_the_path_of_a_single_state_is_sampled(f, x):
    assert sls.linearise(f, x, [[0], [0]], dt=0.5).A.ravel() == pytest.approx(np.exp([-1, -2]))


def test_labelled_points_and_paths_are_read_by_name():
    names = {"states": ["a", "b"], "inputs": ["v"], "dt": None}
    plant = sls.linearise(product, pd.Series({"b": 2, "a": 1}), [5], **names)
    assert plant.A[0] == pytest.approx([2, 1])
    log = pd.DataFrame({"v": [5, 6], "b": [2, 4], "a": [1, 3]})
    plant = sls.linearise(product, log, log, **names)
    assert plant.A[:, 0] == pytest.approx(np.array([[2, 1], [4, 3]]))


def test_a_column_is_still_a_point():
    assert sls.linearise(product, [[1], [2]], [[5]], dt=None).steps is None
    plant = sls.linearise(lambda x, u: u - x**2, [[1], [2]], [[0]], dt=None)
    assert pytest.approx(np.diag([-2, -4])) == plant.A


def test_a_path_of_the_wrong_length_is_named():
    with pytest.raises(sls.InvalidInputError, match=r"x has shape \(4, 2\) and u has shape \(2, 1"):
        sls.linearise(product, np.ones((4, 2)), [5, 6], dt=None)
