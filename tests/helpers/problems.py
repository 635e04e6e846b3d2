"""Problems with known solutions, written apart from the package's own copies."""

from mpi4py import MPI

import numpy as np
import ufl

import vms_fenicsx as vms
from vms_fenicsx.cellwise import integrate

PAPER_CASES = {  # nu, epsilon, alpha
    "2d": (0.01, 0.1, 100),
    "2d-smooth": (0.08, 0.1, 12.5),
    "2d-peclet-50": (0.02, 1, 50),
    "2d-peclet-200": (0.005, 1, 200),
    "2d-anisotropic": (None, None, 100),
}


def layer(s, alpha):
    return s - (ufl.exp(alpha * (s - 1)) - np.exp(-alpha)) / (1 - np.exp(-alpha))


def curvilinear(x):
    bump = 0.075 * np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])
    return np.array([x[0] + bump, x[1] - bump])


def manufactured(domain, exact, velocity, diffusivity, bcs=None, **others):
    c = ufl.as_vector(velocity)
    source = ufl.dot(c, ufl.grad(exact)) - ufl.div(diffusivity * ufl.grad(exact))
    bcs = bcs or [vms.Dirichlet(exact)]
    return vms.AdvectionDiffusion(
        domain, velocity=velocity, diffusivity=diffusivity, source=source, bcs=bcs, **others
    )


def paper_case(name, cells, comm=MPI.COMM_WORLD):
    """The problem and its exact solution."""
    bcs = [vms.Dirichlet(0.0)]
    if name == "1d":
        domain = vms.unit_interval(cells, comm=comm)
        problem = vms.AdvectionDiffusion(domain, velocity=1, diffusivity=0.01, source=1, bcs=bcs)
        return problem, layer(ufl.SpatialCoordinate(domain.mesh)[0], 100)
    domain = vms.unit_square(cells, comm=comm)
    if name.endswith("-curvilinear"):
        domain = domain.mapped(curvilinear, degree=8)
    nu, epsilon, alpha = PAPER_CASES[name.removesuffix("-curvilinear")]
    x, y = ufl.SpatialCoordinate(domain.mesh)
    if nu is None:
        kappa = ufl.as_matrix([[1, 0], [0, 1e-6]])
    else:
        a = nu * (1 + (1 - epsilon) * ufl.sin(2 * np.pi * x) * ufl.cos(2 * np.pi * y))
        b = nu * (1 + (1 - epsilon) * ufl.cos(2 * np.pi * x) * ufl.sin(2 * np.pi * y))
        kappa = ufl.as_matrix([[a, ufl.sqrt(a * b) / 2], [ufl.sqrt(a * b) / 2, b]])
    exact = layer(x, alpha) * layer(y, alpha)
    return manufactured(domain, exact, (1.0, 1.0), kappa, bcs), exact


def layers(domain, nu, velocity=(1.0, 1.0)):
    """The paper's 2D solution with kappa = nu I, and layers that suit the velocity."""
    x = ufl.SpatialCoordinate(domain.mesh)
    along = [x[i] if c > 0 else 1 - x[i] for i, c in enumerate(velocity)]
    first, second = (layer(s, abs(c) / nu) for s, c in zip(along, velocity, strict=True))
    source = abs(velocity[0]) * second + abs(velocity[1]) * first
    problem = vms.AdvectionDiffusion(
        domain, velocity=velocity, diffusivity=nu, source=source, bcs=[vms.Dirichlet(0.0)]
    )
    return problem, first * second


def eriksson_johnson(domain, kappa):
    x, y = ufl.SpatialCoordinate(domain.mesh)
    root = np.sqrt(1 + 4 * kappa**2 * np.pi**2)
    fast, slow = (1 + root) / (2 * kappa), -2 * kappa * np.pi**2 / (1 + root)
    profile = (ufl.exp(slow * (x - 1)) - ufl.exp(fast * (x - 1))) / (np.exp(-slow) - np.exp(-fast))
    exact = ufl.cos(np.pi * y) * profile
    bcs = [vms.Dirichlet(exact, on=["left", "right"])]
    return vms.AdvectionDiffusion(domain, velocity=(1, 0), diffusivity=kappa, bcs=bcs), exact


def distance(found, expected, domain):
    """The relative L2 distance."""
    gap, size = (integrate(ufl.inner(u, u), domain.mesh, 10) for u in (found - expected, expected))
    return np.sqrt(gap / size) if gap else 0.0


def smooth_data(mesh):
    """A velocity, a full diffusivity tensor, a source and a boundary value, all varying."""
    x, dim = ufl.SpatialCoordinate(mesh), mesh.topology.dim
    c = ufl.as_vector(
        [1 + 0.3 * ufl.sin(x[i - 1 if i else dim - 1] + x[i]) - 0.3 * i for i in range(dim)]
    )
    kappa = 0.05 * (1 + x[0] ** 2) * ufl.Identity(dim) + 0.02 * ufl.outer(c, c)
    return c, kappa, ufl.exp(x[dim - 1]), 1 + ufl.cos(2 * x[0] + x[dim - 1])


def every_condition(domain, scale=1.0, **others):
    """Problems that between them have each kind of condition, and a reaction of both signs."""
    c, kappa, f, g = smooth_data(domain.mesh)
    x = ufl.SpatialCoordinate(domain.mesh)
    if domain.mesh.topology.dim == 1:
        choices = [
            [vms.Dirichlet(g, on="left"), vms.Neumann(0.2 * scale, on="right")],
            [vms.Inflow(g, on="left"), vms.Robin(2.0, g, on="right")],
        ]
    else:
        flow = [vms.Inflow(g, on="left"), vms.Neumann(0.1 * scale * g, on="right")]
        choices = [[*flow, vms.Dirichlet(g, on="bottom"), vms.Robin(1 + x[0], 0.5, on="top")]]
    data = {"velocity": c, "diffusivity": scale * kappa, "source": f, "reaction": x[0] - 0.2}
    return [vms.AdvectionDiffusion(domain, bcs=bcs, **data, **others) for bcs in choices]


def h1_distance(found, expected, domain):
    gap, size = (
        integrate(u**2 + ufl.dot(ufl.grad(u), ufl.grad(u)), domain.mesh, 8)
        for u in (found - expected, expected)
    )
    return np.sqrt(gap / size)
