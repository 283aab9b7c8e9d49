import ast
import subprocess
import sys
from pathlib import Path

import pytest

import copocone as cc

ROOT = Path(__file__).parents[1]
HEAVY = {"picos", "cvxopt", "highspy", "numba", "scs", "scipy", "matplotlib"}


def nodes(folder):
    paths = [path for path in (ROOT / folder).rglob("*.py") if "build" not in path.relative_to(ROOT).parts]
    assert paths
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def imports(folder):
    found = set()
    for node in nodes(folder):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def ours(folder):
    return {name.split(".")[1] for name in imports(folder) if name.startswith("copocone.")}


def test_the_core_imports_no_plugin():
    assert not [name for name in imports("copocone") if name.startswith("copocone_")]


def test_plugins_use_only_public_names():
    used = {
        node.attr
        for node in nodes("plugins")
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "cc"
    }
    assert not ours("plugins") and used <= set(cc.__all__)


def test_imports_follow_the_flow_of_data():
    assert ours("copocone/formats") <= {"formats", "errors", "limits"}
    assert not ours("copocone/engines") & {"formats", "problems", "model", "sandwich", "ledger", "cli"}
    assert not ours("copocone/problems") & {"formats", "cli", "reading"}


def test_no_engine_looks_at_a_cones_name():
    assert not [node for node in nodes("copocone/engines") if isinstance(node, ast.Attribute) and node.attr == "name"]


@pytest.mark.parametrize(
    "arguments",
    [["-c", "import copocone"], ["-m", "copocone", "--help"], ["-m", "copocone", "bound", "--help"]],
)
def test_starting_up_loads_no_solver(arguments):
    log = subprocess.run([sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True, check=True)
    loaded = {line.rsplit("|")[-1].strip() for line in log.stderr.splitlines()}
    assert "copocone" in loaded and not loaded & HEAVY


def test_every_public_name_is_in_the_reference():
    reference = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("reference.md", "sos.md"))
    for name in cc.__all__:
        public = getattr(cc, name)
        for entry in [name, *getattr(public, "__all__", ())]:
            assert entry in reference, entry
