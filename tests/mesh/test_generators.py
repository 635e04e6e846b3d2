from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_checks import check_generated

from vms_fenicsx import InputError
from vms_fenicsx.mesh.generators import (
    interval,
    rectangle,
    unit_cube,
    unit_interval,
    unit_square,
)


def widths(domain, axis=0):
    return np.diff(np.unique(domain.mesh.geometry.x[:, axis]))


def cell_corners(mesh):
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    return sorted(map(sorted, corners.round(12).tolist()))


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_measures_and_sides(cell, n):
    check_generated(cell, n)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_cells_are_those_of_dolfinx(cell):
    kind = dolfinx.mesh.CellType[cell]
    if dolfinx.mesh.cell_dim(kind) == 2:
        ours = unit_square((2, 3), cell)
        theirs = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 3, kind)
    else:
        ours = unit_cube((2, 3, 4), kind)
        theirs = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 3, 4, kind)
    assert cell_corners(ours.mesh) == cell_corners(theirs)


@given(st.integers(2, 30), st.floats(1, 1e4), st.sampled_from([1e-9, 1.0, 1e9]))
def test_one_graded_side_gives_a_geometric_series(n, ratio, length):
    sizes = widths(interval(0, length, n, grading={"right": ratio}))
    assert sizes.sum() == pytest.approx(length, rel=1e-12, abs=0)
    assert sizes[:-1] / sizes[1:] == pytest.approx(ratio ** (1 / (n - 1)))


@given(st.integers(3, 20), st.floats(1.1, 100), st.floats(1.1, 100))
def test_two_graded_sides_meet_in_the_middle(n, bottom, top):
    domain = unit_square((2, n), grading={"bottom": bottom, "top": top})
    sizes = widths(domain, axis=1)
    assert sizes[n // 2] / sizes[[0, -1]] == pytest.approx([bottom, top])
    assert widths(domain) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: unit_square(0), "positive integer"),
        (lambda: unit_square(2.5), "positive integer"),
        (lambda: unit_square(True), "positive integer"),
        (lambda: unit_square((2, 2, 2)), "2 of them"),
        (lambda: unit_square(2, "triangles"), "Did you mean 'triangle'"),
        (lambda: unit_square(2, grading={"front": 2}), "side to grade"),
        (lambda: unit_square(2, grading=0.5), "at least 1"),
        (lambda: unit_square(2, grading=float("nan")), "at least 1"),
        (lambda: unit_square(2, comm="world"), "communicator"),
        (lambda: unit_cube(10**6), "GB"),
        (lambda: unit_interval(4, grading={"right": 1e300}), "double precision"),
        (lambda: interval(1, 0, 4), "must be below"),
        (lambda: rectangle((0, 0), (1, np.inf), 2), "finite"),
        (lambda: rectangle((0, 0, 0), (1, 1, 1), 2), "2 finite numbers"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(InputError, match=message):
        make()
