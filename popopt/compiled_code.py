"""The one place that says how inner loops are compiled. numba is imported only when a loop is first needed."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, TypeVar, cast

import numpy as np

from popopt.compile_events import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 96  # areas that an inner loop runs on at once: few enough for the processor's cache
_NEWEST_KNOWN = (0, 68)  # the newest numba that `_load_quickly` was tried with

# numba compiles a function again for each type of its arguments, and a literal number is a type of its own.
as_int = cast(Callable[[Any], int], np.int64)
as_float = cast(Callable[[Any], float], np.float64)


@cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class Herald(event.Listener):
        def on_start(self, _: Any) -> None:
            announce_compiling()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Herald())
    return numba


def _load_quickly(dispatcher: Any) -> None:
    """numba readies its whole compiler before it loads from disk: a fifth of a small run. Only arrays need that."""
    if _numba().version_info.short > _NEWEST_KNOWN or not hasattr(dispatcher, "_cache"):
        return
    stored = dispatcher._cache

    def load(signature: Any, context: Any) -> Any:
        with stored._guard_against_spurious_io_errors():
            return stored._load_overload(signature, context)

    stored.load_overload = load


@cache
def _warn_of_no_cache() -> None:
    remedy = "Set NUMBA_CACHE_DIR to a folder that can be written to."
    print(f"warning: compiled code cannot be kept, so each run compiles it again. {remedy}", file=sys.stderr)


class _Kernel:
    def __init__(self, function: Callable[..., Any], makes_arrays: bool, **options: Any) -> None:
        self.function, self.makes_arrays, self.options = function, makes_arrays, options

    @cached_property
    def compiled(self) -> Any:
        options = self.options | {"error_model": "numpy", "no_cfunc_wrapper": True}
        if not self.makes_arrays:
            options |= {"fastmath": True, "_nrt": False}
        try:
            dispatcher = _numba().njit(**options)(self.function)
        except RuntimeError:  # it finds no folder that it may write to, as in a read-only container
            _warn_of_no_cache()
            return _numba().njit(**options | {"cache": False})(self.function)
        if options.get("cache") and not self.makes_arrays:
            _load_quickly(dispatcher)
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks for when one kernel calls another."""
        return _numba().typeof(self.compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    return cast(Function, _Kernel(function, makes_arrays=True, cache=True, nogil=True))


def fast_kernel(function: Function) -> Function:
    """As `kernel`, for a function that makes no array and meets no infinity: its caller hands it room to work in.

    It counts no references, and may take sums in any order. So it compiles, loads and runs faster.
    """
    return cast(Function, _Kernel(function, makes_arrays=False, cache=True, nogil=True))


def inner_kernel(function: Function) -> Function:
    """As `fast_kernel`, for a function that only kernels call."""
    return cast(Function, _Kernel(function, makes_arrays=False, no_cpython_wrapper=True))


@inner_kernel
def tiles(areas: int) -> int:
    return (areas + LANES - 1) // LANES


@inner_kernel
def lanes(tile: int, areas: int) -> tuple[np.uint64, np.uint64]:
    """A tile's first area and its number of areas. Unsigned, so that no loop checks for indices from the end."""
    return np.uint64(tile * LANES), np.uint64(min(LANES, areas - tile * LANES))
