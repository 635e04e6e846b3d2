"""List the cells, extent, boundaries and regions of a mesh."""

import argparse
import json
from typing import Any

import vms_fenicsx as vms
from vms_fenicsx.cli.console import show, table

_MEASURES = ("count", "length", "area", "volume")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `vms-fenicsx info`."""
    parser.add_argument("mesh", metavar="MESH", help="a Gmsh (.msh) or XDMF (.xdmf) file")
    parser.add_argument("--json", action="store_true", help="print JSON in place of tables")


def run(arguments: argparse.Namespace) -> int:
    """Print the summary of the mesh. Collective."""
    summary = vms.read_mesh(arguments.mesh).summary()
    if arguments.json:
        show(json.dumps(summary, indent=2))
    else:
        show("\n\n".join(part(summary) for part in (_overview, _boundaries, _regions)))
    return 0


def _overview(summary: dict[str, Any]) -> str:
    spans = zip("xyz", summary["extent"], strict=False)
    cells = "{cells:,} ({cell_type}, {dimension}D, geometry of degree {geometry_degree})"
    return table(
        [
            ("Cells", cells.format(**summary)),
            ("Extent", ", ".join(f"{x} from {low:.7g} to {high:.7g}" for x, (low, high) in spans)),
            (_MEASURES[summary["dimension"]].capitalize(), summary["measure"]),
        ]
    )


def _boundaries(summary: dict[str, Any]) -> str:
    rows: list[tuple[object, ...]] = [
        ("Boundary", "tag", "facets", _MEASURES[summary["dimension"] - 1])
    ]
    for group in summary["boundaries"]:
        inside = group["interior_facets"]
        remark = "interior" if group["interior"] else f"{inside} interior" if inside else ""
        rows.append((_name(group), group["tag"], group["facets"], group["measure"], remark))
    if summary["untagged_facets"]:
        rows.append(("(in no group)", "", summary["untagged_facets"]))
    return table(rows)


def _regions(summary: dict[str, Any]) -> str:
    if not summary["regions"]:
        return "No regions."
    rows = [(_name(g), g["tag"], g["cells"], g["measure"]) for g in summary["regions"]]
    return table([("Region", "tag", "cells", _MEASURES[summary["dimension"]]), *rows])


def _name(group: dict[str, Any]) -> str:
    return group["name"] or "(no name)"
