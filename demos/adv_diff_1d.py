"""The paper's 1D case: Galerkin's method and VMS against the optimal projection.

    python demos/adv_diff_1d.py --out out

On the unit interval, with phi = 0 at both ends, we solve

    phi' - nu phi'' = 1.

The solution rises like x, and falls to zero in a layer of width nu. In the direct formulation its
optimal projection is exact at the vertices, however coarse the mesh. Galerkin's method oscillates
instead. VMS adds the effect of the fine scales, and tends to the projection as k grows.
"""

import math
import sys
import warnings
from pathlib import Path

import ufl
from support import launch, new_parser, say

import vms_fenicsx as vms
from vms_fenicsx.cli.demo import count, diffusivity

MAX_QUADRATURE_DEGREE = 400


def run(
    *,
    formulation: str,
    degree: int,
    enrichment: int,
    cells: int,
    nu: float,
    strategy: str,
    out: Path,
    overwrite: bool,
    show: bool,
) -> None:
    """Solve, compare, write and draw. Every rank runs all of it."""
    # 1. The problem, and its exact solution in UFL.
    domain = vms.unit_interval(cells)
    problem = vms.AdvectionDiffusion(
        domain, velocity=1.0, diffusivity=nu, source=1.0, bcs=[vms.Dirichlet(0.0)]
    )
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    exact = x + (ufl.exp((x - 1) / nu) - math.exp(-1 / nu)) / math.expm1(-1 / nu)

    # 2. The coarse space.
    space = {
        "formulation": formulation,
        "degree": degree,
        "quadrature_degree": quadrature_degree(degree + enrichment, cells, nu),
    }

    # 3. VMS. The fine space has degree p + k on the same cells. The "assembled" strategy is the
    # paper's algorithm: it adds a correction matrix to the coarse one.
    solution = vms.solve(problem, enrichment=enrichment, strategy=strategy, **space)

    # 4. What to compare it with. Galerkin's method is VMS without fine scales. Here it is meant
    # to oscillate, so we silence the warning that says so.
    with warnings.catch_warnings(action="ignore", category=vms.ResolutionWarning):
        galerkin = vms.solve(problem, enrichment=0, **space)
    projection = vms.project(problem, exact, **space)
    results = {"Galerkin": galerkin, "VMS": solution, "Projection": projection}

    # 5. The errors, in the paper's norms.
    say(
        f"{formulation.capitalize()} formulation, p = {degree}, "
        f"k = {enrichment}, nu = {nu:g}, {cells} cells\n"
    )
    norm = "div(flux) error" if formulation == "mixed" else "H1 error"
    say(f"{'':10}{'L2 error':>12}{norm:>18}{'distance to projection':>25}")
    for name, result in results.items():
        errors = vms.errors(result, exact)
        distance = "0" if result is projection else f"{errors.error_projection:.4g}"
        say(f"{name:10}{errors.l2_error:12.4g}{errors.error_exact:18.4g}{distance:>25}")
    say("")

    # 6. Files for ParaView, with the resolved, fine and total fields at their full degree.
    for name, result in results.items():
        path = out / f"adv_diff_1d_{name.lower()}.vtu"
        say(f"Wrote {result.write(path, overwrite=overwrite)}")

    # 7. A picture. Any UFL expression can be drawn, and each group shares a graph.
    solutions = {
        "Exact": exact,
        "Optimal projection": projection.resolved,
        f"VMS, k = {enrichment}": solution.resolved,
        "Galerkin": galerkin.resolved,
    }
    fine_scales = {
        "Exact fine scales": exact - projection.resolved,
        "VMS fine scales": solution.fine,
    }
    picture = out / "adv_diff_1d.png"
    vms.plot_fields(
        domain,
        solutions | fine_scales,
        groups=[list(solutions), list(fine_scales)],
        title=f"The paper's 1D case: p = {degree}, nu = {nu:g}, {cells} cells",
        screenshot=picture,
        show=show,
        overwrite=overwrite,
    )
    say(f"Wrote {picture}")


def quadrature_degree(fine_degree: int, cells: int, nu: float) -> int:
    """The projection and the errors integrate the layer, which takes many points."""
    for_polynomials = 2 * fine_degree + 11
    for_layer = 8 / math.sqrt(cells * nu)
    if for_layer > MAX_QUADRATURE_DEGREE:
        warnings.warn(
            "The layer is too thin for the quadrature, so the table is unreliable. "
            "Raise --nu or --cells.",
            stacklevel=1,
        )
    return max(for_polynomials, round(min(for_layer, MAX_QUADRATURE_DEGREE)))


if __name__ == "__main__":
    parser = new_parser(__doc__)
    add = parser.add_argument
    add("--formulation", choices=["direct", "mixed"], default="direct", help="default: direct")
    add("--degree", type=int, default=2, metavar="P", help="of the resolved scales; default: 2")
    add("--enrichment", type=int, default=4, metavar="K", help="extra fine degree; default: 4")
    add("--cells", type=count, default=4, metavar="N", help="default: 4")
    add("--nu", type=diffusivity, default=0.01, help="the diffusivity; default: 0.01")
    add("--strategy", default="assembled", metavar="NAME", help="assembled (default), or condensed")
    add("--show", action="store_true", help="also open the picture in a window")
    sys.exit(launch(run, parser))
