"""The cylinder's heat at kappa = 1e-4, refined with a goal and without: python benchmarks/goal.py

The reference is a run with a goal to 1e-7. It needs `pip install gmsh`, and takes a minute.
"""

import argparse
import logging
import sys
import warnings
from pathlib import Path

import ufl

import vms_fenicsx as vms

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
from support import CASES, meshed

ACCURACY, GOAL = 1e-5, vms.FluxGoal("cylinder")


def build(domain: vms.Domain) -> vms.AdvectionDiffusion:
    x, y = ufl.SpatialCoordinate(domain.mesh)
    r4 = (x**2 + y**2) ** 2
    return vms.AdvectionDiffusion(
        domain,
        velocity=(1 - (x**2 - y**2) / r4, -2 * x * y / r4),
        diffusivity=1e-4,
        bcs=[vms.Dirichlet(0, "inlet"), vms.Dirichlet(1, "cylinder")],
    )


def main(enrichment: int) -> None:
    with meshed(CASES / "cylinder.geo", 0.4) as path:
        first = vms.read_mesh(path)
    options = {"degree": 2, "enrichment": enrichment, "stabilization": "supg"}
    aimed = vms.adapt(build, first, accuracy=ACCURACY, goal=GOAL, **options)
    richer = options | {"enrichment": max(enrichment, 4) + 1}
    heat = GOAL.value(vms.adapt(build, aimed.domain, accuracy=1e-7, goal=GOAL, **richer))
    print(f"{aimed.report.history[0]['cells']} cells at first; the heat is {-heat:.9f}.")

    def error(title: str, solution: vms.Solution) -> float:
        off = abs(GOAL.value(solution) / heat - 1)
        print(f"{title:28}{solution.report.fine_unknowns:9,} unknowns, error {off:.1e}", flush=True)
        return off

    off = error(f"Goal, estimate {aimed.report.history[-1]['estimate']:.1e}", aimed)
    # Without a goal the loop passes through these meshes on its way to a high accuracy.
    domains = []

    def listing(domain: vms.Domain) -> vms.AdvectionDiffusion:
        domains.append(domain)
        return build(domain)

    try:
        most = 6 * aimed.report.fine_unknowns
        vms.adapt(listing, first, accuracy=1e-9, max_unknowns=most, **options)
    except vms.SolverError as failure:
        cells = {step["cells"] for step in failure.solution.report.history[3:]}
    for domain in dict.fromkeys(domains):
        solved = domain.summary()["cells"] in cells
        if solved and error("No goal", vms.solve(build(domain), **options)) < off:
            break


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--enrichment", type=int, default=4, help="k (default: 4)")
    logging.getLogger("vms_fenicsx").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", vms.AccuracyWarning)
    main(parser.parse_args().enrichment)
