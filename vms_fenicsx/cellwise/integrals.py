"""An evaluated form: cell matrices, cell vectors and its action, for any pair of elements."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vms_fenicsx.cellwise.kernels import Kernel
from vms_fenicsx.cellwise.rules import Element, Jet, Rule, without_level
from vms_fenicsx.cellwise.tracing import PLAIN, Key

_ENTRIES_PER_BATCH = 350_000
_MANY_CELLS = 500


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
        """The integral of a functional over each cell."""
        shares = np.zeros(self._cell_count)
        for piece in self._pieces:
            shares[piece.cells] += (piece.factors[PLAIN] * piece.rule.weights).sum(axis=1)
        return shares

    def per_facet(self, facets_per_cell: int) -> np.ndarray:
        """The integral of a functional over each local facet of each cell."""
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
            if values is not None:
                piece = _where_nonzero(piece, values)
            rule, whole = piece.rule, len(piece.cells) == self._cell_count
            tests: dict[Jet | None, np.ndarray] = {
                a: rule.table(test, a) for a, _ in piece.factors if a
            }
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
        kernels = [Kernel(piece.rule, piece.factors, test, trial) for piece in self._pieces]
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


def _where_nonzero(piece: Piece, values: np.ndarray) -> Piece:
    """The piece on the cells that have values, if those are few, as for boundary data."""
    if len(piece.cells) < _MANY_CELLS or values[:: len(values) // 16].any(axis=1).mean() > 0.5:
        return piece
    rows = np.flatnonzero(values.any(axis=1)[piece.cells])
    return Piece(piece.cells[rows], piece.rule, {key: f[rows] for key, f in piece.factors.items()})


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
                trials[trial_jet] = (
                    without_level(trial, trial_jet, values) @ piece.rule.table(trial, trial_jet).T
                )
            term = term * trials[trial_jet]
        integrands[test_jet] = integrands[test_jet] + term if test_jet in integrands else term
    return integrands
