"""`--width`, `--font-size` and `--formats`, over a small chapter of the tests' own."""

from pathlib import Path

import nbformat
import pytest
import yaml

from affine_sls_tools.main import main
from saved_figures import faults

DRAW = """
import matplotlib.pyplot as plt
from affine_sls import plots
from affine_sls.companion import measure, show

plots.use_style()
figure, (left, right) = plt.subplots(1, 2)
left.plot([0, seed], label=r"the angle $\\theta$")
figure.colorbar(right.imshow([[0, 1]]))
figure.legend(loc="outside upper center")
show("line", figure, {"x": [0, seed]})
measure("x", [0, seed])
"""


@pytest.fixture(autouse=True)
def chapter(small_chapter):
    small_chapter("seed = 1", DRAW)


def saved(folder, name="line"):
    return {
        path.suffix[1:]: path.read_bytes() for path in Path("results", folder).glob(f"{name}.*")
    }


def test_a_record_repeats_the_figures_to_the_byte_and_a_flag_wins_over_it():
    assert main(["reproduce", "--width", "3.5", "--formats", "SVG,pdf", "png", "small"]) == 0
    first = saved("small")
    assert not faults(first["pdf"], first["png"], width=3.5)
    assert b'width="252pt"' in first["svg"]
    record = Path("results/small/record.yaml")
    figures = yaml.safe_load(record.read_text())["figures"]
    assert figures == {"width": 3.5, "formats": ["png", "pdf", "svg"]}
    outputs = nbformat.read("results/small/small.ipynb", as_version=4).cells[-1].outputs
    assert [output.output_type for output in outputs] == ["display_data"]

    assert main(["reproduce", "-f", str(record)]) == 0
    assert saved("small-2") == first
    assert main(["reproduce", "-f", str(record), "--formats", "svg"]) == 0
    assert saved("small-3") == {"svg": first["svg"], "csv": first["csv"]}


def test_a_sweep_has_one_setting_throughout(capsys):
    command = ["reproduce", "small", "--sweep", "seed=1,2", "--out", "results"]
    assert main([*command, "--width", "3.5"]) == 0
    for files in (saved("small-sweep/point-0002"), saved("small-sweep", "comparison")):
        assert not faults(files["pdf"], files["png"], width=3.5)
    assert main(command) == 2
    assert main([*command, "--width", "4"]) == 2
    assert main([*command, "--width", "3.50", "--formats", "pdf", "png"]) == 0
    assert "2 had been run before" in capsys.readouterr().out
