"""The iteration on hard problems, and in any units and shapes."""

import logging
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import vms_fenicsx as vms
from vms_fenicsx.strategies import iterative

pytestmark = pytest.mark.filterwarnings("ignore::vms_fenicsx.ResolutionWarning")
FORMULATIONS = ["direct", "mixed"]


def assert_close(solution, expected, tolerance):
    for name in ("total", "resolved"):
        found, wanted = (getattr(s, name).x.array for s in (solution, expected))
        assert np.abs(found - wanted).max() <= tolerance * np.abs(wanted).max(), name


def eddy(cells=5):
    domain = vms.box((0, 0, 0), (2, 2, 1), cells, "tetrahedron")
    x, y, _ = np.pi / 2 * ufl.SpatialCoordinate(domain.mesh)
    speed = fem.Constant(domain.mesh, 3.0)
    c = speed * ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y), 0])
    bcs = [vms.Dirichlet(2.0, "bottom"), vms.Dirichlet(-1.0, "top")]
    return vms.AdvectionDiffusion(domain, velocity=c, diffusivity=1e-5, bcs=bcs), speed


def test_closed_streamlines_get_a_stronger_preconditioner_which_is_kept(caplog):
    problem, speed = eddy()
    options = {"degree": 1, "enrichment": 2, "stabilization": "supg"}
    with (
        caplog.at_level(logging.INFO, "vms_fenicsx"),
        vms.Solver(problem, strategy="iterative", **options) as solver,
    ):
        solver.solve()
        speed.value = 2.0
        solution = solver.solve()
    assert caplog.text.count("stagnated") == 1
    assert solution.report.iterations < 15
    assert_close(solution, vms.solve(problem, strategy="condensed", **options), 1e-7)


def test_without_the_memory_for_factors_more_fill_serves(caplog, monkeypatch):
    for cost in ("low_rank_cost", "factorization_cost"):
        monkeypatch.setattr(iterative, cost, lambda *_: iterative.Cost(1e18, 0))
    problem, options = eddy()[0], {"degree": 1, "enrichment": 2, "stabilization": "supg"}
    with caplog.at_level(logging.INFO, "vms_fenicsx"):
        solution = vms.solve(problem, strategy="iterative", **options)
    assert "turns to ILU(1)" in caplog.text
    assert_close(solution, vms.solve(problem, strategy="condensed", **options), 1e-7)


def test_flat_cells_go_straight_to_exact_factors(caplog):
    domain = vms.box((0, 0, 0), (1, 1, 2e-4), (9, 9, 3), "tetrahedron")
    bcs = [vms.Dirichlet(300.0, "left")]
    problem = vms.AdvectionDiffusion(domain, velocity=0, diffusivity=1, source=2, bcs=bcs)
    with caplog.at_level(logging.INFO, "vms_fenicsx"):
        solution = vms.solve(problem, degree=2, enrichment=2, strategy="iterative")
    assert "turns to exact factors" in caplog.text
    assert "rough" not in caplog.text
    assert solution.evaluate([[0.5, 0.3, 1e-4]])[0] == pytest.approx(300.75, abs=1e-6)


def test_a_tolerance_or_another_solvers_options_leave_the_ladder_in_place():
    options = {"ksp_rtol": 1e-7, "projection_ksp_max_it": 300}
    method = {"degree": 1, "enrichment": 2, "stabilization": "supg", "strategy": "iterative"}
    assert vms.solve(eddy()[0], petsc_options=options, **method).report.iterations < 15


def test_unstabilized_advection_converges():
    bcs = [vms.Dirichlet(0.0)]
    problem = vms.AdvectionDiffusion(
        vms.unit_cube(5), velocity=(1, 0.3, 0.5), diffusivity=1e-6, source=1, bcs=bcs
    )
    pair = (
        vms.solve(problem, degree=1, enrichment=2, strategy=s) for s in ("iterative", "condensed")
    )
    assert_close(*pair, 1e-7)


def scaled_problem(length, time, unit):
    domain = vms.box((0, 0, 0), (length,) * 3, 3)
    return vms.AdvectionDiffusion(
        domain,
        velocity=tuple(np.array([3.0, 1.0, 0.0]) * length / time),
        diffusivity=length**2 / time,
        source=unit / time,
        bcs=[vms.Dirichlet(unit, "left"), vms.Dirichlet(0.0, "right")],
    )


@pytest.mark.parametrize("formulation", FORMULATIONS)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(-9, 6), st.integers(-9, 12), st.integers(-30, 30))
def test_units_change_nothing(formulation, length, time, unit):
    options = {"degree": 2, "enrichment": 1, "formulation": formulation, "strategy": "iterative"}
    plain = vms.solve(scaled_problem(1.0, 1.0, 1.0), **options)
    scaled = vms.solve(scaled_problem(10.0**length, 10.0**time, 10.0**unit), **options)
    assert abs(scaled.report.iterations - plain.report.iterations) <= 1
    for name in ("total", "resolved"):
        found, wanted = (getattr(s, name).x.array for s in (scaled, plain))
        np.testing.assert_allclose(found / 10.0**unit, wanted, atol=1e-8)


@pytest.mark.parametrize(
    ("cell", "formulation"),
    [(cell, form) for cell in ("hexahedron", "tetrahedron") for form in ("direct", "mixed")],
)
def test_thin_cells_hide_no_error(cell, formulation):
    """The rough data across the layer make a large load, beside which the smooth error is lost."""
    domain = vms.box((0, 0, 0), (2000, 2000, 1), (5, 4, 3), cell)
    x, y, z = ufl.SpatialCoordinate(domain.mesh)
    exact = (x / 2000) * (y / 2000) + z * (1 - z)
    slope = ufl.dot(ufl.grad(exact), ufl.FacetNormal(domain.mesh))
    bcs = [vms.Neumann(slope), vms.Dirichlet(exact, "left")]
    problem = vms.AdvectionDiffusion(domain, velocity=0, diffusivity=1, source=2, bcs=bcs)
    degree = 2 if formulation == "direct" else 3
    options = {"enrichment": int(formulation == "direct"), "formulation": formulation}
    solution = vms.solve(problem, degree=degree, strategy="iterative", **options)
    for field in ("total", "resolved"):
        found = solution.evaluate([[1500, 1300, 0.4]], field)[0]
        assert found == pytest.approx(0.75 * 0.65 + 0.24, abs=1e-5)


def sandwich(contrast, cell):
    """A conductor held at 1, an insulator, a floating conductor, and an insulator held at 0."""
    domain = vms.unit_cube((8, 3, 3), cell) if "hedron" in cell else vms.unit_square(24, cell)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    kappa = ufl.conditional(ufl.sin(4 * np.pi * x) > 0, 1.0, 1 / contrast)
    bcs = [vms.Dirichlet(1.0, "left"), vms.Dirichlet(0.0, "right")]
    return vms.AdvectionDiffusion(domain, velocity=0, diffusivity=kappa, bcs=bcs)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron", "tetrahedron"])
@pytest.mark.parametrize("strategy", ["iterative", "condensed"])
def test_a_floating_conductor_finds_its_level(strategy, cell, formulation):
    problem = sandwich(1e8, cell)
    options = {"degree": 1, "enrichment": 2, "formulation": formulation, "strategy": strategy}
    solution, point = (
        vms.solve(problem, **options),
        [0.6, 0.4, 0.4][: problem.domain.mesh.topology.dim],
    )
    for field in ("total", "resolved"):
        assert solution.evaluate([point], field)[0] == pytest.approx(0.5, abs=3e-5)


@pytest.mark.parametrize("strategy", ["iterative", "condensed"])
@pytest.mark.parametrize("contrast", [1e11, 1e13, 1e15, 1e30])
def test_an_extreme_contrast_is_solved_or_refused(strategy, contrast):
    try:
        solution = vms.solve(
            sandwich(contrast, "triangle"), degree=1, enrichment=2, strategy=strategy
        )
    except vms.SolverError as error:
        assert "double precision" in str(error).lower()
    else:
        assert solution.evaluate([[0.6, 0.4]])[0] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.mpi
def test_every_rung_works_on_two_ranks(mpirun):
    script = Path(__file__).with_name("mpi_iterative.py")
    assert "every rung works" in mpirun(2, "-m", "mpi4py", script, timeout=300).stdout
