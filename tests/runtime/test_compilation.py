import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from copocone.runtime import compilation
from copocone.runtime.clock import Clock
from copocone.runtime.compiled import compiled, subroutine

EXAMPLE = Path(__file__).parents[2] / "examples/indefinite.csv"


def test_a_clock_stands_still_during_compilation(monkeypatch):
    seconds = [100.0]
    monkeypatch.setattr(compilation.time, "monotonic", lambda: seconds[0])
    monkeypatch.setattr(compilation._State, "account", (0.0, None))
    clock = Clock.after(5)
    compilation.begin()
    compilation.begin()
    seconds[0] += 20
    compilation.end()
    assert clock.remaining == 5
    seconds[0] += 10
    compilation.end()
    seconds[0] += 2
    assert clock.remaining == 3


def test_a_subroutine_is_compiled_once_for_all_constants():
    @subroutine
    def put(array, place, value):
        array[place] = value

    def fill(array):
        put(array, 0, 5)
        put(array, 1, 7)

    array = np.zeros(2)
    compiled(fill)(array)
    assert array.tolist() == [5, 7]
    assert len(put.signatures) == 1


def test_the_command_says_that_it_compiles_only_while_its_cache_is_empty(tmp_path):
    command = [sys.executable, "-m", "copocone", "bound", EXAMPLE, "--problem", "stqp", "--inner", "none"]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.run(command, env=environment, capture_output=True, text=True) for _ in range(2))
    assert first.stderr.count("note: compiling") == 1
    assert (second.returncode, second.stderr) == (0, "")
