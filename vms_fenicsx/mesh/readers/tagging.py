"""From the marks and node sets of a file to groups of cells and facets."""

from collections import defaultdict

import numpy as np

from vms_fenicsx.mesh.groups import split_by_tag
from vms_fenicsx.mesh.readers.contents import (
    BadMesh,
    Contents,
    Elements,
    Integers,
    Marks,
    find_rows,
)
from vms_fenicsx.mesh.readers.simplices import merged_by_width


def marked_groups(
    contents: Contents, dim: int, sources: list[tuple[Integers, Integers]]
) -> tuple[dict[int, Integers], dict[str, int]]:
    """The members and names of the groups of one dimension.

    Args:
        contents: Gives the marks and the names.
        dim: The dimension.
        sources: Pairs of the corners of elements and the members that each element became.
    """
    members, tags = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    strays: set[int] = set()
    for marks in merged_by_width([marks for marks in contents.marks if marks.dim == dim]):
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


def boundary_node_sets(
    contents: Contents, blocks: list[Elements]
) -> list[tuple[int | None, str, Integers]]:
    """The node sets, without those that hold the whole mesh or the region of their name."""

    def fills(nodes: Integers, name: str) -> bool:
        dim = blocks[0].layout.dim
        tags = [tag for (of, tag), known in contents.names.items() if (of, known) == (dim, name)]
        region = [m.corners[np.isin(m.tags, tags)] for m in contents.marks if m.dim == dim]
        cells = region if tags else [block.corners for block in blocks]
        return all(np.isin(corners, nodes).all() for corners in cells)

    return [(tag, name, nodes) for tag, name, nodes in contents.node_sets if not fills(nodes, name)]


def mark_node_sets(
    contents: Contents, sets: list[tuple[int | None, str, Integers]], dim: int, outer: Integers
) -> None:
    """Make each set a group of the `outer` facets that lie in it, unless there is such a group."""
    taken = {int(tag) for m in contents.marks if m.dim == dim for tag in np.unique(m.tags)}
    names = {name for (of, _), name in contents.names.items() if of == dim}
    for tag, name, nodes in sets:
        facets = outer[np.isin(outer, nodes).all(axis=1)]
        if len(facets) and name not in names and (name or tag not in taken):
            tag = max(taken, default=0) + 1 if tag is None or tag in taken else tag
            taken.add(tag)
            contents.marks.append(Marks(dim, facets, np.full(len(facets), tag)))
            contents.names |= {(dim, tag): name} if name else {}
