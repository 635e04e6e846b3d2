"""The assembled operators of a discretization, made on demand and kept while they hold."""

from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.caching import Cached
from vms_fenicsx.linalg.options import PetscOptions
from vms_fenicsx.multiscale.correction import FineScaleCorrection
from vms_fenicsx.multiscale.greens import GreensOperators


class MultiscaleOperators:
    """A discretization with the user's PETSc options, and the paper's operators on it."""

    def __init__(self, discretization: Discretization, options: PetscOptions) -> None:
        self.discretization, self.options = discretization, options
        self._inverses: Cached[GreensOperators] = Cached()
        self._closure: Cached[FineScaleCorrection] = Cached()

    def inverses(self) -> GreensOperators:
        """G, G' and P, as of the last refresh. Collective."""
        forms = self.discretization.operators
        return self._inverses.get(
            lambda: GreensOperators(self.discretization, self.options),
            *(forms.symmetric, forms.norm, forms.weak),
        )

    def closure(self) -> FineScaleCorrection:
        """sigma and S, as of the last refresh. Collective."""
        inverses, remainder = self.inverses(), self.discretization.operators.remainder
        return self._closure.get(
            lambda: FineScaleCorrection(self.discretization, inverses), inverses, remainder
        )
