"""Training data for a subgrid model: each cell's fine-scale energy and effective tau.

    python demos/closure_data.py --out out/closure

It writes closure.npz for `numpy.load`, and correction.npz for `scipy.sparse.load_npz`.
"""

import sys
from pathlib import Path

from support import launch, new_parser, say

import vms_fenicsx as vms


def run(out: Path, overwrite: bool = False) -> dict[str, float]:
    domain = vms.unit_square(8)
    problem = vms.AdvectionDiffusion(
        domain, velocity=(1.0, 0.5), diffusivity=0.01, source=1.0, bcs=[vms.Dirichlet(0.0)]
    )
    with vms.Solver(problem, degree=1, enrichment=6) as solver:
        solution = solver.solve()
        solver.write_correction(out / "correction.npz", overwrite=overwrite)

    closure = solution.closure()  # Functions with one value in each cell.
    solution.write(out / "closure.npz", extra=closure, overwrite=overwrite)
    panels = {"fine-scale energy": closure.energy, "effective tau": closure.tau}
    vms.plot_fields(
        domain,
        panels,
        groups=[[name] for name in panels],
        title="What the fine scales tell a subgrid model",
        screenshot=out / "closure.png",
        overwrite=overwrite,
    )
    figures = {"tau in the outflow layer": solution.evaluate((0.95, 0.55), closure.tau)[0]}
    for name, value in figures.items():
        say(f"{name}: {value:.3g}")
    return figures


if __name__ == "__main__":
    sys.exit(launch(run, new_parser(__doc__)))
