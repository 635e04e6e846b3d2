"""What the tests of case files and of the command line share."""

import json
from pathlib import Path

from vms_fenicsx.cli import main

READY_MADE = Path(__file__).parents[2] / "demos" / "cases"

# The exact solution is x^2 + y, which degree 2 holds.
QUADRATIC = """\
version = 1
title = "Wärme [bold]$x$"

[parameters]
kappa = 0.5 # In m²/s.

[mesh]
shape = "rectangle"
upper = [2.0, 1.0]
cells = [4, 2]

[coefficients]
velocity = ["y", 1.5]
diffusivity = "kappa"
source = "2*x*y + 1.5 - 2*kappa"

[[conditions]]
type = "dirichlet"
on = ["left", "bottom", "top"]
value = "x^2 + y"

[[conditions]]
type = "neumann"
on = "right"
flux = "4*kappa"

[method]
degree = 2
enrichment = 1

[probes]
middle = { point = [0.7, 0.4] }
diagonal = { start = [0, 0], end = [2, 1], samples = 5 }

[fluxes]
on = ["right"]

[output]
picture = false
"""

TWO_TRIANGLES = """\
$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 7 "entrée"
2 1 "steel.304"
$EndPhysicalNames
$Nodes
4
1 0 0 0
2 1 0 0
3 1 1 0
4 0 1 0
$EndNodes
$Elements
4
1 1 2 7 1 1 4
2 1 2 8 2 2 3
3 2 2 1 1 1 2 3
4 2 2 2 2 1 3 4
$EndElements
"""


def write_case(folder, text=QUADRATIC):
    path = folder / "case.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text())


def solved(path, out, *options):
    assert main(["solve", str(path), "--out", str(out), *options]) == 0
    return read_summary(out)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
