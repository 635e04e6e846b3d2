"""A mesh of simplices as a Gmsh file, which `read_mesh` opens with its names and curved cells."""

from pathlib import Path

import basix
import numpy as np

from vms_fenicsx.cellwise import facet_owners, owned_cells
from vms_fenicsx.mesh.domain import Domain
from vms_fenicsx.mesh.geometry import coordinate_element
from vms_fenicsx.mesh.readers.layouts import gmsh_layout
from vms_fenicsx.parallel import together

# Gmsh's element types by dimension and degree.
_TYPES = (
    (15,) * 10,
    (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    (4, 11, 29, 30, 31, 71, 72, 73, 74, 75),
)
_SHAPES = ("point", "interval", "triangle", "tetrahedron")


def write_msh(domain: Domain, path: Path) -> None:
    """Write the format MSH 2.2, in which an element is listed once for each group. Collective."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    index_map, cells, element = (
        mesh.geometry.index_map(),
        owned_cells(mesh),
        coordinate_element(mesh),
    )
    local = mesh.geometry.dofmaps[0]
    numbers = index_map.local_to_global(local.ravel()).reshape(local.shape) + 1
    corners = basix.geometry(mesh.basix_cell())

    def nodes_on(vertices: list[int]) -> np.ndarray:
        """The cell's nodes on the simplex of some of its vertices, in Gmsh's order."""
        ends = corners[vertices]
        places = ends[:1]
        if len(ends) > 1:
            lattice = np.array(gmsh_layout(_SHAPES[len(ends) - 1], element.degree).lattice)
            places = ends[0] + lattice[:, : len(ends) - 1] / element.degree @ (ends[1:] - ends[0])
        return np.abs(places[:, None] - element.points).sum(axis=2).argmin(axis=1)

    def rows(of: int, tag: int, nodes: np.ndarray) -> np.ndarray:
        start = [_TYPES[of][element.degree - 1], 2, tag, max(tag, 1)]
        return np.column_stack([np.tile(start, (len(nodes), 1)), nodes])

    regions, boundaries = domain.groups()
    on_facet = np.array([nodes_on(facet) for facet in basix.topology(mesh.basix_cell())[dim - 1]])
    blocks, whole = [], numbers[:, nodes_on(list(range(dim + 1)))]
    for tag, facets in boundaries.items():
        sides = facet_owners(mesh, facets[facets < mesh.topology.index_map(dim - 1).size_local])
        blocks.append(rows(dim - 1, tag, numbers[sides[:, :1], on_facet[sides[:, 1]]]))
    blocks += [rows(dim, tag, whole[np.intersect1d(own, cells)]) for tag, own in regions.items()]
    blocks.append(
        rows(dim, 0, whole[np.setdiff1d(cells, np.concatenate([cells[:0], *regions.values()]))])
    )
    names = [
        f'{of} {tag} "{" ".join(name.replace(chr(34), chr(39)).splitlines())}"'
        for of, named in ((dim - 1, domain.boundaries), (dim, domain.regions))
        for name, tag in named.items()
    ]
    parts = mesh.comm.gather((mesh.geometry.x[: index_map.size_local], blocks))
    with together(mesh.comm):
        if parts is not None:
            points = np.vstack([own for own, _ in parts])
            _write(path, names, points, [block for _, own in parts for block in own])


def _write(path: Path, names: list[str], points: np.ndarray, blocks: list[np.ndarray]) -> None:
    with path.open("w", encoding="utf-8") as file:
        print("$MeshFormat", "2.2 0 8", "$EndMeshFormat", sep="\n", file=file)
        print("$PhysicalNames", len(names), *names, "$EndPhysicalNames", sep="\n", file=file)
        print("$Nodes", len(points), sep="\n", file=file)
        np.savetxt(file, np.column_stack([np.arange(len(points)) + 1, points]), "%.17g")
        print("$EndNodes", "$Elements", sum(map(len, blocks)), sep="\n", file=file)
        first = 1
        for block in blocks:
            np.savetxt(file, np.column_stack([first + np.arange(len(block)), block]), "%d")
            first += len(block)
        print("$EndElements", file=file)
