import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from jaxda.cli.main import app
from jaxda.io.profile import read_profile
from jaxda.workflows.examples import EXAMPLES


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, ["example", *words], catch_exceptions=False)


def test_the_list_names_every_example(run):
    listing = run().stdout
    assert all(name in listing for name in EXAMPLES)


def test_an_unknown_name_is_a_mistake(run):
    outcome = run("../ice")
    assert outcome.exit_code == 2
    assert "ice-stream" in outcome.stderr
    assert not list(Path().iterdir())


def test_the_printed_command_reads_the_file_and_edits_to_it_are_kept(run):
    command = shlex.split(run("ice-stream").stdout.splitlines()[-1])
    assert command[:2] == ["jaxda", "invert"]
    path = Path(command[2])
    assert read_profile(path).x[-1] == 190e3
    path.write_text("mine")
    assert run("ice-stream").exit_code == 2
    assert path.read_text() == "mine"
    assert run("ice-stream", "--force").exit_code == 0
    assert read_profile(path).x[-1] == 190e3
