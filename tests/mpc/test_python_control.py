"""A controller in python-control's loop gives the run that `simulate` gives."""

import control
import numpy as np
import pytest

import affine_sls as sls

STEPS = 11


def run_in_python_control(plant, mpc, x0, bias=None):
    """Return the states. With a `bias`, a sensor that adds it stands before the controller."""
    block = sls.to_python_control(mpc)
    true = block.input_labels if bias is None else [f"true{i}" for i in range(plant.n)]
    system = control.ss(
        plant.A, plant.B, np.eye(plant.n), 0, dt=True, inputs=block.output_labels, outputs=true
    )
    blocks = [system, block]
    if bias is not None:
        signals = {"inputs": true, "outputs": block.input_labels}
        blocks.append(control.nlsys(None, lambda t, x, u, p: u + bias, dt=True, **signals))
    loop = control.interconnect(blocks, inplist=[], outlist=true)
    start = np.append(x0, np.zeros(block.nstates))
    result = control.input_output_response(loop, np.arange(STEPS + 1), 0, start, squeeze=False)
    return result.outputs.T


def level_control(**limits):
    plant = sls.AffineSystem(0.9, 0.5, states=["TIC101.PV"], inputs=["TIC101.OP"])
    cost = sls.QuadraticCost(1, 0.1, x_ref=4)
    return plant, sls.TraditionalMPC(plant, sls.Problem(5, cost, sls.Constraints.box(**limits)))


@pytest.mark.parametrize("seed", range(10))
def test_a_rate_limit(seed):
    rng = np.random.default_rng(seed)
    plant = sls.AffineSystem(0.4 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)))
    box = sls.Constraints.box(u_min=-1, u_max=1, du_min=-0.1, du_max=0.1)
    mpc = sls.ModelBasedSLS(plant, sls.Problem(8, sls.QuadraticCost(1, 0.1, x_ref=1), box))
    x0 = rng.normal(size=3)
    expected = sls.simulate(plant, mpc, x0, STEPS).x
    assert run_in_python_control(plant, mpc, x0) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("bias", [None, 0.01])
def test_bounds_that_exclude_the_states_with_which_a_block_is_tried(bias):
    plant, mpc = level_control(x_min=1)
    expected = sls.simulate(plant, lambda x: mpc(x + (bias or 0)), 2, STEPS).x
    assert run_in_python_control(plant, mpc, 2, bias) == pytest.approx(expected)


@pytest.mark.parametrize("bias", [None, 0.01])
@pytest.mark.parametrize("x0", [0, 0.5])
def test_a_true_state_that_is_infeasible_raises(x0, bias):
    with pytest.raises(sls.InfeasibleError, match="lower bound"):
        run_in_python_control(*level_control(x_min=1), x0, bias)


def test_dots_become_underscores():
    block = sls.to_python_control(level_control()[1], name="unit.mpc")
    assert block.input_labels == ["TIC101_PV"]
    assert block.output_labels == ["TIC101_OP"]
    plant = sls.AffineSystem(np.eye(2), [1, 1], states=["a.b", "a_b"])
    with pytest.raises(sls.InvalidInputError, match="forbids dots, so two of"):
        sls.to_python_control(sls.TraditionalMPC(plant, sls.Problem(2, sls.QuadraticCost(1, 1))))
