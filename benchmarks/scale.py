"""How time, memory and iterations grow: python benchmarks/scale.py

The 3D studies solve velocity (1, 0.7, 0.4), source 1 and zero Dirichlet data on the unit cube of
hexahedra, with p = 2 and k = 2. They need 7 GB, and `largest` 14.
"""

import argparse
from statistics import median
from typing import Any

import numpy as np
from processes import measure
from rich.console import Console
from rich.table import Table

COLUMNS = ("fine unknowns", "seconds", "peak GB", "estimated", "iterations", "residual")
VARIANTS = (("none", 1e-2), ("supg", 1e-6))


def cube(
    cells: int, kappa: float, stabilization: str, ranks: int = 2, strategy: str = "iterative"
) -> Any:
    """A run with the cell Péclet number that `kappa` gives on 24 cells per side."""
    return measure("run_cube.py", cells, kappa * 24 / cells, strategy, stabilization, ranks=ranks)


def row(run: dict[str, Any]) -> list[str]:
    report = run["report"]
    return [
        f"{report['fine_unknowns']:,}",
        f"{run['seconds']:.1f}",
        f"{run['memory'] / 1e9:.2f}",
        f"{run['estimate'] / 1e9:.2f}",
        str(report["iterations"]),
        f"{report['residual']:.0e}",
    ]


def growth_3d() -> Table:
    table = Table(
        "stabilization", "cells", *COLUMNS, title="Iterative on 2 ranks, fixed cell Péclet number"
    )
    for stabilization, kappa in VARIANTS:
        small, large = (cube(cells, kappa, stabilization) for cells in (12, 24))
        table.add_row(stabilization, "12^3", *row(small))
        table.add_row(stabilization, "24^3", *row(large))
        ratios = [large[key] / small[key] for key in ("seconds", "memory", "estimate")]
        ratios.append(large["report"]["iterations"] / small["report"]["iterations"])
        table.add_row("", "ratio", "", *(f"{ratio:.1f}" for ratio in ratios), end_section=True)
    return table


def largest() -> Table:
    table = Table("cells", *COLUMNS, title="Default options on 2 ranks, unstabilised")
    runs = [cube(cells, 1e-2, "none", strategy="auto") for cells in (24, 40)]
    table.add_row("24^3", *row(runs[0]))
    table.add_row("40^3", *row(runs[1]))
    table.caption = f"Time ratio {runs[1]['seconds'] / runs[0]['seconds']:.1f}"
    return table


def against_condensed() -> Table:
    table = Table("strategy", *COLUMNS, title="16^3 cells on 2 ranks, unstabilised")
    direct, krylov = (cube(16, 1e-2, "none", strategy=name) for name in ("condensed", "iterative"))
    table.add_row("condensed", *row(direct))
    table.add_row("iterative", *row(krylov))
    gap = np.abs(np.subtract(direct["values"], krylov["values"])).max() / np.max(direct["values"])
    table.caption = f"Time ratio {direct['seconds'] / krylov['seconds']:.1f}, difference {gap:.0e}"
    return table


def ranks_3d() -> Table:
    headers = ("stabilization", "ranks", "iterations", "largest rank, GB", "its share")
    table = Table(*headers, title="16^3 cells; memory beyond that of the imports")
    for stabilization, kappa in VARIANTS:
        for ranks in (1, 2, 4, 8):
            run = cube(16, kappa, stabilization, ranks)
            figures = f"{run['largest_data'] / 1e9:.2f}", f"{run['largest_share']:.2f}"
            table.add_row(stabilization, str(ranks), str(run["report"]["iterations"]), *figures)
    return table


def growth_2d() -> Table:
    table = Table("workload", "cells", "seconds", "peak GB", title="Ten times the cells, on 1 rank")
    for workload, sizes in (("direct-2d", (64, 202)), ("mixed-2d", (48, 152))):
        figures = []
        turns = [
            [measure("run_vms.py", workload, "auto", cells) for cells in sizes] for _ in range(3)
        ]
        for cells, runs in zip(sizes, zip(*turns, strict=True), strict=True):
            seconds, memory = (median(run[key] for run in runs) for key in ("seconds", "memory"))
            table.add_row(workload, f"{cells}^2", f"{seconds:.1f}", f"{memory / 1e9:.2f}")
            figures.append((seconds, memory))
        table.add_row(
            "", "ratio", *(f"{r:.1f}" for r in np.divide(*figures[::-1])), end_section=True
        )
    return table


def leaks() -> Table:
    table = Table("strategy", "ranks", "MB before", "MB after", title="200 solvers in a loop")
    for strategy, ranks in (("condensed", 1), ("condensed", 2), ("assembled", 1), ("iterative", 2)):
        run = measure("run_loop.py", strategy, ranks=ranks)
        sizes = (f"{run[key] / 1e6:.1f}" for key in ("after_warm_up", "at_end"))
        table.add_row(strategy, str(ranks), *sizes)
    return table


STUDIES = {
    f.__name__: f for f in (growth_2d, leaks, growth_3d, against_condensed, ranks_3d, largest)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=STUDIES, action="append", help="run just this study")
    console = Console(width=110)
    for name in parser.parse_args().only or STUDIES:
        with console.status(name):
            console.print(STUDIES[name]())
