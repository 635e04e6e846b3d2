"""`read_field` on files whose fields are known formulas."""

import json

from mpi4py import MPI

import foreign_files as files
import gmsh
import meshio
import numpy as np
import pytest
import pyvista
import ufl
from case_files import solved, write_case
from dolfinx.io import XDMFFile
from gmsh_models import model, save
from hypothesis import given
from hypothesis import strategies as st
from made_solutions import direct_solution, interpolated, quadratic, shuffled, solution_of
from meshes import CELLS, bend, unit

import vms_fenicsx as vms
from vms_fenicsx import InputError, read_field
from vms_fenicsx.cases import load_problem
from vms_fenicsx.cellwise import integrate, sample
from vms_fenicsx.cli import main


def linear(x):
    return 290 + 3 * x[0] - 2 * x[1] + 5 * x[2]


def check(function, formula, tolerance=1e-12):
    """Compare at two points inside each cell."""
    mesh = function.function_space.mesh
    points = np.array([[0.2, 0.3, 0.1], [0.6, 0.1, 0.25]])[:, : mesh.topology.dim]
    x = sample(ufl.SpatialCoordinate(mesh), mesh, points).reshape(-1, mesh.topology.dim)
    expected = np.array(formula(np.pad(x, ((0, 0), (0, 3 - x.shape[1]))).T))
    found = np.moveaxis(sample(function, mesh, points).reshape(len(x), *function.ufl_shape), 0, -1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max())


@pytest.fixture(scope="module")
def block(tmp_path_factory):
    """The block of prisms, hexahedra, pyramids and tetrahedra, with fields."""
    folder = tmp_path_factory.mktemp("fields")
    with model():
        files.layered_block()
        grid = pyvista.read(save(folder / "block.vtk"))
    grid.point_data["T"] = linear(grid.points.T)
    grid.point_data["U"] = grid.points[:, [1, 2, 0]]
    grid.point_data["stress"] = np.outer(grid.points[:, 0], [1, 2, 3, 4, 5, 6])
    grid.cell_data["k"] = np.where(grid.cell_centers().points[:, 2] < 0.5, 400, 0.6)
    grid.save(folder / "block.vtu")
    return folder / "block.vtu"


@pytest.mark.parametrize("target", ["same", "hexahedron", "tetrahedron"])
def test_point_and_cell_data_on_the_same_or_another_mesh(block, target):
    domain = (
        vms.read_mesh(block) if target == "same" else vms.box((0, 0, 0), (2, 1, 1.5), 3, target)
    )
    check(read_field(block, "T", domain), linear)
    check(read_field(block, "U", domain, degree=3), lambda x: x[[1, 2, 0]])
    check(read_field(block, ["T", "T", "T"], domain), lambda x: [linear(x)] * 3)
    check(read_field(block, "k", domain), lambda x: np.where(x[2] < 0.5, 400, 0.6))
    tensor = [[1, 4, 6], [4, 2, 5], [6, 5, 3]]
    check(read_field(block, "stress", domain), lambda x: np.multiply.outer(tensor, x[0]))


@pytest.mark.parametrize("cell", CELLS)
def test_our_own_output_on_curved_cells_comes_back(cell, tmp_path):
    domain = shuffled(unit(cell, 1 if cell == "tetrahedron" else 2)).mapped(bend, degree=2)
    solution = direct_solution(domain, 3)
    again = read_field(solution.write(tmp_path / "own.vtu"), "resolved", domain)
    np.testing.assert_allclose(again.x.array, solution.resolved.x.array, atol=1e-10)


def test_point_data_with_jumps_keep_them(tmp_path):
    domain = vms.unit_square(2, "triangle")
    steps = interpolated(domain, ("DG", 1), quadratic)
    steps.x.array[:] += np.arange(len(steps.x.array)) // 3
    again = read_field(
        solution_of(domain, resolved=steps).write(tmp_path / "a.vtu"), "resolved", domain
    )
    np.testing.assert_allclose(again.x.array, steps.x.array, atol=1e-12)


@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e3]), st.sampled_from([0, 1e4]))
def test_a_linear_field_is_exact_from_stretched_sheared_cells(tmp_path_factory, seed, size, shift):
    random = np.random.default_rng(seed)
    shear = np.array([[1, random.uniform(-2, 2)], [0, 10 ** random.uniform(-3, 0)]])
    points, cells = files.bricks((5, 4, 1), (1, 1, 1))
    inner = ((points[:, :2] > 0) & (points[:, :2] < 1)).all(axis=1)
    points[inner, :2] += random.uniform(-0.04, 0.04, (inner.sum(), 2))

    def moved(x):
        return size * (shear @ x[:2] + shift)

    places = np.pad(moved(points.T).T, ((0, 0), (0, 1)))
    grid = pyvista.UnstructuredGrid({pyvista.CellType.QUAD: cells[:, :4]}, places)
    grid["T"] = linear(points.T * [[1], [1], [0]])
    grid.save(path := tmp_path_factory.mktemp("sheared") / "a.vtu")
    square = vms.unit_square(7, "triangle")
    field = read_field(path, "T", square.mapped(moved))
    np.testing.assert_allclose(
        field.x.array, interpolated(square, ("P", 1), linear).x.array, rtol=1e-9
    )


def test_points_outside_are_counted_and_measured(block):
    domain = vms.box((0, 0, 0), (2.25, 1, 1.5), (3, 2, 1))
    with pytest.raises(InputError, match=r"6 of the 24 points .* up to 0\.25 away, near \(2\.25,"):
        read_field(block, "T", domain)
    nearest = read_field(block, "T", domain, tolerance=0.26)
    expected = interpolated(domain, ("P", 1), lambda x: linear([np.minimum(x[0], 2), *x[1:]]))
    np.testing.assert_allclose(nearest.x.array, expected.x.array, rtol=1e-10)


def test_a_curved_wall_may_bulge_out_of_straight_cells(tmp_path):
    def ring(counts, cell):
        return vms.unit_square(counts, cell).mapped(
            lambda x: (1 + x[0]) * np.array([np.cos(x[1]), np.sin(x[1])])
        )

    path = direct_solution(ring((4, 6), "triangle"), 1, linear).write(tmp_path / "a.vtu")
    check(read_field(path, "resolved", ring((9, 17), "quadrilateral")), linear, 1e-4)


def test_the_scale_of_the_mesh_carries_over_and_other_units_are_noticed(block, caplog):
    check(read_field(block, "T", vms.read_mesh(block, 1e-3)), lambda x: linear(1e3 * x))
    small = vms.box((0, 0, 0), (2e-3, 1e-3, 1e-3), 1)
    check(read_field(block, "T", small, scale=1e-3), lambda x: linear(1e3 * x))
    assert not caplog.text
    read_field(block, "T", small)
    assert "If their units differ" in caplog.text


def test_openfoam_by_time_and_in_2d(tmp_path, capsys):
    points, cells = files.bricks((3, 2, 1), (3, 2, 0.1))
    x, y, _ = points[cells].mean(axis=1).T
    fields = {t: {"U": np.column_stack([t * x, y, 0 * x]), "p": t + x} for t in (0, 0.5, 10)}
    del fields[0]["p"]
    case = files.openfoam_case(tmp_path, points, cells[:, files.HEXAHEDRON_FACES], fields)
    for domain in (vms.read_mesh(case), vms.rectangle((0, 0), (3, 2), (6, 2), "triangle")):
        dim = domain.mesh.topology.dim
        check(read_field(case, "p", domain), lambda x: 10.5 + x[0] // 1)
        velocity = read_field(case, "U", domain, time=0.5)
        check(velocity, lambda x, dim=dim: (np.array([[0.5], [1], [0]]) * (x // 1 + 0.5))[:dim])
    for options, message in [
        ({"time": 0}, "Unknown field 'p'.*time 0"),
        ({"time": 1}, "nearest is 0.5"),
    ]:
        with pytest.raises(InputError, match=message):
            read_field(case, "p", domain, **options)
    assert main(["info", str(case), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["times"] == [0, 0.5, 10]
    assert {"name": "U", "on": "cells", "components": 3} in summary["fields"]
    (tmp_path / "10" / "U").write_text((tmp_path / "10" / "U").read_text()[:200])
    with pytest.raises(InputError, match="cut short"):
        read_field(case, "U", domain)
    (tmp_path / "processor0" / "20").mkdir(parents=True)
    with pytest.raises(InputError, match="reconstructPar"):
        read_field(case, "p", domain)


def test_exodus_and_pvd_by_time(tmp_path):
    cubes = files.exodus_file(tmp_path / "cubes.e")
    domain = vms.read_mesh(cubes)
    check(read_field(cubes, "flow", domain), lambda x: 1.5 * x * [[1], [2], [0]])
    check(read_field(cubes, "k", domain, time=0.5), lambda x: 0.5 + x[0] // 1)
    for time in (2, 7):
        direct_solution(domain, 1, lambda x, t=time: t * linear(x)).write(tmp_path / f"{time}.vtu")
    entries = "".join(f'<DataSet timestep="{time}" file="{time}.vtu"/>' for time in (7, 2))
    (tmp_path / "a.pvd").write_text(f'<VTKFile type="Collection"><C>{entries}</C></VTKFile>')
    check(read_field(tmp_path / "a.pvd", "resolved", domain), lambda x: 7 * linear(x))
    check(read_field(tmp_path / "a.pvd", "resolved", domain, time=2), lambda x: 2 * linear(x))


def test_xdmf_of_dolfinx_by_time(tmp_path):
    domain, path = vms.unit_square(3), tmp_path / "flow.xdmf"
    with XDMFFile(MPI.COMM_WORLD, path, "w") as file:
        file.write_mesh(domain.mesh)
        file.write_meshtags(domain.facet_tags, domain.mesh.geometry)
        for time in (0.25, 4):
            u = interpolated(domain, ("P", 1, (2,)), lambda x, t=time: t * x[[1, 0]])
            k = interpolated(domain, ("DG", 0), lambda x, t=time: t + x[0] // (1 / 3))
            u.name, k.name = "u", "k"
            file.write_function(u, time)
            file.write_function(k, time)
    other = vms.unit_square(6, "triangle")
    check(read_field(path, "u", other), lambda x: 4 * x[[1, 0]])
    check(read_field(path, "k", other, time=0.25), lambda x: 0.25 + x[0] // (1 / 3))


def test_med_and_the_views_of_gmsh(tmp_path):
    with model():
        files.layered_block()
        numbers, points, _ = gmsh.model.mesh.getNodes()
        view = gmsh.view.add("T")
        for step, time in enumerate((1.0, 3.0)):
            values = time * linear(points.reshape(-1, 3).T)
            gmsh.view.addHomogeneousModelData(view, step, "", "NodeData", numbers, values, time)
        gmsh.view.write(view, str(tmp_path / "a.msh"))
    domain = vms.read_mesh(tmp_path / "a.msh")
    check(read_field(tmp_path / "a.msh", "T", domain), lambda x: 3 * linear(x))
    points, cells = files.bricks((2, 1, 1), (2, 1, 1.5))
    meshio.Mesh(points, {"hexahedron": cells}, {"T": linear(points.T)}).write(tmp_path / "a.med")
    check(read_field(tmp_path / "a.med", "T", domain), linear)


def test_a_plane_of_constant_y_takes_the_components_along_it(tmp_path, caplog):
    grid = pyvista.ImageData(dimensions=(3, 1, 3), origin=(0, 7, 0))
    grid["U"] = grid.points * [1, 0, -1]
    grid.save(path := tmp_path / "slice.vti")
    check(read_field(path, "U", vms.unit_square(2)), lambda x: (x[0], -x[1]))
    assert not caplog.text


def test_bad_requests(block, tmp_path):
    grid = pyvista.read(block)
    grid["T"][3] = np.nan
    grid.save(tmp_path / "gap.vtu")
    cube = vms.read_mesh(block)
    for path, name, domain, options, message in [
        (block, "t", cube, {}, "Did you mean 'T'"),
        (block, 3, cube, {}, "`name`"),
        (block, ["T", "k"], cube, {}, "some on cells"),
        (block, "T", cube, {"time": 1}, "no times"),
        (block, "T", cube, {"degree": 0}, "`degree`"),
        (block, "T", cube, {"tolerance": -1}, "`tolerance`"),
        (block, "T", vms.unit_square(1), {}, "more than one cell thick"),
        (tmp_path / "gap.vtu", "T", cube, {}, "no finite value at 1 of"),
        (tmp_path / "absent.vtu", "T", cube, {}, "no such file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_field(path, name, domain, **options)


TABLE = """x,y,T,U:0,U:1
0,0,290,0,0
1.5,0,294.5,0,1.5
0,1,288,1,0
1.5,1,292.5,1,1.5
0.5,0.25,291,0.25,0.5
"""


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.replace(",", ";").replace(".", ",").encode(),
        f"Wärme\n\n{TABLE}\n\n".replace(",", "\t").replace("T", "T [°C]").encode("utf-16"),
        f"% Model\n% {TABLE}".replace(",", "   ").replace("T", "T (°C)").encode("cp1252"),
        TABLE.replace("x,y,T,U:0,U:1", '"Points:0","Points:1","T","Ux","Uy"').encode(),
    ],
    ids=range(6),
)
def test_tables_as_users_save_them(content, tmp_path):
    (path := tmp_path / "a.csv").write_bytes(content)
    domain = vms.rectangle((0, 0), (1.5, 1), 3)
    check(read_field(path, "T", domain), linear)
    check(read_field(path, "U", domain), lambda x: x[[1, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.partition("\n")[2], "no header"),
        (TABLE[:-9], "line 6 has 4 values"),
        (TABLE.replace(".", ","), "line 3 .* decimals with a point"),
        (TABLE.replace("288", "n/a"), "line 4 holds 'n/a' under 'T'"),
        (TABLE.replace("\n0,1,", "\n#DIV/0!,1,"), "line 4 holds '#DIV/0!'"),
        (TABLE.replace("288", '"1,288"'), "line 4 .* thousands"),
        (TABLE + "0,1,3,1,0\n", "line 7 repeats a point"),
        ("x,y,T\n0,0,1\n1,1,2\n2,2,3\n", "span no area"),
        ("x,y,T\n", "no rows"),
        ("", "empty"),
    ],
    ids=lambda text: text[-12:],
)
def test_bad_tables(content, message, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(InputError, match=f"a.csv.*{message}"):
        read_field(tmp_path / "a.csv", "T", vms.unit_square(1))


def test_a_regular_table_in_3d_and_time(tmp_path):
    points, _ = files.bricks((3, 2, 2), (1, 1, 1))
    rows = [(t, *x, t * linear(x)) for t in (1, 2) for x in points]
    np.savetxt(path := tmp_path / "a.txt", rows, header="t x y z T")
    domain = vms.unit_cube(4, "tetrahedron")
    check(read_field(path, "T", domain), lambda x: 2 * linear(x))
    check(read_field(path, "T", domain, time=1), linear)


CASE = """
[mesh]
file = "data/block.vtu"
scale = 1e-3
boundaries.rest = "x > 0"
[coefficients]
velocity = { file = "data/flow.vtu", field = "U", walls = [1] }
diffusivity = { 3 = { file = "data/flow.vtu", field = "k" }, 4 = 1e-6 }
source = "3e3 * 0.002"
[[conditions]]
type = "dirichlet"
on = "rest"
value = { file = "data/block.vtu", field = "T" }
[[conditions]]
type = "dirichlet"
on = 2
value = { file = "data/inlet.csv", field = "T" }
[method]
degree = 1
enrichment = 0
[probes]
inside = { point = [1e-3, 0.4e-3, 0.7e-3] }
[output]
picture = false
"""


def test_a_case_file_takes_any_value_from_files(block, tmp_path, capsys):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "block.vtu").write_bytes(block.read_bytes())
    flow = pyvista.ImageData(dimensions=(2, 2, 2), spacing=(2, 1, 1.5))
    flow.cell_data["U"], flow.cell_data["k"] = [[0.002, 0, 0]], [1e-6]
    flow.cast_to_unstructured_grid().save(tmp_path / "data" / "flow.vtu")
    rows = [(y / 1e3, z / 1e3, linear([0, y, z])) for y in (0, 1) for z in (0, 1.5)]
    np.savetxt(tmp_path / "data" / "inlet.csv", rows, delimiter=",", header="y,z,T")
    summary = solved(case := write_case(tmp_path, CASE), tmp_path / "out")
    assert summary["results"]["probes"]["inside"]["total"] == pytest.approx(linear([1, 0.4, 0.7]))
    assert "changed the velocity" in capsys.readouterr().err
    for setting, message in [
        ("coefficients.velocity.field=V", "coefficients.velocity: Cannot read the field 'V'"),
        ("conditions.1.value.walls=[1]", "Unknown key 'walls'"),
        ("conditions.2.on=1", "lie outside its data"),
        ("mesh.scale=0", "mesh.scale: Expected a positive"),
    ]:
        assert main(["solve", str(case), "--check", "--set", setting]) == 2
        assert message in capsys.readouterr().err


def test_a_flow_that_covers_the_fluid_only(block, tmp_path):
    domain, path = vms.read_mesh(block, 1e-3), tmp_path / "core.vtu"
    pyvista.read(block).threshold(1, scalars="k", method="lower").save(path)
    with pytest.raises(InputError, match="`region`"):
        read_field(path, "T", domain)
    field = read_field(path, "T", domain, region=4)
    check(field, lambda x: linear(1e3 * x) * (x[2] > 5e-4))
    text = f"""[mesh]\nfile = "{block}"\n[method]\ndegree = 1
[[conditions]]\ntype = "dirichlet"\nvalue = 0
[coefficients]\ndiffusivity = {{ 4 = {{ file = "core.vtu", field = "k" }}, 3 = 1 }}
velocity = {{ file = "core.vtu", field = "U", region = 4, walls = [] }}"""
    problem = load_problem(write_case(tmp_path, text))
    mesh, solid = problem.domain.mesh, problem.domain.cells(3)
    assert integrate(ufl.dot(problem.velocity, problem.velocity), mesh, 2, solid) == 0
    assert integrate(abs(ufl.div(problem.velocity)), mesh, 2) < 1e-12
    assert integrate(problem.velocity[0], mesh, 2) > 0.5
