"""The one place that says how inner loops are compiled.

A kernel makes no arrays: its caller hands it room to work in. That keeps reference counts out of its loops, and halves
the time to compile it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 96  # areas that an inner loop runs on at once: few enough for the processor's cache


class _Kernel:
    """A function for numba, which is imported only when the function is first needed."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.function, self.options = function, options

    @cached_property
    def compiled(self) -> Any:
        import numba

        return numba.njit(error_model="numpy", no_cfunc_wrapper=True, **self.options)(self.function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks for when one kernel calls another."""
        import numba

        return numba.typeof(self.compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    return cast(Function, _Kernel(function, cache=True, nogil=True))


def fast_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be taken in any order, which lets the compiler use vector instructions."""
    return cast(Function, _Kernel(function, cache=True, nogil=True, fastmath=True, _nrt=False))


def inner_kernel(function: Function) -> Function:
    """One that only other kernels call."""
    return cast(Function, _Kernel(function, fastmath=True, no_cpython_wrapper=True, _nrt=False))


@inner_kernel
def tiles(areas: int) -> int:
    return (areas + LANES - 1) // LANES


@inner_kernel
def lanes(tile: int, areas: int) -> tuple[np.uint64, np.uint64]:
    """A tile's first area and its number of areas. Unsigned, so that no loop checks for indices from the end."""
    return np.uint64(tile * LANES), np.uint64(min(LANES, areas - tile * LANES))
