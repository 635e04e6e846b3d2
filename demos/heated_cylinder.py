"""Heat carried from a cylinder by a Stokes flow, on a curved Gmsh mesh.

    mpirun -n 2 python demos/heated_cylinder.py --out out

The velocity comes from a flow solve in plain DOLFINx, and goes into the heat problem as it is.
This demo needs a C compiler for DOLFINx's forms.
"""

import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from support import CASES, launch, new_parser, say

import vms_fenicsx as vms


def stokes_velocity(domain: vms.Domain) -> fem.Function:
    """The creeping flow from a parabolic inlet of mean speed 1, by Taylor-Hood. Collective."""
    mesh = domain.mesh
    velocities = fem.functionspace(mesh, ("Lagrange", 3, (2,)))
    pressures = fem.functionspace(mesh, ("Lagrange", 2))

    # A Domain gives the facets that DOLFINx wants. All but the outlet have a fixed velocity.
    def profile(x: np.ndarray) -> np.ndarray:
        return np.array([1.5 * (1 - (x[1] / 3) ** 2) * np.isclose(x[0], -4), 0 * x[1]])

    given = fem.Function(velocities)
    given.interpolate(profile)
    facets = np.setdiff1d(domain.facets(None), domain.facets("outlet"))
    fixed = fem.dirichletbc(given, fem.locate_dofs_topological(velocities, 1, facets))

    both = ufl.MixedFunctionSpace(velocities, pressures)
    (u, p), (v, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    dx = ufl.dx(degree=8)
    form = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
    velocity, _ = LinearProblem(
        ufl.extract_blocks(form),
        [ufl.ZeroBaseForm((v,)), ufl.ZeroBaseForm((q,))],
        bcs=[fixed],
        kind="mpi",
        petsc_options_prefix="stokes_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "ksp_error_if_not_converged": True,
        },
    ).solve()
    return velocity


def run(out: Path, overwrite: bool = False, kappa: float = 0.005) -> vms.Solution:
    """Solve for the flow and then the heat, print, write and draw. Collective."""
    # 1. The mesh has cubic triangles, and the names of the .geo file's physical groups.
    domain = vms.read_mesh(CASES / "cylinder.msh")

    # 2. The flow.
    velocity = stokes_velocity(domain)

    # 3. The heat. A computed velocity has a small divergence, so only the conservative form
    # balances exactly. The walls and the outlet are left out, and get zero diffusive flux.
    problem = vms.AdvectionDiffusion(
        domain,
        velocity=velocity,
        diffusivity=kappa,
        conservative=True,
        bcs=[vms.Dirichlet(0, on="inlet"), vms.Dirichlet(1, on="cylinder")],
    )
    solution = vms.solve(problem, degree=2, stabilization="supg")

    # 4. Fluxes point out of the fluid, so the cylinder's is negative.
    heat = -solution.boundary_flux("cylinder")
    say(f"Heat from the cylinder   {heat:.6f}")
    say(f"Heat through the outlet  {solution.boundary_flux('outlet'):.6f}")
    say(f"Imbalance                {solution.balance()['imbalance']:.1e}")
    say(f"Nusselt number           {heat / (np.pi * kappa):.4f}")
    say(f"Cell Péclet number       up to {solution.report.peclet:.0f}\n")

    # 5. The file for ParaView gets the velocity too. A vector is drawn as its norm.
    path, picture = out / "heated_cylinder.vtu", out / "heated_cylinder.png"
    say(f"Wrote {solution.write(path, extra={'velocity': velocity}, overwrite=overwrite)}")
    fields = {"Speed": velocity, "Temperature": solution.resolved}
    looks = {"title": "A hot cylinder in a Stokes flow", "streamlines": velocity}
    vms.plot_fields(domain, fields, groups=[], screenshot=picture, overwrite=overwrite, **looks)
    say(f"Wrote {picture}")
    return solution


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--kappa", type=float, default=0.005, help="diffusivity; default: 0.005")
    sys.exit(launch(run, parser))
