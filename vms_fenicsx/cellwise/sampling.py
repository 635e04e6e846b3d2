"""Values of a UFL expression at reference points. Nothing here communicates, unless noted."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from vms_fenicsx.cellwise.batch import evaluate
from vms_fenicsx.cellwise.rules import Rule, quadrature
from vms_fenicsx.cellwise.tracing import PLAIN, trace
from vms_fenicsx.exceptions import InputError


def owned_cells(mesh: Mesh) -> np.ndarray:
    """The cells this rank owns."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


class Sampler:
    """An expression, prepared for evaluation on many rules or batches of cells."""

    def __init__(self, expression: ufl.core.expr.Expr | float, mesh: Mesh) -> None:
        expression = ufl.as_ufl(expression)
        self._shape, self._mesh = expression.ufl_shape, mesh
        self._program = trace(expression, mesh)
        if any(key != PLAIN for _, key in self._program.outputs):
            raise InputError("An expression with a test or trial function has no value.")

    def __call__(
        self, rule: Rule, cells: np.ndarray, *, paired: bool = False, compact: bool = False
    ) -> np.ndarray:
        """The values, of shape (cells, points, *shape).

        With `paired`, the rule holds one point for each cell. With `compact`, values that are
        constant in each cell come back once. Either way the second axis has length 1.
        """
        outputs = evaluate(self._program, self._mesh, cells, rule, paired=paired)
        single = paired or (compact and all(output.shape[1] == 1 for output in outputs.values()))
        values = np.zeros((*self._shape, len(cells), 1 if single else len(rule.points)))
        for (component, _), output in outputs.items():
            values[component] = output
        return np.moveaxis(values, (-2, -1), (0, 1))

    def on_facets(self, owners: np.ndarray, degree: int, scheme: str = "default") -> np.ndarray:
        """The values at a quadrature's points on some (cell, local facet) pairs."""
        cell = self._mesh.basix_cell()
        values = np.zeros(
            (len(owners), len(quadrature(cell, degree, 0, scheme).points), *self._shape)
        )
        for facet in np.unique(owners[:, 1]):
            chosen = owners[:, 1] == facet
            values[chosen] = self(quadrature(cell, degree, int(facet), scheme), owners[chosen, 0])
        return values


def sample(
    expression: ufl.core.expr.Expr | float,
    mesh: Mesh,
    points: np.ndarray | Rule,
    cells: np.ndarray | None = None,
) -> np.ndarray:
    """The values at the same reference points in each cell, of shape (cells, points, *shape)."""
    rule = points if isinstance(points, Rule) else Rule(mesh.basix_cell(), _as_points(points))
    return Sampler(expression, mesh)(rule, owned_cells(mesh) if cells is None else cells)


def sample_each(
    expression: ufl.core.expr.Expr | float, mesh: Mesh, points: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """The value at `points[i]` in `cells[i]`, of shape (cells, *shape)."""
    rule = Rule(mesh.basix_cell(), _as_points(points))
    return Sampler(expression, mesh)(rule, cells, paired=True)[:, 0]


def cell_facets(mesh: Mesh) -> np.ndarray:
    """The facets of each local cell, of shape (cells, facets of a cell). Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, mesh.ufl_cell().num_facets)


def facet_owners(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """For each facet, its first cell and its local index there: shape (facets, 2). Collective."""
    of_cell = cell_facets(mesh)
    links = mesh.topology.connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    cells = links.array[links.offsets[facets]]
    local = np.argmax(of_cell[cells] == np.asarray(facets)[:, None], axis=1)
    return np.column_stack([cells, local]).astype(np.int32)


def facet_measure(mesh: Mesh, owners: Sequence[np.ndarray]) -> ufl.Measure:
    """`ds`, such that `ds(i)` covers the (cell, local facet) pairs `owners[i]`."""
    data = [(index, pairs.reshape(-1)) for index, pairs in enumerate(owners)]
    return ufl.Measure("ds", domain=mesh, subdomain_data=data)


def _as_points(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points, dtype=float)
