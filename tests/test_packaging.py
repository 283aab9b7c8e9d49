import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import copocone as cc

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation", "--no-compile"]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """A git repository, a source archive, and the wheel that is built from that archive."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("copocone", "plugins/copocone_cones"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Test"]):
        call(*git, *arguments, cwd=folder)
    call(sys.executable, "-m", "build", "--no-isolation", cwd=folder)
    return {
        "wheel": next(folder.glob("dist/*.whl")),
        "archive": next(folder.glob("dist/*.tar.gz")),
        "git": f"git+{folder.as_uri()}",
    }


def modules(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.suffix in (".py", ".typed")}


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
@pytest.mark.parametrize("kind", ["wheel", "archive", "git"])
def test_an_installed_copy_is_whole_and_runs_outside_the_checkout(kind, sources, tmp_path):
    site = tmp_path / "site"
    call(*PIP, "--target", site, sources[kind])
    assert modules(site / "copocone") == modules(ROOT / "copocone")
    assert modules(site / "copocone_cones") == modules(ROOT / "plugins/copocone_cones")

    # A file in the place of each cache folder stops even root from writing there.
    for folder in {(site / module).parent for module in modules(site)}:
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    environment = {**os.environ, "PYTHONPATH": str(site), "HOME": str(home), "XDG_CACHE_HOME": str(home)}
    environment.pop("NUMBA_CACHE_DIR", None)

    def python(*arguments):
        return call(sys.executable, *arguments, cwd=tmp_path, env=environment)

    assert str(site) in python("-c", "import copocone_cones; print(copocone_cones.__file__)")
    assert cc.__version__ in python(site / "bin/copocone", "--version")
    # Each has to compile afresh, so they share out the engines.
    cones = {
        "wheel": [],
        "archive": ["--inner", "I", "--outer", "O", "-r", "4"],
        "git": ["--outer", "O", "--solver", "cvxopt"],
    }[kind]
    record = json.loads(
        python(site / "bin/copocone", "bound", ROOT / "examples/indefinite.csv", "--problem", "stqp", "--json", *cones)
    )
    assert record["lower"] <= cc.read(ROOT / "examples/indefinite.csv", "stqp").bound().upper <= record["upper"] + 1e-9
