"""Facts about the method that the documentation states."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from meshes import CELLS, small_domain
from petsc4py import PETSc
from problems import distance, every_condition, layers, manufactured, paper_case

import vms_fenicsx as vms
from vms_fenicsx.cellwise import integrate

pytestmark = pytest.mark.filterwarnings("ignore::vms_fenicsx.ResolutionWarning")


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_fine_scales_are_orthogonal_by_dolfinxs_assembly(degree):
    problem, _ = paper_case("1d", 4)
    for k in range(1, 5):
        options = {"degree": degree, "enrichment": k, "strategy": "assembled"}
        direct = vms.solve(problem, **options)
        mixed = vms.solve(problem, formulation="mixed", **options)
        v = ufl.TestFunction(direct.resolved.function_space)
        w = ufl.TestFunction(mixed.resolved_flux.function_space)
        eta = ufl.TestFunction(mixed.resolved.function_space)
        slope = mixed.fine_flux / 0.01
        forms = [
            ufl.dot(ufl.grad(v), ufl.grad(direct.fine)),
            ufl.dot(w, slope) + ufl.div(w) * mixed.fine,
            eta * ufl.div(slope),
        ]
        products = [fem.assemble_vector(fem.form(form * ufl.dx)).array for form in forms]
        x = direct.resolved.function_space.tabulate_dof_coordinates()[:, 0]
        products[0] = products[0][np.abs(x - 0.5) < 0.499]
        assert np.abs(np.concatenate(products)).max() < 1e-10


def test_1d_correction_tends_to_the_optimal_artificial_diffusion():
    cells, c, nu = 8, 1.0, 0.01
    h = 1 / cells
    peclet = c * h / (2 * nu)
    artificial = c * h / 2 * (1 / np.tanh(peclet) - 1 / peclet)
    stiffness = artificial / h * (2 * np.eye(7) - np.eye(7, k=1) - np.eye(7, k=-1))
    gaps = []
    for k in (2, 6, 16):
        with vms.Solver(paper_case("1d", cells)[0], degree=1, enrichment=k) as solver:
            inside = np.argsort(solver.coarse_space.tabulate_dof_coordinates()[:, 0])[1:-1]
            correction = solver.correction
        assert isinstance(correction, PETSc.Mat)
        gaps.append(np.abs(correction.getDenseArray()[np.ix_(inside, inside)] - stiffness).max())
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 1e-10


def test_correction_is_dense_in_2d():
    problem, _ = layers(vms.unit_square(5), 0.02)
    with vms.Solver(problem, degree=1, enrichment=2) as solver:
        assert (np.abs(solver.correction.getDenseArray()) > 1e-14).sum() == 16**2


def test_assembled_strategy_factorizes_no_unsymmetric_fine_matrix(monkeypatch):
    from vms_fenicsx.linalg import solvers

    seen, set_up = [], solvers.LinearSolver._set_up

    def spy(self, configure):
        seen.append(self.matrix.isSymmetric(1e-10 * self.matrix.norm()))
        return set_up(self, configure)

    monkeypatch.setattr(solvers.LinearSolver, "_set_up", spy)
    vms.solve(paper_case("2d", 2)[0], degree=2, enrichment=2, strategy="assembled")
    assert seen == [True, True]


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
def test_resolved_is_the_projection_of_the_total(formulation):
    problem, _ = layers(vms.unit_square(3, cell="triangle"), 0.05)
    solution = vms.solve(problem, degree=2, enrichment=2, formulation=formulation)
    if formulation == "direct":
        projection = vms.project(problem, solution.total, degree=2)
        assert distance(solution.resolved, projection.resolved, problem.domain) < 1e-12
    else:
        eta = ufl.TestFunction(solution.resolved.function_space)
        balance = fem.assemble_vector(fem.form(eta * ufl.div(solution.fine_flux) * ufl.dx))
        assert np.abs(balance.array).max() < 1e-13


@pytest.mark.parametrize(("degree", "at_nodes", "anywhere"), [(1, 1.01, 1.01), (2, 1.36, 1.53)])
def test_optimal_projection_is_not_monotone(degree, at_nodes, anywhere):
    problem, exact = layers(vms.unit_square(16), 1e-6)
    projection = vms.project(problem, exact, degree=degree)
    assert projection.resolved.x.array.max() == pytest.approx(at_nodes, abs=0.01)
    assert projection.extrema().maximum == pytest.approx(anywhere, abs=0.01)


@pytest.mark.parametrize(("nu", "error"), [(0.01, 0.24), (0.0015, 2.5)])
def test_mixed_projection_grows_at_an_unresolved_layer(nu, error):
    domain = vms.unit_interval(4)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    exact = x - ufl.exp((x - 1) / nu)
    projection = vms.project(
        manufactured(domain, exact, (1.0,), nu),
        exact,
        degree=3,
        formulation="mixed",
        quadrature_degree=200,
    )
    assert vms.errors(projection, exact).l2_error == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
@pytest.mark.parametrize("cell", CELLS)
@given(seed=st.integers(0, 10**6))
@pytest.mark.slow
def test_polynomials_are_reproduced(cell, formulation, seed):
    domain, random = small_domain(cell), np.random.default_rng(seed)
    x = ufl.SpatialCoordinate(domain.mesh)
    exact = ufl.dot(ufl.as_vector(random.normal(size=len(x)).tolist()), x) + random.normal()
    root = random.normal(size=(len(x), len(x)))
    kappa = ufl.as_matrix((root @ root.T + 0.1 * np.eye(len(x))).tolist())
    flux = ufl.dot(kappa * ufl.grad(exact), ufl.FacetNormal(domain.mesh))
    bcs = [vms.Neumann(flux), vms.Dirichlet(exact, on="left")]
    problem = manufactured(domain, exact, random.normal(size=len(x)).tolist(), kappa, bcs)
    degree = 1 if formulation == "direct" else 2
    solution = vms.solve(problem, degree=degree, enrichment=1, formulation=formulation)
    assert distance(solution.resolved, exact, domain) < 1e-9


@pytest.mark.parametrize("strategy", ["assembled", "condensed", "iterative"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"formulation": "mixed"},
        {"stabilization": "supg"},
        {"projector": "l2", "bounds": (None, 2)},
    ],
    ids=["direct", "mixed", "supg", "l2-bounds"],
)
def test_scaling_the_equation_changes_nothing(strategy, options):
    domain = small_domain("quadrilateral", curved=True)
    (base,) = every_condition(domain)
    x = ufl.SpatialCoordinate(domain.mesh)

    def solved(s):
        data = {
            name: s * getattr(base, name)
            for name in ("velocity", "diffusivity", "source", "reaction")
        }
        bcs = [
            vms.Inflow(1.0, on="left"),
            vms.Neumann(0.1 * s, on="right"),
            vms.Dirichlet(x[0], on="bottom"),
            vms.Robin(s, 0.5, on="top"),
        ]
        problem = vms.AdvectionDiffusion(domain, bcs=bcs, **data)
        return vms.solve(problem, degree=2, enrichment=1, strategy=strategy, **options).resolved

    unit = solved(1.0)
    for scale in (1e-12, 1e12):
        assert distance(solved(scale), unit, domain) < 1e-9


def test_errors_of_a_projection():
    problem, exact = paper_case("1d", 4)
    found = vms.errors(vms.project(problem, exact, degree=2), exact)
    assert found.error_projection < 1e-12
    assert found["l2_error"] == found.l2_error == pytest.approx(0.1401595, rel=1e-6)
    assert integrate(vms.project(problem, exact, degree=2).fine ** 2, problem.domain.mesh, 4) == 0
