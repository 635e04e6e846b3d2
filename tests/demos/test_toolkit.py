"""The toolkit's demos give the numbers they claim."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::vms_fenicsx.ResolutionWarning")]


@pytest.fixture
def demo(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "demos")
    return lambda name: importlib.import_module(name).run(tmp_path)


def test_greens_functions(demo):
    error, far_away = demo("greens_functions").values()
    assert error < 1e-10
    assert far_away < 0.1


def test_galerkin_and_vms(demo):
    peaks = {name: found.extrema().maximum for name, found in demo("galerkin_and_vms").items()}
    assert peaks["VMS"] < 1 < 2 < peaks["Galerkin"]  # The exact solution stays below 1.


def test_own_forms(demo):
    distances = demo("own_forms")
    assert distances["VMS"] < 1e-5 < 1e-2 < distances["Galerkin"]


def test_closure_data(demo, tmp_path):
    (tau,) = demo("closure_data").values()
    h, peclet = 1 / 8, 1 / 8 / 0.02
    assert tau == pytest.approx(h / 2 * (1 / np.tanh(peclet) - 1 / peclet), rel=0.25)
    assert np.load(tmp_path / "closure.npz")["tau"].shape[0] == 64
    correction = scipy.sparse.load_npz(tmp_path / "correction.npz")
    inside = (np.abs(np.load(tmp_path / "correction.npz")["points"] - 0.5) < 0.49).all(axis=1)
    np.testing.assert_array_equal(correction.diagonal() > 0, inside)
