"""`copocone bound`: running its files, and reporting on each."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from copocone.batch import job, workers
from copocone.batch.many import check_options
from copocone.batch.table import Key, Table
from copocone.cli import report
from copocone.cli.files import check_apart, destinations, instances
from copocone.cli.messages import FAILURE, complain, exit_status, explanation, printable, say, say_json
from copocone.errors import CopoconeError, InputError
from copocone.formats.programs.solution_file import encoded_solution, read_solution
from copocone.formats.source import Source
from copocone.run.progress import progress_bar
from copocone.runtime import interrupts, plotting
from copocone.runtime.saving import check_writable, write_atomically


@dataclass(frozen=True)
class Request:
    """The arguments of the command. `options` are those that go to `bound` or `refine`."""

    files: tuple[str, ...]
    problem: str | None
    sense: str | None
    options: dict[str, Any]
    start: str | None
    solution: str | None
    certificate: str | None
    plot: str | None
    jobs: int | None
    scheduler: str | None
    output: str | None
    log: bool
    as_json: bool


class Bounding:
    """One run of the command, over all its files.

    A file's row goes to the table as soon as its job ends, but standard output keeps the order of the files.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        self.status = 0
        check_options(request.options)
        self.files = instances(request.files, (request.output, request.certificate, request.plot, request.solution))
        self.several = len(self.files) > 1
        self._start = None if request.start is None else self._read_start(request.start)
        plots = destinations(request.plot, self.files, ".png")
        self.plot_formats = {file: plotting.format_for(place) for file, place in plots.items()}
        #: For each kind of output, the path that each file's goes to.
        self.destinations = {
            "certificate": destinations(request.certificate, self.files, ".json"),
            "plot": plots,
            "solution": destinations(request.solution, self.files, ".sol"),
        }
        paths = [path for by_file in self.destinations.values() for path in by_file.values()]
        check_apart([request.output, *paths])
        self._stdin = self._load("-") if "-" in self.files else None
        self.table: Table | None = None
        self.keys: dict[str, Key] = {}
        # The results that wait for their turn to be printed, and the number of files before them.
        self._waiting: dict[int, job.JobResult | Exception] = {}
        self._printed = 0
        # For each file whose bounds have been printed, the number of its warnings that have been too.
        self._announced: dict[int, int] = {}
        if request.output:
            self._resume(request.output)

    def _read_start(self, path: str) -> dict[str, float]:
        if self.several:
            raise InputError(f"--start is a point of one problem, but there are {len(self.files)} files")
        if path == "-" and "-" in self.files:
            raise InputError("the problem and --start cannot both come from standard input")
        return read_solution(Source.load(path))

    def _resume(self, output: str) -> None:
        """Open the table of results, and drop the files that have their row and their outputs already."""
        self.table = table = Table(output)
        # A pattern such as *.csv may have caught the table of an earlier run.
        own_table = os.path.realpath(output) if table.is_ours else None
        distinct = {os.path.abspath(file): file for file in self.files}.values()
        files = [file for file in distinct if os.path.realpath(file) != own_table]
        check_writable(output, sparing=files)
        settings = {"problem": self.request.problem, "sense": self.request.sense, **self.request.options}
        if self._start is not None:
            settings["start"] = hashlib.sha256(encoded_solution(self._start)).hexdigest()
        options = " ".join(f"{name}={value}".lower() for name, value in sorted(settings.items()) if value is not None)
        for file in files:
            source = self._source(file)
            digest = hashlib.sha256(source.data).hexdigest() if isinstance(source, Source) else ""
            self.keys[file] = Key(printable(file), digest, printable(options))
        self.files = [file for file in files if not table.has(self.keys[file]) or self._lacks_output(file)]
        table.start(self.keys[file] for file in self.files)
        if skipped := len(files) - len(self.files):
            complain("note", f"skipping what has a row in {output} already: {skipped} of {len(files)} files")

    def _lacks_output(self, file: str) -> bool:
        return any(file in places and not os.path.exists(places[file]) for places in self.destinations.values())

    def _source(self, file: str) -> Source | CopoconeError:
        return self._stdin if file == "-" and self._stdin is not None else self._load(file)

    @staticmethod
    def _load(file: str) -> Source | CopoconeError:
        try:
            return Source.load(file)
        except CopoconeError as error:
            return error

    def run(self) -> int:
        """Bound the files, print their reports, and return the exit status."""
        with interrupts.deferred():
            try:
                interrupts.completes(self._run_jobs)
            finally:
                for number, result in sorted(self._waiting.items()):
                    self._print(number, result)
            if left := len(self.files) - self._printed - len(self._waiting):
                advice = ". Run again to continue" if self.table else ""
                complain("error", f"interrupted with {left} of {len(self.files)} files to go{advice}")
            return FAILURE if left else self.status

    def _run_jobs(self) -> None:
        request = self.request
        on_workers = (request.jobs or request.scheduler) and not self._shares_tree
        if request.log and on_workers:
            complain("warning", "--log is ignored for files that run on workers")
        is_logged = request.log and not on_workers
        progress = True if is_logged else False if on_workers or self.several else None
        options = {**request.options, "progress": progress}
        if self._start is not None:
            options["start"] = self._start
        jobs = (
            job.Job(
                self._source(file),
                request.problem,
                options,
                bool(request.certificate),
                self.plot_formats.get(file),
                request.sense,
                bool(request.solution),
            )
            for file in self.files
        )
        with self._pool() as pool, progress_bar(0 if is_logged else len(self.files)) as advance:
            if self._shares_tree:
                # The one job runs in this process, and gives the nodes of its tree to the workers.
                options["executor"] = pool.executor
                pool = workers.Pool()
            run: Callable[[job.Job], job.JobResult] = job.run
            if pool.executor is None:
                run = partial(job.run, announce=lambda done: self._announce(self._printed, done))
            for number, result in pool.run(run, jobs):
                with interrupts.deferred():
                    self._finish(number, result)
                advance()
                if interrupts.requested() or (
                    isinstance(result, job.JobResult) and result.bounds.status == "interrupted"
                ):
                    break

    def _finish(self, number: int, result: job.JobResult | Exception) -> None:
        """Print each result that no earlier file holds up, and then write this file's outputs."""
        self._waiting[number] = result
        while self._printed in self._waiting:
            self._print(self._printed, self._waiting.pop(self._printed))
            self._printed += 1
        self._save_outputs(self.files[number], result)

    @property
    def _shares_tree(self) -> bool:
        """Whether the workers share the nodes of one tree, which they do for one file with `--gap`."""
        return len(self.files) == 1 and "gap" in self.request.options and self.request.jobs != 1

    def _pool(self) -> AbstractContextManager[workers.Pool]:
        if self.request.scheduler:
            return workers.cluster_pool(self.request.scheduler)
        if self.request.jobs and self.files:
            return workers.local_pool(
                self.request.jobs if self._shares_tree else min(self.request.jobs, len(self.files))
            )
        return nullcontext(workers.Pool())

    def _save_outputs(self, file: str, result: job.JobResult | Exception) -> None:
        """Write the file's outputs and its row in the table. The row comes last, since it marks the file as done."""
        contents = result.files if isinstance(result, job.JobResult) else {}
        written = [self._write(self.destinations[kind][file], content) for kind, content in contents.items()]
        if all(written) and self.table is not None and not self.table.has(self.keys[file]):
            row = (
                report.as_row(result)
                if isinstance(result, job.JobResult)
                else {"status": "error", "message": printable(explanation(result))}
            )
            self.table.add(self.keys[file], row)

    def _write(self, place: str, content: bytes) -> bool:
        """Whether the output was written. A failure is reported, and costs no other output."""
        try:
            if interrupts.completes_afresh(partial(write_atomically, place, content)):
                return True
            error: Exception = CopoconeError(f"interrupted while writing {place!r}")
        except (CopoconeError, OSError) as failure:
            error = failure
        complain("error", explanation(error))
        self.status = max(self.status, exit_status(error))
        return False

    def _announce(self, number: int, done: job.JobResult) -> None:
        """Print the warnings that are new, and the bounds unless they have been printed."""
        file = self.files[number]
        known = number in self._announced
        for warning in done.warnings[self._announced.get(number, 0) :]:
            complain("warning", f"{file}: {warning}" if self.several and file not in warning else warning)
        self._announced[number] = len(done.warnings)
        if known:
            return
        if self.request.as_json:
            say_json(report.as_record(file, done.problem, done.bounds))
        elif self.table is not None and self.several:
            summary = repr(done.bounds).removeprefix("<Bounds ").removesuffix(">")
            say(f"{printable(file)}: {summary}")
        else:
            blank_line = "\n" if number > 0 else ""
            say(blank_line + report.as_text(file, done.problem, done.bounds))

    def _print(self, number: int, result: job.JobResult | Exception) -> None:
        file = self.files[number]
        error = result.error if isinstance(result, job.JobResult) else result
        if isinstance(result, job.JobResult):
            self._announce(number, result)
        elif self.request.as_json and self.several:
            say_json({"file": file, "status": "error", "error": explanation(result)})
        if error is not None:
            message = explanation(error)
            complain("error", f"{file}: {message}" if self.several and printable(file) not in message else message)
            self.status = max(self.status, exit_status(error))
