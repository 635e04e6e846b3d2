"""Values of a case file that come from a field in another file."""

from typing import Any

import vms_fenicsx as vms
from vms_fenicsx.cases.entries import Entry, blaming

_NUMBERS = ("time", "scale", "tolerance")


def names_a_file(entry: Entry, domain: vms.Domain) -> bool:
    """Whether a value is a table that names a file, and not a table by region."""
    keys = {"file", "field"}.intersection(entry.value) if isinstance(entry.value, dict) else set()
    return bool(keys - domain.regions.keys())


def field_from_file(
    entry: Entry, domain: vms.Domain, *, is_velocity: bool, on: list[str | int] | None
) -> Any:
    """The Function that a table such as `{ file = "flow.foam", field = "U" }` names. Collective.

    Args:
        entry: The table.
        domain: Where the field is wanted.
        is_velocity: Whether the table may list `walls`, and so have the divergence removed.
        on: The boundaries that need the field, if it is the value of a condition.
    """
    allowed = ("file", "field", *_NUMBERS, "degree", *(["walls"] if is_velocity else []))
    keys = entry.table(allowed, required=("file", "field"))
    path, names = keys["file"].path(entry.folder), [item.text() for item in keys["field"].items()]
    options: dict[str, Any] = {name: keys[name].number() for name in _NUMBERS if name in keys}
    if "degree" in keys:
        options["degree"] = keys["degree"].integer()
    listed = keys["walls"].items() if "walls" in keys else []
    walls = [item.group(domain.boundaries) for item in listed]
    with blaming(entry.key):
        field = vms.read_field(
            path, names[0] if len(names) == 1 else names, domain, on=on, **options
        )
        return vms.divergence_free(field, domain, walls=walls) if "walls" in keys else field
