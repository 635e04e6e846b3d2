"""One fine space of a solver, from its plan to its solutions."""

import logging
from functools import cached_property
from typing import Any

from vms_fenicsx.exceptions import SolverError
from vms_fenicsx.formulations.base import Formulation
from vms_fenicsx.multiscale.discretization import Discretization, Projector
from vms_fenicsx.multiscale.timing import Stopwatch
from vms_fenicsx.multiscale.toolbox import Toolbox
from vms_fenicsx.results.fields import Field
from vms_fenicsx.results.report import Report
from vms_fenicsx.results.solution import Origin, Solution
from vms_fenicsx.solver.method import Method
from vms_fenicsx.strategies import STRATEGIES, available_memory, choose
from vms_fenicsx.strategies.protocol import Outcome, Strategy
from vms_fenicsx.strategies.sizes import count

_log = logging.getLogger(__name__)


class Level:
    """Plans at once, and builds at first use. Collective."""

    def __init__(
        self,
        method: Method,
        formulation: Formulation,
        projector: Projector,
        quadrature_degree: int,
        stopwatch: Stopwatch,
    ) -> None:
        self.method, self.formulation, self.stopwatch = method, formulation, stopwatch
        self._projector, self.quadrature_degree = projector, quadrature_degree
        self.sizes = count(formulation, quadrature_degree)
        self.strategy, self.cost = choose(method.strategy, self.sizes, formulation.mesh.comm)

    @cached_property
    def toolbox(self) -> Toolbox:
        """The discretization and its operators."""
        with self.stopwatch("setup"):
            discretization = Discretization(
                self.formulation,
                self._projector,
                self.quadrature_degree,
                self.method.compiler,
                self.stopwatch,
            )
        return Toolbox(discretization, self.method.petsc)

    @cached_property
    def _strategy(self) -> Strategy:
        return STRATEGIES[self.strategy](self.toolbox)

    def solve(self) -> Outcome:
        """Solve for the present values of the inputs."""
        self.toolbox.discretization.refresh()
        try:
            return self._strategy.solve()
        except SolverError:
            if not self._may_factorize_instead():
                raise
        if self.formulation.mesh.comm.rank == 0:
            _log.warning('The iteration failed, so strategy="auto" turns to "condensed".')
        self.release()
        self.strategy, self.cost = choose("condensed", self.sizes, self.formulation.mesh.comm)
        return self._strategy.solve()

    def _may_factorize_instead(self) -> bool:
        chosen_by_us = self.method.strategy == "auto" and not self.method.petsc.steer_iteration()
        memory = available_memory(self.formulation.mesh.comm)
        fits = STRATEGIES["condensed"].cost(self.sizes).memory <= memory
        return self.strategy == "iterative" and chosen_by_us and fits

    def release(self) -> None:
        """Free the factorisations. The next solve makes them again."""
        vars(self).pop("_strategy", None)
        if "toolbox" in vars(self):
            self.toolbox = Toolbox(self.toolbox.discretization, self.method.petsc)

    def solution(self, outcome: Outcome, origin: Origin | None, **findings: Any) -> Solution:
        """The fields of an outcome, with a report that also holds `findings`."""
        formulation, method = self.formulation, self.method
        with self.stopwatch("fields"):
            fine = outcome.total - self.toolbox.discretization.embed(outcome.resolved)
            scales = {
                "resolved": (formulation.coarse, outcome.resolved),
                "fine": (formulation.fine, fine),
                "total": (formulation.fine, outcome.total),
            }
            fields = {
                name + suffix: Field(space.function(array, name + suffix, sub_element), piola)
                for suffix, (sub_element, piola) in formulation.fields().items()
                for name, (space, array) in scales.items()
            }
        report = Report(
            formulation=formulation.name,
            strategy=self.strategy,
            degree=formulation.degree,
            enrichment=formulation.enrichment,
            stabilization=method.stabilization,
            projector=method.projector_name,
            quadrature_degree=self.quadrature_degree,
            ranks=self.sizes.ranks,
            cells=self.sizes.cells,
            coarse_unknowns=self.sizes.coarse.unknowns,
            fine_unknowns=self.sizes.fine.unknowns,
            iterations=outcome.iterations,
            residual=outcome.residual,
            timings=self.stopwatch.take(formulation.mesh.comm),
            **findings,
        )
        return Solution(
            formulation.domain,
            fields,
            report,
            degree=report.degree,
            enrichment=report.enrichment,
            origin=origin,
        )
