import json
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from affine_sls.companion import recording
from affine_sls.companion.recording import FigureSettings
from affine_sls.companion.report import Settings, show_report


@dataclass
class Report:
    """Call it with settings. It then holds what the report displayed and recorded."""

    folder: Path
    shown: list = field(default_factory=list)

    def __call__(self, **settings):
        show_report(Settings(**settings))

    def form(self, kind):
        return "\n\n".join(bundle[kind] for bundle in self.shown if "text/markdown" in bundle)

    @property
    def text(self):
        return self.form("text/plain")

    def figure(self, name="closed-loop"):
        """Return the numbers of a figure, by column."""
        table = pd.read_csv(self.folder / f"{name}.csv")
        return {column: values.dropna().to_numpy() for column, values in table.items()}

    def logged(self, kind):
        lines = (self.folder / recording.LOG_FILE).read_text("utf-8").splitlines()
        return [entry for entry in map(json.loads, lines) if kind in entry]

    @property
    def measures(self):
        return {entry["measure"]: entry["value"] for entry in self.logged("measure")}

    @property
    def outcome(self):
        return self.logged("outcome")[0]["outcome"]


@pytest.fixture
def report(tmp_path, monkeypatch):
    """A report without a kernel. Its figures are saved as numbers only."""
    made = Report(tmp_path / "report")
    made.folder.mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(recording, "folder", made.folder)
    monkeypatch.setattr(recording, "figure_settings", FigureSettings(formats=()))
    monkeypatch.setattr("IPython.display.display", lambda bundle, **_: made.shown.append(bundle))
    with plt.rc_context():
        yield made
    plt.close("all")
