"""The paper's 2D case: Galerkin's method and VMS against the optimal projection.

    mpirun -n 2 python demos/adv_diff_2d.py --out out    # --help lists the flags

The equation. On the unit square, with phi = 0 on the boundary, we solve

    c . grad(phi) - div(kappa grad(phi)) = f,

where c = (1, 1), and kappa is a varying tensor of size nu. We choose f so that

    phi = g(x) g(y),    g(s) = s - (exp((s - 1)/nu) - exp(-1/nu)) / (1 - exp(-1/nu)).

This has layers of width nu at the top and on the right, far thinner than a cell.

The method. Let A be the diffusive part of the operator, and C the advective part. The best that a
coarse space of degree p can do is the projection of phi in the norm of A. Galerkin's method,

    (A + C) resolved = f,

misses that, and oscillates. VMS adds what the fine scales do to the coarse ones,

    (A + C - sigma C) resolved = f - sigma f,    sigma = (1 + C G')^-1 C G',

and comes close. G' is the fine-scale Green's operator of A, on a space of degree p + k. The fine
scales follow from the residual, and total = resolved + fine.
"""

import math
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import vms_fenicsx as vms
from vms_fenicsx.cli import run_demo


def demo(
    *,
    formulation: str,
    degree: int,
    enrichment: int,
    cells: int,
    curvilinear: bool,
    nu: float,
    strategy: str,
    quadrature_degree: int,
    out: Path,
    overwrite: bool,
    show: bool,
) -> None:
    """Solve, compare, write and draw. Every rank runs all of it."""
    # 1. The mesh. Under mpirun its cells are shared among the ranks.
    domain = vms.unit_square(cells)
    if curvilinear:
        domain = domain.mapped(bend, degree=6)

    # 2. The coefficients, in plain UFL. Along each axis, kappa runs from 0.1 nu to 1.9 nu.
    x, y = ufl.SpatialCoordinate(domain.mesh)
    velocity = ufl.as_vector([1.0, 1.0])
    along_x = nu * (1 + 0.9 * ufl.sin(2 * np.pi * x) * ufl.cos(2 * np.pi * y))
    along_y = nu * (1 + 0.9 * ufl.cos(2 * np.pi * x) * ufl.sin(2 * np.pi * y))
    across = ufl.sqrt(along_x * along_y) / 2
    kappa = ufl.as_matrix([[along_x, across], [across, along_y]])

    # 3. The problem. We choose the solution, and let UFL work out the source that gives it.
    def g(s: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return s + (ufl.exp((s - 1) / nu) - math.exp(-1 / nu)) / math.expm1(-1 / nu)

    exact = g(x) * g(y)
    source = ufl.dot(velocity, ufl.grad(exact)) - ufl.div(kappa * ufl.grad(exact))
    problem = vms.AdvectionDiffusion(
        domain, velocity=velocity, diffusivity=kappa, source=source, bcs=[vms.Dirichlet(0.0)]
    )

    # 4. The solve. The "assembled" strategy is the paper's algorithm, on matrices that DOLFINx
    # assembles. "piola" is the paper's mixed scalar; it matters on curved cells only.
    space = {
        "formulation": formulation,
        "degree": degree,
        "scalar_map": "piola" if curvilinear and formulation == "mixed" else "identity",
        "quadrature_degree": quadrature_degree,
    }
    solution = vms.solve(problem, enrichment=enrichment, strategy=strategy, **space)

    # 5. What to compare it with. Galerkin's method is VMS without fine scales. Here it is meant
    # to oscillate, so we silence the warning that says so.
    with warnings.catch_warnings(action="ignore", category=vms.ResolutionWarning):
        galerkin = vms.solve(problem, enrichment=0, strategy="condensed", **space)
    projection = vms.project(problem, exact, **space)
    results = {"Galerkin": galerkin, "VMS": solution, "Projection": projection}

    # 6. The errors, in the paper's norms.
    report, mesh = solution.report, f"{cells} x {cells} {'curved ' * curvilinear}cells"
    setting = f"{formulation.capitalize()} formulation, p = {degree}, k = {enrichment}, nu = {nu:g}"
    unknowns = f"{report.coarse_unknowns:,} coarse and {report.fine_unknowns:,} fine unknowns"
    say(f"{setting}, {mesh}: {unknowns}")
    by_dolfinx = report.assembler == "dolfinx"
    say(f"Assembled by {'DOLFINx' if by_dolfinx else 'the batched evaluator, not by DOLFINx'}\n")
    norm = "div(flux) error" if formulation == "mixed" else "H1 error"
    say(f"{'':10}{'L2 error':>12}{norm:>18}{'distance to projection':>25}")
    for name, result in results.items():
        errors = vms.errors(result, exact)
        distance = "0" if result is projection else f"{errors.error_projection:.4g}"
        say(f"{name:10}{errors.l2_error:12.4g}{errors.error_exact:18.4g}{distance:>25}")
    say("")

    # 7. Files for ParaView, with the resolved, fine and total fields at their full degree.
    for name, result in results.items():
        say(f"Wrote {result.write(out / f'adv_diff_2d_{name.lower()}.vtu', overwrite=overwrite)}")

    # 8. A picture. Any UFL expression can be drawn, and each group shares a colour scale.
    # Galerkin's spikes would flatten the others, so it keeps a scale of its own.
    whole = {"Exact": exact, "VMS total": solution.total}
    coarse = {"Optimal projection": projection.resolved, "VMS resolved": solution.resolved}
    fine = {"Exact fine scales": exact - projection.resolved, "VMS fine scales": solution.fine}
    vms.plot_fields(
        domain,
        whole | coarse | fine | {"Galerkin (own scale)": galerkin.resolved},
        groups=[[*whole, *coarse], list(fine)],
        title=f"{setting}, {mesh}",
        caption="Each VMS field approaches the one on its left. The projection is the best that "
        "degree p can do, in the norm of the diffusive part; Galerkin has the same degree.",
        columns=4,
        warp=True,
        screenshot=out / "adv_diff_2d.png",
        show=show,
        overwrite=overwrite,
    )
    say(f"Wrote {out / 'adv_diff_2d.png'}")


def bend(x: np.ndarray) -> np.ndarray:
    """The mapping of the paper's curvilinear mesh."""
    bump = 0.075 * np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])
    return np.array([x[0] + bump, x[1] - bump])


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


if __name__ == "__main__":
    sys.exit(run_demo(demo))  # Calls `demo` with the flags of `vms-fenicsx demo`.
