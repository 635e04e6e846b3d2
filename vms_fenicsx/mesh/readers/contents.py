"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from vms_fenicsx.mesh.readers.layouts import Layout

type Integers = NDArray[np.int64]


class BadMesh(Exception):
    """A fault of a file, worded to follow "Cannot read the mesh <path>: "."""


@dataclass(frozen=True)
class Elements:
    """Elements of one layout, as rows of indices into the points."""

    layout: Layout
    nodes: Integers


@dataclass(frozen=True)
class Marks:
    """Elements known by their corners, with one tag each. An element may come several times."""

    dim: int
    corners: Integers
    tags: Integers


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
    """

    points: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 3)))
    elements: list[Elements] = field(default_factory=list)
    marks: list[Marks] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    model_dim: int = 0
    warnings: list[str] = field(default_factory=list)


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
