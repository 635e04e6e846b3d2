"""Run by test_iterative.py: each rung solves on several ranks, and PETSc reads its options."""

import warnings
from unittest import mock

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from unread_options import on_every_rung, solve_every_way, unread_defaults

import vms_fenicsx as vms
from vms_fenicsx.strategies import iterative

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

coarse_space, marker = iterative.coarse_space, PETSc.Vec().create(MPI.COMM_SELF)


def watched(*arguments, **options):
    coarse = coarse_space(*arguments, **options)
    coarse.image.compose("marker", marker)  # Holds a reference for as long as it lives.
    return coarse


cube = vms.AdvectionDiffusion(vms.unit_cube(3), velocity=0, diffusivity=1, source=2, bcs=bcs)
with mock.patch.object(iterative, "coarse_space", watched):
    vms.solve(cube, degree=2, enrichment=1, strategy="iterative")
PETSc.garbage_cleanup(cube.domain.mesh.comm)
assert marker.getRefCount() == 1, "a coarse level leaked"
if MPI.COMM_WORLD.rank == 0:
    print("every rung works")
