"""The benchmarks' problems with exact solutions."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from exact_problems import PROBLEMS

__all__ = ["PROBLEMS"]
