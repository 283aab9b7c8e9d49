import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from copocone.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_blocks_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "docs"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert "cc" in namespace


def commands(page):
    """The calls of copocone in a page's shell blocks. Those that follow a `pip install` of a plugin are left out."""
    text = "".join(block for block in blocks(page, "sh") if "plugins/" not in block)
    return [shlex.split(call) for call in re.findall(r"(?:^|bin/)copocone (.*)", text, re.MULTILINE)]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_commands_run(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    for arguments in commands(page):
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == 0 and result.stdout, result.output


def test_every_option_of_every_command_is_documented():
    page = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    options = [option for command in main.commands.values() for p in command.params for option in p.opts]
    assert not [option for option in options if option.startswith("-") and f"`{option}" not in page]
