"""The book's Sphinx extension: sliders, downloads, launch buttons, links and versions."""

from __future__ import annotations

import os
import re
import shutil
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import nbformat

from ...companion import sliders
from .. import environment, sources
from ..plain import plain_notebook

NOTEBOOK_BRANCH = "notebooks"  # where the publishing workflow puts the downloads
_BINDER_RUNTIME = "python-3.13"  # left to itself, Binder takes 3.10, which is too old
_BUILDERS = ["jupyter-book", "sphinx", "myst-nb", "sphinx-book-theme", "sphinx-exercise"]


def setup(app: Any) -> dict[str, bool]:
    app.connect("config-inited", _launch_buttons)
    app.connect("source-read", _versions)
    app.connect("autodoc-process-docstring", _link_results)
    app.connect("html-page-context", _scripts, priority=900)
    app.connect("build-finished", _finish)
    return {"parallel_read_safe": True, "parallel_write_safe": True}


def _launch_buttons(app: Any, config: Any) -> None:
    options = config.html_theme_options
    address = os.environ.get(sources.REPOSITORY_VARIABLE) or options.get("repository_url")
    options |= {"repository_url": "", "launch_buttons": {}}
    if address:
        options["repository_url"] = sources.repository(address)
        options |= {"repository_branch": NOTEBOOK_BRANCH, "use_repository_button": True}
        options["launch_buttons"] = {
            "binderhub_url": "https://mybinder.org",
            "colab_url": "https://colab.research.google.com",
            "notebook_interface": "jupyterlab",
        }


def _versions(app: Any, page: str, source: list[str]) -> None:
    if "<!-- versions -->" in source[0]:
        found = environment.versions() | {name: metadata.version(name) for name in _BUILDERS}
        rows = [f"| {name} | {version} |" for name, version in found.items()]
        table = "\n".join(["| Package | Version |", "|---|---|", *rows])
        source[0] = source[0].replace("<!-- versions -->", table)


def _link_results(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Turn "Theorem 1" and "(13)" in a docstring's prose into links to the chapters."""

    def link(found: re.Match[str]) -> str:
        if found[0].startswith("`"):
            return found[0]
        target = f"eq-{found[2]}" if found[2] else found[1].lower().replace(" ", "-")
        return f":ref:`{found[0]} <{target}>`"

    names = r"`+[^`]*`+|((?:Theorem|Lemma|Corollary|Definition|Remark) \d)|(?<= )\((1?\d)\)"
    for i, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):
            break
        lines[i] = re.sub(names, link, line)


def _scripts(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    # jupyter-book adds Thebe's scripts twice, which throws an error. The book does not use them.
    scripts = context["script_files"]
    scripts[:] = [s for s in scripts if "thebe" not in f"{s.filename}{s.attributes}".lower()]
    if sliders.MARKER in context.get("body", ""):
        for script in ("plotly.min.js", "sliders.js"):
            app.add_js_file(script, loading_method="defer")


def _finish(app: Any, failure: Exception | None) -> None:
    site = Path(app.outdir)
    if app.builder.format == "latex":
        # jupyter-book's class loads this package, unused here, whose fonts take over a gigabyte.
        (site / "bbm.sty").write_text("\\ProvidesPackage{bbm}\n")
    if failure or app.builder.format != "html":
        return
    with resources.as_file(resources.files("plotly") / "package_data" / "plotly.min.js") as script:
        shutil.copyfile(script, site / "_static" / script.name)
    address = app.config.html_theme_options["repository_url"]
    for download in (site / "_sources").rglob("*.ipynb"):
        # The source, not the copy, which an earlier build may have rewritten already.
        source = Path(app.srcdir, download.relative_to(site / "_sources"))
        notebook = nbformat.read(source if source.exists() else download, as_version=4)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs, cell.execution_count = [], None
        nbformat.write(plain_notebook(notebook, address and f"git+{address}"), download)
    if address:
        _write_binder_files(site / "_sources", address)


def _write_binder_files(folder: Path, address: str) -> None:
    """Tell Binder which Python to take and what to install. `folder` becomes the branch's root."""
    (folder / "runtime.txt").write_text(f"{_BINDER_RUNTIME}\n", encoding="utf-8")
    (folder / "requirements.txt").write_text(f"git+{address}\n", encoding="utf-8")
