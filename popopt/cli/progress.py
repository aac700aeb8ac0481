"""What a command is doing, and how long that will take."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from popopt.cli.console import say
from popopt.compile_events import on_compiling

_OVER_SEED_AREAS = ("solve", "verify", "round", "write")  # how the stages begin that count seed areas


class Tracker:
    """A `Progress` that hands a line of text, and the share that is done, to ``show``."""

    def __init__(self, show: Callable[[str, float], None], clock: Callable[[], float] = time.monotonic) -> None:
        self._show, self._clock = show, clock
        self._begin("")

    def _begin(self, stage: str) -> None:
        self._stage, self._began, self._untimed = stage, self._clock(), 0
        self._was_held_up = False
        self._done = self._passes = self._passes_left = 0

    def hold_up(self) -> None:
        """The time up to the next report says nothing of the time that is left."""
        self._was_held_up = True

    def expect(self, passes: int) -> None:
        """So many passes over the seed areas are likely to follow, the next one included."""
        self._passes_left = passes

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage != self._stage or not done:
            self._begin(stage)
        elif done <= self._done:
            self._passes += 1
        self._done = done
        passes = self._passes + max(self._passes_left, 1)
        done_in_all = self._passes * total + done
        if self._was_held_up:
            self._began, self._untimed, self._was_held_up = self._clock(), done_in_all, False
        parts = [f"{stage}, pass {self._passes + 1}" if self._passes else stage]
        if total > 1:
            parts.append(f"{done:,} of {total:,}" + (" seed areas" if stage.startswith(_OVER_SEED_AREAS) else ""))
        if self._untimed < done_in_all < passes * total:
            each = (self._clock() - self._began) / (done_in_all - self._untimed)
            left = timedelta(seconds=round(each * (passes * total - done_in_all)))
            is_first_of_many = stage == "solve" and not self._passes_left
            parts.append(f"about {left} left" + (" in this pass" if is_first_of_many else ""))
        self._show(": ".join(parts[:2]) + "".join(f", {part}" for part in parts[2:]), done_in_all / (passes * total))


@contextmanager
def progress() -> Iterator[Tracker]:
    """It draws on a terminal. Elsewhere, it only says when the inner loops must be compiled."""
    with on_compiling(_Notice()):
        if not sys.stderr.isatty():
            yield Tracker(lambda text, share: None)
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

        columns = SpinnerColumn(), TimeElapsedColumn(), BarColumn(20), "{task.description}"
        with Progress(*columns, console=Console(stderr=True), transient=True) as display:
            task = display.add_task("read", total=1.001)  # a bar that fills would stop the spinner and the clock
            tracker = Tracker(lambda text, share: display.update(task, description=text, completed=share))
            with on_compiling(tracker.hold_up):
                yield tracker


class _Notice:
    def __init__(self) -> None:
        self.was_given = False

    def __call__(self) -> None:
        if not self.was_given:
            self.was_given = True
            say(
                "Compiling the inner loops for this machine. It takes some seconds, and later runs skip it.",
                file=sys.stderr,
            )
