"""Meshes and fields on any number of ranks. Takes a folder of bad files, then meshes."""

import sys
from pathlib import Path

from mpi4py import MPI

import foreign_files as files
import numpy as np
import pytest
import ufl
from dolfinx.mesh import compute_midpoints
from flow_checks import check_conserving, two_boxes
from mesh_checks import check_linear_solution

import vms_fenicsx as vms
from vms_fenicsx.cellwise import integrate

COMM, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])

for path in sorted(FOLDER.glob("cut.*")):
    with pytest.raises(vms.InputError, match=path.name):
        vms.read_mesh(path)
for name in sys.argv[2:]:
    check_linear_solution(vms.read_mesh(name))

cubes = COMM.bcast(COMM.rank or files.exodus_file(FOLDER / "cubes.e"))
for domain in (vms.read_mesh(cubes), vms.box((0, 0, 0), (2, 1, 1), (4, 2, 2), "tetrahedron")):
    x, y, _ = ufl.SpatialCoordinate(domain.mesh)
    error = vms.read_field(cubes, "flow", domain, time=0.5) - ufl.as_vector([x / 2, y, 0])
    assert integrate(ufl.dot(error, error), domain.mesh, 2) < 1e-25
    assert integrate(vms.read_field(cubes, "k", domain) * x, domain.mesh, 2) == pytest.approx(7.5)
    inlet = next(iter(domain.boundaries))
    on_inlet = vms.read_field(cubes, "flow", domain, on=inlet)[1]
    assert integrate(on_inlet, domain.mesh, 2, facets=domain.facets(inlet)) == pytest.approx(1.5)
with pytest.raises(vms.InputError, match=r"lie outside its data, up to 0\.5 away"):
    vms.read_field(cubes, "flow", vms.box((0, 0, 0), (2.5, 1, 1), (2, 1, 1)))

for domain in (two_boxes(COMM), vms.unit_square(1, "triangle")):
    walls = [lambda x: (x[0] > 1.5) | np.isclose(x[1], 0), lambda x: np.isclose(x[1], 1)]
    flow = vms.divergence_free(lambda x: (1 + x[0] * x[1], np.sin(x[0])), domain, walls=walls)
    check_conserving(flow, domain, walls)
    if domain.mesh.topology.index_map(2).size_global > 2:
        whole = two_boxes(MPI.COMM_SELF)
        alone = vms.divergence_free(lambda x: (1 + x[0] * x[1], np.sin(x[0])), whole, walls=walls)
        assert flow.relative_change == pytest.approx(alone.relative_change, rel=1e-10)

domain = two_boxes(COMM)
cells = np.arange(len(domain.mesh.geometry.dofmaps[0]), dtype=np.int32)
upper = compute_midpoints(domain.mesh, 2, cells)[:, 1] > 1 / 3
domain = vms.Domain(domain.mesh, {1: cells[upper], 2: cells[~upper]})
flow = vms.divergence_free(lambda x: (1 + x[1], x[0]), domain, walls=walls, region=1)
check_conserving(flow, domain, walls)
assert integrate(ufl.dot(flow, flow), domain.mesh, 2, cells[~upper]) == 0
print("checked")
