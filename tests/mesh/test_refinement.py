"""Refined and split meshes keep the body, its names and its regions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from refinement_checks import check_refining, moments

import vms_fenicsx as vms
from vms_fenicsx.mesh.domain import CELL_TYPES
from vms_fenicsx.mesh.refinement import as_simplices, refined
from vms_fenicsx.mesh.writing import write_msh


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("cell", CELL_TYPES)
def test_body_and_groups_stay_and_are_written(cell, curved, tmp_path):
    domain = check_refining(cell, curved)
    write_msh(domain, tmp_path / "fine.msh")
    read = vms.read_mesh(tmp_path / "fine.msh")
    assert (read.boundaries, read.regions) == (domain.boundaries, domain.regions)
    for old, new in zip(moments(domain), moments(read), strict=True):
        np.testing.assert_allclose(new, old, rtol=1e-9, atol=1e-12)


@settings(max_examples=5)
@given(st.integers(1, 10**6))
def test_any_marking_keeps_a_curved_mesh_whole(seed):
    check_refining("triangle", True, seed)


def test_halving_twice_gives_sixteen_triangles_each():
    domain = refined(vms.unit_square(2, "triangle"), np.full(8, 2))
    assert domain.summary()["cells"] == 8 * 16


def test_warped_faces_of_hexahedra_stay_warped():
    domain = vms.unit_cube(2, "hexahedron").mapped(lambda x: x + 0.3 * x[[1, 2, 0]] * x[[2, 0, 1]])
    np.testing.assert_allclose(moments(as_simplices(domain))[0], moments(domain)[0], atol=1e-9)
