"""Writes the flow that `cases/sand_tank.toml` reads, as a groundwater code would.

Water seeps through a tank of sand, 600 by 300 mm, with two lenses of silt in it:

    q = -K grad(h),    div(q) = 0,

where the head h falls by 6 mm from left to right, and no water crosses the top or the bottom.
This is solved by finite volumes and uses nothing of vms_fenicsx. As such codes do, it stores one
velocity for each cell, and not the flows through the faces that it balanced.

    python demos/sand_tank_flow.py demos/cases/sand_tank.vtu
"""

import sys

import numpy as np
import pyvista
from scipy import sparse
from scipy.sparse.linalg import spsolve

COLUMNS, ROWS, CELL_MM = 60, 30, 10.0
HEAD_DROP = 6e-3  # m
SAND, SILT = 1e-3, 1e-5  # Hydraulic conductivity, m/s.
DISPERSIVITY, DIFFUSION = 5e-4, 1e-9  # m, and m^2/s.


def seepage(conductivity):
    """The Darcy velocity at the centres, and the discharge for each metre of thickness."""

    def drops(count):
        return sparse.eye(count + 1, count, k=-1) - sparse.eye(count + 1, count)

    # Each face has the resistance of the half cells on its sides.
    along = sparse.kron(sparse.eye(ROWS), drops(COLUMNS))
    across = sparse.kron(drops(ROWS).tocsr()[1:-1], sparse.eye(COLUMNS))
    faces = sparse.vstack([along, across]).tocsr()
    conductances = 1 / (abs(faces) @ (0.5 / conductivity))
    imposed = np.zeros(faces.shape[0])
    imposed[: along.shape[0] : COLUMNS + 1] = HEAD_DROP
    balance = faces.T @ sparse.diags(conductances)
    flows = conductances * (imposed + faces @ spsolve(balance @ faces, -balance @ imposed))
    in_x, in_y = np.split(flows, [along.shape[0]])
    velocity = np.column_stack([abs(along).T @ in_x, abs(across).T @ in_y, 0 * conductivity])
    return velocity / (2e-3 * CELL_MM), in_x[:: COLUMNS + 1].sum()


grid = pyvista.ImageData(dimensions=(COLUMNS + 1, ROWS + 1, 1), spacing=(CELL_MM,) * 3)
x, y, _ = grid.cell_centers().points.T
silt = (np.hypot((x - 200) / 70, (y - 170) / 45) < 1) | (
    np.hypot((x - 420) / 60, (y - 70) / 50) < 1
)
velocity, discharge = seepage(np.where(silt, SILT, SAND))
grid.cell_data["MaterialIDs"] = np.where(silt, 2, 1)
grid.cell_data["q"] = velocity
grid.cell_data["D"] = DIFFUSION + DISPERSIVITY * np.linalg.norm(velocity, axis=1)
path = sys.argv[1] if len(sys.argv) > 1 else "sand_tank.vtu"
grid.cast_to_unstructured_grid().save(path)
print(f"Wrote {path}. The discharge is {discharge:.5g} m^2/s.")
