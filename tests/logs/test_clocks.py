"""The clock is found by name or content, read in any spelling, and never confused with a ramp."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

ROW = np.arange(40)
EVEN = 10 * ROW
GAPPED = 10 * (ROW + 7 * (ROW >= 21))
JUMP = {"breaks": (21,), "told": "time jumps before row 23"}
JITTER = np.random.default_rng(2).uniform(-1, 1, 40).round(2)


def dates(seconds, start="2024-03-05 23:58"):
    return pd.Timestamp(start) + pd.to_timedelta(seconds, unit="s")


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S+01",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%d %H:%M:%S UTC+01:00",
        "%Y-%m-%d %H:%M:%S +0100 CET",
        "%Y-%m-%d %I:%M:%S %p",
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S,%f",
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M:%S",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%dT%H%M%SZ",
        "%Y-%m-%d_%H-%M-%S",
        "%Y%m%d%H%M%S",
        "%H:%M:%S",
        "%I:%M:%S %p",
        "%M:%S.%f",
    ],
)
def test_stamps_are_a_clock_under_any_name(layout, logs):
    columns = {"": ROW, "T1": logs.T1, "when": dates(GAPPED).strftime(layout)}
    logs.check(logs.read(logs.text(columns, ";")), dt=10, **JUMP)


@pytest.mark.parametrize(
    ("name", "times", "dt"),
    [
        ("Laufzeit", GAPPED, 10),
        ("uptime_ms", 1000 * GAPPED, 10_000),
        ("since start (s)", GAPPED + JITTER, 10),
        ("t_s", GAPPED, 10),
        ("epoch", 1_709_632_800 + GAPPED, 10),
        ("timestamp", 1_700_000_000 + GAPPED + JITTER, 10),
        ("time", 1e-8 * (GAPPED + JITTER), 1e-7),
        ("logged", [f"{seconds * 100} msec" for seconds in GAPPED], 1),
        ("logged", [str(pd.Timedelta(hours=seconds)) for seconds in GAPPED], 36_000),
    ],
)
def test_a_clock_behind_a_row_counter(name, times, dt, logs):
    logs.check(logs.read({"n": ROW, "T1": logs.T1, name: times}), dt, **JUMP)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Sollwert", 20 + ROW / 2),
        ("Tref", 50 - ROW / 2),
        ("T", 20 + GAPPED),
        ("t (°C)", 20 + ROW),
        ("logged", 1_709_632_800 + GAPPED),
    ],
)
def test_even_steps_make_no_clock(name, values, logs):
    told = f"column 0 ({name}) is not named like time"
    logs.check(logs.read({name: values}), dt=None, told=told)
    logs.check(logs.read({name: values}, time=False), dt=None)
    logs.check(logs.read({name: values, "when": dates(GAPPED)}), dt=10, **JUMP)
    logs.check(logs.read({name: values, "foo": GAPPED}, time="foo"), dt=10, **JUMP)


@pytest.mark.parametrize(
    "columns",
    [
        {"solve_time": 2 + JITTER},
        {"latency": [f"{2 + value:.2f} ms" for value in JITTER]},
        {"date": ["2024-03-05"] * 25 + ["2024-03-06"] * 15},
        {"started": ["2024-03-05 10:00:00"] * 40},
        {"note": ["10:30 valve opened"] + [""] * 39},
    ],
    ids=lambda columns: list(columns)[-1],
)
def test_what_is_not_a_clock(columns, logs):
    logs.check(logs.read(columns), dt=None)
    logs.check(logs.read(columns | {"when": dates(GAPPED)}), dt=10, **JUMP)


TWO_DAYS = dates(3600 * (ROW + 48 * (ROW >= 21)), "2024-03-05 03:00")
DATE_AND_TIME = {
    "text": {"Date": TWO_DAYS.strftime("%d/%m/%Y"), "Time": TWO_DAYS.strftime("%H:%M:%S")},
    "packed": {"Date": TWO_DAYS.strftime("%Y%m%d").astype(int), "Time": TWO_DAYS.time},
    "in words": {"Date": TWO_DAYS.strftime("%b %d %Y"), "Time": TWO_DAYS.time},
    "a weekday between": {"Date": TWO_DAYS.date, "Day": TWO_DAYS.day_name(), "Time": TWO_DAYS.time},
    "only where it changes": {"Date": np.where(ROW % 21, "", TWO_DAYS.date), "Time": TWO_DAYS.time},
    "up to 24:00": {"Date": TWO_DAYS.date, "Time": [f"{hour + 1}:00" for hour in TWO_DAYS.hour]},
}


@pytest.mark.parametrize("name", DATE_AND_TIME)
def test_a_gap_of_whole_days_between_date_and_time(name, logs, tmp_path):
    logs.check(logs.read(DATE_AND_TIME[name]), dt=3600, **JUMP)
    frame = pd.DataFrame(DATE_AND_TIME[name] | {"T1": logs.T1, "Q1": logs.Q1})
    frame.to_excel(tmp_path / "log.xlsx")
    for source in (tmp_path / "log.xlsx", pd.read_excel(tmp_path / "log.xlsx")):
        logs.check(logs.read(source), dt=3600, breaks=(21,), told="time jumps")


def test_an_elapsed_time_is_not_joined_to_the_date(logs):
    elapsed = {"run": [f"{hours}:00:00" for hours in ROW]}
    logs.check(logs.read(DATE_AND_TIME["text"] | elapsed, time="run"), dt=3600)
    minutes = {"Date": ["2024-03-05"] * 40, "time (mm:ss)": dates(ROW, "0:12").strftime("%M:%S")}
    logs.check(logs.read(minutes), dt=1)


@pytest.mark.parametrize("start", ["2024-03-31 00:00", "2024-10-27 00:00"])
def test_summer_time(start, logs):
    local = pd.date_range(start, periods=40, freq="10min", tz="UTC").tz_convert("Europe/Berlin")
    for zone in ("%z", " %Z", " %z %Z"):
        logs.check(logs.read({"at": local.strftime("%Y-%m-%d %H:%M:%S" + zone)}), dt=600)
    without_zone = logs.read({"at": local.tz_localize(None)})
    logs.check(without_zone, dt=600, breaks=(6,), told="time jumps before row 8")


@pytest.mark.parametrize(
    ("name", "start", "step", "layout", "told"),
    [
        ("time", "08:00", 900, "%H:%M", ""),
        ("time", "00:00", 3 * 3600, "%H:%M", ""),
        ("time (hh:mm)", "00:00", 60, "%H:%M", ""),
        ("time (mm:ss)", "00:05", 10, "%M:%S", ""),
        ("time", "00:58", 10, "%M:%S", ""),
        ("time", "00:12", 1, "%M:%S.0", ""),  # as a spreadsheet saves stamps with milliseconds
        ("time", "00:00", 10, "%M:%S", "Put (mm:ss) or (hh:mm)"),
    ],
)
def test_hours_or_minutes(name, start, step, layout, told, logs):
    stamps = dates(step * ROW, f"2024-03-05 {start}").strftime(layout)
    logs.check(logs.read({name: stamps}), dt=step, told=told)


def test_a_spreadsheet_time_that_passes_a_day(logs, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Time", "T1", "Q1"])
    for hours, state, heater in zip(ROW, logs.T1, logs.Q1, strict=True):
        book.active.append([datetime.timedelta(hours=int(hours)), state, heater])
        book.active.cell(book.active.max_row, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "log.xlsx")
    logs.check(logs.read(tmp_path / "log.xlsx"), dt=3600)


def test_a_spreadsheet_date_saved_as_a_number(logs):
    logs.check(logs.read({"Date": 45_356 + ROW / 24}), dt=1 / 24, told="sample time is in days")
    logs.check(logs.read({"time": 45_356 + ROW / 8640}), dt=1 / 8640, told="is in days")
    logs.check(logs.read({"time": 45_356 + ROW / 10}), dt=0.1)


def test_clocks_among_variables(logs, tmp_path):
    run = {"T1": logs.T1, "Q1": logs.Q1, "tout": EVEN}
    savemat(tmp_path / "log.mat", {"gain": 2, "grid": ROW[:12], "other": {"t": ROW}, "out": run})
    logs.check(logs.read(tmp_path / "log.mat"), dt=10)
    np.savez(tmp_path / "log.npz", at=dates(GAPPED).to_numpy(), T1=logs.T1, Q1=logs.Q1)
    logs.check(logs.read(tmp_path / "log.npz", [0], [1]), dt=10, breaks=(21,), told="jumps")


@pytest.mark.parametrize(
    "clock",
    [
        {"time": GAPPED + JITTER},
        {"at": dates(GAPPED + JITTER)},
        {"at": dates(GAPPED).strftime("%H:%M:%S")},
        {"n": ROW[::-1], "unix": 1_709_632_800 + GAPPED},
    ],
)
def test_newest_first(clock, logs):
    header, *rows = logs.text(clock).splitlines(keepends=True)
    record = logs.read(header + "".join(reversed(rows)))
    logs.check(record, dt=10, breaks=(21,), told="read from last to first")


@pytest.mark.parametrize("dt", [0.1, 0.2, 0.25, 0.5])
@pytest.mark.parametrize("phase", [0.01, 0.61])
def test_stamps_coarser_than_the_samples(dt, phase, logs):
    seconds = np.floor(phase + dt * ROW)
    logs.check(logs.read({"at": dates(seconds)}), dt, told="several rows share each stamp")
    assert logs.read({"time": seconds}).dt == dt


def test_gaps_between_coarse_stamps(logs):
    after_a_pause = np.floor(0.25 * (ROW + 50 * (ROW >= 21)))
    logs.check(logs.read({"at": dates(after_a_pause)}), dt=0.25, **JUMP)
    two_lost_in_one_tick = np.floor(0.25 * (ROW + 2 * (ROW >= 21)))
    assert logs.read({"at": dates(two_lost_in_one_tick)}).breaks == (20, 21, 22)


@pytest.mark.parametrize(
    ("stamps", "dt"),
    [
        (ROW + JITTER / 5, 1),
        (ROW + 0.6 * (ROW == 9), 1),
        ((ROW * 1.5).round(), 1.5),
        ((ROW * 0.5).round(), 0.5),
        ([f"{85 + 1.03 * k:.2E}" for k in ROW], 1.03),
        (1.7e9 + 0.01 * ROW, 0.01),
    ],
)
def test_jitter_and_rounding_are_not_gaps(stamps, dt, logs):
    record = logs.read({"time": stamps})
    assert (record.dt, record.breaks) == (pytest.approx(dt, rel=0.05), ())


@pytest.mark.parametrize("shift", [1, 1000, -1, -21])
@pytest.mark.parametrize(("dt", "jitter"), [(1, 0), (0.1, 0), (1, 0.1)])
def test_a_gap_splits_the_record(shift, dt, jitter, logs):
    stamps = (dt * (ROW + shift * (ROW >= 21)) + jitter * JITTER).round(2)
    logs.check(logs.read({"time": stamps}), dt, **JUMP)


def test_many_lost_rows_are_not_a_longer_sample_time(logs):
    record = logs.read({"at": dates(10 * (ROW + ROW // 4))})
    logs.check(record, dt=10, breaks=tuple(range(4, 40, 4)), told="time jumps")


@pytest.mark.parametrize(
    ("clock", "message"),
    [
        ({"at": dates(GAPPED).strftime("day %j at %X")}, r"row 2, column 0 .*not a time.*time="),
        ({"time": dates(ROW, "10:12").strftime("%H.%M.%S")}, "not a time"),  # nor 10 December
        ({"time": np.cumsum(np.where(ROW < 20, 1, 2))}, "not evenly sampled"),
        ({"time": 0 * ROW}, "does not rise"),
        ({"at": dates(np.random.default_rng(0).permutation(EVEN))}, r"\(at\)"),
    ],
)
def test_a_clock_that_is_refused(clock, message, logs):
    logs.refuse(message, clock)
