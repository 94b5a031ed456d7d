"""A log reads the same however it was saved, or is refused with the cause."""

import contextlib
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import affine_sls as sls

VALUES = np.column_stack(
    [np.arange(30) * 0.5, np.random.default_rng(0).normal(size=(30, 3)) * [2000, 1, 1]]
).round(4)
NAMES = ["Time", "T1", "T2", "Q"]
pytestmark = pytest.mark.filterwarnings("error")


def text(separator=",", header=NAMES, style="{}", values=VALUES):
    rows = [header] * bool(header) + [[style.format(v) for v in row] for row in values]
    return "".join(separator.join(row) + "\n" for row in rows)


def swap_marks(content):
    return content.translate(str.maketrans(".,", ",."))


def read(tmp_path, content, states=("T1", "T2"), inputs=("Q",), **options):
    path = tmp_path / "log.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sls.read_log(path, states, inputs, **options)


def assert_whole(record):
    assert np.hstack([record.x, record.u]).tolist() == VALUES[:, 1:].tolist()
    assert (record.dt, record.breaks) == (0.5, ())


SAVED = {
    "csv": text(),
    "tsv": text("\t"),
    "bars": text(" | "),
    "spaces": text("  ", style="{:12.4f}"),
    "comma and space": text(", "),
    "decimal comma": swap_marks(text(";")),
    "decimal comma, spaces": swap_marks(text(" ")),
    "decimal comma, quoted": swap_marks(text(";", style='"{}"')).replace(";", ","),
    "thousands": text(style='"{:,.4f}"'),
    "thousands, continental": swap_marks(text(";", style="{:,.4f}")),
    "exponents": text(style="{:.8E}"),
    "case": text(header=["TIME", "t1", "t2", "q"]),
    "units in names": text(header=["Time (s)", "T1 [°C]", "T2 [°C]", "Q (%)"]).encode("cp1252"),
    "units in spaced names": text(" ", header=["Time (s)", "T1 (C)", "T2 (C)", "Q (%)"]),
    "unit row": text().replace("Q\n", "Q\ns,°C,°C,%\n").encode("utf-16"),
    "title": "Run 3, by the window,,,\nRate,2,,\n\n" + text(),
    "sep line": "sep=;\n" + text(";"),
    "savetxt": "# made today\n# " + text(" "),
    "comments": "% one\n" + text().replace("\n5.0,", " # note\n// two, 3\n5.0,"),
    "empty rows": text().replace("\n5.0,", "\n\n,,,\n5.0,") + "\n,,,\nEnd of log\n",
    "trailing separator": text().replace("\n", ",\n"),
    "crcrlf": text().replace("\n", "\r\r\n").encode("utf-8-sig"),
    "mark and stray byte": (
        text(header=["Time", "T1 (°C)", "T2 (°C)", "Q (%)"]).encode("utf-8-sig") + b"# \xb0 \n"
    ),
    "totals": text() + "Total,1000.2,20.1,3\n",
    "cr": text().replace("\n", "\r").encode("utf-16-be"),
}


@pytest.mark.parametrize("name", SAVED)
def test_resavings(name, tmp_path):
    assert_whole(read(tmp_path, SAVED[name]))
    assert_whole(read(tmp_path, SAVED[name], [1, 2], [3]))


@pytest.mark.parametrize("header", [None, ["0", "1", "2", "3"]])
def test_without_names(header, tmp_path):
    assert_whole(read(tmp_path, text(header=header) + "End of log\n", [1, 2], [3], time=0))


@pytest.mark.parametrize("name", ["units in names", "unit row", "mark and stray byte"])
def test_units_are_kept(name, tmp_path):
    record = read(tmp_path, SAVED[name])
    assert (record.states, record.inputs) == ({"T1": "°C", "T2": "°C"}, {"Q": "%"})


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("rows", [1, 3, 30])
def test_many_signs_do_not_hide_the_encoding(encoding, rows, tmp_path):
    content = "t;T1 (°C);Q (%)\n" + "".join(f"+{k};-1.5;+0.{k}\n" for k in range(rows))
    assert read(tmp_path, content.encode(encoding), "T1").states == {"T1": "°C"}


def test_a_table_is_found_anywhere_in_a_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame([["notes"]]).to_excel(book, sheet_name="about", header=False, index=False)
        pd.DataFrame(VALUES, columns=NAMES).to_excel(book, startrow=2, startcol=1)
    assert_whole(sls.read_log(tmp_path / "a.xlsx", ["T1", "T2"], ["Q"]))


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.array([{}, {}]))
    with pytest.raises(sls.InvalidInputError, match="pickled"):
        sls.read_log(tmp_path / "a.npz", "x", "u")


@pytest.mark.parametrize("mark", ["", "NaN", "#N/A"])
def test_a_missing_value_splits_the_record(mark, tmp_path):
    with pytest.warns(sls.SLSWarning, match="missing in row 7;"):
        record = read(tmp_path, text().replace(str(VALUES[5, 2]), mark))
    assert record.breaks == (5,) and record.x.tolist() == np.delete(VALUES, 5, 0)[:, 1:3].tolist()


def test_a_row_that_has_lost_a_cell_is_not_shifted(tmp_path):
    with pytest.warns(sls.SLSWarning, match="missing in row 7;"):
        assert read(tmp_path, text().replace(f"{VALUES[5, 1]},", ""), "T1", "T2").breaks == (5,)
    notes = [[*row, "ok"][: 4 if k % 7 == 0 else 5] for k, row in enumerate(VALUES)]
    assert_whole(read(tmp_path, text(header=[*NAMES, "note"], values=notes)))
    assert len(read(tmp_path, text() + "15.0,1,2\n").x) == 31  # the last state needs no input


@pytest.mark.parametrize("rows", [2, 30])
def test_a_repeated_header_splits_the_record(rows, tmp_path):
    with pytest.warns(sls.SLSWarning, match=f"missing in row {rows + 2};"):
        assert read(tmp_path, text(values=VALUES[:rows]) + text(), time=False).breaks == (rows,)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace(str(VALUES[0, 2]), "1.2.3"), r"row 2, column 2 \(T2\): '1.2.3' is not"),
        (text().replace(str(VALUES[9, 1]), "1e999"), r"row 11, column 1 \(T1\).* not finite"),
        (text().replace("\n5.0,", "\n5.0,1,"), "row 12 has 5 cells"),
        (text().replace("\n5.0,", "\nrestarted\n5.0,"), "row 12 is text"),
        (text(header=["Time", "T1", "T1", "Q"]), "all 'T1'"),
        (text(header=None), "no header"),
        (text(";").replace(".", ",").replace(";", ","), "both the separator and the decimal mark"),
        ("T1;T2;Q\n" + "1,234;5,678;9\n" * 5, "set decimal"),
        ("T1;T2;Q\n" + "20,125;0.5;9\n" * 5, "set decimal"),  # a logger that mixes the marks
        ("T1\tT2\tQ\n" + "20,125\t0.5\t0,5\n" * 5, "set decimal"),
        ("T1,T2,Q,on\n" + "1,20.5,21.5,0.5,TRUE\n" * 5, "names 4 columns"),  # R's row names
        ("# " + text() + "# " + text(header=NAMES[::-1]), "row 32 is text"),
        (text(" ", header=["Time", "T1", "T2", "Q", "set"]), "names 5 columns"),
        ("", "no rows"),
        (b"PAR1\x15\x04\x15\x80\x05\x15\x00PAR1", "not text.*load it as a pandas DataFrame"),
        (b"PK\x03\x04junk", "damaged"),
        (b"MATLAB 7.3 MAT".ljust(124) + b"\0\2IM", "-v7"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_refusals_name_the_cause(content, message, tmp_path):
    with pytest.raises(sls.InvalidInputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_dot_may_separate_thousands(separator, tmp_path):
    content = "T1;T2;Q\n998;1;2\n999;3;4\n1.000;5;6\n".replace(";", separator)
    with pytest.raises(sls.InvalidInputError, match=r"row 4.*'1.000'.*set decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=",").x[:, 0].tolist() == [998, 999, 1000]
    assert read(tmp_path, content.replace("6", "6,5")).x[:, 0].tolist() == [998, 999, 1000]


def test_memory_follows_the_chosen_columns(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text(",".join(f"c{j}" for j in range(50)) + "\n" + ("1.2345," * 50 + "\n") * 20_000)
    tracemalloc.start()
    try:
        assert len(sls.read_log(path, ["c1"], ["c2"], time=False).x) == 20_000
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 3 * path.stat().st_size  # all the cells, as strings, take nine times its size


def test_pandas_is_not_imported_for_a_log_of_numbers(tmp_path):
    (tmp_path / "log.csv").write_text(text())
    program = "import sys, affine_sls as sls; sls.read_log('log.csv', 'T1', 'Q'); "
    program += "sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 0


def test_a_file_past_the_limit_is_not_opened(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(1_000_000_001)
    with pytest.raises(sls.InvalidInputError, match="the limit is 1,000,000,000"):
        sls.read_log(tmp_path / "big.csv", [0], [1])


@pytest.mark.parametrize("seed", range(8))
def test_damage_raises_only_our_errors(seed, tmp_path):
    rng = np.random.default_rng(seed)
    np.savez(tmp_path / "a.npz", **dict(zip(NAMES, VALUES.T, strict=True)))
    pd.DataFrame(VALUES, columns=NAMES).to_excel(tmp_path / "a.xlsx")
    night = pd.date_range("2025-02-01 23:59:00", periods=30, freq="10s")
    stamped = [np.column_stack([night.strftime(f), VALUES[:, 1:]]) for f in ("%d.%m.%Y %X", "%X")]
    samples = [*SAVED.values(), *(text(values=values) for values in stamped)]
    samples = [s if isinstance(s, bytes) else s.encode() for s in samples]
    samples += [path.read_bytes() for path in sorted(tmp_path.glob("a.*"))]
    pieces = [b"", b"nan", b"9" * 400, *(bytes([sign]) for sign in b'\n,; "#-:e\0\xff')]
    for _ in range(150):
        content = bytearray(samples[rng.integers(len(samples))])
        for _ in range(rng.integers(1, 6)):
            at = rng.integers(min(len(content), rng.choice([40, 10**6])) + 1)
            length = rng.choice([0, 1, 5, 10**6], p=[0.3, 0.3, 0.3, 0.1])
            content[at : at + length] = pieces[rng.integers(len(pieces))]
        with warnings.catch_warnings(), contextlib.suppress(sls.SLSError):
            warnings.simplefilter("ignore", sls.SLSWarning)
            record = read(tmp_path, bytes(content), *[(["T1"], ["Q"]), ([1], [2])][rng.integers(2)])
            assert np.isfinite(record.x).all()
