"""The live figure, read as a reader sees it, against the online solver."""

import re
from unittest import mock

import numpy as np
import pytest
from matplotlib.path import Path

import affine_sls as sls
from affine_sls.companion.live import live_law

PLANT = sls.examples.swing_plant()
PROBLEM = sls.examples.swing_problem(R=0.01)  # with R > 0 the whole plan is unique
BOUNDS = {"θ": 1.2, "ω": 0.8, "u": 0.5}
START = [0.125, 0.0]
STEPS = 15
ONLINE = sls.TraditionalMPC(PLANT, PROBLEM)


def displayed(plant=PLANT, problem=PROBLEM, start=START, **keywords):
    with mock.patch("IPython.display.display") as display:
        live_law("live", plant, problem, start, **keywords)
    return display.call_args.args[0]


@pytest.fixture(scope="module")
def forms():
    return displayed()


def test_it_has_a_form_for_the_site_for_print_and_for_nbval(forms):
    assert set(forms) == {"text/html", "image/png", "text/plain"}
    assert re.search(r"^u: .*, 0.5000$", forms["text/plain"], re.MULTILINE)
    assert forms["text/html"].startswith('<div class="sls-live')
    assert len(forms["text/html"]) < 250_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"plant": sls.AffineSystem(1, 1)}, "two states and one input; it has n = 1 and m = 1"),
        ({"plant": sls.AffineSystem(np.eye(2), np.eye(2))}, "it has n = 2 and m = 2"),
        ({"plant": PROBLEM}, "plant must be of type AffineSystem"),
        ({"problem": PLANT}, "problem must be of type Problem"),
        ({"problem": sls.Problem(2, sls.QuadraticCost(1, 1))}, "unbounded.*`within`"),
        ({"start": [0, 0, 0]}, "start"),
        ({"start": [0, np.nan]}, "start"),
        ({"steps": 0}, "steps must be an integer of at least 1"),
        ({"steps": 10**6}, "the limit is 1,000"),
        ({"alt": None}, "alt must be of type str"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sls.InvalidInputError, match=message):
        displayed(**arguments)


def test_a_start_without_a_plan_is_refused():
    with pytest.raises(sls.InfeasibleError, match="at time 0"):
        displayed(start=[1.19, 0.79])


def numbers_in(text):
    text = text.replace("−", "-").replace("- ", "-")
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


class Reader:
    """Takes values off the page: from its text, and from its curves by way of the tick marks."""

    def __init__(self, page, index=0):
        self.page = page
        self.root = page.locator(".sls-live").nth(index)
        self.handle = self.root.get_by_role("slider", name="Initial state")
        self.axes = {chart: self._axes(chart) for chart in ("plane", "state", "input")}

    def _axes(self, chart):
        """Return the value per pixel, and the value at pixel 0, of both axes."""
        fits = []
        for axis in "xy":
            ticks = self.root.locator(f".live-{chart} .live-{axis}-tick").all()
            pixels = [float(tick.get_attribute(axis)) for tick in ticks]
            values = [numbers_in(tick.text_content())[0] for tick in ticks]
            fits.append(np.polyfit(pixels, values, 1))
        return np.transpose(fits)

    def text(self, part):
        return self.root.locator(f".live-{part}").text_content()

    def state(self):
        return np.array(numbers_in(self.handle.get_attribute("aria-valuetext")))

    def curve(self, chart, part="run"):
        points = self.root.locator(f".live-{chart} .live-{part}").get_attribute("points")
        pixels = np.array(points.replace(",", " ").split(), float).reshape(-1, 2)
        slope, origin = self.axes[chart]
        return origin + slope * pixels

    def extents(self, chart, part, axis):
        """Return the different values on an axis at which shapes of a kind begin or end."""
        ends = self.root.locator(f".live-{chart} .live-{part}").evaluate_all(
            "(all) => all.map((shape) => shape.getBBox())"
            ".flatMap((box) => [[box.x, box.y], [box.x + box.width, box.y + box.height]])"
        )
        slope, origin = self.axes[chart]
        values = origin + slope * np.reshape(ends, (-1, 2))
        return np.unique(values[:, axis].round(4))

    def on_screen(self, state):
        box = self.root.locator(".live-plane").bounding_box()
        slope, origin = self.axes["plane"]
        return ((state - origin) / slope + [box["x"], box["y"]]).tolist()

    def click(self, state):
        self.page.mouse.click(*self.on_screen(state))

    def handle_on_screen(self):
        box = self.handle.bounding_box()
        return [box["x"] + box["width"] / 2, box["y"] + box["height"] / 2]

    def limits(self):
        """Return (side, signal, step) for each limit that the sentence names."""
        named = re.findall(r"the (\w+) bound on (\w) at steps?\s([\d–, ]+)", self.text("limits"))
        return {
            (side, signal, step)
            for side, signal, steps in named
            for first, last in re.findall(r"(\d+)–?(\d*)", steps)
            for step in range(int(first), int(last or first) + 1)
        }


@pytest.fixture
def opened(browser, forms):
    """Show a figure in a column of a page that can scroll. Errors and requests fail the test."""
    pages, faults = [], []

    def show(html=forms["text/html"], width=1280, **options):
        pages.append(page := browser.new_page(viewport={"width": width, "height": 800}, **options))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: faults.append(request.url))
        page.set_content(
            '<!doctype html><meta name="viewport" content="width=device-width">'
            f'<body style="margin: 16px; max-width: 700px; height: 3000px">{html}'
        )
        return page

    yield show
    pages.pop().close()
    assert faults == []


def limits_reached(plan):
    """The state at step 0 is given, so it is no part of the plan's choice."""
    signals = {"θ": plan.x[:, 0], "ω": plan.x[:, 1], "u": plan.u[:, 0]}
    return {
        ("upper" if value > 0 else "lower", name, step)
        for name, values in signals.items()
        for step, value in enumerate(values)
        if abs(value) > BOUNDS[name] - 1e-8 and (step > 0 or name == "u")
    }


def assert_shows_run(reader, run):
    np.testing.assert_allclose(reader.curve("plane"), run.x, atol=1e-6)
    against_time = np.column_stack([np.arange(len(run.x)), run.x[:, 0]])
    np.testing.assert_allclose(reader.curve("state"), against_time, atol=1e-6)
    stairs = [[t + held, u] for t, u in enumerate(run.u[:, 0]) for held in (0, 1)]
    np.testing.assert_allclose(reader.curve("input"), stairs, atol=1e-6)


def assert_agrees(reader):
    """Compare all that the figure shows with the solver. Return the law, or None if infeasible."""
    x0 = reader.state()
    np.testing.assert_allclose(reader.handle_on_screen(), reader.on_screen(x0), atol=0.5)
    try:
        first_input = ONLINE(x0)[0]
    except sls.InfeasibleError:
        assert reader.text("limits").startswith("No feasible plan")
        assert numbers_in(reader.text("law")) == []
        assert len(reader.curve("plane", "current")) == len(reader.curve("input")) == 0
        return None
    assert_shows_run(reader, sls.simulate(PLANT, ONLINE, x0, STEPS))
    assert numbers_in(reader.text("values")) == pytest.approx([*x0, first_input], abs=0.0051)

    # The marked region holds the state, and the formula and the words are true across it.
    corners = reader.curve("plane", "current")
    centre = corners.mean(axis=0)
    assert Path(centre + (corners - centre) * (1 + 1e-4)).contains_point(x0)
    a, b, c = numbers_in(reader.text("law"))
    assert numbers_in(reader.text("constant")) == [c]
    for x in centre + 0.9 * (corners - centre):
        plan = ONLINE.solve(x)
        assert plan.u[0, 0] == pytest.approx(a * x[0] + b * x[1] + c, abs=2e-3)  # four digits
        assert reader.limits() == limits_reached(plan)
    return a, b, c


@pytest.mark.slow
def test_the_mouse_finds_the_solvers_law_everywhere(opened):
    states = np.random.default_rng(0).uniform([-1.3, -0.85], [1.3, 0.85], (70, 2))
    narrow_laws = [[0.26, 0.7], [0.6, 0.0], [0.94, -0.72]]
    edges = [[0.0, 0.8], [1.2, -0.8], [1.15, 0.75], [-1.15, -0.75]]
    laws = set()
    reader = Reader(page := opened())
    page.mouse.move(*reader.handle_on_screen())
    page.mouse.down()
    for state in [*states, *narrow_laws, *edges]:
        page.mouse.move(*reader.on_screen(state))
        np.testing.assert_allclose(reader.state(), state, atol=0.0051)
        laws.add(assert_agrees(reader))
    assert None in laws and len(laws - {None}) == 7

    page.mouse.up()
    page.mouse.move(*reader.on_screen([0, 0]))
    assert reader.state().tolist() == edges[-1]
    reader.click([0.5, -0.5])
    assert reader.state().tolist() == [0.5, -0.5]


def swipe(page, start, end):
    touch = page.context.new_cdp_session(page)
    for i, (x, y) in enumerate(np.linspace(start, end, 8).tolist()):
        kind = "touchMove" if i else "touchStart"
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
    touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


@pytest.mark.slow
def test_a_finger_drags_the_handle_and_elsewhere_taps_or_scrolls(opened):
    reader = Reader(page := opened(width=390, has_touch=True, is_mobile=True))
    page.touchscreen.tap(*reader.on_screen([-0.7, 0.4]))
    np.testing.assert_allclose(reader.state(), [-0.7, 0.4], atol=0.02)
    assert_agrees(reader)

    for state in [[-0.7, -0.6], [1.15, 0.75], [0.9, -0.5], [0.9, 0.3]]:
        swipe(page, reader.handle_on_screen(), reader.on_screen(state))
        assert reader.state().tolist() == state
        assert_agrees(reader)
        assert page.evaluate("scrollY") == 0

    swipe(page, reader.on_screen([-0.5, -0.7]), reader.on_screen([-0.5, 0.7]))
    page.wait_for_function("scrollY > 50")
    assert reader.state().tolist() == state


@pytest.mark.slow
def test_keys_move_the_handle_and_not_the_page(opened):
    reader = Reader(page := opened())
    page.keyboard.press("Tab")
    page.evaluate("heard = []; addEventListener('keydown', (event) => heard.push(event.key))")
    page.keyboard.press("ArrowUp")
    for key, change in [
        ("ArrowRight", [0.05, 0]),
        ("ArrowDown", [0, -0.04]),
        ("ArrowLeft", [-0.05, 0]),
        ("ArrowUp", [0, 0.04]),
        ("Shift+ArrowRight", [0.01, 0]),
    ]:
        before = reader.state()
        page.keyboard.press(key)
        assert reader.state() - before == pytest.approx(change)
        assert_agrees(reader)

    for _ in range(30):
        page.keyboard.press("ArrowRight")
    assert 1.2 < reader.state()[0] < 1.4  # it stops at the end of the axis
    assert assert_agrees(reader) is None
    assert "No feasible plan" in "".join(page.locator("[aria-live=polite]").all_inner_texts())

    page.keyboard.press("Home")
    assert_shows_run(reader, sls.simulate(PLANT, ONLINE, START, STEPS))
    page.keyboard.press("n")
    assert page.evaluate("[heard, scrollY]") == [["Shift", "n"], 0]


@pytest.mark.slow
def test_the_reference_and_the_bounds_are_where_the_problem_has_them(opened):
    reader = Reader(opened())
    np.testing.assert_allclose(reader.extents("plane", "reference", 0), [0.6], atol=1e-4)
    np.testing.assert_allclose(reader.extents("state", "reference", 1), [0.6], atol=1e-4)
    assert len(reader.extents("input", "reference", 1)) == 0
    for chart, axis, name in [("plane", 0, "θ"), ("plane", 1, "ω"), ("input", 1, "u")]:
        _, lower, upper, _ = reader.extents(chart, "forbidden", axis)
        assert [-lower, upper] == pytest.approx([BOUNDS[name]] * 2, abs=1e-4)


@pytest.mark.slow
def test_two_on_a_page_move_apart(opened, forms):
    page = opened(2 * forms["text/html"])
    first, second = Reader(page, 0), Reader(page, 1)
    second.handle.press("ArrowUp")
    assert_agrees(second)
    assert second.state()[1] == 0.04 and first.state()[1] == 0


@pytest.mark.slow
def test_a_loop_that_runs_out_of_plans_says_when(opened):
    plant = sls.AffineSystem([[1, 1], [0, 1]], [0, 1])
    problem = sls.Problem(1, sls.QuadraticCost(1, 1), sls.Constraints.box(-5, 5, -0.5, 0.5))
    with pytest.raises(sls.InfeasibleError) as failure:
        sls.simulate(plant, sls.TraditionalMPC(plant, problem), [-2, 3], STEPS)
    run = failure.value.run
    reader = Reader(opened(displayed(plant, problem, [0, 0])["text/html"]))
    reader.click([-2, 3])
    assert_shows_run(reader, run)
    assert f"At step {len(run.u)} the closed loop has no feasible plan" in reader.text("limits")


@pytest.mark.slow
def test_a_state_outside_within_is_not_called_infeasible(opened):
    square = sls.Polytope.box([0.4, -0.2], [0.8, 0.2])
    reader = Reader(opened(displayed(start=[0.6, 0], within=square)["text/html"]))
    reader.click([0.385, 0])
    assert "or lies beyond the states that were explored" in reader.text("limits")


@pytest.mark.slow
def test_labels_stay_text(opened):
    names, alt = ["</script><b>a", r"$\b$ & c"], '"><b>picture'
    plant = sls.AffineSystem(PLANT.A, PLANT.B, PLANT.s, states=names, inputs={"<i>": "<b>"})
    reader = Reader(page := opened(displayed(plant, alt=alt)["text/html"]))
    assert reader.text("law") == f"<i> = 0 {names[0]} + 0 {names[1]} + 0.5"
    assert page.get_by_role("img", name=alt).count() == 1
    assert page.locator("b, i").count() == 0


@pytest.mark.slow
@pytest.mark.parametrize("width", [390, 1280])
def test_it_is_legible_fits_the_window_and_keeps_its_height(opened, width):
    page = opened(width=800)
    page.set_viewport_size({"width": width, "height": 800})
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
    reader = Reader(page)
    heights = set()
    for state in [[-1.0, -0.5], [0.6, 0.0], [1.3, 0.0], [0.9, -0.7], [0.0, 0.0]]:
        reader.click(state)
        assert reader.state().tolist() == state
        assert page.evaluate("document.documentElement.scrollWidth") == width
        heights.add(reader.root.bounding_box()["height"])
    assert len(heights) == 1 and heights.pop() < 700  # the site's header takes the rest
    sizes = page.locator(".sls-live :is(text, span, div)").evaluate_all(
        "(all) => all.map((element) => parseFloat(getComputedStyle(element).fontSize))"
    )
    assert min(sizes) >= 11


@pytest.mark.slow
def test_without_scripts_the_still_picture_stays(opened):
    page = opened(java_script_enabled=False)
    assert page.get_by_alt_text("The regions of an MPC law").is_visible()
