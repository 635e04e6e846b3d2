"""The assembled operators of a discretization, made on demand and kept while they hold."""

from vms_fenicsx.multiscale.correction import Closure
from vms_fenicsx.multiscale.discretization import Discretization
from vms_fenicsx.multiscale.greens import SymmetricInverses
from vms_fenicsx.multiscale.linear import PetscOptions
from vms_fenicsx.multiscale.snapshot import Kept


class Toolbox:
    """A discretization with the user's PETSc options, and the paper's operators on it."""

    def __init__(self, discretization: Discretization, options: PetscOptions) -> None:
        self.discretization, self.options = discretization, options
        self._inverses: Kept[SymmetricInverses] = Kept()
        self._closure: Kept[Closure] = Kept()

    def inverses(self) -> SymmetricInverses:
        """G, G' and P, as of the last refresh. Collective."""
        forms = self.discretization.operators
        return self._inverses.get(
            lambda: SymmetricInverses(self.discretization, self.options),
            *(forms.symmetric, forms.norm, forms.weak),
        )

    def closure(self) -> Closure:
        """sigma and S, as of the last refresh. Collective."""
        inverses, remainder = self.inverses(), self.discretization.operators.remainder
        return self._closure.get(
            lambda: Closure(self.discretization, inverses), inverses, remainder
        )
