"""The values of a stored field at any points. Nothing here communicates."""

from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy
from dolfinx import geometry
from dolfinx.mesh import create_mesh

from vms_fenicsx.fields.stored import StoredField
from vms_fenicsx.mesh.geometry import clamp, is_simplex
from vms_fenicsx.mesh.readers.contents import Elements, Integers, Points
from vms_fenicsx.mesh.readers.layouts import lagrange_element

# A curved wall lies outside the straight cells of another mesh by about this share of their size.
_REACH = 0.05
_INSIDE = 1e-9
_NEIGHBOURS = 8
_NEWTON_STEPS = 10
_BATCH = 10_000
_MEASURED_MISSES = 100


class Samples(NamedTuple):
    """Values at the nearest points of the data, how far these are, and how far they may be."""

    values: Points
    distances: Points
    reaches: Points


class Sampler:
    """Evaluates a stored field, at points given in the coordinates that vary over its cells."""

    def __init__(self, field: StoredField) -> None:
        self._field = field
        self._blocks = [_Block(field.points[:, field.axes], block) for block in field.blocks]

    def __call__(self, x: Points, inside: Points, tolerance: float | None = None) -> Samples:
        """The field at `x`, as the cells at the nearby points `inside` have it."""
        data, first = self._field.values, 0
        best = Samples(np.empty((len(x), data.rows.shape[1])), *np.full((2, len(x)), np.inf))
        for block in self._blocks:
            todo = np.flatnonzero(best.distances > 0)
            cells, reference, distances = block.nearest(inside[todo], tolerance)
            better = distances < best.distances[todo]
            todo, cells, reference = todo[better], cells[better], reference[better]
            if data.on_cells:
                best.values[todo] = data.rows[first + cells]
            else:
                if inside is not x:
                    reference = block.pulled_back(x[todo], cells)[0]
                best.values[todo] = block.interpolated(data.rows, cells, reference)
            best.distances[todo] = distances[better]
            best.reaches[todo] = block.reaches(cells, tolerance)
            first += len(block.cells)
        return best


class _Block:
    """Cells of one layout, and a tree of their boxes."""

    def __init__(self, points: Points, elements: Elements) -> None:
        self.points, self.cells = points, elements.nodes
        self._element = lagrange_element(elements.layout.cell, elements.layout.degree)
        self._shape, degree = self._element.cell_type, elements.layout.degree
        self._steps = 1 if is_simplex(self._shape) and degree == 1 else _NEWTON_STEPS
        nodes = points[self.cells]
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        self._sizes = np.linalg.norm(high - low, axis=1)
        self._round_off = 16 * np.spacing(abs(nodes).max())
        margin = (0.1 if degree > 1 else 1e-5) * (high - low) + self._round_off
        self._low, self._high = low - margin, high + margin
        # DOLFINx builds its tree from a mesh. So the diagonals of the boxes become every second
        # interval of a chain; unconnected ones would take it quadratic time to reorder.
        ends = _in_space(np.stack([self._low, self._high], axis=1).reshape(-1, points.shape[1]))
        links = np.arange(len(ends) - 1)[:, None] + np.arange(2)
        element = basix.ufl.element("Lagrange", "interval", 1, shape=(3,))
        chain = create_mesh(MPI.COMM_SELF, links, element, ends)
        self._cell_of_box, odd = np.divmod(chain.topology.original_cell_index, 2)
        self._tree = geometry.bb_tree(chain, 1, entities=np.flatnonzero(odd == 0).astype(np.int32))

    @cached_property
    def _centres(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree((self._low + self._high) / 2)

    def reaches(self, cells: Integers, tolerance: float | None) -> Points:
        """How far outside these cells a point may lie."""
        return _REACH * self._sizes[cells] if tolerance is None else np.full(len(cells), tolerance)

    def interpolated(self, rows: Points, cells: Integers, reference: Points) -> Points:
        """Nodal values at one reference point in each cell."""
        values = np.empty((len(cells), rows.shape[1]))
        for start in range(0, len(cells), _BATCH):
            span = slice(start, start + _BATCH)
            weights = self._element.tabulate(0, reference[span])[0, :, :, :1]
            # A node without weight may have no value.
            values[span] = np.where(
                abs(weights) > 1e-14, weights * rows[self.cells[cells[span]]], 0
            ).sum(axis=1)
        return values

    def pulled_back(self, x: Points, cells: Integers) -> tuple[Points, Points]:
        """For each point a reference point in its cell, and how far that maps from the point."""
        if not len(cells):
            return x.copy(), np.empty(0)
        nodes = self.points[self.cells[cells]]
        nodes, x = nodes - nodes[:, :1], x - nodes[:, 0]
        reference = np.tile(basix.geometry(self._shape).mean(axis=0), (len(x), 1))
        for _ in range(self._steps):
            table = self._element.tabulate(1, reference)[..., 0]
            place, *slopes = np.einsum("dpn,pnx->dpx", table, nodes)
            jacobians = np.stack(slopes, axis=2)
            jacobians[np.linalg.det(jacobians) == 0] = np.eye(x.shape[1])
            step = np.linalg.solve(jacobians, (x - place)[..., None])[..., 0]
            reference, before = np.clip(reference + step, -0.5, 1.5), reference
            if abs(reference - before).max() < 1e-12:
                break
        reference = np.ascontiguousarray(clamp(self._shape, reference))
        place = np.einsum("pn,pnx->px", self._element.tabulate(0, reference)[0, :, :, 0], nodes)
        return reference, np.linalg.norm(place - x, axis=1)

    def nearest(self, x: Points, tolerance: float | None) -> tuple[Integers, Points, Points]:
        """For each point the nearest cell, the nearest reference point in it, and the distance."""
        cells, reference, distances = np.zeros(len(x), np.int64), x * 0, np.full(len(x), np.inf)

        def offer(rows: Integers, candidates: Integers, targets: Points) -> None:
            own, gaps = self.pulled_back(targets, candidates)
            gaps += np.linalg.norm(targets - x[rows], axis=1)
            order = np.lexsort((gaps, rows))
            best = order[np.unique(rows[order], return_index=True)[1]]
            best = best[gaps[best] < distances[rows[best]]]
            chosen = rows[best]
            cells[chosen], reference[chosen] = candidates[best], own[best]
            distances[chosen] = gaps[best]

        count = min(_NEIGHBOURS, len(self.cells))
        for start in range(0, len(x), _BATCH):
            batch = np.arange(start, min(start + _BATCH, len(x)))
            boxes = geometry.compute_collisions_points(self._tree, _in_space(x[batch]))
            rows = batch.repeat(np.diff(boxes.offsets))
            offer(rows, self._cell_of_box[boxes.array], x[rows])
            inside = distances[batch] <= _INSIDE * self._sizes[cells[batch]] + self._round_off
            distances[batch[inside]] = 0
            if len(missed := batch[~inside]):
                around = self._centres.query(x[missed], count)[1].reshape(len(missed), count)
                offer(missed.repeat(count), around.ravel(), x[missed.repeat(count)])
                around = np.column_stack([cells[missed], around])
                # So far these are upper bounds, and poor ones beside a sheared cell.
                point = x[missed, None]
                gaps = np.linalg.norm(
                    point - point.clip(self._low[around], self._high[around]), axis=2
                )
                hopeful = gaps.min(axis=1) <= self.reaches(cells[missed], tolerance)
                hopeful[np.argsort(distances[missed])[-_MEASURED_MISSES:]] = True
                hopeful &= distances[missed] > 1e-5 * self._sizes[cells[missed]]
                offer(missed[hopeful], *self._on_hulls(x[missed[hopeful]], around[hopeful]))
        return cells, reference, distances

    def _on_hulls(self, x: Points, candidates: Integers) -> tuple[Integers, Points]:
        """For each point, the candidate whose convex hull is nearest, and the point on that."""
        cells, places = np.empty(len(x), np.int64), np.empty_like(x)
        for row, (point, own) in enumerate(zip(x, candidates, strict=True)):
            size = self._sizes[own[0]]
            hulls = _in_space((self.points[self.cells[own]] - point) / size)
            steps = geometry.compute_distances_gjk(list(hulls), np.zeros((1, 3)), 1).reshape(-1, 3)
            best = np.linalg.norm(steps, axis=1).argmin()
            cells[row], places[row] = own[best], point + size * steps[best, : len(point)]
        return cells, places


def _in_space(x: Points) -> Points:
    return np.concatenate([x, np.zeros((*x.shape[:-1], 3 - x.shape[-1]))], axis=-1)
