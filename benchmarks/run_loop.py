"""200 solvers made and destroyed in one process. Argument: the strategy."""

import ctypes
import gc
import sys
import warnings
from dataclasses import replace

from mpi4py import MPI

import psutil
from processes import publish
from run_vms import build
from workloads import WORKLOADS

import vms_fenicsx as vms

warnings.simplefilter("ignore", vms.ResolutionWarning)
problem, _, options = build(replace(WORKLOADS["direct-2d"], cells=6, degree=2, enrichment=2))
process, resident = psutil.Process(), []
# Free pages that glibc still holds would hide a leak, or pass for one.
trim = getattr(ctypes.CDLL(None), "malloc_trim", int)
for index in range(220):
    options["formulation"] = ("direct", "mixed")[index % 2]
    with vms.Solver(problem, strategy=sys.argv[1], **options) as solver:
        solver.solve()
    if index in (19, 219):
        gc.collect()
        trim(0)
        resident.append(MPI.COMM_WORLD.allreduce(process.memory_info().rss))
if MPI.COMM_WORLD.rank == 0:
    publish(after_warm_up=resident[0], at_end=resident[1])
