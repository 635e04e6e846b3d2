"""Relative H1 distance to the exact projection at any Péclet number: python benchmarks/distance.py

With stabilization="supg" and k = 4, on the problems of tests/helpers/problems.py.
"""

import sys
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.progress import track
from rich.table import Table

import vms_fenicsx as vms

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
from problems import eriksson_johnson, h1_distance, layers

DIFFUSIVITIES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-8)
SET_UPS = {
    "16 x 16, c = (1, 1)": (16, "quadrilateral", layers),
    "32 x 8": ((32, 8), "quadrilateral", layers),
    "triangles": (16, "triangle", layers),
    "c = (1, -0.3)": (16, "quadrilateral", partial(layers, velocity=(1.0, -0.3))),
    "Eriksson-Johnson": (16, "quadrilateral", eriksson_johnson),
}

table = Table("problem", "p", *(f"{nu:.0e}" for nu in DIFFUSIVITIES))
for name, (cells, cell, make) in track(SET_UPS.items(), "Solving", transient=True):
    domain = vms.unit_square(cells, cell=cell)
    for degree in (1, 2, 3):
        distances = []
        for nu in DIFFUSIVITIES:
            problem, exact = make(domain, nu)
            # Enough points to resolve the layer's mass, while that still counts.
            points = 120 if nu > 5e-5 else 25
            projection = vms.project(problem, exact, degree=degree, quadrature_degree=points)
            solution = vms.solve(problem, degree=degree, stabilization="supg")
            distances.append(h1_distance(solution.resolved, projection.resolved, domain))
        table.add_row(name, str(degree), *(f"{distance:.1e}" for distance in distances))
Console(width=120).print(table)
