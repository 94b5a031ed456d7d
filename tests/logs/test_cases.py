"""Each file in tests/cases/logs reads as expected.json says."""

import json
from pathlib import Path

import pytest

CASES = Path(__file__).parents[1] / "cases" / "logs"
EXPECTED = json.loads((CASES / "expected.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_a_case(name, logs):
    if "refused" in EXPECTED[name]:
        logs.refuse(EXPECTED[name]["refused"], CASES / name)
        return
    record = logs.read(CASES / name)
    assert EXPECTED[name] == {
        "rows": len(record.x),
        "first": record.x[0, 0],
        "dt": record.dt,
        "breaks": list(record.breaks),
        "warns": bool(logs.told),
    }
