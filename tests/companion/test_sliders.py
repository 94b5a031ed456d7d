"""Sliders: a frame for each combination of positions, whatever is drawn in it."""

import json
import re
from base64 import b64decode
from io import BytesIO

import matplotlib.pyplot as plt
import pytest
from PIL import Image

import affine_sls as sls
from affine_sls.companion import slider, sliders


def swatch(red, blue):
    """A figure whose colour tells the positions for which it was drawn."""
    return plt.figure(figsize=(0.2, 0.2), facecolor=(red / 255, 0, blue / 255))


def colour_of(address):
    picture = Image.open(BytesIO(b64decode(address.split(",")[1])))
    red, _, blue = picture.convert("RGB").getpixel((0, 0))
    return red, blue


@pytest.mark.slow
def test_the_frame_is_that_of_all_the_sliders(shown, browser):
    slider("s", swatch, {"red": [0, 100], "blue": [0, 50, 200]}, {"blue": 50, "red": 0}, "alt")
    page = browser.new_page()
    page.set_content(shown["text/html"])
    assert colour_of(page.get_attribute("img", "src")) == (0, 50)
    page.get_by_role("slider", name="red").press("End")
    assert colour_of(page.get_attribute("img", "src")) == (100, 50)
    page.get_by_role("slider", name="blue").press("ArrowRight")
    assert colour_of(page.get_attribute("img", "src")) == (100, 200)
    assert page.get_by_role("slider", name="blue").get_attribute("aria-valuetext") == "200"


def test_too_many_frames_are_thinned_around_the_start(shown, monkeypatch):
    monkeypatch.setattr(sliders, "MOST_FRAMES", 4)
    with pytest.warns(sls.SLSWarning, match="8 frames"):
        slider("s", swatch, {"red": [0, 9], "blue": [0, 1, 2, 3]}, {"red": 0, "blue": 1}, "alt")
    frames = json.loads(re.search('json">(.*?)</script>', shown["text/html"])[1])
    assert [colour_of(frame) for frame in frames] == [(0, 1), (0, 3), (9, 1), (9, 3)]


def test_positions_that_fail_only_together_do_not_stop_the_figure(shown):
    def draw(red, blue):
        if red + blue > 10:
            raise sls.InfeasibleError("too much")
        return swatch(red, blue)

    start = {"red": 0, "blue": 0}
    slider("s", draw, {"red": [0, 9], "blue": [0, 9]}, start, "alt")
    assert shown["text/html"].count("data:image") == 5  # the four frames, and the one on show
    with pytest.raises(sls.InfeasibleError):
        slider("s", draw, {"red": [0, 11], "blue": [0]}, start, "alt")


def test_labels_stay_text(shown):
    slider("s", lambda **_: swatch(0, 0), {"<b>": ['"><i>']}, {"<b>": '"><i>'}, '"><u>')
    assert not re.search("<[biu]>", shown["text/html"])


def test_a_start_off_the_slider_is_refused():
    with pytest.raises(sls.InvalidInputError, match="one of its values"):
        slider("s", swatch, {"red": [0], "blue": [0]}, {"red": 1, "blue": 0}, "alt")


@pytest.mark.parametrize("kind", ["plot", "fill", "bar", "fill_between"])
def test_the_text_form_follows_what_is_drawn(kind, shown):
    def draw(height):
        figure, axes = plt.subplots(figsize=(1, 1))
        getattr(axes, kind)([0, 1], [1, height], label="curve")
        return figure

    slider("s", draw, {"height": [7, 9]}, {"height": 7}, "alt")
    assert re.search(r"y: .*, 7\.0000\n", shown["text/plain"])
    least, _, largest = shown["text/plain"].rpartition(": ")[2].split(", ")
    assert float(least) < float(largest)
