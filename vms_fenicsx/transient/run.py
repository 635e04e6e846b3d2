"""A run from its initial values through its output times. Everything here is collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from vms_fenicsx.caching import are_same
from vms_fenicsx.exceptions import InputError, SolverError
from vms_fenicsx.formulations.transport import Transport
from vms_fenicsx.parallel import anywhere, one_blas_thread
from vms_fenicsx.progress import progress
from vms_fenicsx.results.solution import Solution
from vms_fenicsx.solver import given_fields
from vms_fenicsx.solver.fixed_degree import FixedDegreeSolver
from vms_fenicsx.solver.jacobian import JacobianSystem
from vms_fenicsx.solver.options import SolverOptions
from vms_fenicsx.solver.oversight import warn
from vms_fenicsx.solver.solved_problem import SolvedProblem
from vms_fenicsx.timing import Stopwatch
from vms_fenicsx.transient.arguments import check_numbers, checked_times, fixed_step
from vms_fenicsx.transient.bookmark import Bookmark, instant
from vms_fenicsx.transient.control import Scale, StepControl
from vms_fenicsx.transient.equations import Starter, TimedEquations
from vms_fenicsx.transient.initial import projected
from vms_fenicsx.transient.ledger import Ledger, MeanLedger, StageLedger
from vms_fenicsx.transient.outputs import Outputs
from vms_fenicsx.transient.schedule import Leg, Schedule
from vms_fenicsx.transient.signals import NO_SIGNALS, find_signals
from vms_fenicsx.transient.stepper import Stepper
from vms_fenicsx.transient.undershoots import Undershoots

_FIRST_CHANGE = 0.1  # Of the range: what a new time derivative may do in one step.
_SHARE_OF_STEP = 0.01  # Of the tolerance. Errors add up, and the scheme estimates its own low.
_SOLVES_PER_MATRIX = 60
_REPORTED_LATER = (InputError, SolverError)  # In a look ahead; the run will meet them itself.


class Run:
    """The arguments of `evolve`, checked. Iterating over it, once, does the work.

    `initial` may also be a `Bookmark` of a run with the same arguments. The sums then start anew.

    Attributes:
        on_step: Called with the length of each step that is taken, and the time at its end.
    """

    def __init__(
        self,
        options: SolverOptions,
        initial: Any,
        times: Any,
        time: fem.Constant | None,
        step: float | None,
        time_tolerance: float,
    ) -> None:
        self.times, self._step = checked_times(times), fixed_step(options, step)
        check_numbers(options, self._step, time_tolerance)
        self._tolerance = float(time_tolerance)
        self.on_step: Callable[[float, float], None] = lambda *_: None
        self._bookmark = initial if isinstance(initial, Bookmark) else None
        self._index: int = self._bookmark.notes["index"] if self._bookmark else 0
        self._now, self._steps, self._rejected = float(self.times[self._index]), 0, 0
        self._is_steered = self._operator_moves = False
        with one_blas_thread():
            formulation = options.formulate(options.enrichment)
            formulation.in_time = True
            # This one has the forms without a shift, and makes the Solutions.
            self._steady = steady = FixedDegreeSolver(
                options,
                formulation,
                options.norm(formulation),
                options.quadrature(formulation),
                Stopwatch(),
                solves=_SOLVES_PER_MATRIX,
            )
            equations = self._equations = TimedEquations(options, steady.discretization, time)
            self._outputs = Outputs(equations, steady, self.times)
            self._schedule = self._plan()
            self._system = JacobianSystem(equations, _SOLVES_PER_MATRIX)
            self._starter = Starter(equations, self._schedule.shortest)
            self._initial = self._checked_initial(initial)

    @property
    def solver(self) -> FixedDegreeSolver:
        """The stages' `FixedDegreeSolver`, which knows the strategy and its cost."""
        return self._system.solver

    def __iter__(self) -> Iterator[Solution]:
        equations = self._equations
        with one_blas_thread(), equations.stopwatch("stepping"):
            self._begin()
        try:
            yield self._output()
            while self._index + 1 < len(self.times):
                self._index += 1
                with one_blas_thread(), self._naming_the_time(), equations.stopwatch("stepping"):
                    self._advance()
                yield self._output()
            self._finish()
        finally:
            self._stepper.destroy()

    def bookmark(self) -> Bookmark:
        """That of the last output."""
        solution = instant(
            self._equations.formulation, self._now, self._stepper.state, self._stepper.rate
        )
        notes = {
            "index": self._index,
            "control": asdict(self._control),
            "extremes": self._scale.extremes.tolist(),
            "level": self._equations.formulation.level,
            "counts": [self._steps, self._rejected, self._equations.factorizations],
            "warnings": self._outputs.warnings,
            "allowed": [str(end) for end in self._allowed],
        }
        return Bookmark(solution, notes)

    def _plan(self) -> Schedule:
        equations, signals = self._equations, NO_SIGNALS
        if equations.varies:
            signals = find_signals(equations.discretization, equations.clock, *self.times[[0, -1]])
        return Schedule(self.times, signals, self._step)

    def _checked_initial(self, initial: Any) -> Expr:
        """The initial unknown. This also sets the level, and takes the data at the start."""
        equations, formulation = self._equations, self._equations.formulation
        start = self._first_leg()
        if equations.clock is not None:
            equations.clock.value = start.earliest
        given = self._bookmark.solution if self._bookmark else initial
        value = given_fields.field_expression(given, "initial", formulation, equations.degree)
        self._allowed = (-np.inf, np.inf)
        if isinstance(formulation, Transport):
            self._allowed = given_fields.range_of(value, formulation, equations.degree)
            formulation.choose_level(float(np.clip(0.0, *self._allowed)))
            if self._bookmark:
                formulation.level_constant.value = self._bookmark.notes["level"]
                low, high = map(float, self._bookmark.notes["allowed"])
                self._allowed = low, high
            value = formulation.relative(value)
        unknown = given_fields.as_unknown(value, formulation)
        state = given_fields.set_state(unknown, formulation)

        def check() -> None:
            equations.refresh(start.latest if self._index else start.earliest)
            equations.residual(state)  # This refuses what is not finite.

        self._undershoots = Undershoots(equations, self._allowed)
        self._undershoots.check_start(check)
        return unknown

    def _first_leg(self) -> Leg:
        """The leg that follows the start; after a bookmark, the one that led up to it."""
        index = max(self._index, 1)
        legs = self._schedule.legs(*self.times[index - 1 : index + 1].tolist())
        return list(legs)[-1] if self._index else next(legs)

    def _begin(self) -> None:
        equations, formulation = self._equations, self._equations.formulation
        leg, known_rate = self._first_leg(), None
        self._outputs.allow(*self._allowed)
        state = given_fields.interpolated(self._initial, formulation)
        self._undershoots.despite(lambda: equations.hold(state))
        for time in self._schedule.notable_times()[0] if equations.varies else ():
            with suppress(*_REPORTED_LATER):
                equations.refresh(time)
                self._outputs.allow_present_data(state)
        if self._index:
            leg = leg._replace(earliest=leg.latest)
        equations.refresh(leg.earliest)
        if self._bookmark:
            known_rate = self._bookmark.rate(formulation)
        else:
            state = self._undershoots.despite(
                lambda: projected(self._initial, equations, self._starter)
            )
        self._ledger = self._new_ledger(state)
        self._stepper = stepper = Stepper(
            equations,
            self._system,
            self._starter,
            self._ledger,
            state,
            adaptive=self._step is None,
        )
        self._control = StepControl(self._step or stepper.first_step or np.inf, bool(self._step))
        self._scale = Scale(equations.ranges(state), formulation.level)
        self._first_sums = self._ledger.sums(stepper.summed, state)
        self._restart(leg, known_rate)
        # The first Solution shows the initial values as given, though the boundary has acted.
        self._first_state = stepper.state
        given = np.concatenate(equations.components)
        self._first_state[given] = state[given]
        self._first_state = equations.space.with_ghosts(self._first_state[: equations.space.owned])
        if self._bookmark:
            notes = self._bookmark.notes
            self._control = StepControl(**notes["control"])
            self._scale.extremes = np.array(notes["extremes"])
            self._steps, self._rejected, equations.factorizations = notes["counts"]
            self._outputs.warnings.update(notes["warnings"])

    def _new_ledger(self, state: np.ndarray) -> Ledger:
        equations, formulation = self._equations, self._equations.formulation
        if not isinstance(formulation, Transport):
            return Ledger()
        if equations.varies or not equations.is_linear:
            return StageLedger(formulation, equations)
        return MeanLedger(formulation, equations.discretization, state)

    def _restart(self, leg: Leg, known_rate: np.ndarray | None = None) -> None:
        equations, stepper, control = self._equations, self._stepper, self._control
        before = stepper.rate
        self._undershoots.despite(lambda: stepper.restart(leg, known_rate))
        self._restarted_at = leg.start if leg.earliest < leg.latest else None
        if not (self._schedule.breaks_after(self._now) or self._is_steered):
            self._starter.release()
        if control.is_fixed:
            return
        ranges = equations.ranges(stepper.state)
        was_unknown = self._scale.is_unknown  # The tail of a later pulse is no range.
        self._scale.include(ranges)
        if was_unknown and equations.varies:
            self._anticipate()
            equations.move_to(leg.earliest)
        speeds = np.abs(equations.ranges(stepper.rate - before)).max(axis=0)
        if fastest := float((speeds / self._scale.spans(ranges)).max()):
            least = 1e-9 * self._schedule.shortest
            control.wanted = min(control.wanted, max(_FIRST_CHANGE / fastest, least))
        control.wanted = min(control.wanted, self.times[-1] - self.times[0])

    def _anticipate(self) -> None:
        """A uniform state has no range yet, so take it from rough steps with the data to come."""
        equations, state = self._equations, self._stepper.state
        times, duration = self._schedule.notable_times()
        for time in times:
            with suppress(*_REPORTED_LATER):
                equations.move_to(time)
                residual = equations.residual(state)
                if anywhere(equations.comm, residual.any()):
                    change = self._system.solve(1 / duration, residual)
                    self._scale.include(equations.ranges(state - change))

    def _advance(self) -> None:
        """Step to the next output time."""
        start, end = self.times[self._index - 1 : self._index + 1].tolist()
        changed = self._take_users_changes()
        with progress(
            self._equations.comm, f"Stepping to t = {end:.6g}", 1000, alone=True
        ) as advance:
            for leg in self._schedule.legs(start, end):
                if changed or (leg.after_break and leg.start != self._restarted_at):
                    self._restart(leg)
                    changed = False
                for step in self._cross(leg):
                    advance(1000 * step / (end - start), f"at {self._now:.6g}, step {self._steps}")
                    self.on_step(step, self._now)
        self._equations.move_to(leg.latest)
        self._stepper.settle_rate(leg)

    def _take_users_changes(self) -> bool:
        """Whether the caller changed a Constant or a Function since the last output."""
        equations, before = self._equations, self._equations.discretization.snapshot
        equations.refresh(equations.time)
        snapshot = equations.discretization.snapshot
        inputs = equations.discretization.inputs
        if are_same(snapshot.stamp(inputs), before.stamp(inputs)):
            return False
        self._is_steered, signals = True, self._schedule.signals.inputs
        self._ledger.carry_over(self._stepper.summed, self._stepper.state, before)
        if not are_same(snapshot.stamp(signals), before.stamp(signals)):
            self._schedule = self._plan()
        self._outputs.allow_present_data(self._stepper.state)
        return True

    def _cross(self, leg: Leg) -> Iterator[float]:
        """Step to the end of a leg, and yield the length of each step."""
        equations, stepper, control = self._equations, self._stepper, self._control
        slack, elapsed, operator = self._schedule.margin(leg.end), 0.0, equations.operator_stamp()
        while self._now < leg.end:
            spans = self._scale.spans(equations.ranges(stepper.state))
            stepper.allow(_SHARE_OF_STEP * self._tolerance, spans)
            remaining = leg.end - leg.start - elapsed
            step = control.choose(remaining, slack, change_is_free=self._operator_moves)
            self._check_progress(step, remaining)
            accepted, proposal = stepper.attempt(leg, self._now, step)
            if not equations.is_linear:
                self._undershoots.follow(stepper.state, in_trouble=bool(stepper.trouble))
            if control.is_fixed and not accepted:
                raise SolverError(f"{stepper.trouble} Use a shorter `step`, or leave it out.")
            control.record(accepted, proposal)
            before, operator = operator, equations.operator_stamp()
            self._operator_moves = equations.is_linear and not are_same(before, operator)
            if accepted or self._scale.is_unknown:
                self._scale.include(equations.ranges(stepper.tried))
            if accepted:
                elapsed += step
                self._now = leg.end if remaining < 1.5 * step else leg.start + elapsed
                self._steps += 1
                yield step
            else:
                self._rejected += 1

    def _check_progress(self, step: float, remaining: float) -> None:
        if step < remaining / 2 and step < self._schedule.margin(self._now):
            cause = self._stepper.trouble or (
                "It still misses `time_tolerance`. Look for data that are singular then, or for a "
                "solution that blows up; or raise `time_tolerance`, or give a `step`."
            )
            raise SolverError(f"The step has shrunk to {step:.1e}. {cause}")
        if self._steps >= self._stepper.ts.getMaxSteps():
            raise SolverError(f"All {self._steps} steps that ts_max_steps allows are taken.")

    def _output(self) -> Solution:
        equations, stepper = self._equations, self._stepper
        state, sums = self._first_state, self._first_sums
        if self._index:
            state = stepper.state
            sums = self._ledger.sums(stepper.summed, state)
        self._steady.strategy = self.solver.strategy
        with one_blas_thread(), self._naming_the_time(InputError):
            if not self._index:
                self._undershoots.also_for(state)
            solution, complaints = self._outputs.solution(
                self._index,
                state,
                stepper.rate,
                sums,
                self._undershoots.warning() if self._index else None,
                steps=self._steps,
                rejected_steps=self._rejected,
                factorizations=equations.factorizations,
                newton_iterations=stepper.newton_iterations,
                assembler=self.solver.assembler,
            )
        if not self._index and isinstance(solution.origin, SolvedProblem):
            solution.origin = replace(solution.origin, flowing=stepper.state)
        if equations.clock is not None:
            equations.clock.value = self._now
        warn(complaints)
        return solution

    def _finish(self) -> None:
        petsc, comm = self._equations.options.petsc, self._equations.comm
        with petsc.over({}):
            self._stepper.ts.viewFromOptions("-ts_view")
        petsc.mention_unused(comm)
        self._system.release()
        self._starter.release()
        PETSc.garbage_cleanup(comm)

    @contextmanager
    def _naming_the_time(self, of_input: type[Exception] = SolverError) -> Iterator[None]:
        try:
            yield
        except (InputError, SolverError) as error:
            kind = of_input if isinstance(error, InputError) else SolverError
            raise kind(f"The run stopped at t = {self._now:.10g}. {error}") from error
