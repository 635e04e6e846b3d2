"""The 3D scaling problem. Arguments: cells per side, kappa, strategy, and "supg" or "none"."""

import sys

from mpi4py import MPI

import numpy as np
from processes import clock, peak_memory, publish

import vms_fenicsx as vms

comm, idle = MPI.COMM_WORLD, peak_memory()
cells, kappa, strategy = int(sys.argv[1]), float(sys.argv[2]), sys.argv[3]
problem = vms.AdvectionDiffusion(
    vms.unit_cube(cells),
    velocity=(1, 0.7, 0.4),
    diffusivity=kappa,
    source=1,
    bcs=[vms.Dirichlet(0)],
)
stabilization = "supg" if sys.argv[4] == "supg" else None
comm.barrier()
start = clock()
with vms.Solver(
    problem, degree=2, enrichment=2, strategy=strategy, stabilization=stabilization
) as solver:
    solution = solver.solve()
    seconds, estimate = clock() - start, solver.estimated_memory
memory, data = comm.allreduce(peak_memory()), comm.allgather(peak_memory() - idle)
values = solution.evaluate(np.random.default_rng(0).random((200, 3)))
if comm.rank == 0:
    publish(
        seconds=seconds,
        memory=memory,
        estimate=estimate,
        largest_share=max(data) / sum(data),
        largest_data=max(data),
        values=values.tolist(),
        report=dict(solution.report),
    )
