"""The book's Sphinx extension. `setup` lists what it adds to a build."""

from __future__ import annotations

import os
import re
from base64 import b64decode
from hashlib import sha256
from html import escape
from importlib import metadata, resources
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.parsers.rst.directives.body import Sidebar
from joblib import cpu_count  # unlike os.cpu_count, it heeds a container's limit
from sphinx import addnodes
from sphinx.errors import ExtensionError
from sphinx.transforms import SphinxTransform
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util.docutils import SphinxDirective
from sphinx.util.nodes import NodeMatcher

from affine_sls.companion import CHECK
from affine_sls.errors import InvalidInputError

from .. import downloads, sources, versions
from . import REPOSITORY_VARIABLE, repository


def setup(app: Any) -> dict[str, bool]:
    app.add_config_value("pdf_reference_pages", [], "")
    app.add_directive(sources.DIRECTIVE, SourceOf)
    app.add_directive("notes", Sidebar)  # the speaker's, on a slide
    app.add_directive("book-figure", BookFigure)
    app.add_transform(LinkEquations)
    app.add_transform(LabelBoxes)
    app.add_post_transform(LeaveOutOfPdf)
    app.add_post_transform(MakeSlides)
    app.add_post_transform(FoldCells)
    app.add_post_transform(LayOutMath)
    app.connect("config-inited", _set_launch_buttons)
    app.connect("config-inited", _use_all_cores)
    app.connect("config-inited", _add_reveal)
    # Sphinx cannot see that the library has changed, and would keep a chapter's old numbers.
    app.connect("env-get-outdated", lambda app, env, *changes: env.found_docs)
    app.connect("env-before-read-docs", _spread_chapters)
    app.connect("source-read", _fill_in_versions)
    app.connect("autodoc-process-docstring", _link_to_results)
    app.connect("html-page-context", _finish_page, priority=900)
    app.connect("build-finished", downloads.add_to_site)
    app.connect("build-finished", _bypass_bbm)
    return {"parallel_read_safe": True, "parallel_write_safe": True}


def _use_all_cores(app: Any, config: Any) -> None:
    """Execute chapters side by side. jupyter-book has no flag for it."""
    app.parallel = cpu_count()
    for name in ("sphinx-mathjax-offline", "sphinx_multitoc_numbering", "sphinx_jupyterbook_latex"):
        if name in app.extensions:  # these keep no state while pages are read, but do not say so
            app.extensions[name].parallel_read_safe = True


def _spread_chapters(app: Any, env: Any, pages: list[str]) -> None:
    """Sphinx gives each core a run of consecutive pages. Give every run its share of chapters."""
    runs = 2 * app.parallel
    pages[:] = [page for first in range(runs) for page in pages[first::runs]]


# What is filled in.

_BUILDERS = ["jupyter-book", "sphinx", "myst-nb", "sphinx-book-theme", "sphinx-exercise"]
_VERSIONS_PLACEHOLDER = "<!-- versions -->"


class SourceOf(SphinxDirective):  # type: ignore[misc]
    """Show the functions that the argument names, as highlighted Python."""

    required_arguments = 1
    final_argument_whitespace = True  # that one argument may hold several names

    def run(self) -> list[nodes.Node]:
        try:
            code = sources.source_of(self.arguments[0])
        except InvalidInputError as error:
            # A directive's own error is only a warning, which a plain build would let pass.
            raise ExtensionError(f"{self.env.docname}: {error}") from None
        block = nodes.literal_block(code, code, language="python")
        self.set_source_info(block)
        return [block]


def _fill_in_versions(app: Any, page: str, source: list[str]) -> None:
    """Put a table of versions into the page's text, which Sphinx hands over as `source[0]`."""
    if _VERSIONS_PLACEHOLDER not in source[0]:
        return
    installed = versions() | {name: metadata.version(name) for name in _BUILDERS}
    rows = [f"| {name} | {version} |" for name, version in installed.items()]
    table = "\n".join(["| Package | Version |", "|---|---|", *rows])
    source[0] = source[0].replace(_VERSIONS_PLACEHOLDER, table)


def _set_launch_buttons(app: Any, config: Any) -> None:
    """Show the Binder and Colab buttons if, and only if, the repository's address is known."""
    options = config.html_theme_options
    address = os.environ.get(REPOSITORY_VARIABLE) or options.get("repository_url")
    if not address:
        options["repository_url"] = ""
        options["launch_buttons"] = {}
        return
    options["repository_url"] = repository(address)
    options["repository_branch"] = downloads.NOTEBOOK_BRANCH
    options["use_repository_button"] = True
    options["launch_buttons"] = {
        "binderhub_url": "https://mybinder.org",
        "colab_url": "https://colab.research.google.com",
        "notebook_interface": "jupyterlab",
    }


# Links to the paper's equations and results.

# (1) to (18), but not the argument in "x(1)", nor the numbers in "Theorem 1(2)".
_EQUATION = re.compile(r"(?<![\w)\]])\(([1-9]|1[0-8])\)")
# Code is matched too, so that nothing inside it is.
_RESULT = re.compile(r"`+[^`]*`+|(Theorem|Lemma|Corollary|Definition|Remark) (\d)")
_NO_LINKS_IN = (
    nodes.FixedTextElement,  # code, raw text and displayed mathematics
    nodes.literal,
    nodes.math,
    nodes.reference,
    nodes.title,
    addnodes.pending_xref,
    addnodes.desc_signature,
)


class LinkEquations(SphinxTransform):  # type: ignore[misc]
    """Turn "(13)" in running text into a link to the paper's equation of that number."""

    default_priority = 500

    def apply(self, **options: Any) -> None:
        for text in list(self.document.findall(nodes.Text)):
            if _EQUATION.search(text) and _may_hold_a_link(text):
                pieces = [nodes.Text(piece) for piece in _EQUATION.split(str(text))]
                pieces[1::2] = map(self._link, pieces[1::2])  # every second one is a number
                text.parent.replace(text, pieces)
        # Sphinx counts every equation that has an anchor, so the paper's would leave gaps in the
        # book's own numbers. `LayOutMath` puts these anchors back.
        for equation in self.document.findall(nodes.math_block):
            if not equation.get("label"):
                equation["anchors"], equation["ids"] = equation["ids"], []

    def _link(self, number: str) -> Any:
        return addnodes.pending_xref(
            "",
            nodes.inline("", f"({number})"),
            refdoc=self.env.docname,
            refdomain="std",
            reftype="ref",
            reftarget=f"eq-{number}",
            refexplicit=True,
        )


def _may_hold_a_link(node: Any) -> bool:
    return node is None or (not isinstance(node, _NO_LINKS_IN) and _may_hold_a_link(node.parent))


class LabelBoxes(SphinxTransform):  # type: ignore[misc]
    """Give each named box the label that TeX lacks, and each named statement an index entry."""

    default_priority = 500

    def apply(self, **options: Any) -> None:
        for box in self.document.findall(nodes.Admonition):
            if "solution" in box["classes"]:  # it has its label already
                continue
            for anchor in box["ids"]:
                label = rf"\phantomsection\label{{\detokenize{{{self.env.docname}:{anchor}}}}}"
                box.insert(1, nodes.raw("", label, format="latex"))  # after its title
                if "statement" in box["classes"]:
                    # "Lemma 1 (its subject)" is the entry "Lemma 1" with a subentry. The search
                    # lists a main entry first.
                    entry = re.sub(r" \((.*)\)$", r"; \1", box[0].astext())
                    box.insert(1, addnodes.index(entries=[("single", entry, anchor, "main", None)]))


def _link_to_results(app: Any, what: str, name: str, obj: Any, options: Any, lines: Any) -> None:
    """Turn "Theorem 1" in a docstring's prose into a link."""

    def link(found: re.Match[str]) -> str:
        return f":ref:`{found[0]} <{found[1].lower()}-{found[2]}>`" if found[1] else found[0]

    for i, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):  # the examples come last
            break
        lines[i] = _RESULT.sub(link, line)


# Folded cells.


class FoldCells(SphinxPostTransform):  # type: ignore[misc]
    """Fold the cells that a reader need not read, each behind one line.

    A check is a cell whose first line is `# Check: what it verifies`. It folds with its output, and
    the PDF keeps only that line. The parameters, and cells tagged `hide-input`, fold their code.
    """

    default_priority = 198  # just before myst-nb would fold them in its own way

    def run(self, **options: Any) -> None:
        on_the_web = self.app.builder.format == "html"
        for cell in list(self.document.findall(_is_cell_with_code)):
            code, *output = cell.children
            first_line = code.astext().partition("\n")[0]
            if first_line.startswith(CHECK):
                # In an assignment it has no output, since it waits for the student.
                line = f"{'Checked' if output else 'Check'}: {first_line.removeprefix(CHECK)}"
                if on_the_web:
                    cell[:] = _folded(cell, [code, *output], line, "check" if output else "code")
                else:
                    start, end = (nodes.raw("", s, format="latex") for s in (r"\checkedline{", "}"))
                    cell.replace_self(nodes.paragraph("", "", start, nodes.Text(line), end))
            elif on_the_web and (cell.get("hide_mode") == "input" or _has_parameters(cell)):
                # A figure comes first, and the way to its code after it.
                cell[:] = output + _folded(cell, [code], _summary(cell, first_line), "code")


def _is_cell_with_code(node: Any) -> bool:
    if not isinstance(node, nodes.container) or node.get("nb_element") != "cell_code":
        return False
    return bool(node.children) and node[0].get("nb_element") == "cell_code_source"


def _has_parameters(cell: Any) -> bool:
    return "tag_parameters" in cell["classes"]


def _summary(cell: Any, first_line: str) -> str:
    """Return the line that stands for a cell's folded code."""
    if any(cell.findall(nodes.figure)):
        return "Code for this figure"
    if any(cell.findall(nodes.table)):
        return "Code for this table"
    if first_line.startswith("# "):
        return first_line.removeprefix("# ")
    return "Parameters of this chapter" if _has_parameters(cell) else "Code"


def _folded(cell: Any, content: list[Any], line: str, kind: str) -> list[Any]:
    cell["hide_mode"] = None
    start = f'<details class="quiet {kind}"><summary>{escape(line)}</summary>'
    return [
        nodes.raw("", start, format="html"),
        *content,
        nodes.raw("", "</details>", format="html"),
    ]


# For the site alone.

_TAG = re.compile(r"\\tag\{(?P<number>[^}]*)\}")
_PUNCTUATION = re.compile(r"[.,;:?)]+")
_EMBEDDED_PICTURE = re.compile(r"data:image/png;base64,([A-Za-z0-9+/=]+)")


class LayOutMath(SphinxPostTransform):  # type: ignore[misc]
    default_priority = 500
    formats = ("html",)

    def run(self, **options: Any) -> None:
        for equation in list(self.document.findall(nodes.math_block)):
            _set_number_beside(equation, self.env)
        for formula in list(self.document.findall(nodes.math)):
            _keep_punctuation(formula)


def _set_number_beside(equation: Any, env: Any) -> None:
    """Make a link of an equation's number. It stays in view while a wide equation scrolls."""
    text = ""
    equation["ids"] += equation.get("anchors", [])
    if equation.get("number"):  # Sphinx numbers the book's own equations, by chapter
        numbers = env.toc_fignumbers.get(equation["docname"], {}).get("displaymath", {})
        text = ".".join(map(str, numbers.get(equation["ids"][0], [equation["number"]])))
        equation["number"] = None
    elif (tag := _TAG.search(equation.astext())) and equation["ids"]:  # one of the paper's
        text = tag["number"]
        equation[:] = [nodes.Text(equation.astext().replace(tag.group(), ""))]
    if text:
        number = nodes.reference("", f"({text})", refid=equation["ids"][0])
        row = nodes.container()
        equation.replace_self(row)  # the row takes over the equation's anchor
        row["classes"] = ["numbered-equation"]
        equation["ids"] = []
        row += [equation, nodes.paragraph("", "", number)]


def _keep_punctuation(formula: Any) -> None:
    """Tie a formula to the punctuation after it, which a browser would put on the next line."""
    after = formula.next_node(descend=False, siblings=True)
    if isinstance(after, nodes.Text) and (marks := _PUNCTUATION.match(str(after))):
        line = formula.parent
        place = line.index(formula)
        tied = nodes.inline("", "", formula, nodes.Text(marks[0]), classes=["unbroken"])
        line[place : place + 2] = [tied, nodes.Text(str(after)[marks.end() :])]


def _finish_page(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> Any:
    """Return the template for a deck, and None for any other page."""

    def as_file(embedded: re.Match[str]) -> str:
        """A slider's frames become files, which are fetched only when it is used."""
        picture = b64decode(embedded[1])
        name = f"_frames/{sha256(picture).hexdigest()[:16]}.png"
        Path(app.outdir, name).parent.mkdir(exist_ok=True)
        Path(app.outdir, name).write_bytes(picture)
        return str(context["pathto"](name, resource=True))

    if "body" in context:
        context["body"] = _EMBEDDED_PICTURE.sub(as_file, context["body"])
    # jupyter-book adds Thebe's scripts twice, which throws an error. The book does not use them.
    # An inline script has no file: its text is among the attributes.
    scripts = context["script_files"]
    scripts[:] = [s for s in scripts if "thebe" not in f"{s.filename}{s.attributes}".lower()]
    return "deck.html" if page.startswith(_SLIDES) else None


# Slides. A deck is a page of the book that `book/_templates/deck.html` hands to reveal.js.

_SLIDES = "book/slides/"


def _add_reveal(app: Any, config: Any) -> None:
    config.html_static_path.append(str(resources.files("sphinx_revealjs") / "_static"))


class BookFigure(SphinxDirective):  # type: ignore[misc]
    """Show the figure of a chapter that has the given name, without its caption."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        return [nodes.container(classes=["book-figure"], figure=self.arguments[0])]


class MakeSlides(SphinxPostTransform):  # type: ignore[misc]
    """Make a slide of a deck's title, and one of each section."""

    default_priority = 1  # before myst-nb chooses the form of each figure
    formats = ("html",)

    def run(self, **options: Any) -> None:
        if not self.env.docname.startswith(_SLIDES):
            return
        for slide in list(self.document.findall(nodes.section)):
            slide.parent.remove(slide)
            self.document += slide
        for notes in self.document.findall(nodes.sidebar):
            notes["classes"].append("notes")
        for place in list(self.document.findall(NodeMatcher(figure=Any))):
            place += self._picture(place["figure"])

    def _picture(self, name: str) -> Any:
        labels = self.env.domains["std"].anonlabels
        if name not in labels:
            raise ExtensionError(f"{self.env.docname}: the book has no figure {name!r}")
        page, anchor = labels[name]
        return self.env.get_doctree(page).ids[anchor][0].deepcopy()


# For the PDF alone.


class LeaveOutOfPdf(SphinxPostTransform):  # type: ignore[misc]
    """Drop the slides, and the reference pages that `pdf_reference_pages` does not name."""

    default_priority = 1  # before links are resolved
    formats = ("latex",)

    def run(self, **options: Any) -> None:
        for page in list(self.document.findall(addnodes.start_of_file)):
            folder, _, name = page["docname"].rpartition("/")
            is_manual = folder == "book/reference" and name not in self.config.pdf_reference_pages
            if is_manual or page["docname"].startswith(_SLIDES):
                part = page.parent
                part.remove(page)
                if not part.children:
                    part.parent.remove(part)
                self.app.builder.docnames.remove(page["docname"])  # links to it become text


def _bypass_bbm(app: Any, failure: Exception | None) -> None:
    if app.builder.format == "latex":
        # jupyter-book's class loads this package, unused here, whose fonts take over a gigabyte.
        Path(app.outdir, "bbm.sty").write_text("\\ProvidesPackage{bbm}\n")
