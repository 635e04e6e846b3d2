"""Stabilisation, bounds, the tolerance and the resolution warning."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from meshes import CELLS, small_domain
from problems import distance, eriksson_johnson, h1_distance, layers, manufactured, paper_case

import vms_fenicsx as vms
from vms_fenicsx.cellwise import sample

SET_UPS = {
    "square": (16, "quadrilateral", (1.0, 1.0)),
    "stretched": ((32, 8), "quadrilateral", (1.0, 1.0)),
    "triangles": (16, "triangle", (1.0, 1.0)),
    "oblique": (16, "quadrilateral", (1.0, -0.3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("set_up", SET_UPS)
@pytest.mark.parametrize(
    ("nu", "limits"),
    [(3e-3, [0.01, 0.01]), (1e-3, [0.01, 0.01]), (1e-6, [0.002] * 3), (1e-8, [0.002])],
)
def test_distance_to_the_exact_projection(set_up, nu, limits):
    cells, cell, velocity = SET_UPS[set_up]
    problem, exact = layers(vms.unit_square(cells, cell=cell), nu, velocity)
    for degree, limit in enumerate(limits, start=1):
        projection = vms.project(
            problem, exact, degree=degree, quadrature_degree=60 if nu > 1e-4 else 12
        )
        solution = vms.solve(problem, degree=degree, stabilization="supg")
        assert h1_distance(solution.resolved, projection.resolved, problem.domain) < limit


def test_projection_finds_a_layer_that_the_quadrature_misses():
    domain = vms.unit_interval(4)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    exact = x - ufl.exp((x - 1) / 1e-9)
    projection = vms.project(manufactured(domain, x, (1.0,), 1e-9), exact, degree=1)
    np.testing.assert_allclose(projection.evaluate([0.25, 0.75, 1.0]), [0.25, 0.75, 0], atol=1e-12)


def test_eriksson_johnson_with_nonzero_data():
    problem, exact = eriksson_johnson(vms.unit_square(8), 1e-6)
    solution = vms.solve(problem, degree=2, stabilization="supg")
    projection = vms.project(problem, exact, degree=2)
    assert h1_distance(solution.resolved, projection.resolved, problem.domain) < 1e-4
    assert solution.evaluate((1.0, 0.3)) == pytest.approx(0, abs=1e-14)
    assert solution.evaluate((1.0, 0.3), "total") == pytest.approx(np.cos(0.3 * np.pi), abs=1e-3)


def test_classical_supg_is_nodally_exact_in_the_limit():
    bcs = [vms.Dirichlet(0)]
    problem = vms.AdvectionDiffusion(
        vms.unit_interval(10), velocity=1, diffusivity=1e-9, source=1, bcs=bcs
    )
    solution = vms.solve(problem, degree=1, enrichment=0, stabilization="supg")
    np.testing.assert_allclose(
        solution.evaluate(np.arange(11) / 10), [*np.arange(10) / 10, 0], atol=1e-7
    )


@pytest.mark.parametrize("enrichment", [0, 2])
@pytest.mark.parametrize("nu", [1.0, 1e-6])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_stabilization_keeps_the_rate(degree, nu, enrichment):
    errors = []
    for cells in (8, 16):
        domain = vms.unit_square(cells, cell="triangle")
        x, y = ufl.SpatialCoordinate(domain.mesh)
        exact = ufl.sin(2 * x + 1) * ufl.cos(3 * y)
        problem = manufactured(domain, exact, (1 + y, 0.5), nu)
        solution = vms.solve(problem, degree=degree, enrichment=enrichment, stabilization="supg")
        errors.append(h1_distance(solution.resolved, exact, domain))
    assert np.log2(errors[0] / errors[1]) > degree - 0.1


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bounds_hold_at_every_point(cell, degree):
    domain = small_domain(cell, curved=True)
    x = ufl.SpatialCoordinate(domain.mesh)
    problem = vms.AdvectionDiffusion(
        domain,
        velocity=0 * x,
        diffusivity=0.05,
        source=ufl.sin(7 * x[0]) + 0.1,
        bcs=[vms.Dirichlet(0, on="left")],
    )
    free = vms.solve(problem, degree=degree, enrichment=1)
    low, high = sorted([0, 0.5 * free.mean()])
    solution = vms.solve(problem, degree=degree, enrichment=1, bounds=(low, high))
    points = np.random.default_rng(0).dirichlet(np.ones(len(x) + 1), 300)[:, 1:]
    points = (
        points
        if domain.mesh.ufl_cell().is_simplex
        else np.random.default_rng(0).random(points.shape)
    )
    values = sample(solution.resolved, domain.mesh, points)
    assert low - 1e-13 < values.min() < values.max() < high + 1e-13
    assert solution.report.bounds_distance > 0.01
    change = solution.integral() - free.integral()
    assert solution.report.bounds_integral_change == pytest.approx(change, rel=1e-9)
    assert distance(solution.resolved + solution.fine, free.total, domain) < 1e-12


@given(st.floats(0.1, 0.9), st.sampled_from(["condensed", "iterative"]))
def test_bounds_give_the_best_approximation(fraction, strategy):
    problem, _ = layers(vms.unit_square(5), 0.1)
    free = vms.solve(problem, degree=1, enrichment=1).resolved
    space, high = free.function_space, fraction * free.x.array.max()
    form = ufl.dot(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * ufl.dx
    inside = np.flatnonzero(free.x.array > 1e-12)
    root = np.linalg.cholesky(
        fem.assemble_matrix(fem.form(form)).to_dense()[np.ix_(inside, inside)]
    ).T
    best = scipy.optimize.lsq_linear(root, root @ free.x.array[inside], (-np.inf, high), "bvls")
    solution = vms.solve(problem, degree=1, enrichment=1, bounds=(None, high), strategy=strategy)
    assert solution.report.bounds_norm == "energy"
    np.testing.assert_allclose(solution.resolved.x.array[inside], best.x, atol=1e-7)


def test_bounds_that_hold_already_change_nothing():
    problem, _ = layers(vms.unit_square(4), 0.1)
    free, bounded = (vms.solve(problem, degree=2, bounds=bounds) for bounds in (None, (-1, 2)))
    np.testing.assert_array_equal(bounded.resolved.x.array, free.resolved.x.array)
    assert bounded.report.bounds_distance == 0


def test_bounds_keep_the_plateau_before_an_outflow_layer():
    bcs = [vms.Dirichlet(1, on="left"), vms.Dirichlet(0, on="right")]
    problem = vms.AdvectionDiffusion(vms.unit_interval(20), velocity=1, diffusivity=1e-8, bcs=bcs)
    solution = vms.solve(problem, degree=2, stabilization="supg", bounds=(0, 1))
    assert solution.report.bounds_norm == "l2"
    np.testing.assert_allclose(solution.evaluate([0.3, 0.6, 0.85]), 1, atol=1e-6)


@pytest.mark.parametrize("tolerance", [3e-2, 1e-3])
@pytest.mark.parametrize(
    ("case", "degree", "formulation"),
    [
        ("1d", 1, "direct"),
        ("1d", 3, "mixed"),
        pytest.param("2d", 3, "direct", marks=pytest.mark.slow),
    ],
)
def test_tolerance_is_met_and_the_estimate_is_sharp(case, degree, formulation, tolerance):
    problem, exact = paper_case(case, 4)
    options = {"degree": degree, "formulation": formulation, "quadrature_degree": 40}
    with vms.Solver(problem, tolerance=tolerance, **options) as solver:
        solution = solver.solve()
        fine_degree = solver.fine_space.ufl_element().embedded_superdegree
    assert fine_degree == degree + solution.report.enrichment
    projection = vms.project(problem, exact, **options)
    measure = h1_distance if formulation == "direct" else distance
    true = measure(solution.resolved, projection.resolved, problem.domain)
    assert true <= tolerance
    assert true / 1.5 < solution.report.estimate < true * 1.5


def test_an_unreachable_tolerance_is_an_error():
    with pytest.raises(vms.SolverError, match=r"not met.*max_enrichment"):
        vms.solve(paper_case("1d", 4)[0], degree=1, tolerance=1e-9, max_enrichment=5)


def warnings_of(problem, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vms.solve(problem, **options)
    return caught


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
@pytest.mark.parametrize(
    ("nu", "degree", "enrichment"), [(1e-3, 1, 4), (1e-3, 2, 4), (1e-6, 2, 4), (1e-2, 1, 0)]
)
def test_a_missed_layer_gives_one_warning(formulation, nu, degree, enrichment):
    problem, _ = layers(vms.unit_square(16), nu)
    (warning,) = warnings_of(problem, degree=degree, enrichment=enrichment, formulation=formulation)
    assert warning.category is vms.ResolutionWarning
    assert warning.filename == __file__
    assert f"{np.sqrt(2) / 16 / (2 * nu):.3g}" in str(warning.message)
    assert 'stabilization="supg"' in str(warning.message)


def test_sound_solutions_give_no_warning():
    for formulation in ("direct", "mixed"):
        for case, degree in (("1d", 1), ("1d", 2), ("2d", 1), ("2d", 3)):
            assert not warnings_of(paper_case(case, 4)[0], degree=degree, formulation=formulation)
    domain = vms.unit_square(8)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    for exact in (ufl.sin(3 * x) * ufl.sin(2 * y), ufl.sin(3 * (0.6 * x - y)), 300 + 1e-30 * x):
        for enrichment in (2, 4):
            assert not warnings_of(
                manufactured(domain, exact, (1, 0.6), 1e-6), degree=2, enrichment=enrichment
            )
        assert not warnings_of(
            manufactured(domain, exact, (1, 0.6), 1e-4), degree=2, formulation="mixed"
        )
    assert not warnings_of(layers(domain, 1e-6)[0], degree=1, stabilization="supg")
