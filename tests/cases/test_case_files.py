import numpy as np
import pytest
from case_files import QUADRATIC, TWO_TRIANGLES, solved, write_case
from hypothesis import given, settings
from hypothesis import strategies as st

import vms_fenicsx as vms
from vms_fenicsx.cases.case import load_case
from vms_fenicsx.cases.document import read_document
from vms_fenicsx.cases.entries import Entry
from vms_fenicsx.cases.selection import select

SAVED_AS = {
    "byte-order mark": QUADRATIC.encode("utf-8-sig"),
    "UTF-16": QUADRATIC.encode("utf-16"),
    "UTF-16 without a mark": QUADRATIC.encode("utf-16-be"),
    "UTF-32": QUADRATIC.encode("utf-32"),
    "CRLF": QUADRATIC.replace("\n", "\r\n").encode("utf-16"),
    "CR": QUADRATIC.replace("\n", "\r").encode(),
    "no-break spaces": QUADRATIC.replace(" = ", "\N{NO-BREAK SPACE}= ").encode(),
    "a comment in Latin-1": QUADRATIC.encode().replace("²".encode(), "²".encode("latin-1")),
}

KEYS = """
    title parameters parameters.kappa mesh mesh.cells mesh.cell mesh.grading mesh.lower mesh.regions
    mesh.boundaries.a coefficients.velocity coefficients.diffusivity conditions conditions.1
    conditions.1.on conditions.2.flux method.bounds method.petsc_options probes probes.middle
    probes.diagonal.end fluxes.on output.folder
"""


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_way_a_file_was_saved_changes_nothing(tmp_path, form):
    expected = read_document(write_case(tmp_path))
    assert expected["title"].startswith("Wärme")
    assert read_document(write_case(tmp_path, SAVED_AS[form])) == expected


def test_values_may_be_typed_loosely(tmp_path):
    text = QUADRATIC.replace("0.5", '" 5e-1"').replace("degree = 2", 'degree = "2"')
    text = text.replace("[4, 2]", '[4.0, "4*kappa"]').replace('"dirichlet"', '"Dirichlet "')
    case = load_case(write_case(tmp_path, text.replace("false", '"FALSE"')))
    assert case.parameters == {"kappa": 0.5}
    assert case.method == {"degree": 2, "enrichment": 1}
    assert case.outputs == ["fields", "report"]
    assert case.problem.domain.summary()["cells"] == 8


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2\nnovelty = 1", "reads format 1, not 2"),
        ("[method]", "[methods]", "Did you mean 'method'"),
        ("diffusivity", "difusivity", "coefficients: .*Did you mean 'diffusivity'"),
        ("enrichment = 1", 'stabilisation = "supg"', "Did you mean 'stabilization'"),
        ("degree = 2", "", "method: The key 'degree' is missing"),
        ("degree = 2", "degree = 2.5", "method.degree: Expected a whole number"),
        ("degree = 2", "degree = true", "method.degree: .* not true"),
        ("degree = 2", "degree = 2\ndegree = 3", "Line 29 .*once"),
        ("enrichment = 1", "bounds = [0,5, 1]", r"method.bounds: Expected \[low, high\]"),
        ('"left"', '"lefft"', "conditions.1.on: .*Did you mean 'left'"),
        ('["right"]', '["rihgt"]', "fluxes.on: .*Did you mean 'right'"),
        ('"neumann"', '"neuman"', "conditions.2.type: .*Did you mean 'neumann'"),
        ("flux =", "value =", "conditions.2: Unknown key 'value'.*flux"),
        ('"4*kappa"', '"sqrt(-x)"', r"conditions.2 \(Neumann\) flux"),
        ("0.5", "0,5", "Line 5 .*decimal comma"),
        ("0.5", '"0,5"', "parameters.kappa: .*decimal comma"),
        ("1.5]", "1,5]", "coefficients.velocity: .*decimal comma"),
        ("[0.7, 0.4]", "[0,7, 0,4]", "probes.middle.point: .*decimal comma"),
        ("0.5", ".5", "digit on each side"),
        ("0.5", "0.5 m", "leave out units"),
        ("0.5", "-0.5", "diffusivity"),
        ("0.5", "[" * 2000 + "]" * 2000, "nested"),
        ("0.5", "1979-05-27", "Expected a number"),
        ('"kappa"', "2*kappa", "formulas in quotes"),
        ('"kappa"', '[["kappa", 0], 1]', "rows of a tensor"),
        ('"kappa"', "{ steel = 1 }", "coefficients.diffusivity: Unknown region 'steel'"),
        ('"rectangle"', "“rectangle”", "typographic quotes"),
        ("false", "False", "small letters"),
        ("[4, 2]", "[4, 0]", "mesh.cells: .*at least 1"),
        ("[4, 2]", "1000000", "GB"),
        ("[4, 2]", '[4, 2]\nfile = "a.msh"', "mesh.shape: .*built-in shape"),
        ("[4, 2]", '[4, 2]\nboundaries.slit = "y == 0.6"', "boundaries.slit: No facet"),
        ("[4, 2]", '[4, 2]\nboundaries.slit = "y = 0"', "Compare with =="),
        ("[4, 2]", '[4, 2]\nboundaries.top = "y == 1"', "has this name already"),
        ("[4, 2]", '[4, 2]\nregions.a = "sqrt(x - 1) < 1"', "no finite value near"),
        ("[0.7, 0.4]", "[0.7, 1.4]", r"probes.middle: The point \(0.7, 1.4\) lies outside"),
        ("diagonal", '"../up"', "names a file"),
        ("samples = 5", "samples = 1e9", "100,000 samples"),
        ("picture = false", 'folder = "runs\\new"', "output.folder: .*with /"),
        ("picture = false", 'folder = "C:\\Users"', "single quotes"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_mistakes_name_their_place_and_cause(tmp_path, old, new, message):
    assert old in QUADRATIC
    with pytest.raises(vms.InputError, match=f"(?s)case.toml: .*{message}"):
        load_case(write_case(tmp_path, QUADRATIC.replace(old, new, 1)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (TWO_TRIANGLES, "This is a mesh"),
        ('title = "表示"'.encode("cp932"), "Line 1 .*UTF-8"),
        (f"```toml\n{QUADRATIC}```", "Markdown fences"),
        (QUADRATIC.encode("cp1252"), "Line 2 .*UTF-8"),
        (QUADRATIC[: QUADRATIC.index("bottom")], "Line 19 is not valid TOML"),
        (b"#" * 1_000_001, "bytes"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_files_that_are_no_case_file(tmp_path, data, message):
    with pytest.raises(vms.InputError, match=message):
        load_case(write_case(tmp_path, data))


@settings(max_examples=120)
@given(
    key=st.sampled_from(KEYS.split()),
    value=st.recursive(
        st.sampled_from([True, -1, 0, 2, 0.5, np.inf, np.nan, "", "x", "x < 1", "left", "none"]),
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("left"), inner),
        max_leaves=3,
    ),
)
def test_any_value_is_taken_or_refused_by_name(tmp_path_factory, key, value):
    path = write_case(tmp_path_factory.getbasetemp())
    try:
        case = load_case(path, overrides={tuple(key.split(".")): value})
    except vms.InputError as error:
        assert str(error).startswith(f"{path}: ")
    else:
        assert case.method["degree"] == 2


def test_settings_override_keys(tmp_path):
    changes = ["kappa=1e-3", "mesh.cells = [3, 1]", "mesh.cell=triangle", "conditions.2.flux=2*y"]
    case = load_case(write_case(tmp_path), [*changes, "method.bounds=[0, inf]"])
    assert case.parameters == {"kappa": 1e-3}
    assert case.problem.domain.summary()["cells"] == 6
    assert case.problem.bcs[1].flux((2.0, 0.25)) == 0.5
    assert case.method["bounds"] == (0, None)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("kappa", "key=value"),
        ("kapa=1", "Did you mean 'kappa'"),
        ("parameters.kapa=1", "Did you mean 'kappa'"),
        ("degree=1", "Did you mean 'method.degree'"),
        ("method.degre=1", "Did you mean 'degree'"),
        ("conditions.0.value=1", "items 1 to 2"),
        ("method.degree.p=1", "one value"),
        ("kappa=0,5", "decimal comma"),
    ],
)
def test_bad_settings(tmp_path, setting, message):
    with pytest.raises(vms.InputError, match=message):
        load_case(write_case(tmp_path), [setting])


def test_a_mesh_file_is_found_beside_the_case_with_its_names_and_tags(tmp_path):
    (tmp_path / "my meshes").mkdir()
    (tmp_path / "my meshes" / "plaque é.msh").write_text(TWO_TRIANGLES, encoding="utf-8")
    text = """
        mesh.file = 'my meshes\\plaque é.msh'
        coefficients.velocity = { 1 = 0, 2 = [0, "x"] }
        coefficients.diffusivity = { "steel.304" = [3, 7], 2 = [[3, 0], [0, "1 + y"]] }
        conditions = [
            { type = "dirichlet", on = "entre\\u0301e", value = 1 },
            { type = "robin", on = 8, coefficient = 6, ambient = 4 },
        ]
        method.degree = 1
        fluxes.on = 8
        output.picture = false
    """
    results = solved(write_case(tmp_path, text), tmp_path / "out")["results"]
    assert results["resolved"]["maximum"] == pytest.approx(3)
    assert results["fluxes"] == {"8": pytest.approx(-6)}


@pytest.mark.parametrize(("conservative", "outlet"), [("false", 1 + np.log(2)), ("true", 1.0)])
def test_inflow_and_the_conservative_form_in_1d(tmp_path, conservative, outlet):
    text = f"""
        mesh = {{ shape = "interval", cells = 8, grading.right = 2 }}
        conditions = [{{ type = "inflow", on = "left", value = 1 }}]
        method.degree = 3
        probes.outlet.point = 1
        output.picture = false
        [coefficients]
        velocity = "1 + x"
        diffusivity = 1e-7
        source = 1
        conservative = {conservative}
    """
    results = solved(write_case(tmp_path, text), tmp_path / "out")["results"]
    assert results["probes"]["outlet"]["total"] == pytest.approx(outlet, abs=1e-5)


@pytest.mark.parametrize(("size", "shift"), [(1, 0), (1e-9, 0), (1e7, 0), (0.3, 1e5)])
@pytest.mark.parametrize(
    ("condition", "count"),
    [
        ("v == 0 and u < 0.3", 3),
        ("v == 0 and u > 0.3", 7),
        ("u < 1", 30),
        ("u <= 0", 10),
        ("v != 0", 30),
        ("not (u == 0 or u == 1)", 20),
        ("u > 0.5 and sqrt(u - 0.5) > 0.7", 10),
    ],
)
def test_conditions_select_the_same_facets_at_any_scale(size, shift, condition, count):
    domain = vms.rectangle([shift] * 2, [shift + size] * 2, 10)
    parameters = Entry({"u": f"(x - {shift})/{size}", "v": f"(y - {shift})/{size}"})
    formula = Entry(condition).with_parameters(parameters).condition()
    assert len(select(formula, domain.mesh, 1, domain.facets())) == count


def test_an_equation_selects_a_curved_wall():
    ring = vms.rectangle((1, 0), (2, 1), (2, 5)).mapped(
        lambda x: x[0] * np.array([np.cos(x[1]), np.sin(x[1])])
    )
    chosen = select(Entry("x^2 + y^2 == 4").condition(), ring.mesh, 1, ring.facets())
    assert np.array_equal(chosen, ring.facets("right"))
