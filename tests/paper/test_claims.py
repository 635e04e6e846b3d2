"""Each rule gives both verdicts, on made-up tables and on the reference values."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vms_fenicsx.paper import claims, rules
from vms_fenicsx.paper.catalogue import STUDIES
from vms_fenicsx.paper.study import read_rows

REFERENCE = read_rows(Path(__file__).parents[1] / "data" / "paper.csv")
SPACE = {"case": "1d", "formulation": "direct", "degree": 2, "cells": 4, "k": 1}


def reference(**wanted):
    return [row for row in REFERENCE if wanted.items() <= row.items()]


@given(size=st.floats(1e-6, 1e6), degree=st.integers(1, 4), loss=st.sampled_from([0, 0.5, -1]))
def test_rate(size, degree, loss):
    rows = [
        SPACE | {"degree": degree, "cells": n, "error_exact": size * n ** -(degree - loss)}
        for n in (24, 4, 16)
    ]
    holds, evidence = rules.rate_in_h(rows)
    assert holds == (loss == 0)
    assert evidence == f"p = {degree}: {degree - loss:.2f}"


@given(base=st.floats(1.2, 8))
def test_an_exponential_is_told_from_a_power_and_from_growth(base):
    def judged(law):
        rows = [SPACE | {"k": k, "error_fine": law(k)} for k in range(1, 7)]
        return rules.exponential_in_k(rows, "error_fine")[0]

    assert judged(lambda k: base**-k)
    assert judged(lambda k: max(1e-4 * base**-k, 1e-13))
    assert not judged(lambda k: (2 + k) ** -base)
    assert not judged(lambda k: base**k)


def test_ordering_holds_in_the_papers_norm_but_not_in_l2():
    rows = reference(case="1d", formulation="mixed", cells=5, degree=1)
    assert rules.ordered(rows, "error_exact") == (True, "In all 5 solves")
    holds, evidence = rules.ordered(rows, "l2_error")
    assert not holds
    assert "below the projection in 3 of 5 solves, by up to 39.5 %" in evidence
    assert "above Galerkin in 5 of 5 solves, by up to 397 %" in evidence


def test_one_step_in_k_goes_the_wrong_way():
    assert rules.monotone_in_k(reference(case="1d", formulation="mixed"))[0]
    holds, evidence = rules.monotone_in_k(reference(case="1d", formulation="direct"))
    assert not holds
    assert "times 1.09 from k = 1 to 2 (1D at nu = 0.01, direct, p = 1, N = 4)" in evidence


def test_the_dip_is_at_four_cells():
    rows = reference(case="1d", degree=1)
    holds, evidence = rules.superconvergent(rows, "direct")
    assert not holds
    assert "3.87, 1.386, 1.147" in evidence
    assert "N = 4 (11.67, 1.332, 1.448)" in evidence
    assert "dips on none" in rules.superconvergent(rows, "mixed")[1]
    assert rules.superconvergent([row | {"cells": row["cells"] + 1} for row in rows], "direct")[0]


def test_fine_error():
    assert rules.fine_error_is_larger(reference(case="2d"))[0]
    assert not rules.fine_error_is_larger([SPACE | {"error_fine": 1, "error_projection": 2}])[0]


def test_gains():
    cases = ("2d-peclet-50", "2d-peclet-200")
    holds, evidence = rules.gains_more(REFERENCE, *cases, "error_projection")
    assert not holds
    assert "In 2 of 3 pairs, but not for p = 2, N = 4, k = 1" in evidence
    rows = [row for row in REFERENCE if row["k"] != 1]
    assert rules.gains_more(rows, *cases, "error_projection")[0]


@pytest.mark.parametrize(
    ("worst", "verdict"), [(1e-12, "holds"), (1e-9, "fails"), (np.nan, "fails")]
)
def test_only_finished_studies_are_judged(worst, verdict):
    verdicts = claims.judge({"orthogonality": [{"product": 1e-15}, {"product": worst}]})
    judged = [(v.claim.name, v.verdict) for v in verdicts if v.verdict != "not computed"]
    assert judged == [("orthogonality", verdict)]


def test_a_failure_beyond_the_paper_is_not_held_against_it():
    (claim,) = (claim for claim in claims.CLAIMS if claim.name == "ordering")
    verdicts = [
        claims.Verdict(claim, scope, "fails" if scope.startswith("2D direct") else "holds", "")
        for scope in claim.scopes
    ]
    assert claims.overall(verdicts) == [(claim.statement, "holds")]
    verdicts[0] = claims.Verdict(claim, "1D direct", "fails", "")
    assert claims.overall(verdicts) == [(claim.statement, "fails: 1D direct")]


def test_claims_name_studies_that_exist():
    named = {name for claim in claims.CLAIMS for names in claim.scopes.values() for name in names}
    assert named <= set(STUDIES)
