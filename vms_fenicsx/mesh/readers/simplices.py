"""Elements that DOLFINx cannot hold together, as triangles or tetrahedra of the same order."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import basix
import numpy as np

from vms_fenicsx.mesh.readers.contents import (
    BadMesh,
    Contents,
    Elements,
    Integers,
    Marks,
    Points,
    find_rows,
    row_numbers,
)
from vms_fenicsx.mesh.readers.layouts import basix_layout
from vms_fenicsx.mesh.readers.splitting import Cells, Pieces, split_into_simplices

_PLURALS = {
    "tetrahedron": "tetrahedra",
    "hexahedron": "hexahedra",
    "polyhedron": "polyhedra",
}


def need_splitting(blocks: Sequence[Elements]) -> bool:
    """Whether cells are of a shape that is not solved on, of several in 3D, or collapsed."""
    shapes = {block.layout.cell for block in blocks}
    if shapes & {"prism", "pyramid", "polygon", "polyhedron"}:
        return True
    return shapes >= {"tetrahedron", "hexahedron"} or any(
        (np.diff(np.sort(block.corners, axis=1), axis=1) == 0).any()
        for block in blocks
        if block.layout.cell in ("quadrilateral", "hexahedron")
    )


def as_simplices(
    points: Points, blocks: Sequence[Elements], facets: Sequence[Integers] = ()
) -> tuple[Points, Elements, Integers, list[Pieces]]:
    """The points, the simplices, the cell that each came from, and the pieces of `facets`."""
    dim, degree = blocks[0].layout.dim, max(block.layout.degree for block in blocks)
    if degree > 2:
        raise BadMesh(
            f"its cells of order {degree} would have to be split into simplices, which is done up "
            "to order 2. Mesh it at that order, or with one kind of cell."
        )
    cells = [Cells(block.layout.cell, block.corners, block.faces) for block in blocks]
    points, (nodes, parents), pieces = split_into_simplices(points, cells, facets)
    layout = basix_layout("triangle" if dim == 2 else "tetrahedron", degree)
    if degree == 2:
        edges = nodes[:, basix.topology(basix.CellType[layout.cell])[1]].reshape(-1, 2)
        _, first, numbers = np.unique(row_numbers(edges), True, True)
        nodes = np.hstack([nodes, len(points) + numbers.reshape(len(nodes), -1)])
        points = np.vstack([points, _middles(points, blocks, edges[first])])
    return points, Elements(layout, nodes), parents, pieces


def split_contents(contents: Contents, blocks: list[Elements]) -> list[Elements]:
    """Split the cells `blocks`, and change the points and marks of `contents` to match."""
    dim = blocks[0].layout.dim
    on_cells, on_facets = ([m for m in contents.marks if m.dim == d] for d in (dim, dim - 1))
    contents.points, cells, parents, pieces = as_simplices(
        contents.points, blocks, [marks.corners for marks in on_facets]
    )
    contents.marks = [
        Marks(dim - 1, piece.corners, marks.tags[piece.parents])
        for marks, piece in zip(on_facets, pieces, strict=True)
    ]
    first_children = np.searchsorted(parents, np.arange(parents[-1] + 2))
    for marks in merged_by_width(on_cells):
        start = 0
        for block in blocks:
            rows = find_rows(marks.corners, block.corners)
            tags, found = marks.tags[rows >= 0], start + rows[rows >= 0]
            counts = np.diff(first_children)[found]
            children = (first_children[found + 1] - counts.cumsum()).repeat(counts)
            children += np.arange(counts.sum())
            contents.marks.append(Marks(dim, cells.corners[children], tags.repeat(counts)))
            start += len(block.nodes)
    shapes: Counter[str] = Counter()
    for block in blocks:
        shapes[_PLURALS.get(block.layout.cell, f"{block.layout.cell}s")] += len(block.nodes)
    contents.notes.append(
        f"its {' and '.join(f'{count} {shape}' for shape, count in shapes.items())} "
        f"became {len(cells.nodes)} {'triangles' if dim == 2 else 'tetrahedra'}, with their tags."
    )
    return [cells]


def merged_by_width(marks: Sequence[Marks]) -> list[Marks]:
    """Marks of one dimension, in one array for each number of corners."""
    merged = []
    for width in dict.fromkeys(part.corners.shape[1] for part in marks):
        parts = [part for part in marks if part.corners.shape[1] == width]
        corners, tags = np.vstack([p.corners for p in parts]), np.hstack([p.tags for p in parts])
        merged.append(replace(parts[0], corners=corners, tags=tags))
    return merged


def _middles(points: Points, blocks: Sequence[Elements], edges: Integers) -> Points:
    """Where second-order cells put the middle of each edge, which may be a diagonal of theirs."""
    middles = points[edges].mean(axis=1)
    for block in (block for block in blocks if block.layout.degree == 2):
        layout, nodes = block.layout, block.nodes
        lattice = np.array(layout.lattice)
        pairs = np.array(list(combinations(range(layout.corners), 2)))
        places = [_middle(points, nodes, lattice, pairs, pair) for pair in pairs]
        rows = find_rows(edges, nodes[:, pairs].reshape(-1, 2))
        middles[rows >= 0] = np.stack(places, axis=1).reshape(-1, points.shape[1])[rows[rows >= 0]]
    return middles


def _middle(
    points: Points, nodes: Integers, lattice: Integers, pairs: Integers, pair: Integers
) -> Points:
    """The node half-way between two corners, or else the place that the edges around imply."""

    def node_between(ends: Integers) -> Integers:
        return np.flatnonzero((2 * lattice == lattice[ends].sum(axis=0)).all(axis=1))

    if len(own := node_between(pair)):
        return points[nodes[:, own[0]]]
    diagonals = (lattice[pairs].sum(axis=1) == lattice[pair].sum(axis=0)).all(axis=1)
    corners = pairs[diagonals].ravel()
    around = [node_between(ends) for ends in pairs if np.isin(ends, corners).all()]
    edges = [node[0] for node in around if len(node)]
    # The serendipity map at the middle of a quadrilateral or of a hexahedron.
    weight = 2 if len(corners) == 4 else 3
    on_edges, on_corners = (points[nodes[:, part]].mean(axis=1) for part in (edges, corners))
    return on_corners + weight * (on_edges - on_corners)
