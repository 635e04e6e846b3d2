"""The rotating Gaussian against plain DOLFINx and NGSolve: python benchmarks/in_time.py

First each contender runs as its users would, to an error of 1e-4. Then all take the same
Crank-Nicolson steps with degree 6 on 64 x 64 cells, and must agree.
"""

import argparse
from importlib.util import find_spec

import numpy as np
from processes import measure
from rich.console import Console
from rich.table import Table

ACCURACY = 1e-4


def table_of(title: str, runs: dict[str, dict]) -> Table:
    ours = runs["vms_fenicsx"]["seconds"]
    table = Table("", "steps", "largest error", "seconds", "ours / this", title=title)
    for name, run in runs.items():
        figures = f"{run['error']:.1e}", f"{run['seconds']:.2f}", f"{ours / run['seconds']:.3f}"
        table.add_row(name, str(run["steps"]), *figures)
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("accuracy", "steps"), help="run just this comparison")
    # This pair still misses the accuracy by a fifth, which flatters the peer.
    parser.add_argument("--cells", type=int, default=144, help="of the usual script")
    parser.add_argument("--steps", type=int, default=9000, help="of the usual script")
    arguments, console = parser.parse_args(), Console(width=110)
    measure("run_in_time.py", "supg", 2, 2, 1, 1), measure("run_in_time.py", "petsc", 2, 6, 1, 1)
    if arguments.only != "steps":
        usual = ("supg", arguments.cells, 2, arguments.steps, 1)
        runs = {
            "vms_fenicsx": measure("run_in_time.py", "vms", 16, 6, 0, 1),
            "DOLFINx, degree 2, SUPG": measure("run_in_time.py", *usual),
        }
        console.print(table_of("One turn", runs))
        if runs["vms_fenicsx"]["error"] > ACCURACY:
            raise SystemExit(f"Our error is above {ACCURACY}.")
    if arguments.only != "accuracy":
        kinds = {"vms_fenicsx": "vms", "DOLFINx, PETSc's LU": "petsc", "DOLFINx, MUMPS": "mumps"}
        if find_spec("ngsolve"):
            kinds["NGSolve, condensed"] = "ngsolve"
        runs = {
            name: measure("run_in_time.py", kind, 64, 6, 200, 0.1) for name, kind in kinds.items()
        }
        console.print(table_of("A tenth of a turn, with the same steps", runs))
        if np.ptp([run["values"] for run in runs.values()], axis=0).max() > 1e-6:
            raise SystemExit("The contenders differ.")


if __name__ == "__main__":
    main()
