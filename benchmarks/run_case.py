"""One case of the sweep. Arguments: formulation, cell, cells per side, p, k, strategy."""

import sys
import warnings

from processes import clock, publish
from run_vms import build
from workloads import Workload

import vms_fenicsx as vms

warnings.simplefilter("ignore", vms.ResolutionWarning)
formulation, cell, strategy = sys.argv[1], sys.argv[2], sys.argv[6]
dim, simplices = 2 + cell.endswith("hedron"), cell in ("triangle", "tetrahedron")
workload = Workload(formulation, dim, *map(int, sys.argv[3:6]), simplices=simplices, uniform=True)
problem, _, options = build(workload)
start = clock()
report = vms.solve(problem, strategy=strategy, **options).report
seconds = clock() - start
publish(
    seconds=seconds, unknowns=report.fine_unknowns, auto=vms.Solver(problem, **options).strategy
)
