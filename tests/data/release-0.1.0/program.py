"""A user's program, written against release 0.1.0. Do not change it: later releases must run it.

Run as `python program.py FOLDER`. It prints its numbers, which 0.1.0 gave as in recorded.json.
"""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

import vms_fenicsx as vms
from vms_fenicsx.cases import load_problem

here, out, numbers = Path(__file__).parent, Path(sys.argv[1]), {}
domain = vms.rectangle((0, 0), (2, 1), (4, 3), "triangle", grading={"right": 2})
x, y = ufl.SpatialCoordinate(domain.mesh)
inlet = fem.Constant(domain.mesh, 1.0)
bcs = [vms.Inflow(inlet, "left"), vms.Robin(0.3, 2.0, "top"), vms.Dirichlet(x / 2, on="bottom")]
problem = vms.AdvectionDiffusion(
    domain, velocity=(1, 0), diffusivity=lambda x: 0.1 + x[1] / 20, reaction=0.2, bcs=bcs
)
methods = {
    "direct": {},
    "mixed": {"formulation": "mixed", "strategy": "iterative"},
    "assembled": {"strategy": "assembled", "projector": "l2", "jit_options": {}},
    "stabilized": {"stabilization": "supg", "bounds": (0, None)},
}
for name, options in methods.items():
    solution = vms.solve(problem, degree=2, enrichment=2, **options)
    at = solution.evaluate([(1.3, 0.4)])[0]
    numbers[name] = [at, solution.boundary_flux("top"), solution.mean("total", on="right")]
with vms.Solver(problem, degree=1, enrichment=1, petsc_options_prefix="mine_") as solver:
    solver.solve().write(out / "arrays.npz")
    inlet.value = 3.0
    again = solver.solve()
    kernel = solver.greens.fine_scale.kernel((0.7, 0.4))
    numbers["again"] = [*again.extrema(), solver.correction.norm(), again.integral(kernel**2)]

exact = ufl.sin(x) * y
projection = vms.project(problem, exact, degree=1, enrichment=3, stabilization="supg")
numbers["errors"] = list(vms.errors(projection, exact).values())[:2]
own = vms.VariationalProblem(
    domain,
    element=lambda degree: basix.ufl.element("P", "triangle", degree),
    symmetric=lambda u, v: ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    remainder=lambda u, v: 5 * u.dx(1) * v * ufl.dx,
    load=lambda v: y * v * ufl.ds,
    bcs=[vms.Dirichlet(0.0, "left")],
)
numbers["own forms"] = [vms.solve(own, degree=1, strategy="condensed").integral()]
case = load_problem(here / "case.toml", {"parameters.phi": 320.0})
numbers["case"] = [vms.solve(case, degree=1).mean("total")]
stored = vms.load_solution(here / "results" / "checkpoint.npz")
numbers["checkpoint"] = [stored.mean(), stored.boundary_flux("bottom"), stored.report["degree"]]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({name: np.array(values).tolist() for name, values in numbers.items()}))
