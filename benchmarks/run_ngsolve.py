"""One workload in NGSolve: Galerkin of degree p + k, then its projection.

Both are statically condensed, the mixed form after hybridisation. UMFPACK solves the first, and
NGSolve's sparse Cholesky the second.
"""

import sys
import time
from typing import Any

import ngsolve as ng
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh
from processes import peak_memory, publish
from workloads import WORKLOADS

ng.SetNumThreads(1)
ng.SetHeapSize(50_000_000)
workload = WORKLOADS[sys.argv[1]]
dim, n, mixed = workload.dim, workload.cells, workload.formulation == "mixed"
mesh = MakeStructured2DMesh(nx=n, ny=n) if dim == 2 else MakeStructured3DMesh(nx=n, ny=n, nz=n)
kappa = workload.diffusivity(ng, ng.x, ng.y)
kappa = ng.CF(kappa, dims=(2, 2)) if dim == 2 else kappa
c, normal, cell = ng.CF((1,) * dim), ng.specialcf.normal(dim), ng.QUAD if dim == 2 else ng.HEX
dx = ng.dx(intrules={cell: ng.IntegrationRule(cell, workload.quadrature_degree)})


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
    u, v = space.TnT()
    form = ng.BilinearForm(space, condense=True, symmetric=is_symmetric)
    form += integrand(u, v).Compile() * dx
    if mixed:
        form += -(u[2] * v[0] + v[2] * u[0]) * normal * ng.dx(element_boundary=True)
    form.Assemble()
    right = ng.LinearForm(load(v).Compile() * dx).Assemble().vec
    inverse = form.mat.Inverse(
        space.FreeDofs(True), "sparsecholesky" if is_symmetric else "umfpack"
    )
    solution = ng.GridFunction(space)
    right.data += form.harmonic_extension_trans * right
    solution.vec.data = inverse * right
    solution.vec.data += form.harmonic_extension * solution.vec
    solution.vec.data += form.inner_solve * right
    return solution


def operator(u: Any, v: Any) -> Any:
    advection = -c * (ng.Inv(kappa) * u[0]) * v[1] if mixed else c * ng.grad(u) * v
    return symmetric(u, v) + advection


start = time.perf_counter()
fine, coarse = space_of(workload.degree + workload.enrichment), space_of(workload.degree)
total = solved(fine, operator, lambda v: (1 + ng.x) * (-v[1] if mixed else v), is_symmetric=False)
known = total.components if mixed else total
resolved = solved(coarse, symmetric, lambda v: symmetric(known, v), is_symmetric=True)
seconds, memory = time.perf_counter() - start, peak_memory()

scalar = resolved.components[1] if mixed else resolved
publish(seconds=seconds, memory=memory, values=[scalar(mesh(*point)) for point in workload.points])
