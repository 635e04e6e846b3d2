"""The Green's operators of the paper, and what another projector does to them.

    python demos/greens_functions.py --out out/greens

The classic kernel g(., s) spreads over the whole domain. The fine-scale kernel g'(., s) is what
the coarse space cannot represent of it, and stays near the source.
"""

import sys
from pathlib import Path

import ufl
from support import launch, new_parser, say

import vms_fenicsx as vms

SOURCE_POINT = (0.45, 0.55)


def run(out: Path, overwrite: bool = False) -> dict[str, float]:
    domain = vms.unit_square(6)
    problem = vms.AdvectionDiffusion(
        domain, velocity=(1.0, 0.5), diffusivity=0.02, source=1.0, bcs=[vms.Dirichlet(0.0)]
    )
    with vms.Solver(problem, degree=1, enrichment=4) as solver:
        solution, greens = solver.solve(), solver.greens
        kernels = {
            "g(., s)": greens.classic.kernel(SOURCE_POINT),
            "g'(., s), energy projector": greens.fine_scale.kernel(SOURCE_POINT),
        }
        # The paper's closure, step by step: fine = G'(I - sigma)(f - c . grad(resolved)).
        residual = problem.source - ufl.dot(problem.velocity, ufl.grad(solution.resolved))
        rebuilt = greens.fine_scale(residual - greens.sigma(residual))

    # Any symmetric form defines a projector: "l2" is short for this one.
    with vms.Solver(problem, degree=1, projector=lambda u, v: u * v * ufl.dx) as solver:
        kernels["g'(., s), L2 projector"] = solver.greens.fine_scale.kernel(SOURCE_POINT)

    vms.plot_fields(
        domain,
        kernels,
        groups=[[name] for name in kernels],
        title="The response to a point source, and its fine scales",
        screenshot=out / "kernels.png",
        overwrite=overwrite,
    )
    far_away = [abs(solution.evaluate((0.1, 0.1), kernel)[0]) for kernel in kernels.values()]
    figures = {
        "error of the rebuilt fine scales": solution.integral((rebuilt - solution.fine) ** 2)
        ** 0.5,
        "g' / g far from the source": far_away[1] / far_away[0],
    }
    for name, value in figures.items():
        say(f"{name}: {value:.3g}")
    return figures


if __name__ == "__main__":
    sys.exit(launch(run, new_parser(__doc__)))
