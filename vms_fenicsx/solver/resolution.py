"""Noticing that the fine space misses a layer."""

from mpi4py import MPI

import numpy as np
import ufl

from vms_fenicsx import cellwise
from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.caching import Cached
from vms_fenicsx.cellwise import CellwiseForm
from vms_fenicsx.formulations.transport import Transport
from vms_fenicsx.parallel import anywhere, together
from vms_fenicsx.problem.validation import inputs_of

_LAYER_PECLET = 1.1
_MISMATCH = 0.25


class ResolutionCheck:
    """Two conditions, the cheap one first.

    Degree d resolves layers down to about h / d^2, so only cells whose Péclet number exceeds a
    multiple of d^2 can miss one. If they do, the solution oscillates, and leaves a pointwise
    residual there that is not small beside the terms of the equation.
    """

    def __init__(self) -> None:
        self._peclet: Cached[np.ndarray] = Cached()

    def cell_peclet(self, transport: Transport, discretization: Discretization) -> np.ndarray:
        """The largest Péclet number at a few points of each owned cell."""
        mesh, problem = transport.mesh, transport.problem

        def sample() -> np.ndarray:
            with together(mesh.comm):
                rule = cellwise.quadrature(mesh.basix_cell(), 2)
                values = cellwise.sample(transport.peclet(), mesh, rule)
            return np.nan_to_num(values).max(axis=1)

        stamp = discretization.snapshot.stamp(inputs_of(problem.velocity, problem.diffusivity))
        return self._peclet.get(sample, *stamp)

    @staticmethod
    def mismatch(transport: Transport, total: np.ndarray, suspects: np.ndarray) -> float:
        """The relative pointwise residual in the cells of the mask `suspects`. Collective."""
        mesh = transport.mesh
        if not anywhere(mesh.comm, suspects.any()):
            return 0.0
        dx = ufl.Measure("dx", domain=mesh, subdomain_data=[(0, np.flatnonzero(suspects))])(0)
        left, terms = (
            CellwiseForm(density * dx, mesh, 2 * transport.fine_degree).evaluate().per_cell().sum()
            for density in transport.mismatch(transport.fine.function(total))
        )
        left, terms = mesh.comm.allreduce(np.array([left, terms]))
        return float(np.sqrt(left / terms)) if terms > 0 else 0.0

    def complaint(
        self, transport: Transport, discretization: Discretization, total: np.ndarray
    ) -> tuple[float, str | None]:
        """The largest cell Péclet number, and the text of a warning if one is due. Collective."""
        peclet, degree = self.cell_peclet(transport, discretization), transport.fine_degree
        largest = transport.mesh.comm.allreduce(float(peclet.max(initial=0.0)), op=MPI.MAX)
        suspects = peclet > _LAYER_PECLET * degree**2
        if not transport.cure or self.mismatch(transport, total, suspects) < _MISMATCH:
            return largest, None
        return largest, (
            f"The fine space of degree {degree} misses a layer at a cell Péclet number of "
            f"{largest:.3g}, so the solution oscillates. Use {transport.cure}, or refine the mesh "
            "or raise `enrichment`."
        )
