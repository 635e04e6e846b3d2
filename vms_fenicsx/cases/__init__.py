"""Case files: a problem, a method and the wanted results, written in TOML."""

from vms_fenicsx.cases.case import load_problem

__all__ = ["load_problem"]
