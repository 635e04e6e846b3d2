"""The heated cylinder and the Graetz channel."""

import re
import sys

import numpy as np
import pytest
import pyvista
import ufl
from applications import CHECKOUT, graetz, heated_cylinder, support
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import vms_fenicsx as vms

pytestmark = pytest.mark.filterwarnings("error::vms_fenicsx.ResolutionWarning")


@pytest.fixture(scope="module")
def cylinder(tmp_path_factory):
    out = tmp_path_factory.mktemp("cylinder")
    return heated_cylinder.run(out), out


@pytest.mark.slow
def test_the_cylinder_heat_balances(cylinder):
    solution, out = cylinder
    heat = -solution.boundary_flux("cylinder")
    assert abs(solution.balance()["imbalance"]) < 1e-9 * heat
    assert solution.boundary_flux("outlet") == pytest.approx(heat, rel=1e-8)
    assert solution.integral(1, on="cylinder") == pytest.approx(2 * np.pi, rel=1e-6)
    assert "velocity" in pyvista.read(out / "heated_cylinder.vtu").point_data
    assert (out / "heated_cylinder.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_cylinder_agrees_with_plain_dolfinx_on_a_finer_mesh(cylinder):
    with support.meshed(support.CASES / "cylinder.geo", 1.7) as path:
        domain = vms.read_mesh(path)
    velocity = heated_cylinder.stokes_velocity(domain)
    space = fem.functionspace(domain.mesh, ("Lagrange", 4))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=11)
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_topological(space, 1, domain.facets(on)), space)
        for on, value in (("inlet", 0.0), ("cylinder", 1.0))
    ]
    phi = LinearProblem(
        ufl.dot(ufl.grad(u), velocity * v + 0.005 * ufl.grad(v)) * dx,
        ufl.ZeroBaseForm((v,)),
        bcs=bcs,
        petsc_options_prefix="plain_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    ).solve()
    outlet = ufl.Measure("ds", subdomain_data=domain.facet_tags)(domain.boundaries["outlet"])
    flow, heat, stored = (
        fem.assemble_scalar(fem.form(form))
        for form in (velocity[0] * outlet, velocity[0] * phi * outlet, phi * dx)
    )
    solution, _ = cylinder
    assert flow == pytest.approx(6, rel=1e-9)
    assert -solution.boundary_flux("cylinder") == pytest.approx(heat, rel=1e-3)
    assert solution.integral("total") == pytest.approx(stored, rel=1e-3)


@pytest.mark.slow
def test_graetz_reaches_the_developed_nusselt_number(tmp_path):
    numbers = graetz.run(tmp_path)
    assert numbers[150] == pytest.approx(7.5407, rel=1e-4)
    # Near the inlet: Lévêque's layer on a wall with a shear rate of 6, to leading order.
    leveque = 2 * (6 / (9 * graetz.KAPPA)) ** (1 / 3) / 0.89298
    assert numbers[1] == pytest.approx(leveque, rel=0.03)
    assert sorted(path.name for path in tmp_path.glob("graetz.*")) == ["graetz.png", "graetz.vtu"]


def test_a_missing_gmsh_names_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(vms.InputError, match="pip install gmsh"):
        support.meshed(support.CASES / "hemker.geo").__enter__()


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("command", "pattern", "expected", "tolerance"),
    [
        ("graetz.py", r" 150 +(\S+)", 7.5407, 1e-4),
        ("heated_cylinder.py", r"cylinder +(\S+)", None, 1e-5),
        ("classical_problems.py hemker --degree 2", r"Stabilised VMS.* (\S+)\n", 0.0725, 0.05),
    ],
)
def test_on_two_ranks(command, pattern, expected, tolerance, mpirun, cylinder, tmp_path):
    script, *options = command.split()
    done = mpirun(2, CHECKOUT / "demos" / script, *options, "--out", tmp_path)
    (printed,) = re.findall(pattern, done.stdout)
    expected = expected or -cylinder[0].boundary_flux("cylinder")
    assert float(printed) == pytest.approx(expected, rel=tolerance)
    assert {path.suffix for path in tmp_path.glob("[!.]*")} == {".png", ".vtu"}
