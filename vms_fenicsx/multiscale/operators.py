"""The paper's operators, built on demand from the assembled forms.

Read from here: `assembly.assemblers` gives A, C and f, `embedding` E, `projector` P, `greens` G
and G', and `correction` sigma and S. `strategies.assembled` solves with them.
"""

from functools import cached_property

import numpy as np

from vms_fenicsx.assembly.assemblers import Assembler, choose_assembler
from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.caching import Cached
from vms_fenicsx.linalg.options import PetscOptions
from vms_fenicsx.linalg.products import multiply
from vms_fenicsx.multiscale.correction import FineScaleCorrection
from vms_fenicsx.multiscale.embedding import NestedSpaces
from vms_fenicsx.multiscale.greens import GreensOperators
from vms_fenicsx.multiscale.projector import Projector


class MultiscaleOperators:
    """The operators as of a discretization's last refresh. Everything here is collective.

    Each is kept, with its factorisations, until a matrix that it was made from changes.
    """

    def __init__(self, discretization: Discretization, options: PetscOptions) -> None:
        self.discretization, self.options = discretization, options
        self._projector: Cached[Projector] = Cached()
        self._greens: Cached[GreensOperators] = Cached()
        self._correction: Cached[FineScaleCorrection] = Cached()

    @cached_property
    def assembler(self) -> Assembler:
        """The assembler that gives the matrices A and C and the load f."""
        return choose_assembler(self.discretization)

    @cached_property
    def spaces(self) -> NestedSpaces:
        """The embedding E, and the dofs that no essential data fix."""
        return NestedSpaces(self.discretization)

    def projector(self) -> Projector:
        """The projector P onto the coarse space."""
        norm, weak = self.assembler.matrix("norm"), self.assembler.matrix("weak")
        return self._projector.get(
            lambda: Projector(self.spaces, norm, weak, self.options), norm, weak
        )

    def greens(self) -> GreensOperators:
        """The Green's operators G and G' of the symmetric part."""
        parts, optimal = (
            (self.assembler.matrix("symmetric"), self.projector()),
            self.discretization.optimal,
        )
        return self._greens.get(
            lambda: GreensOperators(*parts, self.options, optimal=optimal), *parts
        )

    def correction(self) -> FineScaleCorrection:
        """The Suyash-Greens' operator sigma and the correction matrix S."""
        parts = self.greens(), self.assembler.matrix("remainder")
        return self._correction.get(lambda: FineScaleCorrection(*parts), *parts)

    def residual(self, total: np.ndarray, load: np.ndarray | None = None) -> np.ndarray:
        """f - (A + C) total at the free dofs, for owned rows. `load` replaces f."""
        matrices = map(self.assembler.matrix, ("symmetric", "remainder"))
        action = sum(multiply(matrix, total) for matrix in matrices)
        load = self.assembler.vector("load") if load is None else load
        return self.spaces.fine_free * (load - action)

    def project(self, total: np.ndarray) -> np.ndarray:
        """The owned rows of the projection of `total`, with the coarse essential data."""
        lifting = self.discretization.coarse_values[: self.discretization.coarse.owned]
        return self.projector().project(total, lifting, self.assembler.vector("weak_load"))
