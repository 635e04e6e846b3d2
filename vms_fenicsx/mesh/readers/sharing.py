"""Handing a mesh that rank 0 has read to all ranks."""

from mpi4py import MPI

import basix
import numpy as np

from vms_fenicsx.mesh.distribution import distributed_mesh
from vms_fenicsx.mesh.domain import Domain
from vms_fenicsx.mesh.groups import split_by_tag
from vms_fenicsx.mesh.readers.contents import Integers
from vms_fenicsx.mesh.readers.tidying import TidyMesh

type Groups = dict[int, Integers]


def shared_domain(comm: MPI.Comm, tidy: TidyMesh | None) -> Domain:
    """The domain of a mesh that is given on rank 0, and is `None` elsewhere. Collective."""
    slices = None
    if tidy is not None:
        common = tidy.layout, tidy.boundaries, tidy.regions
        parts = np.array_split(tidy.cells, comm.size), np.array_split(tidy.points, comm.size)
        slices = [(*common, *part) for part in zip(*parts, strict=True)]
    layout, boundaries, regions, cells, points = comm.scatter(slices)
    mesh = distributed_mesh(comm, layout.cell, layout.degree, cells, points)

    topology = mesh.topology
    facets_of_cells = topology.connectivity(layout.dim, layout.dim - 1).array
    facets_per_cell = len(basix.topology(basix.CellType[layout.cell])[layout.dim - 1])
    owned = comm.gather(topology.original_cell_index[: topology.index_map(layout.dim).size_local])
    shares = None
    if tidy is not None and owned is not None:
        cell_shares = _shares(tidy.cell_groups, owned, 1)
        facet_shares = _shares(tidy.facet_groups, owned, facets_per_cell)
        shares = list(zip(cell_shares, facet_shares, strict=True))
    cell_groups, sides = comm.scatter(shares)
    facet_groups = {tag: facets_of_cells[members] for tag, members in sides.items()}
    with_ghosts = Domain(mesh, cell_groups, facet_groups).groups()
    return Domain(mesh, *with_ghosts, boundaries=boundaries, regions=regions)


def _shares(groups: Groups, owned: list[Integers], per_cell: int) -> list[Groups]:
    """Each rank's part of groups of `cell * per_cell + i`, in its own numbering of the cells."""
    owner, local = np.empty((2, sum(map(len, owned))), np.int64)
    for rank, cells in enumerate(owned):
        owner[cells], local[cells] = rank, np.arange(len(cells))
    shares: list[Groups] = [{} for _ in owned]
    for tag, members in groups.items():
        cells, within = np.divmod(members, per_cell)
        for rank, part in split_by_tag(local[cells] * per_cell + within, owner[cells]).items():
            shares[rank][tag] = part
    return shares
