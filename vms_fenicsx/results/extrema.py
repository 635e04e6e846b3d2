"""The least and the greatest value of a field, between the nodes too."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from vms_fenicsx.cellwise import sample, sample_each
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.parallel import together
from vms_fenicsx.progress import progress
from vms_fenicsx.results import cells as shapes

_STARTS_PER_CELL = 4
_FINALISTS = 24
_ROUNDS = 200
_LAST_STEP = 1e-8  # Near a smooth peak, the value is off by the square of this.


@dataclass(frozen=True)
class Extrema:
    """The range of a field, and where it is reached. Unpacks as `minimum, maximum`."""

    minimum: float
    maximum: float
    minimum_at: tuple[float, ...]
    maximum_at: tuple[float, ...]

    def __iter__(self) -> Iterator[float]:
        return iter((self.minimum, self.maximum))


def magnitude(values: np.ndarray, expression: ufl.core.expr.Expr) -> np.ndarray:
    """Samples of `expression` as scalars: its one component, or else its Euclidean norm."""
    leading = values.shape[: values.ndim - len(expression.ufl_shape)]
    flat = values.reshape(*leading, int(np.prod(expression.ufl_shape)))
    return flat[..., 0] if flat.shape[-1] == 1 else np.linalg.norm(flat, axis=-1)


def find_extrema(expression: ufl.core.expr.Expr, mesh: Mesh, cells: np.ndarray) -> Extrema:
    """The extrema over `cells`. Collective.

    Each cell is sampled on a lattice twice as fine as its nodes. From the best samples of every
    cell that could hold an extremum, a pattern search then climbs to the peak.
    """
    comm, cell = mesh.comm, mesh.basix_cell()
    divisions = 2 * shapes.highest_degree(expression) + 2
    points = basix.create_lattice(
        cell, divisions, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )

    def scan(run: np.ndarray) -> np.ndarray:
        values = magnitude(sample(expression, mesh, points, run), expression)
        if not np.isfinite(values).all():
            raise InputError("The field is NaN or infinite somewhere, so it has no extrema.")
        return values

    def height(sign: int, at: np.ndarray, owners: np.ndarray) -> np.ndarray:
        return sign * magnitude(sample_each(expression, mesh, at, owners), expression)

    found = []
    with progress(comm, "Finding the extrema"):
        with together(comm):
            ranges = [(v.min(1), v.max(1)) for v in map(scan, shapes.batches(cells, len(points)))]
            lows, highs = np.concatenate([np.empty((2, 0)), *ranges], axis=1)
        for sign, tops in ((-1, -lows), (1, highs)):
            record = comm.allreduce(tops.max(initial=-np.inf), op=MPI.MAX)
            hopeful = cells[tops + 0.5 * (highs - lows) >= record]
            best: tuple[float, tuple[float, ...]] = (-np.inf, ())
            with together(comm):
                if len(hopeful):
                    runs = shapes.batches(hopeful, len(points))
                    starts = [_starts(sign * scan(run), points, run, divisions) for run in runs]
                    at, owners = map(np.concatenate, zip(*starts, strict=True))
                    value, peak, owner = _climb(
                        partial(height, sign), cell, at, owners, 0.5 / divisions
                    )
                    best = (value, tuple(shapes.positions(mesh, peak, owner)[0, 0].tolist()))
            found.append(max(comm.allgather(best)))
    (low, low_at), (high, high_at) = found
    return Extrema(0.0 - low, high, low_at, high_at)


def _starts(
    values: np.ndarray, points: np.ndarray, cells: np.ndarray, divisions: int
) -> tuple[np.ndarray, np.ndarray]:
    """The highest samples of each cell that are not neighbours, since a cell has many peaks."""
    chosen = []
    for _ in range(_STARTS_PER_CELL):
        chosen.append(points[values.argmax(axis=1)])
        near = np.abs(points - chosen[-1][:, None]).max(axis=2) < 1.7 / divisions
        values = np.where(near, -np.inf, values)
    return np.concatenate(chosen), np.tile(cells, _STARTS_PER_CELL)


def _climb(
    height: Callable[[np.ndarray, np.ndarray], np.ndarray],
    cell: basix.CellType,
    at: np.ndarray,
    owners: np.ndarray,
    first_step: float,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The highest value reached from the reference points `at`, with its point and cell."""
    dim = at.shape[1]
    stencil = np.array(list(itertools.product((0, -1, 1), repeat=dim)))
    steps, values = np.full(len(at), first_step), np.full(len(at), -np.inf)
    for round_ in range(_ROUNDS):
        active = np.flatnonzero(steps > _LAST_STEP)
        if len(active) == 0:
            break
        for run in shapes.batches(active, 20 * len(stencil)):
            trials = shapes.clamp(cell, at[run, None] + steps[run, None, None] * stencil)
            heights = height(trials.reshape(-1, dim), np.repeat(owners[run], len(stencil)))
            heights = heights.reshape(len(run), -1)
            rows, best = np.arange(len(run)), heights.argmax(axis=1)
            gain = heights[rows, best] - heights[:, 0]
            rising = gain > 1e-14 * np.abs(heights).max(axis=1)
            at[run], values[run] = trials[rows, best], heights[rows, best]
            steps[run] *= np.where(rising, 1.0, 0.25)
        if round_ >= 2:
            keep = np.argsort(-values, kind="stable")[: max(_FINALISTS, len(values) // 2)]
            at, owners, steps, values = at[keep], owners[keep], steps[keep], values[keep]
    top = values.argmax(keepdims=True)
    return float(values[top[0]]), at[top], owners[top]
