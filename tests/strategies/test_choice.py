"""The counts behind "auto", and what it chooses."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from meshes import CELLS, small_domain

import vms_fenicsx as vms
from vms_fenicsx.strategies import choose

pytestmark = pytest.mark.filterwarnings("ignore::vms_fenicsx.ResolutionWarning")


def problem_on(domain, **changes):
    data = {"velocity": (1,) * domain.mesh.topology.dim, "diffusivity": 0.1, "source": 1}
    return vms.AdvectionDiffusion(domain, bcs=[vms.Dirichlet(0)], **data | changes)


@pytest.mark.parametrize("cell", CELLS)
def test_entries_are_counted_exactly(cell):
    solver = vms.Solver(problem_on(small_domain(cell)), degree=2, enrichment=2)
    space = solver.fine_space
    inside = space.ufl_element().entity_dofs[-1][0]
    outer = np.delete(space.dofmap.list, inside, axis=1)
    pairs = {(row, column) for dofs in outer for row in dofs for column in dofs}
    assert solver._at_degree.sizes.fine.entries == len(pairs)


def test_many_solves_are_worth_a_factorization():
    domain = vms.unit_cube(12, "tetrahedron")
    sizes = vms.Solver(problem_on(domain), degree=1, enrichment=2)._at_degree.sizes
    chosen = [choose("auto", replace(sizes, solves=n), domain.mesh.comm)[0] for n in (1, 200)]
    assert chosen == ["iterative", "condensed"]


def test_a_slender_mesh_is_factorized():
    domain = vms.box((0, 0, 0), (1, 1, 1), (400, 2, 2))
    assert vms.Solver(problem_on(domain), degree=1, enrichment=2).strategy == "condensed"


@pytest.mark.slow
def test_auto_factorizes_once_a_matrix_has_served_many_times():
    domain = vms.unit_cube(8, "tetrahedron")
    source, kappa = fem.Constant(domain.mesh, 1.0), fem.Constant(domain.mesh, 0.1)
    problem, strategies = problem_on(domain, source=source, diffusivity=kappa), []
    with vms.Solver(problem, degree=1, enrichment=2) as solver:
        unit = solver.solve().integral()
        for source.value in range(2, 16):
            solution = solver.solve()
            assert solution.integral() == pytest.approx(float(source) * unit, rel=1e-8)
            strategies.append(solution.report.strategy)
    assert (strategies[0], strategies[-1]) == ("iterative", "condensed")
