"""Steady nonlinear problems, against closed forms and plain DOLFINx."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from hypothesis import given, settings
from hypothesis import strategies as st
from nonlinear_problems import bratu, burgers, heated_plate
from scipy.optimize import brentq

import vms_fenicsx as vms
from vms_fenicsx.adaptivity.adjoint import Load, adjoint_problem
from vms_fenicsx.adaptivity.tangent import tangent_problem

pytestmark = pytest.mark.filterwarnings("error::vms_fenicsx.AccuracyWarning")
SIGMA = 5.670374419e-8


def gap(solution, other, field="total"):
    found = solution.extrema(solution.fields[field].expression - other)
    return max(-found.minimum, found.maximum)


@pytest.mark.parametrize(
    "options", [{}, {"formulation": "mixed"}, {"stabilization": "supg"}], ids=str
)
def test_burgers_puts_its_shock_in_place(options):
    solution = vms.solve(burgers(vms.interval(-1, 1, 40)), degree=3, **options)
    shock = brentq(lambda x: solution.evaluate([x], "total")[0], -1, 1)
    assert shock == pytest.approx(0.72322525, abs=1e-5)
    assert abs(solution.balance()["imbalance"]) < 1e-6


@pytest.mark.parametrize(("formulation", "rate"), [("direct", 4), ("mixed", 3)])
def test_kirchhoff_converges_at_the_full_rate(formulation, rate):
    errors = []
    for cells in (8, 16):
        domain = vms.unit_interval(cells)
        bcs = [vms.Dirichlet(0, "left"), vms.Dirichlet(1, "right")]
        problem = vms.AdvectionDiffusion(
            domain, velocity=0, diffusivity=1 + vms.unknown(domain), bcs=bcs
        )
        solution = vms.solve(problem, degree=1, enrichment=2, formulation=formulation)
        exact = ufl.sqrt(1 + 3 * ufl.SpatialCoordinate(domain.mesh)[0]) - 1
        errors.append(np.sqrt(solution.integral((solution.total - exact) ** 2)))
    assert np.log2(errors[0] / errors[1]) > rate - 0.2
    assert vms.errors(solution, exact).error_projection < 1e-4


@pytest.mark.parametrize(
    ("domain", "limit"), [(vms.unit_interval(8), 3.513830719), (vms.unit_square(4), 6.808124423)]
)
def test_bratu_on_both_sides_of_its_limit(domain, limit):
    solution = vms.solve(bratu(domain, 0.99 * limit), degree=2)
    peak = solution.extrema("total").maximum
    if domain.mesh.topology.dim == 1:
        theta = brentq(lambda s: s - np.sqrt(2 * 0.99 * limit) * np.cosh(s / 4), 0, 4.79)
        assert peak == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-7)
    assert 1 < peak < 1.39
    with pytest.raises(vms.SolverError, match=r"(?s)No solution.*The residuals were") as failure:
        vms.solve(bratu(domain, 1.01 * limit), degree=2)
    assert len(failure.value.history) > 5


def test_a_guess_picks_the_upper_branch():
    domain = vms.unit_interval(8)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    upper = vms.solve(bratu(domain, 1), degree=2, guess=16 * x * (1 - x))
    theta = brentq(lambda s: s - np.sqrt(2) * np.cosh(s / 4), 4.8, 20)
    assert upper.extrema("total").maximum == pytest.approx(2 * np.log(np.cosh(theta / 4)), 1e-6)
    finer = vms.solve(bratu(vms.unit_interval(11), 1), degree=2, guess=upper, formulation="mixed")
    assert finer.evaluate([0.5], "total") == pytest.approx(upper.evaluate([0.5], "total"), 1e-4)


def test_newton_converges_quadratically_on_any_mesh():
    counts = []
    for cells in (3, 12):
        report = vms.solve(heated_plate(vms.unit_square(cells)), degree=2, guess=0.5).report
        sizes = np.array([entry["correction"] for entry in report.newton_history])
        assert sizes[-1] < 1e-10
        assert (sizes[1:-1] < 3 * sizes[:-2] ** 2).all()
        counts.append(report.newton_iterations)
    assert counts[0] == counts[1] < 7


def test_the_identity_holds_with_every_strategy():
    domain = vms.unit_square(3, "triangle")
    problem = heated_plate(domain)
    first = vms.solve(problem, degree=1, enrichment=2, quadrature_degree=10)
    phi = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 3)))
    v, dx = ufl.TestFunction(phi.function_space), ufl.dx(degree=10)
    residual = (0.1 + phi**2) * ufl.dot(ufl.grad(phi), ufl.grad(v)) * dx
    residual += (phi * phi.dx(0) + phi**3 - 1) * v * dx
    bcs = [
        fem.dirichletbc(
            value,
            fem.locate_dofs_topological(phi.function_space, 1, domain.facets(name)),
            phi.function_space,
        )
        for name, value in (("left", 1.0), ("right", 0.0))
    ]
    options = {"snes_rtol": 1e-13, "snes_stol": 0, "pc_type": "lu", "ksp_type": "preonly"}
    phi.x.array[:] = 0.5
    NonlinearProblem(
        residual, phi, bcs=bcs, petsc_options_prefix="plain_", petsc_options=options
    ).solve()
    assert gap(first, phi) < 1e-10
    # The fine scales are orthogonal to the coarse space, with kappa taken at the total.
    w = fem.Function(first.resolved.function_space)
    w.interpolate(lambda x: x[0] * (1 - x[0]) * (1 + x[1]))
    energy = (0.1 + first.total**2) * ufl.dot(ufl.grad(first.fine), ufl.grad(w))
    assert abs(first.integral(energy + first.total**2 * first.fine * w)) < 1e-11
    for strategy in ("assembled", "sparse", "iterative"):
        other = vms.solve(problem, degree=1, enrichment=2, quadrature_degree=10, strategy=strategy)
        assert other.report.strategy == strategy
        assert max(gap(other, first.total), gap(other, first.resolved, "resolved")) < 1e-8


@pytest.mark.parametrize(
    "options", [{}, {"formulation": "mixed"}, {"strategy": "assembled"}], ids=str
)
@pytest.mark.usefixtures("no_compiler")
def test_a_plate_that_only_radiation_cools(options):
    domain = vms.rectangle((0, 0), (0.02, 0.1), (3, 2))
    phi = vms.unknown(domain)
    problem = vms.AdvectionDiffusion(
        domain,
        velocity=0,
        diffusivity=4500 / phi,
        bcs=[vms.Neumann(2e4, "left"), vms.Neumann(0.8 * SIGMA * (293**4 - phi**4), "right")],
    )
    solution = vms.solve(problem, degree=2, enrichment=2, **options)
    cold = (2e4 / (0.8 * SIGMA) + 293**4) ** 0.25
    ends = solution.evaluate([[0, 0.05], [0.02, 0.05]], "total")
    assert ends == pytest.approx([cold * np.exp(2e4 * 0.02 / 4500), cold], rel=1e-6)
    assert solution.boundary_flux("right") == pytest.approx(2e3, rel=1e-6)
    assert solution.mean() == pytest.approx(solution.mean("total"), rel=1e-4)


def test_monod_kinetics_stay_on_this_side_of_their_pole():
    domain = vms.interval(0, 1e-3, 30)
    phi = vms.unknown(domain)
    uptake = 2e-2 * phi / (5e-3 + phi)
    problem = vms.AdvectionDiffusion(
        domain, velocity=0, diffusivity=2e-9, source=-uptake, bcs=[vms.Dirichlet(0.25, "left")]
    )
    solution = vms.solve(problem, degree=2)
    # The first integral gives the flux into a deep film.
    flux = np.sqrt(2 * 2e-9 * 2e-2 * (0.25 - 5e-3 * np.log(51)))
    assert -solution.boundary_flux("left") == pytest.approx(flux, rel=1e-5)
    assert solution.extrema("total").minimum > -1e-6


def test_a_step_into_a_negative_conductivity_is_shortened():
    domain = vms.unit_interval(8)
    phi = vms.unknown(domain)
    problem = vms.AdvectionDiffusion(
        domain, velocity=0, diffusivity=(1 + phi) * (3 - phi), source=60, bcs=[vms.Dirichlet(0)]
    )
    peak = brentq(lambda s: 3 * s + s**2 - s**3 / 3 - 60 / 8, 0, 3)
    solution = vms.solve(problem, degree=2, guess=-0.9)
    assert solution.evaluate([0.5], "total")[0] == pytest.approx(peak, rel=1e-8)


def test_ignition_is_found_past_the_fold():
    domain = vms.unit_interval(16)
    phi = vms.unknown(domain)
    heat = 8 * ufl.exp(phi / (1 + 0.2 * phi))
    problem = vms.AdvectionDiffusion(
        domain, velocity=0, diffusivity=1, source=heat, bcs=[vms.Dirichlet(0)]
    )
    solution = vms.solve(problem, degree=2)
    assert solution.extrema("total").maximum > 50
    assert abs(solution.balance()["imbalance"]) < 1e-8 * solution.balance()["source"]


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
def test_a_norm_that_is_zero_at_the_start(formulation):
    domain = vms.unit_interval(4)
    slope = ufl.grad(vms.unknown(domain))
    data = {"velocity": 0, "diffusivity": 1, "source": -ufl.sqrt(ufl.dot(slope, slope))}
    bcs = [vms.Dirichlet(0, "left"), vms.Dirichlet(np.e - 1, "right")]
    problem = vms.AdvectionDiffusion(domain, bcs=bcs, **data)
    solution = vms.solve(problem, degree=2, formulation=formulation)
    assert gap(solution, ufl.exp(ufl.SpatialCoordinate(domain.mesh)[0]) - 1) < 1e-7


@settings(max_examples=4)
@given(st.floats(-3, 3), st.floats(-6, 6), st.sampled_from([0, 273.15]))
def test_units_and_offsets_change_nothing(length, conductivity, zero):
    length, conductivity = 10**length, 10**conductivity
    domain = vms.interval(0, length, 6)
    bcs = [vms.Dirichlet(zero, "left"), vms.Dirichlet(zero + 1, "right")]
    kappa = conductivity * (1 + vms.unknown(domain) - zero)
    solution = vms.solve(
        vms.AdvectionDiffusion(domain, velocity=0, diffusivity=kappa, bcs=bcs), degree=1
    )
    assert solution.evaluate([length / 2])[0] - zero == pytest.approx(2.5**0.5 - 1, abs=2e-3)
    assert solution.evaluate([length / 2], "total")[0] - zero == pytest.approx(2.5**0.5 - 1, 1e-9)
    assert solution.boundary_flux("left") == pytest.approx(1.5 * conductivity / length, 1e-8)


@pytest.mark.usefixtures("no_compiler")
def test_a_solver_starts_from_its_last_solution_and_has_the_jacobians_operators():
    domain = vms.unit_interval(6)
    strength = fem.Constant(domain.mesh, 3.0)
    with vms.Solver(bratu(domain, strength), degree=2) as solver:
        with pytest.raises(vms.InputError, match="Call `solve` first"):
            _ = solver.correction
        first = solver.solve()
        heat = first.balance()["source"]
        strength.value = 3.01
        second = solver.solve()
        assert solver.correction.norm() > 0
    assert {entry["degree"] for entry in second.report.newton_history} == {6}
    assert first.balance()["source"] == heat < second.balance()["source"]


def test_tolerance_bounds_and_closure_data_work():
    problem = burgers(vms.interval(-1, 1, 10), left=1.0)
    solution = vms.solve(problem, degree=1, tolerance=1e-3, bounds=(-1, 1))
    assert solution.report.estimate < 1e-3
    assert solution.extrema().maximum <= 1 + 1e-12
    assert solution.closure().energy.x.array.argmax() in (4, 5)


def test_tau_fits_the_exact_subgrid_flux_of_burgers():
    solution = vms.solve(burgers(vms.interval(-1, 1, 4)), degree=1, enrichment=6)
    total, resolved = solution.total, solution.resolved
    in_last_cell = ufl.conditional(ufl.SpatialCoordinate(solution.domain.mesh)[0] > 0.5, 1, 0)
    exact = solution.integral(in_last_cell * (total**2 - resolved**2) / 2)
    model = solution.integral(in_last_cell * resolved / 2 * -resolved * resolved.dx(0))
    assert solution.evaluate([0.7], solution.closure().tau)[0] == pytest.approx(exact / model)


def test_bad_input_is_named():
    domain = vms.unit_square(2)
    phi = vms.unknown(domain)

    def problem(**changes):
        data = {"velocity": 0, "diffusivity": 1, "bcs": [vms.Dirichlet(0)]} | changes
        return vms.AdvectionDiffusion(domain, **data)

    with pytest.raises(vms.InputError, match=r"bcs\[0\].*must not hold `unknown`"):
        problem(bcs=[vms.Dirichlet(phi)])
    with pytest.raises(vms.InputError, match=r"point_sources\[0\].*must not hold `unknown`"):
        problem(point_sources=[((0.5, 0.5), phi)])
    with pytest.raises(vms.InputError, match="another mesh"):
        problem(source=vms.unknown(vms.unit_square(1)))
    with pytest.raises(vms.InputError, match=r"inadmissible at the `guess`.*diffusivity"):
        vms.solve(problem(diffusivity=1 + phi), degree=1, guess=-2)
    with pytest.raises(vms.InputError, match=r"default guess.*diffusivity"):
        vms.solve(problem(diffusivity=-1 - phi**2), degree=1)
    with pytest.raises(vms.InputError, match="singular"):
        vms.solve(problem(diffusivity=1 + phi**2, bcs=[]), degree=1)
    with pytest.raises(vms.InputError, match='formulation="direct"'):
        vms.solve(problem(diffusivity=1 + phi.dx(0) ** 2), degree=1, formulation="mixed")


def test_refining_meets_its_accuracy():
    solution = vms.adapt(
        lambda domain: burgers(domain, left=1.0), vms.interval(-1, 1, 5), degree=2, accuracy=1e-6
    )
    height = brentq(lambda a: a * np.tanh(a / 0.2) - 1, 1, 2)
    exact = -height * ufl.tanh(height * ufl.SpatialCoordinate(solution.domain.mesh)[0] / 0.2)
    assert np.sqrt(solution.mean((solution.total - exact) ** 2)) < 2 * 1e-6  # The range is 2.


@pytest.mark.parametrize("conservative", [False, True])
def test_the_adjoint_is_that_of_the_jacobian(conservative):
    """Its solution at a point is what a unit of source there does to the goal."""
    domain = vms.unit_interval(6)
    phi, rate = vms.unknown(domain), fem.Constant(domain.mesh, 0.0)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    problem = vms.AdvectionDiffusion(
        domain,
        velocity=1 + phi * x,
        diffusivity=1 + phi**2,
        source=rate * x + ufl.cos(phi),
        conservative=conservative,
        bcs=[vms.Inflow(1, "left"), vms.Neumann(-(phi**4), "right")],
    )
    first = vms.solve(problem, degree=2)
    rate.value = 1e-6
    change = (vms.solve(problem, degree=2).integral("total") - first.integral("total")) / 1e-6
    adjoint = vms.solve(
        adjoint_problem(tangent_problem(problem, first.total), Load(source=1.0)), degree=2
    )
    assert adjoint.integral(adjoint.total * x) == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
def test_a_capacity_that_follows_the_temperature_carries_its_enthalpy(formulation):
    domain = vms.interval(0, 0.1, 10)
    problem = vms.AdvectionDiffusion(
        domain,
        velocity=1e-4,
        diffusivity=0.6,
        capacity=5000 * vms.unknown(domain),
        source=1e5,
        bcs=[vms.Inflow(300, "left")],
    )
    solution = vms.solve(problem, degree=2, formulation=formulation)
    outlet = solution.evaluate([0.1], "total")[0]
    heat = solution.boundary_flux("right", reference=300)
    assert heat == pytest.approx(1e-4 * 2500 * (outlet**2 - 300**2), rel=1e-5)
    assert abs(solution.balance()["imbalance"]) < 1e-5 * heat
