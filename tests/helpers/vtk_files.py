"""Reading written files back with VTK."""

import numpy as np
from vtkmodules.vtkCommonCore import reference


def vtk_samples(grid):
    """Positions and values inside each cell, by VTK's own shape functions."""
    points, rows = [], []
    for index in range(grid.n_cells):
        cell = grid.GetCell(index)
        nodes = [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]
        for inside in ([0.13, 0.29, 0.41], [0.57, 0.08, 0.22]):
            point, weights = np.zeros(3), np.zeros(len(nodes))
            cell.EvaluateLocation(reference(0), inside, point, weights)
            points.append(point)
            rows.append({name: weights @ data[nodes] for name, data in grid.point_data.items()})
    return np.array(points), {name: np.array([row[name] for row in rows]) for name in rows[0]}
