"""One workload with vms_fenicsx. Arguments: its name, then optionally a strategy and the cells."""

import sys
import warnings
from dataclasses import replace

from mpi4py import MPI

import ufl
from dolfinx import fem
from processes import clock, peak_memory, publish
from workloads import WORKLOADS, Workload

import vms_fenicsx as vms


def build(workload: Workload) -> tuple[vms.AdvectionDiffusion, fem.Constant, dict]:
    """The problem, the Constant in its source, and the solver's options."""
    domain = (vms.unit_square if workload.dim == 2 else vms.unit_cube)(
        workload.cells, workload.cell
    )
    x, offset = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, 1.0)
    problem = vms.AdvectionDiffusion(
        domain,
        velocity=(1.0,) * workload.dim,
        diffusivity=workload.diffusivity(ufl, x[0], x[1]),
        source=offset + x[0],
        bcs=[vms.Dirichlet(0.0)],
    )
    names = ("degree", "enrichment", "formulation", "quadrature_degree", "stabilization")
    return problem, offset, {name: getattr(workload, name) for name in names}


def main() -> None:
    warnings.simplefilter("ignore", vms.ResolutionWarning)
    comm, workload = MPI.COMM_WORLD, WORKLOADS[sys.argv[1]]
    strategy = sys.argv[2] if len(sys.argv) > 2 else "auto"
    if len(sys.argv) > 3:
        workload = replace(workload, cells=int(sys.argv[3]))
    problem, offset, options = build(workload)
    comm.barrier()
    start = clock()
    with vms.Solver(problem, strategy=strategy, **options) as solver:
        solution = solver.solve()
        first = clock()
        offset.value = 2.0
        solver.solve()
        second = clock()
    memory, values = comm.allreduce(peak_memory()), solution.evaluate(workload.points)
    if comm.rank == 0:
        publish(
            seconds=first - start,
            again=second - first,
            memory=memory,
            values=values.tolist(),
            report=dict(solution.report),
        )


if __name__ == "__main__":
    main()
