"""From the contents of a file to a mesh that DOLFINx is sure to accept.

A fault that DOLFINx met while building the mesh would stop some ranks only, so all is checked here.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import basix
import numpy as np

from vms_fenicsx.mesh.groups import split_by_tag
from vms_fenicsx.mesh.readers.cells import Points, completed, split_quadrilaterals
from vms_fenicsx.mesh.readers.contents import (
    BadMesh,
    Contents,
    Elements,
    Integers,
    find_rows,
    row_numbers,
)
from vms_fenicsx.mesh.readers.layouts import Layout, basix_layout, lagrange_element

# Both are relative to the extent of the mesh.
_FLAT = 1e-7
_COINCIDENT = 1e-11

_ENTITY_WORDS = ("Point", "Curve", "Surface", "Volume")
_ONLY_GROUPS_SAVED = (
    "Once a model has physical groups, Gmsh saves only their elements: "
    "add a Physical {} for the domain itself, and mesh it in full dimension."
)


@dataclass(frozen=True)
class TidyMesh:
    """A conforming mesh of one cell type, with no spare node or coordinate.

    Attributes:
        cell_groups: Tag to cells.
        facet_groups: Tag to facets, each numbered as cell * (facets per cell) + local facet.
    """

    layout: Layout
    cells: Integers
    points: Points
    cell_groups: dict[int, Integers]
    facet_groups: dict[int, Integers]
    boundaries: dict[str, int]
    regions: dict[str, int]


def tidied(contents: Contents) -> TidyMesh:
    """Check and convert the contents, adding to their warnings."""
    blocks = _cell_blocks(contents)
    dim, degree = blocks[0].layout.dim, blocks[0].layout.degree
    points = _flattened(contents, blocks)
    mixed = len({block.layout.cell for block in blocks}) > 1
    layout = basix_layout("triangle" if mixed else blocks[0].layout.cell, degree)

    parts: list[Integers] = []
    sources = []
    for block in blocks:
        cells, points = completed(block, points)
        if block.layout.cell != layout.cell:
            cells = split_quadrilaterals(cells, degree, points)
            contents.warnings.append(
                f"it mixes triangles and quadrilaterals, so its {len(block.nodes)} quadrilaterals "
                "were split into two triangles each. The tags are kept."
            )
        numbers = sum(map(len, parts)) + np.arange(len(cells)).reshape(len(block.nodes), -1)
        sources.append((block.nodes[:, : block.layout.corners], numbers))
        parts.append(cells)
    cells = np.concatenate(parts)

    facets = _entities(layout, cells, dim - 1)
    _check_conformity(layout, cells, facets, points, contents.warnings)
    cell_groups, regions = _groups(contents, dim, sources)
    facet_groups, boundaries = _groups(
        contents, dim - 1, [(facets, np.arange(len(facets))[:, None])]
    )
    used = np.zeros(len(points), bool)
    used[cells] = True
    cells = (np.cumsum(used) - 1)[cells]
    return TidyMesh(layout, cells, points[used], cell_groups, facet_groups, boundaries, regions)


def _cell_blocks(contents: Contents) -> list[Elements]:
    """The elements of the highest dimension, each once."""
    blocks = [block for block in contents.elements if len(block.nodes)]
    dim = max((block.layout.dim for block in blocks), default=0)
    if dim == 0:
        hint = _ONLY_GROUPS_SAVED.format("Curve, Surface or Volume")
        raise BadMesh(f"it has no cells. It may be cut short, or saved before meshing. {hint}")
    by_layout = defaultdict(list)
    for block in blocks:
        if block.layout.dim == dim:
            by_layout[block.layout].append(block.nodes)
    if dim == 3 and len({layout.cell for layout in by_layout}) > 1:
        raise BadMesh("it mixes tetrahedra and hexahedra. Mesh it with just one of them.")
    if len(degrees := {layout.degree for layout in by_layout}) > 1:
        raise BadMesh(f"it mixes cells of the orders {sorted(degrees)}. Give all one order.")
    distinct = []
    for layout, parts in by_layout.items():
        # MSH 2.2 repeats an element for each group that it is in.
        nodes = np.concatenate(parts)
        first = np.unique(row_numbers(nodes[:, : layout.corners]), return_index=True)[1]
        distinct.append(Elements(layout, nodes[np.sort(first)]))
    return distinct


def _flattened(contents: Contents, blocks: list[Elements]) -> Points:
    """The points without the coordinates that are constant over the cells."""
    dim = blocks[0].layout.dim
    used = np.zeros(len(contents.points), bool)
    for block in blocks:
        used[block.nodes] = True
    points = contents.points[used]
    with np.errstate(all="ignore"):
        extent = np.ptp(points, axis=0)
    if not np.isfinite(extent).all():
        raise BadMesh("some of its coordinates are not finite. Export it again.")
    order = np.argsort(-extent, kind="stable")
    kept, dropped = np.sort(order[:dim]), order[dim:]
    if extent[kept].min() == 0:
        raise BadMesh(f"its {dim}D cells have no {('length', 'area', 'volume')[dim - 1]}.")
    round_off = 8 * np.spacing(abs(points).max(axis=0))
    if np.any(extent[dropped] > _FLAT * extent[kept].min() + round_off[dropped]):
        shape = ("lines that do not follow one axis", "a surface that is curved or tilted")[dim - 1]
        raise BadMesh(
            f"its cells are {shape}, which is not supported. If they only bound the domain, its "
            f"own cells are missing. {_ONLY_GROUPS_SAVED.format(_ENTITY_WORDS[dim + 1])}"
        )
    if contents.model_dim > dim:
        contents.warnings.append(
            f"its geometry is {contents.model_dim}D, but its cells are {dim}D. "
            + _ONLY_GROUPS_SAVED.format(_ENTITY_WORDS[contents.model_dim])
        )
    if kept[-1] != dim - 1:
        old, new = (", ".join("xyz"[axis] for axis in axes) for axes in (kept, range(dim)))
        contents.warnings.append(f"it extends along {old}, which became {new}.")
    return np.where(used[:, None], contents.points[:, kept], 0.0)


def _entities(layout: Layout, cells: Integers, dim: int) -> Integers:
    """The corners of each cell's entities of one dimension, cell after cell."""
    local = np.array(basix.topology(basix.CellType[layout.cell])[dim])
    return cells[:, local].reshape(-1, local.shape[1])


def _check_conformity(
    layout: Layout, cells: Integers, facets: Integers, points: Points, warnings: list[str]
) -> None:
    def near(nodes: Integers) -> str:
        return f"near ({', '.join(f'{x:.6g}' for x in points[nodes].mean(axis=0))})"

    if (collapsed := (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)).any():
        raise BadMesh(f"the cell {near(cells[collapsed][0])} uses a node twice. Mesh it again.")
    numbers = row_numbers(facets)
    sharing = np.bincount(numbers)[numbers]
    if sharing.max() > 2:
        raise BadMesh(
            f"{sharing.max()} cells share the facet {near(facets[sharing.argmax()])}, so cells "
            "overlap. Look for a part of the geometry that is meshed twice."
        )
    if layout.degree > 1 and not _shares_inner_nodes(layout, cells):
        raise BadMesh(
            "neighbouring cells do not share the nodes on their common edges and faces. "
            "Merge the duplicate nodes; in Gmsh, with `Coherence Mesh;`."
        )
    outer = np.unique(facets[sharing == 1])
    if outer.size:
        offsets = points[outer] - points[outer].min(axis=0)
        places = np.rint(offsets / (_COINCIDENT * (offsets.max() or 1.0)))
        _, first, counts = np.unique(places, axis=0, return_index=True, return_counts=True)
        if counts.max() > 1:
            warnings.append(
                f"it has separate nodes in one place, as {near(outer[first[[counts.argmax()]]])}. "
                "Cells are not joined there, and the gap acts as a boundary. If that is not "
                "meant, join the parts; in Gmsh, with BooleanFragments or Coherence."
            )


def _shares_inner_nodes(layout: Layout, cells: Integers) -> bool:
    """Whether nodes and the entities that they lie inside determine each other."""
    owned = 0
    for dim, local in enumerate(lagrange_element(layout.cell, layout.degree).entity_dofs):
        if local[0]:
            entities = row_numbers(_entities(layout, cells, dim))
            inner = np.sort(cells[:, local].reshape(len(entities), -1), axis=1)
            agreed = np.empty((entities.max() + 1, inner.shape[1]), np.int64)
            agreed[entities] = inner
            if (agreed[entities] != inner).any():
                return False
            owned += agreed.size
    return owned == np.count_nonzero(np.bincount(cells.ravel()))


def _groups(
    contents: Contents, dim: int, sources: list[tuple[Integers, Integers]]
) -> tuple[dict[int, Integers], dict[str, int]]:
    """The members and names of the groups of one dimension.

    Args:
        contents: Gives the marks and the names.
        dim: The dimension.
        sources: Pairs of the corners of elements and the members that each element became.
    """
    by_width = defaultdict(list)
    for marks in contents.marks:
        if marks.dim == dim:
            by_width[marks.corners.shape[1]].append(marks)
    members, tags = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    strays: set[int] = set()
    for parts in by_width.values():
        marks = replace(
            parts[0],
            corners=np.concatenate([part.corners for part in parts]),
            tags=np.concatenate([part.tags for part in parts]),
        )
        lost = np.ones(len(marks.tags), bool)
        for corners, numbers in sources:
            rows = find_rows(marks.corners, corners)
            members.append(numbers[rows[rows >= 0]].ravel())
            tags.append(marks.tags[rows >= 0].repeat(numbers.shape[1]))
            lost &= rows < 0
        strays.update(np.unique(marks.tags[lost]).tolist())
    groups = split_by_tag(np.concatenate(members), np.concatenate(tags))
    if large := [tag for tag in groups if abs(tag) >= 2**31 - 1]:
        raise BadMesh(f"its tag {large[0]} does not fit in 32 bits. Number the groups from 1.")

    names = {tag: name for (of, tag), name in contents.names.items() if of == dim}
    if strays:
        contents.warnings.append(
            f"the groups {[names.get(tag, tag) for tag in sorted(strays)]} have elements that are "
            "no part of the cells. These are left out."
        )
    if empty := [name for tag, name in names.items() if tag not in groups and tag not in strays]:
        contents.warnings.append(
            f"the groups {empty} have no elements and are left out. "
            "Gmsh drops the groups from an MSH 2.2 file if Mesh.SaveAll is set."
        )
    return groups, _named(groups, names)


def _named(groups: dict[int, Integers], names: dict[int, str]) -> dict[str, int]:
    """Name to tag. Groups that share a name are joined under a new tag, added to `groups`."""
    by_name = defaultdict(list)
    for tag, name in names.items():
        if tag in groups:
            by_name[name].append(tag)
    for tags in by_name.values():
        if len(tags) > 1:
            joined = max(groups) + 1
            groups[joined] = np.concatenate([groups[tag] for tag in tags])
            tags[:] = [joined]
    return {name: tags[0] for name, tags in by_name.items()}
