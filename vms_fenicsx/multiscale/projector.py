"""The projector from the fine space onto the coarse one.

    P = inv(E' M E) Q,  with Q = E' M for the projector's matrix M

With weak essential data, Q also holds their boundary terms W: Q = E' (M + W). Arrays here hold
the rows that this rank owns, in DOLFINx's numbering.
"""

from functools import cached_property
from typing import Any

import numpy as np

from vms_fenicsx.linalg.matrices import pruned, scaled, sum_of
from vms_fenicsx.linalg.options import PetscOptions
from vms_fenicsx.linalg.products import multiply
from vms_fenicsx.linalg.scaling import ScaledFactorization, scale_rows, unit_scales
from vms_fenicsx.multiscale.embedding import NestedSpaces


class Projector:
    """The projector P, from the fine matrices M (`norm`) and W (`weak`). Collective."""

    def __init__(self, spaces: NestedSpaces, norm: Any, weak: Any, options: PetscOptions) -> None:
        self.spaces, self._norm, self._weak, self._options = spaces, norm, weak, options

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Apply P to functions that are zero at the fixed dofs."""
        return self.coarse_inverse(multiply(self.constraint, values))

    def project(self, total: np.ndarray, lifting: np.ndarray, weak_load: np.ndarray) -> np.ndarray:
        """The projection of `total` that has the essential data of the coarse `lifting`."""
        rest = total - multiply(self.spaces.whole_embedding, lifting)
        load = multiply(self._norm, rest) + multiply(self._weak, total) + weak_load
        return lifting + self.coarse_inverse(multiply(self.spaces.restriction, load))

    def coarse_inverse(self, load: np.ndarray) -> np.ndarray:
        """Apply inv(E' M E), whose columns are the dual basis functions."""
        return self._coarse_solver.solve(scale_rows(self.spaces.coarse_free, load))

    @cached_property
    def constraint(self) -> Any:
        """The matrix Q, whose null space is the fine scales."""
        spaces = self.spaces
        whole = spaces.restriction.matMult(sum_of(self._norm, self._weak))
        return pruned(scaled(whole, spaces.coarse_free, spaces.fine_free))

    @cached_property
    def _coarse_solver(self) -> ScaledFactorization:
        matrix, options = self.spaces.on_coarse(self._norm), self._options.inner("projection_")
        return ScaledFactorization(matrix, unit_scales(matrix), options, self.spaces.dim)
