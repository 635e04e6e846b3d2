"""Solve the paper's 2D case, and write a table, fields and a picture."""

import argparse
import importlib.util
from functools import cache
from pathlib import Path
from types import ModuleType

_SCRIPT = Path("demos", "adv_diff_2d.py")


@cache
def _demo() -> ModuleType:
    """The demo script. A wheel holds it in the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    home = package if (package / _SCRIPT).is_file() else package.parent
    spec = importlib.util.spec_from_file_location(_SCRIPT.stem, home / _SCRIPT)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `vms-fenicsx demo`."""
    _demo().add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Run the demo. Collective."""
    return _demo().run(arguments)
