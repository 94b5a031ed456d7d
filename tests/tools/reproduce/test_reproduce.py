"""`affine-sls reproduce`, as a researcher uses it."""

import re
from pathlib import Path

import nbformat
import numpy as np
import pytest
import yaml

from affine_sls_tools.main import main
from known import closed_loop


def test_a_run_writes_its_results_and_its_record(tmp_path, capsys):
    assert main(["reproduce", "-p", "theta_min", "-0e0", "-p", "omega_min", "0"]) == 0
    counts, page = capsys.readouterr().out.splitlines()
    assert re.fullmatch(r"simulation: [1-9]\d* held, 0 failed, \d+ skipped", counts)
    assert page == f"Open {Path('results/simulation/simulation.ipynb')}"
    folder = tmp_path / "results" / "simulation"
    assert (folder / "closed-loop.pdf").read_bytes().startswith(b"%PDF")
    assert (folder / "differences.png").read_bytes().startswith(b"\x89PNG")
    assert str(tmp_path.parents[-2]) + "/" not in (folder / "record.yaml").read_text()
    assert "image/png" in (folder / "simulation.ipynb").read_text()
    table = np.genfromtxt(folder / "closed-loop.csv", delimiter=",", skip_header=1)
    assert table[:15, [3, 1, 2]] == pytest.approx(closed_loop("swing-authors-figure"), abs=1e-5)
    record = yaml.safe_load((folder / "record.yaml").read_text())
    assert record["parameters"]["seed"] == 0 and record["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-p dt __import__('os')", "must be a number"),
        ("simulaton", "Did you mean 'simulation'"),
        ("-f absent.yaml", "absent.yaml: No such file"),
        ("-p horizon 0", "horizon must be an integer of at least 1"),
        ("--all -p runs 0", "runs must be an integer of at least 1"),
        ("problem -p seed -1", "seed must be an integer of at least 0"),
        ("networks -p sizes []", "sizes must be an integer of at least 1"),
        ("networks -p sizes [10,0]", "sizes must be"),
        ("-p dt -1e-3", "simulation: dt must be positive"),
        ('your-plant -p states ["a\\nb",c,d,e]', "must be one line of text"),
        ("your-plant -p log \udcff.csv", "must be one line of text"),
        # Figures
        ("--width 0", "--width must be from 2 to 20; got 0"),
        ("--width 1e6 --sweep seed=1", "--width must be"),
        ("--width 9cm", "--width must be"),
        ("--font-size -8", "--font-size must be from 4 to 20"),
        ("--width 2 --font-size 12", "from 4 to 8"),
        ("--formats pdf eps", "png, pdf, svg; got ['pdf', 'eps']"),
        # Sweeps
        ("--sweep horizon", "NAME=V1,V2"),
        ("--sweep horizn=1", "Did you mean"),
        ("--sweep horizon=2,x", "whole number"),
        ("--sweep seed=1 -p seed 2", "for a name set once"),
        ("--sweep seed=1 --jobs 0", "--jobs must be"),
        ("--sweep seed=1 --all", "one chapter"),
        pytest.param("--sweep seed=" + "1," * 10_000 + "1", "limit is 10,000", id="many points"),
        ("--jobs 2", "go with --sweep"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(arguments, message, tmp_path, capsys):
    assert main(["reproduce", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.glob("*/*"))


def test_results_are_never_overwritten(tmp_path, capsys):
    mine = tmp_path / "out" / "simulation" / "notes.txt"
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    assert main(["reproduce", "--out", "out"]) == 2
    assert "never overwritten" in capsys.readouterr().err
    assert list(mine.parent.iterdir()) == [mine]


def test_an_infeasible_run_exits_with_1(capsys):
    assert main(["reproduce", "-p", "theta0", "2", "--out", "{a} b"]) == 1
    assert "upper bound on x[0]" in capsys.readouterr().err


def test_the_chapter_goes_on_after_a_failed_claim_and_is_written_as_plain(small_chapter, capsys):
    small_chapter(
        "horizon = 10",
        "from affine_sls.companion import claim\nclaim('short', horizon, below=5)",
        "claim('later', True)",
        nbformat.v4.new_markdown_cell("```{source-of} affine_sls.simulate\n```"),
    )
    assert main(["reproduce", "small"]) == 1
    printed = capsys.readouterr().out
    assert "FAILS: short (10, not below 5)\nsmall: 1 held, 1 failed, 0 skipped" in printed
    written = nbformat.read("results/small/small.ipynb", as_version=4)
    assert written.cells[-1].source.startswith("````python\ndef simulate(")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [(["-p", "dt", "0"], 2, "small cannot run with dt = 0.0"), ([], 1, "small stopped early")],
)
def test_an_error_is_blamed_on_the_values_given(arguments, status, message, small_chapter, capsys):
    small_chapter("dt = 0.2", "1 / 0")
    assert main(["reproduce", "small", *arguments]) == status
    assert message in capsys.readouterr().err
