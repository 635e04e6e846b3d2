"""The one HTML page, made from the folders of the finished studies."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import groupby
from pathlib import Path

from mpi4py import MPI

import vms_fenicsx as vms
from vms_fenicsx import storage
from vms_fenicsx.paper import claims, records, rules
from vms_fenicsx.paper.catalogue import SECTIONS, STUDIES
from vms_fenicsx.paper.claims import Verdict
from vms_fenicsx.paper.orthogonality import PRODUCTS, TABLES
from vms_fenicsx.paper.study import ERRORS, Row, Study, grouped, read_rows, write_rows

PAGE, CLAIMS_FOLDER, CLAIMS_FILE = "index.html", "claims", "claims.csv"

_TITLE = "The paper's results, recomputed"
_PAPER = (
    "Shrestha, Gerritsma, Rubio, Hulshoff and Ferrer, <cite>Optimal solutions employing an "
    "algebraic Variational Multiscale approach, Part I: Steady Linear Problems</cite>"
)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
h3 code, figcaption, small { color: #555; font-weight: normal; font-size: 0.875rem }
nav a { margin-right: 1rem; display: inline-block }
figure { margin: 1rem 0 } img { max-width: 100% } summary { cursor: pointer }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 0.875rem; margin: 0.5rem 0 1rem }
caption { text-align: left; font-weight: bold }
th, td { padding: 0.25rem 0.7rem; border-bottom: 1px solid #e2e2e2; text-align: left;
         vertical-align: top }
th[colspan] { background: #f1f3f5; font-size: 1rem }
.scope, .verdict { white-space: nowrap } .verdict { font-weight: bold; color: #666 }
.holds { color: #00694b } .fails { color: #b3261e }
.notice { background: #fff4d6; padding: 0.5rem 1rem }
"""


def write_page(out: Path, *, quick: bool, overwrite: bool) -> list[Verdict]:
    """Judge the claims from the studies of this kind in `out`, and write them and the page."""
    found = {name: records.load(out / name) for name in STUDIES}
    finished = {name: record for name, record in found.items() if record and record.suits(quick)}
    tables = {
        name: read_rows(out / name / file)
        for name, record in finished.items()
        for file in (ERRORS, PRODUCTS)
        if file in record.files
    }
    verdicts = claims.judge(tables)
    parts = [_opening(len(finished), quick), _claims(verdicts)]
    for index, section in enumerate(SECTIONS):
        parts.append(f'<h2 id="part-{index}">{escape(section.title)}</h2>')
        parts.append(f"<p>{escape(section.setting)}</p>")
        parts += [_study(study, out, finished.get(study.name), tables) for study in section.studies]
    with storage.replacing_folder(
        MPI.COMM_SELF, out / CLAIMS_FOLDER, overwrite=overwrite
    ) as staged:
        write_rows(staged / CLAIMS_FILE, [_as_row(verdict, quick) for verdict in verdicts])
    with storage.replacing_file(MPI.COMM_SELF, out / PAGE, overwrite=overwrite) as staged:
        staged.write_text("\n".join([*parts, "</body></html>\n"]), encoding="utf-8")
    return verdicts


def _as_row(verdict: Verdict, quick: bool) -> Row:
    return {
        "claim": verdict.claim.name,
        "in_paper": int(verdict.claim.in_paper),
        "quick": int(quick),
        "scope": verdict.scope,
        "verdict": verdict.verdict,
        "evidence": verdict.evidence,
    }


def _opening(finished: int, quick: bool) -> str:
    notices = []
    if quick:
        notices.append("This is a quick run: its verdicts rest on fewer meshes and values of k.")
    if finished < len(STUDIES):
        notices.append(f"{finished} of the {len(STUDIES)} studies are computed.")
    links = [f'<a href="#part-{i}">{escape(part.title)}</a>' for i, part in enumerate(SECTIONS)]
    return f"""<!DOCTYPE html>
<!-- {storage.SIGNATURE} -->
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{_TITLE}</title><style>{_STYLE}</style></head><body>
<h1>{_TITLE}</h1>
<p>The numerical tests of {_PAPER}, computed by vms_fenicsx {escape(vms.__version__)}.
The coarse space has degree p on N cells a side, and the fine space degree p + k.</p>
{"".join(f'<p class="notice">{notice}</p>' for notice in notices)}
<nav><a href="#claims">Claims</a> {" ".join(links)}</nav>"""


def _claims(verdicts: Sequence[Verdict]) -> str:
    return f"""<h2 id="claims">Claims</h2>
<p>Each verdict is computed from the tables below, by the rule under its claim. Distances below
{rules.ROUND_OFF:g} count as round-off and are left out.</p>
{_verdicts(v for v in verdicts if v.claim.in_paper)}
<h3>Stronger statements, which the paper does not make</h3>
{_verdicts(v for v in verdicts if not v.claim.in_paper)}"""


def _verdicts(verdicts: Iterable[Verdict]) -> str:
    lines = []
    for claim, group in groupby(verdicts, key=lambda verdict: verdict.claim):
        heading = f"{escape(claim.statement)}<br><small>{escape(claim.rule)}</small>"
        lines.append(f'<tr><th colspan="3">{heading}</th></tr>')
        lines += [
            f'<tr><td class="scope">{escape(v.scope)}</td><td class="verdict {v.verdict}">'
            f"{v.verdict}</td><td>{escape(v.evidence)}</td></tr>"
            for v in group
        ]
    return f'<div class="scroll"><table>{"\n".join(lines)}</table></div>'


def _study(
    study: Study, out: Path, record: records.Record | None, tables: Mapping[str, list[Row]]
) -> str:
    parts = [f'<h3 id="{study.name}">{escape(study.title)} <code>{study.name}</code></h3>']
    if record is None:
        return f"{parts[0]}\n<p>Not computed.</p>"
    for name, caption in record.captions.items():
        data = base64.b64encode((out / study.name / name).read_bytes()).decode()
        text = escape(str(caption))
        parts.append(
            f'<figure><img alt="{text}" src="data:image/png;base64,{data}">'
            f"<figcaption>{text}</figcaption></figure>"
        )
    if PRODUCTS in record.files:
        for (table,), rows in grouped(tables[study.name], "table").items():
            wide = [
                {"p": p} | {f"k = {row['k']}": f"{row['product']:.1e}" for row in line}
                for (p,), line in grouped(rows, "degree").items()
            ]
            parts.append(_table(wide, TABLES[table]))
    elif ERRORS in record.files:
        parts.append(f"<details><summary>Errors</summary>{_table(tables[study.name])}</details>")
    files = [f"{study.name}/{name}" for name in record.files if name.endswith(".csv")]
    parts.append(f"<p><small>Numbers: {escape(', '.join(files))}</small></p>")
    return "\n".join(parts)


def _table(rows: Sequence[Row], caption: str = "") -> str:
    def text(value: object) -> str:
        return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)

    lines = ["".join(f"<th>{escape(key)}</th>" for key in rows[0])]
    lines += ["".join(f"<td>{escape(text(v))}</td>" for v in row.values()) for row in rows]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll"><table><caption>{escape(caption)}</caption>{body}</table></div>'
