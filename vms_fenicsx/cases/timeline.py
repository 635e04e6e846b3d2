"""The [time] and [tables] sections."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import vms_fenicsx as vms
from vms_fenicsx.cases import syntax
from vms_fenicsx.cases.entries import Entry, blaming
from vms_fenicsx.cases.formulas import BUILT_IN, FUNCTIONS, PHI, TIME
from vms_fenicsx.cases.physics import field_of
from vms_fenicsx.fields.tables import read_columns
from vms_fenicsx.mesh.readers.formats import blamed
from vms_fenicsx.parallel import on_root
from vms_fenicsx.problem.time_data import Clock

_DEFAULT_OUTPUTS, _MOST_OUTPUTS = 20, 100_000
_KEYS = ("start", "end", "outputs", "initial", "step", "tolerance")


@dataclass(frozen=True)
class Timeline:
    """The arguments of `evolve` that a case file gives."""

    initial: Any
    times: list[float]
    time: Clock
    step: float | None
    time_tolerance: float


def symbol_names(root: Entry) -> dict[str, str]:
    """The names that formulas may use besides parameters, and the symbols they stand for."""
    tables, parameters = root.section("tables").table(), root.section("parameters").table()
    if "time" not in root.value:
        if tables:
            raise root.section("tables").error("A table is one in time. Add a [time] section.")
        return {PHI: PHI}
    for name, entry in tables.items():
        taken = (*BUILT_IN, *FUNCTIONS, *syntax.WORDS, *parameters, PHI, TIME, "time")
        if name in taken or not syntax.NAME.fullmatch(name):
            raise entry.error("Choose a name that is free: a letter, then letters, digits or _.")
    return {PHI: PHI, "time" if TIME in parameters else TIME: TIME} | {n: n for n in tables}


def with_clock(root: Entry, domain: vms.Domain) -> Entry:
    """The document with values for t and the tables, if it has a [time] section. Collective."""
    if "time" not in root.value:
        return root
    keys = root.section("time").table(_KEYS, required=("end", "initial"))
    clock = Clock(domain.mesh, keys["start"].number() if "start" in keys else 0.0)
    tables = {name: _table(e, clock, domain) for name, e in root.section("tables").table().items()}
    return replace(root, symbols={TIME: clock, **tables})


def read_timeline(root: Entry, domain: vms.Domain) -> Timeline | None:
    """The [time] section of the document that `with_clock` gave. Collective."""
    if "time" not in root.value:
        return None
    keys, clock = root.section("time").table(), root.symbols[TIME]
    start, end = float(clock.value), keys["end"].number()
    if not end > start:
        raise keys["end"].expected(f"a time after the start, {start:g}")
    if "outputs" in keys and isinstance(keys["outputs"].value, list):
        listed = [item.number() for item in keys["outputs"].items()]
        if not all(start <= time <= end for time in listed):
            raise keys["outputs"].error(f"These times must lie from {start:g} to {end:g}.")
        times = sorted({start, *listed, end})
    else:
        count = keys["outputs"].integer() if "outputs" in keys else _DEFAULT_OUTPUTS
        if not 1 <= count <= _MOST_OUTPUTS:
            raise keys["outputs"].expected(f"a count from 1 to {_MOST_OUTPUTS:,}, or a list")
        times = np.linspace(start, end, count + 1).tolist()
    step = keys["step"].number() if "step" in keys and not keys["step"].is_none() else None
    tolerance = keys["tolerance"].number() if "tolerance" in keys else 1e-5
    return Timeline(field_of(keys["initial"], domain), times, clock, step, tolerance)


def _table(entry: Entry, clock: Clock, domain: vms.Domain) -> Any:
    if not isinstance(entry.value, dict):
        raise entry.expected('{ times = [...], values = [...] } or { file = "...", ... }')
    needed = ("times", "values")
    keys = entry.table(("file", *needed, "between", "time_scale"), required=needed)
    if "file" in keys:
        path, names = keys["file"].path(entry.folder), [keys[key].text() for key in needed]

        def read() -> list[np.ndarray]:
            with blamed(path, "the table") as file:
                return read_columns(file, names)

        with blaming(entry.key):
            times, values = domain.mesh.comm.bcast(on_root(domain.mesh.comm, read))
    else:
        times, values = (np.array([item.number() for item in keys[key].items()]) for key in needed)
    between = keys["between"].choice(("linear", "steps")) if "between" in keys else "linear"
    scale = keys["time_scale"].number() if "time_scale" in keys else 1.0
    with blaming(entry.key):
        return vms.time_table(clock, scale * times, values, between=between)
