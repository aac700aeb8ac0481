"""Run one function over blocks: here, on other cores or on a Dask cluster, always with the same result."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from threadpoolctl import ThreadpoolController

from popopt.errors import InputError, SolverError
from popopt.interrupts import if_cut_short
from popopt.processes import Helpers, Task

Part = Any  # a block, or whatever else a function works on; on a cluster it is sent once, and kept there
Progress = Callable[[str, int, int], None]

_KEEPING = 200  # work goes on for so many times as long as it took to keep a checkpoint, before the next is kept
_PATIENCE = 20  # seconds for a cluster to start or replace a worker
_innermost: ContextVar[Runner | None] = ContextVar("innermost", default=None)


class Memory(Protocol):
    """Keeps the results of calls, by their number in a run."""

    def next_keys(self, count: int) -> list[Any]: ...

    def recall(self, key: Any) -> Any: ...

    def keep(self, key: Any, result: Any) -> None: ...


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def is_popopts_own(code: Any) -> bool:
    """Whether a function or an object is sure to be the same in another process."""
    return str(code.__module__).startswith("popopt.")


def workers_at_hand() -> int:
    """The threads of the `Runner` that is open here, for a step that solves a problem of its own."""
    runner = _innermost.get()
    return 1 if runner is None else runner.workers


class Checkpoint:
    """The latest state of one long computation, of which there is too much to keep every step."""

    def __init__(self, journal: Memory | None) -> None:
        self._journal = journal
        self._key = None if journal is None else journal.next_keys(1)[0]
        self._due = 0.0

    def recall(self) -> Any:
        return None if self._journal is None else self._journal.recall(self._key)

    def keep(self, state: Any) -> None:
        if self._journal is not None:
            began = time.monotonic()
            self._journal.keep(self._key, state)
            self._due = began + _KEEPING * (time.monotonic() - began)

    def offer(self, state: Any) -> None:
        """Keep it, unless the last is too recent for that to be worth its time."""
        if time.monotonic() >= self._due:
            self.keep(state)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _on_worker(function: Callable[..., Any], block: Part, arguments: tuple[Any, ...]) -> Any:
    # Not restored afterwards: another task of this worker may still be running.
    _libraries().limit(limits=1)
    return function(block, *arguments)


class Runner:
    """A context in which BLAS has one thread, so that neither sums nor results depend on the machine's cores.

    ``client`` is a Dask client or a scheduler's address. A ``journal`` keeps finished work for a later run.
    ``progress(stage, done, total)`` is called as blocks finish. If it has a method ``expect``, that is told how many
    more passes over the blocks the stage is likely to need.
    """

    def __init__(
        self,
        workers: int = 1,
        client: Any = None,
        journal: Memory | None = None,
        progress: Progress | None = None,
    ) -> None:
        if not isinstance(workers, int) or workers < 1:
            raise InputError(f"workers must be a whole number, 1 or more: not {workers}.")
        self.workers, self.client, self.journal = workers, client, journal
        self.progress = progress or silent
        self._stack = ExitStack()
        self._remote: WeakKeyDictionary[Part, Any] = WeakKeyDictionary()
        self._helpers: Helpers = Helpers(workers - 1)

    def __enter__(self) -> Runner:
        if isinstance(self.client, str):
            self.client = self._stack.enter_context(_connect(self.client))
        self._stack.enter_context(_libraries().limit(limits=1))
        outer = _innermost.get()
        if outer is not None and outer.workers == self.workers:
            self._helpers = outer._helpers  # they take a second to start
        else:
            self._stack.callback(self._helpers.close)
            self._stack.enter_context(if_cut_short(self._helpers.close))
        self._stack.callback(_innermost.reset, _innermost.set(self))
        self._pool = ThreadPoolExecutor(self.workers)
        self._stack.callback(self._pool.shutdown, cancel_futures=True)
        return self

    def __exit__(self, *error: object) -> None:
        self._remote.clear()
        self._stack.close()

    def map(
        self,
        function: Callable[..., Any],
        blocks: Sequence[Part],
        arguments: Iterable[tuple[Any, ...]],
        stage: str = "",
        keep: bool = True,
        may_travel: bool = False,
    ) -> list[Any]:
        """``function(block, *arguments)`` for each block, in order. Without ``keep``, the journal takes no part.

        ``may_travel`` says that the work is large, and all popopt's own code: it is then shared with other processes.
        """
        tasks = list(zip(blocks, arguments, strict=True))
        journal = self.journal if keep else None
        keys = [None] * len(tasks) if journal is None else journal.next_keys(len(tasks))
        results = [journal and journal.recall(key) for key in keys]
        waiting = [index for index, result in enumerate(results) if result is None]
        computed = self._compute(function, [tasks[index] for index in waiting], may_travel)
        for done, (number, result) in enumerate(computed, len(tasks) - len(waiting) + 1):
            index = waiting[number]
            results[index] = result
            if journal is not None:
                journal.keep(keys[index], result)
            self.progress(stage, done, len(tasks))
        return results

    def get_ready(self, blocks: int) -> None:
        """Let other processes start, for work that may travel."""
        self._helpers.start(blocks)

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self.journal)

    def expect(self, passes: int) -> None:
        if hasattr(self.progress, "expect"):
            self.progress.expect(passes)

    def stream(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """``function(item)`` for each item, in order, on this machine. Only a few results are held at a time."""
        if self.workers == 1:
            yield from map(function, items)
            return
        waiting: deque[Future[Any]] = deque()
        for item in items:
            waiting.append(self._pool.submit(function, item))
            if len(waiting) > self.workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    def _compute(self, function: Callable[..., Any], tasks: list[Task], may_travel: bool) -> Iterator[tuple[int, Any]]:
        """The number and the result of each task."""
        if self.client is not None:
            return enumerate(self._on_cluster(function, tasks))
        if self.workers == 1 or len(tasks) == 1:
            return enumerate(function(block, *arguments) for block, arguments in tasks)
        if may_travel:
            return self._helpers.share(function, tasks)
        return enumerate(self._pool.map(lambda task: function(task[0], *task[1]), tasks))

    def _on_cluster(self, function: Callable[..., Any], tasks: list[Task]) -> Iterator[Any]:
        from distributed import KilledWorker

        for block, _ in tasks:
            # A task, not scattered data: the scheduler can then make it again when its worker dies.
            if block not in self._remote:
                self._remote[block] = self.client.submit(_Sealed(block).open, pure=False)
        futures = [
            self.client.submit(_Sealed((function, arguments)).run, self._remote[block], pure=False)
            for block, arguments in tasks
        ]
        try:
            yield from map(self._result_on_cluster, futures)
        except (KilledWorker, CancelledError, OSError) as error:
            raise SolverError(
                f"the Dask cluster could not finish ({error}). Check its workers' memory and logs."
            ) from None

    def _result_on_cluster(self, future: Any) -> Any:
        """Dask itself waits for ever on a cluster that has no worker."""
        idle = 0
        while idle < _PATIENCE:
            with suppress(TimeoutError):
                return future.result(timeout=1)
            if future.done():
                return future.result()
            idle = 0 if self.client.nthreads() else idle + 1
        raise SolverError(
            f"the Dask cluster at {self.client.scheduler.address} has had no worker for {_PATIENCE} s. "
            "Start one with `dask worker ADDRESS`, and run again."
        )


class _Sealed:
    """Keeps Dask from searching a value for tasks, and from rebuilding its tuples."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value

    def run(self, block: Part) -> Any:
        function, arguments = self.value
        return _on_worker(function, block, arguments)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask. Install popopt with the extra `dask` or `all`.") from None
    try:
        return Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Start one, or correct the address."
        ) from None
