from importlib import import_module as demo

import applications  # noqa: F401 (puts the demos on the path)
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_compiler")]


def test_the_rotating_gaussian(tmp_path):
    figures = demo("rotating_gaussian").run(tmp_path)
    assert figures["VMS total, degree 6"] < 1e-4
    assert figures["factorisations"] <= 15


def test_solid_bodies_stay_within_bounds_and_beat_supg(tmp_path):
    figures = demo("solid_body_rotation").run(tmp_path, cells=10)
    error, low, high = figures["VMS with bounds"]
    assert -1e-12 < low < high < 1 + 1e-12
    assert error < 0.8 * figures["SUPG"][0]


def test_burgers_nears_the_projection(tmp_path):
    distances = demo("burgers_shock").run(tmp_path)
    assert distances["VMS, k = 6"] < 1e-3 * distances["Galerkin"]


def test_the_difference_of_two_species_is_linear(tmp_path):
    assert demo("reacting_species").run(tmp_path) < 1e-8


def test_the_cavity_meets_the_published_extrema(tmp_path):
    cavity = demo("navier_stokes")
    assert cavity.run(tmp_path) == pytest.approx(cavity.PUBLISHED, rel=5e-3)
