"""The source keeps to the layout in docs/contributing.md."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path
from typing import NamedTuple

import pytest

import xsupcp

PACKAGE = Path(xsupcp.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text(encoding="utf-8")


class Import(NamedTuple):
    importer: str
    module: str
    for_types: bool  # under `if TYPE_CHECKING`


def layers():
    """The depth of each place in the page's diagram, such as `blocks` and `core.reads`."""
    lines = PAGE.split("```text\n")[1].split("```")[0].splitlines()
    return {"__init__": -1} | {
        "core." * line.startswith(" ") + name: depth
        for depth, line in enumerate(lines)
        for name in re.findall(r"(\w+)(?:/|\.py)", line[:25])
    }


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def imports(importer, node, for_types=False):
    if isinstance(node, ast.Import):
        yield from (Import(importer, alias.name, for_types) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, f"{importer} has a relative import"
        for alias in node.names:
            whole = f"{node.module}.{alias.name}"
            yield Import(importer, whole if whole in MODULES else node.module, for_types)
    guarded = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in ast.iter_child_nodes(node):
        yield from imports(importer, child, for_types or (guarded and child in node.body))


def library(module):
    return module.split(".")[0]


def place(module):
    """The file or folder at the top of the package, or at the top of `core/`."""
    parts = module.split(".")[1:] or ["__init__"]
    return ".".join(parts[: 1 + (parts[0] == "core")])


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}
IMPORTS = [
    each for name, path in MODULES.items() for each in imports(name, ast.parse(path.read_bytes()))
]
OWN = [each for each in IMPORTS if library(each.module) == "xsupcp"]
DEPTH = layers()


def test_the_page_lists_the_files_as_they_are():
    assert set(DEPTH) == set(map(place, MODULES))


def test_imports_point_down():
    upward = [
        each
        for each in OWN
        if place(each.module) != place(each.importer)
        and DEPTH[place(each.module)] <= DEPTH[place(each.importer)]
    ]
    assert upward == []


def test_only_fluorescence_knows_of_fluorescence():
    assert {place(each.importer) for each in OWN if place(each.module) == "eem"} == {"eem"}


def test_no_modules_import_each_other():
    """Imports within functions and for annotations count too."""
    graph = TopologicalSorter()
    for each in OWN:
        graph.add(each.importer, each.module)
    assert list(graph.static_order())[-1] == "xsupcp"  # a cycle raises, and is named


@pytest.mark.parametrize(
    ("name", "home"),
    [
        ("dask", "blocks"),
        ("matplotlib", "plot"),
        ("sklearn", "sklearn"),
        ("formulaic", "covariates"),
    ],
)
def test_a_library_has_one_home(name, home):
    users = {
        place(each.importer)
        for each in IMPORTS
        if library(each.module) == name
        and not (each.for_types and each.module == "matplotlib.figure")
    }
    assert users == {home}


def test_the_core_needs_only_numpy_and_scipy():
    needed = {library(each.module) for each in IMPORTS if each.importer.startswith("xsupcp.core")}
    assert needed - sys.stdlib_module_names == {"numpy", "scipy", "xsupcp"}


def test_importing_the_package_loads_no_optional_library():
    code = "import sys, xsupcp; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "xsupcp" in loaded
    assert loaded & {"matplotlib", "sklearn", "formulaic", "distributed"} == set()
