"""The Suyash-Greens' operator and the correction matrix.

    sigma = inv(I + C G') C G'
    S     = -E' L G' (I - sigma) L E,  with L = A + C

For the optimal projector G' A E = 0, and S is the paper's -E' sigma C E.
"""

from functools import cached_property
from typing import Any

import numpy as np

from vms_fenicsx.linalg.dense import DenseInverse, dense_matrix
from vms_fenicsx.linalg.matrices import diagonal_matrix, pruned, scaled
from vms_fenicsx.linalg.options import PetscOptions
from vms_fenicsx.linalg.products import matrix_free, multiply
from vms_fenicsx.linalg.solvers import LinearSolver
from vms_fenicsx.multiscale.greens import GreensOperators
from vms_fenicsx.parallel import anywhere

_GMRES = {
    "ksp_type": "gmres",
    "pc_type": "none",
    "ksp_rtol": 1e-13,
    "ksp_atol": 0.0,
    "ksp_gmres_restart": 1000,
    "ksp_gmres_cgs_refinement_type": "refine_always",
    "ksp_max_it": 3000,
}
_ADVICE = "At a high Péclet number use greens.sigma.matrix(dense=True), which does not iterate."


class FineScaleCorrection:
    """The effect of the fine scales on the resolved ones. Collective."""

    def __init__(self, greens: GreensOperators, remainder: Any) -> None:
        self.greens, self.spaces, self._comm = greens, greens.spaces, greens.spaces.comm
        self.remainder = pruned(scaled(remainder, self.spaces.fine_free, self.spaces.fine_free))

    def operator(self, values: np.ndarray) -> np.ndarray:
        """Apply the whole operator L = A + C."""
        return multiply(self.greens.symmetric, values) + multiply(self.remainder, values)

    def coupling(self, load: np.ndarray) -> np.ndarray:
        """Apply C G': the remainder of the fine scales that a load excites."""
        return multiply(self.remainder, self.greens.fine_scale(load))

    def damped(self, load: np.ndarray) -> np.ndarray:
        """Apply I - sigma, which is inv(I + C G'), through its dense factors.

        At a high Péclet number sigma is nearly I, so this is never computed as a difference.
        """
        result = load.copy()
        result[self._coupled] = 0
        known = load - self.coupling(result) if anywhere(self._comm, result.any()) else load
        result[self._coupled] = self._inverse.solve(known[self._coupled])
        return result

    def sigma(self, load: np.ndarray) -> np.ndarray:
        """Apply the Suyash-Greens' operator sigma."""
        return load - self.damped(load)

    def sigma_by_iteration(self, load: np.ndarray, options: PetscOptions) -> np.ndarray:
        """Apply sigma without a dense matrix. The iterations grow with the cell Péclet number."""
        sizes = (len(load), self._comm.allreduce(len(load)))
        matrix = matrix_free(self._comm, sizes, sizes, lambda x: x + self.coupling(x))
        return LinearSolver(matrix, options, _GMRES, _ADVICE).solve(self.coupling(load))

    def fine_scales(self, residual: np.ndarray) -> np.ndarray:
        """The fine scales that a residual excites: G' (I - sigma) residual."""
        return self.greens.fine_scale(self.damped(residual))

    def fine_term(self, residual: np.ndarray) -> np.ndarray:
        """What the fine scales of a residual add to the coarse equations."""
        load = (
            self.sigma(residual)
            if self.greens.optimal
            else self.operator(self.fine_scales(residual))
        )
        return multiply(self.spaces.restriction, load)

    @cached_property
    def matrix(self) -> Any:
        """The correction matrix S. It is dense; without fine scales it is sparse and zero."""
        owned = len(self.spaces.coarse_free)
        if not self.spaces.has_fine_scales:
            return diagonal_matrix(self._comm, np.zeros(owned))

        def columns(units: np.ndarray) -> np.ndarray:
            basis = multiply(self.spaces.embedding, units)
            return -self.fine_term(
                multiply(self.remainder, basis) if self.greens.optimal else self.operator(basis)
            )

        self._inverse  # noqa: B018  Factorise first, so that each step has its own progress bar.
        return dense_matrix(self._comm, owned, owned, columns, "the correction")

    @cached_property
    def _coupled(self) -> np.ndarray:
        """The owned rows in which C has entries. In the others I + C G' is the identity."""
        offsets, _, values = self.remainder.getValuesCSR()
        rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        return np.unique(rows[(values != 0) & self.spaces.has_fine_scales])

    @cached_property
    def _inverse(self) -> DenseInverse:
        def columns(_: slice, units: np.ndarray) -> np.ndarray:
            loads = np.zeros((len(self.spaces.fine_free), units.shape[1]), order="F")
            loads[self._coupled] = units
            return units + self.coupling(loads)[self._coupled]

        return DenseInverse(self._comm, len(self._coupled), columns, "I + C G'")
