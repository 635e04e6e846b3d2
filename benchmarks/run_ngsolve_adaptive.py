"""NGSolve's adaptive loop on a classical problem: NAME DEGREE SECONDS SAMPLES.npz

SUPG with static condensation and UMFPACK, on Netgen's meshes and by its bisection. The indicator
is the recovered gradient's, as in NGSolve's tutorial, scaled by the cell size to aim at L2.
"""

import sys
import time

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from ngsolve.meshes import MakeStructured2DMesh
from processes import publish

ng.SetNumThreads(1)
name, degree, budget, samples = (
    sys.argv[1],
    int(sys.argv[2]),
    float(sys.argv[3]),
    np.load(sys.argv[4]),
)
x, y = ng.x, ng.y
if name == "hemker":
    geometry = SplineGeometry()
    geometry.AddRectangle((-3, -3), (9, 3), bcs=("wall", "wall", "wall", "inlet"))
    geometry.AddCircle((0, 0), 1, leftdomain=0, rightdomain=1, bc="cylinder", maxh=0.07)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=0.4))
    c, kappa, held, data = (1, 0), 1e-4, "inlet|cylinder", ng.IfPos(x + 2, 1, 0)
elif name == "skew_advection":
    mesh = MakeStructured2DMesh(False, 20, 20)
    c, kappa, held = (0.5, -(3**0.5) / 2), 1e-8, ".*"
    data = ng.IfPos(y - 0.7, ng.IfPos(x - 1 + 1e-12, 0, 1), 0)
else:
    mesh = MakeStructured2DMesh(False, 16, 16)
    c, kappa, held, data = (1, 0), 1e-4, "left|right", (1 - x) * ng.cos(np.pi * y)
c, h = ng.CF(c), ng.specialcf.mesh_size
tau = 1 / ng.sqrt((2 * degree / h) ** 2 + 9 * (4 * kappa * degree**2 / h**2) ** 2)


def solved() -> ng.GridFunction:
    if name == "hemker":
        mesh.Curve(2)
    space = ng.H1(mesh, order=degree, dirichlet=held)
    (u, v), phi = space.TnT(), ng.GridFunction(space)
    residual = c * ng.grad(u) - kappa * ng.Trace(u.Operator("hesse"))
    integrand = kappa * ng.grad(u) * ng.grad(v) + c * ng.grad(u) * v
    form = ng.BilinearForm(space, condense=True)
    form += (integrand + tau * residual * c * ng.grad(v)).Compile() * ng.dx
    form.Assemble()
    phi.Set(data, definedon=mesh.Boundaries(held))
    phi.vec.data -= form.mat.Inverse(space.FreeDofs(True), "umfpack") * (form.mat * phi.vec)
    phi.vec.data += form.harmonic_extension * phi.vec
    return phi


def refine(phi: ng.GridFunction) -> None:
    recovered = ng.GridFunction(ng.HDiv(mesh, order=degree - 1))
    recovered.Set(ng.grad(phi))
    rest = h * (ng.grad(phi) - recovered)
    shares = ng.Integrate(rest * rest, mesh, order=2 * degree, element_wise=True).NumPy()
    falling = np.sort(shares)[::-1]
    count = max(np.searchsorted(falling.cumsum(), 0.9 * shares.sum()), int(0.15 * len(shares)))
    mesh.ngmesh.Elements2D().NumPy()["refine"] = shares >= falling[count]
    mesh.Refine()


curve, seconds = [], 0.0
while seconds < budget:
    start = time.process_time()
    if curve:
        refine(phi)  # noqa: F821
    phi = solved()
    seconds += time.process_time() - start
    places = mesh(*np.ascontiguousarray(samples["points"].T))
    inside = places["nr"] >= 0
    error = np.abs(phi(places[inside])[:, 0] - samples["values"][inside]).mean()
    curve.append((seconds, float(error)))
publish(curve=curve)
