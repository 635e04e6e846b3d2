"""Galerkin, SUPG and VMS on five classical problems: python benchmarks/classical.py

The problems are the case files in demos/cases. Times are the least of some runs of `solve`, without
meshing, over that of SUPG. SUPG also runs on a mesh refined until it takes as long as stabilised
VMS. Hemker needs `pip install gmsh`. Run it on one rank.
"""

import argparse
import logging
import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from classical_references import demo, reference, sample_points
from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table
from threadpoolctl import threadpool_limits

import vms_fenicsx as vms

STABILISED, TOTAL, EQUAL_TIME = "Stabilised VMS", "... its total", "SUPG, equal time"

type Methods = dict[str, dict[str, Any]]


class Timed(NamedTuple):
    solution: vms.Solution
    cpu: float
    wall: float


class Row(NamedTuple):
    """One field of one solve. `error` is the mean absolute one, and the times are in seconds."""

    cells: int
    error: float
    undershoot: float
    overshoot: float
    width: float | None
    cpu: float
    wall: float


def timed(
    problem: vms.AdvectionDiffusion, degree: int, methods: Methods, repeats: int
) -> dict[str, Timed]:
    """The methods take turns, so that a slow spell of the machine hits them alike."""
    solutions, seconds = {}, {title: [] for title in methods}
    for title in list(methods) * repeats:
        cpu, wall = time.process_time(), time.perf_counter()
        solutions[title] = demo.solve(problem, degree=degree, **methods[title])
        seconds[title].append((time.process_time() - cpu, time.perf_counter() - wall))
    return {title: Timed(solutions[title], *np.min(seconds[title], axis=0)) for title in methods}


def supg_in(name: str, budget: float, start: Timed, repeats: int) -> Timed:
    """SUPG on the mesh whose CPU time comes nearest to `budget`."""
    degree, methods = start.solution.degree, {"SUPG": demo.METHODS["SUPG"]}
    runs = {1.0: start}  # By the number of cells over that of the case file.
    size = max(2.0, budget / start.cpu)
    for _ in range(4):
        runs[size] = run = timed(demo.load(name, np.sqrt(size)), degree, methods, repeats)["SUPG"]
        if abs(run.cpu / budget - 1) < 0.1:
            break
        # A secant step. Noise can flatten the slope, so the step is limited.
        slope = max(run.cpu - start.cpu, 1e-3 * budget) / (size - 1)
        size = float(np.clip(1 + (budget - start.cpu) / slope, (1 + size) / 2, 3 * size))
    return min(runs.values(), key=lambda run: abs(np.log(run.cpu / budget)))


class Comparison:
    """The methods on one problem."""

    def __init__(self, name: str) -> None:
        self.name, self.problem = name, demo.load(name)
        self.points = sample_points(name, self.problem.domain)
        self.values, self.width = reference(name, self.problem, self.points)

    def rows(self, degree: int, repeats: int, enrichments: Sequence[int] = ()) -> dict[str, Row]:
        variants: Methods = {
            "... with bounds": {"bounds": demo.PROBLEMS[self.name].bounds},
            "... L2 projector": {"projector": "l2"},
            **{f"... k = {k}": {"enrichment": k} for k in enrichments},
        }
        methods = demo.METHODS | {t: demo.METHODS[STABILISED] | v for t, v in variants.items()}
        runs, rows = timed(self.problem, degree, methods, repeats), {}
        for title, run in runs.items():
            rows[title + " (L2)" * (run.solution.report.bounds_norm == "l2")] = self.row(run)
            if title == STABILISED:
                rows[TOTAL] = self.row(run, "total")
        rows[EQUAL_TIME] = self.row(supg_in(self.name, runs[STABILISED].cpu, runs["SUPG"], repeats))
        return rows

    def row(self, run: Timed, field: str = "resolved") -> Row:
        solution, (low, high) = run.solution, demo.PROBLEMS[self.name].bounds
        minimum, maximum = solution.extrema(field)
        return Row(
            cells=solution.report.cells,
            error=float(np.abs(solution.evaluate(self.points, field) - self.values).mean()),
            undershoot=max(0.0, low - minimum),
            overshoot=max(0.0, maximum - high),
            width=demo.layer_width(self.name, solution, field),
            cpu=run.cpu,
            wall=run.wall,
        )


def table(title: str, rows: dict[str, Row]) -> Table:
    columns = ("Method", "Cells", "Error", "Under", "Over", "Width", "CPU", "Wall")
    result, unit = Table(*columns, title=title, box=box.MARKDOWN), rows["SUPG"]
    for method, row in rows.items():
        result.add_row(
            method,
            f"{row.cells:,}",
            f"{row.error:.1e}",
            *(f"{v:.3f}" if v < 100 else f"{v:.0e}" for v in (row.undershoot, row.overshoot)),
            f"{row.width:.4f}" if row.width else "none",
            f"{row.cpu / unit.cpu:.1f}",
            f"{row.wall / unit.wall:.1f}",
        )
    return result


def losses(rows: dict[str, Row]) -> list[str]:
    """Where stabilised VMS is more than 5 % worse than SUPG."""
    found = []
    for name, key, rival in (
        (STABILISED, STABILISED, "SUPG"),
        (STABILISED, STABILISED, EQUAL_TIME),
        ("Its total", TOTAL, EQUAL_TIME),
    ):
        ours, theirs = rows[key]._asdict(), rows[rival]._asdict()
        # Over- and undershoots too small for the table to show do not count.
        floors = {"error": 0.0, "undershoot": 5e-4, "overshoot": 5e-4, "width": 0.0}
        worse = [
            measure
            for measure, floor in floors.items()
            if theirs[measure] is not None
            and (ours[measure] is None or ours[measure] > 1.05 * theirs[measure] + floor)
        ]
        if worse:
            found.append(f"{name} loses to {rival} in: {', '.join(worse)}.")
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", choices=demo.PROBLEMS, action="append", help="run just this problem")
    add("--degree", type=int, action="append", help="p, may be repeated (default: 1 and 2)")
    add("--enrichment", type=int, action="append", default=[], help="add a row with this k")
    add("--repeats", type=int, default=3, help="runs of each (default: 3)")
    arguments = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        raise vms.InputError("This benchmark compares serial times. Run it without mpirun.")
    logging.getLogger("vms_fenicsx").setLevel(logging.ERROR)  # Its notes would come with each run.
    console, errors = Console(width=100, highlight=False, markup=False), Console(stderr=True)
    for name in track(arguments.only or demo.PROBLEMS, "Problems", transient=True, console=errors):
        comparison = Comparison(name)
        for degree in arguments.degree or (1, 2):
            with threadpool_limits(1):
                rows = dict(
                    comparison.rows(degree, max(1, arguments.repeats), arguments.enrichment)
                )
            title = (
                f"{name}, p = {degree}: true width {comparison.width:.4f}, "
                f"SUPG takes {rows['SUPG'].cpu:.3f} s of CPU"
            )
            console.print(table(title, rows), *losses(rows), "", sep="\n")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (vms.InputError, vms.SolverError) as error:
        sys.exit(f"error: {error}" if MPI.COMM_WORLD.rank == 0 else 1)
