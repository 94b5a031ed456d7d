"""Tangents along a path."""

import numpy as np
import pandas as pd
import pytest

import affine_sls as sls


def product(x, u):
    return [x[0] * x[1], u[0] ** 2]


@pytest.mark.parametrize("last_state", [[], [[9, 9]]])
def test_a_path_gives_a_tangent_for_each_input(last_state):
    plant = sls.linearise(product, [[1, 2], [3, 4], *last_state], [5, 6], dt=None)
    assert plant.steps == 2
    assert plant.A[:, 0] == pytest.approx(np.array([[2, 1], [4, 3]]))
    assert plant.B[:, 1, 0] == pytest.approx([10, 12])
    assert plant.s == pytest.approx(np.array([[-2, -25], [-12, -36]]))


def test_the_path_of_a_single_state_is_sampled():
    plant = sls.linearise(lambda x, u: u - x**2, [[1], [2], [3]], [[0], [0]], dt=0.5)
    assert plant.A.ravel() == pytest.approx(np.exp([-1, -2]))
    plant = sls.linearise(lambda x, u: [u[0] - x[0] ** 2], [[1], [2]], [[0], [0]], dt=0.5)
    assert plant.A.ravel() == pytest.approx(np.exp([-1, -2]))


def test_a_plan_for_one_state_is_a_path_though_f_takes_any_number():
    plant = sls.linearise(lambda x, u: u[0] - x**2, [[1], [2], [3]], [[0], [0]], dt=None)
    assert plant.A.ravel() == pytest.approx([-2, -4])
    with pytest.warns(sls.SLSWarning, match="read as a point with 2 states"):
        sls.linearise(lambda x, u: u[0] - x**2, [[1], [2]], [[0]], dt=None)


def test_labelled_points_and_paths_are_read_by_name():
    names = {"states": ["a", "b"], "inputs": ["v"], "dt": None}
    plant = sls.linearise(product, pd.Series({"b": 2, "a": 1}), [5], **names)
    assert plant.A[0] == pytest.approx([2, 1])
    log = pd.DataFrame({"v": [5, 6], "b": [2, 4], "a": [1, 3]})
    plant = sls.linearise(product, log, log, **names)
    assert plant.A[:, 0] == pytest.approx(np.array([[2, 1], [4, 3]]))


def test_a_column_is_still_a_point():
    assert sls.linearise(product, [[1], [2]], [[5]], dt=None).steps is None
    with pytest.warns(sls.SLSWarning, match="read as a point with 2 states"):
        plant = sls.linearise(lambda x, u: u - x**2, [[1], [2]], [[0], [0]], dt=None)
    assert pytest.approx(np.diag([-2, -4])) == plant.A


def test_a_path_of_the_wrong_length_is_named():
    with pytest.raises(
        sls.InvalidInputError, match=r"x has shape \(4, 2\) and u has shape \(2, 1\)"
    ):
        sls.linearise(product, np.ones((4, 2)), [5, 6], dt=None)
