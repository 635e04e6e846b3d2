"""The coarse basis of one cell, written in its fine basis."""

from typing import Any

import basix
import numpy as np

from vms_fenicsx.assembly.cell_matrices import Blocks, Numbering, assemble
from vms_fenicsx.cellwise import Element, Space, batches, parts
from vms_fenicsx.exceptions import InputError


def reference_embedding(coarse: Element, fine: Element) -> np.ndarray:
    """The matrix that takes a cell's coarse coefficients to its fine ones."""
    if coarse == fine:
        return np.eye(fine.dim)
    matrix = np.zeros((fine.dim, coarse.dim))
    pairs = list(zip(parts(coarse), parts(fine), strict=False))
    points, _ = basix.make_quadrature(fine.cell_type, 3)
    nested = coarse.reference_value_size == fine.reference_value_size
    for low, high in pairs if nested else ():
        source, target = low.element.basix_element, high.element.basix_element
        block = basix.compute_interpolation_operator(source, target)
        # Round-off here would couple dofs of cells that do not touch.
        block[np.abs(block) < 1e-13 * np.abs(block).max()] = 0
        matrix[np.ix_(high.dofs, low.dofs)] = block
        expected = source.tabulate(0, points)[0]
        found = np.einsum("pfv,fc->pcv", target.tabulate(0, points)[0], block)
        nested &= bool(np.abs(found - expected).max() <= 1e-8 * np.abs(expected).max())
    if not nested:
        raise InputError("`element` must give nested spaces: degree p + k must contain degree p.")
    return matrix


def embedding_blocks(reference: np.ndarray, rows: Numbering, coarse: Space) -> Blocks:
    """The `reference` embedding in each cell's global basis, on the local dofs of `rows`."""
    for cells in batches(coarse.cell_count, reference.size):
        block = np.broadcast_to(reference.T, (cells.stop - cells.start, *reference.T.shape))
        block = coarse.transform("T", block, cells).transpose(0, 2, 1)
        yield cells, rows.space.transform("Tt_inv", block, cells)[:, rows.local]


def assemble_embedding(rows: Numbering, columns: Numbering, blocks: Blocks) -> Any:
    """The matrix of a map on whose shared rows neighbouring cells agree. Collective."""
    shares = (
        (cells, block / rows.space.multiplicity[rows.cell_dofs[cells]][:, :, None])
        for cells, block in blocks
    )
    return assemble(rows, columns, shares, keep_zeros=False)
