"""Nonlinear: Burgers' shock by Galerkin's method and by VMS, with its exact subgrid term.

    python demos/burgers_shock.py --out out

    dphi/dt + d(phi^2 / 2)/dx - 0.02 d2phi/dx2 = 0, from -sin(pi x).

The shock is narrower than a cell. A solve with k = 14 stands in for the exact solution.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import ufl
from support import launch, new_parser, say

import vms_fenicsx as vms


def run(out: Path, overwrite: bool = False) -> dict[str, float]:
    """Return each method's L2 distance to the projection. Collective."""
    domain = vms.interval(-1, 1, 16)
    problem = vms.AdvectionDiffusion(
        domain,
        velocity=ufl.as_vector([vms.unknown(domain) / 2]),
        diffusivity=0.02,
        conservative=True,
        bcs=[vms.Dirichlet(0)],
    )
    start = -ufl.sin(np.pi * ufl.SpatialCoordinate(domain.mesh)[0])
    course = {"initial": start, "times": [0, 0.2, 0.4, 0.6], "degree": 1, "time_tolerance": 1e-3}

    for solution in vms.evolve(problem, enrichment=6, **course):
        # What the fine scales add to the flux phi^2 / 2, and the energy that this drains.
        subgrid = (solution.total**2 - solution.resolved**2) / 2
        drain = -solution.integral(subgrid * solution.resolved.dx(0))
        say(f"t = {solution.time:.1f}: the fine scales drain energy at the rate {drain:z.5f}")
    *_, reference = vms.evolve(problem, enrichment=14, **course)
    with warnings.catch_warnings(action="ignore", category=vms.AccuracyWarning):
        *_, galerkin = vms.evolve(problem, enrichment=0, **course)

    methods = {"Galerkin": galerkin.resolved, "VMS, k = 6": solution.resolved}
    distances = {
        name: np.sqrt(reference.integral((field - reference.resolved) ** 2))
        for name, field in methods.items()
    }
    for name, distance in distances.items():
        say(f"{name}: {distance:.2g} from the projection")
    vms.plot_fields(
        domain,
        {"exact": reference.total, "its projection": reference.resolved} | methods,
        title="Burgers' shock at t = 0.6, on 16 cells of degree 1",
        screenshot=out / "burgers_shock.png",
        overwrite=overwrite,
    )
    return distances


if __name__ == "__main__":
    sys.exit(launch(run, new_parser(__doc__)))
