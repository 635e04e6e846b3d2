"""The error estimate of `AdvectionDiffusion`, cell by cell.

A cell's own error is its residual times a time scale, as in the model of the fine scales, with
the errors on its facets. Two kinds of error also spread: those that the flow carries on from an
unresolved front, and those made at a singular corner. Everything here is collective.
"""

from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from ufl import dot, inner, sqrt
from ufl.core.expr import Expr

from vms_fenicsx import cellwise
from vms_fenicsx.checks.residuals import FacetErrors, facet_errors
from vms_fenicsx.checks.singularities import at_singular_corners
from vms_fenicsx.formulations.mixed import Mixed
from vms_fenicsx.formulations.transport import Transport
from vms_fenicsx.parallel import together
from vms_fenicsx.problem.advection_diffusion import interior_patches
from vms_fenicsx.results.numbers.estimate import ErrorShares, next_scales, span_of, tail
from vms_fenicsx.solver.missed_data import MissedData

# These were fitted to the problems of benchmarks/estimates.py.
_SAFETY = 1.25
_SMEARING = 0.5
_OF_SOURCES = 2.0
_AT_CORNERS = 2.6
_AT_CROSSINGS = {"direct": 1.0, "mixed": 0.15}
_LEAST_UNSEEN = {"direct": 1.0, "mixed": 1.7}


class _InCells(NamedTuple):
    """Numbers for each owned cell.

    Attributes:
        error: A mean square, as is the `variation` of phi.
        rate: How fast the finest scales fade, as `fading` is for those as large as the domain.
        reach: How many cells the flow carries the finest scales.
        diffusive: How much of what happens at a corner diffusion spreads over the domain.
        per_size: One over the cell's size.
    """

    volume: np.ndarray
    error: np.ndarray
    variation: np.ndarray
    rate: np.ndarray
    fading: np.ndarray
    reach: np.ndarray
    diffusive: np.ndarray
    per_size: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Indicators:
    """The errors of one total, for the present values of the problem's inputs.

    Attributes:
        local: The squared L2 error that each owned cell makes in itself.
        rates: What the operator makes of a unit of that error.
        span: The range of the total.
        exchange: About the source that it takes to raise phi by one in the whole domain.
        corners: Whether each cell touches a vertex that may be singular.
        unseen: How many times the error's energy in each cell exceeds what its residual shows.
    """

    def __init__(self, transport: Transport, total: np.ndarray, quadrature_degree: int) -> None:
        self._transport, self._comm = transport, transport.mesh.comm
        function = transport.fine.function(total)
        cells = self._cells = _in_cells(transport, function, quadrature_degree)
        none = np.zeros(len(cells.volume))
        mixed = isinstance(transport, Mixed)
        self._facets = FacetErrors(none, none, none) if mixed else facet_errors(transport, function)
        self.local = cells.error * cells.volume + self._facets.fluxes + self._facets.gaps
        for patch in interior_patches(transport.problem):
            self.local[patch.owners[patch.owners[:, 1] == cellwise.WHOLE_CELL, 0]] = 0
        self.rates = cells.rate
        nodal = total[transport.scalar_dofs(transport.fine)] if transport.has_constants else None
        ends = (cells.low, cells.high) if nodal is None else (nodal, nodal)
        self._volume, square = self._comm.allreduce(
            np.array([cells.volume.sum(), self.local.sum()])
        )
        self.span = span_of(self._comm, *ends, transport.level, np.sqrt(square / self._volume))
        self._length = transport.length
        self.exchange = float(self._comm.allreduce(cells.fading @ cells.volume))
        self._missed = MissedData(transport, function, quadrature_degree)
        self._sources = self._missed.sources(np.sqrt(cells.error) * cells.rate * cells.volume)
        self._level = transport.level
        self.corners, crossings = at_singular_corners(transport, self.span)
        usual = _AT_CORNERS / (2 * transport.fine_degree + 1)
        name = transport.name
        self.unseen = np.maximum(_AT_CROSSINGS[name] * crossings / usual, _LEAST_UNSEEN[name])

    @property
    def skipped(self) -> np.ndarray:
        """In the units of `shares`, the error of `resolved` at the layers that the total skips."""
        return self._facets.skipped / (self._volume * self.span**2)

    def missed_by(self, adjoint: "Indicators") -> np.ndarray:
        """What the data that each cell misses add to the number that has this adjoint solution.

        The inputs must not have changed since the solve.
        """
        low, high = adjoint._cells.low + adjoint._level, adjoint._cells.high + adjoint._level
        signed = self._sources * np.maximum(-low, high)
        net, scattered, gross = self._comm.allreduce(
            np.array([signed.sum(), signed @ signed, np.abs(signed).sum()])
        )
        uncancelled = _OF_SOURCES * max(abs(net), np.sqrt(scattered)) / gross if gross else 0
        return uncancelled * np.abs(signed) + np.abs(self._missed.leaks()) * (high - low)

    @cached_property
    def shares(self) -> ErrorShares:
        """Each cell's part of the estimate, with what it causes elsewhere."""
        cells, degree = self._cells, self._transport.fine_degree
        inside = np.maximum(self.local - self._facets.gaps, 0) / cells.volume
        # Each cell that a front crosses damps it by the square of its relative error.
        rough = inside / (cells.variation + (1e-6 * self.span) ** 2)
        carried = (
            inside * cells.volume * cells.reach * np.minimum(_SMEARING * cells.reach * rough, 1)
        )
        # A source that the quadrature gets wrong is felt in the whole domain. Along a straight
        # jump, those errors have one sign.
        missed = _OF_SOURCES * self._sources / self.exchange
        net, scattered = self._comm.allreduce(np.array([missed.sum(), missed @ missed]))
        spread = missed**2 * self._volume * (max(1, net**2 / scattered) if scattered else 1)
        squares = (self.local + carried + spread) / (self._volume * self.span**2)
        # A corner shifts the solution everywhere, by the energy of the error at it.
        steepness = cells.per_size * self._length / self.span
        weights = _AT_CORNERS * (2 * degree + 1) * self.corners * self.unseen * cells.diffusive
        shift = weights * self.local * steepness**2 / self._volume
        return ErrorShares(_SAFETY**2 * (squares + shift * self._comm.allreduce(shift.sum())))


def _in_cells(transport: Transport, total: Expr, quadrature_degree: int) -> _InCells:
    mesh, d, metric = transport.mesh, transport.fine_degree, transport.metric
    c, phi, mixed = transport.velocity, transport.scalar(total), isinstance(transport, Mixed)
    diffusion = transport.kappa * metric / 4  # kappa / h^2
    soaking = 5 * ufl.tr(transport.kappa) / transport.length**2
    curvature = 2 * (2 * d + 1) ** 1.5 * (d * (d + 1)) ** 0.5
    quantities = [
        abs(ufl.JacobianDeterminant(mesh)) * transport.body.weight,
        phi,
        transport.strong_operator(total) - transport.strong_source(),
        sqrt(dot(c, metric * c)) / 2,
        sqrt(dot(c, c)) / transport.length + soaking,
        sqrt(inner(diffusion, diffusion.T) / transport.dim),
        1 / ufl.tr(ufl.inv(diffusion)),
        abs(transport.problem.reaction),
        sqrt(ufl.tr(metric) / transport.dim) / 2,
        soaking,
    ]
    if mixed:  # The flux knows the gradient to one degree more than the scalar does.
        rest = transport.gradient(total) - ufl.grad(phi)
        quantities.append(4 * dot(rest, ufl.inv(metric) * rest) / (2 * d * (d + 1) * (2 * d + 1)))
    sampler = cellwise.Sampler(ufl.as_vector(quantities), mesh)
    rule = cellwise.quadrature(mesh.basix_cell(), max(quadrature_degree, 2 * d + 2))
    cells = cellwise.owned_cells(mesh)

    def measure(values: np.ndarray) -> _InCells:
        weights, phi, residual, crossing, passage, fastest, slowest, reaction, per_size = values[:9]
        weights = weights * rule.weights
        volume = weights.sum(axis=1)

        def mean(density: np.ndarray) -> np.ndarray:
            return np.einsum("cq,cq->c", density, weights) / volume

        advective, diffusive = np.sqrt(2) * (2 * d + 1) * crossing, curvature * fastest
        squared_rate = advective**2 + diffusive**2 + reaction**2
        error = mean(residual**2 / squared_rate)
        if mixed:
            error += mean(values[10])
        elif d > 1:
            # Across the flow, or along a thin cell, a small residual can hide a large error.
            hidden = mean((residual / (curvature * slowest + reaction)) ** 2)
            error = np.maximum(error, np.minimum(hidden, 9 * next_scales(phi, rule, d)))
        return _InCells(
            volume=volume,
            error=error,
            variation=tail(phi, rule, 0),
            rate=np.sqrt(mean(squared_rate)),
            fading=mean(passage + reaction),
            reach=mean(crossing) / mean(passage + (2 * d + 1) ** 2 * slowest + reaction),
            # A flow confines it to a wake, which thins with the root of the Péclet number.
            diffusive=mean(diffusive**2 / squared_rate) * np.sqrt(mean(values[9]) / mean(passage)),
            per_size=mean(per_size),
            low=phi.min(axis=1),
            high=phi.max(axis=1),
        )

    found = np.zeros((len(_InCells._fields), len(cells)))
    with together(mesh.comm):
        for span in cellwise.batches(len(cells), 4 * len(rule.points)):
            found[:, span] = measure(np.moveaxis(sampler(rule, cells[span]), 2, 0))
    return _InCells(*found)
