"""Run by test_parallel.py: all ranks together give what one rank gives alone."""

import warnings
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np
import pytest
import quick_compiles  # noqa: F401
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from meshes import CELLS, small_domain
from problems import every_condition, layers

import vms_fenicsx as vms
from vms_fenicsx.cellwise import integrate

warnings.simplefilter("ignore", vms.ResolutionWarning)
WORLD = MPI.COMM_WORLD


def fingerprint(solution):
    x = ufl.SpatialCoordinate(solution.domain.mesh)
    weight = ufl.exp(sum((i + 1) * x[i] for i in range(len(x))) / 2)
    fields = [field.expression for field in solution.fields.values()]
    moments = [integrate(weight * ufl.inner(u, u), solution.domain.mesh, 8) for u in fields]
    return np.array([*np.sqrt(moments), solution.boundary_flux(lambda x: x[0] > 0.8)])


def assert_same(label, compute, tolerance=1e-10):
    """The serial value comes from one rank, in turn, while the others wait."""
    found = compute(WORLD)
    expected = WORLD.bcast(compute(MPI.COMM_SELF) if WORLD.rank == 0 else None)
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max(), (
        label,
        found,
        expected,
    )


def check(label, make_domain, tolerance=1e-10, **options):
    def compute(comm):
        problem = every_condition(make_domain(comm), conservative=True)[-1]
        return fingerprint(vms.solve(problem, **{"degree": 2, "enrichment": 1, **options}))

    assert_same((label, options), compute, tolerance)


def ghosted(comm, cells=3):
    square = mesh.create_unit_square(comm, cells, cells, ghost_mode=mesh.GhostMode.shared_facet)
    sides = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}
    locators = {name: lambda x, i=i, at=at: np.isclose(x[i], at) for name, (i, at) in sides.items()}
    return vms.Domain(square).with_boundaries(locators)


def one_cell(comm):
    return vms.unit_square(1, comm=comm)


def check_solves():
    domains = {cell: lambda comm, cell=cell: small_domain(cell, True, comm) for cell in CELLS}
    domains |= {"ghosted": ghosted, "one cell": one_cell}
    for label, make in domains.items():
        for formulation in ("direct", "mixed"):
            check(label, make, formulation=formulation, strategy="condensed")
    for label in ("ghosted", "one cell"):
        for formulation in ("direct", "mixed"):
            for strategy in ("assembled", "sparse"):
                check(label, domains[label], formulation=formulation, strategy=strategy)
            check(label, domains[label], 1e-8, formulation=formulation, strategy="iterative")
        check(label, domains[label], strategy="assembled", projector="l2", stabilization="supg")
        check(label, domains[label], 1e-8, bounds=(None, 2.0))
    check("Galerkin", one_cell, enrichment=0, strategy="assembled")


def toolkit(comm):
    problem, exact = layers(vms.unit_square((2, 1), comm=comm), 0.1)
    with vms.Solver(problem, degree=2, enrichment=1, tolerance=0.05) as solver:
        solution, greens = solver.solve(), solver.greens
        fields = [greens.sigma(1.0), greens.fine_scale.kernel((0.3, 0.4)), solution.closure().tau]
        squares = [integrate(field**2, problem.domain.mesh, 8) for field in fields]
        with TemporaryDirectory() as folder:
            path = comm.bcast(f"{folder}/correction.npz")
            solver.write_correction(path)
            squares += [
                np.load(path)["points"][:, 0]
                @ scipy.sparse.load_npz(path)
                @ np.load(path)["points"][:, 1] ** 2
            ]
            comm.barrier()
        return np.array([solver.correction.norm(), *squares, *vms.errors(solution, exact).values()])


def check_failures():
    domain = vms.unit_square(4)
    x = ufl.SpatialCoordinate(domain.mesh)

    def problem(**changes):
        data = {"velocity": (1, 1), "diffusivity": 0.1, "source": 1, "bcs": [vms.Dirichlet(0)]}
        return vms.AdvectionDiffusion(domain, **data | changes)

    def fails_in_a_corner(x):
        if (x[0] + x[1] > 1.8).any():
            raise KeyError("no data here")
        return x[0]

    for name, value in (
        ("diffusivity", 1.9 - x[0] - x[1]),
        ("source", ufl.sqrt(1.8 - x[0] - x[1])),
        ("reaction", fails_in_a_corner),
    ):
        with pytest.raises(vms.InputError, match=name):
            problem(**{name: value})
    source = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    with vms.Solver(problem(source=source), degree=1, enrichment=1) as solver:
        assert solver.solve().integral() == 0
        source.x.array[:1] = np.nan if WORLD.rank == 1 else 0
        with pytest.raises(vms.InputError, match="source"):
            solver.solve()
        source.x.array[:1] = WORLD.rank == 1
        assert solver.solve().integral("total") > 0
    with pytest.raises(vms.SolverError, match="converge"):
        vms.solve(problem(), degree=2, strategy="iterative", petsc_options={"ksp_max_it": 1})


check_solves()
assert_same("toolkit", toolkit)
check_failures()
WORLD.barrier()
if WORLD.rank == 0:
    print("ranks agree")
