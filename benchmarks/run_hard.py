"""One hard problem, with p = 2, k = 2 and SUPG. Arguments: its name, refinement and strategy."""

import logging
import sys

from mpi4py import MPI

import numpy as np
from hard_problems import PROBLEMS
from processes import clock, peak_memory, publish

import vms_fenicsx as vms


class LastRung(logging.Handler):
    """Reads the preconditioner off the solver's log."""

    rung = "the first"

    def emit(self, record: logging.LogRecord) -> None:
        if record.name.endswith("ladder") and isinstance(record.args, tuple):
            self.rung = str(record.args[-1])


comm, log, last = MPI.COMM_WORLD, logging.getLogger("vms_fenicsx"), LastRung()
log.setLevel(logging.INFO)
log.addHandler(last)
problem = PROBLEMS[sys.argv[1]](float(sys.argv[2]))
comm.barrier()
start = clock()
solution = vms.solve(problem, degree=2, enrichment=2, stabilization="supg", strategy=sys.argv[3])
seconds, memory = comm.allreduce(clock() - start, op=MPI.MAX), comm.allreduce(peak_memory())

# The middles of 200 cells, which are the same on any number of ranks.
mesh = problem.domain.mesh
owned = mesh.topology.index_map(3).size_local
chosen = mesh.topology.original_cell_index[:owned] % (solution.report.cells // 200) == 0
middles = np.vstack(
    comm.allgather(mesh.geometry.x[mesh.geometry.dofmaps[0][:owned][chosen]].mean(1))
)
points = middles[np.lexsort(middles.round(10).T)]
values = [solution.evaluate(points, field) for field in ("total", "resolved")]
if comm.rank == 0:
    publish(
        seconds=seconds,
        memory=memory,
        values=np.concatenate(values).tolist(),
        rung=last.rung,
        report=dict(solution.report),
    )
