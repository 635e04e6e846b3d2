"""The application demos and the classical benchmark, which are scripts, as modules."""

import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
sys.path += [str(CHECKOUT / "demos"), str(CHECKOUT / "benchmarks")]

import classical as benchmark  # noqa: E402
import classical_problems  # noqa: E402
import classical_references  # noqa: E402
import graetz  # noqa: E402
import heated_cylinder  # noqa: E402
import support  # noqa: E402

__all__ = [
    "CHECKOUT",
    "benchmark",
    "classical_problems",
    "classical_references",
    "graetz",
    "heated_cylinder",
    "support",
]
