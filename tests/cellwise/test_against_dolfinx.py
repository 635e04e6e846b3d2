"""The batched evaluation of UFL, against DOLFINx's compiled assembly."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cell_matrices import assert_same_matrix, random_function, scrambled_mesh
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from meshes import CELLS

from vms_fenicsx import InputError, cellwise
from vms_fenicsx.cellwise.rules import Jet
from vms_fenicsx.cellwise.sum_factorization import tensor_blocks


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
def test_lagrange_matrix_with_second_derivatives(cell):
    domain = scrambled_mesh(cell)
    space = fem.functionspace(domain, ("P", 3))
    u, v, w = ufl.TrialFunction(space), ufl.TestFunction(space), random_function(space)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    dx, ds = (ufl.Measure(name, metadata={"quadrature_degree": 6}) for name in ("dx", "ds"))
    kappa = ufl.conditional(x[0] > 0.43, ufl.exp(x[0]), fem.Constant(domain, 2.0))
    form = (ufl.div(kappa * ufl.grad(u)) * v.dx(0) + ufl.dot(ufl.grad(w), ufl.grad(u)) * v) * dx
    assert_same_matrix(form + w * ufl.dot(ufl.grad(u), n) * v * ds, space)


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS[1:])
def test_mixed_matrix(cell):
    domain = scrambled_mesh(cell)
    parts = [basix.ufl.element("RT", cell, 2), basix.ufl.element("DG", cell, 1)]
    space = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (q, phi), (v, eta) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    c, n = random_function(fem.functionspace(domain, parts[0])), ufl.FacetNormal(domain)
    dx, ds = (ufl.Measure(name, metadata={"quadrature_degree": 5}) for name in ("dx", "ds"))
    form = (ufl.dot(q, v) + phi * ufl.div(v) + (ufl.dot(c, q) + ufl.div(c) * phi) * eta) * dx
    assert_same_matrix(form + ufl.dot(q, n) * ufl.dot(v, n) * ds, space)


def test_vector_matrix_with_cell_sizes_and_subdomains():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 3, 2, mesh.CellType.quadrilateral)
    space = fem.functionspace(domain, ("P", 2, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    tags = mesh.meshtags(domain, 2, np.arange(6), np.arange(6, dtype=np.int32) % 3)
    dx = ufl.Measure("dx", subdomain_data=tags, metadata={"quadrature_degree": 5})
    form = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * dx
    assert_same_matrix(form + ufl.CellDiameter(domain) * u[0] * v[1] * dx((0, 2)), space)


@pytest.mark.parametrize(
    ("family", "cell"), [("P", "quadrilateral"), ("P", "hexahedron"), ("DG", "quadrilateral")]
)
def test_tensor_product_elements_are_sum_factorized(family, cell):
    element = basix.ufl.element(family, cell, 3)
    jet = Jet(0, (0,) * element.cell.topological_dimension)
    rule = cellwise.quadrature(element.cell_type, 8)
    assert tensor_blocks(rule, element, element, [(jet, jet)]) is not None


@given(st.integers(0, 4), st.integers(0, 4), st.sampled_from(["triangle", "quadrilateral"]))
def test_monomials_integrate_exactly(a, b, cell):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 3, getattr(mesh.CellType, cell))
    x = ufl.SpatialCoordinate(domain)
    found = cellwise.integrate(x[0] ** a * x[1] ** b, domain, 8)
    assert found == pytest.approx(1 / ((a + 1) * (b + 1)), rel=1e-12)


def test_callable_is_exact_and_differentiable():
    domain = scrambled_mesh("triangle")
    wave = cellwise.Sampled(domain, (), lambda x: np.sin(x[0] * x[1])[None])
    x = ufl.SpatialCoordinate(domain)
    error, points = wave - ufl.sin(x[0] * x[1]), np.array([[0.2, 0.3], [0.0, 1.0]])
    assert np.abs(cellwise.sample(error, domain, points)).max() < 1e-14
    assert np.abs(cellwise.sample(ufl.grad(error), domain, points)).max() < 1e-4


def test_one_point_for_each_cell():
    domain = scrambled_mesh("hexahedron")
    field = random_function(fem.functionspace(domain, ("RT", 2)))
    points, cells = np.random.default_rng(2).random((5, 3)), np.array([3, 0, 1, 1, 2], np.int32)
    x = cellwise.sample_each(ufl.SpatialCoordinate(domain), domain, points, cells)
    found = cellwise.sample_each(field, domain, points, cells)
    np.testing.assert_allclose(found, field.eval(x, cells), rtol=1e-5)


def test_nonlinear_form_is_refused():
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 2)
    v = ufl.TestFunction(fem.functionspace(domain, ("P", 1)))
    with pytest.raises(InputError, match="linear"):
        cellwise.CellwiseForm(ufl.sin(v) * ufl.dx, domain, 2)


def test_derivatives_of_every_function_match_ufls():
    domain = scrambled_mesh("quadrilateral")
    x, y = ufl.SpatialCoordinate(domain)
    s, t = 0.3 + 0.2 * x * y, 1.5 + x - y**2
    unary = [
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "asin",
        "acos",
        "atan",
        "exp",
        "ln",
        "sqrt",
        "erf",
    ]
    cases = [getattr(ufl, name)(s) for name in unary]
    cases += [getattr(ufl, f"bessel_{kind}")(1, s) for kind in "IJKY"]
    cases += [abs(x - y - 0.1), s / t, s**t, (x - 2) ** 3, ufl.atan2(s, t)]
    cases += [ufl.max_value(s, x), ufl.min_value(s, x), ufl.conditional(x < y, s, t)]
    gradient = ufl.grad(ufl.as_vector(cases))
    points = np.array([[0.2, 0.3], [0.9, 0.6]])
    for expression in (gradient, ufl.div(gradient)):
        expected = cellwise.sample(ufl.algorithms.expand_derivatives(expression), domain, points)
        found = cellwise.sample(expression, domain, points)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_sizes_of_cells_and_facets(cell):
    domain = scrambled_mesh(cell, straight=True)
    space = fem.functionspace(domain, ("DG", 0))
    inside = [
        "CellDiameter",
        "CellVolume",
        "Circumradius",
        "MaxCellEdgeLength",
        "MinCellEdgeLength",
    ]
    outside = ["FacetArea", "MaxFacetEdgeLength", "MinFacetEdgeLength"][
        : 1 if cell == "triangle" else 3
    ]
    sizes = sum((i + 1) * getattr(ufl, name)(domain) for i, name in enumerate(inside))
    rims = sum((i + 1) * getattr(ufl, name)(domain) for i, name in enumerate(outside))
    product = ufl.TrialFunction(space) * ufl.TestFunction(space)
    assert_same_matrix(
        sizes * product * ufl.dx(degree=1) + rims * product * ufl.ds(degree=1), space
    )


@pytest.mark.parametrize("cell", CELLS)
def test_volumes_follow_curved_cells(cell):
    domain = scrambled_mesh(cell)
    cells = domain.topology.index_map(domain.topology.dim).size_global
    assert cellwise.integrate(1 / ufl.CellVolume(domain), domain, 8) == pytest.approx(cells)


def test_a_negative_degree_stands_for_the_default():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    form = ufl.SpatialCoordinate(domain)[0] ** 3 * ufl.dx(degree=-1)
    assert cellwise.CellwiseForm(form, domain, 3).evaluate().per_cell().sum() == pytest.approx(0.25)


@pytest.mark.parametrize("cell", CELLS[1:])
def test_accurate_moments_keep_a_field_and_its_divergence(cell):
    domain = scrambled_mesh(cell)
    space = cellwise.Space(fem.functionspace(domain, ("RT", 2)))
    member = random_function(space.function_space)
    np.testing.assert_allclose(
        cellwise.Interpolant(space, member, accurate=True)(), member.x.array, atol=1e-11
    )
    x = ufl.SpatialCoordinate(domain)
    swirl = ufl.as_vector([ufl.sin(3 * x[1] + x[0]), -ufl.sin(3 * x[1] + x[0]) / 3, 1][: len(x)])
    plain, accurate = (
        cellwise.integrate(
            ufl.div(space.function(cellwise.Interpolant(space, swirl, accurate=choice)())) ** 2,
            domain,
            6,
        )
        for choice in (False, True)
    )
    assert accurate < 1e-4 * plain
