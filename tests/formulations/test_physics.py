"""Conditions, materials, fluxes and balances, against exact solutions."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import CELLS, small_domain
from problems import distance, every_condition, manufactured, smooth_data

import vms_fenicsx as vms

pytestmark = pytest.mark.filterwarnings("ignore::vms_fenicsx.ResolutionWarning")
METHODS = {
    "direct": {},
    "mixed": {"formulation": "mixed"},
    "supg": {"stabilization": "supg"},
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
every_strategy = pytest.mark.parametrize("strategy", ["assembled", "condensed", "iterative"])


def on_interval(method, strategy, **data):
    problem = vms.AdvectionDiffusion(vms.unit_interval(8), **data)
    return vms.solve(problem, degree=3, strategy=strategy, **method)


@every_method
@every_strategy
class TestOutlets:
    @pytest.mark.parametrize(("conservative", "outlet"), [(False, 1.0), (True, 0.5)])
    def test_accelerating_flow(self, method, strategy, conservative, outlet):
        data = {"velocity": lambda x: 1 + x[0], "diffusivity": 1e-3, "conservative": conservative}
        solution = on_interval(method, strategy, bcs=[vms.Dirichlet(1.0, on="left")], **data)
        assert solution.evaluate([1.0], "total")[0] == pytest.approx(outlet, abs=1e-3)

    @pytest.mark.parametrize("conservative", [False, True])
    def test_an_outlet_is_not_a_wall(self, method, strategy, conservative):
        data = {"velocity": 2, "diffusivity": 1, "conservative": conservative}
        solution = on_interval(method, strategy, bcs=[vms.Dirichlet(1.0, on="left")], **data)
        np.testing.assert_allclose(solution.evaluate(np.linspace(0, 1, 9)), 1.0, atol=1e-8)
        assert solution.boundary_flux("right") == pytest.approx(2.0, abs=1e-8)

    def test_robin(self, method, strategy):
        bcs = [vms.Dirichlet(1.0, on="left"), vms.Robin(2, 4, on="right")]
        solution = on_interval(method, strategy, velocity=0, diffusivity=1, bcs=bcs)
        assert solution.evaluate([1.0])[0] == pytest.approx(3.0, abs=1e-8)
        assert solution.boundary_flux("left") == pytest.approx(2.0, abs=1e-8)

    def test_danckwerts_reactor(self, method, strategy):
        data = {"velocity": 1, "diffusivity": 0.2, "reaction": 2}
        solution = on_interval(method, strategy, bcs=[vms.Inflow(1.0, on="left")], **data)
        a, peclet = np.sqrt(1 + 4 * 2 * 0.2), 5
        waves = (1 + a) ** 2 * np.exp(a * peclet / 2) - (1 - a) ** 2 * np.exp(-a * peclet / 2)
        outlet = 4 * a * np.exp(peclet / 2) / waves
        assert solution.evaluate([1.0], "total")[0] == pytest.approx(outlet, rel=1e-7)
        assert solution.boundary_flux("left") == pytest.approx(-1.0, abs=1e-8)


@every_method
def test_zero_exchange_insulates(method):
    domain = vms.unit_square(3)
    ends = [vms.Dirichlet(0.0, on="left"), vms.Dirichlet(1.0, on="right")]
    walls = [vms.Robin(0.0, 7.0, on="top"), vms.Inflow(7.0, on="bottom")]
    plain, walled = (
        vms.solve(
            vms.AdvectionDiffusion(domain, velocity=(1, 0), diffusivity=0.3, bcs=bcs),
            degree=2,
            **method,
        )
        for bcs in (ends, ends + walls)
    )
    assert distance(walled.resolved, plain.resolved, domain) < 1e-9


def two_materials():
    square = vms.unit_square(6)
    x = fem.functionspace(square.mesh, ("DG", 0)).tabulate_dof_coordinates()[:, 0]
    cells = {1: np.flatnonzero(x < 0.5), 2: np.flatnonzero(x > 0.5)}
    return vms.Domain(
        square.mesh, cells, square.facet_tags, square.boundaries, {"metal": 1, "foam": 2}
    )


@every_method
@every_strategy
@pytest.mark.parametrize("kappas", [(1e6, 1.0), (1e-6, 1.0)])
def test_a_contrast_of_a_million(method, strategy, kappas):
    diffusivity = {"metal": kappas[0], "foam": [[kappas[1], 0], [0, 3]]}
    bcs = [vms.Dirichlet(2.0, on="left"), vms.Dirichlet(1.0, on="right")]
    problem = vms.AdvectionDiffusion(
        two_materials(), velocity=(0, 0), diffusivity=diffusivity, bcs=bcs
    )
    solution = vms.solve(problem, degree=2, enrichment=1, strategy=strategy, **method)
    flux = 2 / (1 / kappas[0] + 1 / kappas[1])
    expected = [2 - 0.25 * flux / kappas[0], 1 + 0.25 * flux / kappas[1]]
    np.testing.assert_allclose(solution.evaluate([(0.25, 0.4), (0.75, 0.4)]), expected, rtol=1e-7)
    weaker_side = "left" if kappas[0] < 1 else "right"
    assert abs(solution.boundary_flux(weaker_side)) == pytest.approx(flux, rel=1e-6)


@every_method
@pytest.mark.parametrize("cell", CELLS)
def test_conservative_problems_balance(method, cell):
    for problem in every_condition(small_domain(cell, curved=True), conservative=True):
        solution = vms.solve(problem, degree=1, enrichment=2, **method)
        balance = solution.balance()
        assert abs(balance["imbalance"]) < 1e-11 * balance["source"]
        assert solution.boundary_flux() == pytest.approx(balance["outflow"], rel=1e-12)


@every_method
@pytest.mark.parametrize("conservative", [False, True])
def test_flux_through_each_side_is_the_exact_one(method, conservative):
    domain = small_domain("triangle", curved=True)
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    exact, c = ufl.exp(x[0]) * ufl.cos(x[1]), ufl.as_vector([1 + x[1], x[0]])
    problem = manufactured(domain, exact, c, 0.5, conservative=conservative)
    solution = vms.solve(problem, degree=3, **method)
    for side in domain.boundaries:
        density = ufl.dot(c * exact - 0.5 * ufl.grad(exact), n)
        expected = vms.cellwise.integrate(density, domain.mesh, 20, facets=domain.facets(side))
        assert solution.boundary_flux(side) == pytest.approx(expected, abs=1e-7)


@every_method
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_adding_300_to_the_boundary_adds_300(method, cell):
    domain = small_domain(cell, curved=True)
    c, kappa, f, g = smooth_data(domain.mesh)

    def solved(shift):
        bcs = [
            vms.Inflow(shift, on="left"),
            vms.Dirichlet(g + shift, on="bottom"),
            vms.Robin(2, shift, on="top"),
        ]
        problem = vms.AdvectionDiffusion(domain, velocity=c, diffusivity=kappa, source=f, bcs=bcs)
        return vms.solve(problem, degree=1, enrichment=2, **method)

    cold, warm = solved(0.0), solved(300.0)
    for field in ("resolved", "total"):
        assert distance(getattr(warm, field) - 300, getattr(cold, field), domain) < 1e-10


@every_method
def test_every_kind_of_coefficient_gives_the_same_result(method):
    domain = two_materials()
    mesh, x = domain.mesh, ufl.SpatialCoordinate(domain.mesh)

    def swirl(x):
        return np.array([1 + x[1] ** 6, x[0] ** 5 * x[1]])

    function = fem.Function(fem.functionspace(mesh, ("P", 6, (2,))))
    function.interpolate(swirl)
    symbolic = {
        "velocity": (1 + x[1] ** 6, x[0] ** 5 * x[1]),
        "diffusivity": ufl.as_matrix([[0.2 + x[0] ** 2, 0.1], [0.1, 0.3]]),
        "source": ufl.conditional(x[0] < 0.5, ufl.sin(9 * x[1]), 2.0),
        "bcs": [vms.Dirichlet(ufl.cos(x[1]), on="left"), vms.Neumann(ufl.exp(x[0]), on="top")],
    }
    variants = [
        {
            "velocity": function,
            "source": {"metal": lambda x: np.sin(9 * x[1]), 2: fem.Constant(mesh, 2.0)},
        },
        {
            "velocity": swirl,
            "diffusivity": lambda x: [[0.2 + x[0] ** 2, 0.1], [0.1, 0.3]],
            "source": lambda x: np.where(x[0] < 0.5, np.sin(9 * x[1]), 2),
            "bcs": [
                vms.Dirichlet(lambda x: np.where(x[0] == 0, np.cos(x[1]), np.nan), on="left"),
                vms.Neumann(lambda x: np.exp(x[0]) * (x[1] == 1), on=domain.boundaries["top"]),
            ],
        },
    ]
    options = {"degree": 1, "enrichment": 2, "quadrature_degree": 12, **method}
    expected = vms.solve(vms.AdvectionDiffusion(domain, **symbolic), **options).total
    for changes in variants:
        found = vms.solve(vms.AdvectionDiffusion(domain, **symbolic | changes), **options).total
        assert distance(found, expected, domain) < 1e-11


def test_later_conditions_win():
    domain = vms.unit_square(2)
    bcs = [vms.Dirichlet(0.0), vms.Dirichlet(1.0, on="top"), vms.Neumann(0.0, on="bottom")]
    solution = vms.solve(
        vms.AdvectionDiffusion(domain, velocity=0, diffusivity=1, bcs=bcs), degree=2
    )
    corner, side, bottom = solution.evaluate([(0, 1), (0, 0.5), (0.5, 0)])
    assert (corner, side) == pytest.approx((1, 0), abs=1e-14)
    assert bottom > 0.01


@pytest.mark.parametrize("symmetry", [None, True])
def test_a_tensor_function_as_diffusivity(symmetry):
    domain, tensor = vms.unit_square(2), [[0.1, 0.02], [0.02, 0.2]]
    element = basix.ufl.element("DG", "quadrilateral", 0, shape=(2, 2), symmetry=symmetry)
    function = fem.Function(fem.functionspace(domain.mesh, element))
    function.x.array[:] = np.resize([0.1, 0.02, 0.2] if symmetry else tensor, len(function.x.array))
    data = {"velocity": (1, 1), "source": 1, "bcs": [vms.Dirichlet(0)]}
    found, expected = (
        vms.solve(vms.AdvectionDiffusion(domain, diffusivity=kappa, **data), degree=2).total
        for kappa in (function, tensor)
    )
    assert distance(found, expected, domain) < 1e-13
