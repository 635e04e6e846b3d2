"""UFL's own definitions: of tensor algebra in indices, of pullbacks, and of the geometry."""

from typing import Any

import ufl
from ufl import classes as nodes
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra, apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from vms_fenicsx.cellwise.rules import parts
from vms_fenicsx.cellwise.sizes import CELL_SIZES, FACET_SIZES


class _KeepDivergence(LowerCompoundAlgebra):
    div = LowerCompoundAlgebra.reuse_if_untouched


_INDEX_NOTATION = _KeepDivergence()  # Slower to make than to use.


def lower(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Rewrite in index notation, with no derivatives left but gradients and divergences."""
    symbolic = nodes.CoefficientDerivative | nodes.VariableDerivative
    if any(isinstance(node, symbolic) for node in unique_pre_traversal(expression)):
        return apply_derivatives(apply_algebra_lowering(expression))
    return map_expr_dag(_INDEX_NOTATION, expression)


def pulled_back(function: Any) -> ufl.core.expr.Expr | None:
    """An argument or coefficient in terms of its reference value; `None` if they are the same."""
    if isinstance(function.ufl_element().pullback, ufl.pullback.IdentityPullback):
        return None
    return lower(function.ufl_element().pullback.apply(nodes.ReferenceValue(function)))


def geometric(terminal: Any) -> ufl.core.expr.Expr | None:
    """A geometric quantity in terms of simpler ones; `None` for what has no such definition."""
    if not isinstance(terminal, nodes.GeometricQuantity):
        return None
    definition = apply_geometry_lowering(terminal, CELL_SIZES + FACET_SIZES)
    return None if definition is terminal else lower(definition)


def piola_component(field: Any) -> tuple[Any, int] | None:
    """If `field` is an H(div) part of some function: that function, and where the part starts."""
    first = 0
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
    return field, first
