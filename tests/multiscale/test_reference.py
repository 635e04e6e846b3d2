"""Every row of data/paper.csv, which comes from an independent dense implementation."""

import csv
from itertools import groupby
from pathlib import Path

import pytest
from problems import paper_case

import vms_fenicsx as vms

with (Path(__file__).parents[1] / "data" / "paper.csv").open() as file:
    ROWS = list(csv.DictReader(file))
KEYS = ("case", "formulation", "scalar_map", "cells", "degree")
NORMS = ("l2_error", "error_exact", "error_projection", "error_fine")
GROUPS = {"-".join(key): list(rows) for key, rows in groupby(ROWS, lambda r: [r[k] for k in KEYS])}

pytestmark = pytest.mark.filterwarnings("ignore::vms_fenicsx.ResolutionWarning")


@pytest.mark.parametrize("strategy", ["assembled", "condensed"])
@pytest.mark.parametrize(
    "group",
    [pytest.param(name, marks=[] if "-4-3" in name else [pytest.mark.slow]) for name in GROUPS],
)
@pytest.mark.usefixtures("no_compiler")
def test_rows(group, strategy):
    check_rows(group, strategy)


@pytest.mark.slow
@pytest.mark.parametrize("group", ["1d-direct-identity-4-2", "1d-mixed-identity-4-2"])
def test_rows_on_dolfinxs_assemblers(group):
    assert check_rows(group, "assembled").report.assembler == "dolfinx"


def check_rows(group, strategy):
    first = GROUPS[group][0]
    problem, exact = paper_case(first["case"], int(first["cells"]))
    options = {
        "degree": int(first["degree"]),
        "formulation": first["formulation"],
        "scalar_map": first["scalar_map"],
        "quadrature_degree": 79,  # The reference's 40 Gauss points.
        "strategy": strategy,
    }
    for row in GROUPS[group]:
        if row["method"] == "projection":
            solution = vms.project(problem, exact, **options)
        else:
            solution = vms.solve(problem, enrichment=int(row["k"]), **options)
        found = vms.errors(solution, exact)
        for name in filter(row.get, NORMS):
            expected = float(row[name])
            assert abs(found[name] - expected) <= 1e-4 * expected + 1e-9, (row, name, found)
    return solution
