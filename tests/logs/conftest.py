"""Small logs with known contents: 40 rows of a state T1 and an input Q1."""

import warnings

import numpy as np
import pytest

import affine_sls as sls


class Logs:
    """Writes logs, reads them back, and keeps the warnings of the last reading in `told`."""

    T1 = (25 + np.random.default_rng(0).normal(size=40)).round(4)
    Q1 = np.random.default_rng(1).uniform(size=40).round(3)

    def __init__(self, folder):
        self.path = folder / "log.csv"
        self.told = ""

    def text(self, columns, separator=","):
        """Return a table with these columns, and then with T1 and Q1 unless they are given."""
        columns = dict(columns)
        columns.setdefault("T1", [f"{value:.4f}" for value in self.T1])
        columns.setdefault("Q1", [f"{value:.3f}" for value in self.Q1])
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        return "".join(separator.join(map(str, row)) + "\n" for row in rows)

    def read(self, source, states=("T1",), inputs=("Q1",), **options):
        """Read columns, a file's content, a path or a frame."""
        if isinstance(source, dict):
            source = self.text(source)
        if isinstance(source, str):
            source = source.encode()
        if isinstance(source, bytes):
            self.path.write_bytes(source)
            source = self.path
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            record = sls.read_log(source, states, inputs, **options)
        assert all(warning.category is sls.SLSWarning for warning in caught)
        self.told = "\n".join(str(warning.message) for warning in caught)
        return record

    def refuse(self, message, *arguments, **options):
        """Assert that `read` refuses, with this message."""
        with pytest.raises(sls.InvalidInputError, match=message):
            self.read(*arguments, **options)

    def check(self, record, dt, breaks=(), told=""):
        """Assert all 40 rows, and that the warnings hold `told`, or that there were none."""
        assert record.x[:, 0].tolist() == self.T1.tolist()
        assert record.u[:, 0].tolist() == self.Q1.tolist()
        assert record.dt == (None if dt is None else pytest.approx(dt, rel=0.01))
        assert record.breaks == breaks
        assert told in self.told
        assert told or not self.told


@pytest.fixture
def logs(tmp_path):
    return Logs(tmp_path)
