"""Finding the cells that hold some points."""

from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh, create_mesh
from numpy.typing import ArrayLike

from vms_fenicsx.cellwise.sampling import owned_cells
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.mesh import geometry as shapes
from vms_fenicsx.parallel import together

TOLERANCE = 1e-8
_NEWTON_STEPS = 40
_FEW_POINTS = 500  # For these, trying every box is quicker than building a tree.
_ROUND_OFF = 16  # Units in the last place by which a coordinate may be off.


def as_points(points: ArrayLike, dim: int, argument: str = "points") -> np.ndarray:
    """`points` as an array of shape (n, dim). A flat array is one point, or in 1D many."""
    try:
        given = np.asarray(points)
        if given.dtype.kind not in "iufO":
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{argument} must be real numbers, {dim} for each point.") from None
    if array.ndim in (1, 2) and len(array) == 0:
        return np.empty((0, dim))
    if array.ndim < 2:
        array = array.reshape((-1, 1) if dim == 1 else (1, -1))
    # DOLFINx pads points with zeros to three coordinates.
    if array.ndim != 2 or not dim <= array.shape[1] <= 3 or array[:, dim:].any():
        raise InputError(
            f"{argument} must have shape (n, {dim}), one row for each point of this {dim}D mesh, "
            f"not {given.shape}."
        )
    finite = np.isfinite(array).all(axis=1)
    if not finite.all():
        raise InputError(f"{argument} must be finite, not {_text(array[~finite][0, :dim])}.")
    return np.ascontiguousarray(array[:, :dim]) + 0.0


def _text(point: np.ndarray) -> str:
    return f"({', '.join(repr(float(x)) for x in point)})"


def _inverted(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # At a collapsed corner of a cell.
        return np.linalg.pinv(matrices)


class Matches(NamedTuple):
    """Pairs of a point and a cell that holds it."""

    point: np.ndarray
    cell: np.ndarray
    reference: np.ndarray
    excess: np.ndarray  # How far outside the reference cell; zero within round-off.
    side: np.ndarray  # Orders the cells round a point by their place, not by their numbers.


class PointSearch:
    """Finds the cell and the reference coordinates of points.

    Args:
        mesh: The mesh to search.
        tolerance: How far outside a cell a point may lie, as a fraction of that cell.
    """

    def __init__(self, mesh: Mesh, tolerance: float = TOLERANCE) -> None:
        if not isinstance(tolerance, float | int | np.floating) or not 0 <= tolerance <= 0.5:
            raise InputError(f"tolerance must be a number from 0 to 0.5, not {tolerance!r}.")
        self.mesh = mesh
        self.tolerance = tolerance
        self._element = shapes.coordinate_element(mesh)
        self._noise = _ROUND_OFF * np.finfo(float).eps

    def locate(self, x: np.ndarray, *, strict: bool = True) -> Matches:
        """This rank's share of the points, each with the one cell that answers for it. Collective.

        Points outside the mesh are an `InputError`, or without `strict` are left out.
        """
        comm = self.mesh.comm
        with together(comm):
            point, cell = self._candidates(x)
            runs = list(shapes.batches(np.arange(len(point)), self._element.dim)) or [point]
            parts = [self._match(x, point[run], cell[run]) for run in runs]
            found = Matches(*map(np.concatenate, zip(*parts, strict=True)))
        best = np.ones(len(found.point), dtype=bool)
        for key in (found.excess, found.side, comm.rank + found.cell / 2.0**31):
            least = np.full(len(x), np.inf)
            np.minimum.at(least, found.point[best], key[best])
            comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
            best &= key == least[found.point]
        if strict and np.isinf(least).any():
            raise self._outside(x, np.flatnonzero(np.isinf(least)))
        return Matches(*(column[best] for column in found))

    def _outside(self, x: np.ndarray, missing: np.ndarray) -> InputError:
        lower, upper = shapes.bounding_box(self.mesh)[:, : self.mesh.geometry.dim]
        others = f" So do {len(missing) - 1} more of the points." if len(missing) > 1 else ""
        return InputError(
            f"The point {_text(x[missing[0]])} lies outside the mesh, which spans {_text(lower)} "
            f"to {_text(upper)}.{others} Move it inside, or for a point on a curved wall "
            "raise the tolerance."
        )

    def _candidates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(x) == 0 or len(owned_cells(self.mesh)) == 0:
            return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int32)
        if len(x) <= _FEW_POINTS:
            lower, upper = self._boxes[:, 0, : x.shape[1]], self._boxes[:, 1, : x.shape[1]]
            found = []
            for point in x:
                near = np.flatnonzero((lower[:, 0] <= point[0]) & (point[0] <= upper[:, 0]))
                found.append(near[((lower[near] <= point) & (point <= upper[near])).all(axis=1)])
            counts = list(map(len, found))
            return np.repeat(np.arange(len(x)), counts), np.concatenate(found).astype(np.int32)
        tree, cells = self._tree
        hits = geometry.compute_collisions_points(tree, np.pad(x, ((0, 0), (0, 3 - x.shape[1]))))
        return np.repeat(np.arange(len(x)), np.diff(hits.offsets)), cells[hits.array]

    @cached_property
    def _boxes(self) -> np.ndarray:
        """Two corners of a box round each owned cell, padded in proportion to that."""
        degree = self._element.degree
        outline = shapes.lattice(self._element.cell_type, 1 if degree == 1 else 2 * degree)
        margin = self.mesh.geometry.dim * self.tolerance + (0.0 if degree == 1 else 0.2)
        cells = owned_cells(self.mesh)
        corners = np.zeros((len(cells), 2, 3))
        for run in shapes.batches(cells, len(outline)):
            x = shapes.positions(self.mesh, outline, run)
            lower, upper = x.min(axis=1), x.max(axis=1)
            pad = margin * (upper - lower) + 2 * self._noise * np.abs(x).max(axis=1)
            corners[run, :, : x.shape[2]] = np.stack([lower - pad, upper + pad], axis=1)
        return corners

    @cached_property
    def _tree(self) -> tuple[Any, np.ndarray]:
        """A search tree of the boxes, and the cell of each of its entities.

        DOLFINx pads all boxes alike and misses the bulge of a curved cell, so the tree is built
        on a stand-in mesh of the boxes' diagonals.
        """
        cells, corners = owned_cells(self.mesh), self._boxes
        element = basix.ufl.element("Lagrange", "interval", 1, shape=(3,))
        # Joined into one chain, as DOLFINx takes quadratic time to order loose cells.
        ends = np.arange(2 * len(cells) - 1)[:, None] + [0, 1]
        chain = create_mesh(MPI.COMM_SELF, ends, element, corners.reshape(-1, 3))
        index, is_link = np.divmod(chain.topology.original_cell_index, 2)
        diagonals = np.flatnonzero(is_link == 0).astype(np.int32)
        return geometry.bb_tree(chain, 1, entities=diagonals), cells[index]

    def _match(self, x: np.ndarray, point: np.ndarray, cell: np.ndarray) -> Matches:
        nodes = shapes.cell_nodes(self.mesh, cell)
        noise = self._noise * np.abs(nodes).max(axis=1)
        target, nodes = x[point] - nodes[:, 0], nodes - nodes[:, :1]
        reference, misfit, inverse = self._pull_back(nodes, target)
        inside = shapes.clamp(self._element.cell_type, reference)
        slack = np.minimum(1e-12 + np.einsum("ntg,ng->n", np.abs(inverse), noise), 1e-2)
        excess = np.abs(reference - inside).max(axis=1)
        excess[excess <= slack] = 0.0
        remainder = np.abs(np.einsum("ntg,ng->nt", inverse, misfit)).max(axis=1)
        excess[remainder > TOLERANCE + slack] = np.inf
        # At a collapsed corner the reference point is not unique, and any that hits will do.
        hit = np.einsum("nk,nkg->ng", self._element.tabulate(0, inside)[0, ..., 0], nodes)
        excess[(np.abs(hit - target) <= noise).all(axis=1)] = 0.0
        size = np.abs(nodes).max(axis=(1, 2))
        close = np.abs(misfit).max(axis=1) <= TOLERANCE * size + noise.max(axis=1)
        keep = close & (excess <= self.tolerance)
        slant = np.exp(-np.arange(x.shape[1]))  # No mesh line runs across this direction.
        side = (nodes.mean(axis=1) - target) @ slant
        return Matches(point[keep], cell[keep], inside[keep], excess[keep], side[keep])

    def _pull_back(self, nodes: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, ...]:
        """Newton's method: reference points, what they miss the targets by, inverse Jacobians."""
        cell, degree = self._element.cell_type, self._element.degree
        starts = shapes.lattice(cell, degree + 1)
        starts = 0.9 * starts + 0.1 * starts.mean(axis=0)  # A corner may be singular.
        gaps = self._element.tabulate(0, starts)[0, :, :, 0] @ nodes - target[:, None]
        reference = starts[np.square(gaps).sum(axis=2).argmin(axis=1)]
        misfit = np.empty_like(target)
        inverse = np.empty((len(target), starts.shape[1], target.shape[1]))
        active = np.arange(len(target))
        for _ in range(_NEWTON_STEPS):
            if len(active) == 0:
                break
            table = self._element.tabulate(1, reference[active])[..., 0]
            mapped = np.einsum("dnk,nkg->ngd", table, nodes[active])
            misfit[active] = target[active] - mapped[..., 0]
            inverse[active] = _inverted(mapped[..., 1:])
            moved = reference[active] + np.einsum("ntg,ng->nt", inverse[active], misfit[active])
            # Far outside its cell, a curved map folds over.
            inside, reach = shapes.clamp(cell, moved), 0.05 + self.tolerance
            moved = inside + np.clip(moved - inside, -reach, reach)
            step = np.abs(moved - reference[active]).max(axis=1)
            reference[active] = moved
            active = active[step > 1e-11]
        return reference, misfit, inverse
