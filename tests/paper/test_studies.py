"""The numbers behind `vms-fenicsx paper`, against reference values and closed forms."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vms_fenicsx as vms
from vms_fenicsx.paper import basis, kernels
from vms_fenicsx.paper.cases import CASES, compare
from vms_fenicsx.paper.catalogue import STUDIES
from vms_fenicsx.paper.orthogonality import products
from vms_fenicsx.paper.study import read_rows

REFERENCE = read_rows(Path(__file__).parents[1] / "data" / "paper.csv")
KEYS = ("case", "formulation", "scalar_map", "cells", "degree", "method", "k")
NORMS = ("l2_error", "error_exact", "error_projection", "error_fine")

pytestmark = pytest.mark.filterwarnings("ignore::vms_fenicsx.ResolutionWarning")


@pytest.mark.parametrize(
    ("case", "formulation", "cells", "degree", "k"),
    [
        ("1d", "direct", 5, 1, 1),
        ("1d", "mixed", 4, 3, 4),
        ("2d", "mixed", 4, 3, 4),
        ("2d", "direct", 4, 3, 2),
        ("2d-curvilinear", "mixed", 5, 3, 2),
        ("2d-smooth", "mixed", 4, 2, 2),
        ("2d-smooth-curvilinear", "mixed", 6, 2, 1),
        ("2d-peclet-50", "mixed", 4, 2, 2),
        ("2d-peclet-200", "mixed", 4, 2, 2),
        ("2d-anisotropic", "mixed", 4, 3, 5),
    ],
)
def test_cases_match_the_reference(case, formulation, cells, degree, k):
    rows = compare(case, formulation, cells, degree, [0, k]).rows
    assert [row["method"] for row in rows] == ["projection", "galerkin", "vms"]
    for row in rows:
        (expected,) = (other for other in REFERENCE if all(other[n] == row[n] for n in KEYS))
        for norm in filter(expected.get, NORMS):
            assert row[norm] == pytest.approx(expected[norm], rel=1e-4, abs=1e-9), (row, norm)


def test_the_cube_has_the_product_solution():
    solution = compare("3d-smooth", "direct", 2, 1, [6]).solutions[6]
    point = np.array([0.3, 0.6, 0.9])
    expected = np.prod(point - np.expm1(12.5 * point) / np.expm1(12.5))
    assert solution.evaluate(point, "total") == pytest.approx(expected, rel=5e-3)


def test_orthogonality_tables(tmp_path):
    STUDIES["orthogonality"].run(tmp_path, quick=True)
    rows = read_rows(tmp_path / "products.csv")
    tables = ("direct", "mixed-flux", "mixed-scalar")
    assert {(row["table"], row["degree"], row["k"]) for row in rows} == {
        (table, p, k) for table in tables for p in (1, 2, 4) for k in (1, 2, 3, 4)
    }
    assert all(row["product"] < 1e-10 and row["terms"] > 1 for row in rows)


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
def test_the_products_notice_fields_that_are_not_orthogonal(formulation, monkeypatch):
    problem, _ = CASES["1d"].build(4)
    solution = vms.solve(problem, degree=2, enrichment=2, formulation=formulation)
    monkeypatch.setattr(vms.Solution, "fine", property(lambda self: self.total))
    monkeypatch.setattr(vms.Solution, "fine_flux", property(lambda self: -self.total_flux))
    assert all(product > 1e-2 * terms for product, terms in products(solution).values())


@given(degree=st.integers(1, 5), cells=st.integers(1, 4))
def test_bases_are_dual_to_nodes_and_to_the_gaps_between_them(degree, cells):
    starts = (np.arange(cells)[:, None] + basis.lobatto_points(degree)[:-1]).ravel()
    nodes = np.append(starts, cells) / cells
    assert basis.lagrange(degree, cells, nodes) == pytest.approx(np.eye(len(nodes)), abs=1e-11)
    points, weights = np.polynomial.legendre.leggauss(degree)
    integrals = [
        basis.edge(degree, cells, start + gap * (points + 1) / 2) @ weights * gap / 2
        for start, gap in zip(nodes, np.diff(nodes), strict=False)
    ]
    assert np.array(integrals) == pytest.approx(np.eye(len(nodes) - 1), abs=1e-11)


def test_the_series_is_the_papers_and_has_its_gradient():
    points, (s1, s2) = np.array([[0.2, 0.9], [0.05, 0.1], [0.95, 0.7]]), (0.625, 0.375)
    (x, y), a = points.T, np.pi * np.arange(1, 101)[:, None]
    branch = np.where(
        y < s2, np.sinh(a * (s2 - 1)) * np.sinh(a * y), np.sinh(a * (y - 1)) * np.sinh(a * s2)
    )
    literal = (-2 * np.sin(a * s1) * np.sin(a * x) / (a * np.sinh(a)) * branch).sum(axis=0)
    with np.errstate(over="raise", invalid="raise"):
        g, *gradient = kernels.exact_on_square(points, (s1, s2), terms=5000)
    assert g == pytest.approx(literal, rel=1e-12)
    for slope, step in zip(gradient, 1e-6 * np.eye(2), strict=True):
        ahead, behind = (kernels.exact_on_square(points + d, (s1, s2))[0] for d in (step, -step))
        assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
def test_the_kernel_on_the_line_is_exact_outside_the_cell_of_the_source(formulation):
    x = np.array([0.05, 0.2, 0.6, 0.9])
    (found,) = kernels.approximate(formulation, 3, 4, x[:, None], [0.4])
    assert found == pytest.approx(kernels.exact_on_line(x, 0.4), abs=1e-12)


def test_the_kernel_on_the_square_is_near_the_series():
    points, s = np.array([[0.1, 0.8], [0.15, 0.375], [0.9, 0.9]]), (0.625, 0.375)
    (found,) = kernels.approximate("mixed", 4, 4, points, [s])
    assert found == pytest.approx(kernels.exact_on_square(points, s), abs=1e-3)
