"""The iteration on hard 3D problems: python benchmarks/hard.py [--million]

By default each has about 300,000 fine unknowns, is solved on 1, 2 and 4 ranks, and is compared
with strategy="condensed". That needs 7 GB, and --million needs 11.
"""

import argparse
import os
import tempfile
from typing import Any

import numpy as np
from hard_problems import PROBLEMS
from processes import measure
from rich.console import Console
from rich.table import Table

AGREEMENT = 1e-6
COLUMNS = ("problem", "ranks", "unknowns", "last rung", "iterations", "s", "GB", "/ cube", "gap")
# The refinements that give 300,000 unknowns and a million, where they are not 2 and 3.125.
REFINEMENTS = {"cooled-block": (2.1, 3.2), "bent-pipe": (2.0, 3.2), "graded-duct": (2.0, 3.07)}


def gap(run: dict[str, Any], expected: dict[str, Any]) -> float:
    """The largest difference at the sample points, over the range of the values."""
    difference = np.subtract(run["values"], expected["values"])
    return np.abs(difference).max() / np.ptp(expected["values"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PROBLEMS, action="append", help="run just this problem")
    parser.add_argument("--ranks", type=int, nargs="+", help="default: 1 2 4, or 1 with --million")
    parser.add_argument("--million", action="store_true", help="solve for a million unknowns")
    arguments = parser.parse_args()
    console, table, cube = Console(width=120), Table(*COLUMNS), {}
    for name in dict.fromkeys(["cube", *(arguments.only or PROBLEMS)]):
        refinement = REFINEMENTS.get(name, (2.0, 3.125))[arguments.million]
        with console.status(name):
            exact = (
                None if arguments.million else measure("run_hard.py", name, refinement, "condensed")
            )
            for ranks in arguments.ranks or ([1] if arguments.million else [1, 2, 4]):
                run = measure("run_hard.py", name, refinement, "iterative", ranks=ranks)
                unknowns = run["report"]["fine_unknowns"]
                pace = run["seconds"] / unknowns
                if exact and not gap(run, exact) <= AGREEMENT:
                    raise SystemExit(f"{name} on {ranks} ranks is off by {gap(run, exact):.1e}.")
                row = (
                    *(name, str(ranks), f"{unknowns:,}", run["rung"]),
                    *(str(run["report"]["iterations"]), f"{run['seconds']:.1f}"),
                    *(f"{run['memory'] / 1e9:.2f}", f"{pace / cube.setdefault(ranks, pace):.1f}"),
                    f"{gap(run, exact):.0e}" if exact else "",
                )
                console.log(" | ".join(row))  # The whole table takes a quarter of an hour.
                table.add_row(*row)
            if exact:
                figures = f"{exact['seconds']:.1f}", f"{exact['memory'] / 1e9:.2f}"
                console.log(f"{name} | condensed | {' | '.join(figures)}")
                table.add_row("", "1", "", '"condensed"', "", *figures, end_section=True)
    console.print(table)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["BENCHMARK_MESHES"]:
        main()
