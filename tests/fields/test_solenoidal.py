"""`divergence_free` against plain DOLFINx, exact projections and the transport that it mends."""

import logging

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import compute_midpoints
from flow_checks import check_conserving, two_boxes
from hypothesis import given, settings
from hypothesis import strategies as st
from made_solutions import interpolated, shuffled
from meshes import CELLS, bend, unit

import vms_fenicsx as vms
from vms_fenicsx.cellwise import integrate


def leaky(x):
    return np.array([1 + x[0] * x[1], np.sin(2 * x[0]) + x[1] ** 2, x[2] * x[0]])


def distance(a, b, domain):
    return np.sqrt(integrate(ufl.dot(a - b, a - b), domain.mesh, 8))


def test_it_is_the_mixed_poisson_projection_of_dolfinx(caplog):
    domain = vms.unit_square(5, "triangle")
    mesh, given = domain.mesh, interpolated(domain, ("P", 2, (2,)), lambda x: leaky(x)[:2])
    parts = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q), flux = ufl.TrialFunctions(space), ufl.TestFunctions(space), space.sub(0)
    zero = fem.Function(flux.collapse()[0])
    walls = domain.facets(["top", "bottom"])
    dofs = fem.locate_dofs_topological((flux, zero.function_space), 1, walls)
    expected = (
        LinearProblem(
            (ufl.dot(u, v) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx,
            ufl.dot(given, v) * ufl.dx,
            bcs=[fem.dirichletbc(zero, dofs, flux)],
            petsc_options_prefix="reference_",
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
            },
        )
        .solve()
        .sub(0)
        .collapse()
    )
    with caplog.at_level(logging.INFO):
        flow = vms.divergence_free(given, domain, walls=["top", "bottom"])
    assert distance(flow, expected, domain) < 1e-12
    change = distance(expected, given, domain) / distance(given, 0.5 * given, domain) / 2
    assert flow.relative_change == pytest.approx(change)
    assert f"by {100 * change:.3g} %" in caplog.text


@pytest.mark.parametrize("cell", CELLS[1:])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("closed", [False, True])
def test_nothing_is_made_or_lost_on_any_cell(cell, degree, closed):
    domain = shuffled(unit(cell, 2))
    domain = domain.with_boundaries({"all": None, "floor": lambda x: x[1] < 1e-9}).mapped(bend, 2)
    walls, dim = "all" if closed else "floor", domain.mesh.topology.dim
    flow = vms.divergence_free(lambda x: leaky(x)[:dim], domain, walls=walls, degree=degree)
    check_conserving(flow, domain, walls)
    again = vms.divergence_free(flow, domain, walls=walls)
    assert again.relative_change < 1e-12


@pytest.mark.parametrize("cell", CELLS)
def test_a_uniform_flow_stays_on_distorted_cells(cell):
    domain = unit(cell, 2).mapped(bend)
    flow = vms.divergence_free([2.0, -1.0, 0.5][: domain.mesh.topology.dim], domain)
    assert flow.relative_change < 1e-12


def test_a_gradient_in_a_closed_box_goes_with_a_warning(caplog):
    domain = vms.unit_square(4)
    flow = vms.divergence_free(lambda x: (x[1], x[0]), domain, walls=list(domain.boundaries))
    assert abs(flow.x.array).max() < 1e-14
    assert "names no inlet or outlet" in caplog.text


def test_each_piece_without_an_opening_is_closed():
    domain, walls = two_boxes(MPI.COMM_WORLD), lambda x: x[0] > 1.5
    check_conserving(
        vms.divergence_free(lambda x: leaky(x)[:2], domain, walls=walls), domain, walls
    )


@settings(max_examples=8)
@given(
    st.sampled_from(CELLS[1:3]), st.integers(-7, 4), st.integers(-9, 3), st.sampled_from([1, 2e3])
)
def test_units_and_thin_cells_change_nothing(cell, length, speed, stretch):
    def mended(size, factor):
        domain = vms.rectangle((5 * size, 0), (5 * size + stretch * size, size), 5, cell)
        lengths = np.array([[stretch * size], [size], [1]])

        def velocity(x):
            return factor * leaky((x - [[5 * size], [0], [0]]) / lengths)[:2] / [[1], [stretch]]

        flow = vms.divergence_free(velocity, domain, walls=["top", "bottom"])
        check_conserving(flow, domain, ["top", "bottom"])
        return flow.relative_change

    assert mended(10.0**length, 10.0**speed) == pytest.approx(mended(1.0, 1.0), rel=1e-8)


def test_a_mended_flow_keeps_a_constant_and_balances():
    domain = vms.rectangle((0, 0), (0.03, 0.01), (9, 5), "triangle")
    given = interpolated(domain, ("DG", 0, (2,)), lambda x: 0.1 * leaky(50 * x)[:2])
    flow = vms.divergence_free(given, domain, walls=["top", "bottom"])
    bcs = [vms.Inflow(293.15, "left")]
    problem = vms.AdvectionDiffusion(
        domain, velocity=flow, diffusivity=1e-6, bcs=bcs, conservative=True
    )
    least, greatest = vms.solve(problem, degree=1, stabilization="supg").extrema("total")
    assert (least, greatest) == pytest.approx((293.15, 293.15), rel=1e-11)


@pytest.mark.parametrize(
    ("velocity", "options", "message"),
    [
        (1.0, {}, "vector of 2"),
        (lambda x: (np.sqrt(x[0] - 0.5), x[1]), {}, "not finite near"),
        ((1, 0), {"walls": "topp"}, "Did you mean 'top'"),
        ((1, 0), {"degree": 0}, "`degree`"),
    ],
)
def test_bad_input(velocity, options, message):
    with pytest.raises(vms.InputError, match=message):
        vms.divergence_free(velocity, vms.unit_square(2), **options)


def test_a_solid_stays_at_rest_and_parts_the_fluid(caplog):
    box = vms.rectangle((0, 0), (2, 3), (4, 6), "triangle")
    cells = np.arange(48, dtype=np.int32)
    height = compute_midpoints(box.mesh, 2, cells)[:, 1] // 1
    names = {"channel": 1, "plate": 2, "cavity": 3}
    tags = {tag: cells[height == tag - 1] for tag in names.values()}
    domain = vms.Domain(box.mesh, tags, box.groups()[1], box.boundaries, names)
    velocity = {"channel": (2, 0.1), "plate": (0, 0), "cavity": lambda x: (x[1] - 2.5, 1 - x[0])}
    walls = ["bottom", lambda x: x[1] > 1.9]
    flow = vms.divergence_free(velocity, domain, walls=walls, region=["channel", "cavity"])
    check_conserving(flow, domain, walls)
    assert integrate(ufl.dot(flow, flow), box.mesh, 4, tags[2]) == 0
    assert integrate(flow[0], box.mesh, 4, tags[1]) == pytest.approx(4, rel=1e-12)
    assert integrate(ufl.dot(flow, flow), box.mesh, 4, tags[3]) > 0.1
    assert not caplog.text
    vms.divergence_free(velocity, domain, walls=walls)
    assert "into the region 'plate'" in caplog.text


@pytest.mark.parametrize("cell", CELLS[1:3])
def test_round_an_axis_it_is_the_divergence_of_the_body_that_goes(cell):
    domain = vms.rectangle((0, 0), (4e-2, 1e-2), (6, 4), cell)
    x, r = ufl.SpatialCoordinate(domain.mesh)
    stagnation = ufl.as_vector([0.1 - 2 * x, r])
    assert (
        distance(vms.divergence_free(stagnation, domain, axisymmetric="x"), stagnation, domain)
        < 1e-13
    )

    nozzle = domain.mapped(lambda x: (x[0], x[1] * (1 - 10 * x[0])))
    given = interpolated(nozzle, ("DG", 0, (2,)), lambda x: (0.1 / (1 - 10 * x[0]) ** 2, 0 * x[0]))
    flow = vms.divergence_free(given, nozzle, walls="top", axisymmetric="x")
    problem = vms.AdvectionDiffusion(
        nozzle,
        velocity=flow,
        diffusivity=1e-6,
        bcs=[vms.Inflow(293.15, "left")],
        conservative=True,
        axisymmetric="x",
    )
    solution = vms.solve(problem, degree=1, stabilization="supg")
    assert tuple(solution.extrema("total")) == pytest.approx((293.15, 293.15), rel=1e-10)
    assert solution.boundary_flux("right") == pytest.approx(293.15 * 0.1 * np.pi * 1e-4, rel=0.02)
