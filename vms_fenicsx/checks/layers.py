"""Layers that the fine space misses.

Degree d resolves layers down to about h / d^2, so only some cells can miss one. Whether they do
shows in what the solution leaves of the equation there.
"""

import numpy as np
import ufl
from ufl.core.expr import Expr

from vms_fenicsx import cellwise
from vms_fenicsx.checks.evidence import Evidence
from vms_fenicsx.exceptions import ResolutionWarning
from vms_fenicsx.formulations.transport import Transport
from vms_fenicsx.parallel import anywhere, together
from vms_fenicsx.problem.advection_diffusion import patches
from vms_fenicsx.problem.coefficients import is_zero
from vms_fenicsx.problem.conditions import Dirichlet

_LAYER_PECLET = 1.1
_MISMATCH = 0.25
_DECAYS_PER_CELL = 0.55  # Times d^2 + 1. The flux through the layer is then 2 to 5 % off.
_VISIBLE = 0.05  # Of the solution's range.


def cell_peclet(evidence: Evidence) -> np.ndarray:
    """The largest Péclet number at a few points of each owned cell. Collective."""
    transport = evidence.transport

    def sample() -> np.ndarray:
        return np.nan_to_num(evidence.in_cells(transport.peclet(), 2)).max(axis=1)

    return evidence.kept("peclet", sample, transport.velocity, transport.kappa)


def missed_advective_layer(evidence: Evidence) -> ResolutionWarning | None:
    """An unstabilised solution that oscillates. Collective."""
    transport, peclet = evidence.transport, cell_peclet(evidence)
    degree = transport.fine_degree
    suspects = np.flatnonzero(peclet > _LAYER_PECLET * degree**2)
    if not transport.cure or not anywhere(evidence.comm, len(suspects)):
        return None
    total, rule = evidence.total, cellwise.quadrature(evidence.mesh.basix_cell(), 2 * degree)
    sampler = evidence.kept("mismatch", lambda: _mismatch(transport, total))
    integrals = np.zeros((len(suspects), 2))
    with together(evidence.comm):
        for span in cellwise.batches(len(suspects), len(rule.points)):
            integrals[span] = rule.weights @ sampler(rule, suspects[span])
    left, size = integrals.T
    if not evidence.sum(left) > _MISMATCH**2 * evidence.sum(size) > 0:
        return None
    return ResolutionWarning(
        f"The fine space of degree {degree} misses a layer at a cell Péclet number of "
        f"{evidence.greatest(peclet):.3g}, so the solution oscillates, most near "
        f"{evidence.place(left, suspects)}. Use {transport.cure}, or refine the mesh or raise "
        "`enrichment`."
    )


def _mismatch(transport: Transport, total: Expr) -> cellwise.Sampler:
    """The squares of the residual and of the equation's terms, as reference densities."""
    c, (residual, gradient) = transport.velocity, transport.pointwise_residual(total)
    # A constant solution leaves only round-off.
    floor = (1e-6 * transport.scalar(total)) ** 2 + (1e-10 * transport.level_constant) ** 2
    steepness = ufl.dot(gradient, gradient) + floor / transport.length**2
    terms = ufl.dot(c, c) * steepness + transport.strong_source() ** 2
    volume = abs(ufl.JacobianDeterminant(transport.mesh)) * transport.body.weight
    return cellwise.Sampler(volume * ufl.as_vector([residual**2, terms]), transport.mesh)


def missed_reaction_layer(evidence: Evidence) -> ResolutionWarning | None:
    """A decay that is over within a small part of a cell. Collective."""
    transport, rate = evidence.transport, evidence.problem.reaction
    if is_zero(rate):
        return None
    decays = evidence.kept(
        "decays", lambda: _decays(evidence), rate, transport.velocity, transport.kappa
    )
    thin = decays > _DECAYS_PER_CELL * (transport.fine_degree**2 + 1)
    if not anywhere(evidence.comm, thin.any()):
        return None
    suspects, degree = np.flatnonzero(thin).astype(np.int32), 2 * transport.fine_degree
    errors, span = np.zeros(len(thin)), evidence.span
    residual = transport.pointwise_residual(evidence.total)[0]
    values = evidence.in_cells(ufl.as_vector([residual, rate]), degree, suspects)
    errors[suspects] = np.abs(values[..., 0]).max(axis=1) / values[..., 1].max(axis=1)
    # Weak data let the solution skip the layer, with no residual to show for it.
    for patch in patches(evidence.problem, Dirichlet):
        sides = patch.owners[thin[patch.owners[:, 0]]]
        gap = transport.scalar(evidence.total) - transport.relative(patch.data["value"])
        gaps = np.abs(evidence.on_facets(gap, sides, degree)).max(axis=1)
        np.maximum.at(errors, sides[:, 0], gaps)
        span = max(span, evidence.greatest(gaps))
    missed = errors > _VISIBLE * span
    if not anywhere(evidence.comm, missed.any()):
        return None
    ratio = evidence.greatest(decays[missed])
    return ResolutionWarning(
        f"The reaction makes a layer near {evidence.place(errors)} that is {ratio:.3g} times "
        f"thinner than a cell. The fine space of degree {transport.fine_degree} misses it, so the "
        "flux through it and the amount that reacts are unreliable. Grade the mesh towards it, "
        f"to cells {ratio / transport.fine_degree**2 * 2:.2g} times thinner."
    )


def _decays(evidence: Evidence) -> np.ndarray:
    """How many lengths of decay fit into each cell, where the flow does not stretch them."""
    transport = evidence.transport
    c, rate = transport.velocity, ufl.max_value(evidence.problem.reaction, 0)
    diffusion = ufl.inner(transport.kappa, transport.metric) / 4  # kappa / h^2, at its greatest.
    advection = ufl.sqrt(ufl.dot(c, transport.metric * c)) / 2  # |c| / h.
    root = 2 * rate / (advection + ufl.sqrt(advection**2 + 4 * rate * diffusion))
    return np.nan_to_num(evidence.in_cells(root, 2)).max(axis=1)
