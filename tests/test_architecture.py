import ast
import inspect
import pkgutil
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from public_api import PUBLIC

import copocone as cc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HEAVY = {"picos", "cvxopt", "highspy", "numba", "scs", "scipy", "matplotlib", "cvxpy", "dimod", "pyomo", "pandas"}


def nodes(folder):
    paths = [path for path in (ROOT / folder).rglob("*.py") if "build" not in path.relative_to(ROOT).parts]
    assert paths
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def test_plugins_use_only_public_names():
    used = {
        node.attr
        for node in nodes("plugins")
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "cc"
    }
    inside = [node for node in nodes("plugins") if (getattr(node, "module", None) or "").startswith("copocone.")]
    assert not inside and used <= set(cc.__all__)


def test_no_type_check_is_waived_for_a_mark_of_safety():
    """Outside the gate, only a waiver or a cast could pass a plain bool for a `Safe`."""
    for path in (ROOT / "copocone").rglob("*.py"):
        waived = [
            line for line in path.read_text(encoding="utf-8").splitlines() if "type: ignore" in line or "cast(" in line
        ]
        assert not [line for line in waived if "arg-type" in line or "safe" in line.lower()], path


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


def test_the_reference_lists_exactly_the_public_names():
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("reference.md", "sos.md"))
    listed = [pkgutil.resolve_name(name) for name in re.findall(r"^::: (\S+)$", text, re.MULTILINE)]
    names = {id(public): name for name, public in PUBLIC.items()}
    found = [names.get(id(entry), repr(entry)) for entry in listed if not inspect.ismodule(entry)]
    assert sorted(found) == sorted(PUBLIC)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_each_source_file_and_folder_that_a_page_names_exists(page):
    text = page.read_text(encoding="utf-8")
    named = re.findall(r"`((?:[\w.]+/)+(?:\w+\.py)?)`", text)
    named += re.findall(r"(?<![\w/])((?:examples|benchmarks|tests)/[\w/.-]*\w)", text)
    patterns = [f"**/{path.removesuffix('/')}" for path in named if not (ROOT / path).exists()]
    assert not [pattern for pattern in patterns if not any((ROOT / "copocone").glob(pattern))]


def test_the_architecture_page_lists_the_layers_in_their_order():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    contracts = settings["tool"]["importlinter"]["contracts"]
    layers = " | ".join(contracts[0]["layers"]).split(" | ")
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| \**(`.*?) \|", page, re.MULTILINE)
    assert ["__main__", *re.findall(r"`(\w+)", " ".join(cells))] == layers


def test_python_calls_no_compiled_function_that_returns_a_named_tuple():
    """Numba crashes if Ctrl-C comes while it makes one."""
    functions = [node for node in nodes("copocone") if isinstance(node, ast.FunctionDef)]
    kinds = {"compiled", "subroutine", "inlined"}
    compiled = [node for node in functions if kinds & set(map(ast.unparse, node.decorator_list))]
    risky = {node.name for node in compiled if re.search(r"\b(?!None)[A-Z]", ast.unparse(node.returns))}
    plain = (node for node in functions if node not in compiled)
    calls = (call for node in plain for call in ast.walk(node) if isinstance(call, ast.Call))
    assert not risky & {ast.unparse(call.func).rpartition(".")[2] for call in calls}
