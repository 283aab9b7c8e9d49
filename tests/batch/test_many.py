import csv
import json
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from known import PENTAGON, PORTFOLIO, random_graph, random_symmetric
from tree.mixed_programs import hard_knapsack, stopped_at

import copocone as cc
from copocone.cli import main

COMMAND = [sys.executable, "-m", "copocone", "bound"]
SAMPLE = Path(__file__).parent / "table_v1.csv"


def run(*arguments):
    return CliRunner().invoke(main, ["bound", *map(str, arguments)], catch_exceptions=False)


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines())) if Path(path).exists() else []


def until(condition):
    """Poll. The limit only keeps a broken run from hanging."""
    for _ in range(12_000):
        if result := condition():
            return result
        time.sleep(0.01)
    pytest.fail("the condition never came true")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Twelve BoxQP files in the folder `set`, and a note that is no instance."""
    monkeypatch.chdir(tmp_path)
    Path("set").mkdir()
    Path("set/README.txt").write_text("Random instances.")
    for k in range(12):
        rng = np.random.default_rng(k)
        data = np.vstack([rng.integers(-50, 50, 30), np.round(20 * random_symmetric(rng, 30))])
        np.savetxt(f"set/{k:02}.in", data, fmt="%d", header="30", comments="")
    return sorted(map(str, Path("set").glob("*.in")))


@pytest.mark.parametrize("kind", ["none", "threads", "processes"])
def test_bound_many_keeps_the_order_and_a_failure_costs_only_its_place(kind):
    models = [cc.problems.stqp(PENTAGON), cc.problems.stqp(np.eye(400)), cc.problems.stqp(PORTFOLIO)]
    executors = {
        "none": lambda: None,
        "threads": ThreadPoolExecutor,
        "processes": lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    }
    executor = executors[kind]()
    first, refused, last = cc.bound_many(iter(models), executor, inner="K", r=2)
    assert (first.lower, last.lower) == pytest.approx((0.5, 0.483933), abs=1e-5)
    assert isinstance(refused, cc.TooLargeError) and "at least" in last.certificate().statement
    if executor:
        executor.shutdown()


def test_bound_many_refines_and_refuses_bad_options_at_once():
    assert cc.bound_many([cc.problems.stqp(PENTAGON)], gap=1e-6)[0].status == "optimal"
    for options in ({"inner": "O"}, {"colour": 1}, {"gap": 0}, {"time_limit": -1}):
        with pytest.raises(cc.InputError):
            cc.bound_many([], **options)


def test_a_table_keeps_every_digit_and_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("=1+1.txt", PORTFOLIO)
    Path("@bad.txt").write_text("1 2\n3")
    assert run("=1+1.txt", "@bad.txt", "--problem", "stqp", "--output", "out.csv").exit_code == 2
    good, bad = rows("out.csv")
    assert (good["file"], bad["file"], bad["status"], bad["message"][0]) == ("'=1+1.txt", "'@bad.txt", "error", "'")
    assert float(good["lower"]) == cc.read("=1+1.txt", "stqp").bound().lower


def test_a_second_run_repeats_only_what_has_changed_or_failed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in (("a.csv", "1"), ("b.csv", "oops"), ("c.csv", "3")):
        Path(name).write_text(text)

    def ran(*more):
        result = run(*sorted(Path().glob("*.csv")), "--problem", "stqp", "--output", "out.csv", "--json", *more)
        return [json.loads(line)["file"] for line in result.stdout.splitlines()]

    assert ran() == ["a.csv", "b.csv", "c.csv"]
    Path("b.csv").write_text("2")
    Path("out.csv").write_bytes(Path("out.csv").read_bytes()[:-30])
    assert ran() == ["b.csv", "c.csv"] and ran() == []
    assert [row["file"] for row in rows("out.csv")] == ["a.csv", "b.csv", "c.csv"]
    Path("a.csv").write_text("7")
    assert ran() == ["a.csv"] and len(ran("--seed", 1)) == 3 and len(rows("out.csv")) == 7


def test_a_table_of_version_1_gains_the_relative_gap_with_its_next_row(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("one.txt").write_text("1\n")
    np.savetxt("small.txt", 1e-3 * cc.gallery.horn() + 1e-3)
    shutil.copy(SAMPLE, "out.csv")
    for skipped in ("1 of 2", "2 of 2"):
        assert skipped in run("one.txt", "small.txt", "--problem", "stqp", "--output", "out.csv").stderr
    old, new = rows("out.csv")
    assert old == {**rows(SAMPLE)[0], "relative_gap": ""} and new["version"] == "2"
    assert float(new["relative_gap"]) == pytest.approx(1 - 2 / 5**0.5, abs=1e-4)
    assert list(new) == list(rows(SAMPLE.with_name("table_v2.csv"))[0])


@pytest.mark.parametrize("version", [1, 2])
def test_a_table_of_each_version_keeps_opening_also_as_a_spreadsheet_saves_it(version, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("one.txt").write_text("1\n")
    sample = SAMPLE.with_name(f"table_v{version}.csv").read_text()
    lines = sample.splitlines()
    for text in (sample, "\ufeff" + f"{lines[0]},mine\r\n{lines[1]},kept\r\n\r\n"):
        Path("out.csv").write_bytes(text.encode())
        before, result = rows("out.csv"), run("one.txt", "--problem", "stqp", "--output", "out.csv")
        assert "1 of 1 files" in result.stderr and rows("out.csv") == before


@pytest.mark.parametrize(
    "text",
    ["my,own\ndata,here\n", SAMPLE.read_text().replace(",1\n", ",3\n"), SAMPLE.read_text().replace("\n", "\nx\n", 1)],
)
def test_a_file_that_is_not_our_table_is_left_alone(text, tmp_path):
    (out := tmp_path / "out.csv").write_text(text)
    assert run("missing.txt", "--output", out).exit_code == 2 and out.read_text() == text


def test_certificates_and_plots_of_several_files_go_to_folders(folder):
    assert run(*folder[:2], "--certificate", "proofs", "--plot", "plots").exit_code == 0
    assert "30 variables" in cc.verify("proofs/01.in.json")
    assert Path("plots/00.in.png").read_bytes().startswith(b"\x89PNG")
    assert run(folder[0], "--plot", "one.svg").exit_code == 0 and b"<svg" in Path("one.svg").read_bytes()
    assert run(folder[0], "--plot", "one.docx").exit_code == 2


def test_a_file_with_a_row_is_run_again_for_a_missing_certificate(folder):
    run(folder[0], "--output", "out.csv")
    run(folder[0], "--output", "out.csv", "--certificate", "proof.json")
    assert "30 variables" in cc.verify("proof.json") and len(rows("out.csv")) == 1


def workers_of(process):
    found = []
    for child in psutil.Process(process.pid).children():
        with suppress(psutil.Error):
            found += [child] * ("spawn_main" in " ".join(child.cmdline()))
    return found


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_a_killed_worker_costs_one_row_and_a_killed_run_resumes(folder):
    command = [*COMMAND, "set", "--jobs", "2", "--output", "out.csv"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        until(lambda: workers_of(process))[0].kill()
        until(lambda: len(rows("out.csv")) >= 5)
        survivors = workers_of(process)
        process.kill()
    until(lambda: all(map(has_ended, survivors)))
    before = rows("out.csv")
    assert [row["status"] for row in before].count("error") == 1
    subprocess.run(command, check=True, capture_output=True)
    after = rows("out.csv")
    assert sorted(row["file"] for row in after) == folder
    assert all(row in after for row in before if row["status"] != "error")


@pytest.fixture
def cluster(tmp_path):
    """A Dask client, and one of its two workers."""
    from distributed import Client

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    # The workers run in an empty folder, so they cannot see the files.
    (elsewhere := tmp_path / "elsewhere").mkdir()
    dask = shutil.which("dask", path=os.path.dirname(sys.executable))
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[dask, "scheduler", "--host", address, *quiet]]
    commands += [[dask, "worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", *quiet]] * 2
    processes = [subprocess.Popen(command, cwd=elsewhere, stderr=subprocess.DEVNULL) for command in commands]
    try:
        with Client(address, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_tree_on_a_cluster_ends_at_the_same_optimum_though_a_worker_is_killed(cluster, monkeypatch):
    monkeypatch.setattr("copocone.tree.worker_pool.MIN_REMOTE_WORK", 0.0)
    client, worker = cluster
    bounds = hard_knapsack().refine(executor=client, progress=stopped_at(8, worker.kill))
    assert worker.wait(timeout=60) and bounds.lower == bounds.upper == hard_knapsack().refine().upper
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_jobs_share_the_tree_of_one_file_and_an_interrupt_ends_them(tmp_path):
    for n in (70, 150):
        np.savetxt(tmp_path / f"{n}.txt", random_graph(np.random.default_rng(0), n))
    options = ["--problem", "max-cut", "--gap", "1e-4", "--json"]
    alone, shared = (json.loads(run(tmp_path / "70.txt", *options, *jobs).stdout) for jobs in ([], ["--jobs", 2]))
    assert alone["upper"] == shared["upper"] == shared["lower"]
    command = [*COMMAND, tmp_path / "150.txt", *options, "--jobs", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True) as process:
        workers = until(lambda: found if len(found := workers_of(process)) == 2 else None)
        os.killpg(process.pid, signal.SIGINT)
        out, errors = process.communicate(timeout=120)
    until(lambda: all(map(has_ended, workers)))
    record = json.loads(out)
    assert record["status"] == "interrupted" and record["lower"] < record["upper"] and b"Traceback" not in errors


def test_a_cluster_gives_the_same_bounds_though_a_worker_is_killed(folder, cluster):
    client, worker = cluster
    command = [*COMMAND, "set", "--scheduler", client.scheduler.address, "--output", "cluster.csv"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        until(lambda: len(rows("cluster.csv")) >= 2)
        worker.kill()
        assert process.wait(timeout=240) == 0
    (remote,) = cc.bound_many([cc.read(folder[0])], client.get_executor())
    run("set", "--output", "local.csv")
    there, here = (sorted((r["file"], r["lower"], r["upper"]) for r in rows(f"{n}.csv")) for n in ("cluster", "local"))
    assert there == here and len(here) == 12 and remote.upper == float(here[0][2])
