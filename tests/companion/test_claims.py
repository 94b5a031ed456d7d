"""A claim must be able to fail, and a table shows what it was given."""

import subprocess
import sys

import numpy as np
import pytest
from markdown_it import MarkdownIt

import affine_sls as sls
from affine_sls.companion import claim, show_table


@pytest.mark.parametrize(
    ("value", "test"),
    [
        (False, {}),
        ([True, False], {}),
        ([], {"below": 1}),
        ([0, 2], {"below": 1}),
        (np.nan, {"below": 1}),
        (np.nan, {"above": 1}),
        (np.nan, {"near": 1}),
        (3, {"above": 1, "below": 2}),
        (1.01, {"near": 1, "within": 1e-3}),
    ],
)
def test_false_claims_raise(value, test):
    with pytest.raises(AssertionError, match="FAILS: it is so"):
        claim("it is so", value, **test)


def test_a_bare_number_is_no_claim():
    with pytest.raises(ValueError, match="True or False"):
        claim("it is small", 0.3)


def test_each_run_of_a_cell_says_once_that_it_skips_claims(tmp_path):
    cell = "from affine_sls.companion import claim\n" + "claim('so', False, only_if=False)\n" * 2
    script = f"get_ipython().run_cell({cell!r}, store_history=True)\n" * 2
    command = [sys.executable, "-m", "IPython", f"--ipython-dir={tmp_path}", "-c", script]
    assert subprocess.check_output(command, text=True).count("skipped: ") == 2


def test_numbers_are_rounded_and_counts_are_not(shown):
    rows = [{"n": np.int64(3), "cost": -1.256, "ok": np.True_}, {"n": 4, "cost": -1e-12}]
    show_table("t", rows, 2)
    assert shown["text/plain"].splitlines() == ["n | cost | ok", "3 | −1.26 | yes", "4 | 0.00 | "]


def test_text_stays_text(shown):
    show_table("t", [{"a|b": "<i>*x*</i>\n[y](z)"}])
    html = MarkdownIt("commonmark").enable("table").render(shown["text/markdown"])
    assert ">a|b</th>" in html
    assert ">&lt;i&gt;*x*&lt;/i&gt; [y](z)</td>" in html


@pytest.mark.parametrize(("name", "rows"), [("../t", [{"a": 1}]), ("t", []), ("t", [[1]])])
def test_bad_arguments_are_refused(name, rows):
    with pytest.raises(sls.InvalidInputError):
        show_table(name, rows)
