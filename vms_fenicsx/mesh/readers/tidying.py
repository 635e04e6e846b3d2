"""From the contents of a file to a mesh that DOLFINx is sure to accept.

A fault that DOLFINx met while building the mesh would stop some ranks only, so all is checked here.
"""

from collections import defaultdict
from dataclasses import dataclass

import basix
import numpy as np

from vms_fenicsx.mesh.readers.cells import completed, split_quadrilaterals
from vms_fenicsx.mesh.readers.contacts import check_contacts
from vms_fenicsx.mesh.readers.contents import (
    BadMesh,
    Contents,
    Elements,
    Integers,
    Points,
    near,
    row_numbers,
)
from vms_fenicsx.mesh.readers.layouts import Layout, basix_layout, lagrange_element
from vms_fenicsx.mesh.readers.simplices import need_splitting, split_contents
from vms_fenicsx.mesh.readers.tagging import boundary_node_sets, mark_node_sets, marked_groups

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
    axes = spanned_axes(contents, blocks)
    node_sets = boundary_node_sets(contents, blocks)
    if need_splitting(blocks):
        blocks = split_contents(contents, blocks)
    points = np.nan_to_num(contents.points[:, axes])  # A spare point may be anywhere.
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
        sources.append((block.corners, numbers))
        parts.append(cells)
    cells = np.concatenate(parts)

    facets = _entities(layout, cells, dim - 1)
    outer = _check_conformity(layout, cells, facets, points, contents.warnings)
    mark_node_sets(contents, node_sets, dim - 1, facets[outer])
    cell_groups, regions = marked_groups(contents, dim, sources)
    facet_groups, boundaries = marked_groups(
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
        if block.layout.dim == dim and not block.faces:
            by_layout[block.layout].append(block.nodes)
    if len(degrees := {layout.degree for layout in by_layout}) > 1:
        raise BadMesh(f"it mixes cells of the orders {sorted(degrees)}. Give all one order.")
    distinct = [block for block in blocks if block.faces]
    for layout, parts in by_layout.items():
        # MSH 2.2 repeats an element for each group that it is in.
        nodes = np.concatenate(parts)
        first = np.unique(row_numbers(nodes[:, : layout.corners]), return_index=True)[1]
        distinct.append(Elements(layout, nodes[np.sort(first)]))
    return distinct


def spanned_axes(contents: Contents, blocks: list[Elements]) -> Integers:
    """The coordinates that vary over the cells, which must be as many as their dimension."""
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
    return kept


def _entities(layout: Layout, cells: Integers, dim: int) -> Integers:
    """The corners of each cell's entities of one dimension, cell after cell."""
    local = np.array(basix.topology(basix.CellType[layout.cell])[dim])
    return cells[:, local].reshape(-1, local.shape[1])


def _check_conformity(
    layout: Layout, cells: Integers, facets: Integers, points: Points, warnings: list[str]
) -> Integers:
    """Check how the cells hang together, and return the `facets` that bound one cell only."""
    if (collapsed := (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)).any():
        raise BadMesh(
            f"the cell {near(points[cells[collapsed][0]])} uses a node twice. Mesh it again."
        )
    numbers = row_numbers(facets)
    sharing = np.bincount(numbers)[numbers]
    if sharing.max() > 2:
        raise BadMesh(
            f"{sharing.max()} cells share the facet {near(points[facets[sharing.argmax()]])}, so "
            "cells overlap. Look for a part of the geometry that is meshed twice."
        )
    if layout.degree > 1 and not _shares_inner_nodes(layout, cells):
        raise BadMesh(
            "neighbouring cells do not share the nodes on their common edges and faces. "
            "Merge the duplicate nodes; in Gmsh, with `Coherence Mesh;`."
        )
    lone, contact = np.flatnonzero(sharing == 1), None
    if layout.dim > 1 and len(lone) > 1:
        owners = cells[lone // (len(facets) // len(cells)), : layout.corners]
        contact = check_contacts(points, facets[lone], points[owners].mean(axis=1))
    outer = np.unique(facets[lone])
    if outer.size:
        offsets = points[outer] - points[outer].min(axis=0)
        places = np.rint(offsets / (_COINCIDENT * (offsets.max() or 1.0)))
        _, first, counts = np.unique(places, axis=0, return_index=True, return_counts=True)
        if counts.max() > 1:
            place = near(points[outer[first[[counts.argmax()]]]])
            contact = (
                f"it has separate nodes in one place, as {place}. "
                "Cells are not joined there, and the gap acts as a boundary. If that is not "
                "meant, join the parts; in Gmsh, with BooleanFragments or Coherence."
            )
    warnings += [contact] if contact else []
    return lone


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
