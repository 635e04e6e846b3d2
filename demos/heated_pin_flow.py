"""Writes the flow that `cases/heated_pin.toml` reads, as a flow solver would.

It is the Stokes flow of `heated_cylinder.py` in SI units, round a pin of radius 1 mm and with a
mean speed of 2 cm/s. Its mesh covers the oil alone, and is not that of the heat problem.

    python demos/heated_pin_flow.py demos/cases/heated_pin_flow.vtu
"""

import sys

from mpi4py import MPI

import numpy as np
import pyvista
from dolfinx import fem, plot
from heated_cylinder import stokes_velocity
from support import CASES

import vms_fenicsx as vms

RADIUS, SPEED = 1e-3, 0.02

domain = vms.read_mesh(CASES / "cylinder.msh", comm=MPI.COMM_SELF)
velocity = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2, (2,))))
velocity.interpolate(stokes_velocity(domain))

cells, types, points = plot.vtk_mesh(velocity.function_space)
grid = pyvista.UnstructuredGrid(cells, types, RADIUS * points)
grid.point_data["U"] = SPEED * np.pad(velocity.x.array.reshape(-1, 2), ((0, 0), (0, 1)))
path = sys.argv[1] if len(sys.argv) > 1 else "heated_pin_flow.vtu"
grid.save(path)
print(f"Wrote {path}")
