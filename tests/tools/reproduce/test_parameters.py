"""Parameter files and values mean the same however they were typed or saved."""

import math

import numpy as np
import pytest

import affine_sls as sls
from affine_sls_tools import sources
from affine_sls_tools.reproduce import parameters

SIMULATION = parameters.defaults(sources.chapter("simulation"))
TEXT = "# für später\nhorizon: 5\ninput_weight: 1e-3\nu_max: .inf\n"


def resolved(tmp_path, content):
    (tmp_path / "p.yaml").write_bytes(content)
    return parameters.resolve([SIMULATION], parameters.read(tmp_path / "p.yaml")["parameters"])[0]


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace(": ", ":\t").encode(),
        TEXT.replace(" 5", " 05.0").replace(".inf", "Infinity").encode(),
        b'{"horizon": "5", "input_weight": 0.001, "u_max": "inf"}',
    ],
)
def test_resavings_read_the_same(tmp_path, content):
    values = resolved(tmp_path, content)
    assert (values["horizon"], values["input_weight"], values["u_max"]) == (5, 0.001, math.inf)
    assert type(values["horizon"]) is int and values["steps"] == 15


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"horizon: 5\nhorizon: 6", "line 2: horizon is set twice"),
        (b"horizon = 5", "name: value"),
        (b"horizon: [5", "line 1"),
        (b"horizon: 2.5", "whole number"),
        (b"horizon:", "whole number"),
        (b"dt: [1]", "must be a number"),
        (b"dt: .nan", "must be a number"),
        (b"dt: 0,2", "a number like 0.5"),
        (b"Horizon: 5", "Did you mean 'horizon'"),
        (b"\x01\x02\x03", "not YAML"),
        (b"format: 2\nchapter: simulation\nparameters: {}", "newer than a record of format 1"),
        (b"format: 1\nchapter: simulation\nparameters: 5", "damaged"),
        (b"format: 1\nchapter: simulation\nparameters: {}\nfigures: {height: 2}", "damaged"),
        pytest.param(b"#" * 1_000_001, "limit", id="large"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, message):
    with pytest.raises(sls.InvalidInputError, match=message):
        resolved(tmp_path, content)


def test_a_blank_value_lifts_no_bound():
    with pytest.raises(sls.InvalidInputError, match="u_max must be a number"):
        parameters.resolve([parameters.defaults(sources.chapter("your-plant"))], {"u_max": ""})


@pytest.mark.parametrize("chapter", sources.chapters())
def test_every_count_has_a_least_value(chapter):
    defaults = parameters.defaults(sources.chapter(chapter))
    counts = {name for name, value in defaults.items() if np.asarray(value).dtype == int}
    assert counts <= parameters.LEAST.keys()
    parameters.check_counts(defaults)
