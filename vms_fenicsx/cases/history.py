"""`history.csv`: the numbers of a run in time, with a row for each output."""

import csv
import io
import os
from pathlib import Path

import vms_fenicsx as vms
from vms_fenicsx.cases.case import Case
from vms_fenicsx.cases.probes import FIELDS

type Row = dict[str, float]

SUMMED = "summed "


def row_of(case: Case, solution: vms.Solution) -> Row:
    """The numbers of one output. Sums count from where this run started or resumed. Collective."""
    quantities, found = case.quantities, solution.extrema("total")
    row = {"time": float(solution.time or 0.0), "minimum": found.minimum, "maximum": found.maximum}
    row |= {"mean": solution.mean("total"), "integral": solution.integral("total")}
    for probe in case.probes:
        if probe.file is None:
            values = probe.values(solution)
            row |= {f"{field} at {probe.name}": values[field][0] for field in FIELDS}
    for region in quantities.regions:
        row[f"mean in {region}"] = solution.mean("total", region=region)
        row[f"maximum in {region}"] = solution.extrema("total", region=region).maximum
    for on in quantities.boundaries:
        row[f"mean on {on}"] = solution.mean("total", on=on)
        try:
            row[f"flow-weighted mean on {on}"] = solution.mean("total", on=on, flow_weighted=True)
        except vms.InputError:  # A wall, or a pump that stands still.
            row[f"flow-weighted mean on {on}"] = float("nan")
    for prefix in ("", SUMMED):
        for on in quantities.fluxes:
            row[f"{prefix}flux out of {on}"] = solution.boundary_flux(
                on, reference=quantities.reference, summed=bool(prefix)
            )
    row |= {f"flux {name}": flux for name, flux in quantities.interface_fluxes(solution).items()}
    row |= {SUMMED + name: amount for name, amount in solution.balance(summed=True).items()}
    return {name: float(value) for name, value in row.items()}


def as_text(rows: list[Row], *, heading: bool) -> str:
    """Rows of the file. A number that does not exist is blank."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(rows[0])] * heading)
    writer.writerows([value if value == value else "" for value in row.values()] for row in rows)
    return text.getvalue()


def append(path: Path, row: Row) -> None:
    """Add a row, and see it onto the disk before anything that counts on it."""
    with path.open("a", encoding="utf-8", newline="") as file:
        file.write(as_text([row], heading=False))
        file.flush()
        os.fsync(file.fileno())


def read(path: Path, count: int) -> list[Row]:
    """The first rows of a file."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            lines = [line for _, line in zip(range(count), csv.DictReader(file), strict=False)]
        rows = [{name: float(value or "nan") for name, value in line.items()} for line in lines]
    except (OSError, TypeError, ValueError):
        rows = []
    if len(rows) < count:
        raise vms.InputError(
            f"Cannot resume: {path} is missing or was changed. Restore it, or start again."
        )
    return rows
