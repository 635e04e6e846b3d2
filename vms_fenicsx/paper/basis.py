"""The paper's basis functions on the unit interval, in plain NumPy."""

from pathlib import Path

import numpy as np
from numpy.polynomial import Legendre

from vms_fenicsx.paper import graphs
from vms_fenicsx.paper.study import SAMPLES, Captions, Study, write_columns


def lobatto_points(degree: int) -> np.ndarray:
    """The Gauss-Lobatto points of [0, 1]."""
    inner = Legendre.basis(degree, domain=[0, 1]).deriv().roots().real
    return np.concatenate([[0.0], inner, [1.0]])


def lagrange(degree: int, cells: int, x: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The continuous Lagrange functions at `x`, one a row from left to right."""
    nodes = lobatto_points(degree)
    cell = np.minimum((x * cells).astype(int), cells - 1)
    values = np.zeros((cells * degree + 1, len(x)))
    for node, unit in enumerate(np.eye(degree + 1)):
        polynomial = Legendre.fit(nodes, unit, degree, domain=[0, 1]).deriv(derivative)
        values[cell * degree + node, np.arange(len(x))] = polynomial(x * cells - cell)
    return values * cells**derivative


def edge(degree: int, cells: int, x: np.ndarray) -> np.ndarray:
    """The edge functions, of one degree less: number i has unit integral from node i to i + 1."""
    return -np.cumsum(lagrange(degree, cells, x, derivative=1), axis=0)[:-1]


class BasisFunctions(Study):
    """The appendix's three pictures of basis functions."""

    def run(self, folder: Path, *, quick: bool) -> Captions:
        x = graphs.cell_points(12, 40)  # It has the vertices of both meshes.
        families = [
            ("lagrange_3_cells", "Lagrange, degree 3, 3 cells", 3, lagrange(3, 3, x)),
            ("lagrange_4_cells", "Lagrange, degree 3, 4 cells", 4, lagrange(3, 4, x)),
            ("edge_4_cells", "Edge, degree 2, 4 cells", 4, edge(3, 4, x)),
        ]
        columns = {"x": x}
        with graphs.panels(folder / "basis.png", 3, columns=3, size=(4.2, 3.4)) as panels:
            for axes, (name, title, cells, functions) in zip(panels, families, strict=True):
                for index, values in enumerate(functions):
                    columns[f"{name}_{index}"] = values
                    support = np.where(abs(values) > 1e-12 * abs(values).max(), values, np.nan)
                    axes.plot(x, support, color=graphs.COLORS[index % len(graphs.COLORS)])
                graphs.mark_cells(axes, cells)
                axes.set_title(title)
        write_columns(folder / SAMPLES, columns)
        return {
            "basis.png": "The paper's bases on Gauss-Lobatto points: direct on the left, then the "
            "mixed flux and scalar. The solver's own bases span the same spaces."
        }
