"""A UFL form, prepared once and evaluated whenever its coefficients change."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from vms_fenicsx.cellwise.batch import evaluate
from vms_fenicsx.cellwise.integrals import Integrals, Piece
from vms_fenicsx.cellwise.program import Program
from vms_fenicsx.cellwise.rules import Rule, facet_count, quadrature
from vms_fenicsx.cellwise.sampling import cell_facets, facet_measure, facet_owners, owned_cells
from vms_fenicsx.cellwise.tracing import trace
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.parallel import together


class CellwiseForm:
    """A functional, linear or bilinear form of integrals over cells and their facets. Collective.

    Args:
        form: The form; `None` or `0` for one with no terms.
        mesh: Its mesh.
        degree: The quadrature degree of integrals that set none.
        compiler: `jit_options` and `form_compiler_options`, for UFL's cell sizes.
    """

    def __init__(
        self,
        form: ufl.Form | int | None,
        mesh: Mesh,
        degree: int,
        compiler: dict[str, Any] | None = None,
    ) -> None:
        self._mesh, self._compiler = mesh, compiler
        self._patches: list[tuple[Program, np.ndarray, Rule]] = []
        self.inputs: list[Any] = []
        if not isinstance(form, ufl.Form):
            return
        self.inputs = [*form.coefficients(), *form.constants()]
        groups: dict[tuple[Any, ...], list[ufl.Integral]] = {}
        for integral in form.integrals():
            own_degree = integral.metadata().get("quadrature_degree", degree)
            where = (
                integral.integral_type(),
                integral.subdomain_id(),
                id(integral.subdomain_data()),
            )
            groups.setdefault((own_degree, *where), []).append(integral)
        for (own_degree, *_), integrals in groups.items():
            patches = _patches(mesh, integrals[0], own_degree)
            scale, _ = compute_integrand_scaling_factor(integrals[0])
            integrand = sum(integral.integrand() for integral in integrals)
            program = trace(scale * integrand, mesh)
            self._patches += [(program, cells, rule) for cells, rule in patches if len(cells)]

    def evaluate(self) -> Integrals:
        """The factors at the quadrature points, for the present coefficients. Collective."""
        pieces = []
        with together(self._mesh.comm):
            for program, cells, rule in self._patches:
                outputs = evaluate(program, self._mesh, cells, rule, compiler=self._compiler)
                pieces.append(Piece(cells, rule, {key: v for (_, key), v in outputs.items()}))
        return Integrals(len(owned_cells(self._mesh)), pieces)


def integrate(
    expression: ufl.core.expr.Expr | float,
    mesh: Mesh,
    degree: int,
    cells: np.ndarray | None = None,
    facets: np.ndarray | None = None,
) -> Any:
    """The integral over the mesh, some cells or some owned facets, on every rank. Collective."""
    expression = ufl.as_ufl(expression)
    if facets is not None:
        measure = facet_measure(mesh, [facet_owners(mesh, facets)])(0)
    elif cells is not None:
        measure = ufl.Measure("dx", domain=mesh, subdomain_data=[(0, cells)])(0)
    else:
        measure = ufl.Measure("dx", domain=mesh)
    totals = np.zeros(expression.ufl_shape)
    for component in np.ndindex(totals.shape):
        form = CellwiseForm(expression[component] * measure, mesh, degree)
        totals[component] = mesh.comm.allreduce(form.evaluate().per_cell().sum())
    return totals if totals.ndim else float(totals)


def _patches(mesh: Mesh, integral: ufl.Integral, degree: int) -> list[tuple[np.ndarray, Rule]]:
    """The sorted owned cells that an integral covers, for each rule it needs."""
    kind, cell = integral.integral_type(), mesh.basix_cell()
    if kind not in ("cell", "exterior_facet"):
        raise InputError(f"Integrals of type {kind!r} are not supported here: use dx and ds.")
    data, chosen = integral.subdomain_data(), integral.subdomain_id()
    owned = owned_cells(mesh)
    if chosen in ("everywhere", "otherwise"):
        entities = None
    elif data is None:
        raise InputError(f"The measure of subdomain {chosen} needs subdomain_data.")
    else:
        tags = chosen if isinstance(chosen, tuple) else (chosen,)
        find = data.find if isinstance(data, MeshTags) else lambda tag: dict(data).get(tag, [])
        entities = np.concatenate([find(tag) for tag in tags]).astype(np.int32)
    if kind == "cell":
        cells = owned if entities is None else np.intersect1d(entities, owned)
        return [(cells, quadrature(cell, degree))]
    if entities is None or isinstance(data, MeshTags):
        cell_facets(mesh)
        exterior = exterior_facet_indices(mesh.topology)
        pairs = facet_owners(
            mesh, exterior if entities is None else np.intersect1d(exterior, entities)
        )
    else:
        pairs = entities.reshape(-1, 2)
    return [
        (np.unique(pairs[pairs[:, 1] == facet, 0]), quadrature(cell, degree, facet))
        for facet in range(facet_count(cell))
    ]
