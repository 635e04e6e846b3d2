import re
import shlex
import textwrap

import pytest
from case_files import READY_MADE, contents, solved, write_case

from vms_fenicsx.cli import main

NAMES = sorted(path.stem for path in READY_MADE.glob("*.toml"))


def test_the_list_has_every_case(capsys):
    assert main(["example"]) == 0
    listed, commands = capsys.readouterr().out.split("\n\n", 1)
    assert [line.split()[0] for line in listed.splitlines()] == NAMES
    assert "vms-fenicsx solve NAME/NAME.toml" in commands
    assert main(["example", "hemkr"]) == 2
    assert "Did you mean 'hemker'" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_copy_has_all_that_the_printed_command_needs(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["example", name, "--out", "my case"]) == 0
    _, *command = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert main([*command, "--check"]) == 0


def test_an_edited_copy_is_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "cylinder"]) == main(["example", "cylinder"]) == 0
    fresh = contents(tmp_path)
    assert sorted(path.suffix for path in fresh) == [".geo", ".msh", ".toml"]
    (tmp_path / "cylinder" / "cylinder.geo").write_text("// Mine")
    (tmp_path / "cylinder" / "cylinder.toml").unlink()
    edited = contents(tmp_path)
    assert main(["example", "cylinder"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert contents(tmp_path) == edited
    assert main(["example", "cylinder", "--overwrite"]) == 0
    assert contents(tmp_path) == fresh


def test_the_case_in_the_help_solves(tmp_path, capsys):
    assert main(["solve", "--help"]) == 0
    text = re.search(r"case file:\n(.*)\nFor whole", capsys.readouterr().out, re.DOTALL)[1]
    case = write_case(tmp_path, textwrap.dedent(text))
    summary = solved(case, tmp_path / "out", "--set=output.picture=false")
    assert summary["results"]["balance"]["outflow"] == pytest.approx(1)
