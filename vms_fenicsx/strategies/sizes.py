"""The size of a discrete problem, counted before any of it is built."""

from dataclasses import dataclass

from vms_fenicsx.cellwise import Element, parts, quadrature
from vms_fenicsx.formulations.base import Formulation


@dataclass(frozen=True)
class SpaceSize:
    """Unknowns in all, and how many of them lie on the skeleton; and the same for one cell."""

    unknowns: int
    skeleton: int
    per_cell: int
    skeleton_per_cell: int


@dataclass(frozen=True)
class Sizes:
    """Global counts.

    Attributes:
        slenderness: The cells on the boundary, relative to those of a square or cube with as many
            cells. Slender meshes have small separators, and factorise cheaply.
        solves: How many loads each matrix is expected to be solved for.
    """

    dim: int
    cells: int
    points: int
    ranks: int
    hybridize: bool
    slenderness: float
    coarse: SpaceSize
    fine: SpaceSize
    solves: int = 1


def count(formulation: Formulation, quadrature_degree: int, *, solves: int = 1) -> Sizes:
    """The sizes of a formulation's two spaces. Collective."""
    mesh = formulation.mesh
    dim = mesh.topology.dim
    entities = [mesh.topology.index_map(d).size_global for d in range(dim + 1)]

    def size(element: Element) -> SpaceSize:
        each = [
            sum(p.element.num_entity_dofs[d][0] for p in parts(element)) for d in range(dim + 1)
        ]
        totals = [dofs * number for dofs, number in zip(each, entities, strict=True)]
        return SpaceSize(sum(totals), sum(totals[:-1]), element.dim, element.dim - each[-1])

    facets = mesh.ufl_cell().num_facets
    exterior = 2 * entities[dim - 1] - facets * entities[dim]
    pieces = [1, 2, 6][dim - 1] if mesh.ufl_cell().is_simplex else 1
    of_cube = 2 * dim * max(1, pieces // dim) * (entities[dim] / pieces) ** (1 - 1 / dim)
    return Sizes(
        dim=dim,
        cells=entities[dim],
        points=len(quadrature(mesh.basix_cell(), quadrature_degree).points),
        ranks=mesh.comm.size,
        hybridize=formulation.hybridize,
        slenderness=max(1.0, exterior / of_cube),
        coarse=size(formulation.element(formulation.degree)),
        fine=size(formulation.element(formulation.fine_degree)),
        solves=solves,
    )
