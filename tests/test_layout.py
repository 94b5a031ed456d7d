"""The package is laid out as its pages say."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import affine_sls as sls

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "code/affine_sls"
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Yield each module of the package that this one imports, inside functions too."""
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            origin = module.split(".")[: -node.level] + ([node.module] if node.module else [])
            for alias in node.names:
                whole = ".".join([*origin, alias.name])
                is_module = whole in SOURCES or f"{whole}.__init__" in SOURCES
                yield source_of(whole if is_module else ".".join(origin))


def source_of(module):
    return module if module in SOURCES else f"{module}.__init__".lstrip(".")


def test_imports_run_up_the_picture():
    page = (ROOT / "book/reference/contributing.md").read_text("utf-8")
    picture = page.split("code/affine_sls/\n")[1].split("code/affine_sls_tools")[0]
    order = re.findall(r"^  (\w+)", picture, re.MULTILINE)
    assert set(order) == {module.split(".")[0] for module in SOURCES} - {"__init__"}
    for module in set(SOURCES) - {"__init__"}:
        for origin in imports(module):
            here, there = module.split(".")[0], origin.split(".")[0]
            assert order.index(there) <= order.index(here), (module, origin)


def test_there_is_no_import_cycle():
    graph = {module: set(imports(module)) for module in SOURCES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_the_library_never_imports_the_commands():
    assert not [
        path for path in PACKAGE.rglob("*.py") if "affine_sls_tools" in path.read_text("utf-8")
    ]


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "book/reference/api.md").read_text("utf-8")
    assert set(sls.__all__) <= set(re.findall(r"auto\w+:: (?:affine_sls\.)?(\w+)", page))
