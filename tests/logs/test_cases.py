"""Each file in tests/cases/logs reads as expected.json says."""

import json
import warnings
from pathlib import Path

import pytest

import affine_sls as sls

CASES = Path(__file__).parents[1] / "cases" / "logs"
EXPECTED = json.loads((CASES / "expected.json").read_text("utf-8"))
READABLE = [name for name, expected in EXPECTED.items() if "refused" not in expected]
REFUSED = [name for name in EXPECTED if name not in READABLE]


@pytest.mark.parametrize("name", READABLE)
def test_reads(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        record = sls.read_log(CASES / name, ["T1"], ["Q1"])
    assert EXPECTED[name] == {
        "rows": len(record.x),
        "first": record.x[0, 0],
        "dt": record.dt,
        "breaks": list(record.breaks),
        "warns": bool(caught),
    }


@pytest.mark.parametrize("name", REFUSED)
def test_refuses(name):
    with pytest.raises(sls.InvalidInputError, match=EXPECTED[name]["refused"]):
        sls.read_log(CASES / name, ["T1"], ["Q1"])
