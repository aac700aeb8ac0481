"""Run one function over blocks: here, on threads or on a Dask cluster, always with the same result."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from typing import Any, Protocol

from threadpoolctl import ThreadpoolController

from popopt.errors import InputError, SolverError

Part = Any  # a block, or whatever else a function works on; on a cluster it is sent once, and kept there
Progress = Callable[[str, int, int], None]


class Memory(Protocol):
    """Keeps the results of calls, by their number in a run."""

    def next_keys(self, count: int) -> list[Any]: ...

    def recall(self, key: Any) -> Any: ...

    def keep(self, key: Any, result: Any) -> None: ...


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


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
    ``progress(stage, done, total)`` is called as blocks finish.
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
        self._remote: dict[Part, Any] = {}

    def __enter__(self) -> Runner:
        if isinstance(self.client, str):
            self.client = self._stack.enter_context(_connect(self.client))
        self._stack.enter_context(_libraries().limit(limits=1))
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
    ) -> list[Any]:
        """``function(block, *arguments)`` for each block, in order."""
        tasks = list(zip(blocks, arguments, strict=True))
        keys = [None] * len(tasks) if self.journal is None else self.journal.next_keys(len(tasks))
        results = [self.journal and self.journal.recall(key) for key in keys]
        waiting = [index for index, result in enumerate(results) if result is None]
        computed = self._compute(function, [tasks[index] for index in waiting])
        for index, result in zip(waiting, computed, strict=True):
            results[index] = result
            if self.journal is not None:
                self.journal.keep(keys[index], result)
            self.progress(stage, index + 1, len(tasks))
        return results

    def _compute(self, function: Callable[..., Any], tasks: list[tuple[Part, tuple[Any, ...]]]) -> Iterator[Any]:
        if self.client is not None:
            yield from self._on_cluster(function, tasks)
        elif self.workers == 1 or len(tasks) == 1:
            yield from (function(block, *arguments) for block, arguments in tasks)
        else:
            yield from self._pool.map(lambda task: function(task[0], *task[1]), tasks)

    def _on_cluster(self, function: Callable[..., Any], tasks: list[tuple[Part, tuple[Any, ...]]]) -> Iterator[Any]:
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
            yield from (future.result() for future in futures)
        except (KilledWorker, CancelledError, OSError) as error:
            raise SolverError(
                f"the Dask cluster could not finish ({error}). Check its workers' memory and logs."
            ) from None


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
