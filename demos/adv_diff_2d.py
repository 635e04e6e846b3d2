"""The paper's 2D case: Galerkin's method and VMS against the optimal projection.

    mpirun -n 2 python demos/adv_diff_2d.py --out out

On the unit square, with phi = 0 on the boundary, we solve

    c . grad(phi) - div(kappa grad(phi)) = f.

The solution has layers of width nu at the top and on the right, far thinner than a cell. The best
that the coarse space can do is its optimal projection. Galerkin's method misses that, and
oscillates. VMS adds the effect of the fine scales to the same coarse system, and comes close.
"""

import argparse
import math
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import vms_fenicsx as vms

IS_ROOT = MPI.COMM_WORLD.rank == 0
MAX_QUADRATURE_DEGREE = 100


def bend(x: np.ndarray) -> np.ndarray:
    """The mapping of the paper's curvilinear mesh."""
    bump = 0.075 * np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])
    return np.array([x[0] + bump, x[1] - bump])


def make_problem(
    domain: vms.Domain, nu: float
) -> tuple[vms.AdvectionDiffusion, ufl.core.expr.Expr]:
    """The problem and its exact solution. Coefficients are plain UFL."""
    x, y = ufl.SpatialCoordinate(domain.mesh)
    velocity = ufl.as_vector([1.0, 1.0])

    # A full diffusivity tensor, which varies between 0.1 nu and 1.9 nu along each axis.
    along_x = nu * (1 + 0.9 * ufl.sin(2 * np.pi * x) * ufl.cos(2 * np.pi * y))
    along_y = nu * (1 + 0.9 * ufl.cos(2 * np.pi * x) * ufl.sin(2 * np.pi * y))
    across = ufl.sqrt(along_x * along_y) / 2
    kappa = ufl.as_matrix([[along_x, across], [across, along_y]])

    # Choose the solution, and let UFL work out the source that gives it.
    def layer(s: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return s + (ufl.exp((s - 1) / nu) - math.exp(-1 / nu)) / math.expm1(-1 / nu)

    exact = layer(x) * layer(y)
    source = ufl.dot(velocity, ufl.grad(exact)) - ufl.div(kappa * ufl.grad(exact))

    problem = vms.AdvectionDiffusion(
        domain, velocity=velocity, diffusivity=kappa, source=source, bcs=[vms.Dirichlet(0.0)]
    )
    return problem, exact


def run(arguments: argparse.Namespace) -> int:
    """Solve, compare, write and draw. Every rank runs all of it."""
    # 1. The mesh. Under mpirun its cells are shared among the ranks.
    domain = vms.unit_square(arguments.cells)
    if arguments.curvilinear:
        domain = domain.mapped(bend, degree=6)
    problem, exact = make_problem(domain, arguments.nu)

    # 2. The coarse space. "piola" is the paper's mixed scalar; it matters on curved cells only.
    paper_scalar = arguments.curvilinear and arguments.formulation == "mixed"
    space = {
        "formulation": arguments.formulation,
        "degree": arguments.degree,
        "scalar_map": "piola" if paper_scalar else "identity",
        "quadrature_degree": quadrature_degree(arguments),
    }

    # 3. VMS. The fine space has degree p + k on the same cells. The "assembled" strategy is the
    # paper's algorithm: DOLFINx assembles the fine matrices, and from them comes a correction
    # matrix, `solver.correction`, which is added to the coarse one.
    with vms.Solver(
        problem, enrichment=arguments.enrichment, strategy=arguments.strategy, **space
    ) as solver:
        solution = solver.solve()

    # 4. What to compare it with. Galerkin's method is VMS without fine scales. Here it is meant
    # to oscillate, so we silence the warning that says so.
    with warnings.catch_warnings(action="ignore", category=vms.ResolutionWarning):
        galerkin = vms.solve(problem, enrichment=0, strategy="condensed", **space)
    projection = vms.project(problem, exact, **space)
    results = {"Galerkin": galerkin, "VMS": solution, "Projection": projection}

    # 5. The errors, in the paper's norms.
    say(
        f"{arguments.formulation.capitalize()} formulation, p = {arguments.degree}, "
        f"k = {arguments.enrichment}, nu = {arguments.nu:g}, {arguments.cells} x {arguments.cells} "
        f"{'curved ' * arguments.curvilinear}cells: {solution.report.coarse_unknowns:,} coarse and "
        f"{solution.report.fine_unknowns:,} fine unknowns"
    )
    by_dolfinx = solution.report.assembler == "dolfinx"
    say(f"Assembled by {'DOLFINx' if by_dolfinx else 'the batched evaluator, not by DOLFINx'}\n")
    norm = "div(flux) error" if arguments.formulation == "mixed" else "H1 error"
    say(f"{'':10}{'L2 error':>12}{norm:>18}{'distance to projection':>25}")
    for name, result in results.items():
        errors = vms.errors(result, exact)
        distance = "0" if result is projection else f"{errors.error_projection:.4g}"
        say(f"{name:10}{errors.l2_error:12.4g}{errors.error_exact:18.4g}{distance:>25}")
    say("")

    # 6. Files for ParaView, with the resolved, fine and total fields at their full degree.
    for name, result in results.items():
        path = arguments.out / f"adv_diff_2d_{name.lower()}.vtu"
        say(f"Wrote {result.write(path, overwrite=arguments.overwrite)}")

    # 7. A picture. Any UFL expression can be drawn, and each group shares a colour scale.
    # Galerkin's spikes would flatten the others, so it keeps a scale of its own.
    solutions = {
        "Exact": exact,
        "Optimal projection": projection.resolved,
        f"VMS, k = {arguments.enrichment}": solution.resolved,
    }
    fine_scales = {
        "Exact fine scales": exact - projection.resolved,
        "VMS fine scales": solution.fine,
    }
    picture = arguments.out / "adv_diff_2d.png"
    vms.plot_fields(
        domain,
        solutions | {"Galerkin (own scale)": galerkin.resolved} | fine_scales,
        groups=[list(solutions), list(fine_scales)],
        columns=3,
        warp=True,
        screenshot=picture,
        show=arguments.show,
        overwrite=arguments.overwrite,
    )
    say(f"Wrote {picture}")
    return 0


def quadrature_degree(arguments: argparse.Namespace) -> int:
    """The source holds the layers too, so it needs more points than smooth data: 25 by default."""
    for_polynomials = 2 * (arguments.degree + arguments.enrichment) + 11
    for_layers = 5 / math.sqrt(arguments.cells * arguments.nu)
    if for_layers > MAX_QUADRATURE_DEGREE:
        warnings.warn(
            "The layers are too thin for the quadrature, so the table is unreliable. "
            "Raise --nu or --cells.",
            stacklevel=1,
        )
    return max(for_polynomials, round(min(for_layers, MAX_QUADRATURE_DEGREE)))


# The rest is the command line. `vms-fenicsx demo` calls `add_arguments` and `run` too.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("--formulation", choices=["direct", "mixed"], default="mixed", help="default: mixed")
    add("--degree", type=int, default=3, metavar="P", help="of the resolved scales; default: 3")
    add("--enrichment", type=int, default=4, metavar="K", help="extra fine degree; default: 4")
    add("--cells", type=count, default=4, metavar="N", help="along each side; default: 4")
    add("--curvilinear", action="store_true", help="use the paper's curved mesh")
    add("--nu", type=diffusivity, default=0.01, help="the diffusivity's scale; default: 0.01")
    add("--strategy", default="assembled", metavar="NAME", help="assembled (default), sparse, ...")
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
