"""Single steps by PETSc's TS.

TS's Jacobian is a shell, and the "preconditioner" of its one Newton step solves the whole stage:
by a strategy, or if nonlinear by `Newton`. TS's vector holds the owned dofs, and after them the
ledger's sums.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from vms_fenicsx.exceptions import InputError, SolverError, unknown_name
from vms_fenicsx.parallel import anywhere
from vms_fenicsx.solver.jacobian import JacobianSystem
from vms_fenicsx.solver.newton import Diverged, Newton, Task
from vms_fenicsx.transient.equations import Starter, TimedEquations
from vms_fenicsx.transient.ledger import Ledger
from vms_fenicsx.transient.schedule import Leg

# Kennedy and Carpenter's ESDIRK of order 5: L-stable, with one matrix for all of its stages.
_DEFAULTS = {
    "ts_type": "arkimex",
    "ts_arkimex_type": "5",
    "ts_adapt_wnormtype": "infinity",
    "ts_adapt_dt_min": 0.0,
    "ts_adapt_dt_max": 1e300,
}
_RUNGE_KUTTA = ("arkimex", "dirk")
_ENDS_ON_A_STAGE = (*_RUNGE_KUTTA, "bdf", "beuler")
_SCHEMES = (*_ENDS_ON_A_STAGE, "cn", "theta")
_SLOPE_SHIFT = 1 / np.finfo(float).eps  # With this shift TS asks for the time derivative itself.
_NEWTON_SHARE, _LOOSEST_NEWTON, _ITERATIONS = 0.01, 1e-9, 15  # Of the error that a step may make.
_TRACE = 1e-100
_UNWATCHED = 1e300


class _Stage(NamedTuple):
    """Where TS last asked for the residual. `summing` is the time derivative of the sums."""

    state: np.ndarray
    rate: np.ndarray
    summing: np.ndarray


class _Shell:
    """The Jacobian, which nothing multiplies with, and its inverse as a preconditioner."""

    def __init__(self, inverse: Any) -> None:
        self._inverse = inverse

    def scale(self, *_: Any) -> None:
        """TS scales the matrix with which it asks for the time derivative."""

    def apply(self, _: Any, residual: Any, correction: Any) -> None:
        correction.array[:] = self._inverse(residual.array_r)


class Stepper:
    """The state of a run, and attempts to advance it. Everything here is collective.

    Attributes:
        system: That of the stages.
        rate: The time derivative of the state.
        tried: The last stage of the last attempt.
        trouble: Why Newton's method failed in that attempt, if it did.
    """

    def __init__(
        self,
        equations: TimedEquations,
        system: JacobianSystem,
        starter: Starter,
        ledger: Ledger,
        state: np.ndarray,
        *,
        adaptive: bool,
    ) -> None:
        self._equations, self._ledger, self._space = equations, ledger, equations.space
        self.system, self._starter = system, starter
        self._owned, self._options = self._space.owned, equations.options.petsc
        sizes = (self._owned + ledger.size, PETSc.DECIDE)
        self._vector = PETSc.Vec().createMPI(sizes, comm=equations.comm)
        self._vector.array[: self._owned] = state[: self._owned]
        self._residual, self._tolerances = self._vector.duplicate(), self._vector.duplicate()
        self.rate, self.tried = np.zeros(self._space.size), state
        self._stage = self._solved = _Stage(state, self.rate, np.zeros(ledger.size))
        self._summing, self._shift = np.zeros(ledger.size), 0.0
        self._leg = Leg(0.0, 0.0, 0.0, 0.0, False)
        self.trouble, self._spans, self._allowed = "", np.zeros(1), 0.0
        self._newtons = [
            Newton(equations, system, lagged=lagged)
            for lagged in (() if equations.is_linear else (True, False))
        ]
        self.ts = self._integrator(adaptive)

    def _integrator(self, adaptive: bool) -> Any:
        comm, shell, sizes = self._equations.comm, _Shell(self._inverse), self._vector.getSizes()
        ts = PETSc.TS().create(comm)
        ts.setOptionsPrefix(self._options.prefix or None)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setIFunction(self._function, self._residual)
        jacobian = PETSc.Mat().createPython((sizes, sizes), shell, comm=comm).setUp()
        ts.setIJacobian(self._jacobian, jacobian)
        ts.setSolution(self._vector)
        ts.setTolerances(0.0, 0.0)
        ts.setTimeStep(_UNWATCHED)
        ts.setMaxTime(_UNWATCHED)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        # The plain prefix is that of the strategy and of Newton's method.
        ts.getSNES().setOptionsPrefix(f"{self._options.prefix}stage_")
        ts.getSNES().setType("ksponly")
        ksp = ts.getSNES().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(shell)
        with self._options.over(_DEFAULTS | {"ts_adapt_type": "basic" if adaptive else "none"}):
            schemes = (*_SCHEMES, "rosw") if self._equations.is_linear else _SCHEMES
            if (scheme := PETSc.Options(self._options.prefix).getString("ts_type")) not in schemes:
                raise unknown_name("implicit scheme for ts_type", scheme, schemes)
            ts.setFromOptions()
        # A rejected step comes back to us, so that the next one can be fitted to the outputs.
        ts.setMaxStepRejections(0)
        ts.setErrorIfStepFails(False)
        self._has_offset = ts.getType() not in _ENDS_ON_A_STAGE and (
            ts.getType() != "theta" or ts.getThetaEndpoint()
        )
        self._relative, self._absolute = ts.getTolerances()
        return ts

    @property
    def first_step(self) -> float | None:
        """The step that the user's options ask for, if they do. Read it before any attempt."""
        return step if (step := self.ts.getTimeStep()) < _UNWATCHED else None

    @property
    def state(self) -> np.ndarray:
        """A copy of the fine array."""
        return self._space.with_ghosts(self._vector.array_r[: self._owned])

    @property
    def summed(self) -> np.ndarray:
        """A view of the ledger's sums."""
        return self._vector.array[self._owned :]

    @property
    def newton_iterations(self) -> int:
        """Of all stages so far."""
        return sum(newton.iterations for newton in self._newtons)

    def allow(self, share: float, spans: np.ndarray) -> None:
        """Let a step err by a share of each component's range, unless PETSc's options say more."""
        self._allowed, self._spans, errors = share, spans, share * spans
        tolerances = np.full(self._vector.getLocalSize(), _UNWATCHED)
        given = self._relative or self._absolute
        for dofs, error in zip(self._equations.components, errors, strict=True):
            tolerances[dofs] = (self._absolute or _TRACE) if given else error
        tolerances[: self._owned][self._equations.fixed[: self._owned]] = _UNWATCHED
        self._tolerances.array[:] = tolerances
        self.ts.setTolerances(self._relative, self._tolerances)

    def restart(self, leg: Leg, known_rate: np.ndarray | None = None) -> None:
        """Fit the state to the data at the start of a leg, and find its time derivative.

        An implicit step of no length to speak of takes up a jump in the essential data, with the
        flux that this takes, and finds what has no time derivative, such as a pressure. A second
        one rids those of the impulse. `known_rate` gives the derivative of the essential data.
        """
        equations, state, instant = self._equations, self.state, self._starter.instant
        summed = self.summed.copy()
        equations.move_to(leg.earliest)
        for _ in range(2):
            change = -self._starter.invert(equations.residual(state))
            state = np.where(equations.fixed, equations.discretization.fine_values, state + change)
            summed += instant * self._ledger.reading(state, change / instant)
        equations.residual(state)  # Nothing is kept if this refuses it.
        self._vector.array[:] = np.concatenate([state[: self._owned], summed])
        later = min(leg.earliest + self._starter.moment, leg.latest)
        self._find_rate(leg.earliest, later, known_rate)
        self.ts.restartStep()

    def settle_rate(self, leg: Leg) -> None:
        """At the end of a leg, find `rate` if the scheme has left none that fits the state."""
        differs = not np.allclose(self._solved.state, self.state, rtol=1e-12, atol=0)
        if anywhere(self._equations.comm, differs) or self.ts.getType() not in _ENDS_ON_A_STAGE:
            self._find_rate(leg.latest, max(leg.latest - self._starter.moment, leg.earliest))

    def attempt(self, leg: Leg, time: float, step: float) -> tuple[bool, float]:
        """Try one step. Returns whether it was accepted, and the step that TS would try next."""
        ts, self._leg, self.trouble = self.ts, leg, ""
        before, self._start = self._vector.array_r.copy(), self.state
        ts.setTime(time)
        ts.setTimeStep(step)
        ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_ITERATING)
        with self._options.over({}):
            ts.step()
        if self.trouble:
            self._vector.array[:] = before
            self.tried = self.state
            ts.restartStep()
            return False, step / 4
        self.tried = self._solved.state
        if not np.isfinite(self._equations.peak(self.tried)):
            raise SolverError("The solution is no longer finite. Look for a negative reaction.")
        if accepted := ts.getConvergedReason() >= 0:
            self.rate, self._summing = self._solved.rate, self._solved.summing
            ts.monitor(ts.getStepNumber(), ts.getTime())
        elif ts.getType() in _RUNGE_KUTTA:
            ts.restartStep()  # Or it would start from the slope at the end of the rejected step.
        return accepted, ts.getTimeStep()

    def destroy(self) -> None:
        """Free TS, which holds on to this object through its callbacks."""
        self.ts.destroy()
        for newton in self._newtons:
            newton.close()

    def _find_rate(self, time: float, other: float, known: np.ndarray | None = None) -> None:
        """The time derivative at `time`; that of the essential data from their `other` values."""
        equations, state, instant = self._equations, self.state, self._starter.instant
        equations.move_to(other)
        beside = equations.discretization.fine_values
        equations.move_to(time)
        if known is None:
            known = (beside - equations.discretization.fine_values) / (other - time or 1.0)
        residual = equations.residual(state)
        change = -self._starter.invert(np.where(equations.fixed, -instant * known, residual))
        self.rate = change / instant
        self._summing = self._ledger.reading(state + change, self.rate)

    def _function(self, _: Any, time: float, values: Any, rates: Any, result: Any) -> None:
        equations, space, owned = self._equations, self._space, self._owned
        equations.move_to(min(max(time, self._leg.earliest), self._leg.latest))
        state, rate = (space.with_ghosts(x.array_r[:owned]) for x in (values, rates))
        self._stage = _Stage(state, rate, rates.array_r[owned:].copy())
        if result == self._residual:  # That of a stage, which `_inverse` finds for itself.
            result.array[:] = 0
            return
        # TS drops the slope in rows that it finds blind to it. The essential data have one.
        residual = _TRACE * rate * equations.fixed
        if not self.trouble:
            residual += equations.residual(state, rate)
            result.array[owned:] = self._stage.summing - self._ledger.reading(state, rate)
        result.array[:owned] = residual[:owned]

    def _jacobian(
        self, _: Any, time: float, values: Any, rates: Any, shift: float, *__: Any
    ) -> None:
        self._shift = shift

    def _inverse(self, offset: np.ndarray) -> np.ndarray:
        """What TS must subtract from its guess. Some schemes add an `offset` to the residual."""
        stage, owned, shift = self._stage, self._owned, self._shift
        if shift == _SLOPE_SHIFT:
            return np.concatenate([(stage.rate - self.rate)[:owned], stage.summing - self._summing])
        if not self.trouble:
            try:
                added = self._space.with_ghosts(offset[:owned]) if self._has_offset else None
                change = self._change(stage, added)
                state, rate = stage.state - change, stage.rate - shift * change
                self._solved = _Stage(state, rate, self._ledger.reading(state, rate))
                excess = offset[owned:] + stage.summing - self._solved.summing
                return np.concatenate([change[:owned], excess / shift])
            except (Diverged, InputError) as failure:
                if not self._newtons:
                    raise
                self.trouble = f"Newton's method fails: {failure}"
        return np.zeros_like(offset)  # TS ends its step, which `attempt` then takes back.

    def _change(self, stage: _Stage, offset: np.ndarray | None) -> np.ndarray:
        equations, shift = self._equations, self._shift
        if not self._newtons and offset is None:
            return self.system.stage(shift, stage.state, stage.rate)
        offset = np.zeros(self._space.size) if offset is None else offset
        if not self._newtons:
            return self.system.solve(shift, equations.residual(stage.state, stage.rate) + offset)
        quick, careful = self._newtons
        tolerance = min(_NEWTON_SHARE * self._allowed, _LOOSEST_NEWTON)
        task = Task(stage.state, shift, stage.rate, offset, tolerance, _ITERATIONS, self._spans)
        with suppress(Diverged, InputError):
            return stage.state - quick.solve(task)
        # TS's guess may be inadmissible, but the state at the start of the step is not.
        start = self._start
        task = replace(task, start=start, rate=stage.rate + shift * (start - stage.state))
        return stage.state - careful.admissible(careful.solve(task))
