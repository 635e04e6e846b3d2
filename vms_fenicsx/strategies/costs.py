"""What the strategies cost, estimated from the sizes alone."""

import numpy as np

from vms_fenicsx.strategies.protocol import Cost
from vms_fenicsx.strategies.sizes import Sizes, SpaceSize
from vms_fenicsx.strategies.skeleton import keeps_couplings


def condensed_cost(sizes: Sizes) -> Cost:
    """Of `strategy="condensed"`."""
    parts = []
    for space in {sizes.fine, sizes.coarse}:
        parts += [_cell_cost(sizes, space, iterative=False), factorization_cost(sizes, space)]
    return Cost(*np.sum(parts, axis=0).tolist())


def iterative_cost(sizes: Sizes) -> Cost:
    """Of `strategy="iterative"`, on the lowest rungs."""
    parts = []
    for space in {sizes.fine, sizes.coarse}:
        entries = matrix_entries(sizes, space)
        seconds = 5e-8 * entries + 25 * sizes.solves * iteration_seconds(sizes, space)
        memory = 12 * entries + 500 * space.skeleton
        parts += [_cell_cost(sizes, space, iterative=True), Cost(memory, seconds)]
    return Cost(*np.sum(parts, axis=0).tolist())


def factorization_cost(sizes: Sizes, space: SpaceSize) -> Cost:
    """Of MUMPS's exact factors of one skeleton, with the solves that use them."""
    fill, work = _dissection(sizes, space)
    return Cost(10 * fill, 4e-11 * work + sizes.solves * 2e-9 * fill)


def low_rank_cost(sizes: Sizes, space: SpaceSize, *, single: bool) -> Cost:
    """Of MUMPS's factors with blocks of low rank, for one skeleton."""
    fill, work = _dissection(sizes, space)
    entries = matrix_entries(sizes, space)
    return Cost((3 if single else 9) * fill + 20 * entries, 1e-11 * work + 2e-7 * entries)


def iteration_seconds(sizes: Sizes, space: SpaceSize) -> float:
    """Of one iteration with two levels."""
    return 3e-9 * matrix_entries(sizes, space) + 5e-8 * space.skeleton + 1e-4


def factorizes_coarse_level(sizes: Sizes, space: SpaceSize, unknowns: int) -> bool:
    """MUMPS is more robust than GAMG, and serves while it costs little beside the fine level."""
    return sizes.dim < 3 or unknowns**2 <= max(4e8, 300 * matrix_entries(sizes, space))


def matrix_entries(sizes: Sizes, space: SpaceSize) -> float:
    """Of a skeleton's matrix."""
    return 0.7 * sizes.cells * space.skeleton_per_cell**2


def _dissection(sizes: Sizes, space: SpaceSize) -> tuple[float, float]:
    """Nested dissection's fill and work, from the unknowns on the largest separator."""
    if sizes.dim == 1:
        return 20 * space.skeleton, 2.5e4 * space.skeleton
    pieces = sizes.slenderness**sizes.dim  # So many squares or cubes, end to end.
    cells = max(1.0, sizes.cells / pieces)
    separator = space.skeleton / pieces / (sizes.dim * cells ** (1 / sizes.dim))
    fill, work = (5 * np.log2(4 * cells), 25) if sizes.dim == 2 else (25, 12)
    fill *= 1 + np.log2(min(sizes.ranks, 16)) / 4  # Ranks hold copies of shared fronts.
    return pieces * fill * separator**2, pieces * work * separator**3


def _cell_cost(sizes: Sizes, space: SpaceSize, *, iterative: bool) -> Cost:
    """The cells' factors and coefficients, and the skeleton's matrix."""
    whole, outer = space.per_cell, space.skeleton_per_cell
    if sizes.hybridize:
        kept = whole * (outer + whole / (sizes.dim + 1))
    elif keeps_couplings(sizes.dim, whole, outer, iterative=iterative):
        kept = whole**2 - outer**2
    else:
        kept = (whole - outer) ** 2
    per_cell = 8 * (kept + 12 * whole + 3 * sizes.dim * sizes.points) + 12 * outer**2
    seconds = 1e-10 * whole**3 + 2e-8 * outer**2 + 1e-7 * sizes.points
    return Cost(sizes.cells * per_cell + 400 * whole * sizes.points, sizes.cells * seconds)
