"""The forms of a formulation on its two spaces, kept up to date with their inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from vms_fenicsx.assembly.cell_embedding import reference_embedding
from vms_fenicsx.assembly.snapshot import Snapshot
from vms_fenicsx.caching import Cached
from vms_fenicsx.cellwise import CellwiseForm, Integrals, Interpolant, Space
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.formulations.base import Essential, Form, Formulation
from vms_fenicsx.formulations.custom import Custom
from vms_fenicsx.mesh.checks import check_mapping
from vms_fenicsx.parallel import anywhere
from vms_fenicsx.timing import Stopwatch

type Projector = Callable[[Expr, Expr], Form] | None  # `None` is the energy projector.


class Constraints:
    """The dofs of a space that essential data fix. Collective."""

    def __init__(self, space: Space, data: list[Essential]) -> None:
        self._interpolants = [Interpolant(space, value, owners) for owners, value in data]
        self.fixed = np.zeros(space.size, dtype=bool)
        for interpolant in self._interpolants:
            self.fixed |= interpolant.covered

    def values(self) -> np.ndarray:
        """The array with the present data at those dofs, and zero elsewhere. Collective."""
        array = np.zeros(len(self.fixed))
        for interpolant in self._interpolants:
            array[interpolant.covered] = interpolant()
        return array


@dataclass(frozen=True)
class Operators:
    """The bilinear forms at the quadrature points. One that did not change stays the same object.

    The projection of u is the coarse function with norm(v, projection) = norm(v, u) + weak(v, u)
    + the data's `weak_load`(v).
    """

    symmetric: Integrals
    remainder: Integrals
    norm: Integrals
    weak: Integrals


@dataclass(frozen=True)
class Data:
    """The right-hand sides: loads as cell vectors, essential values as arrays."""

    load: np.ndarray
    weak_load: np.ndarray
    fine_values: np.ndarray
    coarse_values: np.ndarray


class Discretization:
    """Everything a strategy needs. Collective.

    Attributes:
        operators: Valid after `refresh`, as are `data` and `snapshot`.
        optimal: Whether the projector is that of the symmetric part.
    """

    operators: Operators
    data: Data
    snapshot: Snapshot

    def __init__(
        self,
        formulation: Formulation,
        projector: Projector,
        quadrature_degree: int,
        compiler: dict[str, Any],
        stopwatch: Stopwatch,
    ) -> None:
        self.formulation, self.quadrature_degree = formulation, quadrature_degree
        self.stopwatch, self.optimal = stopwatch, projector is None
        self.coarse, self.fine = formulation.coarse, formulation.fine
        self.comm = self.fine.comm
        self.embedding = reference_embedding(self.coarse.element, self.fine.element)
        essential = formulation.essential()
        self.coarse_constraints = Constraints(self.coarse, essential)
        strong = formulation.strong_on_fine_space
        self.fine_constraints = Constraints(self.fine, essential if strong else [])

        u, v = (
            ufl.TrialFunction(self.fine.function_space),
            ufl.TestFunction(self.fine.function_space),
        )
        weak, weak_load = formulation.weak_essential(u, v) if self.optimal else (0, 0)
        forms = {
            "symmetric": formulation.symmetric(u, v),
            "remainder": formulation.remainder(u, v),
            "load": formulation.load(v),
            "weak": weak,
            "weak_load": weak_load,
        }
        if not (self.optimal and strong):
            forms["norm"] = (projector or formulation.energy)(u, v)
        self._forms = {
            name: CellwiseForm(form, formulation.mesh, quadrature_degree, compiler)
            for name, form in forms.items()
        }
        self._kept: dict[str, Cached[Any]] = {name: Cached() for name in forms}
        in_forms = (item for form in self._forms.values() for item in form.inputs)
        self._inputs = list(dict.fromkeys([*formulation.inputs(), *in_forms]))

    def refresh(self) -> None:
        """Check the inputs, and evaluate the forms whose inputs changed. Collective."""
        mesh, before = self.formulation.mesh, getattr(self, "snapshot", None)
        with self.stopwatch("checks"):
            found = Snapshot(mesh, self._inputs, before)
            moved = mesh in found.changed
            if moved and before is not None:
                check_mapping(mesh)
            self.formulation.update(self.quadrature_degree, None if moved else found.changed)
            self.snapshot = Snapshot(mesh, self._inputs, found)  # The update may derive inputs.
        with self.stopwatch("coefficients"):
            symmetric = self._current("symmetric")
            self.operators = Operators(
                symmetric,
                self._current("remainder"),
                self._current("norm") if "norm" in self._forms else symmetric,
                self._current("weak"),
            )
            self.data = Data(
                self._current("load", self.fine),
                self._current("weak_load", self.coarse),
                self.fine_constraints.values(),
                self.coarse_constraints.values(),
            )
            self._require_finite(
                np.isfinite(self.data.fine_values.sum() + self.data.coarse_values.sum())
            )

    def embed(self, coarse: np.ndarray) -> np.ndarray:
        """The fine array of a coarse function. Collective."""
        if self.fine is self.coarse:
            return coarse
        return self.fine.from_coefficients(self.coarse.coefficients(coarse) @ self.embedding.T)

    def projection_load(self, total: np.ndarray) -> np.ndarray:
        """The coarse cell loads whose solution is the projection of the fine array `total`."""
        values, form = self.fine.coefficients(total), self.operators.norm + self.operators.weak
        return form.apply(self.coarse.element, self.fine.element, values) + self.data.weak_load

    def _current(self, name: str, test: Space | None = None) -> Any:
        """A form's `Integrals`, or with a `test` space its cell vectors."""
        form = self._forms[name]

        def evaluate() -> Integrals | np.ndarray:
            integrals = form.evaluate()
            self._require_finite(integrals.is_finite())
            if name == "norm" and not self.optimal:
                self._require_symmetric(integrals, "projector")
            if name == "symmetric" and isinstance(self.formulation, Custom):
                self._require_symmetric(integrals, "symmetric")
            return integrals if test is None else integrals.vectors(test.element)

        return self._kept[name].get(evaluate, *self.snapshot.stamp(form.inputs))

    def _require_symmetric(self, form: Integrals, argument: str) -> None:
        """Test a user's form on two random functions that satisfy the essential conditions."""
        fine, random = self.fine, np.random.default_rng(self.comm.rank)
        free = ~self.fine_constraints.fixed
        x, y = (
            fine.coefficients(free * fine.with_ghosts(random.normal(size=fine.owned))) for _ in "xy"
        )
        one, other = (a * form.apply(fine.element, fine.element, b) for a, b in ((x, y), (y, x)))
        gap, squares = self.comm.allreduce(np.array([(one - other).sum(), (one**2).sum()]))
        if abs(gap) > 1e-8 * np.sqrt(squares):
            raise InputError(f"The form of `{argument}` must be symmetric in u and v, and is not.")

    def _require_finite(self, finite: object) -> None:
        if anywhere(self.comm, not finite):
            self.formulation.explain_non_finite(self.quadrature_degree)
            raise InputError(
                "A form or a boundary value (`bcs`) is NaN or infinite somewhere. Check the data "
                "for a division by zero or an overflow, at the mesh's vertices too."
            )
