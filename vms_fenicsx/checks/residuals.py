"""The error that each cell makes, from what the total leaves of the equations there.

The scales beyond the fine space are taken to be the next polynomial, of degree d + 1. The
constants are those of its norms on an interval. Everything here is collective.
"""

from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import la
from ufl import dot, max_value, sqrt
from ufl.core.expr import Expr

from vms_fenicsx import cellwise
from vms_fenicsx.formulations.transport import Transport
from vms_fenicsx.parallel import together
from vms_fenicsx.problem.advection_diffusion import exchange, interior_patches, patches
from vms_fenicsx.problem.coefficients import may_jump
from vms_fenicsx.problem.conditions import Dirichlet, Neumann, Patch

_ASKEW = (0.7390851, 0.5671433, 0.3634378)  # No mesh is lined up with this direction.
_INSET = 1e-5
_HIGHEST_SYMMETRIC_RULE = 30


class FacetErrors(NamedTuple):
    """Squared L2 errors of each owned cell.

    Attributes:
        fluxes: From fluxes that jump, or miss a condition.
        gaps: From Dirichlet data that the total misses.
        skipped: The same if the layers that it skips were as thick as a cell's polynomials allow.
    """

    fluxes: np.ndarray
    gaps: np.ndarray
    skipped: np.ndarray


def facet_errors(transport: Transport, total: Expr) -> FacetErrors:
    """The errors that show on the facets, in the direct formulation."""
    mesh, degree, n = transport.mesh, transport.fine_degree, transport.normal
    cells, count = cellwise.owned_cells(mesh), mesh.ufl_cell().num_facets
    order = min(2 * degree + 2, _HIGHEST_SYMMETRIC_RULE)
    rules = [cellwise.quadrature(mesh.basix_cell(), order, facet) for facet in range(count)]
    area = ufl.classes.FacetJacobianDeterminant(mesh) if transport.dim > 1 else 1
    quantities = [
        sqrt(dot(n, transport.metric * n)) / 2,
        dot(transport.velocity, n),
        area * transport.body.weight,
        dot(ufl.SpatialCoordinate(mesh), ufl.as_vector(_ASKEW[: transport.dim])),
        *n,
        *ufl.grad(total),
    ]
    sampler = cellwise.Sampler(ufl.as_vector(quantities), mesh)
    with together(mesh.comm):
        sampled = np.stack([np.moveaxis(sampler(rule, cells), 2, 0) for rule in rules], axis=2)
        tensors = _kappa_on_sides(transport, rules)
    sampled[2] *= rules[0].weights
    (cell_per_size, _, areas, position), normal, gradient = np.split(
        sampled, [4, 4 + transport.dim]
    )
    conormal = np.einsum("...ij,j...->i...", tensors, normal)
    products = [
        (a * b).sum(axis=0)
        for a, b in ((conormal, gradient), (normal, gradient), (conormal, normal))
    ]
    # In the order of their positions, both cells at a facet list its points alike.
    flux, slope, kappa, per_size, flow, weights = np.take_along_axis(
        np.array([*products, *sampled[:3]]), position.argsort(axis=-1)[None], axis=-1
    )
    facets = cellwise.cell_facets(mesh)[: len(cells)]
    both = np.stack([flux, slope, kappa * per_size, per_size, np.abs(flow)], axis=-1)
    flux, slope, conductance, closeness, speed = np.moveaxis(
        _summed(transport, facets, both), -1, 0
    )
    # A kink is an error unless the materials call for it, or the flow hides the layer at it.
    kink = np.minimum(np.abs(flux) / conductance, np.abs(slope) / closeness)
    step = np.maximum(kink, np.abs(flux) / (conductance + speed / (2 * degree + 1)))
    squares = (step**2 / per_size * weights).sum(axis=2) / (2 * degree + 1) ** 3
    squares[np.isin(facets, _held_facets(transport, facets))] = 0

    gaps, skipped = np.zeros((2, *squares.shape))
    for patch in patches(transport.problem):
        sides = tuple(patch.owners.T)
        sampler = cellwise.Sampler(_misfit(transport, total, patch), mesh)
        with together(mesh.comm):
            misfit, thinness = np.moveaxis(sampler.on_facets(patch.owners, order), 2, 0)
        density, closeness = misfit**2 * areas[sides], (2 * degree + 1) * cell_per_size[sides]
        errors = (density / (closeness + 2 * thinness)).sum(axis=1)
        if issubclass(patch.kind, Dirichlet):
            squares[sides], gaps[sides] = 0, errors
            skipped[sides] = (density / closeness).sum(axis=1) - errors
        else:
            squares[sides] = errors
    return FacetErrors(squares.sum(axis=1), gaps.sum(axis=1), skipped.sum(axis=1))


def _kappa_on_sides(transport: Transport, rules: list[cellwise.Rule]) -> np.ndarray:
    """kappa as each cell has it, of shape (cells, facets, points or 1, dim, dim). On one rank."""
    mesh, found = transport.mesh, []
    sampler, cells = cellwise.Sampler(transport.kappa, mesh), cellwise.owned_cells(mesh)
    middle = basix.geometry(mesh.basix_cell()).mean(axis=0)
    for rule in rules:
        values = sampler(rule, cells, compact=True)
        if may_jump(transport.kappa):  # A formula gives both cells at its jump the same value.
            points = rule.points + _INSET * (middle - rule.points)
            inside = sampler(cellwise.Rule(rule.cell, points), cells)
            change, size = (
                np.abs(x).sum(axis=(2, 3), keepdims=True) for x in (inside - values, inside)
            )
            values = np.where(change > 30 * _INSET * size, inside, values)
        found.append(values)
    return np.stack(np.broadcast_arrays(*found), axis=1)


def _summed(transport: Transport, facets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values` on each side of a facet, plus those on the other."""
    width = int(np.prod(values.shape[2:]))
    sums = la.vector(transport.mesh.topology.index_map(transport.dim - 1), width)
    places = width * facets.astype(np.intp)[..., None] + np.arange(width)
    sums.array[:] = np.bincount(places.ravel(), values.ravel(), len(sums.array))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return sums.array[places].reshape(values.shape)


def held_sides(transport: Transport) -> np.ndarray:
    """For each facet of each owned cell, whether a Dirichlet condition inside holds it."""
    mesh = transport.mesh
    held = np.zeros((len(cellwise.owned_cells(mesh)), mesh.ufl_cell().num_facets), dtype=bool)
    for patch in interior_patches(transport.problem):
        whole = patch.owners[:, 1] == cellwise.WHOLE_CELL
        held[patch.owners[whole, 0]] = held[tuple(patch.owners[~whole].T)] = True
    return held


def _held_facets(transport: Transport, facets: np.ndarray) -> np.ndarray:
    return facets[_summed(transport, facets, 1.0 * held_sides(transport)) > 0]


def _misfit(transport: Transport, total: Expr, patch: Patch) -> Expr:
    """How far phi is off at a boundary, and one over the thickness of the layer that mends it."""
    n, c = transport.normal, transport.velocity
    kappa, per_size = dot(n, transport.kappa * n), sqrt(dot(n, transport.metric * n)) / 2
    across = dot(c, n)
    rate = max_value(transport.problem.reaction, 0) + sqrt(dot(c, c)) / transport.length
    thinness = ufl.conditional(
        ufl.lt(across, -kappa * per_size), 0, max_value(across, 0) / kappa + sqrt(rate / kappa)
    )
    if issubclass(patch.kind, Dirichlet):
        return ufl.as_vector([total - transport.relative(patch.data["value"]), thinness])
    conductance = kappa * ((2 * transport.fine_degree + 1) * per_size + thinness)
    if issubclass(patch.kind, Neumann):
        wanted = patch.data["flux"]
        conductance += max_value(-across, 0)
    else:
        beta, ambient = exchange(patch, c, n)
        wanted = beta * (transport.relative(ambient) - total)
        conductance += abs(beta)
    missing = wanted - dot(transport.kappa * ufl.grad(total), n)
    return ufl.as_vector([missing / conductance, thinness])
