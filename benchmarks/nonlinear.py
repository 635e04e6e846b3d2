"""Newton's method against DOLFINx's NonlinearProblem: python benchmarks/nonlinear.py

Both solve (phi, 1) . grad(phi) - div((0.1 + phi^2) grad(phi)) = 1 with degree 7 on 64 x 64 cells.
DOLFINx gets the same quadrature, tuned kernels from its cache, MUMPS, and as its guess the
solution of degree 3, as ours has. Only ours also projects.
"""

import sys

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from processes import clock

import vms_fenicsx as vms
from vms_fenicsx.parallel import one_blas_thread

OPTIONS = {
    "snes_rtol": 1e-8,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}


def plain(domain: vms.Domain, degree: int, guess: fem.Function | None) -> tuple[fem.Function, int]:
    space = fem.functionspace(domain.mesh, ("Lagrange", degree))
    phi, v = fem.Function(space), ufl.TestFunction(space)
    if guess is not None:
        phi.interpolate(guess)
    terms = (0.1 + phi**2) * ufl.dot(ufl.grad(phi), ufl.grad(v))
    terms += (phi * phi.dx(0) + phi.dx(1) - 1) * v
    problem = NonlinearProblem(
        terms * ufl.dx(degree=3 * degree),
        phi,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, domain.facets()), space)],
        petsc_options=OPTIONS,
        petsc_options_prefix=f"degree_{degree}_",
        jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
    )
    problem.solve()
    return phi, problem.solver.getIterationNumber()


def compare(cells: int) -> str:
    domain = vms.unit_square(cells)
    start = clock()
    phi = vms.unknown(domain)
    problem = vms.AdvectionDiffusion(
        domain, velocity=(phi, 1), diffusivity=0.1 + phi**2, source=1, bcs=[vms.Dirichlet(0)]
    )
    solution = vms.solve(problem, degree=3, enrichment=4)
    middle = clock()
    theirs, iterations = plain(domain, 7, plain(domain, 3, None)[0])
    ours, peer = middle - start, clock() - middle
    gap = np.abs(solution.total.x.array - theirs.x.array).max()
    return (
        f"vms_fenicsx: {ours:.2f} s, {solution.report.newton_iterations} Jacobians of degree 7\n"
        f"DOLFINx:     {peer:.2f} s, {iterations}\n"
        f"ours / this: {ours / peer:.2f}; the largest difference is {gap:.0e}"
    )


if __name__ == "__main__":
    with one_blas_thread():
        compare(2)  # Fills the cache of compiled forms.
        print(compare(int(sys.argv[1]) if len(sys.argv) > 1 else 64))
