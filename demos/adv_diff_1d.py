"""The paper's 1D case: Galerkin's method and VMS against the optimal projection.

    python demos/adv_diff_1d.py --out out

On the unit interval, with phi = 0 at both ends, we solve

    phi' - nu phi'' = 1.

The solution rises like x, and falls to zero in a layer of width nu. In the direct formulation its
optimal projection is exact at the vertices, however coarse the mesh. Galerkin's method oscillates
instead. VMS adds the effect of the fine scales, and tends to the projection as k grows.
"""

import argparse
import math
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import ufl

import vms_fenicsx as vms

IS_ROOT = MPI.COMM_WORLD.rank == 0
MAX_QUADRATURE_DEGREE = 400


def run(arguments: argparse.Namespace) -> int:
    """Solve, compare, write and draw. Every rank runs all of it."""
    # 1. The problem, and its exact solution in UFL.
    nu = arguments.nu
    domain = vms.unit_interval(arguments.cells)
    problem = vms.AdvectionDiffusion(
        domain, velocity=1.0, diffusivity=nu, source=1.0, bcs=[vms.Dirichlet(0.0)]
    )
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    exact = x + (ufl.exp((x - 1) / nu) - math.exp(-1 / nu)) / math.expm1(-1 / nu)

    # 2. The coarse space.
    space = {
        "formulation": arguments.formulation,
        "degree": arguments.degree,
        "quadrature_degree": quadrature_degree(arguments),
    }

    # 3. VMS. The fine space has degree p + k on the same cells. The "assembled" strategy is the
    # paper's algorithm: it adds a correction matrix to the coarse one.
    solution = vms.solve(
        problem, enrichment=arguments.enrichment, strategy=arguments.strategy, **space
    )

    # 4. What to compare it with. Galerkin's method is VMS without fine scales. Here it is meant
    # to oscillate, so we silence the warning that says so.
    with warnings.catch_warnings(action="ignore", category=vms.ResolutionWarning):
        galerkin = vms.solve(problem, enrichment=0, **space)
    projection = vms.project(problem, exact, **space)
    results = {"Galerkin": galerkin, "VMS": solution, "Projection": projection}

    # 5. The errors, in the paper's norms.
    say(
        f"{arguments.formulation.capitalize()} formulation, p = {arguments.degree}, "
        f"k = {arguments.enrichment}, nu = {nu:g}, {arguments.cells} cells\n"
    )
    norm = "div(flux) error" if arguments.formulation == "mixed" else "H1 error"
    say(f"{'':10}{'L2 error':>12}{norm:>18}{'distance to projection':>25}")
    for name, result in results.items():
        errors = vms.errors(result, exact)
        distance = "0" if result is projection else f"{errors.error_projection:.4g}"
        say(f"{name:10}{errors.l2_error:12.4g}{errors.error_exact:18.4g}{distance:>25}")
    say("")

    # 6. Files for ParaView, with the resolved, fine and total fields at their full degree.
    for name, result in results.items():
        path = arguments.out / f"adv_diff_1d_{name.lower()}.vtu"
        say(f"Wrote {result.write(path, overwrite=arguments.overwrite)}")

    # 7. A picture. Any UFL expression can be drawn, and each group shares a graph.
    solutions = {
        "Exact": exact,
        "Optimal projection": projection.resolved,
        f"VMS, k = {arguments.enrichment}": solution.resolved,
        "Galerkin": galerkin.resolved,
    }
    fine_scales = {
        "Exact fine scales": exact - projection.resolved,
        "VMS fine scales": solution.fine,
    }
    picture = arguments.out / "adv_diff_1d.png"
    vms.plot_fields(
        domain,
        solutions | fine_scales,
        groups=[list(solutions), list(fine_scales)],
        screenshot=picture,
        show=arguments.show,
        overwrite=arguments.overwrite,
    )
    say(f"Wrote {picture}")
    return 0


def quadrature_degree(arguments: argparse.Namespace) -> int:
    """The projection and the errors integrate the layer, which takes many points."""
    for_polynomials = 2 * (arguments.degree + arguments.enrichment) + 11
    for_layer = 8 / math.sqrt(arguments.cells * arguments.nu)
    if for_layer > MAX_QUADRATURE_DEGREE:
        warnings.warn(
            "The layer is too thin for the quadrature, so the table is unreliable. "
            "Raise --nu or --cells.",
            stacklevel=1,
        )
    return max(for_polynomials, round(min(for_layer, MAX_QUADRATURE_DEGREE)))


# The rest is the command line.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("--formulation", choices=["direct", "mixed"], default="direct", help="default: direct")
    add("--degree", type=int, default=2, metavar="P", help="of the resolved scales; default: 2")
    add("--enrichment", type=int, default=4, metavar="K", help="extra fine degree; default: 4")
    add("--cells", type=count, default=4, metavar="N", help="default: 4")
    add("--nu", type=diffusivity, default=0.01, help="the diffusivity; default: 0.01")
    add("--strategy", default="assembled", metavar="NAME", help="assembled (default), or condensed")
    add("--out", type=Path, default="out", metavar="DIR", help="result folder; default: out")
    add("--overwrite", action="store_true", help="also replace files that are no earlier result")
    add("--show", action="store_true", help="also open the picture in a window")


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def diffusivity(text: str) -> float:
    # Beyond this range the formula of the exact solution drowns in round-off.
    if not 1e-12 <= float(text) <= 1e3:
        raise argparse.ArgumentTypeError(f"must be between 1e-12 and 1000, not {text}")
    return float(text)


def say(text: str) -> None:
    if IS_ROOT:
        print(text, flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    add_arguments(parser)
    # Rank 0 alone reads the options and prints warnings, so that each message comes once.
    warnings.showwarning = lambda text, *_: IS_ROOT and print("warning:", text, file=sys.stderr)
    try:
        arguments = parser.parse_args() if IS_ROOT else None
    except SystemExit as stop:
        arguments = stop.code
    arguments = MPI.COMM_WORLD.bcast(arguments)
    if isinstance(arguments, int):
        return arguments
    try:
        return run(arguments)
    except (vms.InputError, vms.SolverError) as error:  # These are raised on every rank.
        if IS_ROOT:
            print("error:", error, file=sys.stderr, flush=True)
        return 2 if isinstance(error, vms.InputError) else 1


if __name__ == "__main__":
    sys.exit(main())
