"""vms_fenicsx against plain DOLFINx and NGSolve: python benchmarks/speed.py

Each measurement is a process of its own, and the contenders take turns. All compute the same
projection, which is checked at 50 points.
"""

import argparse
from importlib.util import find_spec
from statistics import median
from typing import Any

import numpy as np
from processes import measure
from rich.console import Console
from rich.progress import track
from rich.table import Table
from workloads import WORKLOADS, Workload

CONTENDERS = {
    "vms_fenicsx": ("run_vms.py", 1),
    "vms_fenicsx, 2 ranks": ("run_vms.py", 2),
    "DOLFINx, direct": ("run_dolfinx.py", 1),
    "DOLFINx, iterative": ("run_dolfinx.py", 1, "iterative"),
    "NGSolve, direct": ("run_ngsolve.py", 1),
    "NGSolve, BDDC": ("run_ngsolve.py", 1, "bddc"),
}
MAY_STALL = ("DOLFINx, iterative", "NGSolve, BDDC")
AGREEMENT = 1e-8


def takes(contender: str, workload: Workload) -> bool:
    """Whether a contender has a script for a workload."""
    if contender.startswith("NGSolve"):
        return not workload.stabilization
    return contender != "DOLFINx, iterative" or workload.dim == 3


def gap(runs: list[dict[str, Any]], reference: dict[str, Any]) -> float:
    """The largest difference at the sample points, over the largest value."""
    differences = np.subtract([run["values"] for run in runs], reference["values"])
    return np.abs(differences).max() / np.abs(reference["values"]).max()


def compare(workload: str, contenders: list[str], repeats: int) -> list[Table]:
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in contenders}
    if any(name.startswith("DOLFINx") for name in contenders):
        measure("run_dolfinx.py", workload, "compile")  # Fills its cache of compiled forms.
    for name in track(contenders * repeats, workload, transient=True, console=Console(stderr=True)):
        script, ranks, *options = CONTENDERS[name]
        if not runs[name] or gap(runs[name], runs["vms_fenicsx"][0]) <= AGREEMENT:
            runs[name].append(measure(script, workload, *options, ranks=ranks))
    ours = runs["vms_fenicsx"]
    seconds = median(run["seconds"] for run in ours)
    title = (
        f"{workload}: {ours[0]['report']['fine_unknowns']:,} fine unknowns, medians of {repeats}"
    )
    table = Table("", "seconds", "range", "ours / this", "peak GB", "difference", title=title)
    for name, results in runs.items():
        difference = gap(results, ours[0])
        if not difference <= AGREEMENT:
            if name not in MAY_STALL:
                raise SystemExit(f"{name} differs from ours by {difference:.1e} on {workload}.")
            table.add_row(name, "stalls", "", "", "", f"{difference:.0e}")
            continue
        times, memory = [run["seconds"] for run in results], median(r["memory"] for r in results)
        table.add_row(
            name,
            f"{median(times):.2f}",
            f"{min(times):.2f}-{max(times):.2f}",
            f"{seconds / median(times):.2f}",
            f"{memory / 1e9:.2f}",
            f"{difference:.0e}",
        )
    again = median(run["again"] for run in ours)
    table.add_row("vms_fenicsx, new source", f"{again:.3f}", "", f"{seconds / again:.1f}")
    phases = Table("phase", "seconds")
    for phase in ours[0]["report"]["timings"]:
        phases.add_row(phase, f"{median(run['report']['timings'][phase] for run in ours):.3f}")
    return [table, phases]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=WORKLOADS, action="append", help="run just this workload")
    parser.add_argument("--repeats", type=int, default=5, help="runs of each (default: 5)")
    parser.add_argument(
        "--skip", choices=list(CONTENDERS)[1:], action="append", default=[], help="leave out"
    )
    arguments = parser.parse_args()
    console, contenders = Console(width=110), [c for c in CONTENDERS if c not in arguments.skip]
    if find_spec("ngsolve") is None:
        contenders = [name for name in contenders if not name.startswith("NGSolve")]
        console.print('NGSolve is left out. To get it: pip install ".[benchmark]"', markup=False)
    for workload in arguments.only or WORKLOADS:
        able = [c for c in contenders if takes(c, WORKLOADS[workload])]
        console.print(*compare(workload, able, max(1, arguments.repeats)))


if __name__ == "__main__":
    main()
