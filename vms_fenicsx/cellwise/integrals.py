"""An evaluated form: cell matrices, cell vectors and its action, for any pair of elements."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vms_fenicsx.cellwise.rules import Element, Jet, Rule
from vms_fenicsx.cellwise.sum_factorization import tensor_product_kernel
from vms_fenicsx.cellwise.tracing import PLAIN, Key

_ENTRIES_PER_BATCH = 250_000


@dataclass
class Piece:
    """The factors of one integral, of shape (cells, points) or (cells, 1), on sorted cells."""

    cells: np.ndarray
    rule: Rule
    factors: dict[Key, np.ndarray]


def batches(count: int, entries_each: int) -> Iterator[slice]:
    """Slices of `range(count)` small enough for their work arrays to stay in the cache."""
    step = max(1, _ENTRIES_PER_BATCH // max(1, entries_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class Integrals:
    """The pieces of a form on the cells this rank owns. Everything is in the reference basis."""

    def __init__(self, cell_count: int, pieces: list[Piece]) -> None:
        self._cell_count = cell_count
        self._pieces = [piece for piece in pieces if piece.factors]

    def __add__(self, other: "Integrals") -> "Integrals":
        pieces = [Piece(piece.cells, piece.rule, dict(piece.factors)) for piece in self._pieces]
        for new in other._pieces:
            for piece in pieces:
                if piece.rule is new.rule and np.array_equal(piece.cells, new.cells):
                    known = piece.factors
                    known |= {k: known[k] + v if k in known else v for k, v in new.factors.items()}
                    break
            else:
                pieces.append(new)
        return Integrals(self._cell_count, pieces)

    def is_finite(self) -> bool:
        """Whether no factor is NaN or infinite."""
        return all(np.isfinite(f.sum()) for piece in self._pieces for f in piece.factors.values())

    def per_cell(self) -> np.ndarray:
        """A functional's share from each cell."""
        shares = np.zeros(self._cell_count)
        for piece in self._pieces:
            shares[piece.cells] += (piece.factors[PLAIN] * piece.rule.weights).sum(axis=1)
        return shares

    def per_facet(self, facets_per_cell: int) -> np.ndarray:
        """A facet functional's share from each local facet of each cell."""
        shares = np.zeros((self._cell_count, facets_per_cell))
        for piece in self._pieces:
            values = (piece.factors[PLAIN] * piece.rule.weights).sum(axis=1)
            shares[piece.cells, piece.rule.facet] += values
        return shares

    def vectors(self, test: Element) -> np.ndarray:
        """A linear form's cell vectors."""
        return self.apply(test, None, None)

    def apply(self, test: Element, trial: Element, values: np.ndarray | None) -> np.ndarray:
        """The cell matrices times the cell values `values`, without forming them."""
        result = np.zeros((self._cell_count, test.dim))
        for piece in self._pieces:
            rule, whole = piece.rule, len(piece.cells) == self._cell_count
            tests = {key[0]: rule.table(test, key[0]) for key in piece.factors if key[0]}
            weighted = {jet: table * rule.weights[:, None] for jet, table in tests.items()}
            for span in batches(len(piece.cells), 8 * len(rule.points)):
                cells = span if whole else piece.cells[span]
                local = None if values is None else values[cells]
                if local is None or local.any():
                    for jet, integrand in _integrands(piece, span, trial, local).items():
                        table = weighted[jet]
                        constant = integrand.shape[1] == 1
                        result[cells] += integrand @ (
                            table.sum(0, keepdims=True) if constant else table
                        )
        return result

    def matrices(self, test: Element, trial: Element) -> Iterator[tuple[slice, np.ndarray]]:
        """A bilinear form's cell matrices, batch by batch."""
        kernels = [
            tensor_product_kernel(piece.rule, test, trial, list(piece.factors))
            or _DenseKernel(piece, test, trial)
            for piece in self._pieces
        ]
        points = max((len(piece.rule.points) for piece in self._pieces), default=0)
        for span in batches(self._cell_count, max(test.dim, points) * trial.dim):
            count = span.stop - span.start
            total = None
            for piece, kernel in zip(self._pieces, kernels, strict=True):
                rows = slice(*piece.cells.searchsorted(np.array([span.start, span.stop], np.int32)))
                if rows.start == rows.stop:
                    continue
                part = kernel({key: factor[rows] for key, factor in piece.factors.items()})
                if total is None and len(part) == count:
                    total = part
                    continue
                if total is None:
                    total = np.zeros((count, test.dim, trial.dim))
                total[piece.cells[rows] - span.start] += part
            yield span, np.zeros((count, test.dim, trial.dim)) if total is None else total


def _integrands(
    piece: Piece, span: slice, trial: Element, values: np.ndarray | None
) -> dict[Jet | None, np.ndarray]:
    """What multiplies each jet of the test function, at the quadrature points."""
    trials: dict[Jet, np.ndarray] = {}
    integrands: dict[Jet | None, np.ndarray] = {}
    for (test_jet, trial_jet), factor in piece.factors.items():
        term = factor[span]
        if trial_jet is not None and values is not None:
            if trial_jet not in trials:
                trials[trial_jet] = values @ piece.rule.table(trial, trial_jet).T
            term = term * trials[trial_jet]
        integrands[test_jet] = integrands[test_jet] + term if test_jet in integrands else term
    return integrands


class _DenseKernel:
    """Cell matrices by two matrix products, or by one where the factors are constant in a cell."""

    def __init__(self, piece: Piece, test: Element, trial: Element) -> None:
        rule = piece.rule
        self._shape = (test.dim, trial.dim)
        keys = [(a, b) for a, b in piece.factors if a and b]
        tests = {a: rule.table(test, a) * rule.weights[:, None] for a, _ in keys}
        trials = {b: rule.table(trial, b) for _, b in keys}
        self._constant = [key for key in keys if piece.factors[key].shape[1] == 1]
        self._references = np.array([(tests[a].T @ trials[b]).ravel() for a, b in self._constant])
        self._varying = [key for key in keys if key not in self._constant]
        if self._varying:
            self._test_jets = sorted({a for a, _ in self._varying})
            self._trial_jets = sorted({b for _, b in self._varying})
            self._tests = np.stack([tests[a] for a in self._test_jets], axis=1)
            self._trials = np.stack([trials[b] for b in self._trial_jets], axis=1)

    def __call__(self, factors: dict[Key, np.ndarray]) -> np.ndarray:
        count = len(next(iter(factors.values())))
        rows, columns = self._shape
        if self._constant:
            flat = np.hstack([factors[key] for key in self._constant]) @ self._references
        else:
            flat = np.zeros((count, rows * columns))
        result = flat.reshape(count, rows, columns)
        if self._varying:
            points, test_jets, _ = self._tests.shape
            table = np.zeros((points, test_jets, count, len(self._trial_jets)))
            for a, b in self._varying:
                table[:, self._test_jets.index(a), :, self._trial_jets.index(b)] = factors[a, b].T
            weighted = table.reshape(points, test_jets * count, -1) @ self._trials
            product = self._tests.reshape(-1, rows).T @ weighted.reshape(points * test_jets, -1)
            result += product.reshape(rows, count, columns).transpose(1, 0, 2)
        return result
