"""The import rules of the layout."""

import ast
import subprocess
import sys
from pathlib import Path

import ozblas

ROOT = Path(__file__).resolve().parents[1]
OUTER = ("interposer", "cli", "__main__.py")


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
    ours = {name.split(".")[1] for name in used if name.startswith("ozblas.")}
    assert "dgemm" in ours
    assert ours <= set(ozblas.__all__)


def test_a_product_loads_no_heavy_package_and_no_outer_layer():
    script = "import sys, ozblas; ozblas.dgemm(1.0, [[1]], [[1]], slices=2); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"scipy", "cupy", "dask", "lapack_bridge", "ozblas.interposer", "ozblas.cli"} & set(loaded)
