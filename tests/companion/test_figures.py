"""What `show` displays of a figure, and what it saves, judged from the files."""

import re
from base64 import b64decode
from io import BytesIO
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from fontTools.subset import Options
from PIL import Image

from affine_sls import plots
from affine_sls.companion import recording, show
from affine_sls.companion.sketch import Sketch
from saved_figures import faults, page, pieces


@pytest.fixture(autouse=True)
def style(shown):
    with plt.rc_context():
        plots.use_style()
        yield


@pytest.fixture
def saved(monkeypatch, tmp_path):
    """Draw a figure under `reproduce`'s settings, and return its files by format."""
    for name in ("folder", "figure_settings"):  # so that they are put back
        monkeypatch.setattr(recording, name, getattr(recording, name))

    def save(draw, numbers=None, **settings):
        recording.record_to(tmp_path, **settings)
        show("figure", draw(), numbers or {})
        return {path.suffix[1:]: path.read_bytes() for path in tmp_path.iterdir()}

    return save


def heat_map():
    figure, axes = plt.subplots()
    figure.colorbar(axes.imshow(np.random.default_rng(0).normal(size=(30, 30)), "RdBu_r"))
    axes.plot(5, 5, "o", color="#009E73", markersize=3)
    return figure


def lines(count=2, title="twice as large"):
    figure, axes = plt.subplots()
    for i in range(count):
        axes.plot([0, i], label=f"controller {i}")
    axes.set_title(title, fontsize=22)
    axes.tick_params(labelsize=11)
    return figure


def wide_legend():
    figure = lines(6)
    plots.legend(figure)
    return figure


def long_title():
    return lines(title="the largest error over all of the runs")


def diagram():
    sketch = Sketch(4)
    sketch.block((5, 2), "plant")
    return sketch.figure


def test_the_displayed_picture_is_sharp_small_and_true(shown):
    exact = BytesIO()
    heat_map().savefig(exact, format="png", dpi=200)
    show("map", heat_map(), {"x": [1]})
    png = b64decode(shown["image/png"])
    pixels = np.asarray(Image.open(BytesIO(png)).convert("RGB"), int)
    assert pixels.shape == (600, 1000, 3)
    assert len(png) < 0.6 * len(exact.getvalue())
    assert np.abs(pixels - np.asarray(Image.open(exact).convert("RGB"))).max() < 20
    assert pixels[0, 0].tolist() == [255, 255, 255]
    assert shown["metadata"] == {"image/png": {"width": 600}}


@pytest.mark.parametrize("draw", [wide_legend, long_title, heat_map])
def test_nothing_is_cut_off_in_one_column(saved, draw):
    files = saved(draw, {"x": [1]}, width=3.5, font_size=9)
    assert not faults(files["pdf"], files["png"], width=3.5)
    boxes = [(p.corners.min(0), p.corners.max(0)) for p in pieces(files["pdf"])]
    for (low, high), (other_low, other_high) in combinations(boxes, 2):
        overlap = np.minimum(high, other_high) - np.maximum(low, other_low)
        assert overlap.min() < 2, f"texts overlap at {low}"


def test_saving_leaves_the_settings_of_fonttools_as_they_were(saved):
    saved(lines)
    assert "GSUB" not in Options().drop_tables


@pytest.mark.parametrize(
    ("settings", "width", "font_size"),
    [
        ({}, 5, 11),
        ({"width": 2}, 2, 5),
        ({"width": 3.33}, 3.33, 8),
        ({"width": 7}, 7, 10),
        ({"font_size": 14}, 5, 14),
    ],
)
def test_all_text_follows_the_font_size(saved, settings, width, font_size):
    files = saved(lines, {"x": [1]}, **settings)
    assert not faults(files["pdf"], files["png"], width)
    assert {round(piece.size, 3) for piece in pieces(files["pdf"])} == {font_size, 2 * font_size}


def test_a_wide_legend_keeps_the_font_size(saved):
    pdf = saved(wide_legend, width=3.5, font_size=11)["pdf"]
    assert {round(piece.size, 3) for piece in pieces(pdf)} == {10, 11, 22}


def test_a_diagram_has_no_numbers_and_is_scaled_as_a_whole(saved, shown):
    files = saved(diagram, width=2.5, font_size=9, formats=("pdf", "svg"))
    assert shown["text/plain"] == "<Figure figure: a diagram>"
    assert files.keys() == {"pdf", "svg"}
    assert page(files["pdf"]).mediabox[2:] == [180, 72]
    assert [piece.size for piece in pieces(files["pdf"])] == [5.5]
    assert re.search(rb'<svg [^>]*width="180pt" height="72pt" viewBox="0 0 360 144"', files["svg"])
    assert page(saved(diagram, font_size=8)["pdf"]).mediabox[2:] == [360, 144]


def test_a_figure_that_was_saved_can_be_drawn_on(saved):
    figure = lines()
    saved(lambda: figure, font_size=8)
    figure.axes[0].set_ylabel("a label\nof three\nlines")
    figure.draw_without_rendering()
    assert figure.axes[0].yaxis.label.get_window_extent().x0 > 0
