"""Initial values that keep the amount that they store."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from ufl.core.expr import Expr

from vms_fenicsx.solver.equations import Equations
from vms_fenicsx.solver.given_fields import interpolated
from vms_fenicsx.solver.loads import assemble_load
from vms_fenicsx.transient.equations import Starter


def projected(unknown: Expr, equations: Equations, starter: Starter) -> np.ndarray:
    """The fine array that stores as much as an unknown does, as each free test function sees it.

    So a sharp spill keeps its amount. The fixed dofs keep the unknown's own values, whatever the
    essential data say. Collective.
    """
    formulation, space = equations.formulation, equations.space
    state = interpolated(unknown, formulation)
    equations.hold(state)
    u, v = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
    storage = formulation.storage(u, v) + formulation.storage_remainder(u, v)
    missing = ufl.replace(storage, {u: unknown - space.function(state)})
    load = space.with_ghosts(assemble_load(equations.discretization, missing))
    state += starter.invert(load * ~equations.fixed) / starter.instant
    equations.hold(state)
    return state
