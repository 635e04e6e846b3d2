import numpy as np
import pytest
from case_files import READY_MADE, solved

# Smith and Hutton (1982): the outlet at x = 0.1 to 0.9, and how far the table can be trusted.
SMITH_HUTTON = {
    "1/10": ([1.402, 1.146, 0.946, 0.775, 0.621, 0.480, 0.349, 0.227, 0.111], 0.005),
    "1/100": ([1.940, 1.836, 1.627, 1.288, 0.869, 0.480, 0.209, 0.070, 0.017], 0.005),
    "1/1000": ([1.999, 1.9997, 1.985, 1.841, 0.951, 0.154, 0.001, 0, 0], 0.02),
    "1e-6": ([2, 2, 1.999, 1.964, 1, 0.036, 0.001, 0, 0], 0.005),
}


@pytest.fixture
def run(tmp_path):
    def results(name, line, *options):
        files = ["--set=output.picture=false", "--set=output.fields=false"]
        summary = solved(READY_MADE / f"{name}.toml", tmp_path, *files, *options)
        assert summary["warnings"] == []
        table = np.genfromtxt(tmp_path / f"probe-{line}.csv", delimiter=",", names=True)
        return summary["results"], table

    return results


def wall_mode(x, wave_number_squared, inside):
    """X(x) with c X' = kappa (X'' - m^2 X) in each layer, and the conditions of the wall."""
    kappa, speed, exchange = np.array([[0.8], [0.04]]), 0.5, 25
    root = np.sqrt(speed**2 + 4 * kappa**2 * wave_number_squared)
    rates = (speed + np.array([1, -1]) * root) / (2 * kappa)
    brick, foam = np.array([[1], [0]]), np.array([[0], [1]])
    rows = [
        brick * np.exp(rates * 0),
        (brick - foam) * np.exp(rates * 0.2),
        (brick - foam) * kappa * rates * np.exp(rates * 0.2),
        foam * (kappa * rates + exchange) * np.exp(rates * 0.3),
    ]
    weights = np.linalg.solve(np.reshape(rows, (4, 4)), [inside, 0, 0, 0]).reshape(2, 2)
    layer = (np.asarray(x) > 0.2).astype(int)
    return (weights[layer] * np.exp(rates[layer] * np.expand_dims(x, -1))).sum(axis=-1)


def test_two_materials_match_the_exact_solution(run):
    results, line = run("two_materials_3d", "across")
    exact = wall_mode(line["x"], 0, 20) + wall_mode(line["x"], 2 * np.pi**2, 5)
    assert line["total"] == pytest.approx(exact, abs=1e-3)
    assert line["resolved"] == pytest.approx(exact, abs=0.05)
    interface = wall_mode(0.2, 0, 20) + wall_mode(0.2, 2 * np.pi**2, 5) / 2
    assert results["probes"]["interface"]["total"] == pytest.approx(interface, abs=1e-3)
    flux = (0.5 + 25) * wall_mode(0.3, 0, 20)
    assert flux == pytest.approx(13.296, abs=5e-4)
    assert results["fluxes"] == pytest.approx({"left": -flux, "right": flux}, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kappa", SMITH_HUTTON)
def test_smith_hutton_meets_the_table(run, kappa):
    table, tolerance = SMITH_HUTTON[kappa]
    _, outlet = run("smith_hutton", "outlet", f"--set=kappa={kappa}")
    assert outlet["total"] == pytest.approx(table, abs=tolerance)


def test_eriksson_johnson_is_right_up_to_its_layer(run):
    _, wall = run("eriksson_johnson", "wall")
    r1, r2 = sorted(np.roots([1e-4, -1, -1e-4 * np.pi**2]), reverse=True)
    x = wall["x"]
    exact = (np.exp(r2 * (x - 1)) - np.exp(r1 * (x - 1))) / (np.exp(-r2) - np.exp(-r1))
    assert wall["resolved"] == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_skew_advection_keeps_its_bounds_and_places_the_step(run):
    results, line = run("skew_advection", "across")
    assert -1e-10 <= results["resolved"]["minimum"] < results["resolved"]["maximum"] <= 1 + 1e-10
    step = (0.7 - 0.25) / np.sqrt(3)
    away = (np.abs(line["x"] - step) > 0.1) & (line["x"] < 0.9)
    assert line["resolved"][away] == pytest.approx(1.0 * (line["x"][away] > step), abs=0.02)


def test_double_glazing_gives_a_quarter(run):
    results, _ = run("double_glazing", "across")
    assert results["probes"]["centre"]["total"] == pytest.approx(0.25, abs=1e-3)
    assert results["total"]["mean"] == pytest.approx(0.25, abs=1e-3)


@pytest.mark.slow
def test_cooled_chip(tmp_path):
    quiet, rises = ["--set=output.picture=false", "--set=output.fields=false"], []
    for inlet in (293.15, 20.0):
        summary = solved(READY_MADE / "cooled_chip.toml", tmp_path, *quiet, f"--set=inlet={inlet}")
        results, (wetted,) = summary["results"], summary["results"]["interface_fluxes"].values()
        assert summary["warnings"] == []
        assert wetted == pytest.approx(5 - results["fluxes"]["bottom"], abs=1e-8)
        mixed = results["boundaries"]["outlet"]["total"]["flow_weighted_mean"]
        assert (mixed - inlet) * 4.18e6 * 0.05 * 8e-6 == pytest.approx(wetted, rel=1e-8)
        rises.append(
            [results["regions"]["chip"][name]["maximum"] - inlet for name in ("resolved", "total")]
        )
    np.testing.assert_allclose(*rises, rtol=1e-9)
    assert rises[0][0] == pytest.approx(rises[0][1], rel=2e-3)
