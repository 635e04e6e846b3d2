"""UFL's sizes of cells and facets, also on the curved cells where UFL itself has none."""

from itertools import combinations
from typing import Any

import basix
import numpy as np
from ufl import classes as nodes

from vms_fenicsx.cellwise.rules import Element, Jet, quadrature

CELL_SIZES = (
    nodes.CellDiameter,
    nodes.CellVolume,
    nodes.Circumradius,
    nodes.MaxCellEdgeLength,
    nodes.MinCellEdgeLength,
)
FACET_SIZES = (nodes.FacetArea, nodes.MaxFacetEdgeLength, nodes.MinFacetEdgeLength)


def size_of(quantity: Any, element: Element, x: np.ndarray, facet: int | None) -> np.ndarray:
    """One of `CELL_SIZES` or `FACET_SIZES` for each cell.

    Volumes and areas follow a curved cell. Lengths are taken between its vertices.

    Args:
        quantity: The UFL symbol.
        element: The scalar element of the geometry.
        x: The geometry nodes, of shape (cells, nodes, dim).
        facet: The local facet, for the sizes of a facet.
    """
    x, topology = x - x[:, :1], basix.topology(element.cell_type)
    if isinstance(quantity, nodes.CellVolume | nodes.FacetArea):
        return _measure(element, x, facet if isinstance(quantity, nodes.FacetArea) else None)
    corners = x[:, [dofs[0] for dofs in element.entity_dofs[0]]]
    if isinstance(quantity, nodes.Circumradius) and element.cell.is_simplex:
        edges = corners[:, 1:] - corners[:, :1]
        centres = np.linalg.solve(2 * edges, (edges**2).sum(axis=2, keepdims=True))
        return np.linalg.norm(centres[..., 0], axis=1)
    pairs: Any = topology[1]
    if isinstance(quantity, nodes.CellDiameter | nodes.Circumradius):
        pairs = list(combinations(range(corners.shape[1]), 2))
    elif isinstance(quantity, FACET_SIZES) and len(topology) > 2:
        pairs = [edge for edge in pairs if set(edge) <= set(topology[-2][facet])]
    first, second = np.array(pairs).T
    lengths = np.linalg.norm(corners[:, first] - corners[:, second], axis=2)
    if isinstance(quantity, nodes.MinCellEdgeLength | nodes.MinFacetEdgeLength):
        return lengths.min(axis=1)
    return lengths.max(axis=1) / (2 if isinstance(quantity, nodes.Circumradius) else 1)


def _measure(element: Element, x: np.ndarray, facet: int | None) -> np.ndarray:
    cell, dim = element.cell_type, x.shape[2]
    if facet is not None and dim == 1:
        return np.ones(len(x))
    rule = quadrature(cell, 2 * dim * element.degree, facet)
    tables = [rule.table(element, Jet(0, (0,) * dim).derivative(axis)) for axis in range(dim)]
    jacobians = np.einsum("apn,cng->cpga", tables, x)
    if facet is None:
        return np.abs(np.linalg.det(jacobians)) @ rule.weights
    tangents = jacobians @ basix.cell.facet_jacobians(cell)[facet]
    return np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents)) @ rule.weights
