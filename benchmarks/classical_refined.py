"""Error against time with refinement: python benchmarks/classical_refined.py [--picture FILE]

`adapt` meets SUPG on uniformly finer meshes, and NGSolve's adaptive loop at the degree of `total`.
A loop's time is the CPU time of all its steps, and SUPG's that of one solve without meshing. It
needs `pip install gmsh ngsolve`, and takes five minutes. Run it on one rank.
"""

import argparse
import contextlib
import logging
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from classical_references import FORMULAS, demo, sample_points
from matplotlib.figure import Figure
from processes import measure
from threadpoolctl import threadpool_limits

import vms_fenicsx as vms
from vms_fenicsx.cases.case import load_case

NAMES = {
    "eriksson_johnson": "Eriksson-Johnson",
    "skew_advection": "Skew advection",
    "hemker": "Hemker",
}
SECONDS = (1.0, 2.0, 4.0, 8.0)

type Curve = list[tuple[float, float]]


class OutOfTime(Exception):
    """Ends a loop."""


class Comparison:
    """The methods on one problem. Errors are mean absolute ones at evenly spread points."""

    def __init__(self, name: str) -> None:
        path, settings = demo.CASES / f"{name}.toml", {("adapt", "accuracy"): 0.5}
        with contextlib.ExitStack() as stack:
            if name == "hemker":
                mesh = stack.enter_context(demo.meshed(path.with_suffix(".geo")))
                settings["mesh", "file"] = str(mesh)
            case = load_case(path, overrides=settings)
        self.name, self.first, self.build = name, case.problem.domain, case.refinement.build
        self.points = sample_points(name, self.first, 50_000)
        if name in FORMULAS:
            self.values = FORMULAS[name](*self.points.T, float(case.problem.diffusivity))
            return
        try:
            options = {"degree": 2, "stabilization": "supg", "max_unknowns": 500_000}
            best = vms.adapt(self.build, self.first, accuracy=1e-6, **options)
        except vms.SolverError as failure:
            best = failure.solution
        print(f"The reference for {name} has an error of {best.error_estimate()}.")
        self.values = best.evaluate(self.points, "total")

    def error(self, solution: vms.Solution, field: str = "resolved") -> float:
        return float(np.abs(solution.evaluate(self.points, field) - self.values).mean())

    def refined(self, degree: int, enrichment: int) -> dict[str, Curve]:
        options: dict[str, Any] = {
            "degree": degree,
            "enrichment": enrichment,
            "stabilization": "supg",
        }
        problems, stamps, start = [], [], time.process_time()

        def build(domain: vms.Domain) -> vms.AdvectionDiffusion:
            stamps.append(time.process_time() - start)  # A step pays for the next one's mesh.
            if stamps[-1] > SECONDS[-1]:
                raise OutOfTime
            problems.append(self.build(domain))
            return problems[-1]

        with contextlib.suppress(OutOfTime):
            vms.adapt(build, self.first, accuracy=1e-9, **options)
        curves: dict[str, Curve] = {"adapt, resolved": [], "adapt, total": []}
        for problem, seconds in zip(problems, stamps[1:], strict=True):
            if seconds > 0.5 * SECONDS[0]:
                solution = vms.solve(problem, **options)
                for title, curve in curves.items():
                    curve.append((seconds, self.error(solution, title.split()[-1])))
        return curves

    def uniform(self, degree: int) -> Curve:
        curve, refinement = [], 1.5 if self.name == "hemker" else 6.0
        while not curve or curve[-1][0] < SECONDS[-1]:
            problem, start = demo.load(self.name, refinement), time.process_time()
            solution = vms.solve(problem, degree=degree, enrichment=0, stabilization="supg")
            curve.append((time.process_time() - start, self.error(solution)))
            refinement *= min(2.0, np.sqrt(1.2 * SECONDS[-1] / curve[-1][0]))
        return curve

    def peer(self, degree: int) -> Curve:
        with TemporaryDirectory() as folder:
            np.savez(file := Path(folder, "samples.npz"), points=self.points, values=self.values)
            arguments = (self.name, degree, SECONDS[-1], file)
            return measure("run_ngsolve_adaptive.py", *arguments)["curve"]


def at_equal_times(curve: Curve) -> list[str]:
    seconds, errors = np.log(curve).T
    found = np.exp(np.interp(np.log(SECONDS), seconds, errors, left=np.nan))
    return ["none" if np.isnan(error) else f"{error:.1e}" for error in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=NAMES, action="append", help="run just this problem")
    parser.add_argument("--degree", type=int, action="append", help="p (default: 2)")
    parser.add_argument("--enrichment", type=int, default=2, help="k (default: 2)")
    parser.add_argument("--picture", metavar="FILE", help="draw the curves")
    arguments = parser.parse_args()
    names, degrees = arguments.only or list(NAMES), arguments.degree or (2,)
    figure = Figure((4.2 * len(names), 3.4 * len(degrees)), layout="constrained")
    for name, column in zip(
        names, figure.subplots(len(degrees), len(names), squeeze=False).T, strict=True
    ):
        comparison = Comparison(name)
        for degree, axes in zip(degrees, column, strict=True):
            curves = comparison.refined(degree, arguments.enrichment)
            curves["SUPG, uniform"] = comparison.uniform(degree)
            curves["NGSolve, adaptive"] = comparison.peer(degree + arguments.enrichment)
            for title, curve in curves.items():
                print(
                    f"| {name}, p = {degree}",
                    title,
                    *at_equal_times(curve),
                    "",
                    sep=" | ",
                    flush=True,
                )
                axes.loglog(
                    *np.transpose([point for point in curve if point[0] > 0.2]), "o-", label=title
                )
            axes.set(title=f"{NAMES[name]}, p = {degree}", xlabel="CPU seconds")
            axes.set_xticks([0.5, *SECONDS], [f"{t:g}" for t in (0.5, *SECONDS)])
            axes.set_xticks([], minor=True)
    figure.axes[0].legend()
    figure.supylabel("Mean absolute error")
    if arguments.picture:
        figure.savefig(arguments.picture, dpi=90)


if __name__ == "__main__":
    logging.getLogger("vms_fenicsx").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", vms.AccuracyWarning)
    with threadpool_limits(1):
        main()
