"""Run a project from its files to its output folder."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from popopt.errors import PopoptError
from popopt.io.journal import Journal
from popopt.io.load import load_any
from popopt.io.output_folder import OutputFolder
from popopt.io.project import Project
from popopt.runner import Runner
from popopt.workflow.request import Clock, Request, input_hashes, versions
from popopt.workflow.synthesis import synthesise


@dataclass
class Job:
    """What each kind of project works with."""

    request: Request
    folder: OutputFolder
    runner: Runner
    clock: Clock
    show: Callable[[Iterable[str]], None]
    warnings: list[str] = field(default_factory=list)
    _subject: str = ""
    _own: list[str] = field(default_factory=list)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.runner.progress(name, 0, 1)
        with self.clock(name):
            yield

    @contextmanager
    def about(self, subject: str) -> Iterator[list[str]]:
        """Name a subject in the warnings of the block that are new. The list gets all of them, as they are."""
        self._subject, self._own = f"{subject}: ", []
        yield self._own
        self._subject, self._own = "", []

    def warn(self, messages: Iterable[str]) -> None:
        messages = list(dict.fromkeys(messages))
        self._own += [message for message in messages if message not in self._own]
        new = [self._subject + m for m in messages if m not in self.warnings and self._subject + m not in self.warnings]
        self.warnings += new
        self.show(new)


def run_project(
    request: Request, progress: Callable[[str, int, int], None], warn: Callable[[Iterable[str]], None]
) -> list[str]:
    """Returns the lines of the summary."""
    clock = Clock()
    with clock("read"):
        project = load_any(request.project)
        hashes = input_hashes([*project.inputs, *filter(None, [request.start])])
    tables = (
        ["weights"] if (request.rounding or getattr(project, "rounding", None)) == "none" else ["households", "persons"]
    )
    expected = [f"{name}.{request.format}" for name in tables if not request.populationsim_names] + [
        "fit.csv",
        "report.html",
    ]
    with OutputFolder(request.out, "run", expected) as folder:
        journal = Journal(request.out, request.fingerprint(hashes))
        try:
            with Runner(request.workers, request.scheduler, journal, progress) as runner:
                job = Job(request, folder, runner, clock, warn)
                job.warn(
                    ["an interrupted run had other inputs or settings, so this one starts afresh."]
                    * len(journal.discarded)
                )
                if isinstance(project, Project):
                    summary = synthesise(request.applied_to(project), job)
                else:
                    from popopt.workflow.register import run_register

                    summary = run_register(project, job)
        except PopoptError:
            # The same input would fail again, unless it was the cluster that failed.
            if request.scheduler is None:
                journal.clear()
            raise
        head = {"versions": versions(), "inputs": hashes}
        tail = {"warnings": job.warnings, "resumed_steps": journal.recalled, "times": clock}
        folder.record = head | folder.record | tail
    journal.clear()
    resumed = [f"Resumed an interrupted run, with {journal.recalled:,} finished steps."] * bool(journal.recalled)
    return [*resumed, *summary, f"Wrote {request.out} in {sum(clock.values()):.1f} s."]
