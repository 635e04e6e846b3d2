"""What a mesh file holds, whatever its format."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from vms_fenicsx.foreign.grid import BadMesh as BadMesh
from vms_fenicsx.foreign.grid import Marks as Marks
from vms_fenicsx.mesh.readers.layouts import Layout

type Integers = NDArray[np.int64]
type Points = NDArray[np.float64]


@dataclass(frozen=True)
class Elements:
    """Elements of one layout, as rows of indices into the points. Polyhedra also list faces."""

    layout: Layout
    nodes: Integers
    faces: Sequence[tuple[Integers, Integers]] = ()

    @property
    def corners(self) -> Integers:
        """The corners of each element."""
        return self.nodes[:, : self.layout.corners]


@dataclass
class Contents:
    """A mesh file as it stands.

    Attributes:
        points: Of shape (n, 3).
        elements: Of any dimension; those of the highest are the cells.
        marks: The members of the groups.
        names: (dimension, tag) to name.
        model_dim: The dimension of the geometry that was meshed, if the file tells.
        warnings: What the user should know about the way the file was read.
        notes: What was done to it that needs no attention.
        node_sets: Tag or `None`, name or "", and points. They stand for facets of the boundary.
    """

    points: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 3)))
    elements: list[Elements] = field(default_factory=list)
    marks: list[Marks] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    model_dim: int = 0
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    node_sets: list[tuple[int | None, str, Integers]] = field(default_factory=list)


def near(points: Points) -> str:
    """The middle of some points, for a message."""
    return f"near ({', '.join(f'{x:.6g}' for x in points.mean(axis=0))})"


def row_numbers(rows: Integers) -> Integers:
    """Numbers from 0 that are equal for rows with the same non-negative entries in any order."""
    base = int(rows.max(initial=0)) + 1
    keys, bound = np.zeros(len(rows), np.int64), 1
    # Packing rows into single integers is many times faster than np.unique(axis=0).
    for column in np.sort(rows, axis=1).T:
        if bound * base >= 2**63:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(rows)
        keys, bound = keys * base + column, bound * base
    return np.unique(keys, return_inverse=True)[1]


def find_rows(rows: Integers, table: Integers) -> Integers:
    """For each row, a row of `table` with the same entries in any order, or -1."""
    if rows.shape[1] != table.shape[1]:
        return np.full(len(rows), -1)
    candidates = np.flatnonzero(np.isin(table, rows).all(axis=1))
    numbers = row_numbers(np.concatenate([rows, table[candidates]]))
    position = np.full(len(numbers), -1)
    position[numbers[len(rows) :]] = candidates
    return position[numbers[: len(rows)]]
