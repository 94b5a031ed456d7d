"""A chapter's text, rewritten for plain Jupyter."""

import inspect
import json
from textwrap import dedent

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

import affine_sls as sls
from affine_sls_tools import sources
from affine_sls_tools.plain import make_plain


def rewrite(*cells, name="problem", **options):
    """Return the cells, rewritten as the chapter `name`. The default is chapter 2."""
    cells = [new_markdown_cell(cell) if isinstance(cell, str) else cell for cell in cells]
    notebook = new_notebook(cells=cells)
    make_plain(notebook, name, **options)
    nbformat.validate(notebook)
    return notebook.cells


def plain(myst):
    (cell,) = rewrite(myst)
    return cell.source


@pytest.mark.parametrize(
    ("myst", "expected"),
    [
        ("(eq-1)=\n\\begin{equation*}\nx\n\\end{equation*}\nnext", "$$\nx\n$$\nnext"),
        (":::{note}\nSo.\n:::", "**Note.**\n\nSo.\n\n---"),
        (
            "```{exercise} Gain\n:label: a\n\nOne.\n```\n\n```{exercise}\nTwo.\n```",
            "### Exercise 2.1 (Gain)\n\nOne.\n\n### Exercise 2.2\n\nTwo.",
        ),
        (
            ":::{admonition} Proof\n:class: proof dropdown\n\nSo.\n:::",
            "<details>\n<summary><b>Proof</b></summary>\n\nSo.\n\n</details>",
        ),
        (":::{admonition} Why?\n:class: recap\nSo.\n:::", "**Why?**\n\nSo.\n\n---"),
        (
            "Gain $K$\n: In [one](a.md),\n  and on.\n\n**B**\n: Two.\n\nNext",
            "- **Gain $K$**\n\n  In one,\n  and on.\n\n- **B**\n\n  Two.\n\nNext",
        ),
        (
            "```{exercise}\n:label: x\nAsk.\n```\n\n```{solution} x\nSo.\n```",
            "### Exercise 2.1\n\nAsk.\n\n"
            "<details>\n<summary><b>Solution to Exercise 2.1</b></summary>\n\nSo.\n\n</details>",
        ),
        ("{ref}`the lemma <lemma-1>`", "the lemma"),
        (
            "```{figure} a.svg\n:name: a\n\nA loop.\n```\n\n{numref}`a`",
            "**Figure 2.1.** A loop. (The book has the picture.)\n\nFigure 2.1",
        ),
        (
            "::::{exercise}\n:::{hint}\nSo.\n:::\n::::",
            "### Exercise 2.1\n\n**Hint.**\n\nSo.\n\n---",
        ),
        ("- One\n\n  :::{hint}\n  So.\n  :::", "- One\n\n  **Hint.**\n\n  So.\n\n  ---"),
        ("{py:meth}`~affine_sls.Polytope.box`", "`box`"),
        ("{py:func}`the loop <affine_sls.simulate>`", "`the loop`"),
        ("> [The next\n> one](../a.ipynb#b), [(2)](#eq-2)", "> The next\n> one, (2)"),
        ("| [$x[0]$ in {py:class}`Plan`](api.md) |", "| $x[0]$ in `Plan` |"),
        ('[On $[0, 1)$, [sic]](a.md "title") and [x] [y](#b)', "On $[0, 1)$, [sic] and [x] y"),
        ("[{py:class}`Plan`](https://example.org)", "[`Plan`](https://example.org)"),
        ("$$\nx\n$$ (a)\n\nBy {eq}`a`", "$$\nx \\tag{2.1}\n$$\n\nBy (2.1)"),
        ("{cite:t}`xue2021, johansson2000`", "Xue and Matni (2021); Johansson (2000)"),
        ("{cite:p}`schuepp2025,dorfler2023`", "(Schüepp et al., 2025; Dörfler et al., 2023)"),
    ],
)
def test_markup_is_rewritten(myst, expected):
    assert plain(myst) == expected


@pytest.mark.parametrize(
    "text",
    [
        "[a paper](https://example.org/paper.md)",
        "`[a](b.md)` and $[a](#b)$",
        "$$\n[a](#b)\n$$",
        "\\[a](b.md), ``{term}`a` `` and {unknown}`[a](b.md)`",
        "| a | b |\n|---|---|\n| $x$ | 1 |",
        "```python\n# A comment\n(a)=\nsteps[0](x.md)\n```",
        "````text\n```{exercise}\n```\n````",
        "Two  spaces, *stars*, _lines_ &amp; \\* an escape",
    ],
)
def test_all_else_stays_as_it_was_written(text):
    assert plain(text) == text


@pytest.mark.parametrize(
    ("myst", "message"),
    [
        ("{cite:t}`absent`", "there is no reference 'absent'"),
        ("{numref}`absent`", "with the label 'absent'"),
        ("```{source-of} affine_sls.absent\n```", "cannot show affine_sls.absent"),
        ("```{source-of} affine_sls.__all__\n```", "cannot show affine_sls.__all__"),
    ],
)
def test_what_cannot_be_found_is_refused(myst, message):
    with pytest.raises(sls.InvalidInputError, match=message):
        plain(myst)


def test_source_of_becomes_a_block_of_python_without_an_indent():
    function = inspect.getsource(sls.simulate)
    method = dedent(inspect.getsource(sls.AffineSystem.step))
    myst = "```{source-of} affine_sls.simulate  affine_sls.AffineSystem.step\n```"
    assert plain(myst) == f"````python\n{function}\n\n{method}````"


def figure(name):
    metadata = {"mystnb": {"figure": {"name": name, "caption": f"Of {name}."}}}
    return new_code_cell("draw()", metadata=metadata)


def test_numbers_run_across_parts_and_references_across_chapters(tmp_path, monkeypatch):
    parts = [["start"], ["first", "prose"], ["third"]]
    listed = [
        {"numbered": i, "chapters": [{"file": name} for name in part]}
        for i, part in enumerate(parts)
    ]
    (tmp_path / "_toc.yml").write_text(json.dumps({"root": "index", "parts": listed}))
    (tmp_path / "prose.md").write_text("```{exercise}\n:label: x\n```")
    (tmp_path / "third.md").touch()
    nbformat.write(new_notebook(cells=[figure("a"), figure("b")]), tmp_path / "first.ipynb")
    monkeypatch.setattr(sources, "root", lambda: tmp_path)

    text = "(top)=\n# Title\n\n## Part\n\n{numref}`c`, {numref}`b`, {numref}`x`"
    title, _, caption = rewrite(text, figure("c"), name="third")
    assert title.source == "# 3. Title\n\n## Part\n\nFigure 3.1, Figure 1.2, Exercise 2.1"
    assert caption.source == "**Figure 3.1.** Of c."
    title, _, caption = rewrite("# Title", figure("c"), name="start")
    assert (title.source, caption.source) == ("# Title", "**Figure 1.** Of c.")


def test_a_solution_with_code_lies_between_a_collapsed_heading_and_the_next():
    start = "```{exercise}\n:label: x\n\nAsk.\n```\n\n```{solution-start} x\n```\n\n"
    end = "\n\n```{solution-end}\n```\n\n"
    second = start.replace(" x", " y")
    cells = rewrite(
        f"{start}First.", new_code_cell("one()"), f"Then.{end}{second}", f"{end}Farewell."
    )
    assert [(cell.source, "jp-MarkdownHeadingCollapsed" in cell.metadata) for cell in cells] == [
        ("### Exercise 2.1\n\nAsk.", False),
        ("#### Solution to Exercise 2.1", True),
        ("First.", False),
        ("one()", False),
        ("Then.", False),
        ("### Exercise 2.2\n\nAsk.", False),
        ("#### Solution to Exercise 2.2", True),
        ("#### End of the solution", False),
        ("Farewell.", False),
    ]


@pytest.mark.parametrize(
    ("source", "tags", "hidden"),
    [
        ("# Check: it holds\nclaim()", [], True),
        ("draw()", ["hide-input"], True),
        ("draw()", ["remove-input"], True),
        ("a = 1", ["parameters", "hide-input"], False),
        ("a = 1\n# Check: not on the first line", [], False),
    ],
)
def test_which_code_is_collapsed(source, tags, hidden):
    (cell,) = rewrite(new_code_cell(source, metadata={"tags": tags}))
    assert cell.metadata.get("jupyter", {}).get("source_hidden", False) == hidden
    (cell,) = rewrite(new_code_cell(source, metadata={"tags": tags}), fold=False)
    assert "jupyter" not in cell.metadata
