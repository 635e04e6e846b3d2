"""The files in the result folder of a case."""

import json
import logging
import math
import time
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import vms_fenicsx as vms
from vms_fenicsx.cases import adapt
from vms_fenicsx.cases.case import Case
from vms_fenicsx.cases.history import SUMMED
from vms_fenicsx.cases.probes import Probe
from vms_fenicsx.cases.quantities import statistics
from vms_fenicsx.cases.report_page import write_report
from vms_fenicsx.cases.series import Series
from vms_fenicsx.cases.versions import versions
from vms_fenicsx.parallel import on_root
from vms_fenicsx.progress import progress
from vms_fenicsx.storage import SIGNATURE

SUMMARY_VERSION = 1

_SUMMARY = "summary.json"
_FILES = {
    "report": "report.html",
    "fields": "solution.vtu",
    "checkpoint": "checkpoint.npz",
    "estimate": "estimate.png",
}

_log = logging.getLogger(__name__)


class Remarks(NamedTuple):
    """The warnings and the notes that a run has shown so far. Only rank 0 has all notes."""

    warnings: list[str]
    notes: list[str]


def output_names(case: Case) -> list[str]:
    """The files that `write_outputs` writes."""
    lines = [probe.file for probe in case.probes if probe.file]
    drawn = "picture" in case.outputs
    pictures = [*(picture.file for picture in case.pictures), *map(_graph_of, lines)]
    refined = case.refinement.file_names(picture=drawn) if case.refinement else []
    chosen = [_FILES[name] for name in _FILES if name in case.outputs]
    in_time = Series.file_names(case) if case.timeline else []
    return [_SUMMARY, *pictures * drawn, *chosen, *lines, *refined, *in_time]


def write_outputs(
    case: Case,
    solution: vms.Solution,
    folder: Path,
    timings: dict[str, float],
    remarks: Remarks,
    series: Series | None = None,
) -> dict[str, Any]:
    """Write the results of a case into an empty folder, and return the summary. Collective.

    In time, `solution` is the last one of `series`, which has written the files that grow.
    """
    start, comm = time.perf_counter(), solution.domain.mesh.comm
    with progress(comm, "Estimating the error"):
        estimate = solution.error_estimate()
    results = {
        **statistics(solution),
        "probes": {probe.name: _probed(case, probe, solution, folder) for probe in case.probes},
        **case.quantities.of(solution),
        "balance": dict(solution.balance()),
        "error_estimate": {name: getattr(estimate, name) for name in ("value", "trusted", "doubt")},
    }
    shares = {"error_estimate": estimate.cells} if "estimate" in case.outputs else {}
    if case.refinement:
        results["accuracy_met"] = case.refinement.is_met_by(solution)
        case.refinement.write(solution, folder)
    if series:
        results["summed"] = {
            name.removeprefix(SUMMED): amount
            for name, amount in series.rows[-1].items()
            if name.startswith(SUMMED)
        }
        series.write_pictures(folder)
    if "fields" in case.outputs:
        solution.write(folder / _FILES["fields"], extra=shares)
    if "checkpoint" in case.outputs:
        solution.save(folder / _FILES["checkpoint"])
    left_out = _draw(case, solution, estimate.cells, folder)
    summary = {
        "note": SIGNATURE,
        "version": SUMMARY_VERSION,
        "title": case.title,
        "case_file": str(case.path),
        "inputs": case.inputs,
        "parameters": case.parameters,
        "units": case.units,
        "versions": versions(),
        "mesh": solution.domain.summary(),
        "report": solution.report,
        "timings": timings | {"output": time.perf_counter() - start},
        **remarks._asdict(),
        "results": results,
        "files": [name for name in output_names(case) if name not in left_out],
    }
    summary = _json_ready(summary)
    on_root(comm, lambda: (folder / _SUMMARY).write_text(json.dumps(summary, indent=2) + "\n"))
    if "report" in case.outputs:
        on_root(comm, lambda: write_report(folder / _FILES["report"], summary))
    return summary


def _draw(case: Case, solution: vms.Solution, shares: Any, folder: Path) -> list[str]:
    """Draw the pictures, and return the files of those that cannot be drawn. Collective."""
    domain, left_out = solution.domain, []

    @cache
    def velocity() -> Any:
        return (case.refinement.build(domain) if case.refinement else case.problem).velocity

    def draw_shares() -> None:
        fields, path = {"Each cell's share of the error": shares}, folder / _FILES["estimate"]
        looks: dict[str, Any] = {"title": case.title, "length_unit": case.units["length"]}
        if plotter := vms.plot_fields(domain, fields, screenshot=path, **looks):
            plotter.close()

    pictures = case.pictures if "picture" in case.outputs else []
    jobs: dict[str, Callable[[], None]] = {
        picture.file: partial(picture.draw, solution, velocity, folder) for picture in pictures
    }
    if case.refinement and pictures:
        jobs[adapt.PICTURE] = partial(case.refinement.draw, solution, folder, case.units)
    if "estimate" in case.outputs:
        jobs[_FILES["estimate"]] = draw_shares
    for file, draw in jobs.items():
        try:
            draw()
        except vms.InputError as error:  # No picture is worth the loss of the solve.
            _log.warning("%s is left out: %s", file, error)
            left_out.append(file)
    return left_out


def _graph_of(table: str) -> str:
    return f"{table.removesuffix('.csv')}.png"


def _probed(case: Case, probe: Probe, solution: vms.Solution, folder: Path) -> dict[str, Any]:
    values, file = probe.values(solution), probe.file
    if file is None:
        return {"point": probe.points[0]} | {name: values[name][0] for name in values}

    def write() -> None:
        probe.write_csv(folder / file, values)
        if "picture" in case.outputs:
            from vms_fenicsx.results.plots.profile import save_profile  # Slow to import.

            units = case.units["value"], case.units["length"]
            save_profile(folder / _graph_of(file), probe.name, probe.points, values, *units)

    on_root(solution.domain.mesh.comm, write)
    return {"start": probe.points[0], "end": probe.points[-1], "file": probe.file}


def _json_ready(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_ready(item) for item in value]
    # JSON has no infinity, which an open bound may be.
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
