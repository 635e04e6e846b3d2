"""From the state of a run to a checked `Solution`. Everything here is collective."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vms_fenicsx.checks.evidence import Evidence, Past
from vms_fenicsx.checks.ranges import RangeCheck
from vms_fenicsx.exceptions import AccuracyWarning
from vms_fenicsx.formulations.transport import Transport
from vms_fenicsx.results.numbers.fluxes import Sums
from vms_fenicsx.results.solution import Solution
from vms_fenicsx.solver.equations import Equations
from vms_fenicsx.solver.fixed_degree import FixedDegreeSolver
from vms_fenicsx.solver.jacobian import JacobianSystem
from vms_fenicsx.solver.projection import OutputProjection
from vms_fenicsx.solver.solved_problem import SolvedProblem
from vms_fenicsx.strategies.protocol import SolutionVectors

_MOST_REVIEWS = 32


class Outputs:
    """Projects, checks and bounds the states at the output times.

    Attributes:
        warnings: The text of each warning so far, by its kind.
    """

    def __init__(self, equations: Equations, steady: FixedDegreeSolver, times: np.ndarray) -> None:
        self._equations, self._times = equations, times
        self._steady, self._project = steady, OutputProjection(equations)
        self._limits = (np.inf, -np.inf)
        self._peclet: float | None = None
        self._rate = equations.space.function(np.zeros(equations.space.size))
        self.warnings: dict[str, str] = {}

    def allow(self, low: float, high: float) -> None:
        """Widen the range in which phi may lie."""
        self._limits = min(self._limits[0], low), max(self._limits[1], high)

    def allow_present_data(self, state: np.ndarray) -> None:
        """Widen it to what the data of the last refresh may bring about."""
        if not self._equations.is_linear:  # What such data will do depends on phi.
            self.allow(-np.inf, np.inf)
        elif isinstance(self._equations.formulation, Transport):
            vectors = SolutionVectors(state, state, 0, 0.0)
            self.allow(*RangeCheck(Evidence(self._equations.discretization, vectors, {})).limits())

    def solution(
        self,
        index: int,
        state: np.ndarray,
        rate: np.ndarray,
        sums: Callable[[], Sums] | None,
        warning: AccuracyWarning | None,
        **findings: Any,
    ) -> tuple[Solution, list[AccuracyWarning]]:
        """The Solution at an output time, and the warnings of a kind that is new in this run."""
        steady, source, found = (
            self._steady,
            self._equations.formulation,
            [warning] if warning else [],
        )
        oversight, last = steady.oversight, len(self._times) - 1
        self._equations.hold(state)
        with steady.stopwatch("projection"):
            vectors = SolutionVectors(self._project(state, at_start=index == 0), state, 0, 0.0)
        if index > 0:
            vectors = oversight.keep_level(vectors, iterate=steady.strategy == "iterative")
            if index == last or (index - 1) % -(-last // _MOST_REVIEWS) == 0:
                found += self._review(index, vectors, rate)
        new = self._of_new_kinds(index, found)
        if steady.options.bounds is not None:
            # The energy norm would shift all that lies beyond a front, or a whole closed domain.
            in_l2 = steady.options.projector == "auto" or self._project.is_adrift
            vectors = steady.apply_bounds(vectors, findings, in_l2=in_l2)
        solution = steady.solution(
            vectors,
            time=float(self._times[index]),
            peclet=self._peclet,
            warnings=list(self.warnings.values()),
            **findings,
        )
        if isinstance(source, Transport):
            assert isinstance(solution.origin, SolvedProblem)
            instant = source.changing_at(source.fine.function(rate))
            solution.origin = replace(solution.origin, formulation=instant, sums=sums)
        return solution, new

    def _review(
        self, index: int, vectors: SolutionVectors, rate: np.ndarray
    ) -> list[AccuracyWarning]:
        equations, times = self._equations, self._times
        if not isinstance(source := equations.formulation, Transport):
            return []

        def effect(loads: np.ndarray, values: np.ndarray) -> np.ndarray:
            """What a source does over the whole run. That takes a factorisation, so is rare."""
            if index not in (1, len(times) - 1):
                return values
            load = equations.space.assemble(loads) * ~equations.fixed
            return JacobianSystem(equations, solves=1).solve(1 / (times[-1] - times[0]), load)

        self._rate.x.array[:] = rate
        past = Past(source.changing_at(self._rate), self._limits)
        found, self._peclet = self._steady.oversight.review(vectors, effect, past)
        return found

    def _of_new_kinds(self, index: int, found: list[AccuracyWarning]) -> list[AccuracyWarning]:
        new, times = [], self._times
        for warning in found:
            # Its first words tell the cause; the numbers and places in it change with time.
            kind = " ".join(re.findall(r"[A-Za-z_]{3,}|\[\d+\]", str(warning))[:5])
            if kind not in self.warnings:
                self.warnings[kind] = f"At t = {times[index]:.6g}: {warning}"
                new.append(type(warning)(self.warnings[kind]))
        return new
