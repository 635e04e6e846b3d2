"""Cell matrices from factors at the quadrature points, block by block."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from vms_fenicsx.cellwise.rules import Element, Jet, Rule, parts, quadrature
from vms_fenicsx.cellwise.sum_factorization import TensorBlock, tensor_blocks
from vms_fenicsx.cellwise.tracing import Key

type Term = tuple[Jet, Jet]


class Kernel:
    """Turns the factors of a batch of cells into their matrices."""

    def __init__(
        self, rule: Rule, factors: dict[Key, np.ndarray], test: Element, trial: Element
    ) -> None:
        terms = [(a, b) for a, b in factors if a and b]
        constant = [term for term in terms if factors[term].shape[1] == 1]
        self._shape = (test.dim, trial.dim)
        self._blocks: Sequence[TensorBlock | _DenseBlock] = tensor_blocks(
            rule, test, trial, terms
        ) or _dense_blocks(rule, test, trial, terms, constant)
        entries = np.concatenate([block.entries(trial.dim) for block in self._blocks])
        if np.bincount(entries).max() > 1:
            everything = (np.arange(test.dim), np.arange(trial.dim))
            self._blocks = [_DenseBlock(rule, test, trial, *everything, terms, constant)]
            entries = self._blocks[0].entries(trial.dim)
        self._size = len(entries)
        # Entries that no block reaches read any value, and scale it by zero.
        self._sources = np.zeros(test.dim * trial.dim, dtype=np.intp)
        self._sources[entries] = np.arange(len(entries))
        self._scales = np.zeros(len(self._sources))
        self._scales[entries] = np.concatenate([block.scales() for block in self._blocks])

    def __call__(self, factors: dict[Key, np.ndarray]) -> np.ndarray:
        values = np.empty((len(next(iter(factors.values()))), self._size))
        start = 0
        for block in self._blocks:
            block.contract(factors, values[:, start : start + block.size])
            start += block.size
        matrices = values.take(self._sources, axis=1, mode="wrap")
        matrices *= self._scales
        return matrices.reshape(-1, *self._shape)


@lru_cache(maxsize=64)
def _support(element: Element, component: int) -> tuple[int, ...]:
    """The dofs whose basis function has this component."""
    part = [part for part in parts(element) if part.first_component <= component][-1]
    if part.element.reference_value_size == 1:
        return tuple(part.dofs)
    rule = quadrature(element.cell_type, 2 * element.embedded_superdegree)
    peaks = np.abs(rule.table(element, Jet(component, (0,) * rule.points.shape[1]))).max(axis=0)
    present = np.flatnonzero(peaks > 1e-11 * peaks.max())
    return tuple(present if 2 * len(present) <= len(part.dofs) else part.dofs)


def _dense_blocks(
    rule: Rule, test: Element, trial: Element, terms: list[Term], constant: list[Term]
) -> list["_DenseBlock"]:
    groups: dict[tuple[tuple[int, ...], tuple[int, ...]], list[Term]] = {}
    for a, b in terms:
        supports = (_support(test, a.component), _support(trial, b.component))
        groups.setdefault(supports, []).append((a, b))
    return [
        _DenseBlock(rule, test, trial, np.array(rows), np.array(columns), group, constant)
        for (rows, columns), group in groups.items()
    ]


class _DenseBlock:
    """Some rows and columns, by two matrix products; by one for factors constant in a cell."""

    def __init__(
        self,
        rule: Rule,
        test: Element,
        trial: Element,
        rows: np.ndarray,
        columns: np.ndarray,
        terms: list[Term],
        constant: list[Term],
    ) -> None:
        self._rows, self._columns, self.size = rows, columns, len(rows) * len(columns)
        tests = {a: rule.table(test, a)[:, rows] * rule.weights[:, None] for a, _ in terms}
        trials = {b: rule.table(trial, b)[:, columns] for _, b in terms}
        self._constant = [term for term in terms if term in constant]
        self._references = np.array([(tests[a].T @ trials[b]).ravel() for a, b in self._constant])
        self._varying = [term for term in terms if term not in constant]
        if self._varying:
            self._test_jets = sorted({a for a, _ in self._varying})
            self._trial_jets = sorted({b for _, b in self._varying})
            self._tests = np.stack([tests[a] for a in self._test_jets], axis=1)
            self._trials = np.stack([trials[b] for b in self._trial_jets], axis=1)

    def entries(self, columns: int) -> np.ndarray:
        return (self._rows[:, None] * columns + self._columns).ravel()

    def scales(self) -> np.ndarray:
        return np.ones(self.size)

    def contract(self, factors: dict[Key, np.ndarray], out: np.ndarray) -> None:
        if self._constant:
            np.matmul(np.hstack([factors[t] for t in self._constant]), self._references, out=out)
        if self._varying:
            count, (points, test_jets, rows) = len(out), self._tests.shape
            table = np.zeros((points, test_jets, count, len(self._trial_jets)))
            for a, b in self._varying:
                table[:, self._test_jets.index(a), :, self._trial_jets.index(b)] = factors[a, b].T
            flat = table.reshape(points, test_jets * count, -1)
            # NumPy keeps outer products from BLAS, and is slow at them.
            weighted = flat * self._trials if flat.shape[2] == 1 else flat @ self._trials
            product = self._tests.reshape(-1, rows).T @ weighted.reshape(points * test_jets, -1)
            target, part = out.reshape(count, rows, -1), product.reshape(rows, count, -1)
            target[:] = (
                target + part.transpose(1, 0, 2) if self._constant else part.transpose(1, 0, 2)
            )
