"""Nonlinear problems that several tests solve."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl

import vms_fenicsx as vms


def burgers(domain, left=1.1):
    return vms.AdvectionDiffusion(
        domain,
        velocity=ufl.as_vector([vms.unknown(domain) / 2]),
        diffusivity=0.1,
        conservative=True,
        bcs=[vms.Dirichlet(left, "left"), vms.Dirichlet(-1.0, "right")],
    )


def bratu(domain, strength):
    source = strength * ufl.exp(vms.unknown(domain))
    return vms.AdvectionDiffusion(
        domain, velocity=0, diffusivity=1, source=source, bcs=[vms.Dirichlet(0)]
    )


def heated_plate(domain):
    """Nonlinear in every term."""
    phi = vms.unknown(domain)
    return vms.AdvectionDiffusion(
        domain,
        velocity=(phi, 0),
        diffusivity=0.1 + phi**2,
        reaction=phi**2,
        source=1,
        bcs=[vms.Dirichlet(1, "left"), vms.Dirichlet(0, "right")],
    )


def velocity(w):
    return ufl.as_vector([w[0], w[1]])


def navier_stokes(domain, viscosity, bcs, **more):
    """Taylor-Hood elements, whose pressure has the degree asked for."""
    cell = domain.mesh.basix_cell()

    def element(degree):
        flow = basix.ufl.element("Lagrange", cell, degree + 1, shape=(2,))
        return basix.ufl.mixed_element([flow, basix.ufl.element("Lagrange", cell, degree)])

    def stokes(w, z):
        u, v = velocity(w), velocity(z)
        friction = viscosity * ufl.inner(ufl.grad(u), ufl.grad(v))
        return (friction - w[2] * ufl.div(v) - z[2] * ufl.div(u)) * ufl.dx

    def inertia(w, z):
        return ufl.dot(ufl.grad(velocity(w)) * velocity(w), velocity(z)) * ufl.dx

    return vms.VariationalProblem(
        domain,
        element=element,
        symmetric=stokes,
        remainder=lambda w, z: 0,
        load=lambda z: 0,
        nonlinear=inertia,
        bcs=bcs,
        **more,
    )


def kovasznay(domain, reynolds=40):
    """The problem and its solution."""
    x, y = ufl.SpatialCoordinate(domain.mesh)
    rate = reynolds / 2 - np.sqrt(reynolds**2 / 4 + 4 * np.pi**2)
    u = 1 - ufl.exp(rate * x) * ufl.cos(2 * np.pi * y)
    v = rate * ufl.exp(rate * x) * ufl.sin(2 * np.pi * y) / (2 * np.pi)
    p = (1 - ufl.exp(2 * rate * x)) / 2
    bcs = [vms.Dirichlet(((u, v), None)), vms.Dirichlet((None, p), point=(0, 0))]
    return navier_stokes(domain, 1 / reynolds, bcs), ufl.as_vector([u, v, p])
