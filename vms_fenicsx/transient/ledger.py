"""Fluxes and balances, summed over time.

The sums are further unknowns of the time integrator, whose derivatives are the readings of a
gauge. So they take the scheme's own weights, and balance as exactly as each stage does.
"""

from collections.abc import Callable
from functools import cache

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from vms_fenicsx import cellwise
from vms_fenicsx.assembly.constraints import Constraints
from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.assembly.forms import inputs_in
from vms_fenicsx.assembly.snapshot import Snapshot
from vms_fenicsx.caching import Cached
from vms_fenicsx.cellwise import CellwiseForm, Integrals
from vms_fenicsx.formulations.base import Essential, Form
from vms_fenicsx.formulations.transport import FluxTerms, Transport
from vms_fenicsx.parallel import anywhere
from vms_fenicsx.problem.advection_diffusion import interior_patches, patches
from vms_fenicsx.problem.conditions import Robin
from vms_fenicsx.problem.validation import inputs_of
from vms_fenicsx.results.numbers.fluxes import FacetFluxes, Sums
from vms_fenicsx.solver.equations import Equations
from vms_fenicsx.solver.fluxes import Fluxes

_TERMS = ("source", "reaction", "held", "storage")


class Gauge(Fluxes):
    """All terms of the balance, prepared once for reading at every stage. Collective.

    A reading holds this rank's shares: of `_TERMS`, then each outer facet's flux, then its flow.
    """

    def __init__(self, transport: Transport, quadrature_degree: int) -> None:
        space, problem = transport.fine, transport.problem
        self._rate: fem.Function = space.function(np.zeros(space.size))
        super().__init__(transport.changing_at(self._rate), self._rate.x.array, quadrature_degree)
        self._sides = cellwise.facet_owners(self._mesh, transport.domain.facets(None))
        self.size = len(_TERMS) + 2 * len(self._sides)
        held = [Essential(p.owners, p.value) for p in interior_patches(problem)]
        self._held, self._has_held = Constraints(space, held).fixed, bool(held)
        terms = self._terms = self._transport.flux_terms(self._total, self._test)
        touched = self._held | (space.sum_at(self._dofs(self._sides), None) > 0)
        near = np.flatnonzero(touched[space.dofs].any(axis=1))
        self._functional = CellwiseForm(terms.functional, self._mesh, self._degree)
        self._residual = CellwiseForm(terms.residual, self._mesh, self._degree, near)
        exchanges = [patch.data["coefficient"] for patch in patches(problem, Robin)]
        self._steering = inputs_of(transport.velocity, transport.kappa, *exchanges)
        self._sharing: Cached[tuple[FluxTerms, np.ndarray]] = Cached()
        self._owners: np.ndarray | None = None
        dx, test, element = transport.dx, self._test, space.element
        across = ufl.dot(transport.carrying[1], transport.normal) * transport.over(self._sides)
        self._flows = self._kept(across, lambda x: x.per_facet(self._facets)[tuple(self._sides.T)])
        self._source = self._kept(transport.source * dx, lambda x: x.per_cell().sum())
        self._consumed, self._stored = (
            self._kept(density * dx, lambda x: space.assemble(x.vectors(element))[: space.owned])
            for density in (problem.reaction * transport.scalar(test), transport.stored(test))
        )

    def read(self, state: np.ndarray, rate: np.ndarray, snapshot: Snapshot) -> np.ndarray:
        """The reading for the present inputs, which `snapshot` must hold."""
        space, transport = self._space, self._transport
        self._total.x.array[:], self._rate.x.array[:] = state, rate
        terms, fractions = self._sharing.get(self._share_out, *snapshot.stamp(self._steering))
        residual = terms.weights * space.assemble(self._residual.evaluate().vectors(space.element))
        dofs = self._dofs(terms.owners)
        shares = residual[dofs] * fractions
        fluxes = self._functional.evaluate().per_facet(self._facets)
        fluxes[tuple(terms.owners.T)] += shares.sum(axis=1)
        held = 0.0
        if self._has_held:
            held = ((space.sum_at(dofs, shares) - residual) * self._held)[: space.owned].sum()
        phi = transport.shifted(space, state, transport.level)[: space.owned]
        inside = [
            self._source(snapshot),
            self._consumed(snapshot) @ phi,
            held,
            self._stored(snapshot) @ rate[: space.owned],
        ]
        return np.concatenate([inside, fluxes[tuple(self._sides.T)], self._flows(snapshot)])

    def as_sums(self, reading: np.ndarray) -> Sums:
        """A sum of readings, by name."""
        totals = self._mesh.comm.allreduce(reading[: len(_TERMS)])
        terms = dict(zip(_TERMS, totals.tolist(), strict=True))
        if not self._has_held:
            del terms["held"]
        fluxes, flows = np.split(reading[len(_TERMS) :], 2)
        return Sums(FacetFluxes(fluxes, flows, self._transport.level), terms)

    def _share_out(self) -> tuple[FluxTerms, np.ndarray]:
        assert self._terms.survey is not None
        weights, owners = self._terms.survey()
        if self._owners is None or anywhere(
            self._mesh.comm, not np.array_equal(owners, self._owners)
        ):
            self._owners, self._fractions = owners, self._shares(np.ones(self._space.size), owners)
        return self._terms._replace(weights=weights, owners=owners), self._fractions

    def _kept[T](self, form: Form, reduce: Callable[[Integrals], T]) -> Callable[[Snapshot], T]:
        """What `reduce` makes of a form, found again only when its inputs change."""
        prepared, inputs = CellwiseForm(form, self._mesh, self._degree), inputs_in(form)
        kept: Cached[T] = Cached()
        return lambda snapshot: kept.get(
            lambda: reduce(prepared.evaluate()), *snapshot.stamp(inputs)
        )


class Ledger:
    """What the integrator sums beside the solution. For a user's own forms that is nothing.

    Attributes:
        size: The number of sums on this rank.
    """

    size = 0

    def reading(self, state: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """The time derivative of the sums. Collective."""
        return np.empty(0)

    def sums(self, summed: np.ndarray, state: np.ndarray) -> Callable[[], Sums] | None:
        """What gives the named sums as of now, whenever it is called."""
        return None

    def carry_over(self, summed: np.ndarray, state: np.ndarray, snapshot: Snapshot) -> None:
        """Prepare for inputs that are no longer those of `snapshot`. Collective."""


class StageLedger(Ledger):
    """Reads the gauge at every stage."""

    def __init__(self, transport: Transport, equations: Equations) -> None:
        self._gauge = Gauge(transport, equations.degree)
        self._equations, self.size = equations, self._gauge.size

    def reading(self, state: np.ndarray, rate: np.ndarray) -> np.ndarray:
        equations = self._equations
        equations.hold(state, rate)
        with equations.stopwatch("sums"):
            return self._gauge.read(state, rate, equations.discretization.snapshot)

    def sums(self, summed: np.ndarray, state: np.ndarray) -> Callable[[], Sums]:
        gauge, reading = self._gauge, summed.copy()
        return lambda: gauge.as_sums(reading)


class MeanLedger(Ledger):
    """For data that stay: the mean reading is that of the mean state, so only the state is summed.

    The last sum is the time that has passed.
    """

    def __init__(
        self, transport: Transport, discretization: Discretization, state: np.ndarray
    ) -> None:
        degree = discretization.quadrature_degree
        self._gauge = cache(lambda: Gauge(transport, degree))
        self._discretization, self._space = discretization, transport.fine
        self.size = self._space.owned + 1
        self._first, self._earlier = state.copy(), np.zeros(1)

    def reading(self, state: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return np.append(state[: self._space.owned], 1.0)

    def sums(self, summed: np.ndarray, state: np.ndarray) -> Callable[[], Sums]:
        gauge, total = self._gauge, self._total(summed, state, self._discretization.snapshot)
        return cache(lambda: gauge().as_sums(total()))

    def carry_over(self, summed: np.ndarray, state: np.ndarray, snapshot: Snapshot) -> None:
        self._earlier, self._first = self._total(summed, state, snapshot)(), state.copy()
        summed[:] = 0

    def _total(
        self, summed: np.ndarray, state: np.ndarray, snapshot: Snapshot
    ) -> Callable[[], np.ndarray]:
        gauge, space, earlier = self._gauge, self._space, self._earlier
        integral, change = summed.copy(), state - self._first

        def total() -> np.ndarray:
            duration = space.comm.bcast(float(integral[-1]))
            if duration == 0:
                return earlier + np.zeros(gauge().size)
            with snapshot.restored():
                mean = space.with_ghosts(integral[:-1]) / duration
                return earlier + duration * gauge().read(mean, change / duration, snapshot)

        return total
