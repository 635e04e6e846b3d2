"""Solve the problem in a case file, and write its results."""

import argparse
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import vms_fenicsx as vms
from vms_fenicsx import storage
from vms_fenicsx.cases.case import Case, in_terms_of, load_case
from vms_fenicsx.cases.outputs import output_names, write_outputs
from vms_fenicsx.cli.console import show
from vms_fenicsx.cli.failures import watched
from vms_fenicsx.overview import table

# These stay text here, so that a flag and its key in the case file are read in one way.
_METHOD_FLAGS: dict[str, tuple[str | tuple[str, str], str]] = {
    "degree": ("P", "degree of the resolved scales"),
    "enrichment": ("K", "extra degree of the fine scales; 0 is Galerkin"),
    "formulation": ("NAME", "direct or mixed"),
    "strategy": ("NAME", "auto, assembled, sparse, condensed or iterative"),
    "projector": ("NAME", "auto, energy or l2"),
    "stabilization": ("NAME", "supg or none"),
    "bounds": (("LOW", "HIGH"), "keep the resolved scales in this range; none for an open end"),
    "tolerance": ("TOL", "raise K until the distance to the projection is below this"),
    "max_enrichment": ("K", "the largest K that --tolerance may try"),
    "quadrature_degree": ("N", "degree of the quadrature"),
    "scalar_map": ("NAME", "identity or piola, for the mixed scalar"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `vms-fenicsx solve`."""
    parser.add_argument("case", metavar="CASE", help="a TOML case file")
    parser.add_argument("--check", action="store_true", help="validate only; write nothing")
    parser.add_argument("--out", metavar="DIR", help="result folder, in place of the case file's")
    parser.add_argument(
        "--overwrite", action="store_true", help="also replace files that are no earlier result"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a parameter or a key, as in kappa=1e-3 or mesh.cells=32; may be repeated",
    )
    parser.add_argument(
        "--accuracy",
        metavar="ERROR",
        help="refine the mesh until the estimated error is below this; none for a fixed mesh",
    )
    method = parser.add_argument_group("overrides of [method]")
    for name, (metavar, purpose) in _METHOD_FLAGS.items():
        count = len(metavar) if isinstance(metavar, tuple) else None
        method.add_argument(
            "--" + name.replace("_", "-"), metavar=metavar, nargs=count, help=purpose
        )
    method.add_argument(
        "--petsc-option",
        action="append",
        default=[],
        metavar="NAME[=VALUE]",
        help="an option of the PETSc solver, as in ksp_rtol=1e-10; may be repeated",
    )


def run(arguments: argparse.Namespace) -> int:
    """Check, solve, write and summarise a case. Collective."""
    comm = MPI.COMM_WORLD
    start = time.perf_counter()
    case = load_case(arguments.case, arguments.set, _overrides(arguments), comm)
    folder = case.folder if arguments.out is None else storage.as_path(arguments.out, "--out")
    names = output_names(case)
    storage.check_folder(comm, folder, names, overwrite=arguments.overwrite)
    loaded = time.perf_counter()
    with in_terms_of(case.path), vms.Solver(case.problem, **case.method) as solver:
        if arguments.check:
            show(_plan(case, solver, folder))
            return 0
        if case.refinement:
            solution, missed = case.refinement.solve(case.problem.domain, case.method)
        else:
            solution, missed = solver.solve(), None
    timings = {"setup": loaded - start, "solve": time.perf_counter() - loaded}
    with (
        storage.replacing_folder(comm, folder, names, overwrite=arguments.overwrite) as staged,
        watched(comm, debug=arguments.debug),
    ):
        summary = write_outputs(case, solution, staged, timings, arguments.warnings)
    show(_digest(summary, folder))
    if missed:
        raise missed
    return 0


def _overrides(arguments: argparse.Namespace) -> dict[tuple[str, ...], Any]:
    given = {name: getattr(arguments, name) for name in _METHOD_FLAGS}
    overrides: dict[tuple[str, ...], Any] = {
        ("method", name): value for name, value in given.items() if value is not None
    }
    if arguments.accuracy is not None:
        overrides["adapt", "accuracy"] = arguments.accuracy
    for option in arguments.petsc_option:
        name, _, value = option.partition("=")
        overrides["method", "petsc_options", name.strip()] = value.strip()
    return overrides


def _plan(case: Case, solver: vms.Solver, folder: Path) -> str:
    topology = case.problem.domain.mesh.topology
    rows = [
        ("Cells", f"{topology.index_map(topology.dim).size_global:,} ({topology.cell_name()})"),
        ("Strategy", solver.strategy),
        ("Memory", f"about {solver.estimated_memory / 1e6:,.0f} MB"),
        ("Results", folder),
    ]
    return f"{case.path} is valid.\n{table(rows)}"


def _digest(summary: dict[str, Any], folder: Path) -> str:
    results = summary["results"]
    points = {name: probe for name, probe in results["probes"].items() if "point" in probe}
    statistics = ("minimum", "maximum", "mean", "integral")
    values = [("", "resolved", "total")]
    values += [(name, results["resolved"][name], results["total"][name]) for name in statistics]
    values += [(f"at {name}", probe["resolved"], probe["total"]) for name, probe in points.items()]
    for preposition, places in (("in", results["regions"]), ("on", results["boundaries"])):
        for place, found in places.items():
            names = [name for name in (*statistics, "flow_weighted_mean") if name in found["total"]]
            values += [
                (
                    f"{name.replace('_', ' ')} {preposition} {place}",
                    found["resolved"][name],
                    found["total"][name],
                )
                for name in names
            ]
    flows = [(f"flux out of {name}", flux) for name, flux in results["fluxes"].items()]
    flows += [(f"flux {name}", flux) for name, flux in results["interface_fluxes"].items()]
    if results["flux_reference"]:
        flows.insert(0, ("fluxes count from", results["flux_reference"]))
    flows += results["balance"].items()
    written = f"Wrote {', '.join(summary['files'])} to {folder}"
    return "\n\n".join(
        [summary["title"], table(_facts(summary)), table(values), table(flows), written]
    )


def _facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    report = summary["report"]
    lines = {
        "Method": "{formulation}, p = {degree}, k = {enrichment}, {projector} projector, "
        "stabilization {stabilization}, {strategy} strategy",
        "Size": "{cells:,} cells, {coarse_unknowns:,} coarse and {fine_unknowns:,} fine unknowns",
        "Solve": "{seconds:.2f} s on {ranks} rank{plural}, residual {residual:.1e}",
    }
    if report["peclet"] is not None:
        lines["Cell Peclet"] = "up to {peclet:.3g}"
    if report["estimate"] is not None:
        lines["Estimate"] = "{estimate:.2g} from the optimal projection, relative"
    if report["bounds_distance"] is not None:
        lines["Bounds"] = (
            "moved the solution by {bounds_distance:.2g}, relative, "
            "and its integral by {bounds_integral_change:.2g}"
        )
    estimate = summary["results"]["error_estimate"]
    lines["Error"] = "about {error:.2g} of the range of total, root mean square"
    if estimate["doubt"]:
        lines["Error"] += "; this cannot be trusted, since {doubt}"
    if report["history"]:
        lines["Refinement"] = "{steps} step{steps_plural}, accuracy {met}"
    if report["goal_value"] is not None:
        lines["Goal"] = "{goal_value:.9g} +- {goal_error:.2g}"
    words = report | {
        "error": estimate["value"],
        "doubt": estimate["doubt"],
        "steps": len(report["history"]),
        "steps_plural": "s" * (len(report["history"]) > 1),
        "met": "met" if summary["results"].get("accuracy_met") else "NOT met",
        "stabilization": report["stabilization"] or "none",
        "seconds": summary["timings"]["solve"],
        "plural": "s" * (report["ranks"] > 1),
    }
    return [(name, line.format(**words)) for name, line in lines.items()]
