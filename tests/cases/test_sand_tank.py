"""The ready-made case that reads its mesh, flow and dispersion from a file."""

import runpy
import shutil
import sys

import pytest
from case_files import READY_MADE, solved


def test_the_mended_flow_carries_the_discharge_of_its_solver(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "sand_tank.vtu")])
    discharge = runpy.run_path(str(READY_MADE.parent / "sand_tank_flow.py"))["discharge"]
    case = shutil.copy(READY_MADE / "sand_tank.toml", tmp_path)
    quiet = ["--set=output.picture=false", "--set=output.fields=false"]

    summary = solved(case, tmp_path / "out", *quiet)
    results = summary["results"]
    assert summary["warnings"] == []
    assert 0 <= results["total"]["minimum"] < results["total"]["maximum"] <= 1
    assert results["fluxes"]["outlet"] == pytest.approx(-results["fluxes"]["inlet"], rel=1e-10)

    everywhere = solved(case, tmp_path / "out", *quiet, "--set=conditions.1.value=1")["results"]
    assert everywhere["fluxes"]["outlet"] == pytest.approx(discharge, rel=1e-3)
