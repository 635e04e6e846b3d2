"""Runs in time and nonlinear solves give the same on several ranks as on one."""

import os

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from nonlinear_problems import heated_plate, kovasznay

import vms_fenicsx as vms

os.environ["CC"] = "no-such-compiler"
POINTS = np.array([[0.3, 0.4], [0.8, 0.1]])


def in_time(comm, **options):
    domain = vms.rectangle((0, 0), (1, 1), (2, 1), comm=comm)  # One rank has no cell.
    t, x = fem.Constant(domain.mesh, 0.0), ufl.SpatialCoordinate(domain.mesh)
    pulse = vms.time_table(t, [0, 0.05], [0, 1], between="steps")
    problem = vms.AdvectionDiffusion(
        domain,
        velocity=(1, 0),
        diffusivity=0.1,
        source=lambda x: x[1] * float(t.value),
        bcs=[vms.Inflow(pulse, "left")],
    )
    *_, last = vms.evolve(
        problem, initial=x[0], times=[0, 0.1], time=t, time_tolerance=0.5, degree=1, **options
    )
    summed = last.boundary_flux("right", summed=True)
    return [*last.evaluate(POINTS), *last.evaluate(POINTS, "total"), summed, last.report.steps]


def nonlinear(comm, **options):
    problem = heated_plate(vms.rectangle((0, 0), (1, 1), (2, 1), comm=comm))
    solution = vms.solve(problem, degree=1, **options)
    return [*solution.evaluate(POINTS), solution.boundary_flux("left")]


def flow(comm, **options):
    problem = kovasznay(vms.rectangle((0, 0), (1, 1), 3, "triangle", comm=comm))[0]
    return vms.solve(problem, degree=1, **options).evaluate(POINTS).ravel()


for case, options in [
    (in_time, {"stabilization": "supg"}),
    (nonlinear, {"formulation": "mixed"}),
    *((nonlinear, {"strategy": name}) for name in ("assembled", "sparse", "iterative")),
    (flow, {}),
]:
    serial = case(MPI.COMM_SELF, enrichment=1, **options) if MPI.COMM_WORLD.rank == 0 else None
    shared = case(MPI.COMM_WORLD, enrichment=1, **options)
    assert shared == pytest.approx(MPI.COMM_WORLD.bcast(serial), abs=1e-8), (case, options)

# Trial steps make the conductivity negative, and not on every rank.
domain = vms.unit_interval(6)
phi = vms.unknown(domain)
problem = vms.AdvectionDiffusion(
    domain, velocity=0, diffusivity=(1 + phi) * (3 - phi), source=60, bcs=[vms.Dirichlet(0)]
)
peak = vms.solve(problem, degree=4, enrichment=0, guess=-0.9).evaluate([0.5])[0]
assert 3 * peak + peak**2 - peak**3 / 3 == pytest.approx(60 / 8, rel=1e-6)
