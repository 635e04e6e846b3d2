"""One workload in plain DOLFINx: Galerkin of degree p + k, then its projection.

Kernels are compiled with -O3 -march=native, and MUMPS gets the best ordering for the dimension.
With a second argument "iterative", GMRES and ILU(0) solve instead; "compile" only fills the cache.
The stabilised workload borrows the package's own UFL forms, so that both solve the same ones.
"""

import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem
from processes import clock, peak_memory, publish
from workloads import WORKLOADS

workload, iterative = WORKLOADS[sys.argv[1]], "iterative" in sys.argv
dim, mixed, shape = workload.dim, workload.formulation == "mixed", mesh.CellType[workload.cell]
n = 2 if "compile" in sys.argv else workload.cells
if dim == 2:
    domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, shape)
else:
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, shape)
domain.topology.create_connectivity(dim - 1, dim)
domain.topology.create_entity_permutations()
x, c = ufl.SpatialCoordinate(domain), ufl.as_vector([1.0] * dim)
kappa = workload.diffusivity(ufl, x[0], x[1])
kappa = ufl.as_matrix(kappa) if isinstance(kappa, tuple) else kappa
dx = ufl.dx


def space_of(degree: int) -> fem.FunctionSpace:
    if not mixed:
        return fem.functionspace(domain, ("Lagrange", degree))
    cell = domain.basix_cell()
    parts = [basix.ufl.element("RT", cell, degree), basix.ufl.element("DG", cell, degree - 1)]
    return fem.functionspace(domain, basix.ufl.mixed_element(parts))


def symmetric(u: ufl.Argument | fem.Function, v: ufl.Argument) -> ufl.Form:
    if not mixed:
        return ufl.dot(kappa * ufl.grad(u), ufl.grad(v)) * dx
    (q, phi), (w, eta) = ufl.split(u), ufl.split(v)
    return (ufl.dot(ufl.inv(kappa) * q, w) + phi * ufl.div(w) + ufl.div(q) * eta) * dx


def solved(a: ufl.Form, load: ufl.Form, method: str, *, strong: bool = not mixed) -> fem.Function:
    space = a.arguments()[0].ufl_function_space()
    rule = {"quadrature_degree": workload.quadrature_degree} if workload.quadrature_degree else {}
    if workload.uniform and not workload.simplices:  # UFL's estimate is too high for these cells.
        rule = {"quadrature_degree": 2 * (workload.degree + workload.enrichment)}
    a, load = (ufl.Form([i.reconstruct(metadata=rule) for i in f.integrals()]) for f in (a, load))
    dofs = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(domain.topology))
    options = {
        "ksp_type": "preonly",
        "pc_type": method,
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2 if dim == 2 else 5,
        "mat_mumps_icntl_14": 100 if mixed else 20,
    }
    if iterative:
        options = {
            "ksp_type": "gmres",
            "ksp_gmres_restart": 200,
            "ksp_rtol": 1e-10,
            "ksp_max_it": 600,
            "pc_type": "ilu",
        }
    options["ksp_error_if_not_converged"] = not iterative  # speed.py reports a stall.
    return LinearProblem(
        a,
        load,
        bcs=[fem.dirichletbc(0.0, dofs, space)] if strong else [],
        petsc_options=options,
        petsc_options_prefix=f"{method}_",
        jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
    ).solve()


def galerkin_then_projection() -> fem.Function:
    u, v = ufl.TrialFunction(fine), ufl.TestFunction(fine)
    if mixed:
        slope, test = ufl.inv(kappa) * ufl.split(u)[0], -ufl.split(v)[1]
    else:
        slope, test = ufl.grad(u), v
    total = solved(symmetric(u, v) + ufl.dot(c, slope) * test * dx, (1 + x[0]) * test * dx, "lu")
    if not workload.enrichment:
        return total
    u, v = ufl.TrialFunction(coarse), ufl.TestFunction(coarse)
    return solved(symmetric(u, v), symmetric(total, v), "cholesky")


def stabilized_then_projection() -> fem.Function:
    u, v = ufl.TrialFunction(fine), ufl.TestFunction(fine)
    total = solved(forms.symmetric(u, v) + forms.remainder(u, v), forms.load(v), "lu", strong=False)
    u, v = ufl.TrialFunction(coarse), ufl.TestFunction(coarse)
    load = forms.energy(total, v) + sum(forms.weak_essential(total, v))
    return solved(forms.energy(u, v), load, "cholesky")


if workload.stabilization:
    import vms_fenicsx as vms
    from vms_fenicsx.formulations.stabilized import SupgNitsche

    data = {"velocity": (1.0,) * dim, "diffusivity": kappa, "source": 1 + x[0]}
    problem = vms.AdvectionDiffusion(domain, bcs=[vms.Dirichlet(0.0)], **data)
    forms = SupgNitsche(problem, workload.degree, workload.enrichment)

start = clock()
fine = space_of(workload.degree + workload.enrichment)
coarse = space_of(workload.degree) if workload.enrichment else fine
resolved = stabilized_then_projection() if workload.stabilization else galerkin_then_projection()
seconds, memory = clock() - start, peak_memory()

points = np.pad(workload.points, ((0, 0), (0, 3 - dim)))
near = geometry.compute_collisions_points(geometry.bb_tree(domain, dim), points)
cells = geometry.compute_colliding_cells(domain, near, points)
scalar = resolved.sub(1).collapse() if mixed else resolved
values = scalar.eval(points, cells.array[cells.offsets[:-1]])
publish(seconds=seconds, memory=memory, values=values.ravel().tolist())
