"""The one place that says how inner loops are compiled."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class _Kernel:
    """A function for numba, which is imported only when the function is first needed."""

    def __init__(self, function: Callable[..., Any], fastmath: bool) -> None:
        self.function, self.fastmath = function, fastmath

    @cached_property
    def compiled(self) -> Any:
        import numba

        return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=self.fastmath)(self.function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks for when one kernel calls another."""
        import numba

        return numba.typeof(self.compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    return cast(Function, _Kernel(function, fastmath=False))


def fast_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be taken in any order, which lets the compiler use vector instructions."""
    return cast(Function, _Kernel(function, fastmath=True))
