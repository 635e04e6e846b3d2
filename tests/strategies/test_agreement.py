"""The identity against plain DOLFINx, and the strategies against each other."""

import warnings
from functools import partial

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from meshes import CELLS, small_domain
from problems import distance, every_condition, smooth_data

import vms_fenicsx as vms

pytestmark = pytest.mark.filterwarnings("ignore::vms_fenicsx.ResolutionWarning")
FORMULATIONS = ["direct", "mixed"]
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def plain_galerkin(domain, formulation, degree, quadrature):
    """Neumann data on the right side and Dirichlet data elsewhere, in DOLFINx alone."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    c, kappa, f, g = smooth_data(mesh)
    n, right = ufl.FacetNormal(mesh), domain.facets("right")
    rule = {"quadrature_degree": quadrature}
    dx, ds = ufl.dx(metadata=rule), ufl.ds(subdomain_data=domain.facet_tags, metadata=rule)
    if formulation == "direct":
        space = fem.functionspace(mesh, ("P", degree))
        u, v, data = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
        data.interpolate(fem.Expression(g, space.element.interpolation_points))
        held = np.setdiff1d(domain.facets(None), right)
        bc = fem.dirichletbc(data, fem.locate_dofs_topological(space, dim - 1, held))
        a = (ufl.dot(kappa * ufl.grad(u), ufl.grad(v)) + ufl.dot(c, ufl.grad(u)) * v) * dx
        load = f * v * dx + ufl.dot(g * c, n) * v * ds(domain.boundaries["right"])
    else:
        cell = mesh.basix_cell()
        flux = ("P", cell, degree) if dim == 1 else ("RT", cell, degree)
        flux = basix.ufl.element(*flux, shape=(dim,))
        scalar = basix.ufl.element("DG", cell, degree - 1)
        space = fem.functionspace(mesh, basix.ufl.mixed_element([flux, scalar]))
        (q, phi), (w, eta) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        fluxes = space.sub(0).collapse()[0]
        data = fem.Function(fluxes)
        data.interpolate(fem.Expression(g * c, fluxes.element.interpolation_points))
        dofs = fem.locate_dofs_topological((space.sub(0), fluxes), dim - 1, right)
        bc = fem.dirichletbc(data, dofs, space.sub(0))
        slope = ufl.inv(kappa) * q
        a = (ufl.dot(slope, w) + phi * ufl.div(w) + (ufl.dot(c, slope) - ufl.div(q)) * eta) * dx
        load = f * eta * dx + g * ufl.dot(w, n) * ds
    u = LinearProblem(a, load, bcs=[bc], petsc_options=MUMPS, petsc_options_prefix="plain_").solve()
    return (u,) if formulation == "direct" else ufl.split(u)[::-1]


@pytest.mark.slow
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("cell", CELLS)
def test_resolved_plus_fine_is_plain_galerkin(cell, formulation):
    domain = small_domain(cell, curved=True)
    c, kappa, f, g = smooth_data(domain.mesh)
    flux = ufl.dot(g * c, ufl.FacetNormal(domain.mesh))
    bcs = [vms.Dirichlet(g), vms.Neumann(flux, on="right")]
    problem = vms.AdvectionDiffusion(domain, velocity=c, diffusivity=kappa, source=f, bcs=bcs)
    expected = plain_galerkin(domain, formulation, 3, 8)
    options = {"formulation": formulation, "quadrature_degree": 8, "strategy": "assembled"}
    solution = vms.solve(problem, degree=1, enrichment=2, **options)
    assert distance(solution.resolved + solution.fine, expected[0], domain) < 1e-10
    if formulation == "mixed":
        assert distance(solution.resolved_flux + solution.fine_flux, expected[1], domain) < 1e-10


TOLERANCES = {"sparse": 1e-9, "condensed": 1e-9, "iterative": 1e-7}


def assert_strategies_agree(problem, others=TOLERANCES, **options):
    paper = vms.solve(problem, strategy="assembled", **options)
    assert paper.report.assembler == "dolfinx"
    for strategy in others:
        other = vms.solve(problem, strategy=strategy, **options)
        for name in paper.fields:
            pair = (getattr(solution, name) for solution in (other, paper))
            assert distance(*pair, problem.domain) < TOLERANCES[strategy], (strategy, name)


@pytest.mark.slow
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("cell", CELLS)
def test_strategies_agree_with_every_condition(cell, formulation, curved):
    for problem in every_condition(small_domain(cell, curved), conservative=curved):
        assert_strategies_agree(problem, degree=2, enrichment=1, formulation=formulation)


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
def test_strategies_agree_when_stabilized(cell):
    for problem in every_condition(small_domain(cell, curved=True), scale=1e-5):
        assert_strategies_agree(problem, degree=1, enrichment=2, stabilization="supg")


@pytest.mark.parametrize(
    "options",
    [
        {"enrichment": 0},
        {"enrichment": 0, "formulation": "mixed"},
        {"enrichment": 0, "stabilization": "supg"},
        {"formulation": "mixed", "scalar_map": "piola"},
        {"projector": "l2"},
        {"projector": "l2", "formulation": "mixed"},
        {"projector": "l2", "stabilization": "supg"},
        {"projector": lambda u, v: (u * v + 0.1 * u.dx(0) * v.dx(0)) * ufl.dx},
        {"bounds": (None, 2.5)},
    ],
    ids=lambda options: "-".join(v if isinstance(v, str) else k for k, v in options.items()),
)
def test_strategies_agree_with_every_option(options):
    (problem,) = every_condition(small_domain("quadrilateral", curved=True))
    paper = vms.solve(problem, degree=2, **{"enrichment": 2, "strategy": "assembled", **options})
    for strategy in ("sparse", "condensed", "iterative"):
        other = vms.solve(problem, degree=2, **{"enrichment": 2, "strategy": strategy, **options})
        assert distance(other.resolved, paper.resolved, problem.domain) < 1e-8
        assert distance(other.total, paper.total, problem.domain) < 1e-8


@pytest.mark.mpi
@pytest.mark.slow
def test_both_assemblers_agree_on_three_ranks(mpirun):
    assert "assemblers agree" in mpirun(3, "-m", "mpi4py", __file__, timeout=600).stdout


if __name__ == "__main__":
    import quick_compiles  # noqa: F401

    agree = partial(assert_strategies_agree, others=["condensed"])
    warnings.simplefilter("ignore", vms.ResolutionWarning)
    for cell in CELLS:
        domain = small_domain(cell, curved=True)
        for problem in every_condition(domain, conservative=True):
            for formulation in FORMULATIONS:
                agree(problem, degree=2, enrichment=1, formulation=formulation)
        for problem in every_condition(domain, scale=1e-5):
            agree(problem, degree=1, enrichment=2, stabilization="supg")
    print("assemblers agree")
