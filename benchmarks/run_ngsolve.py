"""One workload in NGSolve: Galerkin of degree p + k, then its projection.

Both are statically condensed, the mixed form after hybridisation. UMFPACK solves the first, and
NGSolve's sparse Cholesky the second. With a second argument "bddc", GMRES and CG solve them, with
the BDDC preconditioner.
"""

import sys
from typing import Any

import ngsolve as ng
from ngsolve.krylovspace import CGSolver, GMResSolver
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh
from processes import clock, peak_memory, publish
from workloads import WORKLOADS

ng.SetNumThreads(1)
ng.SetHeapSize(50_000_000)
workload, bddc = WORKLOADS[sys.argv[1]], "bddc" in sys.argv
dim, n, mixed = workload.dim, workload.cells, workload.formulation == "mixed"
if dim == 2:
    mesh = MakeStructured2DMesh(not workload.simplices, n, n, flip_triangles=True)
else:
    mesh = MakeStructured3DMesh(not workload.simplices, n, n, n)
kappa = workload.diffusivity(ng, ng.x, ng.y)
kappa = ng.CF(kappa, dims=(2, 2)) if isinstance(kappa, tuple) else kappa
c, normal, dx = ng.CF((1,) * dim), ng.specialcf.normal(dim), ng.dx
dx_of_projection = ng.dx(bonus_intorder=workload.enrichment)  # Its load has degree p + k.
if workload.quadrature_degree:
    cell = mesh[ng.ElementId(0)].type
    rule = ng.IntegrationRule(cell, workload.quadrature_degree)
    dx = dx_of_projection = ng.dx(intrules={cell: rule})


def space_of(degree: int) -> Any:
    if not mixed:
        return ng.H1(mesh, order=degree, dirichlet=".*")
    order = degree - 1
    multipliers = ng.FacetFESpace(mesh, order=order, dirichlet=".*")
    return ng.HDiv(mesh, order=order, discontinuous=True) * ng.L2(mesh, order=order) * multipliers


def symmetric(u: Any, v: Any) -> Any:
    if not mixed:
        return kappa * ng.grad(u) * ng.grad(v)
    return ng.Inv(kappa) * u[0] * v[0] + u[1] * ng.div(v[0]) + ng.div(u[0]) * v[1]


def solved(space: Any, integrand: Any, load: Any, *, is_symmetric: bool) -> Any:
    (u, v), direct = space.TnT(), "sparsecholesky" if is_symmetric else "umfpack"
    form = ng.BilinearForm(space, condense=space.globalorder > 1 or mixed, symmetric=is_symmetric)
    form += integrand(u, v).Compile() * dx
    if mixed:
        form += -(u[2] * v[0] + v[2] * u[0]) * normal * ng.dx(element_boundary=True)
    preconditioner = ng.Preconditioner(form, "bddc", inverse=direct) if bddc else None
    form.Assemble()
    right = (
        ng.LinearForm(load(v).Compile() * (dx_of_projection if is_symmetric else dx)).Assemble().vec
    )
    if bddc:
        krylov = CGSolver if is_symmetric else GMResSolver
        inverse = krylov(form.mat, preconditioner.mat, tol=1e-10, maxiter=500)
    else:
        inverse = form.mat.Inverse(space.FreeDofs(form.condense), direct)
    solution = ng.GridFunction(space)
    if not form.condense:
        solution.vec.data = inverse * right
        return solution
    right.data += form.harmonic_extension_trans * right
    solution.vec.data = inverse * right
    solution.vec.data += form.harmonic_extension * solution.vec
    solution.vec.data += form.inner_solve * right
    return solution


def operator(u: Any, v: Any) -> Any:
    advection = -c * (ng.Inv(kappa) * u[0]) * v[1] if mixed else c * ng.grad(u) * v
    return symmetric(u, v) + advection


start = clock()
fine = space_of(workload.degree + workload.enrichment)
total = solved(fine, operator, lambda v: (1 + ng.x) * (-v[1] if mixed else v), is_symmetric=False)
resolved, known = total, total.components if mixed else total
if workload.enrichment:
    coarse = space_of(workload.degree)
    resolved = solved(coarse, symmetric, lambda v: symmetric(known, v), is_symmetric=True)
seconds, memory = clock() - start, peak_memory()

scalar = resolved.components[1] if mixed else resolved
publish(seconds=seconds, memory=memory, values=[scalar(mesh(*point)) for point in workload.points])
