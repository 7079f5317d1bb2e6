"""The decorators for compiled code."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Without the GIL, a long kernel cannot starve a worker's heartbeats. With NumPy's error model, a
# division by zero gives one entity a NaN, which is noticed, and does not abort its whole batch.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Functions that take functions cannot be cached."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A small kernel that is compiled into each of its callers."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def primitive(function: Function) -> Function:
    """A kernel that neither allocates nor returns an array, and calls only other primitives.

    It is compiled without reference counting, which costs more than the algebra of a small filter.
    """
    return cast(Function, numba.njit(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS)(function))


def fused(function: Function) -> Function:
    """A primitive that LLVM merges into its callers, and so unrolls where they fix its sizes."""
    options = {"_nrt": False, "no_cfunc_wrapper": True, "forceinline": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


def inner(function: Function) -> Function:
    """A primitive that Python never calls, which saves compiling a way in for it."""
    options = {"_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))
