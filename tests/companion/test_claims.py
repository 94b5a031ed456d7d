"""A claim must be able to fail."""

import numpy as np
import pytest

from affine_sls.companion import claim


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


def test_a_claim_about_other_parameters_is_skipped(capsys):
    claim("it is so", False, only_if=False)
    assert capsys.readouterr().out.startswith("skipped: it is so")
