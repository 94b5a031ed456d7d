"""Cut-off lines, quoted line breaks, instruments' settings, and cells that are not bare numbers."""

import numpy as np
import pandas as pd
import pytest

TIME = 10 * np.arange(40)
STAMPS = pd.date_range("2024-03-05 10:00", periods=40, freq="10s")


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("style", ["{:.4f}", "{:.5e}", '"{:.4f}"', "{:.4f}°C"])
@pytest.mark.parametrize("last", ["T1", "Q1", "time"])
def test_a_file_cut_anywhere_in_its_last_line(last, style, separator, logs):
    columns = {
        "time": STAMPS.strftime("%Y-%m-%dT%H:%M:%S"),
        "T1": [style.format(value) for value in logs.T1],
        "Q1": [f"{value:.3f}" for value in logs.Q1],
    }
    columns[last] = columns.pop(last)
    content = logs.text(columns, separator).encode().rstrip(b"\n")
    logs.check(logs.read(content), dt=10)

    for end in range(content.rindex(b"\n") + 2, len(content)):
        record = logs.read(content[:end])
        assert (record.dt, record.breaks) == (10, ())
        assert record.states == {"T1": "°C" if "°C" in style else ""}
        assert len(record.x) >= 39
        assert record.x[:, 0].tolist() == logs.T1[: len(record.x)].tolist()
        assert record.u[:, 0].tolist() == logs.Q1[: len(record.u)].tolist()
        nothing_written = content[:end].endswith(b'\n"')
        assert nothing_written or ("row 41" in logs.told) == (len(record.x) == 39)


@pytest.mark.parametrize(
    ("above", "last", "is_cut"),
    [
        ([50, 60], "5", True),
        ([9, 10], "9", False),
        ([0.25, 0.5], "0.7", False),
        ([0.25, 1], "2", False),
        ([0.123456789, 0.1234567], "0.12", True),
        (["off", "on"], "on", False),
        (["off", "on"], "of", True),
        (["5.125", "45.125"], "45.12", True),
        (["10.5", "11.5"], "9.5", False),
    ],
)
def test_a_last_cell_among_cells_of_varying_length(above, last, is_cut, logs):
    heater = [*(20 * above)[1:], last]
    record = logs.read(logs.text({"time": TIME, "T1": logs.T1, "Q1": heater}).rstrip())
    assert len(record.x) == (39 if is_cut else 40)
    assert ("seems cut off" in logs.told) == is_cut


def test_a_cut_in_an_unused_column_costs_nothing(logs):
    content = logs.text({"time": TIME, "T1": logs.T1, "Q1": logs.Q1, "T2": ["21.50"] * 40})
    logs.check(logs.read(content[:-4]), dt=10)


@pytest.mark.parametrize(
    "note",
    ['"valve\nopened"', '"a, b\n\n# c\nto 5, ""or so"""', '"valve 3 # open"', '2" pipe'],
)
def test_a_note_swallows_no_rows(note, logs):
    notes = np.where(np.isin(TIME, [0, 50, 90, 390]), note, "ok")
    logs.check(logs.read({"time": TIME, "T1": logs.T1, "Q1": logs.Q1, "note": notes}), dt=10)
    logs.read({"note": notes, "time": TIME + 50 * (TIME > 200)})
    assert f"before row {23 + 3 * note.count(chr(10))};" in logs.told


@pytest.mark.parametrize("rows", [[5], [5, 6], [5, 9]])
def test_a_stray_quotation_mark_is_refused(rows, logs):
    notes = np.where(np.isin(np.arange(40), rows), '"', "ok")
    logs.refuse("row 7 has a stray quotation", {"T1": logs.T1, "Q1": logs.Q1, "note": notes})


@pytest.mark.parametrize(
    "settings",
    [
        "Gain,1,1\nOffset,0,0\nScale,0.5,0.5\nProbe,10,10\n",
        "Channel,T1,Q1\nGain,1,1\nOffset,0,0\nScale,2,2\n",
        pytest.param("Setting,1\n" * 60, id="more settings than data"),
    ],
)
def test_settings_above_the_header(settings, logs):
    content = settings + logs.text({"TIME": TIME})
    logs.check(logs.read(content), dt=10)
    logs.check(logs.read(content, [1], [2]), dt=10)


@pytest.mark.parametrize("words", [("OFF", "ON"), (False, True), ("no", "Yes"), ("closed", "open")])
def test_switches(words, logs):
    pattern = (logs.Q1 > 0.5).astype(int)
    record = logs.read({"time": TIME, "Q1": [words[state] for state in pattern]})
    assert record.u[:, 0].tolist() == pattern.tolist()


def test_closing_rows(logs):
    for first in (["A"] * 40, ["ON", "OFF"] * 20, TIME % 7):
        content = logs.text({"first": first}) + "Total,1000.2,20.1\nMin,1,1\nMax,99,9\n"
        logs.check(logs.read(content), dt=None)
    logs.check(logs.read(logs.text({}) + "ERR,ERR\n" * 3), dt=None, told="row 42 begins with text")


def test_a_first_column_that_changes_its_kind_cuts_off_no_rows(logs):
    logs.check(logs.read({"mode": ["AUTO"] * 10 + ["OFF"] * 30, "time": TIME}), dt=10)
    assert len(logs.read("fan,T1,Q1\n" + "low,1,1\n" * 1500 + "max,2,1\n" * 2).x) == 1502
    logs.check(logs.read("Gain,1,1\n" + logs.text({"t": TIME})[8:], [1], [2], time=0), dt=10)
    without_header = logs.text({"batch": ["init"] * 10 + ["5"] * 30}).partition("\n")[2]
    logs.refuse("row 1 is text or begins with it", without_header, [1], [2])


def test_a_clock_that_cannot_be_read_is_not_ignored(logs):
    dated = {"Date": STAMPS.strftime("%Y-%m-%d %H:%M:%S Europe/Berlin")}
    logs.refuse(r"row 2, column 0 .Date.: .* is not a time", dated)
    logs.refuse("is not a time", {"created_at": dated["Date"]})
    logs.check(logs.read(dated | {"millis": TIME}), dt=10)
    logs.check(logs.read({"timezone": ["UTC+1"] * 40}), dt=None)


def test_units_in_cells(logs):
    time = [f"{t}00 ms" if t < 10 else f"{t / 10} s" for t in range(40)]
    columns = {"time": time, "T1": [f"{v} °C" for v in logs.T1], "Q1": [f"{v}%" for v in logs.Q1]}
    for content in (logs.text(columns), logs.text(columns, " ; ").replace(".", ",")):
        record = logs.read(content)
        logs.check(record, dt=0.1)
        assert (record.states, record.inputs) == ({"T1": "°C"}, {"Q1": "%"})


def test_a_name_may_look_like_a_value(logs):
    logs.check(logs.read({"PAR1": ["x"] * 40}), dt=None)  # or like the start of a Parquet file
    content = logs.text({"on": TIME}).replace("T1,Q1", "5V,12V")
    record = logs.read(content, [1], [2], time=0)
    logs.check(record, dt=10)
    assert list(record.states) == ["5V"]


@pytest.mark.parametrize(
    ("usual", "odd", "message"),
    [
        ("5 V", "5 mV", "'5 mV' is not a number in V"),
        ("5", "5 V", "'5 V' is not a number"),
        ("5", "off", "'off' is not a number"),
        ("on", "auto", "'auto' is not on or off"),
    ],
)
def test_a_cell_unlike_its_column_is_refused(usual, odd, message, logs):
    logs.refuse(rf"row 9, .*Q1\): {message}", {"t": TIME, "Q1": np.where(TIME == 70, odd, usual)})
