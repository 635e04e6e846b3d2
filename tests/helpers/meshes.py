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


def unit(cell, n=2):
    if cell == "interval":
        return vms.unit_interval(n)
    return (vms.unit_square if cell in ("triangle", "quadrilateral") else vms.unit_cube)(n, cell)


def annulus(cell):
    def polar(x):
        return (1 + x[0]) * np.array([np.cos(np.pi * x[1]), np.sin(np.pi * x[1])])

    return vms.unit_square((1, 3), cell).mapped(polar, degree=4)
