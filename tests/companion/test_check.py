"""`affine-sls check`, on logs made here and on real ones that belong to others."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import affine_sls as sls
from affine_sls.companion.cli import main

MEASURED = Path(__file__).parents[3] / "shared" / "logs"


def check(capsys, log, states, inputs, horizon, *more):
    arguments = ["--states", *states.split(), "--inputs", inputs, "--horizon", str(horizon)]
    status = main(["check", str(log), *arguments, "--json", *more])
    return status, json.loads(capsys.readouterr().out)


def measured(name):
    if not (MEASURED / name).exists():
        expected = os.environ.get("CI") and MEASURED.parent.exists()
        (pytest.fail if expected else pytest.skip)(f"the measured log {name} is not at hand")
    return MEASURED / name


@pytest.mark.parametrize(
    ("samples", "digits", "states", "verdict", "past"),
    [
        (200, 15, "theta omega", "exact", 0),
        (24, 15, "theta omega", "exact", 0),
        (200, 15, "theta", "exact", 1),
        (200, 2, "0 1", "noisy", None),
        (23, 15, "theta omega", "insufficient", None),
        (1, 15, "theta omega", "insufficient", None),
    ],
)
def test_verdicts(samples, digits, states, verdict, past, tmp_path, capsys):
    data, log = sls.record_data(sls.examples.swing_plant(), 10, samples=200), tmp_path / "log.csv"
    np.savetxt(log, np.hstack([data.x, data.u])[:samples], f"%.{digits}f", header="theta omega u")
    status, report = check(capsys, log, states, "u", 10)
    assert (status, report["verdict"], report["samples"]) == (
        verdict == "insufficient",
        verdict,
        samples,
    )
    assert past is None or report["past"] == past
    if samples == 200:
        assert report["prediction_rmse"] < 10.0 ** -min(digits - 1, 9) < report["hold_rmse"]


def test_heater_steps(tmp_path, capsys):
    log, plot = measured("apmonitor_tclab_mimo_steps_1s_no_headers.csv"), tmp_path / "plot.png"
    status, report = check(capsys, log, "3 4", "1,2", 30, "--plot", str(plot))
    assert (status, report["verdict"], report["samples"], report["advice"]) == (0, "noisy", 599, [])
    assert report["prediction_rmse"] <= 0.6 and report["hold_rmse"] == pytest.approx(
        1.99, abs=0.005
    )
    picture = plot.read_bytes()
    again = [
        "check",
        str(log),
        "--states",
        "3",
        "--inputs",
        "1",
        "--horizon",
        "5",
        "--plot",
        str(plot),
    ]
    assert main(again) == 2 and plot.read_bytes() == picture


def test_heater_sine(capsys):
    log = measured("dowling_tclab_sine_test_5min_period.csv")
    status, report = check(capsys, log, "T1 T2", "Q1,Q2", 30)
    assert status == 1 and "Constant throughout: u[1] (Q2);" in report["advice"][0]
    status, report = check(capsys, log, "T1 T2", "Q1", 30)
    assert status == 0 and "excitation is weak" in report["advice"][0]


def test_heater_step(capsys):
    status, report = check(capsys, measured("dowling_tclab_step_test.csv"), "T1 T2", "Q1", 30)
    assert (status, report["samples"]) == (1, 901)
    assert "cannot be told from the offset s" in report["advice"][0]
