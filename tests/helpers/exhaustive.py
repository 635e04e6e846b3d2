"""The cases of wide sweeps that only `make test-all` runs, so that `make test` stays short.

Each of these tests keeps other cases in `make test`.
"""

import re

_CASES = {
    "test_rows": r"1d-.*-(5|16)-[13]-assembled|1d-.*-(5|16)-[24]-condensed|2d-.*-2-assembled"
    r"|2d-mixed.*assembled|2d-smooth-curv.*",
    "test_ranks_agree_and_fail_together": "2",
    "test_shift_scale_stretch_and_renumber": "(mixed|supg)-(sparse|assembled)|[ds].*-iterative",
    "test_the_tolerance_knows_no_units": "supg",
    "test_a_contrast_of_1e8_in_kelvin": "(anchored|twice)-.*-(sparse|assembled|iterative)",
    "test_a_contrast_of_a_million": "kappas0-assembled-.*|kappas1-iterative-.*",
    "test_conservative_problems_balance": "tetrahedron-(direct|supg)|hexahedron-(direct|mixed)",
    "test_adding_300_to_the_boundary_adds_300": "hexahedron-.*",
    "test_scaling_the_equation_changes_nothing": "supg-assembled",
    "test_polynomials_are_reproduced": "(tetrahedron|triangle)-direct|(hexa|quad).*-mixed",
    "test_strategies_agree_with_every_condition": ".*hedron-.*-False",
    "test_strategies_agree_when_stabilized": "hexahedron",
    "test_each_change_gives_a_fresh_solvers_answer": "supg-(sparse|iterative)|mixed-iterative",
    "test_an_exception_beside_any_temporary_ends_the_script": "3",
    "test_on_two_ranks": "(classical|graetz).*",
    "test_all_strategies_agree_and_keep_the_balance": r"\{\}",
    "test_ripples_at_the_start_do_not_turn_a_conductivity_negative": "mixed",
    "test_a_plate_that_only_radiation_cools": ".*mixed.*",
}


def is_exhaustive(name):
    """For a test's name with its parameters."""
    test, _, case = name.removesuffix("]").partition("[")
    return test in _CASES and re.fullmatch(_CASES[test], case) is not None
