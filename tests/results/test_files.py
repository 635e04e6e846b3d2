import json
import os
import zipfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np
import pytest
import pyvista
from made_solutions import (
    direct_solution,
    interpolated,
    mixed_solution,
    padded,
    quadratic,
    shuffled,
    solution_of,
    wavy,
)
from meshes import CELLS, bend, unit
from vtk_files import vtk_samples

from vms_fenicsx import InputError
from vms_fenicsx.results import load_solution

FORMAT_1 = Path(__file__).parents[1] / "data" / "checkpoint_format_1.vms"


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 2, 3, 5, 7])
def test_vtk_holds_a_continuous_field_exactly(cell, degree, tmp_path):
    domain = shuffled(unit(cell, 1 if cell == "tetrahedron" else 2))
    domain = domain.mapped(bend, degree=2 if degree == 1 else min(degree, 3))
    solution = direct_solution(domain, degree, wavy)
    grid = pyvista.read(solution.write(tmp_path / "a.vtu"))
    points, values = vtk_samples(grid)
    np.testing.assert_allclose(values["resolved"], solution.evaluate(points), atol=1e-10)
    if degree > 1:
        assert grid.n_points == len(solution.resolved.x.array)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("curved", [False, True])
def test_vtk_holds_all_kinds_of_field(cell, curved, tmp_path):
    domain = shuffled(unit(cell))
    solution = mixed_solution(domain.mapped(bend, degree=2) if curved else domain)
    points, values = vtk_samples(pyvista.read(solution.write(tmp_path / "a.vtu")))
    np.testing.assert_allclose(values["total"], quadratic(points.T), atol=1e-11)
    for name in ("resolved", "fine", "resolved_flux"):
        expected = solution.evaluate(points, name)
        expected = padded(expected).T if expected.ndim == 2 else expected
        is_rational = curved and name != "resolved"
        tolerance = (1e-4 if is_rational else 1e-11) * np.abs(expected).max()
        np.testing.assert_allclose(values[name], expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("given", "written"),
    [
        ("é & <b>.pvd", "é & <b>.pvd"),
        ("é & <b>.pvtu", "é & <b>.pvtu"),
        ("deep/plain", "deep/plain.vtu"),
        ("folder/", "folder/solution.vtu"),
    ],
)
def test_paths_and_rewriting(given, written, tmp_path):
    for degree in (3, 2):
        path = direct_solution(unit("triangle"), degree).write(f"{tmp_path}/{given}")
    assert path == tmp_path / written
    grid = pyvista.read(path)
    grid = grid[0] if isinstance(grid, pyvista.MultiBlock) else grid
    assert grid.n_points == 25
    np.testing.assert_allclose(grid["resolved"], quadratic(grid.points.T), atol=1e-13)


@pytest.mark.skipif(not dolfinx.has_adios2, reason="needs ADIOS2")
@pytest.mark.parametrize("cell", CELLS)
def test_vtx_holds_the_values_of_the_vtk_file(cell, tmp_path):
    solution = mixed_solution(unit(cell, 1).mapped(bend, degree=2))
    for _ in range(2):
        path = solution.write(tmp_path / "a.bp")
    grid = pyvista.read(solution.write(tmp_path / "a.vtu"))
    data, index = (path / "data.0").read_bytes(), (path / "md.0").read_bytes()
    for name, values in grid.point_data.items():
        assert f'Name="{name}"'.encode() in index
        assert np.asarray(values).tobytes() in data


@pytest.mark.parametrize("name", ["a.vtu", "a.pvd", "a.npz", "a.vms"])
def test_only_own_files_are_replaced(name, tmp_path):
    solution, path = direct_solution(unit("interval")), tmp_path / name
    write = solution.save if name == "a.vms" else solution.write
    path.write_text("mine")
    with pytest.raises(InputError, match="not written by"):
        write(path)
    assert os.listdir(tmp_path) == [name] and path.read_text() == "mine"
    write(path, overwrite=True)
    write(path)
    assert path.read_bytes() != b"mine"


def test_unknown_suffix(tmp_path):
    with pytest.raises(InputError, match=r"'.xdmf'.*\.vtu"):
        direct_solution(unit("interval")).write(tmp_path / "a.xdmf")


def test_numpy_export(tmp_path):
    solution = mixed_solution(unit("quadrilateral", 3))
    with np.load(solution.write(tmp_path / "a.npz")) as data:
        points = data["points"].reshape(-1, 2)
        np.testing.assert_allclose(data["total"].ravel(), quadratic(padded(points)), atol=1e-13)
        assert data["resolved_flux"].shape == data["points"].shape
        assert (data["weights"] * data["total"]).sum() == pytest.approx(19 / 12)
        assert data["cell_index"].tolist() == list(range(9))
        np.testing.assert_allclose(data["points"][1].mean(axis=0), [1 / 2, 1 / 6])


@pytest.mark.parametrize("cell", CELLS)
def test_checkpoint_round_trip(cell, tmp_path):
    domain = shuffled(unit(cell)).with_boundaries({"wänd": lambda x: x[0] < 0.1, "all": None})
    solution = mixed_solution(domain.mapped(bend, degree=3))
    solution.save(tmp_path / "a.vms")
    loaded = load_solution(tmp_path / "a.vms")
    nodes = solution.domain.mesh.geometry.x
    for name in solution.fields:
        np.testing.assert_allclose(
            loaded.evaluate(nodes, name), solution.evaluate(nodes, name), atol=1e-11
        )
    for name in domain.boundaries:
        assert loaded.boundary_flux(name) == pytest.approx(solution.boundary_flux(name), rel=1e-13)
    assert loaded.report == solution.report
    assert (loaded.degree, loaded.enrichment, loaded.origin) == (2, 2, None)


def test_vector_and_mixed_elements_of_users(tmp_path):
    domain = shuffled(unit("triangle"))
    vector = basix.ufl.element("Lagrange", "triangle", 3, shape=(2,))
    both = basix.ufl.mixed_element([vector, basix.ufl.element("N1curl", "triangle", 2)])
    pair = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, both))
    pair.x.array[:] = np.random.default_rng(0).normal(size=len(pair.x.array))
    swapped = interpolated(domain, vector, lambda x: x[[1, 0]] ** 3)
    solution = solution_of(domain, resolved=swapped, total=pair)
    solution.save(tmp_path / "a.vms")
    loaded = load_solution(tmp_path / "a.vms")
    points, values = vtk_samples(pyvista.read(loaded.write(tmp_path / "a.vtu")))
    np.testing.assert_allclose(values["resolved"], points[:, [1, 0, 2]] ** 3, atol=1e-13)
    np.testing.assert_allclose(values["total"], solution.evaluate(points, "total"), atol=1e-11)


def test_format_1_opens():
    """The file holds polynomials on 2 x 1 pairs of triangles. It must open for ever."""
    solution = load_solution(FORMAT_1)
    points = np.array([[0.1, 0.7], [0.8, 0.3], [0.4, 0.1]])
    np.testing.assert_allclose(solution.evaluate(points), quadratic(padded(points)), atol=1e-13)
    flux = solution.evaluate(points, "resolved_flux")
    np.testing.assert_allclose(flux, points[:, ::-1] ** 2, atol=1e-13)
    assert solution.evaluate(points, "fine") == pytest.approx(2 * points[:, 0])
    assert solution.boundary_flux("right") == pytest.approx(1.5)
    assert solution.integral(1, region="west") == pytest.approx(0.5)
    assert solution.report.timings == {"solve": 0.25}


def test_bad_checkpoints(tmp_path):
    good, path = FORMAT_1.read_bytes(), tmp_path / "a.vms"
    with pytest.raises(InputError, match="No such file"):
        load_solution(path)
    flipped = good.replace(np.float64(0.5).tobytes(), np.float64(0.6).tobytes(), 1)
    for content in (b"", b"text", good[: len(good) // 2], flipped):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            load_solution(path)
    with pytest.raises(InputError, match="no header"):
        load_solution(load_solution(FORMAT_1).write(tmp_path / "a.npz"))
    with np.load(FORMAT_1) as data:
        header = json.dumps(json.loads(data["header"].tobytes()) | {"format": 2})
        arrays = dict(data) | {"header": np.frombuffer(header.encode(), dtype=np.uint8)}
    np.savez(tmp_path / "newer.npz", **arrays)
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        load_solution(tmp_path / "newer.npz")


def test_checkpoint_packed_again_by_an_archiver(tmp_path):
    with (
        zipfile.ZipFile(FORMAT_1) as old,
        zipfile.ZipFile(tmp_path / "a.vms", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name))
    with pytest.raises(InputError, match="compressed"):
        load_solution(tmp_path / "a.vms")
