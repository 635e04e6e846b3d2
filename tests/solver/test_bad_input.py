"""Bad input gets an error that names the argument."""

import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import layers

import vms_fenicsx as vms

SQUARE = vms.unit_square(4)
X = ufl.SpatialCoordinate(SQUARE.mesh)


def problem(domain=SQUARE, **changes):
    data = {"velocity": (1, 1), "diffusivity": 0.1, "source": 1, "bcs": [vms.Dirichlet(0)]}
    return vms.AdvectionDiffusion(domain, **data | changes)


BAD_DATA = [
    ("diffusivity.*positive definite", {"diffusivity": 0}),
    ("diffusivity.*positive definite", {"diffusivity": -1e-20}),
    ("diffusivity.*positive definite", {"diffusivity": X[0] - 1e-3}),
    ("diffusivity.*positive definite", {"diffusivity": [[1, 2], [2, 1]]}),
    ("diffusivity.*not symmetric", {"diffusivity": [[1e-14, 1e-15], [0, 1e-14]]}),
    ("diffusivity.*2 x 2 tensor, not a vector", {"diffusivity": (1, 2)}),
    ("diffusivity.*not a vector", {"diffusivity": lambda x: x}),
    ("rows of `diffusivity`", {"diffusivity": [[1, 0], [1]]}),
    ("diffusivity.*every region", {"diffusivity": {}}),
    ("diffusivity.*steel", {"diffusivity": {"steel": 1}}),
    ("velocity.*2 components", {"velocity": (1, 2, 3)}),
    ("velocity.*2 components", {"velocity": 1.0}),
    ("velocity.*2 components", {"velocity": lambda x: x[0]}),
    ("velocity.*finite", {"velocity": (1, np.inf)}),
    ("velocity.*another mesh", {"velocity": ufl.SpatialCoordinate(vms.unit_square(2).mesh)}),
    ("source.*finite", {"source": np.nan}),
    ("source.*NaN", {"source": ufl.ln(X[0] - 0.5)}),
    ("source.*NaN", {"source": lambda x: np.sqrt(x[0] - 0.5)}),
    ("source.*real number", {"source": "1 + x"}),
    ("source.*real number", {"source": 1j}),
    ("source.*real number", {"source": None}),
    ("source.*ZeroDivisionError", {"source": lambda x: 1 // 0}),
    ("reaction.*scalar", {"reaction": (1, 1)}),
    ("conservative", {"conservative": "no"}),
    ("bcs", {"bcs": [0.0]}),
    (r"bcs\[0\].*NaN", {"bcs": [vms.Dirichlet(1 / X[0])]}),
    (
        r"bcs\[1\].*matches no facet",
        {"bcs": [vms.Dirichlet(0), vms.Neumann(1, on=lambda x: x[0] > 2)]},
    ),
    ("Did you mean 'left'", {"bcs": [vms.Dirichlet(0, on="lefft")]}),
]


@pytest.mark.parametrize(("message", "changes"), BAD_DATA)
def test_bad_data(message, changes):
    with pytest.raises(vms.InputError, match=message):
        problem(**changes)


@pytest.mark.parametrize(
    "changes", [{"bcs": []}, {"bcs": [vms.Neumann(0), vms.Robin(0, 1, on="top")], "reaction": -1}]
)
def test_a_steady_state_needs_an_anchor(changes):
    with pytest.raises(vms.InputError, match=r"singular.*bcs"):
        vms.Solver(problem(**changes), degree=1)


BAD_OPTIONS = [
    ("degree", {"degree": 0}),
    ("degree", {"degree": 1.5}),
    ("degree", {"degree": True}),
    ("degree", {"degree": 500}),
    ("enrichment", {"enrichment": -1}),
    ("Did you mean 'mixed'", {"formulation": "mix"}),
    ("Did you mean 'condensed'", {"strategy": "condense"}),
    ("projector", {"projector": "h1"}),
    ("projector", {"projector": 3}),
    ("projector.*UFL form", {"projector": lambda u, v: u * v}),
    ("projector.*symmetric", {"projector": lambda u, v: (u + u.dx(0)) * v * ufl.dx}),
    ("scalar_map.*mixed", {"scalar_map": "piola"}),
    ("stabilization.*h / kappa", {"stabilization": "supg", "formulation": "mixed"}),
    ("bounds.*saddle", {"bounds": (0, 1), "formulation": "mixed"}),
    ("bounds.*low < high", {"bounds": (1, 0)}),
    ("bounds", {"bounds": (0, np.nan)}),
    ("Dirichlet data.*bounds", {"bounds": (0.1, None)}),
    ("tolerance", {"tolerance": 0}),
    ("max_enrichment", {"max_enrichment": 5}),
    ("quadrature_degree.*at least 10", {"quadrature_degree": 3}),
    ("petsc_options", {"petsc_options": "-ksp_monitor"}),
]


@pytest.mark.parametrize(("message", "options"), BAD_OPTIONS)
def test_bad_options(message, options):
    with pytest.raises(vms.InputError, match=message):
        vms.solve(problem(), **{"degree": 1, **options})


@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 1), ("quadrilateral", 1), ("quadrilateral", 3)]
)
def test_inverted_mapping(cell, degree):
    def fold(x):
        return [x[0] + 0.4 * np.sin(2 * np.pi * x[0]), x[1]]

    with pytest.raises(vms.InputError, match="inverted"):
        problem(vms.unit_square(4, cell=cell).mapped(fold, degree))


def test_a_mirrored_mesh_is_fine():
    mirrored = SQUARE.mapped(lambda x: [1 - x[0], x[1]])
    for formulation in ("direct", "mixed"):
        found, expected = (
            vms.solve(problem(d), degree=2, formulation=formulation).evaluate((0.3, 0.6))
            for d in (mirrored, SQUARE)
        )
        assert found == pytest.approx(expected, rel=1e-10)


def test_a_piece_of_the_mesh_without_a_condition():
    apart = mesh.locate_entities(SQUARE.mesh, 2, lambda x: (x[0] < 0.3) | (x[0] > 0.7))
    pieces = mesh.create_submesh(SQUARE.mesh, 2, apart)[0]
    with pytest.raises(vms.InputError, match="not joined"):
        vms.Solver(problem(pieces, bcs=[vms.Dirichlet(0, on=lambda x: x[0] < 1e-9)]), degree=1)


def test_a_bad_change_is_refused_and_can_be_undone():
    kappa = fem.Constant(SQUARE.mesh, 0.1)
    with vms.Solver(problem(diffusivity=kappa), degree=1) as solver:
        before = solver.solve().integral()
        for bad in (-0.1, np.nan):
            kappa.value = bad
            for _ in range(2):
                with pytest.raises(vms.InputError, match="diffusivity"):
                    solver.solve()
        kappa.value = 0.1
        assert solver.solve().integral() == pytest.approx(before, rel=1e-13)
    with pytest.raises(vms.InputError, match="destroyed"):
        solver.solve()


def test_sizes_are_refused_at_once():
    large = problem(vms.unit_square(64))
    with pytest.raises(vms.InputError, match=r'25,000.*strategy="condensed"'):
        vms.Solver(large, degree=3, strategy="assembled")
    with pytest.raises(vms.InputError, match=r"need about [\d,.]+ GB"):
        vms.Solver(problem(vms.unit_cube(30), velocity=(1, 1, 1)), degree=8, strategy="condensed")


@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        ("iterative", {"ksp_max_it": 1}),
        ("iterative", {"projection_ksp_max_it": 1, "projection_pc_type": "none"}),
        ("condensed", {"pc_type": "jacobi"}),
        ("condensed", {"pc_type": "no-such-thing"}),
        ("assembled", {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}),
    ],
)
def test_failed_iterations_are_errors(strategy, options):
    with pytest.raises(vms.SolverError):
        vms.solve(layers(SQUARE, 0.1)[0], degree=2, strategy=strategy, petsc_options=options)


@pytest.mark.parametrize("strategy", ["assembled", "condensed"])
def test_a_singular_problem_is_an_error(strategy):
    eigenvalue = 6 * 8**2 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))  # Of 8 linear cells.
    data = {"velocity": 0, "diffusivity": 1, "reaction": -eigenvalue}
    with pytest.raises(vms.SolverError):
        vms.solve(problem(vms.unit_interval(8), **data), degree=1, enrichment=0, strategy=strategy)


def test_import_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import vms_fenicsx"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[fenicsx]"' in done.stderr
