"""Raises while each kind of object is a temporary, and ends with an uncaught NameError."""

import sys
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem, mesh

import vms_fenicsx as vms

COMM, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])


def own_mesh(comm=COMM):
    grid = mesh.create_rectangle(comm, [(0, 0), (3, 1)], (3, 2))
    grid.comm.allreduce(1)
    return grid


def problem(domain=None):
    domain = domain or vms.rectangle((0, 0), (3, 1), (3, 2))
    return vms.AdvectionDiffusion(domain, velocity=(2, 1), diffusivity=0.5, bcs=[vms.Dirichlet(1)])


def used_solver(**options):
    solver = vms.Solver(problem(), degree=1, **options)
    solver.solve()
    return solver


def loaded():
    vms.solve(problem(), degree=1).save(FOLDER / "a.vms")
    return vms.load_solution(FOLDER / "a.vms")


TEMPORARIES = [
    lambda: vms.unit_cube(1),
    lambda: vms.unit_square(2).mapped(lambda x: 2 * x, degree=2),
    lambda: vms.read_mesh(FOLDER / "rooms.msh"),
    lambda: vms.Domain(own_mesh()),
    lambda: vms.Domain(own_mesh(COMM.Split(COMM.rank % 2))).mesh,
    lambda: fem.Function(fem.functionspace(vms.unit_square(2).mesh, ("P", 1))),
    lambda: problem(own_mesh()),
    lambda: used_solver(),
    lambda: used_solver(strategy="iterative"),
    lambda: used_solver(strategy="assembled").correction,
    lambda: used_solver().greens.symmetric,
    lambda: vms.solve(problem(), degree=1).total,
    lambda: vms.solve(problem(own_mesh()), degree=2, formulation="mixed"),
    loaded,
]

for make in TEMPORARIES:
    try:
        print(make(), 1 / 0)
    except ZeroDivisionError:
        COMM.allreduce(1)
print(used_solver(), kapa)  # noqa: F821
