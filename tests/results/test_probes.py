from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from made_solutions import (
    direct_solution,
    inner_points,
    interpolated,
    mixed_solution,
    padded,
    quadratic,
    shuffled,
    solution_of,
)
from meshes import CELLS, annulus, bend, unit

from vms_fenicsx import InputError
from vms_fenicsx.mesh.domain import Domain
from vms_fenicsx.mesh.generators import rectangle, unit_cube, unit_interval, unit_square
from vms_fenicsx.results.fields import Field


@pytest.mark.parametrize("cell", CELLS)
def test_values_on_curved_cells_match_dolfinx(cell):
    domain = shuffled(unit(cell)).mapped(bend, degree=2)
    solution = mixed_solution(domain)
    points, cells = inner_points(domain)
    for name in ("resolved", "resolved_flux"):
        expected = solution.fields[name].function.eval(padded(points).T, cells)
        values = solution.evaluate(points, name)
        assert values.shape == (len(points), *solution.fields[name].expression.ufl_shape)
        np.testing.assert_allclose(values.reshape(expected.shape), expected, atol=1e-8)
    # The nodes lie on vertices, edges and the boundary.
    nodes = domain.mesh.geometry.x
    np.testing.assert_allclose(solution.evaluate(nodes, "total"), quadratic(nodes.T), atol=1e-12)


def test_piola_scalar_is_divided_by_the_cell_size():
    domain = rectangle((0, 0), (1, 3), 2)
    ones = interpolated(domain, ("DG", 1), lambda x: 1 + 0 * x[0])
    solution = solution_of(domain, resolved=Field(ones, piola=True))
    assert solution.evaluate([0.2, 0.2]) == pytest.approx([1 / 0.75])
    assert solution.integral() == pytest.approx(4)


@given(st.integers(-12, 12), st.integers(-6, 0), st.sampled_from([0.0, 1e3, -1e7]))
def test_size_and_place_of_the_domain_do_not_matter(exponent, flatness, shift):
    size = 10.0**exponent * np.array([1.0, 10.0**flatness])
    domain = rectangle(shift * size, (shift + 1) * size, 3, "triangle")
    solution = direct_solution(domain, 1, lambda x: x[0] / size[0] + x[1] / size[1] - 2 * shift)
    local = np.array([[0, 0], [1, 1], [1 / 3, 0], [1, 0.4], [0.3, 0.8]])
    values = solution.evaluate((shift + local) * size)
    np.testing.assert_allclose(values, local.sum(axis=1), atol=1e-12 * max(1, abs(shift)))
    with pytest.raises(InputError, match="outside"):
        solution.evaluate((shift + np.array([0.5, 1.00001])) * size)


def test_jump_takes_the_lower_side():
    domain = unit_square(4)
    steps = interpolated(domain, ("DG", 0), lambda x: np.floor(4 * x[0]) + 10 * np.floor(4 * x[1]))
    points = [[0.5, 0.1], [0.1, 0.5], [0.5, 0.75], [0, 0], [0.5 + 1e-10, 0.1]]
    assert solution_of(domain, resolved=steps).evaluate(points).tolist() == [1, 10, 21, 0, 2]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_curved_wall(cell):
    solution = direct_solution(annulus(cell), 4, lambda x: x[0])
    angles = np.linspace(0, np.pi, 50)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for radius, tolerance in ((1.001, 1e-8), (1.999, 1e-8), (2.0, 1e-3)):
        values = solution.evaluate(radius * circle, tolerance=tolerance)
        np.testing.assert_allclose(values, radius * circle[:, 0], atol=max(tolerance, 1e-12))
    with pytest.raises(InputError, match=r"\(0.0, 0.99\) lies outside.*1 more"):
        solution.evaluate([[0, 1.5], [0, 0.99], [0, 2.01]])


def test_shapes_of_points():
    line, square = direct_solution(unit_interval(3)), direct_solution(unit_square(2))
    assert line.evaluate([0.0, 0.5, 1.0]) == pytest.approx([1, 1, 0])
    assert line.evaluate(0.5).shape == square.evaluate((0.5, 0.5)).shape == (1,)
    assert line.evaluate([]).shape == square.evaluate(np.empty((0, 2))).shape == (0,)
    points, values = square.evaluate_line((0, 0), (1, 0.5), 5)
    np.testing.assert_allclose(points[1], [0.25, 0.125])
    np.testing.assert_allclose(values, quadratic(padded(points)), atol=1e-13)
    assert line.evaluate_line(0, 1, 3)[1] == pytest.approx([1, 1, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.evaluate([[0.5, np.nan]]), "finite"),
        (lambda s: s.evaluate([[0.5, 0.5, 0.5]]), r"shape \(n, 2\)"),
        (lambda s: s.evaluate(np.zeros((2, 5))), r"shape \(n, 2\)"),
        (lambda s: s.evaluate([[0.5, 0.5], [0.5]]), "real numbers"),
        (lambda s: s.evaluate("0.5"), "real numbers"),
        (lambda s: s.evaluate([0.5, 0.5], "resolvd"), "Did you mean 'resolved'"),
        (lambda s: s.evaluate([0.5, 0.5], None), "UFL expression"),
        (lambda s: s.evaluate([0.5, 0.5], tolerance=-1), "tolerance"),
        (lambda s: s.evaluate([0, 0], direct_solution(unit_square(1)).resolved), "another mesh"),
        (lambda s: s.evaluate_line((0, 0), (1, 1), 1), "at least 2"),
        (lambda s: s.resolved_flux, 'formulation="mixed"'),
        (lambda s: s.boundary_flux("left"), "needs the equations"),
        (lambda s: s.mean(region=1, on="left"), "not both"),
        (lambda s: s.mean(on="lft"), "Did you mean 'left'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call(direct_solution(unit_square(2)))


def test_boundary_flux_counts_each_facet_once():
    solution = mixed_solution(unit_square(2))
    assert solution.boundary_flux("left") == pytest.approx(2)
    assert solution.boundary_flux(["right", "left", "right"]) == pytest.approx(5)
    sides = sum(map(solution.boundary_flux, solution.domain.boundaries))
    assert solution.boundary_flux() == pytest.approx(sides)


def test_integrals_means_and_extrema_by_part():
    square = unit_square(4)
    middles = fem.functionspace(square.mesh, ("DG", 0)).tabulate_dof_coordinates()
    west = {1: np.flatnonzero(middles[:, 0] < 0.5)}
    domain = Domain(square.mesh, west, square.facet_tags, square.boundaries, {"west": 1})
    solution = direct_solution(domain, 3, lambda x: x[0] ** 3 * x[1])
    assert solution.integral() == pytest.approx(1 / 8)
    assert solution.mean(region="west") == pytest.approx(1 / 64)
    assert solution.integral(on=["top", "right"]) == pytest.approx(3 / 4)
    assert solution.mean(on=["top", "right"]) == pytest.approx(3 / 8)
    assert solution.integral(solution.resolved**2) == pytest.approx(1 / 21)
    assert solution.mean(ufl.grad(solution.resolved)) == pytest.approx([1 / 2, 1 / 4])
    assert tuple(solution.extrema(region="west")) == pytest.approx((0, 1 / 8))
    assert solution.extrema(ufl.grad(solution.resolved)).maximum == pytest.approx(10**0.5)


@pytest.mark.parametrize("cell", CELLS)
def test_extrema_between_the_nodes(cell):
    domain = shuffled(unit(cell)).mapped(bend, degree=2)
    dim = domain.mesh.topology.dim
    peak = np.array([0.3137, 0.6021, 0.4459])[:dim]
    solution = direct_solution(domain, 4, lambda x: 7 - np.square(x[:dim].T - peak).sum(axis=1))
    found = solution.extrema()
    assert solution.resolved.x.array.max() < 7 - 1e-5
    assert found.maximum == pytest.approx(7, abs=1e-11)
    assert found.maximum_at == pytest.approx(peak, abs=1e-5)
    assert solution.evaluate(found.minimum_at) == pytest.approx([found.minimum])


@given(st.integers(0, 10**6), st.sampled_from(["triangle", "quadrilateral"]), st.integers(1, 5))
def test_no_sample_lies_beyond_the_extrema(seed, cell, degree):
    domain = unit_square(2, cell)
    noise = np.random.default_rng(seed).normal
    solution = direct_solution(domain, degree, lambda x: noise(size=x.shape[1]))
    found = solution.extrema()
    samples = solution.evaluate(np.mgrid[0:1:61j, 0:1:61j].reshape(2, -1).T)
    assert found.minimum - 1e-12 <= samples.min() and samples.max() <= found.maximum + 1e-12
    assert solution.evaluate([found.minimum_at, found.maximum_at]) == pytest.approx(tuple(found))


def test_narrow_overshoot_in_three_dimensions():
    domain = unit_cube(3)
    solution = direct_solution(domain, 5, lambda x: np.tanh(40 * (x.sum(axis=0) - 0.7)))
    near_peak = solution.evaluate([0.19, 0.19, 0.19])[0]
    assert near_peak - 0.01 < solution.extrema().minimum <= near_peak < -1.34


def test_collapsed_corner():
    fan = unit_square(2).mapped(lambda x: x[0] * np.array([np.cos(x[1]), np.sin(x[1])]), degree=3)
    solution = direct_solution(fan, 3, lambda x: 1 + x[0])
    assert solution.evaluate([[0, 0], [0.1, 0.1]]) == pytest.approx([1, 1.1])
