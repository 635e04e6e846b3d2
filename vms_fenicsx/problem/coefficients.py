"""Every way to give a coefficient, turned into one UFL expression."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from vms_fenicsx.cellwise import Sampled, check_terminals, update_ghosts
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.mesh.domain import Domain
from vms_fenicsx.parallel import anywhere, together

DEFAULT = "default"
REGION_MARKER = "regions of "  # How the name of the Function that tells regions apart begins.
STATE = "state of Newton's method"  # The name of the Function that gives phi to nonlinear data.

type Shape = tuple[int, ...]
type Coefficient = Any
"""A number, sequence, UFL expression, Constant, Function, NumPy callable of x or dict by region."""


def as_expression(value: Coefficient, domain: Domain, name: str, *shapes: Shape) -> Expr:
    """`value` in UFL, with one of `shapes`. Collective.

    Args:
        value: What the user gave.
        domain: Where it is defined.
        name: What messages call it.
        shapes: The shapes allowed. In 1D a scalar also serves as a vector.
    """
    if isinstance(value, Mapping):
        return _by_region(value, domain, name, shapes)
    if callable(value) and not isinstance(value, Expr):
        return _from_callable(value, domain, name, shapes)
    with together(domain.mesh.comm):
        expression = _from_data(value, domain, name)
        if expression.ufl_shape not in shapes:
            if () in shapes and expression.ufl_shape == (1,):
                expression = expression[0]
            elif (1,) in shapes and expression.ufl_shape == ():
                expression = ufl.as_vector([expression])
            else:
                raise _wrong_shape(name, expression.ufl_shape, shapes)
    update_ghosts(extract_coefficients(expression))
    return expression


def _wrong_shape(name: str, shape: Shape, shapes: tuple[Shape, ...]) -> InputError:
    def words(shape: Shape) -> str:
        if len(shape) < 2:
            return f"a vector of {shape[0]} components" if shape else "a scalar"
        return f"a {' x '.join(map(str, shape))} tensor"

    return InputError(f"`{name}` must be {' or '.join(map(words, shapes))}, not {words(shape)}.")


def _from_data(value: Any, domain: Domain, name: str) -> Expr:
    if isinstance(value, Expr):
        _check_expression(value, domain, name)
        if ufl.domain.extract_domains(value):
            return value
        # UFL folds literals into zeros that know no mesh, and then cannot differentiate them.
        return value + fem.Constant(domain.mesh, np.zeros(value.ufl_shape))
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple) and value:
        entries = [_from_entry(entry, domain, name) for entry in value]
        if len({entry.ufl_shape for entry in entries}) > 1:
            raise InputError(f"The rows of `{name}` differ in length. Give each all its entries.")
        return ufl.as_tensor(entries)
    if isinstance(value, bool | complex) or not hasattr(value, "__float__"):
        raise InputError(
            f"`{name}` must be a real number, a sequence, a UFL expression, a Constant, a "
            f"Function, a callable of x or a dict by region, not {value!r:.60}."
        )
    if not np.isfinite(float(value)):
        raise InputError(f"`{name}` is {value}. Give it a finite value.")
    return fem.Constant(domain.mesh, float(value))


def _from_entry(entry: Any, domain: Domain, name: str) -> Expr:
    if callable(entry) and not isinstance(entry, Expr):
        return Sampled(domain.mesh, (), _Checked(entry, name, ()))
    return _from_data(entry, domain, name)


def _check_expression(expression: Expr, domain: Domain, name: str) -> None:
    if expression.ufl_free_indices or ufl.algorithms.extract_arguments(expression):
        raise InputError(f"`{name}` must not hold free indices, or test or trial functions.")
    if isinstance(expression, ufl.classes.Condition):
        raise InputError(f"`{name}` is a condition. Wrap it in ufl.conditional(condition, a, b).")
    for terminal in ufl.corealg.traversal.traverse_unique_terminals(expression):
        if isinstance(terminal, fem.Constant | fem.Function) and terminal.dtype != np.float64:
            raise InputError(f"`{name}` holds {terminal.dtype} values. Use np.float64.")
    check_terminals(expression, domain.mesh, f"`{name}`")


class _Checked:
    """A user's callable, with its result as an array of shape (size, n)."""

    def __init__(self, function: Callable[[np.ndarray], Any], name: str, shape: Shape) -> None:
        self._function, self._name, self._shape = function, name, shape

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = _call(self._function, x, self._name)
        if values[..., 0].size != np.prod(self._shape):
            raise _wrong_shape(self._name, values.shape[:-1], (self._shape,))
        return values.reshape(-1, x.shape[1])


def _call(function: Callable[[np.ndarray], Any], x: np.ndarray, name: str) -> np.ndarray:
    """The values of `function`, of shape (..., n)."""
    # With so few points, a constant vector could be mistaken for one value at each point.
    padded = x if x.shape[1] > 9 else np.tile(x, 10)

    def spread(result: Any) -> np.ndarray:
        if isinstance(result, list | tuple) and len(result) != padded.shape[1]:
            return np.stack([spread(entry) for entry in result])
        values = np.asarray(result)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"it returned {type(result).__name__} of type {values.dtype}")
        if values.shape[-1:] == padded.shape[1:]:
            return values.astype(float, copy=False)
        if values.size > 9:
            raise TypeError(f"it returned the shape {values.shape} for {padded.shape[1]} points")
        return np.repeat(values[..., None], padded.shape[1], axis=-1).astype(float)

    try:
        with np.errstate(all="ignore"):
            return spread(function(padded))[..., : x.shape[1]]
    except Exception as error:
        raise InputError(
            f"The callable for `{name}` must take x of shape (3, n) and return real values of "
            f"shape (..., n), but it failed: {type(error).__name__}: {error}"
        ) from error


def _from_callable(
    function: Callable[[np.ndarray], Any], domain: Domain, name: str, shapes: tuple[Shape, ...]
) -> Expr:
    shape, mesh = shapes[0], domain.mesh
    if len(shapes) > 1:
        size = 0
        with together(mesh.comm):
            if len(mesh.geometry.x):
                found = _call(function, mesh.geometry.x[:1].T.copy(), name).shape[:-1]
                size = int(np.prod(found))
                if size not in map(math.prod, shapes):
                    raise _wrong_shape(name, found, shapes)
        size = mesh.comm.allreduce(size, op=MPI.MAX)
        shape = next(shape for shape in shapes if np.prod(shape) == size)
    return Sampled(mesh, shape, _Checked(function, name, shape))


def _by_region(
    values: Mapping[Any, Coefficient], domain: Domain, name: str, shapes: tuple[Shape, ...]
) -> Expr:
    """Where regions overlap, the later one wins. The key "default" serves all other cells."""
    mesh = domain.mesh
    has_default = DEFAULT in values and DEFAULT not in domain.regions
    if has_default:
        values = {DEFAULT: values[DEFAULT], **values}
    marker = fem.Function(fem.functionspace(mesh, ("DG", 0)), name=REGION_MARKER + name)
    marker.x.array[:] = -1
    marker.regions = list(values)
    expressions = []
    for index, (region, value) in enumerate(values.items()):
        try:
            cells = slice(None) if has_default and index == 0 else domain.cells(region)
        except InputError as error:
            raise InputError(f"`{name}`: {error}") from None
        marker.x.array[marker.function_space.dofmap.list[cells, 0]] = index
        expressions.append(as_expression(value, domain, f"{name}[{region!r}]", *shapes))
    if anywhere(mesh.comm, (marker.x.array < 0).any()):
        others = [region for region in domain.regions if region not in values]
        missing = f"Add: {', '.join(others)}." if others else "Some cells are in no region listed."
        raise InputError(
            f'`{name}` needs a value in every region. {missing} Or give a value as "{DEFAULT}".'
        )
    if len({expression.ufl_shape for expression in expressions}) > 1:
        identity = ufl.Identity(mesh.topology.dim)
        expressions = [e if e.ufl_shape else e * identity for e in expressions]
    result = expressions[0]
    for index, expression in enumerate(expressions[1:], start=1):
        result = ufl.conditional(ufl.gt(marker, index - 0.5), expression, result)
    return result


def values_by_region(expression: Any) -> dict[Any, Expr] | None:
    """The dict that a coefficient was given as, with its values in UFL; else `None`."""
    if not isinstance(expression, ufl.classes.Conditional):
        return None
    regions = getattr(expression.ufl_operands[0].ufl_operands[0], "regions", None)
    values = {}
    for region in (regions or [])[:0:-1]:
        if not isinstance(expression, ufl.classes.Conditional):  # UFL merges equal branches.
            return None
        _, values[region], expression = expression.ufl_operands
    return {regions[0]: expression, **dict(reversed(values.items()))} if regions else None


def is_zero(expression: Expr) -> bool:
    """Whether a coefficient is now the number zero, or a tensor of such."""
    if isinstance(expression, ufl.classes.ListTensor):
        return all(map(is_zero, expression.ufl_operands))
    if isinstance(expression, fem.Constant):
        return not expression.value.any()
    return isinstance(expression, ufl.classes.Zero)


def holds_data(expression: Expr) -> bool:
    """Whether a coefficient holds a user's Function, as one from another solver does."""
    functions = [f for f in extract_coefficients(expression) if isinstance(f, fem.Function)]
    return any(not function.name.startswith((REGION_MARKER, STATE)) for function in functions)


def holds_state(expression: Expr) -> bool:
    """Whether a coefficient of a formulation depends on the solution."""
    return any(getattr(f, "name", None) == STATE for f in extract_coefficients(expression))


def nodes_of(expression: Expr, kinds: type | tuple[type, ...]) -> list[Expr]:
    """The sub-expressions of some kinds."""
    return [node for node in unique_pre_traversal(expression) if isinstance(node, kinds)]


def nodes_in_x(expression: Expr, kinds: type | tuple[type, ...]) -> list[Expr]:
    """The sub-expressions of some kinds that hold the coordinates."""
    return [node for node in nodes_of(expression, kinds) if nodes_of(node, ufl.SpatialCoordinate)]


def may_jump(expression: Expr) -> bool:
    """Whether a coefficient may jump inside a cell: it holds a callable, or a condition on x."""
    return bool(nodes_of(expression, Sampled) or nodes_in_x(expression, ufl.classes.Condition))


def differentiable(expression: Expr) -> Expr:
    """The same values, with a derivative of zero and not NaN where a root's argument is zero.

    The speed in a dispersion tensor is such a root, where the water stands still.
    """

    def guard(node: Expr, *operands: Expr) -> Expr:
        node = (
            node
            if all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
            else node._ufl_expr_reconstruct_(*operands)
        )
        if isinstance(node, ufl.classes.Sqrt):
            return ufl.conditional(ufl.eq(operands[0], 0), 0.0, node)
        if isinstance(node, ufl.classes.Power) and not isinstance(
            operands[1], ufl.classes.IntValue
        ):
            vanishes = ufl.And(ufl.eq(operands[0], 0), ufl.gt(operands[1], 0))
            return ufl.conditional(vanishes, 0.0, node)
        return node

    return map_expr_dag(guard, expression)
