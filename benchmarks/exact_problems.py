"""Problems with exact solutions, for the error estimate and for `adapt`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import mesh as meshes
from ufl import conditional, cos, div, dot, exp, grad, lt, pi, sin, sqrt

import vms_fenicsx as vms
from vms_fenicsx import cellwise

SUPG = {"stabilization": "supg"}


class Known(NamedTuple):
    """A problem. `state` takes a domain and its coordinates, and gives phi and the arguments."""

    mesh: Callable[[int], vms.Domain]
    state: Callable[[vms.Domain, Any], tuple[Any, dict[str, Any]]]
    accuracy: float
    options: dict[str, Any]

    def build(self, domain: vms.Domain) -> vms.AdvectionDiffusion:
        phi, arguments = self.state(domain, ufl.SpatialCoordinate(domain.mesh))
        return vms.AdvectionDiffusion(domain, **{"bcs": [vms.Dirichlet(phi)]} | arguments)

    def error(self, solution: vms.Solution, points: float = 2e6) -> float:
        """The root mean square error of `total`, over its range."""
        mesh = solution.domain.mesh
        phi, _ = self.state(solution.domain, ufl.SpatialCoordinate(mesh))
        weight = 1 if not solution.report.axisymmetric else ufl.SpatialCoordinate(mesh)[1]
        # Gauss points crowd towards the facets, so enough of them find a thin layer there.
        each = int((points / solution.report.cells) ** (1 / mesh.topology.dim))
        degree = max(
            solution.report.quadrature_degree + 6,
            min(2 * each, (900, 240, 60)[mesh.topology.dim - 1]),
        )
        square, volume = (
            cellwise.integrate(x * weight, mesh, degree) for x in ((solution.total - phi) ** 2, 1)
        )
        values = cellwise.sample(
            solution.total,
            mesh,
            solution.fields["total"].function.function_space.element.interpolation_points,
        )
        span = max(mesh.comm.allgather(values.max(initial=-np.inf))) - min(
            mesh.comm.allgather(values.min(initial=np.inf))
        )
        return float(np.sqrt(square / volume) / span)


def square(n: int, cell: str = "triangle") -> vms.Domain:
    return vms.rectangle((-1, -1), (1, 1), (n, n), cell=cell)


def unit(n: int) -> vms.Domain:
    return vms.unit_square(n, cell="triangle")


def cube(n: int) -> vms.Domain:
    return vms.unit_cube(max(n // 2, 1), cell="tetrahedron")


def ell(n: int) -> vms.Domain:
    whole = square(n).mesh
    kept = meshes.locate_entities(whole, 2, lambda x: (x[0] < 1e-9) | (x[1] > -1e-9))
    middles = meshes.compute_midpoints(whole, 2, kept)
    return vms.Domain(
        meshes.create_submesh(whole, 2, kept[(middles[:, 0] < 0) | (middles[:, 1] > 0)])[0]
    )


def ring(n: int) -> vms.Domain:
    return unit(n).mapped(lambda x: (1 + x[0]) * np.array([np.cos(2 * x[1]), np.sin(2 * x[1])]), 3)


def made(phi: Any, velocity: Any, diffusivity: Any, reaction: float = 0.0, **more: Any) -> Any:
    """The problem that has this solution."""
    c = ufl.as_vector(velocity)
    source = dot(c, grad(phi)) - div(diffusivity * grad(phi)) + reaction * phi
    return phi, dict(velocity=c, diffusivity=diffusivity, reaction=reaction, source=source, **more)


def angle(x: Any) -> Any:
    """From 0 to 2 pi, with the cut just below the x axis."""
    theta = ufl.atan2(x[1], x[0])
    return conditional(lt(theta, -1e-9), theta + 2 * pi, theta)


def front(_: vms.Domain, x: Any, kappa: float = 1e-5) -> Any:
    c, dx, dy = (np.cos(0.6), np.sin(0.6)), x[0] + 1.02, x[1] + 0.7
    s, n = c[0] * dx + c[1] * dy, c[0] * dy - c[1] * dx
    phi = ufl.erf(n / sqrt(2 * kappa * (sqrt(s**2 + n**2) + s)))
    bcs = [vms.Dirichlet(phi, ["left", "bottom"])]
    return phi, {"velocity": c, "diffusivity": kappa, "bcs": bcs}


def nist(_: vms.Domain, x: Any, kappa: float = 1e-3) -> Any:
    phi = (1 - exp((x[0] - 1) / kappa)) * (1 - exp((x[1] - 1) / kappa)) * cos(pi * (x[0] + x[1]))
    return made(phi, (2.0, 1.0), kappa)


def eriksson_johnson(_: vms.Domain, x: Any, kappa: float = 1e-3) -> Any:
    r1, r2 = (1 + np.array([1, -1]) * np.sqrt(1 + (2 * np.pi * kappa) ** 2)) / (2 * kappa)
    phi = (
        cos(pi * x[1]) * (exp(r2 * (x[0] - 1)) - exp(r1 * (x[0] - 1))) / (np.exp(-r2) - np.exp(-r1))
    )
    return phi, {
        "velocity": (1, 0),
        "diffusivity": kappa,
        "bcs": [vms.Dirichlet(phi, ["left", "right"])],
    }


def smooth(_: vms.Domain, x: Any, kappa: float = 1.0) -> Any:
    phi = sin(3 * x[0] + 1)
    for axis in range(1, len(x)):
        phi *= cos(2 * x[axis])
    return made(phi, (1.0, 0.5, 0.3)[: len(x)], kappa)


def layer_1d(_: vms.Domain, x: Any, kappa: float = 1e-3) -> Any:
    phi = x[0] - (exp((x[0] - 1) / kappa) - np.exp(-1 / kappa)) / (1 - np.exp(-1 / kappa))
    return phi, {"velocity": 1, "diffusivity": kappa, "source": 1}


def corner(_: vms.Domain, x: Any) -> Any:
    return dot(x, x) ** (1 / 3) * sin(2 * angle(x) / 3), {"velocity": 0, "diffusivity": 1}


def slit(_: vms.Domain, x: Any) -> Any:
    """A Dirichlet condition ends in the middle of the bottom."""
    y = ufl.as_vector([x[0] - 0.5, x[1]])
    phi = dot(y, y) ** 0.25 * sin(ufl.atan2(abs(y[1]), y[0]) / 2)
    on = ["left", "right", "top", lambda x: (x[1] < 1e-14) & (x[0] > 0.5 - 1e-14)]
    return phi, {"velocity": 0, "diffusivity": 1, "bcs": [vms.Dirichlet(phi, on)]}


def checkerboard(_: vms.Domain, x: Any, contrast: float = 100.0) -> Any:
    """Kellogg's problem: four squares, with a singularity r^a where they meet."""
    a, theta = 4 / np.pi * np.arctan(contrast**-0.5), angle(x)
    turned = conditional(lt(theta, pi), theta, theta - pi)
    good = lt(turned, pi / 2)
    shape = conditional(
        good,
        np.tan(a * np.pi / 4) * cos(a * (turned - pi / 4)),
        -sin(a * (turned - 3 * pi / 4)),
    )
    phi = conditional(lt(theta, pi), 1, -1) * dot(x, x) ** (a / 2) * shape
    return phi, {"velocity": 0, "diffusivity": conditional(ufl.gt(x[0] * x[1], 0), contrast, 1)}


def two_materials(_: vms.Domain, x: Any) -> Any:
    """Water and steel, in SI units and kelvin, with a contrast of 100."""
    kappa = conditional(lt(x[0], 0), 0.6, 60.0)
    phi = 300 + 6 * sin(150 * x[0]) * cos(200 * x[1]) / kappa
    c = ufl.as_vector([0, conditional(lt(x[0], 0), 1e-3, 0)])
    source = 4.18e6 * dot(c, grad(phi)) - div(kappa * grad(phi))
    return phi, {"velocity": c, "capacity": 4.18e6, "diffusivity": kappa, "source": source}


def reaction_layer(_: vms.Domain, x: Any) -> Any:
    phi = exp(-300 * x[0]) + exp(-300 * x[1])
    return phi, {"velocity": 0, "diffusivity": 300.0**-2, "reaction": 1}


def peak(_: vms.Domain, x: Any) -> Any:
    return made(exp(-1e3 * ((x[0] - 0.52) ** 2 + (x[1] - 0.31) ** 2)), (1.0, 1.0), 1.0)


def wave(_: vms.Domain, x: Any) -> Any:
    return made(
        ufl.atan(50 * (sqrt((x[0] + 0.05) ** 2 + (x[1] + 0.05) ** 2) - 0.7)), (0.0, 0.1), 1.0
    )


def rotation(_: vms.Domain, x: Any) -> Any:
    return made(exp(-200 * (sqrt(dot(x, x) + 1e-4) - 0.6) ** 2), (-x[1], x[0]), 1e-6)


def anisotropic(_: vms.Domain, x: Any) -> Any:
    return made(sin(5 * x[0]) * sin(9 * x[1]), (0.01, 0.0), ufl.as_matrix([[1, 0], [0, 1e-3]]))


def cooled(domain: vms.Domain, x: Any) -> Any:
    phi = exp(x[0]) * sin(4 * x[1])
    flux = 0.1 * dot(grad(phi), ufl.FacetNormal(domain.mesh))
    bcs = [vms.Robin(5.0, phi + flux / 5), vms.Neumann(flux, ["top", "right"])]
    return made(phi, (1.0, 0.3), 0.1, bcs=bcs)


def pipe(_: vms.Domain, x: Any) -> Any:
    phi, c = exp(-2 * x[0]) * cos(3 * x[1] ** 2), ufl.as_vector([1 - x[1] ** 2, 0])
    radial = -6 * exp(-2 * x[0]) * sin(3 * x[1] ** 2)
    source = dot(c, grad(phi)) - 0.01 * (div(grad(phi)) + radial)
    return phi, {"velocity": c, "diffusivity": 0.01, "source": source, "axisymmetric": "x"}


def well(_: vms.Domain, x: Any) -> Any:
    phi = -ufl.ln((x[0] - 0.3) ** 2 + (x[1] - 0.45) ** 2) / (4 * pi)
    return phi, {"velocity": 0, "diffusivity": 1, "point_sources": [((0.3, 0.45), 1.0)]}


def data_jump(_: vms.Domain, x: Any, at: float = 0.5) -> Any:
    return ufl.atan2(abs(x[1]), x[0] - at) / pi, {"velocity": 0, "diffusivity": 1}


def step(_: vms.Domain, x: Any) -> Any:
    """A jump in the inflow data, with next to no diffusion."""
    phi = conditional(lt(x[1], 0.3 + 0.4 * x[0]), 0.0, 1.0)
    bcs = [vms.Dirichlet(phi, ["left", "bottom"])]
    return phi, {"velocity": (1, 0.4), "diffusivity": 1e-12, "bcs": bcs}


def heater(domain: vms.Domain, x: Any) -> Any:
    """A flux through the bottom that ends inside a facet."""
    s, y = x[0] - 0.37, abs(x[1])
    phi = (s * ufl.ln(s**2 + y**2) / 2 - y * ufl.atan2(y, s)) / pi
    flux = conditional(lt(s, 0), 1.0, 0.0)
    bcs = [vms.Dirichlet(phi), vms.Neumann(flux, "bottom")]
    return phi, {"velocity": 0, "diffusivity": 1, "bcs": bcs}


def hot_disc(_: vms.Domain, x: Any) -> Any:
    """A source that ends inside cells."""
    r2 = ((x[0] - 0.47) ** 2 + (x[1] - 0.55) ** 2) / 0.04
    phi = conditional(lt(r2, 1), 1 - r2, -ufl.ln(r2))
    return phi, {"velocity": 0, "diffusivity": 1, "source": conditional(lt(r2, 1), 100.0, 0.0)}


def inclusion(_: vms.Domain, x: Any, contrast: float = 10.0) -> Any:
    """A disc of another material, which the mesh does not follow."""
    r2, b = ((x[0] - 0.47) ** 2 + (x[1] - 0.55) ** 2) / 0.09, (1 - contrast) / (1 + contrast)
    phi = (x[0] - 0.47) * (1 + b / ufl.max_value(r2, 1))
    return phi, {"velocity": 0, "diffusivity": conditional(lt(r2, 1), contrast, 1.0)}


def absorber(_: vms.Domain, x: Any) -> Any:
    """A reaction that starts inside a cell."""
    s = x[0] - 0.37
    phi = conditional(lt(s, 0), 1 - 5 * s, exp(-5 * s))
    return phi, {"velocity": 0, "diffusivity": 1, "reaction": conditional(lt(s, 0), 0.0, 25.0)}


def front_3d(_: vms.Domain, x: Any) -> Any:
    c, across = np.array([2, 1, 2]) / 3, np.array([1, 2, -2]) / 3
    s, n = (dot(ufl.as_vector(e), x) for e in (c, across))
    phi = ufl.erf((n - 0.2) / sqrt(2e-3 * (sqrt((s + 0.3) ** 2 + (n - 0.2) ** 2) + s + 0.3)))
    inlet = vms.Dirichlet(phi, lambda x: x.min(axis=0) < 1e-9)
    flux = 1e-3 * dot(grad(phi), ufl.FacetNormal(_.mesh))
    return phi, {"velocity": c, "diffusivity": 1e-3, "bcs": [vms.Neumann(flux), inlet]}


def _with(state: Any, **parameters: float) -> Any:
    return lambda domain, x: state(domain, x, **parameters)


def _degrees(p: int, k: int, **more: str) -> dict[str, Any]:
    return {"degree": p, "enrichment": k, **more}


def _plate(n: int) -> vms.Domain:
    return vms.rectangle((-0.01, 0), (0.01, 0.02), (n, n), cell="triangle")


def _thin(n: int) -> vms.Domain:
    return vms.unit_square((max(n // 2, 1), 8 * n), cell="quadrilateral")


PROBLEMS = {
    "front": Known(square, front, 1e-5, _degrees(2, 2, **SUPG)),
    "front, p = 1": Known(square, _with(front, kappa=1e-3), 1e-3, _degrees(1, 0, **SUPG)),
    "nist": Known(square, nist, 1e-5, _degrees(2, 2, **SUPG)),
    "nist, plain": Known(square, _with(nist, kappa=1e-2), 1e-4, _degrees(1, 2)),
    "nist, mixed": Known(
        square, _with(nist, kappa=1e-2), 1e-3, _degrees(2, 2, formulation="mixed")
    ),
    "eriksson-johnson": Known(unit, eriksson_johnson, 1e-4, _degrees(2, 4, **SUPG)),
    "skipped layer": Known(unit, _with(eriksson_johnson, kappa=1e-4), 5e-3, _degrees(1, 2, **SUPG)),
    "smooth": Known(unit, smooth, 1e-9, _degrees(2, 4)),
    "smooth, p = 1": Known(unit, smooth, 1e-4, _degrees(1, 0)),
    "smooth, p = 2": Known(unit, _with(smooth, kappa=1e-6), 1e-5, _degrees(2, 0, **SUPG)),
    "smooth, mixed": Known(unit, smooth, 1e-2, _degrees(1, 0, formulation="mixed")),
    "smooth, 3d": Known(cube, smooth, 1e-4, _degrees(1, 2)),
    "curved": Known(ring, _with(smooth, kappa=0.01), 1e-6, _degrees(2, 2, **SUPG)),
    "thin cells": Known(_thin, smooth, 1e-6, _degrees(2, 2)),
    "layer, 1d": Known(vms.unit_interval, layer_1d, 1e-8, _degrees(2, 2, **SUPG)),
    "layer, 1d, mixed": Known(
        vms.unit_interval, layer_1d, 1e-6, _degrees(2, 2, formulation="mixed")
    ),
    "corner": Known(ell, corner, 1e-6, _degrees(2, 2)),
    "corner, mixed": Known(ell, corner, 1e-5, _degrees(2, 2, formulation="mixed")),
    "slit": Known(unit, slit, 1e-5, _degrees(1, 2)),
    "checkerboard": Known(square, checkerboard, 1e-3, _degrees(2, 2)),
    "two materials": Known(_plate, two_materials, 1e-6, _degrees(2, 2, **SUPG)),
    "reaction layer": Known(unit, reaction_layer, 1e-4, _degrees(2, 2, **SUPG)),
    "peak": Known(unit, peak, 1e-6, _degrees(2, 2)),
    "wave": Known(unit, wave, 1e-4, _degrees(1, 1)),
    "rotation": Known(unit, rotation, 1e-5, _degrees(1, 2, **SUPG)),
    "anisotropic": Known(unit, anisotropic, 1e-5, _degrees(2, 2)),
    "cooled": Known(unit, cooled, 1e-6, _degrees(1, 2)),
    "pipe": Known(unit, pipe, 1e-6, _degrees(2, 2, **SUPG)),
    "well": Known(unit, well, 1e-5, _degrees(2, 2)),
    "data jump": Known(unit, data_jump, 1e-5, _degrees(2, 2)),
    "jump in a facet": Known(unit, _with(data_jump, at=0.37), 1e-5, _degrees(2, 2)),
    "heater": Known(unit, heater, 1e-5, _degrees(2, 2)),
    "heater, mixed": Known(unit, heater, 1e-4, _degrees(2, 2, formulation="mixed")),
    "hot disc": Known(unit, hot_disc, 1e-4, _degrees(2, 2)),
    "inclusion": Known(unit, inclusion, 1e-3, _degrees(1, 1)),
    "absorber": Known(vms.unit_interval, absorber, 1e-6, _degrees(2, 2)),
    "step": Known(unit, step, 1.5e-2, _degrees(1, 2, **SUPG)),
    "front, 3d": Known(cube, front_3d, 1e-3, _degrees(2, 2, **SUPG)),
}
