"""The import rules of the layout."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ozblas

ROOT = Path(__file__).resolve().parents[1]
OUTER = ("interposer", "dask", "cli", "__main__.py")
# From the bottom up. A file may import from its own layer and from those before it.
LAYERS = [
    "_model",
    "backends",
    "_tiles",
    "_planning",
    "_engine",
    "_api",
    "_former_paths",
    "__init__",
    "interposer",
    "dask",
    "cli",
    "__main__",
]
# The folders inside three of the packages, from the bottom up. Loose files stand above them all.
FOLDERS = {
    "lapack_bridge": ["_panels", "_call", "_arithmetic", "_blocked", "_refinement", "_api"],
    "lapack_bridge._refinement": [
        "_deciding",
        "_systems",
        "_factors",
        "_hermitian",
        "_fits",
        "_nonsymmetric",
    ],
    "ozblas.interposer": ["_reports", "_capture", "_coverage", "_emulation"],
}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("ozblas", "lapack_bridge", "_ozblas_host")
    for path in (ROOT / package).rglob("*.py")
}


def imports(path):
    """Every dotted name that a file imports, or reads from the module `ozblas`."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            yield from (".".join(filter(None, (*base, node.module, alias.name))) for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "ozblas":
            yield f"ozblas.{node.attr}"


def imported_files(module):
    """Our modules that one imports, inside functions and under TYPE_CHECKING too."""
    found = set()
    for name in imports(FILES[module]):
        while name and name not in FILES:
            name = name.rpartition(".")[0]
        found.add(name)
    # The front names the interposer for type checkers, and loads it on first use.
    return found - {"", module} - ({"ozblas.interposer"} if module == "ozblas" else set())


def layer(module):
    return LAYERS.index(f"{module}.__init__".split(".")[1])


def test_imports_run_downward():
    upward = [
        (module, other)
        for module in FILES
        for other in imported_files(module)
        if module.startswith("ozblas") and other.startswith("ozblas") and layer(other) > layer(module)
    ]
    assert not upward


@pytest.mark.parametrize(("package", "folders"), FOLDERS.items())
def test_a_folder_imports_only_the_lower_folders_that_it_names(package, folders):
    def folder_of(module):
        return f"{module}.".removeprefix(f"{package}.").split(".")[0]

    inside = [module for module in FILES if f"{module}.".startswith(f"{package}.")]
    assert {folder_of(m) for m in inside if FILES[m].name == "__init__.py"} == {"", *folders}
    for index, folder in enumerate(folders):
        docstring = ast.get_docstring(ast.parse(FILES[f"{package}.{folder}"].read_text()))
        named = set(re.findall(r"`(_\w+)`", docstring.partition("May import")[2]))
        assert named == set(folders[:index])
        for module in (m for m in inside if folder_of(m) == folder):
            used = {folder_of(other) for other in imported_files(module) if other in inside}
            assert used <= named | {folder}, module
        assert (ROOT / "tests" / f"{package}.{folder}".removeprefix("ozblas.").replace("._", "/")).is_dir()


def test_no_files_import_each_other_in_a_circle():
    graph = {module: imported_files(module) for module in FILES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(
        FILES
    )  # or CycleError, with the circle


def test_no_back_end_imports_another():
    for own in ("numpy", "native", "cupy"):
        files = [module for module in FILES if module.startswith(f"ozblas.backends.{own}")]
        used = {
            other.split(".")[2]
            for module in files
            for other in imported_files(module)
            if "backends." in other
        }
        assert {name for name in used if not name.startswith("_")} == {own}


def test_each_package_says_what_it_may_import():
    for module, path in FILES.items():
        if path.name == "__init__.py" and module.startswith(("ozblas.", "lapack_bridge.")):
            assert re.search("May import|Imports nothing", ast.get_docstring(ast.parse(path.read_text()))), (
                module
            )


def test_only_the_outer_layer_imports_lapack_bridge():
    users = {
        path.relative_to(ROOT / "ozblas").parts[0]
        for path in (ROOT / "ozblas").rglob("*.py")
        if any(name.startswith("lapack_bridge") for name in imports(path))
    }
    assert users
    assert users <= set(OUTER)


def test_lapack_bridge_uses_only_public_names():
    used = {name for path in (ROOT / "lapack_bridge").rglob("*.py") for name in imports(path)}
    used.discard("ozblas._api._several_words.unrounded_product")  # the one exception, for exact residuals
    ours = {name.split(".")[1] for name in used if name.startswith("ozblas.")}
    assert "dgemm" in ours
    assert ours <= set(ozblas.__all__)


def test_a_product_loads_no_heavy_package_and_no_outer_layer():
    script = "import sys, ozblas; ozblas.dgemm(1.0, [[1]], [[1]], slices=2); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"scipy", "cupy", "dask", "lapack_bridge", "ozblas.interposer", "ozblas.cli"} & set(loaded)


def test_the_host_package_imports_neither_of_its_users():
    used = {name.split(".")[0] for path in (ROOT / "_ozblas_host").rglob("*.py") for name in imports(path)}
    assert not used & {"ozblas", "lapack_bridge"}
