"""The classical problems' demo and benchmark. test_ready_made_cases.py has their tables."""

import numpy as np
import pytest
import ufl
from applications import benchmark, classical_references, support
from applications import classical_problems as demo
from case_files import solved
from hypothesis import given
from hypothesis import strategies as st

import vms_fenicsx as vms

SUPG, STABILISED = demo.METHODS["SUPG"], demo.METHODS["Stabilised VMS"]


@pytest.fixture(scope="module")
def skew():
    return demo.load("skew_advection")


@pytest.fixture(scope="module")
def probe(skew):
    """Any solution on the unit square, to evaluate formulas with."""
    return vms.solve(skew, degree=1, **SUPG)


@given(centre=st.floats(0.2, 0.4), scale=st.floats(0.002, 0.05))
def test_the_width_of_a_tanh_layer(probe, centre, scale):
    x, _ = ufl.SpatialCoordinate(probe.domain.mesh)
    layer = (1 + ufl.tanh((x - centre) / scale)) / 2
    width = demo.layer_width("skew_advection", probe, layer)
    assert width == pytest.approx(2 * np.arctanh(0.8) * scale, rel=0.01)
    assert demo.layer_width("skew_advection", probe, 1 - layer) is None
    assert demo.layer_width("skew_advection", probe, 3 * layer) is None


@pytest.mark.slow
def test_the_hemker_case_file_has_the_width_of_a_shear_layer(tmp_path):
    with support.meshed(support.CASES / "hemker.geo") as mesh:
        settings = [f"mesh.file={mesh}", "output.picture=false", "output.fields=false"]
        summary = solved(support.CASES / "hemker.toml", tmp_path, *(f"--set={s}" for s in settings))
    assert summary["warnings"] == []
    assert summary["mesh"]["measure"] == pytest.approx(72 - np.pi, rel=1e-6)
    line = np.genfromtxt(tmp_path / "probe-layer.csv", delimiter=",", names=True)
    for field, tolerance in (("resolved", 0.05), ("total", 0.01)):
        inside = np.abs(line[field] - 0.5) < 0.49
        top, bottom = np.interp([-0.9, -0.1], -line[field][inside], line["y"][inside])
        assert bottom - top == pytest.approx(0.0725, rel=tolerance)


@pytest.mark.parametrize("projector", ["energy", "l2"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bounded_skew_advection_is_no_wider_than_supg(skew, degree, projector):
    ours = vms.solve(skew, degree=degree, bounds=(0, 1), projector=projector, **STABILISED)
    values = ours.evaluate(np.random.default_rng(0).random((5000, 2)))
    assert -1e-10 <= values.min() < values.max() <= 1 + 1e-10
    assert ours.evaluate((0.6, 0.6))[0] > 0.9
    supg = vms.solve(skew, degree=degree, **SUPG)
    assert demo.layer_width("skew_advection", ours) <= demo.layer_width("skew_advection", supg)


@pytest.mark.slow
def test_the_demo_shows_that_only_stabilised_vms_keeps_the_outflow_layer_in_its_cell(tmp_path):
    solutions = demo.run("eriksson_johnson", tmp_path, degree=2)
    points = np.random.default_rng(0).random((500, 2)) * (15 / 16, 1)
    exact = classical_references.eriksson_johnson(*points.T, 1e-4)
    errors = {title: np.abs(s.evaluate(points) - exact).max() for title, s in solutions.items()}
    assert errors.pop("Stabilised VMS") < 0.01
    assert min(errors.values()) > 0.05
    assert (tmp_path / "eriksson_johnson.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("name", "width"),
    [
        ("smith_hutton", np.arctanh(0.8) / 10),
        ("eriksson_johnson", 1e-4 * np.log(9)),
        ("skew_advection", 3.6248 * np.sqrt(1e-8 * 0.9 / np.sqrt(3)) * 2 / np.sqrt(3)),
    ],
)
def test_the_formulas_of_the_benchmark_belong_to_the_case_files(name, width):
    comparison = benchmark.Comparison(name)
    assert comparison.width == pytest.approx(width, rel=0.01)
    run = benchmark.timed(comparison.problem, 2, {"ours": STABILISED}, 1)["ours"]
    assert comparison.row(run, "total").error < (0.01 if name == "skew_advection" else 3e-4)


def test_refinement_keeps_the_inlet_of_smith_hutton():
    summary = demo.load("smith_hutton", 1.33).domain.summary()
    lengths = {group["name"]: group["measure"] for group in summary["boundaries"]}
    assert summary["cells"] == 54 * 26
    assert (lengths["inlet"], lengths["outlet"]) == pytest.approx((1, 1))


def test_losses_are_named():
    ours = benchmark.Row(400, 0.1, 0.2, 0.0, 0.05, 1.0, 1.0)
    rows = {
        benchmark.STABILISED: ours,
        benchmark.TOTAL: ours._replace(error=0.01, undershoot=0.0, width=None),
        "SUPG": ours._replace(error=0.2, width=None),
        benchmark.EQUAL_TIME: ours._replace(error=0.01, undershoot=0.1),
    }
    assert benchmark.losses(rows) == [
        "Stabilised VMS loses to SUPG, equal time in: error, undershoot.",
        "Its total loses to SUPG, equal time in: width.",
    ]


@pytest.mark.slow
def test_the_benchmark_command(monkeypatch, capsys, caplog):
    caplog.set_level("WARNING", "vms_fenicsx")  # Afterwards this undoes the benchmark's own level.
    options = "--only double_glazing --degree 2 --repeats 1 --enrichment 1"
    monkeypatch.setattr("sys.argv", ["classical.py", *options.split()])
    assert benchmark.main() == 0
    lines = [line.split("|") for line in capsys.readouterr().out.splitlines() if "|" in line]
    errors = {cells[1].strip(): float(cells[3]) for cells in lines[2:]}
    assert {*demo.METHODS, benchmark.EQUAL_TIME, "... k = 1"} < set(errors)
    assert errors["... its total"] < errors["Stabilised VMS"] / 10 < 1e-4
