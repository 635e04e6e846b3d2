"""Cell matrices on quadrilaterals and hexahedra, contracted one axis at a time.

With n basis functions along each of d axes this costs n^(2d + 1) for a cell, not n^(3d). The
one-dimensional factors are read off Basix's tables, so any element that has them is served.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import basix
import numpy as np

from vms_fenicsx.cellwise.rules import Element, Jet, Rule
from vms_fenicsx.cellwise.tracing import Key

_TOLERANCE = 1e-11


@dataclass
class _Factors:
    """Basis function `dofs[i]` is `scales[i]` times the i-th product of the axes' functions."""

    dofs: np.ndarray
    scales: np.ndarray
    axes: list[np.ndarray]  # For each axis, values of shape (points, functions).


def tensor_blocks(
    rule: Rule, test: Element, trial: Element, keys: list[tuple[Jet, Jet]]
) -> "list[TensorBlock] | None":
    """The blocks for these terms, or `None` if the rule or an element is no tensor product."""
    tensor_cells = (basix.CellType.quadrilateral, basix.CellType.hexahedron)
    if rule.facet is not None or rule.cell not in tensor_cells:
        return None
    couplings: dict[tuple[int, int], list[tuple[Jet, Jet]]] = {}
    for a, b in keys:
        couplings.setdefault((a.component, b.component), []).append((a, b))
    blocks = []
    for (row, column), terms in couplings.items():
        tests, trials = _factorize(rule, test, row), _factorize(rule, trial, column)
        if tests is None or trials is None:
            return None
        blocks.append(TensorBlock(rule, tests, trials, terms))
    return blocks


def _axis_points(rule: Rule) -> np.ndarray:
    dim = rule.points.shape[1]
    return rule.points[: round(len(rule.points) ** (1 / dim)), -1]


@lru_cache(maxsize=64)
def _factorize(rule: Rule, element: Element, component: int) -> _Factors | None:
    """One component of the basis as a tensor product, if it is one."""
    dim, line = rule.points.shape[1], _axis_points(rule)
    grid = np.stack(np.meshgrid(*[line] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    # Derivatives come from interpolating along each axis, which takes enough points.
    if not np.array_equal(grid, rule.points) or len(line) <= element.embedded_superdegree:
        return None
    table = rule.table(element, Jet(component, (0,) * dim))
    peaks = np.abs(table).max(axis=0)
    dofs = np.flatnonzero(peaks > _TOLERANCE * peaks.max())
    values = table[:, dofs].T.reshape(len(dofs), *[len(line)] * dim)
    peak = np.unravel_index(np.abs(table[:, dofs]).argmax(axis=0), values.shape[1:])
    units, labels = [], []
    for axis in range(dim):
        through_peak = (np.arange(len(dofs)), *peak[:axis], *peak[axis + 1 :])
        fibres = np.moveaxis(values, 1 + axis, -1)[through_peak]
        units.append(fibres / np.linalg.norm(fibres, axis=1, keepdims=True))
        # A dof's label is the first dof with the same function along this axis.
        labels.append((np.abs(units[-1] @ units[-1].T) > 1 - _TOLERANCE).argmax(axis=0))
    distinct, index = zip(*(np.unique(label, return_inverse=True) for label in labels), strict=True)
    shape = tuple(map(len, distinct))
    if np.prod(shape) != len(dofs):
        return None
    axes = [unit[first].T for unit, first in zip(units, distinct, strict=True)]
    dofs, products = dofs[np.argsort(np.ravel_multi_index(index, shape))], reduce(np.kron, axes)
    scales = (products * table[:, dofs]).sum(axis=0)
    exact = np.abs(products * scales - table[:, dofs]) <= _TOLERANCE * peaks[dofs]
    return _Factors(dofs, scales, axes) if exact.all() else None


def _differentiation(points: np.ndarray) -> np.ndarray:
    """The matrix that takes a polynomial's values at `points` to its derivative's."""
    gaps = points[:, None] - points + np.eye(len(points))
    weights = gaps.prod(axis=1)
    matrix = weights[:, None] / weights / gaps
    return matrix - np.diag(matrix.sum(axis=1))


class TensorBlock:
    """The terms that couple one test component with one trial component."""

    def __init__(self, rule: Rule, test: _Factors, trial: _Factors, terms: list[Any]) -> None:
        self._test, self._trial = test, trial
        line = _axis_points(rule)
        self._points, self._dim = len(line), len(test.axes)
        self._weights = rule.weights.reshape(-1, len(line)).sum(axis=0)
        self._derivative = _differentiation(line)
        self._widths = [a.shape[1] * b.shape[1] for a, b in zip(test.axes, trial.axes, strict=True)]
        self.size = int(np.prod(self._widths))
        self._plan = self._group(terms, 0)

    def _group(self, terms: list[Any], axis: int) -> Any:
        """Terms that share their derivatives along `axis` are summed before it is contracted."""
        if axis == self._dim:
            return terms[0]
        groups: dict[tuple[int, int], list[Any]] = {}
        for a, b in terms:
            groups.setdefault((a.orders[axis], b.orders[axis]), []).append((a, b))
        tables = []
        for orders in groups:
            left, right = (
                np.linalg.matrix_power(self._derivative, order) @ factors.axes[axis]
                for order, factors in zip(orders, (self._test, self._trial), strict=True)
            )
            table = np.einsum("q,qi,qj->qij", self._weights, left, right)
            tables.append(table.reshape(self._points, -1))
        return np.vstack(tables), [self._group(group, axis + 1) for group in groups.values()]

    def _interleaved(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reshaped so that together they broadcast to the order (i0, j0, i1, j1, ...)."""
        return (
            rows.reshape([n for axis in self._test.axes for n in (axis.shape[1], 1)]),
            columns.reshape([n for axis in self._trial.axes for n in (1, axis.shape[1])]),
        )

    def entries(self, columns: int) -> np.ndarray:
        """Where each value of `contract` belongs in the flattened cell matrix."""
        return np.add(*self._interleaved(self._test.dofs * columns, self._trial.dofs)).ravel()

    def scales(self) -> np.ndarray:
        """The factor that each value of `contract` still lacks."""
        return np.multiply(*self._interleaved(self._test.scales, self._trial.scales)).ravel()

    def contract(
        self, factors: dict[Key, np.ndarray], out: np.ndarray, plan: Any = None, axis: int = 0
    ) -> None:
        """Fill `out`, of shape (cells, points of earlier axes..., products of the others)."""
        table, groups = plan or self._plan
        outer, points = out.shape[:-1], self._points
        if axis == self._dim - 1:
            stacked = np.empty((*outer, len(groups), points))
            for index, key in enumerate(groups):
                shape = (*outer, points) if factors[key].shape[1] > 1 else (-1, *[1] * self._dim)
                stacked[..., index, :] = factors[key].reshape(shape)
            np.matmul(stacked.reshape(*outer, -1), table, out=out)
            return
        rest = out.shape[-1] // self._widths[axis]
        inner = np.empty((*outer, len(groups), points, rest))
        for index, group in enumerate(groups):
            self.contract(factors, inner[..., index, :, :], group, axis + 1)
        np.matmul(table.T, inner.reshape(*outer, -1, rest), out=out.reshape(*outer, -1, rest))
