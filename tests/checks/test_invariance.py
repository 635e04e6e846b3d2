"""Units, offsets, shapes, numbering and ranks change nothing."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh

import vms_fenicsx as vms

pytestmark = pytest.mark.filterwarnings("error::vms_fenicsx.AccuracyWarning")
METHODS = {
    "direct": {},
    "mixed": {"formulation": "mixed"},
    "supg": {"stabilization": "supg"},
}
STRATEGIES = ["condensed", "iterative", "sparse", "assembled"]


def block(lengths, cell, random=None, comm=MPI.COMM_WORLD):
    """A rectangle of 6 x 3 blocks, with its cells and vertices renumbered by `random`."""
    whole = vms.rectangle((0, 0), lengths, (6, 3), cell, comm=MPI.COMM_SELF).mesh.geometry
    cells, x = whole.dofmaps[0].astype(np.int64), whole.x[:, :2]
    if random is not None:
        order = random.permutation(len(x))
        cells, x = random.permutation(np.argsort(order)[cells]), x[order]
    if comm.rank > 0:
        cells, x = cells[:0], x[:0]
    element = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(2,)))
    sides = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}
    locators = {
        name: lambda x, i=i, at=at: np.isclose(x[i] / lengths[i], at)
        for name, (i, at) in sides.items()
    }
    return vms.Domain(mesh.create_mesh(comm, cells, element, x.copy())).with_boundaries(locators)


def numbers(cell, options, random=None, comm=MPI.COMM_WORLD):
    """One problem in random units, with its results in those of the plain one."""
    lx, ly, size, kappa, zero = 1.0, 1.0, 1.0, 1.0, 0.0
    if random is not None:
        lx, size, kappa = 10.0 ** random.uniform([-6, -6, -12], [4, 3, 6])
        ly, zero = lx * 10 ** random.uniform(-3.3, 0), size * random.uniform(-3e3, 3e3)
    domain = block((lx, ly), cell, random, comm)
    x, y = (
        coordinate / length
        for coordinate, length in zip(ufl.SpatialCoordinate(domain.mesh), (lx, ly), strict=True)
    )
    material = kappa * ufl.conditional(y < 1 / 3, 4.0, 0.5)
    problem = vms.AdvectionDiffusion(
        domain,
        velocity=(kappa * lx * (1 + y), 0),
        diffusivity=material * ufl.diag(ufl.as_vector([lx**2, ly**2])),
        source=kappa * size * x,
        conservative=True,
        bcs=[
            vms.Inflow(zero + size * y, "left"),
            vms.Dirichlet(zero + size * (1 + x), "top"),
            vms.Robin(3 * kappa * ly, zero - size, "bottom"),
        ],
    )
    solution = vms.solve(problem, degree=2, **{"enrichment": 1, **options})
    values = [solution.evaluate([(0.4 * lx, 0.55 * ly)], name)[0] for name in ("resolved", "total")]
    fluxes = [solution.boundary_flux(on, reference=zero) for on in ("top", "bottom", "right")]
    return np.array(
        [
            *(np.array(values) - zero) / size,
            *np.array(fluxes) / (kappa * size * lx * ly),
            solution.enrichment,
            solution.report.estimate or 0,
        ]
    )


@pytest.mark.usefixtures("no_compiler")
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("method", METHODS)
def test_shift_scale_stretch_and_renumber(method, strategy):
    options = METHODS[method] | {"strategy": strategy}
    for seed, cell in enumerate(["triangle", "quadrilateral"]):
        random = np.random.default_rng([seed, STRATEGIES.index(strategy), len(method)])
        np.testing.assert_allclose(
            numbers(cell, options, random), numbers(cell, options), atol=1e-7
        )


@pytest.mark.parametrize("method", METHODS)
def test_the_tolerance_knows_no_units(method):
    def search(zero, length):
        bcs = [vms.Dirichlet(zero, "left"), vms.Dirichlet(zero + 2, "right")]
        problem = vms.AdvectionDiffusion(
            vms.interval(0, length, 5), velocity=3, diffusivity=0.04 * length, bcs=bcs
        )
        report = vms.solve(
            problem, degree=1, enrichment=3, tolerance=1e-4, **METHODS[method]
        ).report
        return report.enrichment, report.estimate

    assert search(273.15, 2e-6) == pytest.approx(search(0.0, 1.0), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_conservative_form_in_kelvin_on_curved_cells(cell, method):
    domain = vms.unit_square(4, cell).mapped(
        lambda x: (x[0] + 0.2 * x[0] * (1 - x[0]) * x[1] ** 2, x[1]), degree=2
    )
    x, y = ufl.SpatialCoordinate(domain.mesh)
    stream = y + 0.1 * ufl.sin(5 * x) * ufl.sin(np.pi * y)

    def mean(zero):
        data = {
            "velocity": (stream.dx(1), -stream.dx(0)),
            "diffusivity": 0.06,
            "conservative": True,
        }
        problem = vms.AdvectionDiffusion(domain, bcs=[vms.Inflow(zero + y, "left")], **data)
        return vms.solve(problem, degree=1, enrichment=1, **METHODS[method]).mean("total") - zero

    assert mean(273.15) == pytest.approx(mean(0.0), abs=1e-4)


def wall(conductivities, cell="triangle", comm=MPI.COMM_WORLD):
    """Three layers of 2 cm between 350 K and 290 K, and the exact heat flow."""
    domain = vms.rectangle((0, 0), (0.06, 0.05), (12, 5), cell, comm=comm)
    x, (a, b, c) = ufl.SpatialCoordinate(domain.mesh)[0], conductivities
    kappa = ufl.conditional(x < 0.02, a, ufl.conditional(x < 0.04, b, c))
    bcs = [vms.Dirichlet(350.0, "left"), vms.Dirichlet(290.0, "right")]
    heat = 60 * 0.05 / (0.02 / a + 0.02 / b + 0.02 / c)
    return vms.AdvectionDiffusion(domain, velocity=0, diffusivity=kappa, bcs=bcs), heat


@pytest.mark.usefixtures("no_compiler")
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "layers",
    [(1e-6, 400.0, 3e-6), (400.0, 4e-6, 1e-5), (400.0, 4e-6, 200.0)],
    ids=["floating", "anchored", "twice"],
)
def test_a_contrast_of_1e8_in_kelvin(layers, method, strategy):
    problem, heat = wall(layers)
    solution = vms.solve(problem, degree=1, enrichment=2, strategy=strategy, **METHODS[method])
    middle = 350 - heat / 0.05 * (0.02 / layers[0] + 0.012 / layers[1])
    assert solution.evaluate([(0.032, 0.013)], "total")[0] == pytest.approx(middle, abs=1e-6)
    assert solution.mean() == pytest.approx(solution.mean("total"), abs=1e-6)
    assert solution.boundary_flux("right") == pytest.approx(heat, rel=1e-6)
    assert solution.boundary_flux("left") == pytest.approx(-heat, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("contrast", [1e11, 1e14, 1e17, 1e22])
def test_a_contrast_beyond_round_off_is_right_or_an_error(contrast, method):
    problem, _ = wall((1 / contrast, 1.0, 3 / contrast))
    try:
        solution = vms.solve(problem, degree=2, enrichment=1, **METHODS[method])
    except vms.SolverError as error:
        assert "precision" in str(error)
    else:
        assert solution.evaluate([(0.03, 0.02)])[0] == pytest.approx(305.0, abs=1e-3)


@pytest.mark.parametrize("strategy", ["condensed", "iterative"])
@pytest.mark.parametrize("method", METHODS)
def test_robin_conditions_as_penalties(method, strategy):
    domain = vms.rectangle((0, 0), (0.2, 0.1), (5, 3), "triangle")
    bcs = [vms.Robin(1e15, 280.0, "left"), vms.Robin(3e14, 310.0, "right")]
    problem = vms.AdvectionDiffusion(domain, velocity=0, diffusivity=2.0, source=500.0, bcs=bcs)
    solution = vms.solve(problem, degree=2, enrichment=1, strategy=strategy, **METHODS[method])
    assert [solution.boundary_flux(on) for on in ("left", "right")] == pytest.approx(
        [35, -25], rel=1e-7
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_nearly_insulated_conductor(method):
    domain = vms.rectangle((0, 0), (1e-3, 1e-3), 6, "triangle")
    bcs = [vms.Robin(1e-3, 293.0, "top")]
    problem = vms.AdvectionDiffusion(domain, velocity=0, diffusivity=400.0, source=50.0, bcs=bcs)
    assert vms.solve(problem, degree=2, **METHODS[method]).mean() == pytest.approx(343.0, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_cells_2000_times_longer_than_high(cell, method):
    if cell in ("triangle", "quadrilateral"):
        domain = vms.rectangle((5e5, 0), (5.08e5, 2), (8, 4), cell)
    else:
        domain = vms.box((5e5, 0, 0), (5.08e5, 4e3, 2), (4, 2, 2), cell)
    bcs = [vms.Dirichlet(283.0, "left"), vms.Dirichlet(291.0, "right")]
    problem = vms.AdvectionDiffusion(domain, velocity=0, diffusivity=1e-3, bcs=bcs)
    solution = vms.solve(problem, degree=2, enrichment=1, **METHODS[method])
    dim = domain.mesh.topology.dim
    assert solution.evaluate([(5.033e5, 0.7, 0.9)[:dim]])[0] == pytest.approx(286.3, abs=1e-6)
    assert solution.boundary_flux("left") == pytest.approx(2e-6 * (1, 4e3)[dim - 2], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [20, 26, 30, 36])
def test_a_high_degree_on_triangles_is_right_or_an_error(degree):
    bcs = [vms.Dirichlet(0.0, "left"), vms.Dirichlet(1.0, "right")]
    problem = vms.AdvectionDiffusion(
        vms.unit_square((2, 1), "triangle"), velocity=(2, 0), diffusivity=1, bcs=bcs
    )
    try:
        solution = vms.solve(problem, degree=2, enrichment=degree - 2)
    except vms.SolverError as error:
        assert degree > 26 and "degree" in str(error)
    else:
        assert solution.boundary_flux("left") == pytest.approx(2 / np.expm1(2), rel=1e-6)


@pytest.mark.mpi
def test_on_three_ranks(mpirun):
    assert "invariant" in mpirun(3, "-m", "mpi4py", __file__).stdout


if __name__ == "__main__":
    for seed, method in enumerate(METHODS):
        options = METHODS[method] | {"strategy": STRATEGIES[seed % 2]}
        found = numbers("triangle", options, np.random.default_rng(seed))
        np.testing.assert_allclose(
            found, numbers("triangle", options, comm=MPI.COMM_SELF), atol=1e-7
        )
        test_a_contrast_of_1e8_in_kelvin((1e-6, 400.0, 3e-6), method, "condensed")
    test_robin_conditions_as_penalties("direct", "condensed")
    print("invariant")
