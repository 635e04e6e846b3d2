"""What a strategy offers: one answer, at its own cost."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.linalg.options import PetscOptions
from vms_fenicsx.strategies.sizes import Sizes


class Cost(NamedTuple):
    """Rough needs of a solve: bytes over all ranks, and seconds of one core."""

    memory: float
    seconds: float


@dataclass(frozen=True)
class SolutionVectors:
    """The arrays of the resolved scales and of the total, and how the solve went."""

    resolved: np.ndarray
    total: np.ndarray
    iterations: int
    residual: float


class Strategy(Protocol):
    """Solves a discretization, and keeps what its next solve can use again."""

    def __init__(self, discretization: Discretization, options: PetscOptions) -> None:
        """Take the discretization and the options, and do no work yet."""

    @staticmethod
    def cost(sizes: Sizes) -> Cost:
        """Estimate before starting.

        Raises:
            InputError: If the strategy refuses a problem of this size.
        """

    def solve(self) -> SolutionVectors:
        """Solve for the operators and data of the last refresh. Collective."""

    def solve_fine(self, loads: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The fine array for some cell loads and an array of essential values. Collective."""

    def project(self, loads: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The coarse array that solves the projector's equations for such data. Collective."""
