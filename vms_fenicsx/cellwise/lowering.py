"""UFL's own rewriting of an expression into index notation on the reference cell."""

from typing import Any

import basix.ufl
import ufl
from ufl import classes as nodes
from ufl.algorithms import replace
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import unique_pre_traversal

from vms_fenicsx.cellwise.rules import parts

CELL_SIZES = (
    nodes.CellDiameter,
    nodes.CellVolume,
    nodes.Circumradius,
    nodes.MaxCellEdgeLength,
    nodes.MinCellEdgeLength,
)


def lower(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Rewrite in index notation, with every derivative taken on the reference cell."""
    stand_ins, divergences = {}, {}
    for node in unique_pre_traversal(expression):
        if (divergence := _piola_divergence(node)) is not None:
            mesh = ufl.domain.extract_unique_domain(node)
            element = basix.ufl.element("DG", mesh.ufl_cell().cellname, 1)
            stand_ins[node] = ufl.Coefficient(ufl.FunctionSpace(mesh, element))
            divergences[nodes.ReferenceValue(stand_ins[node])] = divergence
    if stand_ins:
        expression = replace(expression, stand_ins)
    expression = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(expression)))
    if stand_ins:
        expression = replace(expression, divergences)
    # A derivative of the geometry brings in new geometric quantities, hence twice.
    for _ in range(2):
        expression = apply_derivatives(apply_geometry_lowering(expression, CELL_SIZES))
    return expression


def _piola_divergence(node: Any) -> ufl.core.expr.Expr | None:
    """div(q) as the reference divergence over det(J), if `node` is that of an H(div) field.

    UFL would differentiate the Piola map instead, into many terms that cancel only numerically.
    """
    if not isinstance(node, nodes.Div):
        return None
    field, first = node.ufl_operands[0], 0
    if isinstance(field, nodes.ListTensor) and isinstance(field[0], nodes.Indexed):
        owner, index = field[0].ufl_operands
        if len(index) != 1 or not isinstance(index[0], nodes.FixedIndex):
            return None
        first = int(index[0])
        indices = range(first, first + len(field))
        if indices.stop > len(owner) or not all(
            entry == owner[i] for entry, i in zip(field.ufl_operands, indices, strict=True)
        ):
            return None
        field = owner
    if not isinstance(field, nodes.FormArgument):
        return None
    element = field.ufl_element()
    if field.ufl_shape != element.reference_value_shape or not any(
        part.first_component == first and part.element.pullback == ufl.contravariant_piola
        for part in parts(element)
    ):
        return None
    mesh = ufl.domain.extract_unique_domain(field)
    gradient = nodes.ReferenceGrad(nodes.ReferenceValue(field))
    trace = sum(gradient[first + axis, axis] for axis in range(mesh.topological_dimension))
    return trace / ufl.JacobianDeterminant(mesh)
