"""One workload with vms_fenicsx. Arguments: its name, and optionally the cells per side."""

import sys
import time
import warnings
from dataclasses import replace

from mpi4py import MPI

import ufl
from dolfinx import fem
from processes import peak_memory, publish
from workloads import WORKLOADS, Workload

import vms_fenicsx as vms


def build(workload: Workload) -> tuple[vms.AdvectionDiffusion, fem.Constant, dict]:
    """The problem, the Constant in its source, and the solver's options."""
    domain = (vms.unit_square if workload.dim == 2 else vms.unit_cube)(workload.cells)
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
    if len(sys.argv) > 2:
        workload = replace(workload, cells=int(sys.argv[2]))
    problem, offset, options = build(workload)
    comm.barrier()
    start = time.perf_counter()
    with vms.Solver(problem, **options) as solver:
        solution = solver.solve()
        first = time.perf_counter()
        offset.value = 2.0
        solver.solve()
        second = time.perf_counter()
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
