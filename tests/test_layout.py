"""The package is laid out as its pages say."""

import ast
import re

import affine_sls as sls
from affine_sls.companion import sources

ROOT = sources.root()


def test_imports_run_one_way():
    table = (ROOT / "book/reference/contributing.md").read_text("utf-8").split("| Module |")[1]
    order = re.findall(r"`(\w+)/?`", " ".join(re.findall(r"^\|([^|]*)\|", table, re.MULTILINE)))
    for path in (ROOT / "code/affine_sls").rglob("*.py"):
        parts = path.relative_to(ROOT / "code/affine_sls").with_suffix("").parts
        if parts in [("__init__",), ("errors",)]:  # errors names Trajectory for mypy alone
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [a.name for a in node.names]:
                    assert order.index(name.split(".")[0]) < order.index(parts[0]), (path, name)


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "book/reference/api.md").read_text("utf-8")
    assert set(sls.__all__) <= set(re.findall(r"auto\w+:: (?:affine_sls\.)?(\w+)", page))


def test_the_readme_example_prints_what_it_says(capsys):
    code = (ROOT / "README.md").read_text("utf-8").split("```python\n")[1].split("```")[0]
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]
