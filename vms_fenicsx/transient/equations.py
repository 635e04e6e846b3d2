"""The equations at one time after another. Everything here is collective."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.solver.equations import Equations
from vms_fenicsx.solver.jacobian import JacobianSystem
from vms_fenicsx.solver.options import SolverOptions
from vms_fenicsx.transient.clock import find_clock


class TimedEquations(Equations):
    """Equations whose data may follow a clock.

    Attributes:
        clock: The Constant that holds the time, if there is one.
        time: That of the last refresh.
        varies: Whether any data depend on it.
    """

    def __init__(
        self, options: SolverOptions, discretization: Discretization, time: fem.Constant | None
    ) -> None:
        super().__init__(options, discretization)
        self.clock, self.varies = find_clock(discretization, time)
        self.time, self._is_current = 0.0, False

    def refresh(self, time: float) -> None:
        """Take all inputs as they are at this time."""
        if self.clock is not None:
            self.clock.value = time
        self.time, self._is_current = time, False
        self.discretization.refresh()
        self._is_current = True

    def move_to(self, time: float) -> None:
        """The same, if nothing but the time can have changed."""
        if self.varies and not (self._is_current and time == self.time):
            self.refresh(time)


class Starter(JacobianSystem):
    """The system of an implicit step so short that little but the storage form is left of it.

    Unlike that form alone it is regular, also with unknowns that have no time derivative.

    Attributes:
        instant: The length of that step.
        moment: A longer time, for difference quotients.
    """

    def __init__(self, equations: Equations, time_scale: float) -> None:
        super().__init__(equations, solves=4)
        self.instant, self.moment = 1e-11 * time_scale, 1e-6 * time_scale

    def invert(self, residual: np.ndarray) -> np.ndarray:
        """`solve`, for that step."""
        if not self._equations.is_linear:
            self.outdate()
        return self.solve(1 / self.instant, residual)
