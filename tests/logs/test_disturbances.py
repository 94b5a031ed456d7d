"""Columns of measured disturbances are read as those of inputs are, but for the last row."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

TIME = 0.5 * np.arange(40)
D = (5 + np.random.default_rng(2).uniform(size=(40, 2))).round(3)
NAMES = ["outside", "sun"]


@pytest.fixture
def frame(logs):
    return pd.DataFrame(
        {"time": TIME, "outside": D[:, 0], "T1": logs.T1, "Q1": logs.Q1, "sun": D[:, 1]}
    )


def csv(frame, **options):
    return frame.to_csv(index=False, float_format="%.4f", lineterminator="\n", **options)


@pytest.fixture(params=["frame", "csv", "continental", "spaced", "xlsx", "mat", "npz"])
def saved(request, tmp_path):
    """Turn a frame into a source for `logs.read`, in each form."""
    path = tmp_path / f"saved.{request.param}"
    writers = {
        "frame": lambda frame: frame,
        "csv": csv,
        "continental": lambda frame: csv(frame, sep=";", decimal=",").encode("utf-16"),
        "spaced": lambda frame: csv(frame, sep=" ", na_rep="NaN"),
        "xlsx": lambda frame: frame.to_excel(path, index=False) or path,
        "mat": lambda frame: savemat(path, {"run": frame.to_dict("list")}) or path,
        "npz": lambda frame: np.savez(path, **frame) or path,
    }
    return writers[request.param]


@pytest.mark.parametrize(
    "columns", [["SUN", "outside"], np.array([4, 1]), ["4", "outside"]], ids=str
)
def test_by_name_or_position_in_the_order_given(saved, columns, frame, logs):
    record = logs.read(saved(frame), disturbances=columns)
    logs.check(record, 0.5)
    assert record.d.tolist() == D[:, ::-1].tolist()
    assert [name.removeprefix("run.") for name in record.disturbances] == ["sun", "outside"]


def test_a_disturbance_is_not_taken_for_the_clock(logs):
    assert logs.read({"runtime": TIME}).dt == 0.5
    logs.check(logs.read({"runtime": TIME}, disturbances=["runtime"]), None)


def test_the_sheet_with_the_disturbances_is_chosen(frame, logs, tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        frame[["T1", "Q1"]].to_excel(book, sheet_name="plant")
        frame.to_excel(book, sheet_name="with weather")
    assert logs.read(tmp_path / "log.xlsx", disturbances=NAMES).d.tolist() == D.tolist()


@pytest.mark.parametrize("u_rows", [39, 40])
@pytest.mark.parametrize("d_rows", [39, 40])
def test_a_matrix_may_end_a_row_early(u_rows, d_rows, logs, tmp_path):
    np.savez(tmp_path / "log.npz", T1=logs.T1, Q1=logs.Q1[:u_rows], d=D[:d_rows].T)
    record = logs.read(tmp_path / "log.npz", disturbances="d")
    rows = min(u_rows, d_rows)
    assert (len(record.x), len(record.u), logs.told) == (40, rows, "")
    assert record.d.tolist() == D[:rows].tolist()


def test_a_matrix_of_another_length_is_refused(logs, tmp_path):
    np.savez(tmp_path / "log.npz", T1=logs.T1, Q1=logs.Q1, d=D[:30])
    logs.refuse(r"different lengths: \[30, 40\]", tmp_path / "log.npz", disturbances="d")


def test_rows_stay_together_across_gaps_and_backwards(saved, frame, logs):
    frame.loc[5, "sun"] = np.nan
    record = logs.read(saved(frame.drop(20)[::-1]), disturbances=NAMES)
    kept = np.delete(np.arange(40), [5, 20])
    assert record.breaks == (5, 19)
    assert record.x[:, 0].tolist() == logs.T1[kept].tolist()
    assert record.u[:, 0].tolist() == logs.Q1[kept].tolist()
    assert record.d.tolist() == D[kept].tolist()
    assert all(words in logs.told for words in ["backwards", "are missing", "time jumps"])
    assert "slowly" not in logs.told


@pytest.mark.parametrize("absent", [["Q1"], ["sun"], NAMES, ["Q1", *NAMES]], ids=str)
def test_the_last_state_needs_no_input_and_no_disturbance(saved, absent, frame, logs):
    frame.loc[39, absent] = np.nan
    record = logs.read(saved(frame), disturbances=NAMES)
    assert (len(record.x), len(record.u), record.breaks, logs.told) == (40, 39, (), "")
    assert record.d.tolist() == D[:39].tolist()


def test_a_last_state_that_no_whole_row_leads_to_is_left_out(frame, logs):
    frame.loc[38:, "sun"] = np.nan
    record = logs.read(frame, disturbances=NAMES)
    assert len(record.x) == len(record.d) == 38 and "missing in rows 38, 39" in logs.told


@pytest.mark.parametrize("every", [2, 10, 40])
def test_a_slow_disturbance_is_named_and_the_advice_works(every, frame, logs):
    frame["sun"] = frame["sun"][::every]
    logs.read(frame, disturbances=NAMES)
    assert "column 4 (sun) is mostly empty" in logs.told
    assert "outside" not in logs.told
    logs.check(logs.read(frame.interpolate(), disturbances=NAMES), 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disturbances": ["wind"]}, "no column 'wind'; the 7 columns are time, outside, T1"),
        ({"disturbances": 9}, "no column 9"),
        ({"disturbances": ["Q1"]}, r"3 \(Q1\) is chosen twice"),
        ({"disturbances": [0], "time": "time"}, "chosen twice"),
        ({"disturbances": ["rain"]}, r"no row has all.*column 5 \(rain\) is mostly empty"),
        ({"disturbances": ["load"]}, r"row 9, column 6 \(load\): 'fault' is not a number"),
        ({"disturbances": D}, "disturbances must list column names or positions"),
        ({"disturbances": True}, "disturbances must list column names or positions"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(options, message, frame, logs):
    frame["rain"] = np.nan
    frame["load"] = ["1"] * 7 + ["fault"] + ["2"] * 32
    logs.refuse(message, csv(frame), **options)
