"""What the method is for: Galerkin's method oscillates, and VMS on the same mesh does not.

    python demos/galerkin_and_vms.py --out out

A flow carries a uniform source towards two walls that are held at zero:

    (1, 1) . grad(phi) - 0.005 laplace(phi) = 1.

Away from those walls phi is min(x, y). Nothing is stabilised or tuned.
"""

import sys
import warnings
from pathlib import Path

from support import launch, new_parser, say

import vms_fenicsx as vms


def run(out: Path, overwrite: bool = False) -> dict[str, vms.Solution]:
    """Solve twice, print and draw. Collective."""
    problem = vms.AdvectionDiffusion(
        vms.unit_square(12), velocity=(1, 1), diffusivity=0.005, source=1, bcs=[vms.Dirichlet(0)]
    )
    solution = vms.solve(problem, degree=1, enrichment=6)
    with warnings.catch_warnings(action="ignore", category=vms.AccuracyWarning):
        galerkin = vms.solve(problem, degree=1, enrichment=0)

    say(f"At (0.75, 0.5), where phi is 0.5:\nGalerkin  {galerkin.evaluate((0.75, 0.5))[0]:.4f}")
    say(f"VMS       {solution.evaluate((0.75, 0.5))[0]:.4f}")
    fields = {
        "Galerkin, degree 1": galerkin.resolved,
        "VMS resolved, degree 1": solution.resolved,
        "VMS total, with the fine scales": solution.total,
    }
    vms.plot_fields(
        problem.domain,
        fields,
        title="A source carried towards two cold walls, on 12 x 12 cells",
        warp=0.9,
        view=(-0.5, -1, 0.6),
        screenshot=out / "galerkin_and_vms.png",
        overwrite=overwrite,
    )
    say(f"Wrote {out / 'galerkin_and_vms.png'}")
    return {"Galerkin": galerkin, "VMS": solution}


if __name__ == "__main__":
    sys.exit(launch(run, new_parser(__doc__)))
