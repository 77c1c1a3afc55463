"""How kernels are compiled and cached.

Kernels release the GIL and never allocate: their callers hand them every array. That keeps
reference counting out of the inner loops and the first compilation short. Indices are unsigned,
which spares each look-up the test for a negative index.
"""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

Index = np.uint32
NONE = int(np.iinfo(Index).max)

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk if any folder allows that."""
    function.__qualname__ += f"_{_fingerprint(function)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)  # type: ignore[call-overload]
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]


def subroutine(function: Function, **options: bool) -> Function:
    """Compile a function that only kernels call."""
    function.__qualname__ += f"_{_fingerprint(function)}"
    return numba.njit(no_cpython_wrapper=True, **options, **_OPTIONS)(function)  # type: ignore[call-overload]


def inlined(function: Function) -> Function:
    """Compile a subroutine of an inner loop."""
    return subroutine(function, forceinline=True)


def _fingerprint(function: Callable[..., Any]) -> str:
    """What numba's own cache key leaves out: callees in other files, and bounds checking."""
    callees: list[Any] = [function.__globals__.get(name) for name in function.__code__.co_names]
    names = [callee.py_func.__qualname__ for callee in callees if is_jitted(callee)]
    source = Path(inspect.getfile(function))
    text = source.read_bytes() if source.is_file() else b""
    bounds_checked = bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]
    return hashlib.sha256(text + repr((names, bounds_checked)).encode()).hexdigest()[:8]


def indices(size: int) -> np.ndarray:
    """Room for indices. The system commits no memory to the part that is never written."""
    return np.empty(size, Index)
