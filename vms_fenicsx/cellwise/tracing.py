"""From a UFL expression to a program for the factors of its test and trial functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes as nodes

from vms_fenicsx.cellwise.lowering import lower
from vms_fenicsx.cellwise.program import Node, Program, Value, add, divide, multiply
from vms_fenicsx.cellwise.rules import Jet
from vms_fenicsx.exceptions import InputError

type Key = tuple[Jet | None, Jet | None]  # The test and the trial function's jet.
type Terms = dict[Key, Node]

PLAIN: Key = (None, None)


def _special(name: str) -> Callable[..., Value]:
    def function(*operands: Value) -> Value:
        import scipy.special  # Slow to import, and rarely needed.

        return getattr(scipy.special, name)(*operands)

    return function


_FUNCTIONS: dict[type, Callable[..., Value]] = {
    nodes.Abs: np.abs,
    nodes.Acos: np.arccos,
    nodes.AndCondition: np.logical_and,
    nodes.Asin: np.arcsin,
    nodes.Atan: np.arctan,
    nodes.Atan2: np.arctan2,
    nodes.BesselI: _special("iv"),
    nodes.BesselJ: _special("jv"),
    nodes.BesselK: _special("kv"),
    nodes.BesselY: _special("yv"),
    nodes.Cos: np.cos,
    nodes.Cosh: np.cosh,
    nodes.EQ: np.equal,
    nodes.Erf: _special("erf"),
    nodes.Exp: np.exp,
    nodes.GE: np.greater_equal,
    nodes.GT: np.greater,
    nodes.LE: np.less_equal,
    nodes.LT: np.less,
    nodes.Ln: np.log,
    nodes.MaxValue: np.maximum,
    nodes.MinValue: np.minimum,
    nodes.NE: np.not_equal,
    nodes.NotCondition: np.logical_not,
    nodes.OrCondition: np.logical_or,
    nodes.Power: np.power,
    nodes.Sin: np.sin,
    nodes.Sinh: np.sinh,
    nodes.Sqrt: np.sqrt,
    nodes.Tan: np.tan,
    nodes.Tanh: np.tanh,
}


def _select(condition: Value, if_true: Value, if_false: Value) -> Value:
    if np.ndim(condition) == 0:
        return if_true if condition else if_false
    return np.where(condition, if_true, if_false)


def trace(expression: ufl.core.expr.Expr, dim: int) -> Program:
    """The program whose outputs are keyed by (component of the expression, `Key`)."""
    lowered = lower(expression)
    tracer = _Tracer(dim)
    tracer.program.finish(
        {
            (component, key): node
            for component in np.ndindex(expression.ufl_shape)
            for key, node in tracer.terms(lowered, component, {}).items()
        }
    )
    return tracer.program


class _Tracer:
    """Expands index notation into scalar steps, collecting the factor of each pair of jets."""

    def __init__(self, dim: int) -> None:
        self.program = Program()
        self._dim = dim
        self._seen: dict[Any, Terms] = {}

    def terms(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Terms:
        key = (id(node), component, *(indices[index] for index in node.ufl_free_indices))
        if key not in self._seen:
            found = self._expand(node, component, indices)
            self._seen[key] = {k: n for k, n in found.items() if isinstance(n, int) or n != 0}
        return self._seen[key]

    def _expand(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Terms:
        operands, call = node.ufl_operands, self.program.call
        kind = node._ufl_class_
        if kind is nodes.Indexed:
            chosen = tuple(
                int(i) if isinstance(i, nodes.FixedIndex) else indices[i.count()]
                for i in operands[1]
            )
            return self.terms(operands[0], chosen, indices)
        if kind is nodes.ComponentTensor:
            bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
            return self.terms(operands[0], (), indices | bound)
        if kind is nodes.ListTensor:
            return self.terms(operands[component[0]], component[1:], indices)
        if kind is nodes.IndexSum:
            index = operands[1][0].count()
            values = range(node.dimension())
            return self._sum(
                [self.terms(operands[0], component, indices | {index: v}) for v in values]
            )
        if kind is nodes.Sum:
            return self._sum([self.terms(operand, component, indices) for operand in operands])
        if kind is nodes.Product:
            return self._product(*(self.terms(operand, (), indices) for operand in operands))
        if kind is nodes.Division:
            denominator = self._plain(operands[1], (), indices)
            numerator = self.terms(operands[0], component, indices)
            return {key: call(divide, value, denominator) for key, value in numerator.items()}
        if kind is nodes.Conditional:
            condition = self._plain(operands[0], (), indices)
            yes, no = (self.terms(operand, component, indices) for operand in operands[1:])
            return {k: call(_select, condition, yes.get(k, 0.0), no.get(k, 0.0)) for k in yes | no}
        if kind in (nodes.Conj, nodes.Real, nodes.Variable):
            return self.terms(operands[0], component, indices)
        if kind in _FUNCTIONS:
            values = [self._plain(operand, component, indices) for operand in operands]
            return {PLAIN: call(_FUNCTIONS[kind], *values)}
        return self._terminal(node, component)

    def _terminal(self, node: Any, component: tuple[int, ...]) -> Terms:
        if isinstance(node, nodes.Zero | nodes.Imag):
            return {}
        if isinstance(node, nodes.RealValue):
            return {PLAIN: float(node)}
        if isinstance(node, nodes.Identity | nodes.PermutationSymbol):
            return {PLAIN: float(node[component])}
        orders = [0] * self._dim
        while isinstance(node, nodes.ReferenceGrad):
            orders[component[-1]] += 1
            node, component = node.ufl_operands[0], component[:-1]
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        jet = Jet(flat, tuple(orders))
        if isinstance(node, nodes.ReferenceValue):
            node = node.ufl_operands[0]
        if isinstance(node, nodes.Argument):
            return {(jet, None) if node.number() == 0 else (None, jet): 1.0}
        if not node._ufl_is_terminal_ or isinstance(node, nodes.ComplexValue):
            raise InputError(
                f"UFL's {type(node).__name__} is not supported here. "
                "Write the expression without it, or interpolate it into a Function."
            )
        return {PLAIN: self.program.leaf((node, jet))}

    def _plain(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Node:
        terms = self.terms(node, component, indices)
        if terms.keys() - {PLAIN}:
            raise InputError("A form must be linear in its test and trial functions.")
        return terms.get(PLAIN, 0.0)

    def _sum(self, summands: list[Terms]) -> Terms:
        total: Terms = {}
        for terms in summands:
            for key, node in terms.items():
                total[key] = self.program.call(add, total[key], node) if key in total else node
        return total

    def _product(self, left: Terms, right: Terms) -> Terms:
        products: list[Terms] = []
        for (test, trial), a in left.items():
            for (other_test, other_trial), b in right.items():
                if (test and other_test) or (trial and other_trial):
                    raise InputError("A form must be linear in its test and trial functions.")
                key = (test or other_test, trial or other_trial)
                products.append({key: self.program.call(multiply, a, b)})
        return self._sum(products)
