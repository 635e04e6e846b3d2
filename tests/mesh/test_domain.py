from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from mesh_checks import check_bare_mesh, check_failure_on_one_rank

from vms_fenicsx import InputError
from vms_fenicsx.mesh.domain import Domain, as_domain
from vms_fenicsx.mesh.generators import unit_interval, unit_square

WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def square():
    return unit_square(4)


def test_names_tags_and_locators_agree_with_dolfinx(square):
    def at_top(x):
        return np.isclose(x[1], 1)

    expected = dolfinx.mesh.locate_entities_boundary(square.mesh, 1, at_top)
    for on in ("top", 4, np.int32(4), "4", at_top, ["top", at_top], {"top"}, np.array([4])):
        facets = square.facets(on)
        assert facets.dtype == np.int32
        assert np.array_equal(facets, expected)
    assert np.array_equal(square.facets([1, "right", 3, at_top]), square.facets(None))
    assert np.array_equal(square.facet_tags.find(4), expected)


@pytest.mark.parametrize(
    ("on", "message"),
    [
        ("Lft", "Did you mean 'left'"),
        (9, r"1 \(left\)"),
        (True, "takes a name"),
        (1.0, "takes a name"),
        ([], "is empty"),
        (["left", None], "takes a name"),
        (["left", lambda x: x[0] > 2], "matches no facet"),
        (lambda x: x[0], "truth value"),
        (lambda x: x > 0, "truth value"),
        (lambda x: x[0] > 0 and x[1] > 0, "failed on an array"),
    ],
)
def test_bad_selections(square, on, message):
    with pytest.raises(InputError, match=message):
        square.facets(on)


def test_new_boundaries_overlap_and_leave_the_old_domain_alone(square):
    named = square.with_boundaries({"slot": lambda x: x[0] + x[1] < 0.6, "walls": ["top", 3]})
    assert [named.facets(name).size for name in ("slot", "walls", "left")] == [4, 8, 4]
    assert "slot" not in square.boundaries
    assert Domain(named.mesh, *named.groups()).facets(named.boundaries["slot"]).size == 4
    with pytest.raises(InputError, match="already"):
        square.with_boundaries({"left": "right"})


def test_a_partly_interior_group_gives_its_outside_and_one_warning(square, caplog):
    low = dolfinx.mesh.locate_entities(square.mesh, 1, lambda x: x[1] < 0.3)
    domain = Domain(square.mesh, facet_tags={1: low})
    assert domain.facets(1).size == domain.facets(1).size == 6
    assert caplog.text.count("7 of the 13 facets") == 1


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_mapping_to_a_quarter_ring(cell):
    def polar(x):
        return (1 + x[0]) * np.cos(np.pi / 2 * x[1]), (1 + x[0]) * np.sin(np.pi / 2 * x[1])

    flat = unit_square(4, cell)
    ring = flat.mapped(polar, degree=6)
    summary = ring.summary()
    assert summary["measure"] == pytest.approx(3 * np.pi / 4, rel=1e-9)
    lengths = [side["measure"] for side in summary["boundaries"]]
    assert lengths == pytest.approx([np.pi / 2, np.pi, 1, 1], rel=1e-9)
    assert ring.mapped(lambda x: 2 * x).summary()["measure"] == pytest.approx(3 * np.pi, rel=1e-9)
    assert flat.summary()["measure"] == pytest.approx(1)


def test_a_mapping_sees_no_point_outside_the_mesh():
    assert unit_square(3).mapped(np.sqrt, degree=3).summary()["extent"] == [[0, 1], [0, 1]]


def test_bad_mappings(square):
    assert unit_interval(2).mapped(lambda x: 3 * x[0]).summary()["extent"] == [[0, 3]]
    for mapping, degree, message in [
        (lambda x: x, 0, "at least 1"),
        (lambda x: x[0], 1, "2 rows"),
        (lambda x: x + 1, 1, "keep a 2D mesh"),
    ]:
        with pytest.raises(InputError, match=message):
            square.mapped(mapping, degree)
    check_failure_on_one_rank()


def test_dolfinx_meshes_and_mesh_data(square):
    check_bare_mesh(dolfinx.mesh.GhostMode.none)
    groups = {"inlet": PhysicalGroup(1, 1), "solid": PhysicalGroup(2, 1), "A": PhysicalGroup(0, 2)}
    cells = dolfinx.mesh.meshtags(square.mesh, 2, np.array([2, 5]), 1)
    domain = as_domain(MeshData(square.mesh, cells, square.facet_tags, None, None, groups))
    assert (domain.boundaries, domain.regions) == ({"inlet": 1}, {"solid": 1})
    assert domain.cells("solid").tolist() == [2, 5]
    assert np.array_equal(domain.facets(2), square.facets("right"))
    assert as_domain(square) is square
    assert as_domain(square.mesh).boundaries == {}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: "mesh.msh", "read_mesh"),
        (lambda _: dolfinx.mesh.create_unit_square(WORLD, 1, 1, dtype=np.float32), "float64"),
        (lambda _: dolfinx.mesh.create_interval(WORLD, 2, [0, 1], gdim=2), "1D cells in 2D"),
        (
            lambda _: dolfinx.mesh.create_unit_cube(WORLD, 1, 1, 1, dolfinx.mesh.CellType.prism),
            "prism",
        ),
        (lambda old: Domain(old.mesh, old.facet_tags), "dimension 1, not 2"),
        (lambda old: Domain(unit_square(4).mesh, None, old.facet_tags), "another mesh"),
        (lambda old: Domain(old.mesh, boundaries={1: "left"}), "name to integer"),
        (lambda old: Domain(old.mesh, regions={"void": 1}).cells("void"), "no cells"),
    ],
)
def test_unsupported_meshes_and_tags(square, make, message):
    with pytest.raises(InputError, match=message):
        as_domain(make(square))
