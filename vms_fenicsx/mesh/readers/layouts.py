"""Where the nodes of an element lie, in the orders of Gmsh, VTK and Basix.

A node of an element of degree p is a point of the reference cell times p, and so has integer
coordinates. Two orders are matched by these coordinates.
"""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from numpy.typing import ArrayLike, NDArray

from vms_fenicsx.foreign.grid import CORNERS, KINDS, reference_nodes

# Edges, then faces, by their corners ("Node ordering" in the Gmsh manual).
_GMSH_ENTITIES = {
    "interval": "01",
    "triangle": "01 12 20 012",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 30 32 31 021 013 032 312",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567",
}
# The pairs of corners between which the nodes of the second order lie: on edges, then on faces.
_GMSH_MIDDLES = {
    "prism": ("01 02 03 12 14 25 34 35 45", "04 05 15"),
    "pyramid": ("01 03 04 12 14 23 24 34", "02"),
}
_DEGREE_LOST_INSIDE = {"triangle": 3, "quadrilateral": 2, "tetrahedron": 4, "hexahedron": 2}


@dataclass(frozen=True)
class Layout:
    """The nodes of an element in some order, corners first.

    An incomplete element has nodes on its corners and edges only.
    """

    cell: str
    degree: int
    lattice: tuple[tuple[int, ...], ...]

    @property
    def dim(self) -> int:
        """The dimension of the element."""
        return len(self.lattice[0])

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.lattice)

    @property
    def corners(self) -> int:
        """The number of corners."""
        return len(CORNERS.get(self.cell, self.lattice))

    def positions(self, lattice: ArrayLike) -> list[int]:
        """Which of these nodes lie at some lattice points."""
        return [self.lattice.index(point) for point in _as_tuples(lattice)]


def lagrange_element(cell: str, degree: int) -> basix.finite_element.FiniteElement:
    """The scalar element of a geometry with equally spaced nodes."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.equispaced
    )


@cache
def basix_layout(cell: str, degree: int) -> Layout:
    """The order that DOLFINx takes."""
    return Layout(cell, degree, _as_tuples(np.rint(lagrange_element(cell, degree).points * degree)))


@cache
def gmsh_layout(cell: str, degree: int, complete: bool = True) -> Layout:
    """The order in a Gmsh file."""
    if cell in _GMSH_MIDDLES:
        between = " ".join(_GMSH_MIDDLES[cell][: (degree - 1) * (1 + complete)])
        return Layout(cell, degree, _as_tuples(degree * reference_nodes(cell, between)))
    lattice = _gmsh_lattice(cell, degree)
    if not complete:
        edges = sum(len(entity) == 2 for entity in _GMSH_ENTITIES[cell].split())
        lattice = lattice[: len(CORNERS[cell]) + edges * (degree - 1)]
    return Layout(cell, degree, _as_tuples(lattice))


@cache
def vtk_layout(cell: str, size: int) -> Layout | None:
    """The order in an XDMF file for an element of `size` nodes, if there is such an element."""
    if cell == "point":
        return gmsh_layout(cell, 1) if size == 1 else None
    if cell in _GMSH_MIDDLES:
        kinds = [reference_nodes(own, between) for _, own, between in KINDS.values() if own == cell]
        return next((layout_at(cell, nodes) for nodes in kinds if len(nodes) == size), None)
    incomplete = (cell, size) in {("quadrilateral", 8), ("hexahedron", 20)}
    for degree in range(1, 6):
        full = basix_layout(cell, degree)
        if full.size == size or (incomplete and degree == 2):
            order = np.argsort(cell_perm_vtk(CellType[cell], full.size))[:size]
            return Layout(cell, degree, tuple(full.lattice[node] for node in order))
    return None


def layout_at(cell: str, reference: NDArray[np.float64]) -> Layout | None:
    """The layout whose nodes lie at these reference points, if there is such an element."""
    if cell not in CORNERS or cell == "point":
        return Layout(cell, 1, _as_tuples(reference))
    degree = round(1 / reference[reference > 1e-6].min())
    if (cell in _GMSH_MIDDLES and degree > 2) or not np.allclose(
        degree * reference, lattice := np.rint(degree * reference), atol=1e-4
    ):
        return None
    layout = Layout(cell, degree, _as_tuples(lattice))
    known = (sorted(gmsh_layout(cell, degree, complete).lattice) for complete in (True, False))
    return layout if sorted(layout.lattice) in known else None


def _gmsh_lattice(cell: str, degree: int) -> NDArray[np.int64]:
    """Corners, then the inside of each edge, face and volume as an element of lower degree."""
    corners = np.array(CORNERS[cell], np.int64)
    if degree <= 0 or cell == "point":
        return corners[: int(degree >= 0)]
    parts = [degree * corners]
    for entity in _GMSH_ENTITIES[cell].split():
        origin, *others = corners[[int(corner) for corner in entity]]
        if len(entity) == 2:
            inside, axes = np.arange(1, degree)[:, None], np.array(others)
        else:
            face = "triangle" if len(entity) == 3 else "quadrilateral"
            inside = _gmsh_lattice(face, degree - _DEGREE_LOST_INSIDE[face]) + 1
            axes = np.array([others[0], others[-1]])
        parts.append(degree * origin + inside @ (axes - origin))
    if corners.shape[1] == 3:
        parts.append(_gmsh_lattice(cell, degree - _DEGREE_LOST_INSIDE[cell]) + 1)
    return np.concatenate(parts)


def _as_tuples(lattice: ArrayLike) -> tuple[tuple[int, ...], ...]:
    return tuple(map(tuple, np.asarray(lattice).astype(int).tolist()))
