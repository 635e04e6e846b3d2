"""The paper's algorithm: assemble the correction, and solve on the coarse space.

    (E'(A + C)E + S) resolved = E'(f - sigma f)
    fine = G'(I - sigma)(f - C E resolved)

Only symmetric fine matrices are factorised. I + C G' and S are dense.
"""

from collections.abc import Callable

import numpy as np

from vms_fenicsx.assembly.cell_matrices import assemble_form
from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.caching import Cached
from vms_fenicsx.exceptions import InputError, SolverError
from vms_fenicsx.linalg.dense import DenseInverse
from vms_fenicsx.linalg.options import PetscOptions
from vms_fenicsx.linalg.products import multiply, norm
from vms_fenicsx.linalg.scaling import ScaledFactorization, scale_rows, unit_scales
from vms_fenicsx.multiscale.correction import FineScaleCorrection
from vms_fenicsx.multiscale.operators import MultiscaleOperators
from vms_fenicsx.strategies.protocol import Cost, SolutionVectors
from vms_fenicsx.strategies.sizes import Sizes

MAX_FINE_UNKNOWNS = 25_000
_REFINEMENTS = 6
_ADVICE = (
    'At an extreme Péclet number use stabilization="supg" or strategy="condensed". Otherwise the '
    "problem may be singular."
)


class Assembled:
    """`strategy="assembled"`."""

    def __init__(self, discretization: Discretization, options: PetscOptions) -> None:
        self._discretization, self._options = discretization, options
        self.operators = MultiscaleOperators(discretization, options)
        self._coarse: Cached[Callable[[np.ndarray], np.ndarray]] = Cached()

    @staticmethod
    def cost(sizes: Sizes) -> Cost:
        fine, coarse = sizes.fine.unknowns, sizes.coarse.unknowns
        if fine > MAX_FINE_UNKNOWNS:
            raise InputError(
                f'strategy="assembled" and the correction matrix are dense, and take at most '
                f"{MAX_FINE_UNKNOWNS:,} fine unknowns, not {fine:,}. "
                'strategy="condensed" gives the same solution.'
            )
        sparse = 100 * sizes.cells * sizes.fine.per_cell**2
        return Cost(8 * (fine**2 + 2 * coarse**2) + sparse + 2e4 * fine, 4e-11 * fine**3)

    def solve(self) -> SolutionVectors:
        discretization, stopwatch = self._discretization, self._discretization.stopwatch
        with stopwatch("correction"):
            closure = self.operators.closure()
            coarse_inverse = self._coarse.get(lambda: self._factorize(closure), closure)
        with stopwatch("solve"):
            inverses = closure.inverses
            resolved, total = discretization.data.coarse_values.copy(), self._lifting(closure)
            residual = self._residual(total)
            first = size = norm(discretization.comm, inverses.scales * residual)
            # One pass is the algorithm. More win back the digits that a high Péclet number costs.
            for _ in range(_REFINEMENTS):
                step = coarse_inverse(
                    multiply(inverses.restriction, residual) - closure.fine_term(residual)
                )
                embedded = multiply(inverses.embedding, step)
                fine = closure.fine_scales(residual - closure.operator(embedded))
                resolved += inverses.coarse.to_array(step)
                total += inverses.fine.to_array(embedded + fine)
                residual = self._residual(total)
                previous, size = size, norm(discretization.comm, inverses.scales * residual)
                if not 1e-14 * first < size < previous / 2:
                    break
        relative = size / first if first else 0.0
        if not relative <= 1e-6 and not size <= 1e-12 * self._term_size(total, inverses.scales):
            raise SolverError(
                f"The VMS system kept a relative residual of {relative:.1e}. {_ADVICE}"
            )
        return SolutionVectors(resolved, total, 0, relative)

    def _factorize(self, closure: FineScaleCorrection) -> Callable[[np.ndarray], np.ndarray]:
        forms, coarse = self._discretization.operators, closure.inverses.coarse
        galerkin = assemble_form(
            forms.symmetric + forms.remainder, coarse, coarse, unit_diagonal=True
        )
        scales, dim = unit_scales(galerkin), coarse.space.mesh.topology.dim
        if not closure.inverses.has_fine_scales:
            return ScaledFactorization(galerkin, scales, self._options, dim, symmetric=False).solve
        correction = closure.correction

        def columns(span: slice, units: np.ndarray) -> np.ndarray:
            values = multiply(galerkin, units)
            if len(units):
                values += correction.getDenseArray(readonly=True)[:, span]
            return scale_rows(scales, values)

        inverse = DenseInverse(coarse.space.comm, len(coarse.dofs), columns, "the coarse matrix")
        return lambda load: inverse.solve(scales * load)

    def _lifting(self, closure: FineScaleCorrection) -> np.ndarray:
        """A fine function with the essential data, whose projection has nothing else."""
        discretization, inverses = self._discretization, closure.inverses
        coarse, data = discretization.coarse, discretization.data
        embedded = discretization.embed(data.coarse_values)
        lifting = np.where(discretization.fine_constraints.fixed, data.fine_values, embedded)
        known = coarse.coefficients(data.coarse_values)
        excess = discretization.projection_load(lifting)
        excess -= discretization.operators.norm.apply(coarse.element, coarse.element, known)
        surplus = inverses.coarse_inverse(coarse.assemble(excess)[: coarse.owned])
        return lifting - inverses.fine.to_array(multiply(inverses.embedding, surplus))

    def _residual(self, total: np.ndarray) -> np.ndarray:
        discretization = self._discretization
        fine, forms = discretization.fine, discretization.operators
        action = (forms.symmetric + forms.remainder).apply(
            fine.element, fine.element, fine.coefficients(total)
        )
        residual = fine.assemble(discretization.data.load - action)
        return np.where(discretization.fine_constraints.fixed, 0.0, residual)[: fine.owned]

    def _term_size(self, total: np.ndarray, scales: np.ndarray) -> float:
        """The size of the terms that cancel in the residual."""
        signs = np.resize([1.0, -1.0, -1.0], len(total))
        return norm(self._discretization.comm, scales * self._residual(total * signs))
