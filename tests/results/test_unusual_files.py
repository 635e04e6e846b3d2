"""High degrees, elements with their own order of unknowns, and disks without room."""

import errno
import os
import resource
from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import pyvista
from dolfinx import mesh
from made_solutions import direct_solution, inner_points, interpolated, shuffled, solution_of, wavy
from meshes import unit

import vms_fenicsx as vms
from vms_fenicsx.results.files import checkpoint


@pytest.mark.parametrize(
    ("cell", "degree", "suffix"),
    [("triangle", 16, "vtu"), ("quadrilateral", 15, "pvtu"), ("triangle", 15, "pvd")],
)
def test_cells_of_high_degree_keep_their_nodes_in_order(cell, degree, suffix, tmp_path):
    solution = direct_solution(shuffled(unit(cell, 3)), degree, wavy)
    grid = pyvista.read(solution.write(tmp_path / f"a.{suffix}"))
    grid = grid[0] if suffix == "pvd" else grid
    for index in range(grid.n_cells):
        element = grid.GetCell(index)
        nodes = pyvista.convert_array(element.GetPoints().GetData())
        i, j, _ = np.reshape(element.GetParametricCoords(), (-1, 3)).T
        corner, along, across = nodes[[0, 1, 2 if cell == "triangle" else 3]]
        expected = corner + np.outer(i, along - corner) + np.outer(j, across - corner)
        np.testing.assert_allclose(nodes, expected, atol=1e-6)
    np.testing.assert_allclose(grid["resolved"], wavy(grid.points.T), atol=1e-9)


def tensor_element(cell, degree):
    variant = basix.LagrangeVariant.gll_warped
    element = basix.create_tp_element(basix.ElementFamily.P, basix.CellType[cell], degree, variant)
    return basix.ufl.wrap_element(element)


def tensor_solution(cell):
    whole, element = unit(cell, 2).mesh.geometry, tensor_element(cell, 1)
    cells = whole.dofmaps[0][:, np.argsort(element.basix_element.dof_ordering)]
    vector = basix.ufl.blocked_element(element, shape=(whole.dim,))
    nodes = whole.x[:, : whole.dim].copy()
    domain = vms.Domain(mesh.create_mesh(MPI.COMM_SELF, cells.astype(np.int64), vector, nodes))
    return solution_of(
        domain.with_boundaries({"lid": lambda x: x[1] > 0.99}),
        resolved=interpolated(domain, ("P", 3), wavy),
        total=interpolated(domain, tensor_element(cell, 2), wavy),
    )


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_checkpoint_of_tensor_product_elements(cell, tmp_path):
    solution = tensor_solution(cell)
    solution.save(tmp_path / "a.vms")
    loaded, (points, _) = vms.load_solution(tmp_path / "a.vms"), inner_points(solution.domain)
    for name in ("resolved", "total"):
        expected = solution.evaluate(points, name)
        np.testing.assert_allclose(loaded.evaluate(points, name), expected, atol=1e-12)
    grid = loaded.domain.mesh
    lid = mesh.compute_midpoints(grid, grid.topology.dim - 1, loaded.domain.facets("lid"))
    np.testing.assert_allclose(lid[:, 1], 1)


def test_checkpoint_that_was_stored_in_the_elements_own_order_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_standard_order", lambda element: np.arange(element.dim))
    tensor_solution("quadrilateral").save(tmp_path / "a.vms")
    with pytest.raises(vms.InputError, match="disagree"):
        vms.load_solution(tmp_path / "a.vms")


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("suffix", ["vtu", "pvtu", "pvd", "npz", "vms", "bp"])
def test_a_write_without_room_names_the_path_and_loses_nothing(suffix, tmp_path):
    if suffix == "bp" and not dolfinx.has_adios2:
        pytest.skip("This DOLFINx has no ADIOS2.")
    solution, path = direct_solution(unit("triangle", 12), 4, wavy), tmp_path / f"plume.{suffix}"
    write = solution.save if suffix == "vms" else solution.write
    with pytest.raises(OSError, match=r"Free some space.*plume") as caught, files_up_to(5000):
        write(path)
    assert caught.value.errno == errno.EFBIG
    assert "partial" not in str(caught.value)
    assert not os.listdir(tmp_path)
    write(path)
    assert path.exists()
