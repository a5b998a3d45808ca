"""The examples of the README, of docs/ and of examples/ are run as they stand."""

import re
import runpy
import shlex
import shutil
import sys

import pytest
import typer

from islandpf import cli
from tests.support.exact import ROOT
from tests.support.processes import command
from tests.support.tiers import quick

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def commands_in(block):
    lines = block.replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("islandpf ")]


@pytest.mark.parametrize("page", quick(1, PAGES), ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, cluster):
    """Commands in `console` blocks need other machines or take minutes, so they are only parsed."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ISLANDPF_TO", cluster.address)
    names, text = {"__name__": "example"}, page.read_text()
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, names)
        for words in commands_in(block):
            if language == "sh":
                assert (done := command(*words)).returncode == 0, done.stderr
            else:
                typer.main.get_command(cli.app).commands[words[0]].make_context(words[0], words[1:])
    for file, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (file or page.name)
        assert target.exists()
        assert not heading or f"# {heading.replace('-', ' ')}\n" in target.read_text().lower()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("nile", r"-639\.\d\n.*79\d ± 6\d"),
        ("car", r"within [4-6]\.\d m"),
        ("live", r"(return .*\n){20}"),
        ("black_box", "truth"),
        ("consett", r"-104\.[234]"),
    ],
)
@pytest.mark.system
def test_an_example_runs(name, expected, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)
