"""What the classical problems are measured against, and where."""

import sys
from pathlib import Path

import numpy as np
from scipy.special import erfc
from scipy.stats.qmc import Halton

import vms_fenicsx as vms

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
import classical_problems as demo


def sample_points(name: str, domain: vms.Domain, count: int = 20_000) -> np.ndarray:
    """Points spread evenly over the domain, the same for every mesh of it."""
    lower, upper = np.transpose(domain.summary()["extent"])
    points = lower + (upper - lower) * Halton(2, seed=0).random(count)
    # The meshes differ slightly from the circle, and from each other.
    return points[np.hypot(*points.T) > 1.0001] if name == "hemker" else points


def smith_hutton(x: np.ndarray, y: np.ndarray, kappa: float) -> np.ndarray:
    """The inlet's profile carried along the streamlines: the limit of small kappa."""
    return 1 + np.tanh(10 * (1 - 2 * np.sqrt(1 - (1 - x**2) * (1 - y**2))))


def eriksson_johnson(x: np.ndarray, y: np.ndarray, kappa: float) -> np.ndarray:
    r1, r2 = (1 + np.array([1, -1]) * np.sqrt(1 + (2 * np.pi * kappa) ** 2)) / (2 * kappa)
    along = (np.exp(r2 * (x - 1)) - np.exp(r1 * (x - 1))) / (np.exp(-r2) - np.exp(-r1))
    return np.cos(np.pi * y) * along


def skew_advection(x: np.ndarray, y: np.ndarray, kappa: float) -> np.ndarray:
    """The diffusing step, without the outflow layers of width kappa."""
    along, across = (x - np.sqrt(3) * (y - 0.7)) / 2, (np.sqrt(3) * x + y - 0.7) / 2
    return erfc(-across / np.sqrt(4 * kappa * np.maximum(along, kappa))) / 2


FORMULAS = {
    formula.__name__: formula for formula in (smith_hutton, eriksson_johnson, skew_advection)
}


def reference(
    name: str, problem: vms.AdvectionDiffusion, points: np.ndarray
) -> tuple[np.ndarray, float | None]:
    """The values at `points` and the layer's width: by formula, or else from a finer solve."""
    if name not in FORMULAS:
        solution = vms.solve(demo.load(name, 2), degree=2, enrichment=6, stabilization="supg")
        return solution.evaluate(points, "total"), demo.layer_width(name, solution, "total")
    kappa = float(problem.diffusivity)
    _, line, levels = demo.PROBLEMS[name]
    along = np.linspace(*line, 1_000_001)
    values = FORMULAS[name](*along.T, kappa)
    inside = np.abs(values - np.mean(levels)) < 0.4 * np.ptp(levels)
    return FORMULAS[name](*points.T, kappa), float(
        inside.mean() * np.linalg.norm(along[-1] - along[0])
    )
