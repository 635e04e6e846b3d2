"""Coefficients as users hand them over."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import bend
from scipy.interpolate import RegularGridInterpolator

import vms_fenicsx as vms

SUPG = {"degree": 2, "enrichment": 2, "stabilization": "supg"}


def test_a_callable_with_a_jump_acts_as_a_conditional():
    domain = vms.rectangle((0, 0), (50, 20), (7, 4), "triangle")
    x, y = ufl.SpatialCoordinate(domain.mesh)
    given = [
        lambda x: np.where(x[0] + x[1] < 31.7, 2e-6, 1e-4),
        ufl.conditional(x + y < 31.7, 2e-6, 1e-4),
    ]
    data = {"velocity": (1e-5, 0), "source": 1e-7, "bcs": [vms.Dirichlet(0.0, ["left", "right"])]}
    first, second = (
        vms.solve(vms.AdvectionDiffusion(domain, diffusivity=k, **data), **SUPG).total.x.array
        for k in given
    )
    np.testing.assert_allclose(first, second, atol=1e-9 * second.max())


def test_cut_cells_get_a_finer_rule():
    domain = vms.unit_square(6, "triangle")
    x, y = ufl.SpatialCoordinate(domain.mesh)
    disc = ufl.conditional((x - 0.43) ** 2 + (y - 0.52) ** 2 < 0.07**2, 1.0, 0.0)
    problem = vms.AdvectionDiffusion(
        domain, velocity=0, diffusivity=1, source=disc, bcs=[vms.Dirichlet(0)]
    )
    solution = vms.solve(problem, degree=1, enrichment=2)
    assert solution.boundary_flux() == pytest.approx(np.pi * 0.07**2, rel=0.01)
    assert abs(solution.balance()["imbalance"]) < 1e-14


def test_a_callable_that_refuses_points_outside_the_mesh():
    domain, line = vms.unit_square(3), np.linspace(0, 1, 2)
    table = RegularGridInterpolator((line, line), 0.1 + 0.05 * line[:, None] * line)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    data = {"velocity": (1, 0), "source": 1, "bcs": [vms.Dirichlet(0.0)]}
    given = [lambda x: table(x[:2].T), 0.1 + 0.05 * x * y]
    first, second = (
        vms.solve(vms.AdvectionDiffusion(domain, diffusivity=k, **data), **SUPG).mean()
        for k in given
    )
    assert first == pytest.approx(second, rel=1e-9)


@pytest.mark.parametrize("formulation", ["direct", "mixed"])
def test_a_callable_as_the_exact_solution(formulation):
    domain = vms.unit_interval(5)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    problem = vms.AdvectionDiffusion(
        domain, velocity=2, diffusivity=0.025, source=2, bcs=[vms.Dirichlet(0.0)]
    )
    solution = vms.solve(problem, degree=2, formulation=formulation)
    found = vms.errors(solution, lambda x: x[0] - np.exp(80 * (x[0] - 1)))
    assert dict(found) == pytest.approx(
        dict(vms.errors(solution, x - ufl.exp(80 * (x - 1)))), rel=1e-3
    )


@pytest.mark.parametrize("strategy", ["condensed", "sparse"])
def test_dispersion_where_the_water_stands_still(strategy):
    domain = vms.rectangle((0, 0), (80, 10), (4, 4), "triangle")
    c = ufl.as_vector([1e-6 * ufl.max_value(ufl.SpatialCoordinate(domain.mesh)[1] - 5, 0), 0])
    speed = ufl.dot(c, c) ** 0.5
    kappa = (1e-9 + 0.1 * speed) * ufl.Identity(2) + 0.9 * ufl.outer(c, c) / (speed + 1e-30)
    problem = vms.AdvectionDiffusion(
        domain, velocity=c, diffusivity=kappa, source=0, bcs=[vms.Dirichlet(3.0, "left")]
    )
    assert vms.solve(problem, strategy=strategy, **SUPG).mean() == pytest.approx(3.0, rel=1e-10)


@pytest.mark.filterwarnings("ignore:Only know how")
@pytest.mark.parametrize("strategy", ["condensed", "sparse"])
def test_cell_sizes_on_curved_cells(strategy):
    domain = vms.unit_square(3).mapped(bend, degree=3)
    kappa = ufl.CellDiameter(domain.mesh) + ufl.CellVolume(domain.mesh)
    problem = vms.AdvectionDiffusion(
        domain, velocity=(1, 2), diffusivity=kappa, source=1, bcs=[vms.Dirichlet(2.0)]
    )
    solution = vms.solve(problem, degree=1, enrichment=1, strategy=strategy)
    assert solution.boundary_flux() == pytest.approx(solution.integral(1), rel=1e-10)


def test_a_table_by_region_may_have_a_default():
    plain = vms.unit_interval(8)
    middles = plain.mesh.geometry.x[plain.mesh.geometry.dofmaps[0], 0].mean(axis=1)
    domain = vms.Domain(plain.mesh, {4: np.flatnonzero(middles > 0.75)}, regions={"heater": 4})
    data = {"velocity": 0, "diffusivity": 1, "bcs": [vms.Dirichlet(0)]}
    problem = vms.AdvectionDiffusion(domain, source={"heater": 8.0, "default": 1.0}, **data)
    assert vms.solve(problem, degree=1).boundary_flux() == pytest.approx(2.75)
    with pytest.raises(vms.InputError, match='"default"'):
        vms.AdvectionDiffusion(domain, source={"heater": 8.0}, **data)


def stale_ghosts():
    """PETSc's solvers fill the owned entries only, before the problem is made or after."""
    domain = vms.unit_square(5, "triangle")
    x, y = ufl.SpatialCoordinate(domain.mesh)
    kappa, source = (fem.Function(fem.functionspace(domain.mesh, ("P", 2))) for _ in "kf")
    kappa.x.petsc_vec.set(0.5)
    problem = vms.AdvectionDiffusion(
        domain, velocity=(2, 1), diffusivity=kappa, source=source, bcs=[vms.Dirichlet(x - 5 * y)]
    )
    source.x.petsc_vec.set(-3.0)
    solution = vms.solve(problem, degree=1, enrichment=1)
    kappa.x.petsc_vec.set(2.0)
    assert solution.integral((solution.total - x + 5 * y) ** 2) < 1e-24
    assert solution.mean(kappa) == pytest.approx(2.0)


@pytest.mark.mpi
def test_stale_ghosts(mpirun):
    assert "fresh" in mpirun(2, "-m", "mpi4py", __file__).stdout


if __name__ == "__main__":
    stale_ghosts()
    print("fresh")
