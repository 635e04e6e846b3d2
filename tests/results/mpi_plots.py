"""Pictures and summaries on two ranks, of which one may have no cell."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import vms_fenicsx as vms

WORLD = MPI.COMM_WORLD


def sizes(comm, cells=1, **options):
    """The area or length of all that is drawn, by name."""
    domain = vms.box((0, 0, 0), (2, 1, 1), (cells, 1, 1), comm=comm)
    x, y, z = ufl.SpatialCoordinate(domain.mesh)
    field = 1 - (x - 1.3) ** 2 - (y - 0.4) ** 2 - (z - 0.5) ** 2
    plotter = vms.plot_fields(domain, {"T": field}, show=False, **options)
    found = {}
    for name, actor in plotter.renderer.actors.items() if plotter else ():
        parts = actor.mapper.dataset.compute_cell_sizes()
        found[name] = np.sum(parts["Area"] + parts["Length"])
    return found


for options in (
    {"contours": [0.5], "streamlines": (1, 0.2, 0), "slices": "z"},
    {"surface": "left", "isosurfaces": [0.9], "cells": 2},
):
    drawn = sizes(WORLD, **options)
    if WORLD.rank == 0:
        assert drawn == pytest.approx(sizes(MPI.COMM_SELF, **options), rel=1e-5)
for options in ({"isosurfaces": [5.0]}, {"cmap": "none"}, {"slices": {"x": 0.0}, "log": True}):
    with pytest.raises(vms.InputError):
        sizes(WORLD, **options)

line = vms.unit_interval(2)
problem = vms.AdvectionDiffusion(line, velocity=0, diffusivity=1, source=8, bcs=[vms.Dirichlet(0)])
solution = vms.solve(problem, degree=2, enrichment=1)
if WORLD.rank == 0:  # Printing on one rank must not wait for the others.
    assert "describe()" in "".join(map(str, (line, problem, solution, solution.report)))
assert "(0.5)" in str(solution.describe())
