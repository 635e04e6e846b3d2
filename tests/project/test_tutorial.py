"""docs/tutorial.md, followed literally."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

CHECKOUT = Path(__file__).parents[2]
PAGE = (CHECKOUT / "docs" / "tutorial.md").read_text()
FILES = dict(re.findall(r"Save this as `(.*?)`:\n\n```\w+\n(.*?)```", PAGE, re.DOTALL))


def test_the_page_shows_the_shipped_geometry_and_ten_lines_of_python():
    assert FILES["cylinder.geo"] == (CHECKOUT / "demos" / "cases" / "cylinder.geo").read_text()
    assert len(list(filter(None, FILES["cylinder.py"].splitlines()))) <= 10


@pytest.mark.slow
def test_its_commands_give_the_heat_of_boundary_layer_theory(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    commands = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", "-ec", commands],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "warning" not in done.stderr.lower()

    heat = float(re.search(r"Heat: (\S+)", done.stdout)[1])
    assert heat == pytest.approx(8 * np.sqrt(0.01 / np.pi), rel=2e-3)
    assert heat == pytest.approx(float(re.search(r"`Heat: (\S+)`", PAGE)[1]), abs=1.5e-4)
    for folder in ("cylinder/cylinder-results", "finer"):
        summary = json.loads((tmp_path / folder / "summary.json").read_text())
        assert -summary["results"]["fluxes"]["cylinder"] == pytest.approx(heat, abs=1e-4)
    for picture in ("cylinder.png", "cylinder/cylinder-results/solution.png"):
        assert len(Image.open(tmp_path / picture).getcolors(10**7)) > 200
