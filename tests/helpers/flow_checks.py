"""Checks of velocities that hold on any number of ranks."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

import vms_fenicsx as vms
from vms_fenicsx.cellwise import integrate


def two_boxes(comm):
    """The unit square, and apart from it two thin boxes beyond x = 2."""
    part = dmesh.create_unit_square(MPI.COMM_SELF, 4, 3)
    x, cells = part.geometry.x[:, :2], part.geometry.dofmaps[0].astype(np.int64)
    points = np.vstack([x, x * [0.1, 1] + [2, 0], x * [0.2, 1] + [3, 0]])
    cells = np.vstack([cells + copy * len(x) for copy in range(3)])
    element, count = part.ufl_domain().ufl_coordinate_element(), None if comm.rank == 0 else 0
    return vms.Domain(dmesh.create_mesh(comm, cells[:count], element, points[:count]))


def check_conserving(flow, domain, walls, tolerance=1e-12):
    """No cell makes or loses fluid, and none crosses a wall, next to the flow through facets."""
    mesh = domain.mesh
    largest = mesh.comm.allreduce(abs(flow.x.array).max(initial=0), op=MPI.MAX)
    assert largest > 0
    assert integrate(abs(ufl.div(flow)), mesh, 4) < tolerance * largest * 100
    if walls:
        across = abs(ufl.dot(flow, ufl.FacetNormal(mesh)))
        assert integrate(across, mesh, 4, facets=domain.facets(walls)) < tolerance * largest
