"""Small meshes of every cell type, straight and curved."""

from mpi4py import MPI

import numpy as np

import vms_fenicsx as vms

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def bend(x):
    return x + 0.06 * np.sin(2.5 * x[[1, 2, 0]] + 3 * x) * (np.abs(x).max(axis=1) > 0)[:, None]


def small_domain(cell, curved=False, comm=MPI.COMM_WORLD):
    if cell == "interval":
        domain = vms.unit_interval(5, comm=comm)
    elif cell in ("triangle", "quadrilateral"):
        domain = vms.unit_square(3, cell=cell, comm=comm)
    else:
        domain = vms.unit_cube(2 if cell == "hexahedron" else (2, 1, 1), cell=cell, comm=comm)
    return domain.mapped(bend, degree=2) if curved else domain
