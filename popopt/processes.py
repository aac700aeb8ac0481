"""Other Python processes on this machine, which take a share of the tasks.

Threads gain nothing on work that is many short calls of numpy: they wait for each other's turn at the interpreter.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from queue import SimpleQueue
from typing import IO, Any

from popopt.errors import SolverError

Task = tuple[Any, tuple[Any, ...]]  # a part, which a process is sent only once, and the other arguments

_IN_FLIGHT = 2  # tasks for each helper, so that it never waits for one
_PIPE = 1 << 20  # bytes, where the system can: a task or an answer then goes in one piece
_SERVE = "import numba, pandas; from popopt.processes import serve; serve()"  # the slow imports need no task
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def serve() -> None:
    """The whole life of a helper, which ends when its input does."""
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever is printed stays out of the answers
    parts: dict[int, Any] = {}
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            function, number, part, arguments = pickle.load(requests)
            if part is not None:
                parts[number] = part
            try:
                _send(answers, (True, None if arguments is None else function(parts[number], *arguments)))
            except Exception as error:
                _send(answers, (False, error))


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


class _Helper:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            pipesize=_PIPE,
            start_new_session=True,  # Ctrl-C is for the main process, which then ends this one
        )
        self.parts: dict[int, Any] = {}  # what it holds, by the number of the task
        self.sending, self.receiving = threading.Lock(), threading.Lock()

    def call(self, function: Callable[..., Any], number: int, part: Any, arguments: tuple[Any, ...] | None) -> Any:
        """With no arguments, it only imports the function."""
        assert self.process.stdin is not None and self.process.stdout is not None
        is_new = part is not None and self.parts.get(number) is not part
        try:
            with ExitStack() as turn:
                # The next task can be on its way while this one runs. Answers come in the order of sending.
                with self.sending:
                    _send(self.process.stdin, (function, number, part if is_new else None, arguments))
                    turn.enter_context(self.receiving)
                went_well, answer = pickle.load(self.process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            raise SolverError("a worker ended early, as when memory runs out. Use fewer --workers.") from None
        if not went_well:
            raise answer
        if is_new:
            self.parts[number] = part
        return answer

    def close(self) -> None:
        self.process.kill()
        with suppress(OSError), self.process:  # closes its pipes, and waits for it
            pass


class _Pass:
    """One pass over the tasks. Each is done by whoever comes to it first."""

    def __init__(self, function: Callable[..., Any], tasks: Sequence[Task]) -> None:
        self.function, self.tasks = function, tasks
        self.unclaimed = dict.fromkeys(range(len(tasks)), True)
        self.answers: SimpleQueue[tuple[int, Any] | Exception] = SimpleQueue()

    def claim(self, number: int) -> bool:
        return self.unclaimed.pop(number, False)

    def next_answer(self) -> tuple[int, Any]:
        answer = self.answers.get()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def feed(self, helper: _Helper, last: int) -> None:
        """Go backwards from a task, so that a helper mostly meets those whose parts it has."""
        try:
            helper.call(self.function, 0, None, None)  # until it has started, the others do the work
            for step in range(len(self.tasks)):
                number = (last - step) % len(self.tasks)
                if self.claim(number):
                    self.answers.put((number, helper.call(self.function, number, *self.tasks[number])))
        except Exception as error:
            self.answers.put(error)


class Helpers:
    """They start when they are first needed."""

    def __init__(self, number: int) -> None:
        self.number = number
        self._helpers: list[_Helper] = []

    def start(self, tasks: int) -> None:
        while len(self._helpers) < min(self.number, tasks - 1):
            self._helpers.append(_Helper())

    def share(self, function: Callable[..., Any], tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        """The number and the result of each task, as they finish here or in a helper. All must be picklable."""
        self.start(len(tasks))
        work = _Pass(function, tasks)
        for index, helper in enumerate(self._helpers):
            last = len(tasks) - 1 - index * len(tasks) // (len(self._helpers) + 1)
            for _ in range(_IN_FLIGHT):
                threading.Thread(target=work.feed, args=(helper, last), daemon=True).start()
        waiting = len(tasks)
        try:
            for number, (part, arguments) in enumerate(tasks):
                if work.claim(number):
                    work.answers.put((number, function(part, *arguments)))
                while not work.answers.empty():
                    waiting -= 1
                    yield work.next_answer()
            for _ in range(waiting):
                yield work.next_answer()
        finally:
            work.unclaimed.clear()

    def close(self) -> None:
        while self._helpers:
            self._helpers.pop().close()
