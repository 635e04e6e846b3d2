"""Imports point one way, and the documentation's links and examples hold."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("_stack", "exceptions", "parallel", "progress", "storage", "cellwise", "problem"),
    *("formulations", "multiscale", "strategies", "results", "solver", "__init__"),
    *("cases", "paper", "cli", "__main__"),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_up_the_layers():
    for path in (ROOT / "vms_fenicsx").rglob("*.py"):
        layer = path.relative_to(ROOT / "vms_fenicsx").parts[0].removesuffix(".py")
        for name in imports(path):
            package, inner, *_ = [*name.split("."), ""]
            if package == "vms_fenicsx":
                used = inner if inner in LAYERS else "__init__"
                assert LAYERS.index(used) <= LAYERS.index(layer), f"{path} imports {name}"
            if layer in ("cellwise", "problem", "formulations"):
                assert package != "petsc4py", path


def test_links_in_the_documentation_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("page", ["README.md", "docs/interface.md"])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(code, names)
    assert names["solution"].boundary_flux() == pytest.approx(1.0)
