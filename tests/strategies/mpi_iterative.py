"""Run by test_iterative.py: each rung solves on several ranks, and PETSc reads its options."""

import warnings

from mpi4py import MPI

import numpy as np
from unread_options import on_every_rung, solve_every_way, unread_defaults

import vms_fenicsx as vms

warnings.simplefilter("ignore", vms.ResolutionWarning)
with unread_defaults() as (unread, _):
    solve_every_way()
assert not unread, unread

bcs = [vms.Dirichlet(1.0, "left")]
lone = vms.AdvectionDiffusion(vms.unit_cube(1), velocity=0, diffusivity=1, source=2, bcs=bcs)
for formulation in ("direct", "mixed"):
    with on_every_rung():  # One rank has no cell.
        solution = vms.solve(
            lone, degree=3, enrichment=1, formulation=formulation, strategy="iterative"
        )
    np.testing.assert_allclose(solution.evaluate([[0.5, 0.2, 0.7]]), 1.75, rtol=1e-8)
if MPI.COMM_WORLD.rank == 0:
    print("every rung works")
