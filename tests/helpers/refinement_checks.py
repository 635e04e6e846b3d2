"""Checks of refined meshes that hold on any number of ranks."""

import numpy as np
import ufl
from dolfinx import mesh as meshes
from meshes import small_domain

import vms_fenicsx as vms
from vms_fenicsx.cellwise import integrate, owned_cells
from vms_fenicsx.mesh.checks import check_mapping
from vms_fenicsx.mesh.refinement import as_simplices, refined


def tagged(cell, curved):
    """A small domain with overlapping regions, and a group of interior facets."""
    domain = small_domain(cell, curved)
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    numbers = np.asarray(mesh.topology.original_cell_index)
    cells = {1: np.flatnonzero(numbers % 2 == 0), 2: np.flatnonzero(numbers < 3)}
    facets = domain.groups()[1]
    facets[77] = meshes.compute_incident_entities(
        mesh.topology, np.flatnonzero(numbers == 1).astype(np.int32), dim, dim - 1
    )
    return vms.Domain(mesh, cells, facets, domain.boundaries | {"skin": 77}, {"even": 1, "few": 2})


def moments(domain):
    """Integrals of 1 and x over the whole boundary and each of its groups, and over each region."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    density = ufl.as_vector([1, *ufl.SpatialCoordinate(mesh)])
    regions, groups = domain.groups()
    owned = mesh.topology.index_map(dim - 1).size_local
    facets = [domain.facets(), *(group[group < owned] for group in groups.values())]
    return (
        np.array([integrate(density, mesh, 14, facets=group) for group in facets]),
        np.array([integrate(density, mesh, 8, cells=cells) for cells in regions.values()]),
    )


def check_refining(cell, curved, seed=0):
    first = domain = tagged(cell, curved)
    if not domain.mesh.ufl_cell().is_simplex:
        domain = as_simplices(domain)
    random = np.random.default_rng([seed, domain.mesh.comm.rank])
    for most in (2, 1)[domain.mesh.topology.dim == 3 :]:
        count = len(owned_cells(domain.mesh))
        halvings = random.integers(1, most + 1, count) * (random.random(count) < 0.2)
        halvings[:1] = 1
        before, domain = domain.summary()["cells"], refined(domain, halvings)
        assert domain.summary()["cells"] > before
    check_mapping(domain.mesh)
    assert (domain.boundaries, domain.regions) == (first.boundaries, first.regions)
    # A hanging node would add to the boundary.
    for old, new in zip(moments(first), moments(domain), strict=True):
        np.testing.assert_allclose(new, old, rtol=1e-9, atol=1e-12)
    return domain
