"""Five classical problems at a high Péclet number, each solved by four methods.

    mpirun -n 2 python demos/classical_problems.py skew_advection --out out

The problems are the case files in demos/cases. Galerkin's method oscillates on them, and so does
the paper's VMS where its fine space misses a layer. SUPG damps the oscillations but smears the
layers. Stabilised VMS applies SUPG to the fine space alone. Hemker needs `pip install gmsh`.
"""

import sys
import tomllib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from support import CASES, launch, meshed, new_parser, say

import vms_fenicsx as vms
from vms_fenicsx.cases import load_problem

METHODS: dict[str, dict[str, Any]] = {
    "Galerkin": {"enrichment": 0},
    "SUPG": {"enrichment": 0, "stabilization": "supg"},
    "Paper's VMS": {"enrichment": 4},
    "Stabilised VMS": {"enrichment": 4, "stabilization": "supg"},
}


class Landmarks(NamedTuple):
    """What to look at in a solution.

    Attributes:
        bounds: The range of the exact solution.
        line: The ends of a line across a layer, from its high side to its low side.
        levels: The exact values at those ends.
    """

    bounds: tuple[float, float]
    line: tuple[tuple[float, float], tuple[float, float]]
    levels: tuple[float, float]


PROBLEMS = {
    "smith_hutton": Landmarks((0, 2), ((0.1, 0), (0.9, 0)), (2, 0)),
    "eriksson_johnson": Landmarks((-1, 1), ((0.5, 0), (1, 0)), (1, 0)),
    "skew_advection": Landmarks((0, 1), ((0.6, 0.25), (0, 0.25)), (1, 0)),
    "double_glazing": Landmarks((0, 1), ((1, 0), (0, 0)), (1, 0.25)),
    "hemker": Landmarks((0, 1), ((4, 0.5), (4, 1.5)), (1, 0)),
}


def load(name: str, refinement: float = 1.0) -> vms.AdvectionDiffusion:
    """The problem of a case file, on cells about `refinement` times smaller. Collective."""
    path = CASES / f"{name}.toml"
    if (geometry := path.with_suffix(".geo")).exists():
        with meshed(geometry, refinement) as mesh:
            return load_problem(path, {"mesh.file": str(mesh)})
    if refinement == 1:
        return load_problem(path)
    cells = tomllib.loads(path.read_text())["mesh"]["cells"]
    # Even counts keep a mesh line in the middle, where Smith and Hutton's inlet ends.
    cells = 2 * np.rint(np.multiply(cells, refinement / 2)).astype(int)
    return load_problem(path, {"mesh.cells": cells.tolist()})


def solve(problem: vms.AdvectionDiffusion, **options: Any) -> vms.Solution:
    """Solve without the warning about oscillations, which are what we came to see. Collective."""
    with warnings.catch_warnings(action="ignore", category=vms.ResolutionWarning):
        return vms.solve(problem, **options)


def layer_width(name: str, solution: vms.Solution, field: Any = "resolved") -> float | None:
    """The distance over which a field falls from 90 % to 10 % of the layer's height. Collective.

    It runs from the first fall below the one to the last fall below the other, so oscillations
    widen it. It is `None` if the field does not fall so, or overshoots by more than that height.
    """
    _, line, (high, low) = PROBLEMS[name]
    points, values = solution.evaluate_line(*line, 2001, field)
    distance, height = np.linalg.norm(points - points[0], axis=1), (values - low) / (high - low)
    if height[0] < 0.9 or height[-1] > 0.1 or height.min() < -1 or height.max() > 2:
        return None

    def crossing(level: float, before: int) -> float:
        return float(np.interp(level, height[[before + 1, before]], distance[[before + 1, before]]))

    first, last = np.flatnonzero(height < 0.9)[0] - 1, np.flatnonzero(height > 0.1)[-1]
    return crossing(0.1, last) - crossing(0.9, first)


def run(name: str, out: Path, overwrite: bool = False, degree: int = 1) -> dict[str, vms.Solution]:
    """Solve by each method, print, write and draw. Collective."""
    # 1. One problem serves all methods: it knows no degree and no solver.
    problem = load(name)
    solutions = {title: solve(problem, degree=degree, **how) for title, how in METHODS.items()}

    # 2. Extrema are searched inside the cells too, so no overshoot hides between the nodes.
    low, high = PROBLEMS[name].bounds
    say(f"{name}, p = {degree}: the exact solution lies in [{low}, {high}]\n")
    say(f"{'':16}{'minimum':>12}{'maximum':>12}{'layer width':>14}")
    for title, solution in solutions.items():
        minimum, maximum = solution.extrema()
        width = layer_width(name, solution)
        say(f"{title:16}{minimum:12.4g}{maximum:12.4g}{f'{width:.4f}' if width else 'none':>14}")

    # 3. One colour scale for all, a little wider than the exact range. Beyond it colours saturate.
    path = solutions["Stabilised VMS"].write(out / f"{name}.vtu", overwrite=overwrite)
    margin = (high - low) / 5
    vms.plot_fields(
        problem.domain,
        {title: solution.resolved for title, solution in solutions.items()},
        title=f"{name.replace('_', ' ').title()}, degree {degree}",
        caption=f"The exact solution lies in [{low}, {high}]; colours saturate a little beyond.",
        limits=(low - margin, high + margin),
        columns=2 if name in ("smith_hutton", "hemker") else 4,
        edges=False,
        screenshot=out / f"{name}.png",
        overwrite=overwrite,
    )
    say(f"\nWrote {path}\nWrote {out / f'{name}.png'}")
    return solutions


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("name", choices=PROBLEMS, help="the problem")
    parser.add_argument("--degree", type=int, default=1, metavar="P", help="default: 1")
    sys.exit(launch(run, parser))
