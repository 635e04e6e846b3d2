"""In time: a Gaussian hill goes once round, on a mesh whose cells are as wide as it is.

    python demos/rotating_gaussian.py --out out

    dphi/dt + (-4 y, 4 x) . grad(phi) - 0.0001 laplace(phi) = 0

The fine scales of VMS keep their history, so its resolved scales stay the projection of the exact
solution, and their error is only what degree 2 cannot hold.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from support import launch, new_parser, say

import vms_fenicsx as vms

KAPPA = 1e-4


def run(out: Path, overwrite: bool = False) -> dict[str, float]:
    """Turn the hill with and without fine scales, and return errors and a count. Collective."""
    domain = vms.rectangle((-0.5, -0.5), (0.5, 0.5), 16)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    t = fem.Constant(domain.mesh, 0.0)
    width = 0.004 + 4 * KAPPA * t
    distance = (x + ufl.cos(4 * t) / 4) ** 2 + (y + ufl.sin(4 * t) / 4) ** 2
    exact = 0.004 / width * ufl.exp(-distance / width)
    problem = vms.AdvectionDiffusion(
        domain, velocity=(-4 * y, 4 * x), diffusivity=KAPPA, bcs=[vms.Dirichlet(0)]
    )

    turn = {"initial": exact, "times": [0, np.pi / 2], "time": t, "degree": 2}
    _, solution = vms.evolve(problem, **turn)
    with warnings.catch_warnings(action="ignore", category=vms.AccuracyWarning):
        _, galerkin = vms.evolve(problem, enrichment=0, time_tolerance=1e-3, **turn)

    fields = {
        "Galerkin, degree 2": galerkin.resolved,
        "VMS resolved, degree 2": solution.resolved,
        "VMS total, degree 6": solution.total,
    }
    errors = {name: solution.extrema(abs(field - exact)).maximum for name, field in fields.items()}
    for name, error in errors.items():
        say(f"{name}: largest error {error:.2g}")
    say(f"{solution.report.steps} steps, {solution.report.factorizations} factorisations")
    vms.plot_fields(
        domain,
        {"The hill": solution.total}
        | {f"Error of {name}": field - exact for name, field in fields.items()},
        groups=[[f"Error of {name}" for name in fields]],
        edges=False,
        title="A Gaussian hill after one turn, on 16 x 16 cells",
        screenshot=out / "rotating_gaussian.png",
        overwrite=overwrite,
    )
    return errors | {"factorisations": solution.report.factorizations}


if __name__ == "__main__":
    sys.exit(launch(run, new_parser(__doc__)))
