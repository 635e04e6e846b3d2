"""Solve the paper's 2D case, and write a table, fields and a picture."""

import argparse
import importlib.util
from functools import cache
from types import ModuleType

from vms_fenicsx.cli.shipped import DEMOS


@cache
def _demo() -> ModuleType:
    spec = importlib.util.spec_from_file_location("adv_diff_2d", DEMOS / "adv_diff_2d.py")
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
