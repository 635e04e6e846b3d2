"""Whether strategy="auto" picks the faster strategy: python benchmarks/choice.py

One rank, velocity all ones, kappa = 0.01 and source 1 + x, on the unit square and cube.
"""

from processes import measure
from rich.console import Console
from rich.progress import track
from rich.table import Table

# For a formulation, a cell, p and k: the blocks along a side.
SWEEP = {
    ("direct", "triangle", 1, 0): (120, 500),
    ("direct", "triangle", 1, 2): (50, 300),
    ("direct", "triangle", 2, 4): (40, 140),
    ("direct", "quadrilateral", 1, 1): (300,),
    ("direct", "quadrilateral", 3, 4): (30, 130),
    ("mixed", "triangle", 1, 2): (120,),
    ("mixed", "quadrilateral", 3, 4): (32,),
    ("direct", "tetrahedron", 1, 0): (20, 30),
    ("direct", "tetrahedron", 1, 1): (10, 16),
    ("direct", "tetrahedron", 1, 2): (7, 14),
    ("direct", "tetrahedron", 1, 4): (4, 5, 8),
    ("direct", "hexahedron", 1, 0): (24, 40),
    ("direct", "hexahedron", 1, 2): (7, 12),
    ("direct", "hexahedron", 2, 3): (4, 6, 8),
    ("direct", "hexahedron", 3, 4): (4,),
    ("mixed", "tetrahedron", 1, 1): (8, 14),
    ("mixed", "hexahedron", 1, 2): (7, 12),
}
STRATEGIES = ("condensed", "iterative")

if __name__ == "__main__":
    table = Table("case", "fine unknowns", *STRATEGIES, "auto takes", "over the faster")
    cases = [(kind, cells) for kind, sizes in SWEEP.items() for cells in sizes]
    for (formulation, cell, p, k), cells in track(cases, "Solving", transient=True):
        runs = {s: measure("run_case.py", formulation, cell, cells, p, k, s) for s in STRATEGIES}
        seconds, first = {s: run["seconds"] for s, run in runs.items()}, runs["condensed"]
        row = (
            f"{formulation}, {cell}, {cells}, p = {p}, k = {k}",
            f"{first['unknowns']:,}",
            *(f"{value:.2f} s" for value in seconds.values()),
            first["auto"],
            f"{seconds[first['auto']] / min(seconds.values()):.2f}",
        )
        print(*row, sep=" | ", flush=True)
        table.add_row(*row)
    Console(width=120).print(table)
