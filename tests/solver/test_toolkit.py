"""Green's operators, other projectors, users' own forms and closure data."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from problems import distance, layers, paper_case

import vms_fenicsx as vms

pytestmark = pytest.mark.filterwarnings("ignore::vms_fenicsx.ResolutionWarning")
OTHER = vms.unit_interval(9).mesh


def dense(matrix):
    rows, columns = matrix.getSize()
    x, y = matrix.createVecs()
    result = np.zeros((rows, columns))
    for column in range(columns):
        x.array[:] = np.arange(columns) == column
        matrix.mult(x, y)
        result[:, column] = y.array
    return result


def poisson(domain):
    return vms.AdvectionDiffusion(domain, velocity=0, diffusivity=1, bcs=[vms.Dirichlet(0)])


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
@pytest.mark.parametrize("projector", ["energy", "l2"])
def test_operators_equal_the_papers_formulas(projector, formulation):
    problem, _ = layers(vms.unit_square(2), 0.1)
    options = {"projector": projector, "formulation": formulation}
    with vms.Solver(problem, degree=2, enrichment=1, **options) as solver:
        greens, space = solver.greens, solver.fine_space
        g, fine, sigma = (
            dense(op.matrix()) for op in (greens.classic, greens.fine_scale, greens.sigma)
        )
        a, c, e, p = map(
            dense, (greens.symmetric, greens.remainder, greens.embedding, greens.projector)
        )
        correction = solver.correction.getDenseArray().copy()
        np.testing.assert_allclose(
            greens.sigma.matrix(dense=True).getDenseArray(), sigma, atol=1e-10
        )
    free, kept = np.abs(g).sum(axis=0) > 0, np.abs(e).sum(axis=0) > 0
    np.testing.assert_allclose((g @ a)[np.ix_(free, free)], np.eye(free.sum()), atol=1e-10)
    e, p = e[:, kept], p[kept]
    mass = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
    m = a if projector == "energy" else fem.assemble_matrix(fem.form(mass)).to_dense()
    np.testing.assert_allclose(p, np.linalg.solve(e.T @ m @ e, e.T @ m) * free, atol=1e-10)
    np.testing.assert_allclose(fine, g - g @ p.T @ np.linalg.solve(p @ g @ p.T, p @ g), atol=1e-9)
    assert max(np.abs(p @ fine).max(), np.abs(fine @ p.T).max()) < 1e-10 * np.abs(fine).max()
    np.testing.assert_allclose(
        sigma, np.linalg.solve(np.eye(len(c)) + c @ fine, c @ fine), atol=1e-10
    )
    if projector == "energy":
        np.testing.assert_allclose(correction[np.ix_(kept, kept)], -e.T @ sigma @ c @ e, atol=1e-10)


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
def test_operators_on_sources_rebuild_the_fine_scales(formulation):
    problem, _ = paper_case("1d", 4)
    with vms.Solver(problem, degree=2, enrichment=3, formulation=formulation) as solver:
        solution, greens = solver.solve(), solver.greens
        slope = (
            solution.resolved.dx(0) if formulation == "direct" else solution.resolved_flux[0] / 0.01
        )
        fine = greens.fine_scale(1 - slope - greens.sigma(1 - slope))
    assert distance(fine, solution.fine, problem.domain) < 1e-9


def test_a_load_may_be_a_source_a_form_or_a_vector():
    domain = vms.unit_interval(3)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    with vms.Solver(poisson(domain), degree=1, enrichment=1) as solver:
        form = ufl.TestFunction(solver.fine_space) * ufl.dx
        for load in (1.0, form):
            assert distance(solver.greens.classic(load), x * (1 - x) / 2, domain) < 1e-13
        vector = solver.greens.classic(fem.petsc.assemble_vector(fem.form(form)))
        np.testing.assert_allclose(vector.array, solver.greens.classic(1.0).x.array)


@pytest.mark.parametrize("s", [0.25, 0.4])
def test_1d_kernel_is_exact_at_vertices(s):
    vertices = np.linspace(0, 1, 5)
    with vms.Solver(poisson(vms.unit_interval(4)), degree=1, enrichment=2) as solver:
        solution, greens = solver.solve(), solver.greens
        classic = solution.evaluate(vertices, greens.classic.kernel(s))
        fine = solution.evaluate(vertices, greens.fine_scale.kernel(s))
    np.testing.assert_allclose(classic, np.minimum(vertices, s) - vertices * s, atol=1e-14)
    np.testing.assert_allclose(fine, 0, atol=1e-14)


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
def test_2d_kernel_converges_to_the_series(formulation):
    (a, b), points = (0.625, 0.375), np.array([[0.2, 0.8], [0.6, 0.9], [0.1, 0.1]])
    k = np.pi * np.arange(1, 101)[:, None]
    low, high = np.minimum(points[:, 1], b), np.maximum(points[:, 1], b)
    modes = np.sinh(k * low) * np.sinh(k * (1 - high)) / (k * np.sinh(k))
    series = (2 * np.sin(k * a) * np.sin(k * points[:, 0]) * modes).sum(axis=0)
    errors = []
    for enrichment in (1, 3, 6):
        options = {"enrichment": enrichment, "formulation": formulation}
        with vms.Solver(poisson(vms.unit_square(4)), degree=1, **options) as solver:
            kernel = solver.solve().evaluate(points, solver.greens.classic.kernel((a, b)))
        errors.append(np.abs(kernel - series).max())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-6


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
def test_l2_variant_converges_to_the_l2_projection(formulation):
    problem, exact = paper_case("1d", 8)
    options = {"degree": 2, "projector": "l2", "formulation": formulation, "strategy": "assembled"}
    projection = vms.project(problem, exact, **options).resolved
    v = ufl.TestFunction(projection.function_space)
    moments = fem.assemble_vector(fem.form((projection - exact) * v * ufl.dx(degree=60))).array
    assert np.sort(np.abs(moments))[-3 if formulation == "direct" else -1] < 1e-13
    gaps = [
        distance(vms.solve(problem, enrichment=k, **options).resolved, projection, problem.domain)
        for k in (2, 6, 12)
    ]
    assert gaps[0] > 30 * gaps[1] > 1e4 * gaps[2]


def test_a_form_and_a_function_define_the_same_projector():
    problem, _ = layers(vms.unit_square(3), 0.05)
    space = fem.functionspace(problem.domain.mesh, ("P", 1))
    form = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    first, *others = (
        vms.solve(problem, degree=2, projector=projector).resolved
        for projector in ("l2", form, lambda u, v: 5 * u * v * ufl.dx)
    )
    assert max(distance(other, first, problem.domain) for other in others) < 1e-12


def test_dual_basis_is_biorthogonal():
    with vms.Solver(poisson(vms.unit_interval(3)), degree=2, projector="l2") as solver:
        space = solver.coarse_space
        x = space.tabulate_dof_coordinates()[:, 0]
        free, fixed = np.flatnonzero(np.abs(x - 0.5) < 0.49), int(np.argmin(x))
        dual = solver.greens.dual_basis(free[2])
        with pytest.raises(vms.InputError, match="free dof"):
            solver.greens.dual_basis(fixed)
    products = fem.assemble_vector(fem.form(dual * ufl.TestFunction(space) * ufl.dx)).array
    np.testing.assert_allclose(products[free], np.arange(5) == 2, atol=1e-13)


@pytest.mark.parametrize("strategy", ["assembled", "condensed", "iterative"])
def test_own_forms_of_a_rotating_vector_problem(strategy):
    domain = vms.unit_square(3, cell="triangle")
    mesh, x = domain.mesh, ufl.SpatialCoordinate(domain.mesh)
    forms = {
        "symmetric": lambda u, v: 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        "remainder": lambda u, v: ufl.dot(ufl.perp(u), v) * ufl.dx,
        "load": lambda v: x[1] * v[0] * ufl.dx,
    }
    problem = vms.VariationalProblem(
        domain,
        element=lambda degree: basix.ufl.element("P", "triangle", degree, shape=(2,)),
        bcs=[vms.Dirichlet((1.0, 0.5), on="left")],
        **forms,
    )
    solution = vms.solve(problem, degree=1, enrichment=2, strategy=strategy)

    def plain(degree, bilinear, linear):
        space = fem.functionspace(mesh, ("P", degree, (2,)))
        dofs = fem.locate_dofs_topological(space, 1, domain.facets("left"))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        bcs, options = [fem.dirichletbc(np.array([1.0, 0.5]), dofs, space)], {"pc_type": "lu"}
        return LinearProblem(
            bilinear(u, v), linear(v), bcs=bcs, petsc_options=options, petsc_options_prefix="own_"
        ).solve()

    total = plain(
        3, lambda u, v: forms["symmetric"](u, v) + forms["remainder"](u, v), forms["load"]
    )
    resolved = plain(1, forms["symmetric"], lambda v: forms["symmetric"](total, v))
    assert distance(solution.total, total, domain) < 1e-8
    assert distance(solution.resolved, resolved, domain) < 1e-8


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("symmetric.*must be symmetric", {"symmetric": lambda u, v: (u + u.dx(0)) * v * ufl.dx}),
        ("remainder.*just the functions", {"remainder": lambda u, v: v * ufl.dx}),
        ("load.*function", {"load": 1.0}),
        ("remainder.*linear", {"remainder": lambda u, v: (u.dx(0) - 3) * v * ufl.dx}),
        (
            "load.*complex",
            {"load": lambda v: fem.Constant(v.ufl_function_space().mesh, 2j) * v * ufl.dx},
        ),
        (
            "load.*another mesh",
            {
                "load": lambda v: (
                    ufl.SpatialCoordinate(OTHER)[0] * v * ufl.dx(v.ufl_function_space().mesh)
                )
            },
        ),
        ("load.*subdomain_data", {"load": lambda v: v * ufl.ds(2)}),
        ("nested", {"element": lambda degree: basix.ufl.element("P", "interval", 7 - degree)}),
        ("interval cells", {"element": lambda degree: basix.ufl.element("P", "triangle", degree)}),
    ],
)
def test_bad_forms(message, changes):
    data = {
        "element": lambda degree: basix.ufl.element("P", "interval", degree),
        "symmetric": lambda u, v: u * v * ufl.dx,
        "remainder": lambda u, v: 0,
        "load": lambda v: v * ufl.dx,
    }
    with pytest.raises(vms.InputError, match=message):
        vms.solve(vms.VariationalProblem(vms.unit_interval(4), **data | changes), degree=1)


def test_closure_data_give_the_classical_tau():
    problem, exact = paper_case("1d", 8)
    solution = vms.solve(problem, degree=1, enrichment=16)
    closure, h = solution.closure(), 1 / 8
    peclet = h / 0.02
    last = np.argmax(closure.tau.function_space.tabulate_dof_coordinates()[:, 0])
    assert closure.tau.x.array[last] == pytest.approx(h / 2 * (1 / np.tanh(peclet) - 1 / peclet))
    np.testing.assert_allclose(closure.peclet.x.array, peclet)
    gap = (exact - solution.resolved).dx(0)
    energy = fem.assemble_scalar(fem.form(0.01 * gap**2 * ufl.dx(degree=60)))
    assert closure.energy.x.array.sum() == pytest.approx(energy, rel=1e-8)
