import os
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")

SITE = Path(__file__).parents[1] / "_build" / "html"


def need(present, reason):
    if not present:
        (pytest.fail if os.environ.get("REQUIRE_BROWSER") else pytest.skip)(reason)


@pytest.fixture
def shown(monkeypatch):
    """What a notebook would have displayed, by MIME type, and its `metadata`."""
    forms = {}
    monkeypatch.setattr("IPython.display.display", lambda data, **rest: forms.update(data, **rest))
    return forms


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="session")
def site():
    """The address at which the site that `make book` built is served."""
    need((SITE / "index.html").exists(), "the site is not built; run `make book`")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=SITE)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


# Not for the whole session: Playwright's event loop would be in the way of later tests' kernels.
@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    names = ["google-chrome", "chromium", "chromium-browser"]
    program = next(filter(None, map(shutil.which, names)), None)
    need(program, "there is no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.fixture
def visit(site, browser):
    """Open pages, at phone width by default. Outside requests, missing files and errors fail."""
    page = browser.new_page()
    faults = []

    def refuse(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    page.route(lambda url: not url.startswith(site), refuse)
    page.on("pageerror", lambda error: faults.append(f"script error: {error}"))
    page.on("response", lambda r: r.status >= 400 and faults.append(f"{r.status}: {r.url}"))

    def go(address, width=390):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(site + address)
        page.evaluate("window.MathJax?.startup?.promise")
        return page

    yield go
    page.close()
    assert faults == []
