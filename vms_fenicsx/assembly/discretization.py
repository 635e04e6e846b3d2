"""The forms of a formulation on its two spaces, kept up to date with their inputs."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vms_fenicsx.assembly.cell_embedding import reference_embedding
from vms_fenicsx.assembly.compiler import Compiler
from vms_fenicsx.assembly.constraints import Constraints
from vms_fenicsx.assembly.forms import Forms
from vms_fenicsx.assembly.snapshot import Snapshot
from vms_fenicsx.caching import Cached
from vms_fenicsx.cellwise import CellwiseForm, Integrals, Space
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.mesh.checks import check_mapping
from vms_fenicsx.parallel import anywhere
from vms_fenicsx.problem.time_data import follow_clocks
from vms_fenicsx.problem.validation import inputs_of
from vms_fenicsx.timing import Stopwatch

_BATCHED = ("integrals", "cell loads")
_ARGUMENTS = {"symmetric": "symmetric", "norm": "projector"}  # What users call these forms.


@dataclass(frozen=True)
class Operators:
    """The bilinear forms of `Forms` at the quadrature points. An unchanged one stays the same."""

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
    """The forms on their two spaces, with the essential data. Collective.

    Call `refresh` before each use. Forms are then evaluated or assembled when they are asked for,
    and kept until their Constants, Functions or geometry change.

    Attributes:
        optimal: Whether the projector is that of the symmetric part.
        inputs: The Constants, Functions and callables that a refresh looks at.
        snapshot: The inputs at the last refresh.
        fine_values: The essential data at the last refresh, as an array of the fine space.
    """

    snapshot: Snapshot
    fine_values: np.ndarray

    def __init__(self, forms: Forms, compiler: Compiler, stopwatch: Stopwatch) -> None:
        formulation = self.formulation = forms.formulation
        self.forms, self.quadrature_degree = forms, forms.quadrature_degree
        self.compiler, self.stopwatch, self.optimal = compiler, stopwatch, forms.optimal
        self.coarse, self.fine = formulation.coarse, formulation.fine
        self.comm = self.fine.comm
        self.embedding = reference_embedding(self.coarse.element, self.fine.element)
        essential = formulation.essential()
        self.coarse_constraints = Constraints(self.coarse, essential)
        self.fine_constraints = Constraints(
            self.fine, [item for item in essential if not item.weak]
        )
        self._traced: dict[str, CellwiseForm] = {}
        self._cached: dict[tuple[str, str], Cached[Any]] = defaultdict(Cached)
        in_forms = [item for name in forms.by_name for item in forms.inputs(name)]
        in_data = inputs_of(*(condition.value for condition in essential))
        self._essential: Cached[None] = Cached()
        self._in_data = in_data
        self.inputs = list(dict.fromkeys([*formulation.inputs(), *in_forms, *in_data]))

    def refresh(self) -> None:
        """Take and check the present values of the inputs."""
        mesh, before = self.formulation.mesh, getattr(self, "snapshot", None)
        with self.stopwatch("checks"):
            follow_clocks(self.inputs)
            found = Snapshot(mesh, self.inputs, before)
            moved = mesh in found.changed
            if moved and before is not None:
                check_mapping(mesh)
            self.formulation.update(self.quadrature_degree, None if moved else found.changed)
            self.snapshot = Snapshot(mesh, self.inputs, found)  # The update may derive inputs.
        if not self.formulation.is_stepped:  # Then a callable's boundary values are taken anew.
            self._essential = Cached()
        self._essential.get(self._take_essential_data, *self.snapshot.stamp(self._in_data))

    def _take_essential_data(self) -> None:
        with self.stopwatch("coefficients"):
            self.fine_values = self.fine_constraints.values()
            vars(self).pop("coarse_values", None)
            self.require_finite(np.isfinite(self.fine_values.sum()))

    @cached_property
    def coarse_values(self) -> np.ndarray:
        """The essential data at the last refresh, as an array of the coarse space."""
        with self.stopwatch("coefficients"), self.snapshot.restored():
            values = self.coarse_constraints.values()
            self.require_finite(np.isfinite(values.sum()))
        return values

    def current[T](self, name: str, kind: str, make: Callable[[str], T]) -> T:
        """`make(name)` for the inputs of the last refresh, kept as this `kind` of the form."""
        name = self.forms.resolve(name)

        def anew() -> T:
            with (
                self.stopwatch("coefficients" if kind in _BATCHED else "assembly"),
                self.snapshot.restored(),
            ):
                return make(name)

        return self._cached[name, kind].get(anew, *self.snapshot.stamp(self.forms.inputs(name)))

    def integrals(self, name: str) -> Integrals:
        """A form at its quadrature points, by the batched evaluator."""
        return self.current(name, "integrals", self._evaluate)

    @property
    def operators(self) -> Operators:
        """The bilinear forms, by the batched evaluator."""
        return Operators(*map(self.integrals, ("symmetric", "remainder", "norm", "weak")))

    @property
    def data(self) -> Data:
        """The right-hand sides, by the batched evaluator."""
        load = self.cell_loads("load", self.fine)
        weak_load = self.cell_loads("weak_load", self.coarse)
        return Data(load, weak_load, self.fine_values, self.coarse_values)

    def embed(self, coarse: np.ndarray) -> np.ndarray:
        """The fine array of a coarse function."""
        if self.fine is self.coarse:
            return coarse
        return self.fine.from_coefficients(self.coarse.coefficients(coarse) @ self.embedding.T)

    def projection_load(self, total: np.ndarray) -> np.ndarray:
        """The coarse cell loads whose solution is the projection of the fine array `total`."""
        values, form = (
            self.fine.coefficients(total),
            self.integrals("norm") + self.integrals("weak"),
        )
        return form.apply(self.coarse.element, self.fine.element, values) + self.data.weak_load

    def require_symmetric(self, name: str, action: Callable[[np.ndarray], np.ndarray]) -> None:
        """If a user wrote this form and it must be symmetric, test its `action` on owned rows."""
        if name not in self.forms.own or name not in _ARGUMENTS:
            return
        free = ~self.fine_constraints.fixed[: self.fine.owned]
        x, y = free * np.random.default_rng(self.comm.rank).normal(size=(2, len(free)))
        one, other = x * action(y), y * action(x)
        gap, squares = self.comm.allreduce(np.array([(one - other).sum(), (one**2).sum()]))
        if abs(gap) > 1e-8 * np.sqrt(squares):
            raise InputError(
                f"The form of `{_ARGUMENTS[name]}` must be symmetric in u and v, and is not."
            )

    def require_finite(self, finite: object) -> None:
        """Raise an `InputError` unless `finite` holds on all ranks, naming the data if it can."""
        if anywhere(self.comm, not finite):
            self.formulation.explain_non_finite(self.quadrature_degree)
            raise InputError(
                "A form or a boundary value (`bcs`) is NaN or infinite somewhere. Check the data "
                "for a division by zero or an overflow, at the mesh's vertices too."
            )

    def cell_loads(self, name: str, test: Space) -> np.ndarray:
        """A linear form's cell vectors, on the one space that it is meant for."""
        return self.current(
            name, "cell loads", lambda _: self._evaluate(name).vectors(test.element)
        )

    def _evaluate(self, name: str) -> Integrals:
        fine = self.fine
        if name not in self._traced:
            self._traced[name] = CellwiseForm(
                self.forms.by_name[name], fine.mesh, self.quadrature_degree
            )
        integrals = self._traced[name].evaluate()
        self.require_finite(integrals.is_finite())

        def action(owned: np.ndarray) -> np.ndarray:
            values = fine.coefficients(fine.with_ghosts(owned))
            return fine.assemble(integrals.apply(fine.element, fine.element, values))[: fine.owned]

        self.require_symmetric(name, action)
        return integrals
