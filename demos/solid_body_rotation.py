"""In time, within bounds: LeVeque's slotted cylinder, cone and hump go once round.

    python demos/solid_body_rotation.py --out out

    dphi/dt + (1/2 - y, x - 1/2) . grad(phi) = 0, but for a trace of diffusion.

All three methods have the same mesh and degree 2. Only VMS stays between 0 and 1.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import ufl
from support import launch, new_parser, say

import vms_fenicsx as vms

METHODS = {
    "Galerkin": {"enrichment": 0},
    "SUPG": {"enrichment": 0, "stabilization": "supg"},
    "VMS with bounds": {"enrichment": 3, "stabilization": "supg", "bounds": (0, 1)},
}


def bodies(x: np.ndarray) -> np.ndarray:
    """The initial values, which one turn brings back."""
    cylinder, cone, hump = (
        np.hypot(x[0] - a, x[1] - b) / 0.15 for a, b in ((0.5, 0.75), (0.5, 0.25), (0.25, 0.5))
    )
    slot = (abs(x[0] - 0.5) < 0.025) & (x[1] < 0.85)
    smooth = (1 + np.cos(np.pi * np.minimum(hump, 1))) / 4
    return ((cylinder < 1) & ~slot) + np.maximum(1 - cone, 0) + smooth


def run(out: Path, cells: int = 24, overwrite: bool = False) -> dict[str, tuple[float, ...]]:
    """Return each method's L1 error, minimum and maximum. Collective."""
    domain = vms.unit_square(cells)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    problem = vms.AdvectionDiffusion(
        domain, velocity=(0.5 - y, x - 0.5), diffusivity=1e-10, bcs=[vms.Dirichlet(0)]
    )
    points = (np.indices((200, 200)).reshape(2, -1) + 0.5) / 200
    # The edges of the cylinder would have error control chase ripples, so the step is fixed.
    turn = {"initial": bodies, "times": [0, 2 * np.pi], "step": 2 * np.pi / (5 * cells)}
    fields, figures = {}, {}
    for name, method in METHODS.items():
        with warnings.catch_warnings(action="ignore", category=vms.AccuracyWarning):
            _, solution = vms.evolve(problem, degree=2, **turn, **method)
        error, found = abs(solution.evaluate(points.T) - bodies(points)).mean(), solution.extrema()
        fields[name], figures[name] = solution.resolved, (error, found.minimum, found.maximum)
        say(f"{name}: L1 error {error:.4f}, from {found.minimum:z.3f} to {found.maximum:.3f}")
    vms.plot_fields(
        domain,
        fields,
        title=f"Three bodies of height up to 1 after one turn, on {cells} x {cells} cells",
        screenshot=out / "solid_body_rotation.png",
        overwrite=overwrite,
    )
    return figures


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--cells", type=int, default=24, help="along each side; default: 24")
    sys.exit(launch(run, parser))
