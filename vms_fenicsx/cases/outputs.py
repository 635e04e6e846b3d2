"""The files in the result folder of a case."""

import json
import math
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import vms_fenicsx as vms
from vms_fenicsx.cases.case import Case
from vms_fenicsx.cases.probes import FIELDS, Probe
from vms_fenicsx.cases.quantities import statistics
from vms_fenicsx.cases.versions import versions
from vms_fenicsx.parallel import on_root
from vms_fenicsx.storage import SIGNATURE

SUMMARY_VERSION = 1

_SUMMARY = "summary.json"
_FILES = {
    "fields": "solution.vtu",
    "picture": "solution.png",
    "checkpoint": "checkpoint.npz",
    "estimate": "estimate.png",
}


def output_names(case: Case) -> list[str]:
    """The files that `write_outputs` writes."""
    lines = [probe.file for probe in case.probes if probe.file]
    refined = (
        case.refinement.file_names(picture="picture" in case.outputs) if case.refinement else []
    )
    return [_SUMMARY, *(_FILES[name] for name in case.outputs), *lines, *refined]


def write_outputs(
    case: Case,
    solution: vms.Solution,
    folder: Path,
    timings: dict[str, float],
    warnings: list[str],
) -> dict[str, Any]:
    """Write the results of a case into an empty folder, and return the summary. Collective."""
    start, comm = time.perf_counter(), solution.domain.mesh.comm
    estimate = solution.error_estimate()
    results = {
        **statistics(solution),
        "probes": {probe.name: _probed(probe, solution, folder) for probe in case.probes},
        **case.quantities.of(solution),
        "balance": dict(solution.balance()),
        "error_estimate": {name: getattr(estimate, name) for name in ("value", "trusted", "doubt")},
    }
    shares = {"error_estimate": estimate.cells} if "estimate" in case.outputs else {}
    if shares and (
        plotter := vms.plot_fields(solution.domain, shares, screenshot=folder / _FILES["estimate"])
    ):
        plotter.close()
    if case.refinement:
        results["accuracy_met"] = case.refinement.is_met_by(solution)
        case.refinement.write(solution, folder, picture="picture" in case.outputs)
    if "fields" in case.outputs:
        solution.write(folder / _FILES["fields"], extra=shares)
    if "checkpoint" in case.outputs:
        solution.save(folder / _FILES["checkpoint"])
    if "picture" in case.outputs:
        shown = FIELDS if solution.enrichment else FIELDS[:1]
        if plotter := solution.plot(folder / _FILES["picture"], field=shown):
            plotter.close()
    summary = {
        "note": SIGNATURE,
        "version": SUMMARY_VERSION,
        "title": case.title,
        "case_file": str(case.path),
        "inputs": case.inputs,
        "parameters": case.parameters,
        "versions": versions(),
        "mesh": solution.domain.summary(),
        "report": solution.report,
        "timings": timings | {"output": time.perf_counter() - start},
        "warnings": warnings,
        "results": results,
        "files": output_names(case),
    }
    summary = _json_ready(summary)
    on_root(comm, lambda: (folder / _SUMMARY).write_text(json.dumps(summary, indent=2) + "\n"))
    return summary


def _probed(probe: Probe, solution: vms.Solution, folder: Path) -> dict[str, Any]:
    values = probe.values(solution)
    if probe.file is None:
        return {"point": probe.points[0]} | {name: values[name][0] for name in values}
    on_root(solution.domain.mesh.comm, partial(probe.write_csv, folder / probe.file, values))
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
