"""What the data will do in time, found ahead of the run so that no step can skip it.

A signal is a part of the data that depends on the time alone, such as exp(-(t - 5)^2) in a source.
Signals cost next to nothing, and so are sampled far more densely than any run would step.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as nodes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from vms_fenicsx import cellwise
from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.parallel import together
from vms_fenicsx.problem.time_data import Table, TimeData
from vms_fenicsx.problem.validation import inputs_of
from vms_fenicsx.transient.clock import callables_in, data_of, probe_points

_SAMPLES, _SAMPLES_OF_CALLABLES = 2**15 + 1, 2**12 + 1
_NEAR = 2.0 ** -np.arange(8, 44, 0.25)  # Shares of the run, for samples around a t - t0.
_BISECTIONS = 90
_TIMELESS = (fem.Constant, nodes.ConstantValue, nodes.MultiIndex, nodes.Label)

type Signal = Callable[[np.ndarray], np.ndarray]


class Signals(NamedTuple):
    """The course of the data over a run.

    Attributes:
        breaks: The times at which they jump or bend.
        centres: Where a t - t0 vanishes inside a function of space and time, as at a pulse's peak.
        curves: Times and values of each signal.
        inputs: The Constants that all this depends on.
    """

    breaks: np.ndarray
    centres: np.ndarray
    curves: list[tuple[np.ndarray, np.ndarray]]
    inputs: list[fem.Constant]


NO_SIGNALS = Signals(np.empty(0), np.empty(0), [], [])


def find_signals(
    discretization: Discretization, clock: fem.Constant, start: float, end: float
) -> Signals:
    """The signals between two times, the same on every rank. Collective."""
    comm, mesh = discretization.comm, discretization.formulation.mesh
    data = data_of(discretization)
    tree = _Tree([expand_derivatives(item) for item in data], clock, mesh)
    knots = [item.knots for item in discretization.inputs if isinstance(item, TimeData)]
    root = comm.allreduce(comm.rank if len(cellwise.owned_cells(mesh)) else comm.size, op=MPI.MIN)
    found = NO_SIGNALS
    with together(comm), np.errstate(all="ignore"):
        if comm.rank == root:
            found = _survey(tree, np.concatenate([[start], *knots]), start, end)
    breaks, centres, curves = comm.bcast(found[:3], root)
    points, times = (
        probe_points(discretization.formulation),
        np.linspace(start, end, _SAMPLES_OF_CALLABLES),
    )
    for sampled in callables_in(data):
        if sampled.reads:
            values = _course(sampled, clock, points, times)
            comm.Allreduce(MPI.IN_PLACE, values)
            jumps = _jumps(sampled, clock, points, times, values, comm)
            breaks = np.concatenate([breaks, jumps])
            curves.append((times, values))
    inputs = [x for x in inputs_of(*tree.timed) if x is not clock and not isinstance(x, Table)]
    return Signals(np.unique(breaks), centres, curves, inputs)


class _Tree:
    """The nodes of some expressions, by whether they hold the time and anything else that varies.

    Attributes:
        timed: The scalars and the conditions that depend on the time alone.
        mixed: The nodes that depend on the time and on more.
    """

    def __init__(self, data: list[Expr], clock: fem.Constant, mesh: Mesh) -> None:
        self.clock, self._mesh = clock, mesh
        self.timed: list[Expr] = []
        self.mixed: list[Expr] = []
        self._kinds: dict[Expr, tuple[bool, bool]] = {}
        self._data = data
        for node in (node for item in data for node in unique_post_traversal(item)):
            if node in self._kinds:
                continue
            below = [self._kinds[operand] for operand in node.ufl_operands]
            in_time = node is clock or isinstance(node, Table) or any(t for t, _ in below)
            other = any(x for _, x in below) if below else not isinstance(node, _TIMELESS)
            self._kinds[node] = in_time, other
            if in_time and (other or not _is_scalar(node)):
                self.mixed.append(node)
            elif in_time:
                self.timed.append(node)

    def largest(self) -> list[Expr]:
        """The `timed` nodes that are no part of another, as numbers."""
        timed = set(self.timed)
        tops = [*self._data, *(operand for node in self.mixed for operand in node.ufl_operands)]
        return [
            ufl.conditional(node, 1.0, 0.0) if isinstance(node, nodes.Condition) else node
            for node in dict.fromkeys(tops)
            if node in timed
        ]

    def inside_mixed_functions(self) -> set[Expr]:
        """All nodes in the arguments of functions of both space and time."""
        kinds = (nodes.MathFunction, nodes.Condition, nodes.MinValue, nodes.MaxValue)
        functions = [node for node in self.mixed if isinstance(node, kinds)]
        return {inner for node in functions for inner in unique_post_traversal(node)}

    def switches(self) -> Iterator[Expr]:
        """Expressions of the time at whose zeros the data jump or bend."""
        for node in self.timed:
            if isinstance(node, nodes.Abs):
                yield node.ufl_operands[0]
            elif isinstance(node, nodes.BinaryCondition | nodes.MinValue | nodes.MaxValue):
                left, right = node.ufl_operands
                if not isinstance(left, nodes.Condition):
                    yield left - right

    def signal(self, expression: Expr) -> Signal:
        """An expression of the time, for arrays of times. Each time poses as a point of a cell."""
        mesh, now = self._mesh, [np.empty(0)]

        def looked_up(table: Table, _: np.ndarray) -> np.ndarray:
            return table.at(now[0])

        stand_ins = {self.clock: cellwise.Sampled(mesh, (), lambda _: now[0])}
        for table in inputs_of(expression):
            if isinstance(table, Table):
                stand_ins[table] = cellwise.Sampled(mesh, (), partial(looked_up, table))
        sampler = cellwise.Sampler(ufl.replace(expression, stand_ins), mesh)

        def values(times: np.ndarray) -> np.ndarray:
            now[0] = times
            rule = cellwise.Rule(mesh.basix_cell(), np.zeros((len(times), mesh.topology.dim)))
            return sampler(rule, np.zeros(1, dtype=np.int32))[0]

        return values


def _is_scalar(node: Expr) -> bool:
    if isinstance(node, nodes.Condition):
        return True
    lists = (nodes.ExprList, nodes.ExprMapping)
    return not (isinstance(node, lists) or node.ufl_shape or node.ufl_free_indices)


def _survey(tree: _Tree, knots: np.ndarray, start: float, end: float) -> Signals:
    def with_more(times: np.ndarray, more: np.ndarray) -> np.ndarray:
        return np.union1d(times, more[(start <= more) & (more <= end)])

    times = with_more(np.linspace(start, end, _SAMPLES), knots)
    offsets, mixed = (end - start) * np.concatenate([-_NEAR, _NEAR]), tree.inside_mixed_functions()
    centres = [np.empty(0)]
    for node in tree.timed:
        if isinstance(node, nodes.Sum) and len(zeros := _zeros(tree.signal(node), times)) == 1:
            times = with_more(times, zeros + offsets)
            centres += [zeros] * (node in mixed)
    breaks = np.concatenate([knots, *(_zeros(tree.signal(x), times) for x in tree.switches())])
    for side in (-1, 1):
        times = with_more(times, breaks + side * 16 * np.spacing(np.abs(breaks) + (end - start)))
    curves = [(times, _finite(tree.signal(node)(times))) for node in tree.largest()]
    return Signals(breaks, np.concatenate(centres), curves, [])


def _zeros(signal: Signal, times: np.ndarray) -> np.ndarray:
    """Where a signal becomes positive or ceases to be, to the last digit."""
    positive = signal(times) > 0
    changes = np.flatnonzero(positive[1:] != positive[:-1])
    if not len(changes):
        return np.empty(0)
    low, high = times[changes], times[changes + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if ((middle == low) | (middle == high)).all():
            break
        before = (signal(middle) > 0) == positive[changes]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high


def _course(
    sampled: cellwise.Sampled, clock: fem.Constant, points: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """A callable's sum over this rank's `points`, with uneven weights, at each of the times."""
    values, now = np.zeros(len(times)), float(clock.value)
    weights = 2 + np.sin(1e3 * points.sum(axis=0) / (np.abs(points).max(initial=0.0) or 1.0))
    for index, time in enumerate(times if points.size else ()):
        clock.value = time
        with suppress(InputError):  # The step that meets this failure will report it.
            values[index] = (_finite(sampled.function(points)) * weights).sum()
    clock.value = now
    return values


def _jumps(
    sampled: cellwise.Sampled,
    clock: fem.Constant,
    points: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    comm: MPI.Comm,
) -> np.ndarray:
    """The times at which a callable's course jumps. Collective."""
    steps = np.abs(np.diff(values))
    beside = np.pad(steps, 1)
    suspects = np.flatnonzero(
        steps > 10 * np.minimum(beside[:-2], beside[2:]) + 1e-6 * np.ptp(values)
    )
    ends = np.array([times[suspects], times[suspects + 1]])
    levels, columns = np.array([values[suspects], values[suspects + 1]]), np.arange(len(suspects))
    for _ in range(_BISECTIONS if len(suspects) else 0):
        middle = ends.mean(axis=0)
        found = _course(sampled, clock, points, middle)
        comm.Allreduce(MPI.IN_PLACE, found)
        side = np.abs(levels - found).argmin(axis=0)
        ends[side, columns], levels[side, columns] = middle, found
    return ends[1, np.abs(levels[1] - levels[0]) > steps[suspects] / 2]


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)
