import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


def fake_python(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


def find_python(home, **variables):
    command = [shutil.which("sh"), CHECKOUT / "scripts" / "find_python.sh"]
    environment = {"HOME": str(home), "PATH": str(home / "bin"), **variables}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


def test_an_unselected_pyenv_version_is_found_behind_its_failing_shim(tmp_path):
    home = tmp_path / "my home"
    fake_python(home / "bin" / "python3.13", "exit 127")
    hidden = home / ".pyenv" / "versions" / "3.13.2" / "bin" / "python"
    fake_python(hidden, 'echo "$0" >&2; case "$2" in *executable*) echo "$0";; esac')
    assert find_python(home).stdout == f"{hidden}\n"


@pytest.mark.parametrize(
    ("body", "variables", "cure"),
    [
        ("exit 0", {}, "pyenv install 3.12"),
        ("exit 0", {"PYTHON": "python3"}, "PYTHON=python3 is not"),
        (
            'case "$2" in *executable*) echo "$0";; *ensurepip*) exit 1;; *) echo 3.13;; esac',
            {},
            "apt-get install python3.13-venv",
        ),
    ],
)
def test_a_missing_python_is_named_with_its_cure(tmp_path, body, variables, cure):
    fake_python(tmp_path / "bin" / "python3", body)
    run = find_python(tmp_path, **variables)
    assert (run.returncode, run.stdout) == (1, "")
    assert cure in run.stderr


def test_a_missing_compiler_is_named_with_its_cure():
    command = [sys.executable, CHECKOUT / "scripts" / "check_system.py", "compiler"]
    environment = os.environ | {"CC": "no-such-compiler -O2"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert run.returncode == 1
    assert "C compiler no-such-compiler" in run.stderr
    assert "apt-get install gcc" in run.stderr


def test_every_dependency_is_pinned_by_version_alone():
    lines = (CHECKOUT / "constraints.txt").read_text().splitlines()
    pins = [re.fullmatch(r"([\w-]+)==[\w.]+", line) for line in lines if not line.startswith("#")]
    assert all(pins)
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    wanted = sum(project["optional-dependencies"].values(), project["dependencies"])
    assert {re.match(r"[\w-]+", item)[0] for item in wanted} <= {pin[1].lower() for pin in pins}
