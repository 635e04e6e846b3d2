"""The two main demos and `vms-fenicsx demo`, against data/paper.csv."""

import csv
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import meshio
import pytest
from PIL import Image

from vms_fenicsx.cli import main

CHECKOUT = Path(__file__).parents[2]
with (CHECKOUT / "tests" / "data" / "paper.csv").open() as file:
    REFERENCE = {",".join(row[:7]): row[7:10] for row in csv.reader(file)}


def check_table(text, case, k):
    rows = {words[0]: words[1:] for words in map(str.split, text.splitlines()) if words}
    for name, key in (
        ("Galerkin", "galerkin,0"),
        ("VMS", f"vms,{k}"),
        ("Projection", "projection,"),
    ):
        expected = [float(value) for value in REFERENCE[f"{case},{key}"]]
        assert [float(value) for value in rows[name]] == pytest.approx(expected, rel=1e-3)
    assert text.count("Galerkin") == 1


@pytest.mark.slow
@pytest.mark.mpi
def test_main_job_on_two_ranks(mpirun, tmp_path):
    done = mpirun(2, CHECKOUT / "demos" / "adv_diff_2d.py", cwd=tmp_path)
    check_table(done.stdout, "2d,mixed,identity,4,3", 4)
    assert "warning" not in done.stderr.lower()
    assert "resolved" in meshio.read(tmp_path / "out" / "adv_diff_2d_vms.vtu").point_data
    assert len(Image.open(tmp_path / "out" / "adv_diff_2d.png").getcolors(10**7)) > 1000


@pytest.mark.slow
def test_command_takes_the_options_and_replaces_its_result(tmp_path, capsys):
    assert main(["demo", "--cells", "1", "--degree", "1", "--out", str(tmp_path)]) == 0
    capsys.readouterr()
    options = "--formulation direct --curvilinear --cells 5 --enrichment 2 --nu 1e-2 --out"
    assert main(["demo", *options.split(), str(tmp_path)]) == 0
    printed = capsys.readouterr()
    check_table(printed.out, "2d-curvilinear,direct,identity,5,3", 2)
    assert printed.err.count("Replaced") == 4


@pytest.mark.slow
def test_one_dimension(tmp_path):
    options = ["--formulation", "mixed", "--degree", "3", "--enrichment", "2", "--cells", "5"]
    command = [sys.executable, CHECKOUT / "demos" / "adv_diff_1d.py", *options]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    check_table(done.stdout, "1d,mixed,identity,5,3", 2)
    assert Image.open(tmp_path / "out" / "adv_diff_1d.png").width > 1000


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--cells 0", "--cells"),
        ("--nu -1e-3", "--nu"),
        ("--nu nan", "--nu"),
        ("--degree 0", "`degree`"),
        ("--enrichment -1", "`enrichment`"),
        ("--formulation mixd", "--formulation"),
        ("--strategy fast", "condensed"),
        ("--cells 20", "condensed"),
    ],
)
def test_bad_options_write_nothing(options, cause, tmp_path, capsys):
    assert main(["demo", *options.split(), "--out", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(("script", "option"), [("2d", "--cells"), ("1d", "--degree")])
def test_a_bad_option_is_reported_once(script, option, mpirun, tmp_path):
    path = CHECKOUT / "demos" / f"adv_diff_{script}.py"
    done = mpirun(2, path, option, "0", check=False, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("error:") == 1
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_wheel_made_from_the_sdist_carries_the_demo_and_the_examples(tmp_path):
    pytest.importorskip("setuptools", "77")
    source = tmp_path / "source"
    for name in ("vms_fenicsx", "demos"):
        shutil.copytree(CHECKOUT / name, source / name, ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "setup.py", "LICENSE"):
        shutil.copy(CHECKOUT / name, source)
    (source / "README.md").touch()

    def build(kind, folder):
        code = f"from setuptools import build_meta; build_meta.build_{kind}({str(tmp_path)!r})"
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True, capture_output=True)

    build("sdist", source)
    shutil.unpack_archive(next(tmp_path.glob("*.tar.gz")), tmp_path / "sdist", filter="data")
    build("wheel", next((tmp_path / "sdist").iterdir()))
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    cases = [home / "demos" / "cases" for home in (CHECKOUT, tmp_path / "site" / "vms_fenicsx")]
    assert {path.name for path in cases[0].glob("*.*")} == set(os.listdir(cases[1]))
    done = subprocess.run(
        [sys.executable, "-m", "vms_fenicsx", "demo", "--degree", "0", "--debug"],
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert str(tmp_path / "site" / "vms_fenicsx" / "demos" / "adv_diff_2d.py") in done.stderr
