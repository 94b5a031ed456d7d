"""A DataFrame reads as its file would, and what only pandas can load is sent there."""

import numpy as np
import pandas as pd
import pytest

ROW = np.arange(40)
SECONDS = 10 * (ROW + 7 * (ROW >= 21))
ELAPSED = pd.to_timedelta(SECONDS, unit="s")
# Berlin's clocks go forward two minutes later.
DATES = (pd.Timestamp("2024-03-31 00:58", tz="UTC") + ELAPSED).tz_convert("Europe/Berlin")
JUMP = {"breaks": (21,), "told": "the DataFrame: time jumps before row 21"}
CLOCKS = {
    "zoned": DATES,
    "naive": DATES.tz_convert(None).as_unit("s"),
    "elapsed": ELAPSED,
    "periods": DATES.tz_convert(None).to_period("s"),
    "text": DATES.astype(str),
    "objects": DATES.astype(object),
    "integers": pd.Index(SECONDS, name="t"),
    "floats": pd.Index(SECONDS, dtype=float),
}


@pytest.fixture
def frame(logs):
    return pd.DataFrame({"T1": logs.T1, "Q1": logs.Q1})


@pytest.mark.parametrize("name", CLOCKS)
def test_the_clock_is_the_index_or_a_column(name, frame, logs):
    indexed = frame.set_axis(CLOCKS[name])
    logs.check(logs.read(indexed), dt=10, **JUMP)
    logs.check(logs.read(indexed, [0], [1]), dt=10, **JUMP)
    logs.check(logs.read(indexed.rename_axis("at"), time="at"), dt=10, **JUMP)
    logs.check(logs.read(indexed.reset_index(names="uptime")), dt=10, **JUMP)
    logs.check(logs.read(indexed.assign(rig="A").set_index("rig", append=True)), dt=10, **JUMP)
    logs.check(logs.read(indexed, time=False), dt=None)
    logs.check(logs.read(indexed[::-1]), dt=10, breaks=(21,), told="from last to first")


def test_row_numbers_are_no_clock_but_show_dropped_rows(frame, logs):
    filtered = frame.set_axis(SECONDS // 10)
    logs.check(logs.read(filtered), dt=None, breaks=(21,), told="the index jumps before row 21")
    logs.check(logs.read(filtered, time=False), dt=None)


def test_the_record_does_not_follow_the_frame(frame, logs):
    record = logs.read(frame)
    frame.iloc[0, 0] = 0
    logs.check(record, dt=None)


def test_an_integer_is_a_label_where_labels_are_integers(frame, logs):
    logs.check(logs.read(frame.set_axis([0, 1], axis=1), [0], [1]), dt=None)
    logs.check(logs.read(frame.set_axis([1, 0], axis=1), [1], [0]), dt=None)
    logs.refuse("no column 0; the 2 columns are 7, 9", frame.set_axis([7, 9], axis=1), [0], [9])


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "boolean", "object", "string", "category"])
def test_dtypes_and_missing_values(dtype, frame, logs):
    pattern = ROW % 2
    frame["Q1"] = pd.Series(pattern).astype(dtype).mask(ROW == 5)
    before = frame.copy()
    record = logs.read(frame)
    assert record.u[:, 0].tolist() == np.delete(pattern, 5).tolist()
    assert record.breaks == (5,)
    assert "missing in row 5" in logs.told
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[:0], "no row"),
        (lambda frame: frame.assign(T1=DATES), r"\(T1\) holds times"),
        (lambda frame: frame.assign(T1=1 + 1j), "is not a number"),
        (lambda frame: frame.assign(T1=np.inf), "is not finite"),
        (lambda frame: frame.set_axis(["T1", "T1"], axis=1), "all 'T1'"),
        (lambda frame: frame.set_axis(pd.Index(1.3**ROW)), "unevenly sampled"),
        (lambda frame: frame["T1"], "or be a pandas DataFrame; got Series"),
    ],
)
def test_refusals(change, message, frame, logs):
    logs.refuse(message, change(frame))


def test_text_in_a_frame_or_a_workbook_may_have_its_own_decimal_mark(frame, logs, tmp_path):
    frame["T1"] = "20,125"
    frame.to_excel(tmp_path / "log.xlsx")
    for source in (frame.astype(object), tmp_path / "log.xlsx"):
        logs.refuse("set decimal", source)
        assert logs.read(source, decimal=",").x[0, 0] == 20.125


def test_long_form_is_sent_to_pandas(frame, logs):
    long = frame.assign(at=DATES).melt("at", var_name="tag")
    for source in (long, long.to_csv()):
        logs.refuse(r"long form.*pandas\.pivot", source)
    logs.check(logs.read(pd.pivot(long, index="at", columns="tag", values="value")), 10, **JUMP)
