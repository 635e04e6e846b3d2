"""Own forms in time: two species enter a channel side by side, and react where they mix.

    python demos/reacting_species.py --out out

    da/dt + c . grad(a) - kappa laplace(a) + rate a b = 0, and the same for b.

The reaction takes as much of a as of b, so a - b obeys a linear equation. That checks the result.
"""

import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import basix.ufl
import ufl
from dolfinx import fem
from support import launch, new_parser, say

import vms_fenicsx as vms

KAPPA, RATE = 0.01, 20


def run(out: Path, overwrite: bool = False) -> float:
    """Return how far a - b is from the linear solution. Collective."""
    domain = vms.rectangle((0, 0), (2, 1), (10, 6))
    y, t = ufl.SpatialCoordinate(domain.mesh)[1], fem.Constant(domain.mesh, 0.0)
    c = ufl.as_vector([4 * y * (1 - y), 0])
    opening, side = 1 - ufl.exp(-((4 * t) ** 2)), ufl.tanh(10 * (y - 0.5))
    inlet = opening * (1 + side) / 2, opening * (1 - side) / 2

    problem = vms.VariationalProblem(
        domain,
        element=lambda degree: basix.ufl.element("Lagrange", "quadrilateral", degree, shape=(2,)),
        mass=lambda u, v: ufl.inner(u, v) * ufl.dx,
        symmetric=lambda u, v: KAPPA * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        remainder=lambda u, v: ufl.inner(ufl.grad(u) * c, v) * ufl.dx,
        nonlinear=lambda u, v: RATE * u[0] * u[1] * (v[0] + v[1]) * ufl.dx,
        load=lambda v: 0,
        bcs=[vms.Dirichlet(inlet, "left")],
    )
    course = {"times": [0, 1.5], "time": t, "step": 0.1, "degree": 2, "enrichment": 2}
    _, solution = vms.evolve(problem, initial=(0, 0), **course)
    a, b = solution.total[0], solution.total[1]

    bcs = [vms.Dirichlet(inlet[0] - inlet[1], "left")]
    linear = vms.AdvectionDiffusion(domain, velocity=c, diffusivity=KAPPA, bcs=bcs)
    _, difference = vms.evolve(linear, initial=0, **course)
    gap = solution.extrema(abs(a - b - difference.total)).maximum
    say(f"The reaction runs at {solution.integral(RATE * a * b):.4f}. a - b is off by {gap:.1e}.")
    vms.plot_fields(
        domain,
        {"species a": a, "species b": b, "rate of the reaction": RATE * a * b},
        title="Two species that react, at t = 1.5; the flow goes to the right",
        groups=[["species a", "species b"]],
        screenshot=out / "reacting_species.png",
        overwrite=overwrite,
    )
    return gap


if __name__ == "__main__":
    sys.exit(launch(run, new_parser(__doc__)))
