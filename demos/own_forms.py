"""The method on an operator that the package knows nothing about: the Ekman layer.

    python demos/own_forms.py --out out/ekman

A rotating fluid over a wall obeys -nu u'' + perp(u - wind) = 0, with u = 0 at the wall. Diffusion
is the symmetric part and rotation the remainder. The spiral is far thinner than a cell, so
Galerkin's method oscillates, while the optimal projection is exact at the vertices.
"""

import sys
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from support import launch, new_parser, say

import vms_fenicsx as vms

NU = 5e-4


def run(out: Path, overwrite: bool = False) -> dict[str, float]:
    domain = vms.unit_interval(6)
    z = ufl.SpatialCoordinate(domain.mesh)[0] / np.sqrt(2 * NU)
    wind = ufl.as_vector([1.0, 0.0])
    exact = wind + ufl.exp(-z) * ufl.as_vector([-ufl.cos(z), ufl.sin(z)])

    problem = vms.VariationalProblem(
        domain,
        element=lambda degree: basix.ufl.element("Lagrange", "interval", degree, shape=(2,)),
        symmetric=lambda u, v: NU * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        remainder=lambda u, v: ufl.dot(ufl.perp(u), v) * ufl.dx,
        load=lambda v: ufl.dot(ufl.perp(wind), v) * ufl.dx,
        bcs=[vms.Dirichlet(exact)],
    )
    solutions = {
        "Galerkin": vms.solve(problem, degree=1, enrichment=0),
        "VMS": vms.solve(problem, degree=1, enrichment=7),
    }
    lines = {"exact": exact[0]} | {name: each.resolved[0] for name, each in solutions.items()}
    title = "An Ekman layer: the velocity along the outer flow"
    vms.plot_fields(domain, lines, title=title, screenshot=out / "ekman.png", overwrite=overwrite)
    say("L2 distance to the optimal projection")
    figures = {name: vms.errors(each, exact).error_projection for name, each in solutions.items()}
    for name, value in figures.items():
        say(f"{name}: {value:.3g}")
    return figures


if __name__ == "__main__":
    sys.exit(launch(run, new_parser(__doc__)))
